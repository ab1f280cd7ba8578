//! Generates FROM and WHERE: tables, views, sub-selects and every kind of join.

use super::expression::Scope;
use super::policy::TABLES;
use super::statement::Generator;

const OTHER_RELATIONS: [&str; 8] =
    ["open_orders", "order_lines", "payment_low", "known_customers", "totals", "papers", "small_lines", "payment_high"];
const JOINS: [&str; 5] = ["JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];

impl Generator<'_> {
    /// `FROM … WHERE …`, and the aliases that it brings. It may be correlated with `outer`.
    pub fn filtered_rows(&mut self, outer: Scope) -> (String, Vec<String>) {
        // An unqualified name of the outer query would be captured by this one.
        let outer: Vec<_> = outer.iter().filter(|alias| !alias.is_empty()).cloned().collect();
        let (from, mut own) = self.joined_items();
        if own.len() == 1 && self.choices.one_in(4) {
            own.push(String::new());
        }
        let mut conditions = Vec::new();
        if !outer.is_empty() && !self.choices.one_in(4) {
            conditions.push(self.link(&outer, &own));
        }
        if self.choices.below(3) > 0 {
            conditions.push(self.condition(&[outer, own.clone()].concat()));
        }
        let filter = if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) };
        (format!("FROM {from}{filter}"), own)
    }

    pub fn joined_items(&mut self) -> (String, Vec<String>) {
        let (mut from, first) = self.item();
        let mut scope = vec![first];
        while self.has_room() && scope.len() < 4 && self.choices.below(5) > 2 {
            let join = self.choices.pick(&JOINS);
            let (joined, added) = match self.choices.below(12) {
                // With more tables on the left, a name in USING would be ambiguous.
                5 | 6 if scope.len() == 1 => self.join_by_name(join),
                7 | 8 => self.lateral(&scope),
                9 => {
                    let (inner, aliases) = self.joined_items();
                    let inner = if aliases.len() > 1 { format!("({inner})") } else { inner };
                    (format!("{join} {inner} ON {}", self.join_condition(&scope, &aliases)), aliases)
                }
                10 => {
                    let (item, alias) = self.item();
                    (format!("CROSS JOIN {item}"), vec![alias])
                }
                _ => {
                    let (item, alias) = self.item();
                    let right = vec![alias];
                    (format!("{join} {item} ON {}", self.join_condition(&scope, &right)), right)
                }
            };
            from = format!("{from} {joined}");
            scope.extend(added);
        }
        (from, scope)
    }

    /// One item of a FROM, and its alias.
    pub fn item(&mut self) -> (String, String) {
        let alias = self.alias();
        let source = match self.choices.below(16) {
            8..11 => self.choices.pick(&OTHER_RELATIONS).to_owned(),
            11..14 if self.has_room() => format!("({})", self.query(&[])),
            4..8 | 14 if !self.with_names.is_empty() => self.choices.pick(&self.with_names),
            15 => format!("(TABLE {})", self.choices.pick(&TABLES)),
            _ => format!("{}{}", self.choices.pick(&["", "", "", "public."]), self.choices.pick(&TABLES)),
        };
        (format!("{source} {alias}"), alias)
    }

    fn join_condition(&mut self, left: Scope, right: Scope) -> String {
        let link = self.link(left, right);
        if self.choices.one_in(3) { format!("{link} AND {}", self.condition(&[left, right].concat())) } else { link }
    }

    fn join_by_name(&mut self, join: &str) -> (String, Vec<String>) {
        let (item, alias) = self.item();
        let joined = match self.choices.pick(&["id", "up", "kind, divisor", "ref", ""]) {
            "" => format!("NATURAL {join} {item}"),
            columns => format!("{join} {item} USING ({columns})"),
        };
        (joined, vec![alias])
    }

    fn lateral(&mut self, left: Scope) -> (String, Vec<String>) {
        let (join, alias) = (self.choices.pick(&["JOIN", "LEFT JOIN"]), self.alias());
        let source = match self.choices.below(4) {
            0 | 1 => format!("({}) {alias}", self.query(left)),
            2 => format!("(SELECT {}) {alias}", self.select_list(left)),
            _ => {
                let (id, reference) = (self.failing_number(left), self.column(left, "ref"));
                format!(
                    "ROWS FROM (generate_series({id}, 3), abs({}), abs(2), lower('A'), lower({reference}), abs(1), \
                     abs(2::numeric)) {alias} (id, up, n, kind, ref, divisor, weight)",
                    self.failing_number(left)
                )
            }
        };
        let condition =
            if self.choices.one_in(3) { self.comparison(std::slice::from_ref(&alias)) } else { "true".into() };
        (format!("{join} LATERAL {source} ON {condition}"), vec![alias])
    }
}
