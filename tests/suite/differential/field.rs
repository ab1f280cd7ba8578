//! Generates denied fields. The twin stores what the user must see, and the proxy's database something else.

use super::policy::TABLES;
use crate::stage::Choices;

const COLUMNS: [&str; 7] = ["id", "up", "n", "kind", "ref", "divisor", "weight"];

/// A column that no policy reads, and that the user may neither read nor write.
#[derive(Clone, Copy)]
pub struct Field {
    name: &'static str,
    /// It undoes `disguise`, and leaves any other value as it is: a default, or the poison in a hidden row.
    mask: Option<&'static str>,
    /// The stored value, from the one that the user sees.
    disguise: &'static str,
}

const FIELDS: [Field; 3] = [
    Field { name: "weight", mask: None, disguise: "1e400" },
    Field { name: "ref", mask: Some("replace(ref, 'SECRET9-', '')"), disguise: "'SECRET9-' || ref" },
    Field { name: "divisor", mask: Some("abs(divisor)"), disguise: "-divisor" },
];

/// The denied fields of each table.
#[derive(Clone)]
pub struct Fields(Vec<(&'static str, Vec<Field>)>);

impl Fields {
    /// Half of all worlds have none, since a table with one is rewritten in another way.
    pub fn generate(choices: &mut Choices) -> Self {
        let has_any = choices.one_in(2);
        let of_table = |table| (table, FIELDS.into_iter().filter(|_| has_any && choices.one_in(3)).collect());
        Self(TABLES.map(of_table).into())
    }

    pub fn yaml(&self) -> String {
        let field = |field: &Field| {
            let mask = field.mask.map(|mask| format!(", mask: \"{mask}\"")).unwrap_or_default();
            format!("{}: {{aos_authorization: true{mask}}}", field.name)
        };
        let tables = self.0.iter().filter(|(_, fields)| !fields.is_empty()).map(|(table, fields)| {
            format!("\n  {table}: {{fields: {{{}}}}}", fields.iter().map(field).collect::<Vec<_>>().join(", "))
        });
        format!("tables: {{{}}}\n", tables.collect::<Vec<_>>().join(","))
    }

    /// SQL for the proxy's database.
    pub fn disguise(&self) -> String {
        let mut sql = String::new();
        for (table, fields) in &self.0 {
            let default = if fields.iter().any(|field| field.name == "weight") { "1e400" } else { "1" };
            sql += &format!("ALTER TABLE {table} ALTER weight SET DEFAULT {default};");
            sql.extend(fields.iter().map(|field| format!("UPDATE {table} SET {} = {};", field.name, field.disguise)));
        }
        sql
    }

    /// SQL for the twin, where a field without a mask is NULL and grants on columns keep writes out.
    pub fn deny(&self) -> String {
        let mut sql = String::new();
        for (table, fields) in &self.0 {
            let is_open = |name: &&str| fields.iter().all(|field| field.name != *name);
            let open = COLUMNS.into_iter().filter(is_open).collect::<Vec<_>>().join(", ");
            let family = if *table == "payment" { "payment, payment_low, payment_high" } else { table };
            sql += &format!(
                "REVOKE INSERT, UPDATE ON {family} FROM ann; GRANT INSERT ({open}), UPDATE ({open}) ON {family} TO ann;"
            );
            sql += &match is_open(&"weight") {
                true => format!("ALTER TABLE {table} ALTER weight SET DEFAULT 1;"),
                false => format!("ALTER TABLE {table} ALTER weight DROP DEFAULT; UPDATE {table} SET weight = NULL;"),
            };
        }
        sql
    }
}
