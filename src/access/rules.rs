//! A model bound to a catalog: each name replaced by the object that it names.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::dependencies::Dependencies;
use super::doubts::Doubts;
use super::premises::Premises;
use super::{Constraint, EntryPoints, Keys, Roster, Shape, table_named};
use crate::catalog::formats::Literals;
use crate::catalog::types::{DATE, TIMESTAMP, TIMESTAMPTZ};
use crate::catalog::{Catalog, Function, Oid, Relation, SearchPath};
use crate::policy::{
    Diagnostic, EntryPoint, MethodName, Model, Place, Policy, Privilege, Table, TableName, TablePattern, closest,
};
use crate::sql::{Uses, identifier, split_name};

#[derive(Clone)]
pub struct Rules {
    pub model: Arc<Model>,
    pub catalog: Arc<Catalog>,
    pub keys: Keys,
    pub entry_points: EntryPoints,
    pub(crate) dependencies: Arc<Dependencies>,
    pub(crate) premises: Arc<Premises>,
    pub(crate) doubts: Doubts,
    pub(crate) literals: Arc<Literals>,
    constraints: HashMap<Oid, Vec<Constraint>>,
    /// What does not fit the database. The tables that depend on it are closed.
    misfits: BTreeMap<Subject, Vec<Diagnostic>>,
    /// The name under which the files protect each table.
    protected: HashMap<Oid, TableName>,
    /// Protected tables that have since got another name.
    renamed: HashMap<Oid, TableName>,
}

/// A part of the model that can stop fitting the database.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Policy(String),
    Construct(String),
    Table(TableName),
    ServerMethod(MethodName),
    Privilege(String),
    EntryPoint(String),
    RoleAssignment(String),
}

impl Subject {
    /// The `where` of a policy on one of the tables with its column. It can fit the others and not this one.
    pub(crate) fn policy_on(policy: &str, table: &TableName) -> Self {
        Self::Policy(format!("{policy} on {table}"))
    }

    /// The type of an attribute, and its values in the files. Like a privilege, it closes nothing if it does not fit.
    pub(crate) fn attribute(name: &str) -> Self {
        Self::Privilege(format!("attribute {name}"))
    }

    pub(crate) fn label(&self) -> String {
        match self {
            Self::Policy(name) => format!("policy {name}"),
            Self::Construct(name) => format!("construct {name}"),
            Self::Table(name) => format!("the entry of {name}"),
            Self::ServerMethod(name) => format!("server method {name}"),
            Self::Privilege(name) => format!("privilege {name}"),
            Self::EntryPoint(name) => format!("entry point {name}"),
            Self::RoleAssignment(name) => format!("role assignment {name}"),
        }
    }
}

