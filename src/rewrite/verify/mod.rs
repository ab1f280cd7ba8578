//! The last stage, and the one that an auditor must trust: it parses the SQL that will be sent, and objects unless
//!
//! 1. the user may use each relation as the statement does;
//! 2. each filtered table has its predicates, or a join that implies them;
//! 3. a hidden row meets only expressions of the safe class, because its table is in a zone or behind a guard;
//! 4. no unsafe condition can be tried on the statistics of a filtered table;
//! 5. a denied field is read only by its mask;
//! 6. written rows are checked; and
//! 7. each function may run.
//!
//! It uses nothing of `bind`, `restrict` and `contain`. It takes the rights from `access`, the text of each rule from
//! `rule`, and the safe class from `safe`.

mod assignment;
mod check;
mod clause;
mod expression;
mod from;
mod query;
mod scope;
#[cfg(test)]
mod tests;
mod write;

use std::cell::RefCell;
use std::collections::HashMap;

use super::anchor::Anchors;
use super::rule::{Rulebook, SETTINGS};
use super::safe::SafeClass;
use crate::access::{Command, Rights};
use crate::catalog::{Catalog, Function, Oid};
use crate::sql::{Kind, Node, Outline, ast, build, parse_statement, tree};
use scope::Scope;

/// Why the SQL cannot be sent. It is for the log.
pub struct Objection(pub String);

type Verdict<T> = Result<T, Objection>;

fn require(holds: bool, otherwise: &str) -> Verdict<()> {
    if holds { Ok(()) } else { Err(Objection(otherwise.into())) }
}

/// SQL that may be sent. Only this module can make one.
pub struct Verified {
    sql: String,
    relied_on: Vec<usize>,
}

impl Verified {
    /// An administrator's SQL needs no check.
    pub fn unchecked(rights: &Rights, sql: &str) -> Option<Self> {
        rights.is_administrator().then(|| Self { sql: sql.into(), relied_on: Vec::new() })
    }

    /// The SQL, and the offsets in it of the literals that no other literal may replace.
    pub fn into_parts(self) -> (String, Vec<usize>) {
        (self.sql, self.relied_on)
    }
}

/// What the SQL is judged by.
pub struct Terms<'t, 'a> {
    pub rulebook: &'t Rulebook<'a>,
    /// The tests that the schema is unchanged. They read no table's rows, and are not judged.
    pub anchors: &'t RefCell<Anchors>,
    /// The declared types of its parameters.
    pub parameters: &'t [Oid],
    pub may_run: &'t dyn Fn(&'a Function) -> bool,
    /// A temporary table of the proxy's that it may use.
    pub staging: Option<&'t str>,
}

pub fn verify(sql: String, terms: &Terms) -> Verdict<Verified> {
    // A parameter without a declared type has that of its first use. It is taken to have the type that it is cast to,
    // and if some use says otherwise, all is judged again without that.
    let mut untyped = Vec::new();
    loop {
        let mut tree = parse_statement(&sql).map_err(|error| Objection(error.0))?;
        let mut verifier = Verifier::new(terms, &untyped);
        terms.anchors.borrow().detach(verifier.catalog, &mut tree);
        let verdict = verifier.statement(&mut tree);
        let unsure: Vec<_> =
            verifier.casts.iter().filter(|(_, uses)| uses.len() > 1).map(|(number, _)| *number).collect();
        if unsure.is_empty() || !untyped.is_empty() {
            verdict?;
            require(!verifier.protects || verifier.loose.is_none(), verifier.loose.unwrap_or_default())?;
            let relied_on = verifier.class.relied_on.take().into_iter().filter_map(|at| at.try_into().ok()).collect();
            return Ok(Verified { sql, relied_on });
        }
        untyped = unsure;
    }
}

struct Verifier<'t, 'a> {
    terms: &'t Terms<'t, 'a>,
    rights: &'a Rights,
    catalog: &'a Catalog,
    class: SafeClass<'a>,
    scope: Scope<'a>,
    /// Something is hidden of some relation in the statement.
    protects: bool,
    /// A way of naming things that could hide what is meant. It only matters if the statement protects something.
    loose: Option<&'static str>,
    /// For each parameter without a declared type, the types that its uses cast it to. A bare use counts as `None`.
    casts: HashMap<i32, Vec<Option<Oid>>>,
    untyped: &'t [i32],
    /// The WITH query that the rules take settings from, and the condition that has it run first.
    settings: Option<(Vec<u8>, Vec<u8>)>,
    has_settings_query: bool,
    /// The SQL is a view's definition, in which a name without a schema is one of `pg_catalog`.
    in_view: bool,
}

fn shape(node: &Node) -> Vec<u8> {
    Outline::of(node).map(|outline| outline.shape).unwrap_or_default()
}

