//! The model, indexed for review. It needs only the files; a database adds its tables, views and roles by rule.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::found;
use super::outline::nodes;
use crate::access::{Command, EntryPoints, Identity, Keys, Opened, Properties, Roster, Rules, brings, table_named};
use crate::catalog::{Catalog, Relation, RelationKind};
use crate::policy::{AosAuthorization, Context, Level, Model, Policy, TableName, TablePattern};
use crate::sql::Uses;

/// A place in [`Survey::tables`].
pub type TableId = usize;

/// The roles, the withheld roles and the pinned context: users with the same profile hold the same.
pub type Profile = (BTreeSet<String>, BTreeMap<String, String>, Option<String>);

pub struct Survey<'a> {
    pub model: &'a Model,
    pub roster: &'a Roster,
    pub rules: Option<&'a Arc<Rules>>,
    pub(super) now: DateTime<Utc>,
    pub(super) keys: Keys,
    pub(super) entry_points: EntryPoints,
    /// In the order of their names.
    pub(super) tables: Vec<Table<'a>>,
    /// What each privilege grants on tables.
    pub(super) grants: HashMap<&'a str, Vec<Grant>>,
    /// The tables that each enabled policy constrains.
    pub(super) constrained: BTreeMap<&'a str, Vec<TableId>>,
    /// The enabled policies that each role brings by itself, without its sub-roles.
    pub(super) brought: HashMap<&'a str, Vec<&'a str>>,
    /// The enabled policies that no role brings.
    pub(super) general: Vec<(&'a str, &'a Policy)>,
}

pub struct Table<'a> {
    pub name: TableName,
    /// The name as SQL spells it.
    pub text: String,
    pub relation: Option<&'a Relation>,
    pub authorization: AosAuthorization,
    /// Why a configuration key closes it.
    pub closed: Option<String>,
    pub has_valid_time: bool,
    pub is_trusted: bool,
    pub policies: Vec<(&'a str, &'a Policy)>,
}

pub struct Grant {
    pub table: TableId,
    pub level: Level,
    /// The end of the path, after the privilege: entry points, a schema or a parent table.
    pub via: Rc<str>,
}

impl<'a> Survey<'a> {
    /// `extra` are tables to know of, even if neither the files nor a database name them.
    pub fn new(roster: &'a Roster, rules: Option<&'a Arc<Rules>>, extra: &[TableName], now: DateTime<Utc>) -> Self {
        let (model, catalog) = (&*roster.model, rules.map(|rules| &*rules.catalog));
        let entry_points = rules.map_or_else(|| EntryPoints::new(model, None), |rules| rules.entry_points.clone());
        let keys = Keys::at(model, now);
        let read = read_by_policies(model, catalog);
        let mut names = named_tables(model, &entry_points);
        let relations = catalog.into_iter().flat_map(Catalog::relations).filter(|relation| {
            !relation.is_system() && relation.view.is_none() && relation.kind != RelationKind::Sequence
        });
        let constrained =
            rules.into_iter().flat_map(|it| it.constraints().filter_map(|own| it.catalog.relation(own.table)));
        names.extend(relations.chain(constrained).map(|relation| &relation.name).chain(extra).chain(&read));
        let tables = names.into_iter().map(|name| Table::new(name, model, catalog, &keys)).collect();
        let (grants, constrained, brought, general) = Default::default();
        let mut survey =
            Self { model, roster, rules, now, keys, entry_points, tables, grants, constrained, brought, general };
        survey.grants = model.privileges.keys().map(|name| (name.as_str(), survey.grants_of(name))).collect();
        survey.index_policies();
        survey
    }

