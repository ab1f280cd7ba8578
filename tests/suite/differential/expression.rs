//! Generates values and conditions. Many can fail, but only on a row that `schema.sql` calls poisoned.

use super::statement::Generator;
use super::world::ROWS;

/// The aliases that an expression may use. An empty one stands for the only table of its query, unqualified.
pub type Scope<'a> = &'a [String];

impl Generator<'_> {
    pub fn column(&mut self, scope: Scope, name: &str) -> String {
        // The innermost query's tables come last, and are the simplest choice.
        match scope[scope.len() - 1 - self.choices.below(scope.len())].as_str() {
            "" => name.to_owned(),
            alias => format!("{alias}.{name}"),
        }
    }

    pub fn key(&mut self, scope: Scope) -> String {
        let name = self.choices.pick(&["id", "up", "n"]);
        self.column(scope, name)
    }

    pub fn constant(&mut self) -> String {
        if self.parameterised && self.choices.one_in(3) {
            "$1".into()
        } else {
            (1 + self.choices.below(ROWS)).to_string()
        }
    }

    /// A small integer.
    pub fn number(&mut self, scope: Scope) -> String {
        match self.choices.below(16) {
            0..5 => self.key(scope),
            5..10 => self.failing_number(scope),
            10 => format!("coalesce({}, {})", self.failing_number(scope), self.constant()),
            11 => format!("({} + {})", self.key(scope), self.constant()),
            12 => format!("CASE WHEN {} THEN {} ELSE 0 END", self.comparison(scope), self.failing_number(scope)),
            13 if self.has_room() => self.scalar_select(scope),
            14 => format!("(SELECT {})", self.failing_number(scope)),
            _ => format!("greatest({}, {})", self.key(scope), self.failing_number(scope)),
        }
    }

    pub fn failing_number(&mut self, scope: Scope) -> String {
        let (name, before, after) = self.choices.pick(&[
            ("ref", "", "::int"),
            ("divisor", "(6 / ", ")"),
            ("ref", "CAST(lower(", ") AS int)"),
            ("weight", "", "::int"),
            ("divisor", "mod(7, ", ")"),
            ("ref", "(('[' || ", " || ']')::jsonb ->> 0)::int"),
            ("divisor", "length(substr('abc', 1, ", " - 1))"),
            ("ref", "int4(", ")"),
            ("ref", "(ARRAY[1, 2, 3, 4])[", "::int]"),
        ]);
        format!("{before}{}{after}", self.column(scope, name))
    }

    pub fn text(&mut self, scope: Scope) -> String {
        match self.choices.below(6) {
            0..3 => self.column(scope, "kind"),
            3 => format!("coalesce({}, 'b')", self.column(scope, "kind")),
            4 => format!("lower({})", self.column(scope, "ref")),
            _ => format!("chr(96 + {})", self.column(scope, "divisor")),
        }
    }

    pub fn condition(&mut self, scope: Scope) -> String {
        match self.choices.below(13) {
            0..6 => self.comparison(scope),
            6 => format!("{} AND {}", self.comparison(scope), self.condition(scope)),
            7 => format!("({} OR {})", self.comparison(scope), self.condition(scope)),
            8 => format!("({}) IS NOT TRUE", self.condition(scope)),
            // A look-up by key gets a predicate of another form.
            9 => format!("{} AND {} = {}", self.condition(scope), self.column(scope, "id"), self.constant()),
            _ if self.has_room() => self.quantified(scope),
            _ => format!("{} <= {}", self.number(scope), self.number(scope)),
        }
    }

    /// A condition without a table of its own.
    pub fn comparison(&mut self, scope: Scope) -> String {
        let operator = self.choices.pick(&["<>", "<=", ">=", "<>", ">", "=", "IS DISTINCT FROM"]);
        match self.choices.below(20) {
            0..3 => format!("{} {operator} {}", self.key(scope), self.constant()),
            3..8 => format!("{} {operator} {}", self.failing_number(scope), self.constant()),
            8 | 9 => format!("{} {operator} {}", self.failing_number(scope), self.key(scope)),
            10 => format!("{} {operator} 'b'", self.text(scope)),
            11 => format!("coalesce({}, 0) < 5", self.failing_number(scope)),
            12 => format!("{} IS {}NULL", self.key(scope), self.choices.pick(&["NOT ", ""])),
            // The cast of the column is implicit.
            13 => format!("{} {operator} 3::float8", self.column(scope, "weight")),
            // The pattern is found to be malformed only once its start has matched.
            14 => format!("{} NOT LIKE 'SECRET%\\'", self.column(scope, "ref")),
            15 => format!("{} BETWEEN 2 AND {}", self.failing_number(scope), self.constant()),
            16 => format!("{} IN (1, 2, 3, {})", self.key(scope), self.failing_number(scope)),
            17 => format!("({}, {}) > (2, 2)", self.key(scope), self.failing_number(scope)),
            18 => format!("{} = ANY (ARRAY[1, 2, 4, 5]::float8[])", self.column(scope, "weight")),
            _ => format!("{} {operator} '4'", self.column(scope, "ref")),
        }
    }

    /// An equality between two sets of tables, which any kind of join can use.
    pub fn link(&mut self, left: Scope, right: Scope) -> String {
        match self.choices.below(8) {
            0..3 => format!("{} = {}", self.column(left, "id"), self.column(right, "up")),
            3 => format!("{} = {}", self.key(left), self.key(right)),
            4 => format!("{} = {}", self.failing_number(left), self.key(right)),
            5 => format!("{} = {}", self.key(left), self.failing_number(right)),
            6 => format!("{} = {}", self.column(left, "kind"), self.column(right, "kind")),
            _ => format!("{} = {}::float8", self.column(left, "weight"), self.key(right)),
        }
    }

    pub fn aggregate(&mut self, scope: Scope) -> String {
        match self.choices.below(6) {
            0 => "count(*)::int".to_owned(),
            1 => format!("max({})", self.own_number(scope)),
            2 => format!("(sum({}) % 9)::int", self.own_number(scope)),
            3 => format!("count(DISTINCT {})::int", self.own_number(scope)),
            4 => format!("(count({}) FILTER (WHERE {}))::int", self.key(scope), self.condition(scope)),
            _ => format!("min({} ORDER BY {})", self.key(scope), self.number(scope)),
        }
    }

    /// An aggregate belongs to the query whose columns it uses, so its argument must use one of this scope.
    fn own_number(&mut self, scope: Scope) -> String {
        if self.choices.one_in(2) { self.failing_number(scope) } else { self.key(scope) }
    }

    pub fn scalar_select(&mut self, outer: Scope) -> String {
        let (from, own) = self.filtered_rows(outer);
        if self.choices.one_in(3) {
            format!("(SELECT {} {from} ORDER BY 1 LIMIT 1)", self.number(&own))
        } else {
            format!("(SELECT {} {from})", self.aggregate(&own))
        }
    }

    fn quantified(&mut self, outer: Scope) -> String {
        let (from, own) = self.filtered_rows(outer);
        match self.choices.pick(&["EXISTS", "NOT EXISTS", "IN", "NOT IN", "<= ALL", "> ANY", "ARRAY"]) {
            test @ ("EXISTS" | "NOT EXISTS") => format!("{test} (SELECT {from})"),
            "ARRAY" => format!("{} = ANY (ARRAY(SELECT {} {from}))", self.key(outer), self.number(&own)),
            test => format!("{} {test} (SELECT {} {from})", self.number(outer), self.number(&own)),
        }
    }
}
