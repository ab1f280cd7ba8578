//! The tables and functions that SQL names, found without a catalog.

use serde_json::Value;

use super::Node;
use super::ast::CmdType;
use super::fields::{items, nodes, number, serialized, text, words};

#[derive(Default)]
pub struct Uses {
    /// Without the names of WITH queries.
    pub tables: Vec<TableUse>,
    pub calls: Vec<Call>,
}

pub struct TableUse {
    pub schema: Option<String>,
    pub name: String,
    pub verb: Verb,
    /// The columns that an update sets.
    pub assigned: Vec<String>,
    pub location: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Read,
    Lock,
    Update,
    Insert,
    Delete,
}

pub struct Call {
    pub schema: Option<String>,
    pub name: String,
    pub arguments: usize,
}

impl Uses {
    pub fn of(tree: &Node) -> Self {
        Self::search(tree, false)
    }

    /// The uses of a view's query when the view's rows are locked or written.
    pub fn of_locked(query: &Node) -> Self {
        Self::search(query, true)
    }

    fn search(tree: &Node, locked: bool) -> Self {
        let tree = serialized(tree);
        let mut search = Search { found: Self::default(), scope: Vec::new() };
        search.node(&tree, &Locks { all: locked, names: Vec::new() });
        search.found
    }
}

/// The entries of FROM that a locking clause covers.
#[derive(Default)]
struct Locks<'a> {
    all: bool,
    names: Vec<&'a str>,
}

struct Search<'a> {
    found: Uses,
    /// The WITH queries in sight.
    scope: Vec<&'a str>,
}

impl<'a> Search<'a> {
    fn node(&mut self, value: &'a Value, locks: &Locks) {
        let outer = self.scope.len();
        if let Some(with) = value.get("with_clause") {
            self.with(with);
        }
        let clauses = nodes(value, "locking_clause", "LockingClause");
        let own = Locks {
            all: locks.all || clauses.clone().any(|clause| items(clause, "locked_rels").is_empty()),
            names: clauses.flat_map(|it| nodes(it, "locked_rels", "RangeVar")).map(|it| text(it, "relname")).collect(),
        };
        for (key, child) in value.as_object().into_iter().flatten() {
            self.note(key, child, locks);
            match key.as_str() {
                // The names after FOR UPDATE OF are aliases.
                "with_clause" | "locking_clause" => {}
                "from_clause" => self.node(child, &own),
                "RangeSubselect" => self.node(child, &Locks { all: locks.cover(child), names: Vec::new() }),
                // A lock reaches through joins and sub-selects of FROM, and into no expression.
                "node" | "SelectStmt" | "subquery" | "JoinExpr" | "larg" | "rarg" | "RangeTableSample" | "relation" => {
                    self.node(child, locks)
                }
                _ => self.node(child, &Locks::default()),
            }
        }
        value.as_array().into_iter().flatten().for_each(|item| self.node(item, locks));
        self.scope.truncate(outer);
    }

    /// A WITH query sees those before it, and with RECURSIVE all of them.
    fn with(&mut self, with: &'a Value) {
        let queries = nodes(with, "ctes", "CommonTableExpr");
        if with.get("recursive") == Some(&Value::Bool(true)) {
            self.scope.extend(queries.clone().map(|query| text(query, "ctename")));
        }
        for query in queries {
            self.node(query, &Locks::default());
            self.scope.push(text(query, "ctename"));
        }
    }

    fn note(&mut self, kind: &str, fields: &Value, locks: &Locks) {
        match kind {
            "RangeVar" if text(fields, "schemaname").is_empty() && self.scope.contains(&text(fields, "relname")) => {}
            "RangeVar" => self.table(fields, if locks.cover(fields) { Verb::Lock } else { Verb::Read }, None),
            "InsertStmt" => {
                self.target(fields, Verb::Insert, None);
                if let Some(upsert) = fields.get("on_conflict_clause").filter(|it| !items(it, "target_list").is_empty())
                {
                    self.target(fields, Verb::Update, Some(upsert));
                }
            }
            "UpdateStmt" => self.target(fields, Verb::Update, Some(fields)),
            "DeleteStmt" => self.target(fields, Verb::Delete, None),
            "MergeStmt" => {
                for action in nodes(fields, "merge_when_clauses", "MergeWhenClause") {
                    match number(action, "command_type").and_then(|command| CmdType::try_from(command).ok()) {
                        Some(CmdType::CmdInsert) => self.target(fields, Verb::Insert, None),
                        Some(CmdType::CmdUpdate) => self.target(fields, Verb::Update, Some(action)),
                        Some(CmdType::CmdDelete) => self.target(fields, Verb::Delete, None),
                        _ => self.target(fields, Verb::Read, None),
                    }
                }
            }
            // The second is the call in CALL.
            "FuncCall" | "funccall" => {
                let mut parts: Vec<_> = words(fields, "funcname").into_iter().map(String::from).collect();
                let (name, arguments) = (parts.pop().unwrap_or_default(), items(fields, "args").len());
                self.found.calls.push(Call { schema: parts.pop(), name, arguments });
            }
            _ => {}
        }
    }

