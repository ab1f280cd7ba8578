//! What a user may do with each relation, column and function, in PostgreSQL's terms.

use std::sync::OnceLock;

use super::lookup::{Lookup, Privilege};
use crate::access::{Command, Rights};
use crate::catalog::{Oid, Relation, RelationKind};
use crate::policy::TableName;
use crate::rewrite::pipeline::Pipeline;
use crate::rewrite::restrict::Judge;
use crate::rewrite::{Environment, Refusable, Refusal};
use crate::sql::{identifier, parse_statement};

const PRIVILEGES: [(Command, Privilege); 4] = [
    (Command::Select, Privilege::Select),
    (Command::Insert, Privilege::Insert),
    (Command::Update, Privilege::Update),
    (Command::Delete, Privilege::Delete),
];

/// Each part is worked out when a statement first asks for it.
#[derive(Default)]
pub struct Holdings {
    relations: OnceLock<Vec<Holding>>,
    forbidden_functions: OnceLock<Vec<Oid>>,
}

pub(super) struct Holding {
    pub oid: Oid,
    pub name: TableName,
    pub held: Vec<Privilege>,
    /// Those on which the user holds less than on their relation.
    pub columns: Vec<ColumnHolding>,
}

pub(super) struct ColumnHolding {
    pub name: String,
    /// As `pg_attribute.attnum`.
    pub number: usize,
    pub held: Vec<Privilege>,
    /// It is denied, and reads as something other than NULL.
    pub is_masked: bool,
}

pub(super) fn relations(environment: &Environment) -> &[Holding] {
    environment.holdings.relations.get_or_init(|| {
        let rights = &environment.rights;
        let (views, tables): (Vec<_>, Vec<_>) = rights.rules.catalog.relations().partition(|it| it.view.is_some());
        let mut all: Vec<_> = tables.into_iter().map(|it| Holding::new(rights, it, on_table(rights, it))).collect();
        let writes = all.iter().any(|table| table.held.iter().any(|it| is_write(*it)));
        all.extend(views.into_iter().map(|it| Holding::new(rights, it, on_view(environment, it, writes))));
        all
    })
}

/// By OID, the functions that need a grant which the user lacks.
pub(super) fn functions(environment: &Environment) -> Lookup {
    let forbidden = environment.holdings.forbidden_functions.get_or_init(|| {
        let rights = &environment.rights;
        // As in PostgreSQL, a grant counts even if the user lacks one that the body needs.
        let is_granted = |function| rights.server_method(function).is_some() && rights.is_granted(function);
        let all = rights.rules.catalog.functions();
        all.filter(|it| !is_granted(it) && !Judge::new(environment).may_run(it)).map(|it| it.oid).collect()
    });
    let mut lookup = Lookup::default();
    forbidden.iter().for_each(|oid| lookup.insert(&[&oid.to_string()], &[]));
    lookup
}

/// By OID, the privileges on each relation.
pub(super) fn relations_by_oid(environment: &Environment) -> Lookup {
    let mut lookup = Lookup::default();
    relations(environment).iter().for_each(|it| lookup.insert(&[&it.oid.to_string()], &it.held));
    lookup
}

impl Holding {
    fn new(rights: &Rights, relation: &Relation, held: Vec<Privilege>) -> Self {
        let (catalog, trims) = (&rights.rules.catalog, rights.trimmed(relation));
        let is_declared = |table: &&Relation| rights.rules.model.tables.contains_key(&table.name);
        let may_differ =
            !trims.is_empty() || catalog.family(relation).iter().chain(&catalog.lineage(relation)).any(is_declared);
        let mut columns = Vec::new();
        for (position, column) in relation.columns.iter().enumerate().filter(|_| may_differ) {
            let denial = trims.iter().find(|trim| trim.position == position && trim.except.is_none());
            let keeps = |privilege: &Privilege| match privilege {
                Privilege::Select => denial.is_none(),
                Privilege::Insert => rights.restrictions(relation, true, Command::Insert, &[&column.name]).is_ok(),
                Privilege::Update => rights.restrictions(relation, true, Command::Update, &[&column.name]).is_ok(),
                _ => true,
            };
            let mut own: Vec<_> = held.iter().copied().filter(keeps).collect();
            if own != held {
                own.retain(|privilege| *privilege != Privilege::Delete);
                let (name, number) = (column.name.clone(), catalog.column_number(relation, position));
                let is_masked = denial.is_some_and(|trim| trim.mask.is_some());
                columns.push(ColumnHolding { name, number, held: own, is_masked });
            }
        }
        Self { oid: relation.oid, name: relation.name.clone(), held, columns }
    }
}

fn is_write(privilege: Privilege) -> bool {
    matches!(privilege, Privilege::Insert | Privilege::Update | Privilege::Delete)
}

fn on_table(rights: &Rights, table: &Relation) -> Vec<Privilege> {
    let is_sequence = table.kind == RelationKind::Sequence;
    let is_allowed = |(command, _): &(Command, Privilege)| {
        (*command == Command::Select || !table.is_system() && !is_sequence)
            && rights.restrictions(table, true, *command, &[]).is_ok()
    };
    // Anyone may call `nextval`.
    let usage = is_sequence.then_some(Privilege::Usage);
    PRIVILEGES.into_iter().filter(is_allowed).map(|(_, privilege)| privilege).chain(usage).collect()
}

/// A view's rights follow from all that it reads and calls, so a statement of each kind is tried. `writes` says
/// whether the user may write any table.
fn on_view(environment: &Environment, view: &Relation, writes: bool) -> Vec<Privilege> {
    let attempt = |sql: String| -> Refusable<()> {
        let mut statement = parse_statement(&sql).map_err(|_| Refusal::not_understood("view"))?;
        Pipeline::new(environment, &[], false).rehearse(&mut statement)
    };
    let name = &view.name;
    if attempt(format!("SELECT FROM {name}")).is_err() {
        return Vec::new();
    }
    if view.kind != RelationKind::View || !writes && view.instead_of == 0 {
        return vec![Privilege::Select];
    }
    let mut last = None;
    let updates = view.columns.iter().map(|it| attempt(format!("UPDATE {name} SET {} = NULL", identifier(&it.name))));
    // A refusal that comes twice is not about the column.
    let mut updates = updates.take_while(|result| last.replace(result.clone()).as_ref() != Some(result));
    let writes = [
        attempt(format!("INSERT INTO {name} DEFAULT VALUES")).is_ok().then_some(Privilege::Insert),
        updates.any(|result| result.is_ok()).then_some(Privilege::Update),
        attempt(format!("DELETE FROM {name}")).is_ok().then_some(Privilege::Delete),
    ];
    [Privilege::Select].into_iter().chain(writes.into_iter().flatten()).collect()
}
