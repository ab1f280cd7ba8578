//! Generates a policy, and states it twice: as a policy file does, and as plain SQL for the twin.

use crate::stage::Choices;

pub const TABLES: [&str; 6] = ["region", "customer", "orders", "line", "note", "payment"];
pub const MY_KEYS: &str = "SELECT id, kind FROM member WHERE user_id = xds.user_id()";

/// A table, the one that its `up` refers to, and whether a foreign key says so.
const LINKS: [(&str, &str, bool); 5] = [
    ("customer", "region", true),
    ("orders", "customer", true),
    ("line", "orders", true),
    ("note", "customer", false),
    ("payment", "orders", false),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Command {
    Select,
    Insert,
    Update,
    Delete,
}

#[derive(Clone)]
pub struct Policy {
    primary: Node,
    /// `{table}` stands for the primary table, and `{keys}` for the construct.
    query: String,
    /// In the same form.
    new_rows: Option<String>,
    pub alternatives: Option<&'static str>,
    operation: &'static str,
    not_exists: bool,
    context: &'static str,
    applies: bool,
}

#[derive(Clone)]
struct Node {
    table: &'static str,
    /// To the parent.
    relation: String,
    /// The file leaves the relation to the foreign key.
    implied: bool,
    constrained: bool,
    children: Vec<Node>,
}

impl Policy {
    pub fn generate(choices: &mut Choices) -> Self {
        let table =
            choices.pick(&["region", "customer", "customer", "customer", "orders", "orders", "note", "payment"]);
        let children = children(choices, table, "");
        let constrained = children.is_empty() || !choices.one_in(5);
        let not_exists = choices.one_in(5);
        let query = query(choices, not_exists);
        let operation = match choices.below(12) {
            0..4 => "AllOperations",
            4..8 => "Select",
            _ => choices.pick(&["Insert", "Update", "Delete", "InsertUpdateDelete"]),
        };
        let (context, applies) = match choices.below(20) {
            0..6 => ("context_type: Always", true),
            6..12 => ("context_type: RoleName, role_name: Clerk", true),
            12..17 => ("context_type: RoleProperty, context_string: Office", true),
            17 => ("context_type: RoleName, role_name: Stranger", false),
            18 => ("context_type: ContextString, context_string: Elsewhere", false),
            _ => ("context_type: Always, enabled: false", false),
        };
        let primary = Node { table, relation: String::new(), implied: true, constrained, children };
        let checks = !["Select", "Delete"].contains(&operation);
        let new_rows = (checks && choices.one_in(3)).then(|| self::query(choices, not_exists));
        let alternatives = choices.pick(&[None, None, Some("Either"), Some("Either"), Some("Other")]);
        Self { primary, query, new_rows, alternatives, operation, not_exists, context, applies }
    }

    /// Another member of its set, on the same tables.
    pub fn alternative(&self, choices: &mut Choices) -> Self {
        Self { primary: self.primary.clone(), alternatives: self.alternatives, ..Self::generate(choices) }
    }

    pub fn yaml(&self) -> String {
        let Self { primary: Node { table, constrained, .. }, operation, not_exists, context, .. } = self;
        let written = |query: &String| {
            let query = query.replace("{table}", table).replace("{keys}", "my_keys");
            // Authors write `*`, which a UNION of different joins cannot.
            if query.contains("UNION") { query } else { query.replacen("p.*", "*", 1) }
        };
        let query = written(&self.query);
        let new_rows = String::from_iter(self.new_rows.iter().map(|it| format!("new_rows: \"{}\", ", written(it))));
        let set = String::from_iter(self.alternatives.map(|name| format!("alternatives: {name}, ")));
        format!(
            "{{primary_table: {table}, constrained_table: {constrained}, operation: {operation}, {context},\n      \
             use_not_exists_join: {not_exists}, query: \"{query}\",\n      {new_rows}{set}constrained_tables: {}}}",
            self.primary.children_yaml()
        )
    }

    /// The twin's condition on the row `($1, $2, $3, $4)` of `table`, if this policy has one for the command.
    pub fn condition(&self, table: &str, command: Command, is_new: bool) -> Option<String> {
        let governs = self.operation == "AllOperations" || self.operation.contains(&format!("{command:?}"));
        let path = self.primary.path_from(table).filter(|path| self.applies && governs && path[0].constrained)?;
        let row = "(SELECT $1 AS id, $2 AS up, $3 AS n, $4 AS kind)";
        let query = |table| {
            let query = self.new_rows.as_ref().filter(|_| is_new).unwrap_or(&self.query);
            let query = query.replace("{table}", table).replace("{keys}", &format!("({MY_KEYS})"));
            query.replace("xds.user_id()", "'ann'")
        };
        let chain = if let [_] = path[..] {
            // An outer join can return rows that are not of the primary table.
            format!("({}) AS returned WHERE returned.id IS NOT NULL", query(row))
        } else {
            path.windows(2).fold(format!("{row} AS {table}"), |chain, pair| {
                let parent = pair[1].table;
                let rows = if parent == self.primary.table { format!("({})", query(parent)) } else { parent.into() };
                format!("{chain} JOIN {rows} AS {parent} ON {}", pair[0].relation)
            })
        };
        Some(format!("{}EXISTS (SELECT FROM {chain})", if self.not_exists { "NOT " } else { "" }))
    }
}

impl Node {
    /// The nodes from that of `table` up to this one.
    fn path_from(&self, table: &str) -> Option<Vec<&Self>> {
        let below = || self.children.iter().find_map(|child| child.path_from(table));
        let mut path = if self.table == table { Vec::new() } else { below()? };
        path.push(self);
        Some(path)
    }

    fn children_yaml(&self) -> String {
        let entries = self.children.iter().map(|child| {
            let mut keys = Vec::new();
            keys.extend((!child.implied).then(|| format!("relation: \"{}\"", child.relation)));
            keys.extend((!child.constrained).then(|| "constrained: false".to_owned()));
            keys.extend((!child.children.is_empty()).then(|| format!("constrained_tables: {}", child.children_yaml())));
            format!("{}: {{{}}}", child.table, keys.join(", "))
        });
        format!("{{{}}}", entries.collect::<Vec<_>>().join(", "))
    }
}

/// A chain follows a link in either direction, so a row can have many parents.
fn children(choices: &mut Choices, parent: &str, grandparent: &str) -> Vec<Node> {
    let mut nodes = Vec::new();
    for (lower, upper, foreign_key) in LINKS {
        let table = if upper == parent { lower } else { upper };
        let linked = [lower, upper].contains(&parent) && table != grandparent;
        if !linked || choices.one_in(4) != (table == upper) {
            continue;
        }
        let link = format!("{lower}.up = {upper}.id");
        let (relation, implied) = match choices.below(8) {
            0..5 => (link, foreign_key),
            5 => (link, false),
            6 => (format!("{link} AND {table}.n <> {parent}.n"), false),
            _ => (format!("{link} OR {table}.n = {parent}.id"), false),
        };
        let children = children(choices, table, parent);
        nodes.push(Node { table, relation, implied, constrained: children.is_empty() || !choices.one_in(4), children });
    }
    nodes
}

fn query(choices: &mut Choices, not_exists: bool) -> String {
    if choices.one_in(4) {
        let operator = choices.pick(&["UNION", "UNION ALL"]);
        format!("SELECT p.* {} {operator} SELECT p.* {}", branch(choices, false), branch(choices, false))
    } else {
        format!("SELECT p.* {}", branch(choices, !not_exists))
    }
}

/// A query from its FROM on. Several policies and long chains leave few rows unless each is `generous`.
fn branch(choices: &mut Choices, generous: bool) -> String {
    let (own, other, table) = (test(choices, "p"), test(choices, "o"), choices.pick(&TABLES));
    let mine = "m.user_id = xds.user_id()";
    let (joins, condition) = match choices.below(14) {
        0 | 1 => (String::new(), own),
        2 => ("JOIN member m ON m.id = p.id".into(), mine.into()),
        3 => ("JOIN member m USING (kind)".into(), format!("{mine} AND m.id <> p.id AND {own}")),
        4 => (format!("LEFT JOIN member m ON m.id = p.id AND {mine}"), "m.id IS NULL".into()),
        5 => ("LEFT JOIN member m USING (id)".into(), format!("coalesce({mine}, {own})")),
        6 => (format!(", {table} o"), format!("o.id = p.up AND {other}")),
        7 => (format!("JOIN member m USING (id) LEFT JOIN {table} o ON o.id = m.id"), format!("{mine} AND {other}")),
        8 => (String::new(), "p.id IN (SELECT id FROM {keys} k)".into()),
        9 => ("JOIN {keys} k ON k.id = p.up".into(), "true".into()),
        10 => (String::new(), format!("NOT EXISTS (SELECT FROM member m WHERE m.id = p.n AND {mine})")),
        11 => ("RIGHT JOIN member m ON m.id = p.id".into(), mine.into()),
        12 => ("FULL JOIN member m USING (id)".into(), format!("coalesce({mine}, {own})")),
        _ => (String::new(), test(choices, "p").replace("p.", "")),
    };
    let alternative = if generous && choices.one_in(2) { format!(" OR {}", test(choices, "p")) } else { String::new() };
    format!("FROM {{table}} p {joins} WHERE {condition}{alternative}")
}

fn test(choices: &mut Choices, row: &str) -> String {
    match choices.below(6) {
        0 => format!("{row}.kind <> '{}'", choices.pick(&["a", "b", "c"])),
        1 => format!("{row}.n < {}", 4 + choices.below(5)),
        2 => format!("{row}.id % {} <> 0", 2 + choices.below(3)),
        3 => format!("{row}.up IS DISTINCT FROM {}", 1 + choices.below(4)),
        4 => format!("({row}.kind = 'a' OR {row}.n > 3)"),
        _ => format!("{row}.kind IN ('a', 'b')"),
    }
}
