//! Whether a user sees each of some rows, or may write it, and which rules stand in the way.

use tokio_postgres::{Error, Row};

use super::Listing;
use crate::access::{
    Command, Condition, Constraint, Denial, FIELD_GRANT, Restrictions, Shape, Step, Test, table_named,
};
use crate::catalog::Relation;
use crate::rewrite::{Enforced, Environment, Trial};
use crate::sql::{Node, Uses, identifier, parse_statement};

pub struct Inquiry<'a> {
    environment: &'a Environment,
    command: Command,
    /// Or why the user may not run the command on the table at all.
    restrictions: Result<Restrictions<'a>, Denial>,
    pub query: Enforced,
}

/// The columns of one row of the query, in their order.
struct Cells<'r> {
    row: &'r Row,
    read: usize,
}

impl<'r> Cells<'r> {
    fn next<T: tokio_postgres::types::FromSql<'r>>(&mut self) -> Result<T, Error> {
        self.read += 1;
        self.row.try_get(self.read - 1)
    }
}

impl<'a> Inquiry<'a> {
    pub fn new(environment: &'a Environment, table: &'a Relation, matching: Node, limit: i32) -> Result<Self, String> {
        Self::of(environment, table, (Command::Select, &[]), matching, limit)
    }

    /// `assignments` are the columns that the command writes, with their values.
    pub(crate) fn of(
        environment: &'a Environment,
        table: &'a Relation,
        (command, assignments): (Command, &[(String, Node)]),
        matching: Node,
        limit: i32,
    ) -> Result<Self, String> {
        let rights = &environment.rights;
        if let Some(view) = table.view.as_ref().filter(|_| !rights.rules.is_trusted(table)) {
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
        let assigned: Vec<_> = assignments.iter().map(|(column, _)| column.as_str()).collect();
        if let Some(unknown) = assigned.iter().find(|column| table.column(column).is_none()) {
            return Err(format!("{} has no column {}", table.name, identifier(unknown)));
        }
        let restrictions = rights.restrictions(table, true, command, &assigned);
        let found = restrictions.clone().unwrap_or_default();
        let trial = Trial {
            table,
            matching: (command != Command::Insert).then_some(matching),
            of_stored: &[found.filters, found.old_row_checks].concat(),
            assignments,
            of_new: &found.new_row_checks,
        };
        let query = trial.query(environment, limit).map_err(|refusal| refusal.message)?;
        Ok(Self { environment, command, restrictions, query })
    }

    /// A line for each rule that hides or refuses a row, or one for a row that none does. `rows` are the query's.
    pub fn answer(&self, rows: &[Row]) -> Result<Listing, Error> {
        let mut lines = Vec::new();
        for row in rows {
            let mut cells = Cells { row, read: 0 };
            let (key, obstacles) = (cells.next::<String>()?, self.obstacles(&mut cells)?);
            if obstacles.is_empty() {
                lines.push(vec![key.clone(), "yes".into(), String::new(), self.passed()]);
            }
            lines.extend(obstacles.into_iter().map(|(rule, reason)| vec![key.clone(), "no".into(), rule, reason]));
        }
        let columns = match self.command {
            Command::Select => &["row", "visible", "hidden_by", "reason"],
            Command::Insert | Command::Update | Command::Delete => &["row", "allowed", "stopped_by", "reason"],
        };
        Ok(Listing { name: "rows", columns, rows: lines })
    }

    /// In the order of the query, each with what becomes of a row that fails it.
    fn conditions(&self) -> impl Iterator<Item = (&Condition<'a>, &'static str)> {
        let skipped = if self.command == Command::Select { "" } else { "the row is skipped: " };
        self.restrictions.iter().flat_map(move |found| {
            let lists = [
                (&found.filters, skipped),
                (&found.old_row_checks, "the stored row is refused: "),
                (&found.new_row_checks, "the new row is refused: "),
            ];
            lists.into_iter().flat_map(|(list, outcome)| list.iter().map(move |condition| (condition, outcome)))
        })
    }

    fn passed(&self) -> String {
        let mut rules = Vec::new();
        for rule in self.conditions().map(|(condition, _)| rule_name(condition)) {
            if !rules.contains(&rule) {
                rules.push(rule);
            }
        }
        match rules.is_empty() {
            true if self.environment.rights.is_administrator() => "an administrator is not filtered".into(),
            true => "no rule applies".into(),
            false => format!("passes {}", rules.join(", ")),
        }
    }

    fn obstacles(&self, cells: &mut Cells) -> Result<Vec<(String, String)>, Error> {
        if let Err(denial) = &self.restrictions {
            return Ok(vec![("table access".into(), denial.message.clone())]);
        }
        let (mut found, mut reached) = (Vec::new(), None);
        for (condition, outcome) in self.conditions() {
            let (passes, reason) = (cells.next::<bool>()?, self.reason(condition, cells)?);
            // A row that is skipped meets no check, and one that is refused makes no new row.
            if !passes && *reached.get_or_insert(outcome) == outcome {
                found.push((rule_name(condition), format!("{outcome}{reason}")));
            }
        }
        Ok(found)
    }

    /// Why a row fails `condition`, if it does.
    fn reason(&self, condition: &Condition, cells: &mut Cells) -> Result<String, Error> {
        Ok(match condition.test {
            Test::Policy(set @ Constraint { shape: Shape::Alternatives(_), .. }) => {
                let named =
                    |member: &Constraint| Ok(format!("for {}, {}", member.policy, self.failure(member, cells)?));
                set.members().into_iter().map(named).collect::<Result<Vec<_>, _>>()?.join("; ")
            }
            Test::Policy(constraint) => self.failure(constraint, cells)?,
            Test::Validation { condition, .. } => format!("it fails {}", condition.text),
            Test::Period(_, periods) => {
                let closed = [(periods.past, "past"), (periods.current, "current"), (periods.future, "future")];
                let closed: Vec<_> = closed.into_iter().filter(|(open, _)| !open).map(|(_, name)| name).collect();
                let verb = if self.command == Command::Select { "read" } else { "write" };
                format!("the user's roles cannot {verb} {} rows", closed.join(" or "))
            }
        })
    }

    /// Where the chains or the keys of one policy fail.
    fn failure(&self, constraint: &Constraint, cells: &mut Cells) -> Result<String, Error> {
        let rules = &self.environment.rights.rules;
        let policy = rules.model.policies.get(&constraint.policy);
        let excludes = policy.is_some_and(|policy| policy.use_not_exists_join);
        let (stated, key) = match &constraint.shape {
            Shape::NewRows(stated) => (&**stated, "new_rows"),
            _ if policy.is_some_and(|policy| policy.tables_with_column.is_some()) => (constraint, "condition"),
            _ => (constraint, "query"),
        };
        let mut reasons = Vec::new();
        for chain in &stated.chains {
            let trail = cells.next::<Option<Vec<String>>>()?.unwrap_or_default();
            reasons.extend(self.chain(chain, &trail, excludes, key));
        }
        for followed in stated.followed() {
            let (is_unset, leads) = (cells.next::<bool>()?, cells.next::<bool>()?);
            let parent = rules.catalog.relation(followed.step.parent).filter(|_| !is_unset && leads == excludes);
            let columns = Vec::from_iter(followed.columns().map(|column| identifier(column))).join(", ");
            let row = if excludes { "an excluded" } else { "no permitted" };
            reasons.extend(parent.map(|parent| format!("its key ({columns}) leads to {row} row of {}", parent.name)));
        }
        Ok(if reasons.is_empty() { "none of its keys is set".into() } else { reasons.join("; ") })
    }

    /// Where one chain fails, or `None` if it is not the one that excludes the row.
    fn chain(&self, steps: &[Step], trail: &[String], excludes: bool, key: &str) -> Option<String> {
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
            (None, None, false) => format!("the policy's {key} does not return it"),
            (None, None, true) => format!("the policy's {key} excludes it"),
            (Some(reached), None, false) => format!("it leads to {reached}, which the policy's {key} does not return"),
            (Some(reached), None, true) => format!("it leads to {reached}, which the policy's {key} excludes"),
        })
    }
}

fn rule_name(filter: &Condition) -> String {
    match filter.test {
        Test::Policy(constraint) => format!("policy {}", constraint.policy),
        Test::Validation { key: FIELD_GRANT, .. } => "field grant".into(),
        Test::Validation { key, .. } => format!("aos_validate {key}"),
        Test::Period(..) => "valid time".into(),
    }
}
