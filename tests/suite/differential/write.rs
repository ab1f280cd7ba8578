//! Generates writes. Whatever the plan, each stores the same rows.

use super::expression::Scope;
use super::policy::Command::{Delete, Insert, Update};
use super::policy::TABLES;
use super::statement::{CONFLICT_END, CONFLICT_START, Generator, merge_mark};
use super::world::ROWS;

/// Each with the table whose rows it holds.
const OTHER_TARGETS: [(&str, &str); 4] =
    [("open_orders", "orders"), ("small_lines", "line"), ("known_customers", "customer"), ("payment_high", "payment")];

impl Generator<'_> {
    /// A relation that can be written, and its table.
    pub fn target(&mut self) -> (&'static str, &'static str) {
        if self.choices.one_in(4) {
            return self.choices.pick(&OTHER_TARGETS);
        }
        let table = self.choices.pick(&TABLES);
        (table, table)
    }

    pub fn write(&mut self) -> String {
        if self.choices.one_in(6) {
            return self.merge();
        }
        let (relation, table) = self.target();
        self.table = table;
        let (write, scope) = match self.choices.below(7) {
            0 | 1 => self.delete(relation),
            2..5 => self.update(relation),
            _ => (self.insert(relation), vec!["x".to_owned()]),
        };
        match self.choices.below(7) {
            0..3 => write,
            3 => format!("{write} RETURNING x.*"),
            4 if self.choices.one_in(3) => {
                format!("{write} RETURNING x, x.to_jsonb, (SELECT ref FROM CAST(x.ref AS text))")
            }
            4 => format!("{write} RETURNING {}", self.select_list(&scope)),
            5 => format!("WITH written AS ({write}) {}", self.select(&[])),
            _ => {
                self.with_names.push("written".to_owned());
                let filter = self.condition(&["written".to_owned()]);
                format!("WITH written AS ({write} RETURNING x.*) SELECT * FROM written WHERE {filter}")
            }
        }
    }

    fn delete(&mut self, relation: &str) -> (String, Vec<String>) {
        let (rest, scope) = self.found_rows("USING");
        (format!("DELETE FROM {relation} x{rest}"), scope)
    }

    fn update(&mut self, relation: &str) -> (String, Vec<String>) {
        let (rest, scope) = self.found_rows("FROM");
        (format!("UPDATE {relation} x SET {}{rest}", self.assignments(&scope)), scope)
    }

    /// The clauses that find the rows, and the aliases that have one value for each of those rows.
    fn found_rows(&mut self, keyword: &str) -> (String, Vec<String>) {
        let mut scope = vec!["x".to_owned()];
        let clauses = match self.choices.below(8) {
            0 => String::new(),
            1..4 => {
                scope.push(String::new());
                format!(" WHERE {}", self.condition(&scope))
            }
            4 => format!(" WHERE id = {} AND {}", self.constant(), self.comparison(&scope)),
            5 => {
                let (table, alias) = (self.choices.pick(&TABLES), self.alias());
                scope.push(alias.clone());
                format!(" {keyword} {table} {alias} WHERE {alias}.id = x.up AND {}", self.condition(&scope))
            }
            _ => {
                let (from, others) = self.joined_items();
                let link = self.link(&scope, &others);
                format!(" {keyword} {from} WHERE {link} AND {}", self.condition(&[scope.clone(), others].concat()))
            }
        };
        (clauses, scope)
    }

    /// Never poisons a row: the twin would hide it.
    fn assignments(&mut self, scope: Scope) -> String {
        match self.choices.below(12) {
            0 => "weight = 2".to_owned(),
            1 | 2 => format!("n = {}", self.number(scope)),
            3 | 4 => format!("up = {}", self.parent(scope)),
            5 => format!("kind = {}", self.text(scope)),
            6 | 7 => format!("ref = {}, weight = {}", self.column(scope, "ref"), self.number(scope)),
            8 => "kind = DEFAULT, n = DEFAULT".to_owned(),
            9 => format!("(n, kind) = ({}, 'c')", self.constant()),
            10 => {
                let (from, own) = self.filtered_rows(scope);
                format!("(n, ref) = (SELECT {}, max({}) {from})", self.aggregate(&own), self.column(&own, "ref"))
            }
            // This moves a payment to another partition.
            _ => "id = x.id + 100".to_owned(),
        }
    }

    /// A value for `up` that its foreign key accepts.
    fn parent(&mut self, scope: Scope) -> String {
        if self.choices.one_in(2) { format!("abs({}) % {ROWS} + 1", self.number(scope)) } else { self.constant() }
    }

    fn insert(&mut self, relation: &str) -> String {
        let upsert = self.choices.one_in(2);
        let offset = if upsert { self.choices.pick(&[4, 6, 0]) } else { 20 };
        // Where `ref` is denied, only an INSERT without it gets as far as its rows.
        let has_ref = self.choices.one_in(2);
        let if_ref = |text| if has_ref { text } else { "" };
        let rows = if self.choices.one_in(2) {
            let (source, scope) = (self.unique_rows(), ["s".to_owned()]);
            let (up, n, kind, filter) =
                (self.parent(&scope), self.number(&scope), self.text(&scope), self.condition(&scope));
            format!("SELECT s.id + {offset}, {up}, {n}, {kind}{} FROM {source} s WHERE {filter}", if_ref(", s.ref"))
        } else {
            let first = offset + 1 + self.choices.below(4);
            let rows: Vec<_> =
                (first..=first + self.choices.below(2)).map(|id| self.values(id, if_ref(", '5'"))).collect();
            format!("VALUES {}", rows.join(", "))
        };
        let scope = ["excluded".to_owned(), "x".to_owned()];
        let conflict = match upsert.then(|| self.choices.below(4)) {
            None => String::new(),
            Some(0) => " ON CONFLICT DO NOTHING".to_owned(),
            Some(1 | 2) => format!(" ON CONFLICT (id) DO UPDATE SET {}", self.assignments(&scope)),
            Some(_) => {
                let (assignments, filter) = (self.assignments(&scope), self.condition(&scope));
                format!(" ON CONFLICT (id) DO UPDATE SET {assignments} WHERE {CONFLICT_START}{filter}{CONFLICT_END}")
            }
        };
        // PostgreSQL cannot move a row to another partition in an upsert.
        format!(
            "INSERT INTO {relation} AS x (id, up, n, kind{}) {rows}{}",
            if_ref(", ref"),
            conflict.replace("id = x.id + 100", "n = 1")
        )
    }

    fn values(&mut self, id: usize, rest: &str) -> String {
        let up = if self.choices.one_in(8) { "NULL".to_owned() } else { self.constant() };
        let n = if self.choices.one_in(4) { self.scalar_select(&[]) } else { self.constant() };
        format!("({id}, {up}, {n}, {}{rest})", self.choices.pick(&["'a'", "'b'", "'c'", "DEFAULT"]))
    }

    /// A relation in which no id comes twice, so that no row is written twice.
    fn unique_rows(&mut self) -> String {
        if self.choices.one_in(3) {
            let query = self.query(&[]);
            format!(
                "(SELECT DISTINCT ON (id) * FROM ({query}) q WHERE id BETWEEN 1 AND 30 ORDER BY 1, 2, 3, 4, 5, 6, 7)"
            )
        } else {
            self.target().0.to_owned()
        }
    }

    fn merge(&mut self) -> String {
        self.table = self.choices.pick(&TABLES);
        let (source, both) = (self.unique_rows(), ["s".to_owned(), "x".to_owned()]);
        let id = self.choices.pick(&["s.id", "s.id + 4"]);
        let narrower = if self.choices.one_in(3) { format!(" AND {}", self.comparison(&both)) } else { String::new() };
        let mut merge = format!("MERGE INTO {} x USING {source} s ON x.id = {id}{narrower}", self.table);
        self.merge_actions =
            self.choices.pick(&[&[Delete][..], &[Update], &[Insert], &[Delete, Update], &[Update, Insert]]);
        for (index, &action) in self.merge_actions.iter().enumerate() {
            let scope = if action == Insert { &both[..1] } else { &both };
            let conditional = index + 1 < self.merge_actions.len() || self.choices.one_in(2);
            let condition = if conditional { format!(" AND {}", self.condition(scope)) } else { String::new() };
            merge += &if action == Insert {
                let (up, n) = (self.parent(scope), self.number(scope));
                format!(
                    " WHEN NOT MATCHED{condition} THEN INSERT (id, up, n, ref) VALUES (s.id + 20, {up}, {n}, s.ref)"
                )
            } else if action == Update {
                format!(" WHEN MATCHED{}{condition} THEN UPDATE SET {}", merge_mark(action), self.assignments(scope))
            } else {
                format!(" WHEN MATCHED{}{condition} THEN DELETE", merge_mark(action))
            };
        }
        merge
    }
}
