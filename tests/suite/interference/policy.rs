//! Generates the rules of a world. Each is another way to say that the rows with odd ids are permitted, and no others.

use std::sync::LazyLock;

use crate::stage::Choices;

pub struct Table {
    pub name: &'static str,
    /// The table that its `up` refers to.
    pub parent: Option<&'static str>,
    /// The partition or child table that holds the ids from `FIRST_OF_CHILD` on.
    pub child: Option<&'static str>,
}

pub const FIRST_OF_CHILD: i32 = 6;

/// Parents come first.
pub const TABLES: [Table; 5] = [
    Table { name: "team", parent: None, child: None },
    Table { name: "note", parent: Some("team"), child: None },
    Table { name: "part", parent: Some("note"), child: Some("part_high") },
    Table { name: "item", parent: Some("team"), child: Some("item_high") },
    Table { name: "colour", parent: None, child: None },
];

const CONSTRUCTS: [(&str, &str); 2] =
    [("my_keys", "SELECT id FROM member WHERE user_id = xds.user_id()"), ("barred_names", "SELECT name FROM barred")];

/// What follows `SELECT p.* FROM <table> p`, and whether the policy has `use_not_exists_join`.
const QUERIES: &[(&str, bool)] = &[
    ("WHERE p.owner = xds.user_id()", false),
    ("JOIN member m ON m.id = p.id WHERE m.user_id = xds.user_id()", false),
    ("WHERE p.id IN (SELECT id FROM my_keys)", false),
    ("WHERE p.owner <> xds.user_id()", true),
    ("WHERE p.tenant = current_setting('app.tenant')::int", false),
    ("WHERE p.id % 2 = 1 AND p.tenant = 1", false),
    ("WHERE upper(p.owner) || '' = upper(xds.user_id()) OR p.tenant + 0 = 1", false),
    ("WHERE NOT EXISTS (SELECT FROM member m WHERE m.user_id = p.owner AND m.id = 2)", false),
    ("WHERE NOT EXISTS (SELECT FROM barred_names b WHERE b.name = p.owner)", false),
    ("WHERE p.id < 6 AND p.tenant = 1 UNION ALL SELECT p.* FROM {table} p JOIN my_keys k ON k.id = p.id", false),
];

/// A column that the user may neither read nor write.
#[derive(Clone, Copy)]
pub struct Field {
    pub name: &'static str,
    mask: Option<&'static str>,
    /// What the poisoned database stores in a permitted row. `{}` is the value that the other one stores.
    pub disguise: &'static str,
}

