//! Policies, and the constructs that their queries use.

use std::collections::{BTreeMap, BTreeSet};

use super::{Reader, Record};
use crate::policy::format::{self, ContextType};
use crate::policy::names::{DEFAULT_SCHEMA, Name, Unqualified};
use crate::policy::{
    ConstrainedTable, Construct, Context, Diagnostic, Operation, Placed, Policy, Sql, TableName, cycles, sql,
};

/// The part of a [`Policy`] that says which rows of which tables it permits.
struct Rows {
    primary_table: Placed<TableName>,
    tables_with_column: Option<Placed<String>>,
    query: Sql,
    new_rows: Option<Sql>,
    constrained_tables: Vec<ConstrainedTable>,
}

impl Reader<'_> {
    pub fn constructs(&mut self) -> BTreeMap<String, Construct> {
        let constructs = self.section::<Unqualified, _>("constructs", &format::CONSTRUCT, |reader, record| {
            let refresh_frequency = record.choice("refresh_frequency").unwrap_or_default();
            Some(Construct { about: record.about(), query: reader.query(record, "query")?, refresh_frequency })
        });
        let constructs: BTreeMap<_, _> = constructs.into_iter().map(|(name, construct)| (name.0, construct)).collect();

        let used_by =
            |construct: &Construct| sql::unqualified_tables(&construct.query, |it| constructs.contains_key(it));
        let used: Vec<_> = constructs.values().map(used_by).collect();
        let uses = constructs.keys().map(String::as_str).zip(used.iter().map(Vec::as_slice)).collect();
        self.errors.extend(cycles::find("constructs", &uses));
        constructs
    }

    /// `context_strings` are those that roles have.
    pub fn policy(
        &mut self,
        record: Record<'_>,
        context_strings: &BTreeSet<&str>,
        constructs: &BTreeMap<String, Construct>,
    ) -> Option<Policy> {
        let rows = match ["tables_with_column", "where"].map(|key| record.entry(key)) {
            [None, None] => self.by_primary_table(record, constructs),
            _ => self.by_column(record),
        };
        let operation = record.choice("operation");
        if matches!(operation, Some(Operation::Select | Operation::Delete)) || record.lacks("operation") {
            let fault = format!("has no effect with `operation: {:?}`", operation.unwrap_or_default());
            self.forbid(record, "new_rows", &fault, "that checks no new row; choose `Update` or `AllOperations`");
        }
        let context = self.context(record, context_strings);
        let Rows { primary_table, tables_with_column, query, new_rows, constrained_tables } = rows?;
        Some(Policy {
            about: record.about(),
            primary_table,
            query,
            constrained_table: record.flag("constrained_table").unwrap_or(true),
            constrained_tables,
            operation: operation.unwrap_or_default(),
            context: context?,
            use_not_exists_join: record.flag("use_not_exists_join").unwrap_or(false),
            enabled: record.flag("enabled").unwrap_or(true),
            policy_group: record.string("policy_group"),
            alternatives: record.text("alternatives"),
            new_rows,
            tables_with_column,
            follow_foreign_keys: record.flag("follow_foreign_keys").unwrap_or(false),
        })
    }

    fn by_primary_table(&mut self, record: Record<'_>, constructs: &BTreeMap<String, Construct>) -> Option<Rows> {
        let primary_table = record.text("primary_table").and_then(|text| self.name::<TableName>(&text));
        if let Some(table) = primary_table.as_ref().filter(|table| table.schema == DEFAULT_SCHEMA)
            && let Some(construct) = constructs.get(&table.name)
        {
            let error = Diagnostic::error("a primary table cannot have the name of a construct").at(&table.place);
            let help = "start from a table of the database, and join the construct to it";
            self.errors.push(error.related(&construct.about.place, "the construct").help(help));
        }
        let (query, new_rows) = (self.query(record, "query"), self.query(record, "new_rows"));
        for query in query.iter().chain(&new_rows) {
            sql::policy_query::check(query, primary_table.as_ref(), self.errors);
        }
        let constrained_tables = self.constrained_tables(record, primary_table.as_deref());
        Some(Rows {
            primary_table: primary_table?,
            tables_with_column: None,
            query: query?,
            new_rows,
            constrained_tables,
        })
    }

    fn by_column(&mut self, record: Record<'_>) -> Option<Rows> {
        let (condition, new_rows) = (self.expression(record, "where"), self.expression(record, "new_rows"));
        if record.lacks("tables_with_column") {
            let help = "name the column there, or write `primary_table` and `query` in place of `where`";
            self.forbid(record, "where", "needs `tables_with_column`", help);
        }
        record.entry("tables_with_column")?;
        if record.lacks("where") {
            self.forbid(record, "tables_with_column", "needs `where`", "add the condition that a row must meet");
        }
        for key in ["primary_table", "query", "constrained_table", "constrained_tables"] {
            let help = "such a policy has no primary table, and its condition is in `where`; remove one of the two";
            self.forbid(record, key, "cannot stand beside `tables_with_column`", help);
        }
        let Placed { value: Unqualified(column), place } = self.name(&record.text("tables_with_column")?)?;
        Some(Rows {
            primary_table: place.holding(TableName { schema: String::new(), name: String::new() }),
            tables_with_column: Some(place.holding(column)),
            query: condition?,
            new_rows,
            constrained_tables: Vec::new(),
        })
    }

    fn constrained_tables(&mut self, parent: Record<'_>, parent_table: Option<&TableName>) -> Vec<ConstrainedTable> {
        let nodes = self.each_once("constrained table", parent.named("constrained_tables"), |reader, entry| {
            let record = Record::new(&format::CONSTRAINED_TABLE, entry);
            let table = TableName::parse(record.name);
            if let Some(relation) =
                record.entry("relation").filter(|_| table.is_some() && table.as_ref() == parent_table)
            {
                let error = Diagnostic::error("a `relation` between a table and itself is ambiguous");
                let help = "both sides have the same name; use the table's foreign key, or a sub-select in the query";
                reader.errors.push(error.at(&relation.key.place).help(help));
            }
            Some((record, reader.expression(record, "relation"), reader.constrained_tables(record, table.as_ref())))
        });
        let node = |(table, (record, relation, constrained_tables)): (_, (Record<'_>, _, _))| ConstrainedTable {
            table,
            relation,
            constrained: record.flag("constrained").unwrap_or(true),
            constrained_tables,
        };
        nodes.into_iter().map(node).collect()
    }

    fn context(&mut self, record: Record<'_>, context_strings: &BTreeSet<&str>) -> Option<Context> {
        let role = self.declared_role(record, "role_name", "no policy filters an administrator; name another role");
        let context_type = record.choice("context_type")?;
        self.check_context_keys(record, context_type);
        let string = record.text("context_string");
        Some(match context_type {
            ContextType::RoleName => Context::RoleName(role?),
            ContextType::RoleProperty => Context::RoleProperty(self.role_property(string?, context_strings)),
            ContextType::ContextString => Context::ContextString(string?),
            ContextType::Always => Context::Always,
        })
    }

    fn check_context_keys(&mut self, record: Record<'_>, context_type: ContextType) {
        let Some(stated) = record.text("context_type") else { return };
        let (needed, help) = match context_type {
            ContextType::RoleName => (Some("role_name"), "it applies to the users of the role in `role_name`"),
            ContextType::RoleProperty => (Some("context_string"), "it applies to roles with the same `context_string`"),
            ContextType::ContextString => {
                (Some("context_string"), "it applies while `xds.context` is `context_string`")
            }
            ContextType::Always => (None, "it applies to everyone"),
        };
        if let Some(key) = needed.filter(|key| record.lacks(key)) {
            let error = Diagnostic::error(format!("`context_type: {context_type:?}` needs `{key}`"));
            self.errors.push(error.at(&stated.place).help(help));
        }
        let unused = ["role_name", "context_string"].into_iter().filter(|&key| Some(key) != needed);
        for entry in unused.filter_map(|key| record.entry(key)) {
            let message = format!("`{}` has no effect with `context_type: {context_type:?}`", entry.key.value);
            let help = format!("{help}; remove this key, or change the type");
            self.errors.push(Diagnostic::error(message).at(&entry.key.place).help(help));
        }
    }

    /// A slip in the string would switch the policy off in silence.
    fn role_property(&mut self, string: Placed<String>, context_strings: &BTreeSet<&str>) -> Placed<String> {
        if !context_strings.contains(string.as_str()) {
            let error = Diagnostic::error(format!("no role has the `context_string` `{}`", string.value));
            self.unknown(error.help("give it to the roles that this policy is for"), &string, context_strings);
        }
        string
    }
}
