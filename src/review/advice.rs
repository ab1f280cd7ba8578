//! What is allowed, but likely not meant.

use crate::access::Rules;
use crate::catalog::Relation;
use crate::catalog::types::{DATE, TIMESTAMP};
use crate::policy::{Diagnostic, ValidTimeState};
use crate::sql::identifier;

pub fn advise(rules: &Rules) -> Vec<Diagnostic> {
    let tables = rules.model.tables.iter();
    let valid_time = tables.filter_map(|(name, table)| rules.catalog.table(name).zip(table.valid_time_state.as_ref()));
    valid_time.filter_map(|(table, state)| overlapping_periods(rules, table, state)).collect()
}

fn overlapping_periods(rules: &Rules, table: &Relation, state: &ValidTimeState) -> Option<Diagnostic> {
    let place = &state.key.first()?.place;
    let is_named = |column: &String| state.key.iter().chain([&state.from, &state.to]).any(|own| own.value == *column);
    let prevents = |columns: &Vec<String>| {
        columns.contains(&state.from) && columns.contains(&state.to) && columns.iter().all(is_named)
    };
    if table.exclusions.iter().any(prevents) {
        return None;
    }
    let range = match rules.catalog.base(table.column(&state.from)?.type_oid) {
        DATE => "daterange",
        TIMESTAMP => "tsrange",
        _ => "tstzrange",
    };
    let keys: String = state.key.iter().map(|key| format!("{} WITH =, ", identifier(key))).collect();
    let (from, to) = (identifier(&state.from), identifier(&state.to));
    let warning = Diagnostic::warning(format!("nothing keeps the periods of `{}` from overlapping", table.name));
    Some(warning.at(place).help(format!(
        "CREATE EXTENSION IF NOT EXISTS btree_gist;\nALTER TABLE {} ADD EXCLUDE USING gist ({keys}{range}({from}, {to}, '[]') WITH &&);",
        table.name
    )))
}