impl Rules {
    /// `earlier` lets the rules recognise a table that was renamed while the proxy ran.
    pub fn bind(model: Arc<Model>, catalog: Arc<Catalog>, earlier: Option<&Self>, now: DateTime<Utc>) -> Self {
        let mut binder = Binder { catalog: &catalog, errors: Vec::new(), protected: HashMap::new(), names: Vec::new() };
        let (mut constraints, mut misfits) = (HashMap::<_, Vec<_>>::new(), BTreeMap::new());
        let mut settle = |subject, binder: &mut Binder| {
            if !binder.errors.is_empty() {
                misfits.insert(subject, std::mem::take(&mut binder.errors));
            }
        };
        for (name, policy) in model.policies.iter().filter(|(_, policy)| policy.enabled) {
            for constraint in binder.constraints(name, policy, &model) {
                constraints.entry(constraint.table).or_default().push(constraint);
            }
            settle(Subject::Policy(name.clone()), &mut binder);
        }
        for (name, table) in &model.tables {
            binder.table(name, table);
            settle(Subject::Table(name.clone()), &mut binder);
        }
        for (name, privilege) in &model.privileges {
            binder.privilege(privilege);
            settle(Subject::Privilege(name.clone()), &mut binder);
        }
        for (name, entry_point) in &model.entry_points {
            binder.entry_point(entry_point);
            settle(Subject::EntryPoint(name.clone()), &mut binder);
        }
        for (name, method) in &model.server_methods {
            binder.server_method(name, &method.about.place);
            settle(Subject::ServerMethod(name.clone()), &mut binder);
        }

        if let Some(earlier) = earlier.filter(|earlier| Arc::ptr_eq(&earlier.model, &model)) {
            earlier.close_what_is_lost(&catalog, &mut constraints);
        }

        let Binder { protected, mut names, .. } = binder;
        names.sort();
        let known = earlier.into_iter().flat_map(|earlier| earlier.protected.iter().chain(&earlier.renamed));
        let lost = |(oid, name): &(&Oid, &TableName)| {
            let moved = catalog.relation(**oid).is_some_and(|relation| relation.name != **name);
            let reloaded = earlier.is_some_and(|earlier| !Arc::ptr_eq(&earlier.model, &model));
            moved && names.binary_search(name).is_ok() && !(reloaded && protected.contains_key(oid))
        };
        let renamed = known.filter(lost).map(|(oid, name)| (*oid, name.clone())).collect();
        let (keys, entry_points) = (Keys::at(&model, now), EntryPoints::new(&model, Some(&catalog)));
        let dependencies = Arc::new(Dependencies::new(&model, &catalog, &constraints));
        let premises = Arc::new(Premises::new(&model, &catalog, &dependencies));
        let doubts = Doubts::new(&model, &catalog, &dependencies);
        Self {
            literals: Arc::default(),
            model,
            catalog,
            keys,
            entry_points,
            dependencies,
            premises,
            doubts,
            constraints,
            misfits,
            protected,
            renamed,
        }
    }

    /// A policy that finds its tables by a column or by keys would otherwise lose one in silence when that is dropped.
    fn close_what_is_lost(&self, catalog: &Catalog, constraints: &mut HashMap<Oid, Vec<Constraint>>) {
        for Constraint { policy: name, table, .. } in self.constraints() {
            let searches = |policy: &&Policy| policy.follow_foreign_keys || policy.tables_with_column.is_some();
            let Some(relation) = self.model.policies.get(name).filter(searches).and(catalog.relation(*table)) else {
                continue;
            };
            let is_covered =
                |it: &Relation| constraints.get(&it.oid).into_iter().flatten().any(|it| it.policy == *name);
            if !catalog.lineage(relation).into_iter().any(is_covered) {
                let cause = "the column or foreign key by which it covered the table is gone".into();
                constraints.entry(*table).or_default().push(Constraint::shaped(name, *table, Shape::Undecided(cause)));
            }
        }
    }

    /// These rules, with a doubt for each role assignment of which `roster` has no result.
    pub(crate) fn for_roster(mut self: Arc<Self>, roster: &Roster) -> Arc<Self> {
        let mut doubts = self.doubts.clone();
        let missing = self.model.role_assignments.keys().filter(|name| !roster.assigned.contains_key(*name));
        doubts.await_assignments(&self.model, missing);
        if doubts != self.doubts {
            Arc::make_mut(&mut self).doubts = doubts;
        }
        self
    }

    /// These rules on a catalog that has more tables. All that is closed stays so.
    pub(crate) fn on_larger(&self, catalog: Catalog) -> Self {
        let mut bound = Self::bind(self.model.clone(), Arc::new(catalog), Some(self), Utc::now());
        let made =
            bound.catalog.relations().filter(|it| self.catalog.relation(it.oid).is_none() && it.parents.is_empty());
        for table in made {
            let following = self.model.policies.iter().filter(|(_, it)| it.enabled && it.follow_foreign_keys);
            let shape = Shape::Undecided("the table's foreign keys are not known until it is committed".into());
            let closed = following.map(|(name, _)| Constraint::shaped(name, table.oid, shape.clone()));
            bound.constraints.entry(table.oid).or_default().extend(closed);
        }
        Self { misfits: self.misfits.clone(), doubts: self.doubts.clone(), literals: self.literals.clone(), ..bound }
    }

