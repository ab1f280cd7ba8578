//! Attributes, their values in users' entries, and the calls by which rules ask about the acting user.

use std::collections::BTreeMap;

use super::{Reader, Record};
use crate::policy::diagnostic::duplicate;
use crate::policy::names::AttributeName;
use crate::policy::yaml::{Entry, Value};
use crate::policy::{Attribute, AttributeValue, Diagnostic, Placed, SYSTEM_ADMINISTRATOR, Sql, format, sql};
use crate::sql::{Kind, Node, ast, parse_expression};

impl Reader<'_> {
    pub fn attributes(&mut self) -> BTreeMap<String, Attribute> {
        let attributes = self.section("attributes", &format::ATTRIBUTE, Self::attribute);
        let attributes: BTreeMap<_, _> = attributes.into_iter().map(|(AttributeName(name), it)| (name, it)).collect();
        // The name of a setting has no letter case, so `SET xds.attribute.name` could not tell the two apart.
        let mut places = BTreeMap::new();
        for (name, Attribute { about, .. }) in &attributes {
            if let Some(first) = places.insert(name.to_ascii_lowercase(), &about.place) {
                self.errors.push(duplicate("attribute", &about.place.holding(name.clone()), first));
            }
        }
        attributes
    }

    fn attribute(&mut self, record: Record<'_>) -> Option<Attribute> {
        let (set_by, claim) = (self.any_roles(record, "set_by"), record.text("claim"));
        if let Some(claim) = claim.as_ref().filter(|claim| claim.split('.').any(str::is_empty)) {
            let error = Diagnostic::error(format!("`{}` is not the path of a claim", claim.value)).at(&claim.place);
            self.errors.push(error.help("write names with dots between them, as in `app_metadata.org`"));
        }
        let directory = record.text("directory");
        let is_foreign = |c: char| !c.is_ascii_alphanumeric() && !"-_.;".contains(c);
        if let Some(name) = directory.as_ref().filter(|name| name.contains(is_foreign)) {
            let error = Diagnostic::error(format!("`{}` is not the name of an attribute in a directory", name.value));
            self.errors.push(error.at(&name.place).help("write one name, such as `departmentNumber`"));
        }
        let type_text = record.text("type")?;
        let text = format!("NULL::{}", type_text.value);
        let Some((type_name, tree)) = parse_expression(&text).ok().and_then(|it| Some((type_name(&it)?, it))) else {
            let error = Diagnostic::error(format!("`{}` is not the name of a type", type_text.value));
            self.errors
                .push(error.at(&type_text.place).help("write a SQL type, such as `int`, `uuid` or `\"text[]\"`"));
            return None;
        };
        let null = Sql { text, tree, place: type_text.place.clone() };
        Some(Attribute { about: record.about(), type_text, type_name, null, claim, directory, set_by })
    }

    pub fn attribute_values(
        &mut self,
        user: Record<'_>,
        attributes: &BTreeMap<String, Attribute>,
    ) -> BTreeMap<String, Placed<AttributeValue>> {
        let values = self.each_once::<String, _>("attribute", user.named("attributes"), |reader, entry| {
            reader.refer(&entry.key, "attributes", "attribute", None);
            reader.attribute_value(entry, attributes.get(&entry.key.value)?)
        });
        values.into_iter().map(|(name, value)| (name.value, value)).collect()
    }

    fn attribute_value(&mut self, entry: &Entry, attribute: &Attribute) -> Option<Placed<AttributeValue>> {
        let value = match &entry.value.value {
            Value::List(items) => AttributeValue::List(items.iter().filter_map(|it| Some(it.text()?.value)).collect()),
            Value::Text(_) => AttributeValue::One(entry.value.text()?.value),
            Value::Null(_) | Value::Mapping(_) => return None,
        };
        let (needed, help) = match (&value, attribute.is_array()) {
            (AttributeValue::One(_), true) => ("a list", "write it as `[one, two]`"),
            (AttributeValue::List(_), false) => ("a single value", "give it one, or give the attribute an array type"),
            _ => return Some(entry.value.place.holding(value)),
        };
        let error = Diagnostic::error(format!("`{}` must be {needed}", entry.key.value)).at(&entry.key.place);
        self.errors.push(error.related(&attribute.type_text.place, "its type").help(help));
        None
    }

    /// Each `xds.attribute` and `xds.has_role` in `sql` must name, by a literal, something that is declared.
    pub fn check_questions(&mut self, sql: &Sql) {
        for question in sql::questions(sql) {
            let (key, noun, built_in) = match question.function {
                "attribute" => ("attributes", "attribute", None),
                _ => ("roles", "role", Some(SYSTEM_ADMINISTRATOR)),
            };
            match &question.name {
                Some(name) if built_in == Some(name.as_str()) => {}
                Some(name) => self.refer(name, key, noun, built_in),
                None => {
                    let error = Diagnostic::error(format!("`xds.{}` takes one string literal", question.function));
                    let help = format!("write `xds.{}('name')`, with a name from `{key}`", question.function);
                    self.errors.push(error.at(&question.place).help(help));
                }
            }
        }
    }
}

/// The type of a cast that has nothing else. A cast is where SQL has the name of a type.
fn type_name(cast: &Node) -> Option<ast::TypeName> {
    let Kind::TypeCast(cast) = cast.node.clone()? else { return None };
    let is_alone = matches!(cast.arg?.node, Some(Kind::AConst(_)));
    let is_constant = |modifier: &Node| matches!(modifier.node, Some(Kind::AConst(_) | Kind::ColumnRef(_)));
    cast.type_name.filter(|name| is_alone && !name.setof && name.typmods.iter().all(is_constant))
}