impl<'t, 'a> Verifier<'t, 'a> {
    fn new(terms: &'t Terms<'t, 'a>, untyped: &'t [i32]) -> Self {
        let environment = terms.rulebook.environment;
        let (rights, catalog) = (&*environment.rights, &*environment.rights.rules.catalog);
        let settings = terms.rulebook.settings_query().map(|query| {
            let gate = build::exists(build::select(Vec::new(), vec![build::table("", SETTINGS, None)], Vec::new()));
            (shape(&build::node(Kind::CommonTableExpr(query.into()))), shape(&gate))
        });
        let (class, scope, casts) = (SafeClass::new(catalog, &environment.path), Scope::default(), HashMap::new());
        Self {
            terms,
            rights,
            catalog,
            class,
            scope,
            protects: false,
            loose: None,
            casts,
            untyped,
            settings,
            has_settings_query: false,
            in_view: false,
        }
    }

    fn statement(&mut self, node: &mut Node) -> Verdict<()> {
        let is_temporary = |range: &Option<ast::RangeVar>| {
            require(
                range.as_ref().is_some_and(|it| it.schemaname == "pg_temp" || it.relpersistence == "t"),
                "a permanent table is changed",
            )
        };
        match node.node.as_mut() {
            Some(Kind::SelectStmt(select)) => {
                let mut first = &**select;
                while let Some(left) = &first.larg {
                    first = left;
                }
                first.into_clause.iter().try_for_each(|into| is_temporary(&into.rel))?;
                self.query(select, query::Place { is_outermost: true, ..Default::default() }).map(drop)
            }
            Some(Kind::InsertStmt(_) | Kind::UpdateStmt(_) | Kind::DeleteStmt(_) | Kind::MergeStmt(_)) => {
                self.write(node).map(drop)
            }
            Some(Kind::ExplainStmt(explain)) => self.statement(explain.query.get_or_insert_default()),
            Some(Kind::DeclareCursorStmt(declare)) => self.statement(declare.query.get_or_insert_default()),
            Some(Kind::CreateTableAsStmt(create)) => {
                is_temporary(&create.into.as_ref().and_then(|into| into.rel.clone()))?;
                self.statement(create.query.get_or_insert_default())
            }
            Some(Kind::CopyStmt(copy)) => self.copy(copy),
            Some(Kind::CallStmt(call)) => {
                self.outside(&mut Node { node: call.funccall.take().map(Kind::FuncCall) }).map(drop)
            }
            Some(Kind::ExecuteStmt(execute)) => {
                execute.params.iter_mut().try_for_each(|value| self.outside(value).map(drop))
            }
            // What they hold can have no sub-select, and so reads no other table.
            Some(Kind::CreateStmt(create)) => is_temporary(&create.relation),
            Some(Kind::IndexStmt(index)) => is_temporary(&index.relation),
            // These read no row.
            Some(
                Kind::ClosePortalStmt(_)
                | Kind::ConstraintsSetStmt(_)
                | Kind::DeallocateStmt(_)
                | Kind::DiscardStmt(_)
                | Kind::DropStmt(_)
                | Kind::FetchStmt(_)
                | Kind::ListenStmt(_)
                | Kind::LockStmt(_)
                | Kind::NotifyStmt(_)
                | Kind::TransactionStmt(_)
                | Kind::TruncateStmt(_)
                | Kind::UnlistenStmt(_)
                | Kind::VacuumStmt(_)
                | Kind::VariableSetStmt(_)
                | Kind::VariableShowStmt(_),
            ) => Ok(()),
            _ => Err(Objection("it is of a kind that may not run".into())),
        }
    }

    /// COPY has no place for a predicate, a mask or a check, so its table must need none.
    fn copy(&mut self, copy: &mut ast::CopyStmt) -> Verdict<()> {
        require(copy.filename.is_empty() && !copy.is_program, "COPY names a file or a program")?;
        let Some(range) = &copy.relation else { return self.statement(copy.query.get_or_insert_default()) };
        let (command, listed) =
            (if copy.is_from { Command::Insert } else { Command::Select }, tree::words(&copy.attlist));
        // COPY TO leaves the children out.
        let mut entry = self.table(&ast::RangeVar { inh: copy.is_from, ..range.clone() }, command)?;
        if let Some(table) = &entry.table {
            let all: Vec<_> = table
                .relation
                .columns
                .iter()
                .filter(|it| it.generated == crate::catalog::Generated::No)
                .map(|it| &*it.name)
                .collect();
            let assigned = if !copy.is_from {
                &[][..]
            } else if listed.is_empty() {
                &all
            } else {
                &listed
            };
            let is_whole = self.restrictions(table.relation, copy.is_from, command, assigned)?.is_empty();
            require(
                is_whole && (copy.is_from || !table.is_sealed) && (copy.is_from || table.denied.is_empty()),
                "COPY names a table that has rules",
            )?;
        }
        entry.columns.iter_mut().for_each(|column| column.tells = false);
        self.declare(entry);
        copy.where_clause.iter_mut().try_for_each(|condition| self.outside(condition).map(drop))
    }
}