    /// Whether a construct that was filled under the `earlier` rules still serves.
    pub(crate) fn fills_like(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(&self.model, &earlier.model)
            && self.catalog.row_security().hides_the_same_as(earlier.catalog.row_security())
    }

    /// Notes that the database could not be asked about the SQL of `subject`.
    pub(crate) fn leave_unconfirmed(&mut self, subject: &Subject, cause: &str) {
        self.doubts.leave_unconfirmed(subject, cause, &self.dependencies);
    }

    pub fn report(&mut self, subject: Subject, error: Diagnostic) {
        self.misfits.entry(subject).or_default().push(error);
    }

    pub fn errors(&self) -> Vec<Diagnostic> {
        // The place of a `where` does not say which of its tables it fails on.
        let told = |subject: &Subject, error: &Diagnostic| match subject {
            Subject::Policy(name) if !self.model.policies.contains_key(name) => {
                Diagnostic { message: format!("{}, for {}", error.message, subject.label()), ..error.clone() }
            }
            _ => error.clone(),
        };
        self.misfits.iter().flat_map(|(subject, errors)| errors.iter().map(|error| told(subject, error))).collect()
    }

    /// Whether they have an error that the `earlier` rules lack.
    pub(crate) fn has_new_misfit(&self, earlier: Option<&Self>) -> bool {
        self.misfits.iter().any(|(subject, errors)| {
            let known = earlier.and_then(|earlier| earlier.misfits.get(subject)).map_or(&[][..], Vec::as_slice);
            errors.iter().any(|error| known.iter().all(|known| known.message != error.message))
        })
    }

    pub fn misfit(&self, subject: &Subject) -> Option<&Diagnostic> {
        self.misfits.get(subject)?.first()
    }

    /// Those of the enabled policies on this very table, without what it inherits.
    pub fn constraints_on(&self, table: Oid) -> &[Constraint] {
        self.constraints.get(&table).map_or(&[], Vec::as_slice)
    }

    pub fn constraints(&self) -> impl Iterator<Item = &Constraint> {
        self.constraints.values().flatten()
    }

    /// Whether `relation` is a view or a materialized view that reads its tables unchecked and unfiltered.
    pub(crate) fn is_trusted(&self, relation: &Relation) -> bool {
        relation.view.is_some() && self.model.tables.get(&relation.name).is_some_and(|it| it.trusted.is_some())
    }

    pub(super) fn former_name(&self, table: Oid) -> Option<&TableName> {
        self.renamed.get(&table)
    }

    /// Whether `name` covers `function`.
    pub fn names(&self, name: &MethodName, function: &Function) -> bool {
        names(&self.catalog, name, function)
    }
}

fn names(catalog: &Catalog, name: &MethodName, function: &Function) -> bool {
    let resolve = |written: &String| {
        let element = written.trim_end_matches("[]");
        let parts = split_name(element).unwrap_or_else(|| vec![element.into()]);
        let (name, schema) = parts.split_last()?;
        let found = SearchPath::of_policies().type_named(catalog, schema.last().map(String::as_str), name)?;
        Some(if element == written { found.oid } else { found.array })
    };
    let parameters = || function.parameters.iter().map(|(_, oid)| Some(*oid));
    name.schema == function.schema
        && name.name == function.name
        && name.arguments.as_ref().is_none_or(|types| types.iter().map(resolve).eq(parameters()))
}

pub(crate) fn no_such_table(catalog: &Catalog, name: &TableName) -> Diagnostic {
    let error = Diagnostic::error(format!("table `{name}` does not exist"));
    let elsewhere = catalog.relations_named(&name.name).map(|other| &other.name).min().map(TableName::to_string);
    let neighbours = catalog.relations().map(|other| &other.name).filter(|other| other.schema == name.schema);
    let similar = || closest(&name.name, neighbours.map(|other| other.name.as_str())).map(identifier);
    Diagnostic { help: elsewhere.or_else(similar).map(|other| format!("did you mean `{other}`?")), ..error }
}

pub(super) struct Binder<'a> {
    pub catalog: &'a Catalog,
    pub errors: Vec<Diagnostic>,
    protected: HashMap<Oid, TableName>,
    /// The name of every protected table, found or not.
    names: Vec<TableName>,
}