    /// The target of a write is a table even where a WITH query has its name.
    fn target(&mut self, statement: &Value, verb: Verb, assignments: Option<&Value>) {
        if let Some(range) = statement.get("relation") {
            self.table(range, verb, assignments);
        }
    }

    fn table(&mut self, range: &Value, verb: Verb, assignments: Option<&Value>) {
        let targets = assignments.into_iter().flat_map(|clause| nodes(clause, "target_list", "ResTarget"));
        self.found.tables.push(TableUse {
            schema: Some(text(range, "schemaname")).filter(|schema| !schema.is_empty()).map(Into::into),
            name: text(range, "relname").into(),
            verb,
            assigned: targets.map(|target| text(target, "name").into()).collect(),
            location: number(range, "location").map_or(-1, Into::into),
        });
    }
}

impl Locks<'_> {
    fn cover(&self, entry: &Value) -> bool {
        let alias = entry.pointer("/alias/aliasname").and_then(Value::as_str);
        self.all || self.names.contains(&alias.unwrap_or(text(entry, "relname")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::parse_statement;

    #[test]
    fn every_table_is_seen_with_its_verb() {
        for (sql, expected) in [
            ("SELECT (TABLE a), 1 = ANY (SELECT 1 FROM s.b) ORDER BY (SELECT 1 FROM c)", "a Read, b Read, c Read"),
            ("SELECT * FROM a TABLESAMPLE system ((SELECT 1 FROM b)) UNION TABLE c", "a Read, b Read, c Read"),
            ("WITH a AS (TABLE a), b AS (TABLE a) SELECT * FROM b, public.b", "a Read, b Read"),
            ("WITH RECURSIVE a AS (TABLE b), b AS (TABLE c) TABLE a", "c Read"),
            ("SELECT * FROM (WITH a AS (SELECT) TABLE a) x, a", "a Read"),
            ("WITH a AS (DELETE FROM b RETURNING *) UPDATE a SET x = 1 FROM c", "a Update x, b Delete, c Read"),
            ("INSERT INTO a TABLE b ON CONFLICT DO NOTHING", "a Insert, b Read"),
            ("INSERT INTO a VALUES (1) ON CONFLICT (k) DO UPDATE SET x = (TABLE b)", "a Insert, a Update x, b Read"),
            (
                "MERGE INTO a USING b ON true WHEN MATCHED AND p THEN DELETE WHEN MATCHED THEN UPDATE SET (x, y) = (1, 2) \
                 WHEN NOT MATCHED THEN DO NOTHING",
                "a Delete, a Read, a Update x y, b Read",
            ),
            ("SELECT * FROM a JOIN b ON x IN (TABLE c) FOR SHARE", "a Lock, b Lock, c Read"),
            ("SELECT * FROM a x, b, (SELECT (TABLE d) FROM c) y FOR UPDATE OF x, y", "a Lock, b Read, c Lock, d Read"),
            ("WITH w AS (TABLE a) SELECT * FROM w, b FOR UPDATE", "a Read, b Lock"),
        ] {
            let describe =
                |it: &TableUse| format!("{} {:?} {}", it.name, it.verb, it.assigned.join(" ")).trim().to_owned();
            let mut found: Vec<_> = Uses::of(&parse_statement(sql).unwrap()).tables.iter().map(describe).collect();
            found.sort();
            assert_eq!(found.join(", "), expected, "{sql}");
        }
    }

    #[test]
    fn calls_are_seen() {
        let uses = Uses::of(&parse_statement("CALL s.p(f(1, 2), 3)").unwrap());
        let calls: Vec<_> =
            uses.calls.iter().map(|it| (it.schema.as_deref(), it.name.as_str(), it.arguments)).collect();
        assert_eq!(calls, [(Some("s"), "p", 2), (None, "f", 2)]);
    }
}
