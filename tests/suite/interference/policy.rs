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

const UNCHECKED: [&str; 4] = ["tell", "stored_rows", "advisory_locks", "rewind_ticks"];
const CHECKED: [&str; 3] = ["notes_from", "shares", "largest"];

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
    ("WHERE p.owner::citext <> 'BOB'", false),
    ("WHERE is_mine(p.owner)", false),
    ("WHERE p.tenant = 1 OR coalesce(p.born, p.seen) < p.seen", false),
    ("WHERE p.tenant = xds.attribute('tenant') OR xds.has_role('Director')", false),
    ("WHERE p.owner = ANY (xds.attribute('names'))", false),
    ("WHERE upper(p.owner) || '' = upper(xds.user_id()) OR p.tenant + 0 = 1", false),
    ("WHERE NOT EXISTS (SELECT FROM member m WHERE m.user_id = p.owner AND m.id = 2)", false),
    ("WHERE NOT EXISTS (SELECT FROM barred_names b WHERE b.name = p.owner)", false),
    ("WHERE p.id < 6 AND p.tenant = 1 UNION ALL SELECT p.* FROM {table} p JOIN my_keys k ON k.id = p.id", false),
];

/// A protected column.
#[derive(Clone, Copy)]
pub struct Field {
    pub name: &'static str,
    mask: Option<&'static str>,
    /// What the poisoned database stores in a permitted row. `{}` is the value that the other one stores.
    pub disguise: &'static str,
    pub grant: Grant,
    ignores_unchanged: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Grant {
    None,
    WriteOnly,
    /// It may be read and written in the rows before `FIRST_OF_CHILD`.
    FirstRows,
}

/// The name, mask and disguise of each.
const FIELDS: [(&str, Option<&str>, &str); 6] = [
    ("tags", None, "'{{77,1},{2,3}}'"),
    ("weight", None, "1e400"),
    ("body", Some("replace(body, 'SECRET9-', '')"), "'SECRET9-' || {}"),
    // This mask fails on hidden rows.
    ("body", Some("replace(body, 'SECRET9-', '')::int::text"), "'SECRET9-' || {}"),
    ("doc", None, r#"'{"x": "SECRET9 \u0000"}'"#),
    ("day", Some("date '2020-01-01'"), "'5874897-12-31'"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Filter {
    None,
    /// A policy with this one of `QUERIES`.
    Query(usize),
    /// The same, on its partition or child table alone.
    QueryOnChild(usize),
    /// A policy on a column of its child table that it lacks itself.
    ColumnOfChild,
    /// Only the policy on all tables that have a `tenant`.
    Tenant,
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
    /// Its policy is one of two alternatives, and the other permits a part of the same rows.
    has_alternative: bool,
    has_new_rows: bool,
    /// Its policy finds its constrained tables by their keys, if they all have one.
    follows_keys: bool,
}

#[derive(Clone)]
pub struct Rules {
    pub tables: Vec<Rule>,
    refresh_frequency: &'static str,
    /// A second policy keeps writes from some permitted notes.
    limits_writes: bool,
    /// A policy keeps one row of the trusted view from the user.
    limits_view: bool,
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
                8 if table.name == "item" && choices.one_in(2) => Filter::ColumnOfChild,
                6 if choices.one_in(2) => Filter::Tenant,
                10 => Filter::Validation,
                11 if table.name != "note" => Filter::None,
                _ => Filter::Query(choices.below(QUERIES.len())),
            };
            let field = |(name, mask, disguise)| {
                (has_fields && choices.one_in(5)).then(|| {
                    let grant = choices.pick(&[Grant::None, Grant::None, Grant::WriteOnly, Grant::FirstRows]);
                    Field { name, mask, disguise, grant, ignores_unchanged: choices.one_in(2) }
                })
            };
            let mut denied: Vec<_> = FIELDS.into_iter().filter_map(field).collect();
            denied.dedup_by_key(|field| field.name);
            let operation = choices.pick(&["AllOperations", "Select"]);
            let [has_alternative, has_new_rows, follows_keys] = [4, 4, 2].map(|odds| choices.one_in(odds));
            tables.push(Rule { table, filter, operation, denied, has_alternative, has_new_rows, follows_keys });
        }
        let refresh_frequency = choices.pick(&["PerSession", "PerInvocation"]);
        Self { tables, refresh_frequency, limits_writes: choices.one_in(4), limits_view: choices.one_in(3) }
    }

    /// The part of the policy file that differs between worlds.
    pub fn yaml(&self) -> String {
        let mut policies: Vec<_> = self.tables.iter().flat_map(|rule| self.policies(rule)).collect();
        let has_tenants = self.tables.iter().any(|rule| rule.filter == Filter::Tenant);
        if has_tenants {
            let keys = "tables_with_column: tenant, operation: AllOperations, context_type: Always";
            policies.push(format!("Tenants: {{{keys}, where: tenant = xds.attribute('tenant')}}"));
        }
        if self.limits_view {
            let keys = "primary_table: trusted_notes, operation: AllOperations, context_type: Always";
            policies.push(format!("Trusted: {{{keys}, query: SELECT * FROM trusted_notes WHERE id <> 5}}"));
        }
        if self.limits_writes {
            let keys = "primary_table: note, operation: InsertUpdateDelete, context_type: Always";
            policies.push(format!("Writes: {{{keys}, query: SELECT * FROM note WHERE id <> 5}}"));
        }
        let section = |entries: Vec<String>| entries.iter().flat_map(|entry| ["\n  ", entry]).collect::<String>();
        let construct =
            |(name, query)| format!("{name}: {{refresh_frequency: {}, query: {query}}}", self.refresh_frequency);
        let privileges = vec![
            format!("Tables: {{tables: {{'public.*': Delete}}, require_policy: {has_tenants}}}"),
            format!("Fields: {{fields: {{{}}}}}", Vec::from_iter(self.tables.iter().flat_map(Rule::grants)).join(", ")),
            format!(
                "Others: {{tables: {{link: Delete, trusted_notes: Delete}}, server_methods: [{}], code_permissions: [Debug]}}",
                [&UNCHECKED[..], &CHECKED].concat().join(", ")
            ),
        ];
        format!(
            "privileges:{}\nconstructs:{}\ntables:{}\npolicies:{}\n",
            section(privileges),
            section(CONSTRUCTS.map(construct).into()),
            section(
                self.tables.iter().filter_map(Rule::entry).chain(["trusted_notes: {trusted: true}".into()]).collect()
            ),
            section(policies)
        )
    }

    pub fn policy_file(&self) -> String {
        static VERIFIER: LazyLock<String> = LazyLock::new(|| postgres_protocol::password::scram_sha_256(b"ann-pw"));
        format!(
            "attributes: {{tenant: {{type: int}}, names: {{type: 'text[]'}}}}\n\
             users: {{ann: {{roles: [Clerk], password: '{}', attributes: {{tenant: 1, names: [ann, \"it's\"]}}}}}}\n\
             roles: {{Clerk: {{privileges: [Tables, Fields, Others]}}, Director: }}\n\
             server_methods: {{{}, {}}}\n{}",
            *VERIFIER,
            UNCHECKED.map(|method| format!("{method}: {{checked: false}}")).join(", "),
            CHECKED.map(|method| format!("{method}: {{checked: true}}")).join(", "),
            self.yaml()
        )
    }

    fn policies(&self, rule: &Rule) -> Vec<String> {
        let (table, (query, not_exists)) = match (rule.filter, rule.table.child) {
            (Filter::Query(index), _) => (rule.table.name, QUERIES[index]),
            (Filter::QueryOnChild(index), Some(child)) => (child, QUERIES[index]),
            (Filter::ColumnOfChild, Some(child)) => (child, ("WHERE p.tenant = p.own", false)),
            _ => return Vec::new(),
        };
        let mut keys = format!("primary_table: {table}, operation: {}, context_type: Always,\n    ", rule.operation);
        let lacks_key = |rule: &Rule| rule.filter == Filter::Parent { foreign_key: false };
        keys += &match rule.follows_keys && !self.tables.iter().any(lacks_key) {
            true => "follow_foreign_keys: true".into(),
            false => format!("constrained_tables: {}", self.followers(table)),
        };
        if rule.has_alternative {
            keys += &format!(", alternatives: Either_{table}");
        }
        if rule.has_new_rows && rule.operation != "Select" && !not_exists {
            keys += &format!(", new_rows: SELECT * FROM {table} WHERE n IS DISTINCT FROM 4");
        }
        let own = format!("SELECT p.* FROM {table} p {}", query.replace("{table}", table));
        let own = format!("Of_{table}: {{{keys},\n    use_not_exists_join: {not_exists}, query: \"{own}\"}}");
        let other = format!("Also_{table}: {{{keys},\n    query: SELECT * FROM {table} WHERE id = 7}}");
        [own].into_iter().chain(rule.has_alternative.then_some(other)).collect()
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
    /// Under `fields` in a privilege.
    fn grants(&self) -> impl Iterator<Item = String> {
        self.denied.iter().filter_map(|field| {
            let limit = match field.grant {
                Grant::None => return None,
                Grant::WriteOnly => "read: false".into(),
                Grant::FirstRows => format!("where: id < {FIRST_OF_CHILD}"),
            };
            Some(format!("{}.{}: {{level: Create, {limit}}}", self.table.name, field.name))
        })
    }

    /// Under `tables` in the policy file.
    fn entry(&self) -> Option<String> {
        let field = |field: &Field| {
            let mask = field.mask.map(|mask| format!(", mask: \"{mask}\"")).unwrap_or_default();
            format!("{}: {{aos_authorization: true, ignore_unchanged: {}{mask}}}", field.name, field.ignores_unchanged)
        };
        let fields: Vec<_> = self.denied.iter().map(field).collect();
        let mut keys = Vec::new();
        keys.extend((!fields.is_empty()).then(|| format!("fields: {{{}}}", fields.join(", "))));
        keys.extend((self.filter == Filter::Validation).then(|| "aos_validate: {read: tenant = 1}".to_owned()));
        (!keys.is_empty()).then(|| format!("{}: {{{}}}", self.table.name, keys.join(", ")))
    }
}