impl<'a> Binder<'a> {
    pub fn protected(&mut self, name: &TableName, place: &Place) -> Option<&'a Relation> {
        self.names.push(name.clone());
        let relation = self.relation(name, place)?;
        self.protected.insert(relation.oid, name.clone());
        Some(relation)
    }

    fn relation(&mut self, name: &TableName, place: &Place) -> Option<&'a Relation> {
        let found = self.catalog.table(name);
        if found.is_none() {
            self.errors.push(no_such_table(self.catalog, name).at(place));
        }
        found
    }

    fn column(&mut self, relation: &Relation, name: &str, place: &Place) -> Option<Oid> {
        let found = relation.column(name).map(|column| self.catalog.base(column.type_oid));
        if found.is_none() {
            let error = Diagnostic::error(format!("table `{}` has no column `{name}`", relation.name)).at(place);
            self.errors.push(error.suggest(name, relation.columns.iter().map(|column| column.name.as_str())));
        }
        found
    }

    fn table(&mut self, name: &TableName, table: &Table) {
        let Some(relation) = self.protected(name, &table.about.place) else { return };
        for (name, field) in &table.fields {
            self.column(relation, name, &field.about.place);
        }
        if let Some(place) = table.trusted.as_ref().filter(|_| relation.view.is_none()) {
            let error = Diagnostic::error(format!("`{name}` cannot be trusted, since it is not a view")).at(place);
            self.errors.push(error.help("only a view or a materialized view reads other tables; remove this key"));
        }
        let Some(state) = &table.valid_time_state else { return };
        for end in [&state.from, &state.to] {
            if self.column(relation, end, &end.place).is_some_and(|oid| ![DATE, TIMESTAMP, TIMESTAMPTZ].contains(&oid))
            {
                let error = Diagnostic::error(format!("column `{}` cannot be the end of a period", end.value));
                self.errors.push(error.at(&end.place).help("it must be a date, a timestamp or a timestamptz"));
            }
        }
        for key in &state.key {
            self.column(relation, key, &key.place);
        }
    }

    fn privilege(&mut self, privilege: &Privilege) {
        for (pattern, _) in &privilege.tables {
            match &pattern.value {
                TablePattern::Table(name) => drop(self.relation(name, &pattern.place)),
                TablePattern::Schema(name) if self.catalog.has_schema(name) => {}
                TablePattern::Schema(name) => {
                    let error = Diagnostic::error(format!("schema `{name}` does not exist")).at(&pattern.place);
                    self.errors.push(error.suggest(name, self.catalog.schemas()));
                }
            }
        }
    }

    fn entry_point(&mut self, entry_point: &EntryPoint) {
        for (name, _) in &entry_point.tables {
            self.relation(name, &name.place);
        }
        for statement in &entry_point.statements {
            for used in Uses::of(&statement.tree).tables {
                let name = table_named(&used, Some(self.catalog));
                // The proxy itself supplies `xds.policies`.
                if self.catalog.table(&name).is_none() && name.schema != "xds" {
                    self.relation(&name, &statement.place_of(used.location.try_into().unwrap_or(0)));
                }
            }
        }
    }

    fn server_method(&mut self, name: &MethodName, place: &Place) {
        let catalog = self.catalog;
        if catalog.functions_named(&name.name).any(|function| names(catalog, name, function)) {
            return;
        }
        let error = Diagnostic::error(format!("function `{name}` does not exist")).at(place);
        self.errors.push(match catalog.functions_named(&name.name).next() {
            Some(other) => {
                let types: Vec<_> = other.parameters.iter().map(|(_, oid)| catalog.type_label(*oid)).collect();
                let (schema, name) = (identifier(&other.schema), identifier(&other.name));
                error.help(format!("did you mean `{schema}.{name}({})`?", types.join(", ")))
            }
            None => {
                let neighbours = catalog.functions().filter(|other| other.schema == name.schema);
                error.suggest(&name.name, neighbours.map(|other| other.name.as_str()))
            }
        });
    }
}
