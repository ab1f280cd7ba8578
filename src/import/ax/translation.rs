//! The translation of one object: how it reads properties and spells names, and the gaps that it finds.

use heck::ToSnakeCase;

use super::Finding;
use super::metadata::{Kind, Metadata, Object};
use super::xml::Element;
use crate::import::spell;
use crate::import::yaml::Mapping;
use crate::policy::TableName;
use crate::sql::{identifier, literal};

/// How the database names what AX names.
pub struct Names {
    pub spelling: Spelling,
    pub schema: String,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Spelling {
    /// CustTable is "CustTable"
    AsWritten,
    /// CustTable is custtable
    Lower,
    /// CustTable is cust_table
    Snake,
}

impl Names {
    fn of(&self, name: &str) -> String {
        match self.spelling {
            Spelling::AsWritten => name.into(),
            Spelling::Lower => name.to_lowercase(),
            Spelling::Snake => name.to_snake_case(),
        }
    }

    pub(super) fn identifier(&self, name: &str) -> String {
        identifier(&self.of(name))
    }
}

/// A table, under the name that a condition knows it by.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub alias: &'a str,
    pub table: &'a str,
    /// Its AxTable, if the metadata has it.
    pub xml: Option<&'a Element>,
}

impl<'a> Source<'a> {
    pub fn field(self, name: &str) -> Option<&'a Element> {
        self.xml?.item("Fields", name)
    }

    /// AX's "MyConstruct": a temporary table that its own method fills.
    pub fn construct_method(self) -> Option<&'a Element> {
        self.xml?.methods().find(|method| method.has("Name", "xds"))
    }

    pub fn has_periods(self) -> bool {
        self.xml.is_some_and(|it| {
            it.text("ValidTimeStateFieldType").is_some() && !it.has("ValidTimeStateFieldType", "None")
        })
    }

    /// Whether it has no table in the database.
    pub fn is_temporary(self) -> bool {
        let in_memory = self.xml.is_some_and(|it| it.has("TableType", "InMemory") || it.has("TableType", "TempDB"));
        in_memory || self.construct_method().is_some()
    }

    pub fn is_per_company(self) -> Option<bool> {
        self.xml.map(|table| !table.has("SaveDataPerCompany", "No"))
    }
}

pub struct Translation<'a> {
    pub metadata: &'a Metadata,
    pub names: &'a Names,
    /// The file that is being read.
    file: &'a str,
    pub gaps: Vec<Finding>,
    pub notes: Vec<Finding>,
}

impl<'a> Translation<'a> {
    pub fn new(metadata: &'a Metadata, names: &'a Names, object: &'a Object) -> Self {
        Self { metadata, names, file: &object.file, gaps: object.flaws.clone(), notes: Vec::new() }
    }

    /// Reads another object on behalf of this one.
    pub fn within<T>(&mut self, object: &'a Object, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.file, &object.file);
        self.gaps.extend(object.flaws.iter().cloned());
        let result = read(self);
        self.file = outer;
        result
    }

    /// `text` says what is missing, and after a semicolon what to do.
    pub fn gap(&mut self, text: impl Into<String>) {
        let text = text.into();
        if !self.gaps.iter().any(|gap| gap.text == text) {
            self.gaps.push(Finding { file: self.file.into(), text });
        }
    }

    pub fn note(&mut self, text: impl Into<String>) {
        self.notes.push(Finding { file: self.file.into(), text: text.into() });
    }

    /// A gap in SQL. No constant can stand there, since under a NOT even `false` permits rows.
    pub fn fill_in(&mut self, what: &str, cause: &str) -> String {
        self.gap(format!("{what}: {cause}; write it as SQL in place of fill_in(…)"));
        format!("fill_in({})", literal(&what.replace(char::is_control, " ")))
    }

    /// One of `values`, in their spelling. Anything else is a gap.
    pub fn choice(&mut self, element: &Element, property: &str, values: &[&'static str]) -> Option<&'static str> {
        let text = element.text(property)?;
        let value = values.iter().find(|value| value.eq_ignore_ascii_case(text)).copied();
        if value.is_none() {
            let (name, values) = (element.name(), values.join(", "));
            self.gap(format!("`{name}` has the unknown {property} `{text}`; make it one of {values} and import again"));
        }
        value
    }

    pub fn flag(&mut self, element: &Element, property: &str, default: bool) -> bool {
        self.choice(element, property, &["Yes", "No"]).map_or(default, |value| value == "Yes")
    }

    /// The items of a list that are not disabled. AX ignores one with another tag, which its author hardly meant.
    pub fn items(&mut self, element: &'a Element, list: &'a str, tag: &str) -> Vec<&'a Element> {
        let keep = |item: &&Element| {
            if !item.is(tag) {
                self.gap(format!(
                    "`{}` in {list} has the tag {}, not {tag}; add it by hand if it is meant",
                    item.name(),
                    item.tag
                ));
            }
            item.is(tag) && self.flag(item, "Enabled", true)
        };
        element.list(list).filter(keep).collect()
    }

    pub fn find(&mut self, kind: Kind, name: &str) -> Option<&'a Object> {
        let found = self.metadata.get(kind, name);
        if found.is_none() {
            self.gap(format!(
                "the {} `{name}` is missing; add its file and import again, or write it by hand",
                kind.tag()
            ));
        }
        found
    }

    /// The object that a property names, in its own spelling.
    pub fn reference(&mut self, element: &Element, property: &str, kind: Kind) -> Option<&'a str> {
        Some(self.find(kind, element.text(property)?)?.xml.name())
    }

    /// Conditions on the installation or the company, which policy files cannot state.
    pub fn gates(&mut self, element: &Element) {
        for gate in ["CountryRegionCodes", "CountryConfigurationKey", "FeatureClass"] {
            if let Some(value) = element.text(gate) {
                let name = element.name();
                self.gap(format!(
                    "`{name}` depends on the {gate} `{value}`; give it a configuration_key if that is not met"
                ));
            }
        }
    }

    pub fn about(&self, element: &Element) -> Mapping {
        let mut keys = Mapping::default();
        keys.optional("label", element.text("Label"));
        keys.optional("help_text", element.text("HelpText").or(element.text("Description")));
        keys
    }

    pub fn source(&self, table: &'a str) -> Source<'a> {
        let xml = self.metadata.get(Kind::Table, table).map(|object| &object.xml);
        let table = xml.map_or(table, Element::name);
        Source { alias: table, table, xml }
    }

    pub fn table_name(&self, source: Source<'_>) -> String {
        match source.construct_method() {
            Some(_) => self.names.identifier(source.table),
            None => spell(&TableName { schema: self.names.schema.clone(), name: self.names.of(source.table) }),
        }
    }

    pub fn column_name(&self, source: Source<'_>, field: &str) -> String {
        self.names.identifier(source.field(field).map_or(field, Element::name))
    }

    pub fn column(&self, source: Source<'_>, field: &str) -> String {
        format!("{}.{}", self.names.identifier(source.alias), self.column_name(source, field))
    }
}
