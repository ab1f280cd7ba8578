//! The schemas in which PostgreSQL looks for a name that has none.

use super::{Catalog, Oid, Relation, Type};
use crate::sql::{ast, tree};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SearchPath(Vec<String>);

impl SearchPath {
    /// Where the tables of the policy files are.
    pub fn of_policies() -> Self {
        Self(vec!["pg_catalog".into(), "public".into()])
    }

    /// Where their operators, functions and types are: where they would be for someone who ran the SQL in the database.
    /// An extension's schema is often on the path of people's roles only, and not on the service account's.
    pub(crate) fn of_author(catalog: &Catalog) -> Self {
        let Self(mut schemas) = Self::new(&Self::own_setting(catalog), catalog);
        schemas.extend(catalog.extension_schemas.iter().filter(|name| catalog.may_use_schema(name)).cloned());
        Self(schemas)
    }

    /// The `search_path` of the proxy's own connections.
    pub(crate) fn own_setting(catalog: &Catalog) -> String {
        format!("pg_catalog,{},public", catalog.server.default_search_path)
    }

    /// The path that a value of the setting `search_path` gives the service account.
    pub fn new(setting: &str, catalog: &Catalog) -> Self {
        let names = split(setting).into_iter();
        let names = names.map(|name| if name == "$user" { catalog.server.service_account.clone() } else { name });
        let mut schemas: Vec<_> = names.filter(|name| catalog.may_use_schema(name)).collect();
        if !schemas.iter().any(|name| name == "pg_catalog") {
            schemas.insert(0, "pg_catalog".into());
        }
        Self(schemas)
    }

    /// As a value of that setting.
    pub(crate) fn setting(&self) -> String {
        Vec::from_iter(self.distinct().map(|name| crate::sql::identifier(name))).join(", ")
    }

    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.distinct().eq(other.distinct())
    }

    fn distinct(&self) -> impl Iterator<Item = &String> {
        self.0.iter().enumerate().filter(|(at, name)| self.rank(None, name) == Some(*at)).map(|(_, name)| name)
    }

    /// The place of `schema` in the search for a name that is written with `qualifier`.
    pub fn rank(&self, qualifier: Option<&str>, schema: &str) -> Option<usize> {
        match qualifier {
            Some(qualifier) => (qualifier == schema).then_some(0),
            None => self.0.iter().position(|name| name == schema),
        }
    }

    pub fn relation<'a>(&self, catalog: &'a Catalog, qualifier: Option<&str>, name: &str) -> Option<&'a Relation> {
        self.first(qualifier, catalog.relations_named(name), |relation| &relation.name.schema)
    }

    pub fn type_named<'a>(&self, catalog: &'a Catalog, qualifier: Option<&str>, name: &str) -> Option<&'a Type> {
        self.first(qualifier, catalog.types_named(name), |found| &found.schema)
    }

    /// The type that a cast names.
    pub(crate) fn type_in_cast(&self, catalog: &Catalog, name: &ast::TypeName) -> Option<Oid> {
        let words = tree::words(&name.names);
        let (last, schema) = words.split_last()?;
        let found = self.type_named(catalog, schema.last().copied(), last)?;
        Some(if name.array_bounds.is_empty() || found.array == 0 { found.oid } else { found.array })
    }

    fn first<'a, T>(
        &self,
        qualifier: Option<&str>,
        objects: impl Iterator<Item = &'a T>,
        schema: fn(&T) -> &String,
    ) -> Option<&'a T> {
        let ranked = objects.filter_map(|object| Some((self.rank(qualifier, schema(object))?, object)));
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, object)| object)
    }
}

/// Follows PostgreSQL's `SplitIdentifierString`, whose rules are not those of SQL.
fn split(setting: &str) -> Vec<String> {
    let (mut names, mut name, mut quoted) = (Vec::new(), String::new(), false);
    let mut characters = setting.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if quoted && characters.next_if_eq(&'"').is_some() => name.push('"'),
            '"' if quoted || name.is_empty() => quoted = !quoted,
            _ if quoted => name.push(character),
            ',' => names.push(std::mem::take(&mut name)),
            _ if character.is_ascii_whitespace() => {}
            _ => name.push(character.to_ascii_lowercase()),
        }
    }
    names.push(name);
    for name in &mut names {
        name.truncate(name.floor_char_boundary(63));
    }
    names
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_setting_splits_as_in_postgresql() {
        assert_eq!(super::split(r#""$user", Public ,"A, ""b""",x-y"#), ["$user", "public", r#"A, "b""#, "x-y"]);
    }
}