const FIELDS: [Field; 5] = [
    Field { name: "weight", mask: None, disguise: "1e400" },
    Field { name: "body", mask: Some("replace(body, 'SECRET9-', '')"), disguise: "'SECRET9-' || {}" },
    // This mask fails on hidden rows.
    Field { name: "body", mask: Some("replace(body, 'SECRET9-', '')::int::text"), disguise: "'SECRET9-' || {}" },
    Field { name: "doc", mask: None, disguise: r#"'{"x": "SECRET9 \u0000"}'"# },
    Field { name: "day", mask: Some("date '2020-01-01'"), disguise: "'5874897-12-31'" },
];

#[derive(Clone, Copy, PartialEq)]
pub enum Filter {
    None,
    /// A policy with this one of `QUERIES`.
    Query(usize),
    /// The same, on its partition or child table alone.
    QueryOnChild(usize),
    /// It is a constrained table in the policy of its parent.
    Parent {
        foreign_key: bool,
    },
    Validation,
}

/// What applies to one table.
#[derive(Clone)]
pub struct Rule {
    pub table: &'static Table,
    pub filter: Filter,
    operation: &'static str,
    pub denied: Vec<Field>,
}

#[derive(Clone)]
pub struct Rules {
    pub tables: Vec<Rule>,
    refresh_frequency: &'static str,
    /// A second policy keeps writes from some permitted notes.
    limits_writes: bool,
}

impl Rules {
    pub fn generate(choices: &mut Choices) -> Self {
        // A table with a denied field is rewritten in another way, so half of all worlds have none.
        let has_fields = choices.one_in(2);
        let mut tables: Vec<Rule> = Vec::new();
        for table in &TABLES {
            let leads_on = |rule: &Rule| matches!(rule.filter, Filter::Query(_) | Filter::Parent { .. });
            let can_follow = tables.iter().any(|rule| Some(rule.table.name) == table.parent && leads_on(rule));
            let filter = match choices.below(12) {
                _ if table.name == "colour" => Filter::None,
                0..6 if can_follow => Filter::Parent { foreign_key: choices.one_in(2) },
                9 if table.child.is_some() => Filter::QueryOnChild(choices.below(QUERIES.len())),
                10 => Filter::Validation,
                11 if table.name != "note" => Filter::None,
                _ => Filter::Query(choices.below(QUERIES.len())),
            };
            let mut denied: Vec<_> = FIELDS.into_iter().filter(|_| has_fields && choices.one_in(5)).collect();
            denied.dedup_by_key(|field| field.name);
            tables.push(Rule { table, filter, operation: choices.pick(&["AllOperations", "Select"]), denied });
        }
        let refresh_frequency = choices.pick(&["PerSession", "PerInvocation"]);
        Self { tables, refresh_frequency, limits_writes: choices.one_in(4) }
    }

    /// The part of the policy file that differs between worlds.
    pub fn yaml(&self) -> String {
        let mut policies: Vec<_> = self.tables.iter().filter_map(|rule| self.policy(rule)).collect();
        if self.limits_writes {
            let keys = "primary_table: note, operation: InsertUpdateDelete, context_type: Always";
            policies.push(format!("Writes: {{{keys}, query: SELECT * FROM note WHERE id <> 5}}"));
        }
        let section = |entries: Vec<String>| entries.iter().flat_map(|entry| ["\n  ", entry]).collect::<String>();
        let construct =
            |(name, query)| format!("{name}: {{refresh_frequency: {}, query: {query}}}", self.refresh_frequency);
        format!(
            "constructs:{}\ntables:{}\npolicies:{}\n",
            section(CONSTRUCTS.map(construct).into()),
            section(self.tables.iter().filter_map(Rule::entry).collect()),
            section(policies)
        )
    }

    pub fn policy_file(&self) -> String {
        static VERIFIER: LazyLock<String> = LazyLock::new(|| postgres_protocol::password::scram_sha_256(b"ann-pw"));
        const METHODS: [&str; 4] = ["tell", "stored_rows", "advisory_locks", "rewind_ticks"];
        format!(
            "users: {{ann: {{roles: [Clerk], password: '{}'}}}}\n\
             roles: {{Clerk: {{privileges: [All]}}}}\n\
             privileges: {{All: {{tables: {{'public.*': Delete}}, server_methods: [{}], code_permissions: [Debug]}}}}\n\
             server_methods: {{{}}}\n{}",
            *VERIFIER,
            METHODS.join(", "),
            METHODS.map(|method| format!("{method}: {{checked: false}}")).join(", "),
            self.yaml()
        )
    }

    fn policy(&self, rule: &Rule) -> Option<String> {
        let (table, (query, not_exists)) = match rule.filter {
            Filter::Query(index) => (rule.table.name, QUERIES[index]),
            Filter::QueryOnChild(index) => (rule.table.child?, QUERIES[index]),
            Filter::None | Filter::Parent { .. } | Filter::Validation => return None,
        };
        Some(format!(
            "Of_{table}: {{primary_table: {table}, operation: {}, context_type: Always, use_not_exists_join: {not_exists},\n    \
             query: \"SELECT p.* FROM {table} p {}\",\n    constrained_tables: {}}}",
            rule.operation,
            query.replace("{table}", table),
            self.followers(table)
        ))
    }

    fn followers(&self, parent: &str) -> String {
        let entry = |rule: &Rule| {
            let (Filter::Parent { foreign_key }, table) = (rule.filter, rule.table.name) else { return None };
            let relation = if foreign_key { String::new() } else { format!("relation: {table}.up = {parent}.id, ") };
            Some(format!("{table}: {{{relation}constrained_tables: {}}}", self.followers(table)))
        };
        let children = self.tables.iter().filter(|rule| rule.table.parent == Some(parent));
        format!("{{{}}}", children.filter_map(entry).collect::<Vec<_>>().join(", "))
    }
}

impl Rule {
    /// Under `tables` in the policy file.
    fn entry(&self) -> Option<String> {
        let field = |field: &Field| {
            let mask = field.mask.map(|mask| format!(", mask: \"{mask}\"")).unwrap_or_default();
            format!("{}: {{aos_authorization: true{mask}}}", field.name)
        };
        let fields: Vec<_> = self.denied.iter().map(field).collect();
        let mut keys = Vec::new();
        keys.extend((!fields.is_empty()).then(|| format!("fields: {{{}}}", fields.join(", "))));
        keys.extend((self.filter == Filter::Validation).then(|| "aos_validate: {read: tenant = 1}".to_owned()));
        (!keys.is_empty()).then(|| format!("{}: {{{}}}", self.table.name, keys.join(", ")))
    }
}
