//! Fields and constants as the two sides of a comparison. A field's type says what a constant means.

use super::metadata::Kind;
use super::translation::{Source, Translation};
use super::xml::Element;
use crate::sql::literal;

/// Why something has no translation.
pub type Cause = String;

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub source: Source<'a>,
    pub name: &'a str,
}

enum Type<'a> {
    Text,
    Number,
    Enum(Option<&'a str>),
    Time,
    Guid,
    Unknown,
}

impl<'a> Field<'a> {
    fn kind(self) -> Type<'a> {
        let Some(field) = self.source.field(self.name) else {
            // Every table has these, and none lists them.
            return match self.name.to_ascii_lowercase().as_str() {
                "dataareaid" | "createdby" | "modifiedby" => Type::Text,
                "recid" | "recversion" | "partition" => Type::Number,
                "createddatetime" | "modifieddatetime" => Type::Time,
                _ => Type::Unknown,
            };
        };
        match field.subtype.to_ascii_lowercase().trim_start_matches("axtablefield") {
            "string" => Type::Text,
            "int" | "int64" | "real" => Type::Number,
            "enum" => Type::Enum(field.text("EnumType")),
            "date" | "utcdatetime" => Type::Time,
            "guid" => Type::Guid,
            _ => Type::Unknown,
        }
    }
}

impl Translation<'_> {
    /// `field operator value`, for a constant as a range has it: without quotes, and an enum's member by any name.
    pub fn compare(&self, field: Field<'_>, operator: &str, value: &str) -> Result<String, Cause> {
        let column = self.column(field.source, field.name);
        let constant = match field.kind() {
            // AX compares text without regard to case. Otherwise `<>` would permit rows that AX does not.
            Type::Text if value.to_lowercase() != value.to_uppercase() => {
                return Ok(format!("lower({column}) {operator} lower({})", literal(value)));
            }
            Type::Text => literal(value),
            Type::Number | Type::Enum(_) if is_number(value) => value.into(),
            Type::Unknown if is_number(value) || value.is_empty() => literal(value),
            Type::Guid => literal(value.trim_matches(['{', '}'])),
            Type::Time if is_iso_date(value) => literal(value),
            Type::Time => return Err(format!("`{value}` is not a date in the form 2020-12-31")),
            _ if value.contains("::") => self.member(value)?,
            Type::Enum(_) | Type::Unknown if value.eq_ignore_ascii_case("false") => "0".into(),
            Type::Enum(_) | Type::Unknown if value.eq_ignore_ascii_case("true") => "1".into(),
            Type::Enum(Some(name)) => self.member(&format!("{name}::{value}"))?,
            Type::Enum(None) => return Err(format!("`{value}` is a member of an enum that the field does not name")),
            Type::Number => return Err(format!("`{value}` is not a number")),
            Type::Unknown => {
                let table = field.source.table;
                return Err(format!(
                    "`{value}` may be text or an enum's member, and no AxTable `{table}` gives the type"
                ));
            }
        };
        Ok(format!("{column} {operator} {constant}"))
    }

    pub fn like(&self, field: Field<'_>, pattern: &str) -> Result<String, Cause> {
        if !matches!(field.kind(), Type::Text | Type::Unknown) || pattern.contains('\\') {
            return Err(format!("`{pattern}` is not a plain pattern on text"));
        }
        let pattern = pattern.replace('%', "\\%").replace('_', "\\_").replace('*', "%").replace('?', "_");
        Ok(format!("{} ILIKE {}", self.column(field.source, field.name), literal(&pattern)))
    }

    /// The number that AX stores for `Enum::Member`.
    pub fn member(&self, qualified: &str) -> Result<String, Cause> {
        let (name, member) = qualified.split_once("::").ok_or_else(|| format!("`{qualified}` names no enum"))?;
        let (name, member) = (name.trim(), member.trim());
        let lacking = || format!("the enum `{name}` has no member `{member}`");
        if name.eq_ignore_ascii_case("NoYes") {
            let number = ["No", "Yes"].iter().position(|known| known.eq_ignore_ascii_case(member));
            return number.map(|number| number.to_string()).ok_or_else(lacking);
        }
        let xml = &self.metadata.get(Kind::Enum, name).ok_or_else(|| format!("the AxEnum `{name}` is missing"))?.xml;
        let number = |member: &Element| member.text("Value").unwrap_or("0").parse::<u8>().ok();
        let labelled = || xml.list("EnumValues").find(|value| value.has("Label", member));
        let found = number(xml.item("EnumValues", member).or_else(labelled).ok_or_else(lacking)?);
        let is_unique = xml.list("EnumValues").filter(|other| number(other) == found).count() == 1;
        // Each installation numbers an extensible enum anew.
        let is_fixed = !xml.has("IsExtensible", "true") && !xml.has("IsExtensible", "Yes");
        let found = found.filter(|_| is_unique && is_fixed).map(|number| number.to_string());
        found.ok_or_else(|| format!("the files do not fix the number of `{name}::{member}`"))
    }
}

pub fn is_number(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    digits.splitn(2, '.').all(|part| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit()))
}

fn is_iso_date(text: &str) -> bool {
    let shape: String = text.chars().map(|c| if c.is_ascii_digit() { '9' } else { c }).collect();
    ["9999-99-99", "9999-99-99T99:99:99"].contains(&shape.as_str())
}
