//! Whether a user sees each of some rows, and what hides the others.

use tokio_postgres::{Error, Row};

use super::Listing;
use crate::access::{Command, Condition, Denial, Step, Test, table_named};
use crate::catalog::Relation;
use crate::rewrite::{Enforced, Environment, verdict_query};
use crate::sql::{Node, Uses, parse_statement};

pub struct Inquiry<'a> {
    environment: &'a Environment,
    /// Or why the user may not read the table at all.
    filters: Result<Vec<Condition<'a>>, Denial>,
    pub query: Enforced,
}

impl<'a> Inquiry<'a> {
    pub fn new(environment: &'a Environment, table: &'a Relation, matching: Node, limit: i32) -> Result<Self, String> {
        let rights = &environment.rights;
        if let Some(view) = &table.view {
            let used = parse_statement(&view.definition).map(|query| Uses::of(&query).tables).unwrap_or_default();
            let mut names: Vec<_> =
                used.iter().map(|it| table_named(it, Some(&rights.rules.catalog)).to_string()).collect();
            names.sort();
            names.dedup();
            return Err(format!("{} is a view; ask about the rows of {}", table.name, names.join(" or ")));
        }
        if table.is_system() {
            return Err(format!("{} is a system catalog, on which there are no policies", table.name));
        }
        let filters = rights.restrictions(table, true, Command::Select, &[]).map(|found| found.filters);
        let query = verdict_query(environment, table, filters.as_deref().unwrap_or_default(), matching, limit);
        Ok(Self { environment, query: query.map_err(|refusal| refusal.message)?, filters })
    }

    /// A line for each rule that hides a row, or one for a row that none hides. `rows` are the query's.
    pub fn answer(&self, rows: &[Row]) -> Result<Listing, Error> {
        let mut lines = Vec::new();
        for row in rows {
            let (key, obstacles) = (row.try_get::<_, String>(0)?, self.obstacles(row)?);
            if obstacles.is_empty() {
                lines.push(vec![key.clone(), "yes".into(), String::new(), self.passed()]);
            }
            lines.extend(obstacles.into_iter().map(|(rule, reason)| vec![key.clone(), "no".into(), rule, reason]));
        }
        Ok(Listing { name: "rows", columns: &["row", "visible", "hidden_by", "reason"], rows: lines })
    }

    fn passed(&self) -> String {
        let rules: Vec<_> = self.filters.iter().flatten().map(rule_name).collect();
        match rules.is_empty() {
            true if self.environment.rights.is_administrator() => "an administrator is not filtered".into(),
            true => "no rule applies".into(),
            false => format!("passes {}", rules.join(", ")),
        }
    }

    fn obstacles(&self, row: &Row) -> Result<Vec<(String, String)>, Error> {
        let filters = match &self.filters {
            Ok(filters) => filters,
            Err(denial) => return Ok(vec![("table access".into(), denial.message.clone())]),
        };
        let (mut found, mut columns) = (Vec::new(), 1..);
        let mut next = || columns.next().unwrap_or_default();
        for filter in filters {
            let passes: bool = row.try_get(next())?;
            let reason = match filter.test {
                Test::Policy(constraint) => {
                    let policy = self.environment.rights.rules.model.policies.get(&constraint.policy);
                    let excludes = policy.is_some_and(|policy| policy.use_not_exists_join);
                    let mut chains = Vec::new();
                    for chain in &constraint.chains {
                        let trail = row.try_get::<_, Option<Vec<String>>>(next())?.unwrap_or_default();
                        chains.extend(self.chain(chain, &trail, excludes));
                    }
                    chains.join("; ")
                }
                Test::Validation { condition, .. } => format!("it fails {}", condition.text),
                Test::Period(_, periods) => {
                    let closed = [(periods.past, "past"), (periods.current, "current"), (periods.future, "future")];
                    let closed: Vec<_> = closed.into_iter().filter(|(open, _)| !open).map(|(_, name)| name).collect();
                    format!("the user's roles cannot read {} rows", closed.join(" or "))
                }
            };
            found.extend((!passes).then(|| (rule_name(filter), reason)));
        }
        Ok(found)
    }

    /// Where one chain fails, or `None` if it is not the one that excludes the row.
    fn chain(&self, steps: &[Step], trail: &[String], excludes: bool) -> Option<String> {
        let catalog = &self.environment.rights.rules.catalog;
        let mut tables = steps.iter().filter_map(|step| catalog.relation(step.parent)).map(|table| &table.name);
        let keys = trail.iter().rev().step_by(2);
        let reached: Vec<_> = keys.zip(tables.by_ref()).map(|(key, table)| format!("{table} ({key})")).collect();
        let reached = Some(reached.join(" > ")).filter(|text| !text.is_empty());
        Some(match (reached, tables.next(), excludes) {
            (_, Some(_), true) => return None,
            (None, Some(missing), false) => format!("it has no related row in {missing}"),
            (Some(reached), Some(missing), false) => {
                format!("it leads to {reached}, which has no related row in {missing}")
            }
            (None, None, false) => "the policy's query does not return it".into(),
            (None, None, true) => "the policy's query excludes it".into(),
            (Some(reached), None, false) => format!("it leads to {reached}, which the policy's query does not return"),
            (Some(reached), None, true) => format!("it leads to {reached}, which the policy's query excludes"),
        })
    }
}

fn rule_name(filter: &Condition) -> String {
    match filter.test {
        Test::Policy(constraint) => format!("policy {}", constraint.policy),
        Test::Validation { key, .. } => format!("aos_validate {key}"),
        Test::Period(..) => "valid time".into(),
    }
}
