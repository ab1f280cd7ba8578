//! The rows on which a user may read or write a protected field.

use super::{Command, Condition, Periods, Rights, Test};
use crate::catalog::{Oid, Relation};
use crate::policy::{FieldName, Level, Sql};
use crate::sql::ast::{BoolExpr, BoolExprType};
use crate::sql::{Kind, build};

/// The `key` of a [`Test::Validation`] that stands for the `where` of a field's grants.
pub(crate) const FIELD_GRANT: &str = "where";

/// A table, one of its fields, and the level that is needed on it.
pub(super) type Granted = (Oid, String, Level);

/// The rows that are in one of `periods` and meet `condition`.
pub(crate) struct FieldRows<'a> {
    pub periods: Periods,
    pub condition: Option<Condition<'a>>,
}

impl Rights {
    /// The rows on which `command` may use a protected field, or `None` if there are none. `table` is the one whose
    /// entry declares the field.
    pub(crate) fn field_rows<'a>(
        &'a self,
        table: &'a Relation,
        column: &str,
        command: Command,
    ) -> Option<FieldRows<'a>> {
        let needed = command.level();
        let has_periods = self.rules.catalog.family(table).into_iter().any(|it| self.valid_time(it).is_some());
        let whole = self.field_grant(table, column);
        let is_it = |field: &FieldName| field.table == table.name && field.column == column;
        let mut everywhere = (whole.level >= needed).then(|| whole.by_period.reaching(needed));
        let mut limited = Vec::new();
        for (privilege, cap) in self.privileges_on(table) {
            for (_, grant) in privilege.limited_fields.iter().filter(|(field, _)| is_it(field)) {
                let periods = cap.reaching(needed);
                match &grant.condition {
                    _ if grant.level < needed || command == Command::Select && !grant.read => {}
                    None => everywhere = Some(periods.or(everywhere.unwrap_or(Periods::NONE))),
                    Some(condition) => limited.push((condition, periods)),
                }
            }
        }
        // One test cannot give each condition its own periods, so the grants with the most periods count.
        let breadth = |periods: Periods| if has_periods { periods.count() } else { 0 };
        let widest = limited.iter().map(|(_, periods)| *periods).max_by_key(|periods| breadth(*periods));
        let Some(periods) = widest.filter(|&widest| everywhere.is_none_or(|it| breadth(it) < breadth(widest))) else {
            return everywhere.map(|periods| FieldRows { periods, condition: None });
        };
        limited.retain(|(_, own)| !has_periods || *own == periods);
        let condition = match &limited[..] {
            [] => return None,
            [(only, _)] => *only,
            [(first, _), ..] => self.field_conditions.insert_with((table.oid, column.into(), needed), || {
                Box::new(any(first, limited.iter().map(|(condition, _)| *condition)))
            }),
        };
        let test = Test::Validation { key: FIELD_GRANT, condition };
        Some(FieldRows { periods, condition: Some(Condition { test, table, only_in: Vec::new() }) })
    }

    /// The field whose grants `condition` comes from, if it is such a one.
    pub(crate) fn field_of<'a>(&'a self, condition: &Condition<'a>) -> Option<&'a str> {
        let names = self.rules.model.tables.get(&condition.table.name)?.fields.keys().map(String::as_str);
        let is_its = |name, command| {
            self.field_rows(condition.table, name, command)
                .is_some_and(|rows| rows.condition.as_ref() == Some(condition))
        };
        names.into_iter().find(|name| is_its(name, Command::Update) || is_its(name, Command::Insert))
    }

    /// Whether a write that gives `column` the value that the user reads leaves it as it is.
    pub(crate) fn ignores_unchanged(&self, relation: &Relation, column: &str) -> bool {
        self.declared(relation).any(|(_, table)| table.fields.get(column).is_some_and(|field| field.ignore_unchanged))
    }
}

/// The OR of `conditions`, at the place of the `first`.
fn any<'a>(first: &Sql, conditions: impl Iterator<Item = &'a Sql>) -> Sql {
    let (texts, args): (Vec<_>, _) = conditions.map(|it| (format!("({})", it.text), it.tree.clone())).unzip();
    let or = BoolExpr { xpr: None, boolop: BoolExprType::OrExpr.into(), args, location: build::NOWHERE };
    Sql { text: texts.join(" OR "), tree: build::node(Kind::BoolExpr(or.into())), place: first.place.clone() }
}
