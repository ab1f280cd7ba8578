//! Generates the rows of two databases that differ only in hidden rows and denied fields.

use super::policy::{FIRST_OF_CHILD, Filter, Grant, Rule, Rules};
use crate::stage::Choices;

const PERMITTED: [i32; 6] = [1, 3, 5, 7, 9, 11];
const POISONED: [i32; 9] = [2, 4, 6, 8, 10, 12, 14, i32::MIN, i32::MAX];
/// Hidden rows that look like permitted ones.
const HARMLESS: [i32; 3] = [0, 16, 18];

/// A column, its values in permitted rows, and those in poisoned rows.
///
/// The first poison is the commonest, so that it gets into the statistics. No two permitted values are equal and look
/// different, or the plan would decide which of them stands for a group.
const COLUMNS: [(&str, &[&str], &[&str]); 17] = [
    ("n", &["1", "2", "2", "3", "4", "NULL"], &["77", "2", "2147483647", "-2147483648"]),
    ("divisor", &["1", "2", "3"], &["0"]),
    ("zero", &["0"], &["0"]),
    ("grade", &["1", "2"], &["77"]),
    ("weight", &["1", "2", "3"], &["1e400", "'NaN'", "1"]),
    (
        "body",
        &["'1'", "'2'", "'3'", "'7'"],
        &["'SECRET1'", "'SECRET1('", r"'SECRET1\'", "repeat('SECRET1', 400)", "'1'"],
    ),
    ("mail", &["'a'", "'b'", "NULL"], &["'hidden'", "'A'", "'B'"]),
    ("title", &["'a'", "'b'"], &["'SECRET1'", "'a'"]),
    ("label", &["'a'", "'c'"], &["'SECRET1'", "'a'", "'Ж'"]),
    ("nick", &["'a'", "'b'"], &["'SECRET1'", "'A'"]),
    ("day", &["'2020-01-01'", "'2021-06-30'", "NULL"], &["'5874897-12-31'", "'infinity'", "'4714-11-24 BC'"]),
    ("doc", &[r#"'{"x": 1}'"#, r#"'{"x": 2}'"#], &[r#"'{"x": "SECRET1 \u0000"}'"#, r#"'{"x": "SECRET1"}'"#]),
    ("tree", &[r#"'{"x": 1}'"#, r#"'{"x": 2}'"#], &[r#"'{"x": "SECRET1"}'"#, r#"'"SECRET1"'"#, "'[]'"]),
    ("tags", &["'{1}'", "'{1,2}'", "'{}'"], &["'{{77,1},{2,3}}'", "'{77,NULL}'"]),
    ("span", &["'[1,3)'", "'[2,5)'"], &["'[70,80)'", "'empty'", "'(,)'"]),
    ("extent", &["'[1,2)'", "'[2,3)'"], &["'[0.25,80)'", "'[0.5,90)'"]),
    ("words", &["'one'", "'two'"], &["'hidden'"]),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    /// Its hidden rows and denied fields hold values on which expressions fail.
    Poisoned,
    /// It has no hidden rows, or harmless ones.
    Clean,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Permitted,
    Poisoned,
    Harmless,
}

#[derive(Clone)]
struct Row {
    relation: &'static str,
    id: i32,
    kind: Kind,
    /// For each side.
    values: [String; 2],
}

#[derive(Clone)]
pub struct Rows {
    /// For each table, in the order in which they are stored.
    tables: Vec<Vec<Row>>,
    pub has_harmless: bool,
}

impl Rows {
    pub fn generate(rules: &Rules, choices: &mut Choices) -> Self {
        let has_harmless = choices.one_in(3);
        let mut tables = Vec::new();
        for rule in &rules.tables {
            let mut ids = PERMITTED.map(|id| (id, Kind::Permitted)).to_vec();
            if rule.filter == Filter::None {
                // These join with the hidden rows of other tables.
                ids.extend([2, 4, 6].map(|id| (id, Kind::Permitted)));
            } else {
                let hidden = POISONED.map(|id| (id, Kind::Poisoned)).into_iter();
                let harmless = HARMLESS.map(|id| (id, Kind::Harmless)).into_iter().filter(|_| has_harmless);
                let only_in_child = matches!(rule.filter, Filter::QueryOnChild(_) | Filter::ColumnOfChild);
                ids.extend(hidden.chain(harmless).filter(|&(id, _)| !only_in_child || id >= FIRST_OF_CHILD));
            }
            tables.push(ids.into_iter().map(|(id, kind)| Row::generate(rule, id, kind, choices)).collect());
        }
        Self { tables, has_harmless }.shuffled(choices)
    }

    pub fn shuffled(&self, choices: &mut Choices) -> Self {
        let mut shuffled = self.clone();
        for rows in &mut shuffled.tables {
            for last in 1..rows.len() {
                rows.swap(last, choices.below(last + 1));
            }
        }
        shuffled
    }

    /// SQL that stores the rows of one side. The other side's hidden rows are stored too, and deleted, so that the
    /// tables have the same size on both.
    pub fn insert(&self, side: Side) -> String {
        let columns = COLUMNS.map(|(name, ..)| name).join(", ");
        let absent = if side == Side::Poisoned { Kind::Harmless } else { Kind::Poisoned };
        let (mut inserts, mut deletes) = (String::new(), String::new());
        for rows in &self.tables {
            let mut relations: Vec<_> = rows.iter().map(|row| row.relation).collect();
            relations.sort();
            relations.dedup();
            for relation in relations {
                let rows = rows.iter().filter(|row| row.relation == relation);
                let values: Vec<_> = rows.clone().map(|row| row.values[side as usize].as_str()).collect();
                inserts +=
                    &format!("INSERT INTO {relation} (id, up, owner, tenant, {columns}) VALUES {};", values.join(", "));
                let ids: Vec<_> = rows.filter(|row| row.kind == absent).map(|row| row.id.to_string()).collect();
                deletes += &format!("DELETE FROM {relation} WHERE id = ANY ('{{{}}}');", ids.join(","));
            }
        }
        inserts + &deletes
    }
}

impl Row {
    fn generate(rule: &Rule, id: i32, kind: Kind, choices: &mut Choices) -> Self {
        let up = match (rule.filter, kind) {
            (Filter::Parent { .. }, Kind::Permitted) => choices.pick(&PERMITTED),
            (Filter::Parent { .. }, Kind::Poisoned) => choices.pick(&POISONED[..4]),
            (Filter::Parent { .. }, Kind::Harmless) => choices.pick(&HARMLESS),
            _ => choices.pick(&[1, 2, 3, 3, 5, 6, 7]),
        };
        let owner = if kind == Kind::Permitted { "'ann', 1" } else { "'bob', 2" };
        let mut values = [(); 2].map(|()| format!("({id}, {up}, {owner}"));
        for (name, permitted, poisons) in COLUMNS {
            let value = match kind {
                Kind::Poisoned if choices.one_in(3) => choices.pick(poisons),
                Kind::Poisoned => poisons[0],
                Kind::Permitted | Kind::Harmless => choices.pick(permitted),
            };
            let denied = rule.denied.iter().find(|field| field.name == name && kind == Kind::Permitted);
            let denied = denied.filter(|field| field.grant != Grant::FirstRows || id >= FIRST_OF_CHILD);
            let disguised = denied.map_or(value.to_owned(), |field| field.disguise.replace("{}", value));
            values[Side::Poisoned as usize] += &format!(", {disguised}");
            values[Side::Clean as usize] += &format!(", {value}");
        }
        let relation = rule.table.child.filter(|_| id >= FIRST_OF_CHILD).unwrap_or(rule.table.name);
        Self { relation, id, kind, values: values.map(|values| values + ")") }
    }
}
