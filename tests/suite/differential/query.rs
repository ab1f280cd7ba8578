//! Generates queries. Whatever the plan, each has one right set of rows.

use super::expression::Scope;
use super::policy::TABLES;
use super::statement::Generator;

/// An order of all the columns, so that LIMIT has no ties to break.
pub const TOTAL_ORDER: &str = "ORDER BY 3 DESC, 1, 2, 4, 5, 6, 7";

impl Generator<'_> {
    /// A query with the columns that every table has.
    pub fn query(&mut self, outer: Scope) -> String {
        match self.choices.below(16) {
            8 | 9 => self.grouped(outer),
            10 | 11 if self.has_room() => {
                let operator = self.choices.pick(&["UNION ALL", "UNION ALL", "UNION", "EXCEPT", "INTERSECT ALL"]);
                format!("({}) {operator} ({})", self.query(outer), self.query(outer))
            }
            12 if self.has_room() => self.with(outer),
            13 => {
                let select = self.select(outer);
                let limit =
                    if self.has_room() && self.choices.one_in(3) { self.scalar_select(&[]) } else { "3".into() };
                format!("{select} {TOTAL_ORDER} {}", self.choices.pick(&[format!("LIMIT {limit}"), "OFFSET 1".into()]))
            }
            14 => self.windowed(outer),
            15 => self.select(outer).replacen("SELECT", "SELECT DISTINCT", 1),
            _ => self.select(outer),
        }
    }

    pub fn select(&mut self, outer: Scope) -> String {
        let (from, own) = self.filtered_rows(outer);
        format!("SELECT {} {from}", self.select_list(&own))
    }

    pub fn select_list(&mut self, scope: Scope) -> String {
        if !self.choices.one_in(2) {
            return format!("{}.*", self.named(scope));
        }
        let n = self.number(scope);
        self.list_around(scope, &n)
    }

    /// A query whose columns are of any kind, so that only a statement can be one.
    pub fn report(&mut self) -> String {
        if self.choices.one_in(6) {
            let (table, alias, other) = (self.choices.pick(&TABLES), self.alias(), self.item());
            let (own, joined) = ([alias.clone()], [other.1]);
            let (link, total) = (self.link(&own, &joined), self.aggregate(&joined));
            let filter = self.condition(&[own, joined].concat());
            let shown =
                self.choices.pick(&["@.*, @.tableoid::regclass::text", "@.*", "@, @.ref", "@.weight, @.ctid IS NULL"]);
            // Only a primary key lets a query group by one column and show all.
            return format!(
                "SELECT {}, {total} FROM {table} {alias} \
                 LEFT JOIN {} ON {link} WHERE {filter} GROUP BY {alias}.id",
                shown.replace('@', &alias),
                other.0
            );
        }
        let (from, own) = self.filtered_rows(&[]);
        let alias = self.named(&own);
        match self.choices.below(5) {
            0 | 1 => format!("SELECT * {from}"),
            2 => format!("SELECT {alias}, to_jsonb({alias}), {} {from}", self.number(&own)),
            3 => format!("SELECT {}, string_agg({alias}.ref, ',' ORDER BY {alias}.ref) {from}", self.aggregate(&own)),
            _ => format!("SELECT DISTINCT ON (1) {}, {} {from} ORDER BY 1, 2", self.number(&own), self.text(&own)),
        }
    }

    /// A query that locks rows, which makes the Update policies filter it.
    pub fn locking(&mut self) -> String {
        let (relation, alias) = (self.target().0, self.alias());
        let strength = self.choices.pick(&["UPDATE", "SHARE", "NO KEY UPDATE", "KEY SHARE"]);
        let mut scope = vec![alias.clone()];
        let (join, of) = match self.choices.below(3) {
            0 => (String::new(), String::new()),
            kind => {
                let (table, other) = (self.choices.pick(&TABLES), self.alias());
                scope.push(other.clone());
                let join = format!("JOIN {table} {other} ON {}", self.link(&scope[..1], &scope[1..]));
                if kind == 1 {
                    (format!(" {join}"), String::new())
                } else {
                    (format!(" LEFT {join}"), format!(" OF {alias}"))
                }
            }
        };
        let (list, filter) = (self.select_list(&scope), self.condition(&scope));
        let select = format!("SELECT {list} FROM {relation} {alias}{join} WHERE {filter}");
        let lock = format!("FOR {strength}{of}{}", self.choices.pick(&["", " NOWAIT", " SKIP LOCKED"]));
        match self.choices.below(4) {
            2 => format!("SELECT * FROM ({select} {lock}) locked WHERE {}", self.comparison(&["locked".into()])),
            3 if of.is_empty() => format!("SELECT * FROM ({select}) locked {lock}"),
            _ => format!("{select} {lock}"),
        }
    }

    fn named(&mut self, scope: Scope) -> String {
        let aliases: Vec<_> = scope.iter().filter(|alias| !alias.is_empty()).collect();
        self.choices.pick(&aliases).clone()
    }

    /// `ref`, `divisor` and `weight` pass through as they are, so that an outer query can fail on them.
    fn list_around(&mut self, scope: Scope, n: &str) -> String {
        let (id, up, kind) = (self.key(scope), self.number(scope), self.text(scope));
        let [reference, divisor, weight] = ["ref", "divisor", "weight"].map(|name| self.column(scope, name));
        format!("{id} AS id, {up} AS up, {n} AS n, {kind} AS kind, {reference}, {divisor}, {weight}")
    }

    fn grouped(&mut self, outer: Scope) -> String {
        let (from, own) = self.filtered_rows(outer);
        let key = if self.choices.one_in(2) { self.failing_number(&own) } else { self.key(&own) };
        let [kind, reference, divisor, weight] =
            ["kind", "ref", "divisor", "weight"].map(|name| self.column(&own, name));
        let groups = match self.choices.below(4) {
            0 | 1 => format!("{key}, {reference}"),
            2 => format!("{reference}, ROLLUP ({key})"),
            _ => format!("GROUPING SETS (({key}), ({reference}), ())"),
        };
        let having = match self.choices.below(4) {
            0 => String::new(),
            // Without an aggregate, the planner moves it to WHERE.
            1 => format!(" HAVING {reference}::int > 1"),
            2 if self.has_room() => format!(" HAVING count(*) <= {}", self.scalar_select(&[])),
            _ => format!(" HAVING {} > 0", self.aggregate(&own)),
        };
        format!(
            "SELECT {key} AS id, {} AS up, {} AS n, max({kind}) AS kind, {reference}, min({divisor}) AS divisor, \
             max({weight}) AS weight {from} GROUP BY {groups}{having}",
            self.aggregate(&own),
            self.aggregate(&own),
        )
    }

    fn windowed(&mut self, outer: Scope) -> String {
        let (from, own) = self.filtered_rows(outer);
        let function =
            if self.choices.one_in(2) { format!("sum({})", self.failing_number(&own)) } else { "rank()".into() };
        let window = format!("PARTITION BY {} ORDER BY {}", self.column(&own, "ref"), self.number(&own));
        format!("SELECT {} {from}", self.list_around(&own, &format!("({function} OVER ({window}) % 9)::int")))
    }

    fn with(&mut self, outer: Scope) -> String {
        let name = self.alias().replace('t', "w");
        let (name, definition) = if self.choices.one_in(4) {
            let (start, table, step) = (self.select(&[]), self.choices.pick(&TABLES), [self.alias()]);
            let (filter, alias) = (self.comparison(&step), &step[0]);
            let step =
                format!("SELECT {alias}.* FROM {table} {alias} JOIN {name} ON {alias}.up = {name}.id AND {filter}");
            (name.clone(), format!("RECURSIVE {name} AS ({start} UNION {step})"))
        } else {
            // Named like a table, it hides that table from the statement but not from the policies.
            let name = self.choices.pick(&[&name, &name, "member", "my_keys"]).to_owned();
            let materialized = self.choices.pick(&["", "MATERIALIZED ", "NOT MATERIALIZED "]);
            (name.clone(), format!("{name} AS {materialized}({})", self.query(&[])))
        };
        self.with_names.push(name.clone());
        let body = if self.choices.one_in(2) {
            self.select(outer)
        } else {
            let alias = self.alias();
            format!("SELECT * FROM {name} {alias} WHERE {}", self.condition(std::slice::from_ref(&alias)))
        };
        self.with_names.pop();
        format!("WITH {definition} {body}")
    }
}