    pub fn catalog(&self) -> Option<&'a Catalog> {
        self.rules.map(|rules| &*rules.catalog)
    }

    pub fn table_names(&self) -> Vec<TableName> {
        self.tables.iter().map(|table| table.name.clone()).collect()
    }

    pub(super) fn profile(&self, user: &Identity) -> Profile {
        (user.roles.clone(), user.withheld.clone(), self.roster.pinned_context(&user.user).map(Into::into))
    }

    /// Every enabled user, in the order of their names.
    pub(super) fn users(&self) -> impl Iterator<Item = Identity> + use<'a> {
        let roster = self.roster;
        roster.users().into_iter().filter_map(|user| roster.identity(user))
    }

    pub(super) fn id(&self, name: &TableName) -> Option<TableId> {
        self.tables.binary_search_by(|table| table.name.cmp(name)).ok()
    }

    pub(super) fn table(&self, name: &TableName) -> Option<&Table<'a>> {
        self.tables.get(self.id(name)?)
    }

    pub(super) fn opened_by(&self, privilege: &str) -> Vec<Opened<'_>> {
        let privilege = self.model.privileges.get(privilege);
        privilege.map(|it| self.entry_points.opened_by(it, self.model, &self.keys)).unwrap_or_default()
    }

    /// The table and those that inherit from it.
    pub(super) fn family(&self, id: TableId) -> Vec<TableId> {
        match self.catalog().zip(self.tables.get(id).and_then(|table| table.relation)) {
            Some((catalog, relation)) if !relation.children.is_empty() => {
                catalog.family(relation).into_iter().filter_map(|member| self.id(&member.name)).collect()
            }
            _ => vec![id],
        }
    }

    fn grants_of(&self, name: &str) -> Vec<Grant> {
        let mut grants = Vec::new();
        let mut add = |id: Option<TableId>, level: Level, via: &Rc<str>| {
            let Some((id, parent)) = id.and_then(|id| Some((id, self.tables.get(id)?))) else { return };
            for table in self.family(id).into_iter().filter(|_| level > Level::NoAccess) {
                let via = if table == id { via.clone() } else { format!("{via} > {}", parent.text).into() };
                grants.push(Grant { table, level, via });
            }
        };
        let direct = Rc::from("");
        for (pattern, level) in self.model.privileges.get(name).iter().flat_map(|privilege| &privilege.tables) {
            match &pattern.value {
                TablePattern::Table(table) => add(self.id(table), *level, &direct),
                TablePattern::Schema(schema) => {
                    let via = format!(" > {}.*", crate::sql::identifier(schema)).into();
                    let [from, to] = [String::lt, String::le]
                        .map(|is| self.tables.partition_point(|it| is(&it.name.schema, schema)));
                    (from..to).for_each(|id| add(Some(id), *level, &via));
                }
            }
        }
        for opened in self.opened_by(name) {
            let via = via(&opened).into();
            opened.tables().for_each(|(table, level)| add(self.id(table), level, &via));
        }
        grants
    }

    fn index_policies(&mut self) {
        for (name, policy) in self.model.policies.iter().filter(|(_, policy)| policy.enabled) {
            let named =
                nodes(policy).into_iter().filter(|node| node.constrained).filter_map(|node| self.id(node.table));
            let found = found::tables(self, name, policy).into_iter().filter_map(|found| self.id(found.table));
            let tables: BTreeSet<_> = named.chain(found).flat_map(|id| self.family(id)).collect();
            for &id in &tables {
                self.tables.get_mut(id).into_iter().for_each(|table| table.policies.push((name, policy)));
            }
            self.constrained.insert(name, Vec::from_iter(tables));
            if matches!(policy.context, Context::ContextString(_) | Context::Always) {
                self.general.push((name, policy));
            }
            for (role, _) in self.model.roles.iter().filter(|role| brings(*role, policy)) {
                self.brought.entry(role).or_default().push(name);
            }
        }
    }
}

impl<'a> Table<'a> {
    fn new(name: &TableName, model: &'a Model, catalog: Option<&'a Catalog>, keys: &Keys) -> Self {
        let relation = catalog.and_then(|catalog| catalog.table(name));
        let properties = Properties::of(model, name, catalog.zip(relation));
        Self {
            name: name.clone(),
            text: name.to_string(),
            relation,
            authorization: properties.authorization,
            closed: properties.why_closed(keys),
            has_valid_time: properties.periods().next().is_some(),
            is_trusted: model.tables.get(name).is_some_and(|entry| entry.trusted.is_some()),
            policies: Vec::new(),
        }
    }

    /// Whether anyone may run `command` without a grant.
    pub fn is_open_to(&self, command: Command) -> bool {
        self.closed.is_none() && !command.needs_grant(self.authorization)
    }

    /// What a user with this grant may do.
    pub fn effective(&self, granted: Level) -> &'static str {
        if self.closed.is_some() { Level::NoAccess.name() } else { effective(self.authorization, granted) }
    }
}

/// A grant, joined with what needs none. `UpdateDelete` leaves open what no level stands for.
pub fn effective(authorization: AosAuthorization, granted: Level) -> &'static str {
    let allows = |command: Command| command.is_allowed(authorization, granted);
    let open = Command::ALL.into_iter().filter(|command| allows(*command)).map(Command::level);
    if allows(Command::Insert) && !allows(Command::Update) {
        "Read+Create"
    } else {
        open.fold(granted, Level::max).name()
    }
}

/// The end of the path to an entry point, after the privilege.
pub fn via(opened: &Opened) -> String {
    match opened.granted == opened.name {
        true => format!(" > {}", opened.name),
        false => format!(" > {} > {}", opened.granted, opened.name),
    }
}

fn named_tables<'a>(model: &'a Model, entry_points: &'a EntryPoints) -> BTreeSet<&'a TableName> {
    let patterns = model.privileges.values().flat_map(|privilege| &privilege.tables);
    let granted =
        patterns.filter_map(|(it, _)| if let TablePattern::Table(name) = &it.value { Some(name) } else { None });
    let in_policies = model.policies.values().flat_map(nodes).map(|node| &node.table.value);
    model.tables.keys().chain(granted).chain(in_policies).chain(entry_points.tables()).collect()
}

pub(super) fn read_by_policies(model: &Model, catalog: Option<&Catalog>) -> Vec<TableName> {
    let queries =
        model.policies.values().flat_map(Policy::queries).chain(model.constructs.values().map(|it| &it.query));
    let used = queries.flat_map(|query| Uses::of(&query.tree).tables);
    let tables = used.filter(|used| used.schema.is_some() || !model.constructs.contains_key(&used.name));
    tables.map(|used| table_named(&used, catalog)).collect()
}
