//! The columns of a table that a user may not read.

use super::system::rewritten_sql_column;
use super::{Command, Condition, Periods, Rights, Test};
use crate::catalog::Relation;
use crate::policy::{Field, Sql};

/// A column that the user may not read.
pub struct Trim<'a> {
    pub position: usize,
    pub table: &'a Relation,
    pub mask: Option<&'a Sql>,
    /// The rows in which it may be read after all.
    pub except: Option<Condition<'a>>,
}

impl Rights {
    pub fn trimmed<'a>(&'a self, relation: &'a Relation) -> Vec<Trim<'a>> {
        if self.is_administrator() {
            return Vec::new();
        }
        let hidden = rewritten_sql_column(relation);
        let mut trims =
            Vec::from_iter(hidden.map(|position| Trim { position, table: relation, mask: None, except: None }));
        for (table, declared) in self.declared(relation) {
            for (name, field) in declared.fields.iter().filter(|(_, field)| field.aos_authorization) {
                let Some(position) = relation.position(name) else { continue };
                let trim = |except| Trim { position, table, mask: field.mask.as_ref(), except };
                let Some(readable) = self.field_rows(table, name, Command::Select) else {
                    trims.push(trim(None));
                    continue;
                };
                let period =
                    self.valid_time(relation).filter(|_| readable.periods != Periods::ALL).map(|(table, state)| {
                        Condition { test: Test::Period(state, readable.periods), table, only_in: Vec::new() }
                    });
                trims.extend(period.into_iter().chain(readable.condition).map(Some).map(trim));
            }
        }
        // These come last, so that they replace a mask.
        for (table, declared) in self.declared(relation) {
            let is_off = |field: &Field| self.rules.keys.why_off(field.configuration_key.as_ref()).is_some();
            let off = declared.fields.iter().filter(|(_, field)| is_off(field));
            for position in off.filter_map(|(name, _)| relation.position(name)) {
                trims.retain(|trim| trim.position != position);
                trims.push(Trim { position, table, mask: None, except: None });
            }
        }
        trims
    }
}
