//! Sets of users as bits, so that a question about every user and table stays cheap.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use fixedbitset::FixedBitSet;

use crate::access::Command;
use crate::review::survey::TableId;
use crate::review::{Holding, Survey};

const NAMES_SHOWN: usize = 3;

/// The users whom policies can restrict: neither administrators nor holders of `SkipXds`.
pub struct People<'a> {
    /// Those with the same roles and context are one group, and one bit.
    pub groups: Vec<Group>,
    /// Those to whom each policy applies whatever they do, and those to whom it can apply.
    subjects: HashMap<&'a str, [FixedBitSet; 2]>,
    /// Those who can read each table, and those who can write it.
    rights: Vec<[FixedBitSet; 2]>,
}

pub struct Group {
    pub names: Vec<String>,
    /// Held directly, withheld ones too.
    pub roles: BTreeSet<String>,
}

impl<'a> People<'a> {
    pub fn new(survey: &Survey<'a>) -> Self {
        let mut profiles = BTreeMap::new();
        for user in survey.users() {
            let name = format!("`{}`", user.user);
            profiles.entry(survey.profile(&user)).or_insert_with(|| (Vec::new(), user)).0.push(name);
        }
        let users = profiles.into_values().map(|(names, user)| {
            let roles = user.roles.iter().chain(user.withheld.keys()).cloned().collect();
            (Group { names, roles }, Holding::of_user(survey, &user))
        });
        // These roles can go to users whom nobody knows yet.
        let by_rule = survey.model.role_assignments.values().map(|rule| &rule.role);
        let by_group = survey.model.groups.values().flat_map(|group| &group.roles);
        let arriving: BTreeSet<_> = by_rule.chain(by_group).map(|role| &role.value).collect();
        let strangers = arriving.into_iter().map(|role| {
            let group = Group { names: vec![format!("whoever is given `{role}`")], roles: [role.clone()].into() };
            (group, Holding::of_role(survey, role))
        });

        let (mut groups, mut subjects) = (Vec::new(), HashMap::<_, [FixedBitSet; 2]>::new());
        let mut holders = HashMap::<_, FixedBitSet>::new();
        for (group, holding) in users.chain(strangers).filter(|(_, holding)| !holding.is_exempt) {
            for held in &holding.privileges {
                holders.entry(held.privilege).or_default().grow_and_insert(groups.len());
            }
            for (policy, cause) in holding.policies {
                let [bound, possible] = subjects.entry(policy).or_default();
                possible.grow_and_insert(groups.len());
                if !cause.is_optional {
                    bound.grow_and_insert(groups.len());
                }
            }
            groups.push(group);
        }

        let open = |is_open: bool| {
            let mut set = FixedBitSet::with_capacity(groups.len());
            set.set_range(.., is_open);
            set
        };
        let rights = survey
            .tables
            .iter()
            .map(|it| [it.is_open_to(Command::Select), Command::WRITES.iter().any(|&w| it.is_open_to(w))]);
        let mut rights: Vec<_> = rights.map(|is_open| is_open.map(open)).collect();
        for (privilege, holders) in &holders {
            let needs_policy = survey.model.privileges.get(*privilege).is_some_and(|it| it.require_policy);
            let filtered = |id: TableId| {
                let policies = survey.tables.get(id).into_iter().flat_map(|table| &table.policies);
                let reading = policies.filter(|(_, policy)| Command::Select.is_in(policy.operation));
                reading
                    .filter_map(|(name, _)| subjects.get(name))
                    .fold(FixedBitSet::new(), |all, [bound, _]| &all | bound)
            };
            let is_in_force = |id: TableId| survey.tables.get(id).is_some_and(|table| table.closed.is_none());
            for grant in survey.grants.get(privilege).into_iter().flatten().filter(|grant| is_in_force(grant.table)) {
                let left = needs_policy.then(|| holders & &filtered(grant.table));
                let holders = left.as_ref().unwrap_or(holders);
                let sets = rights.get_mut(grant.table).into_iter().flatten().zip([Command::Select, Command::Update]);
                sets.filter(|(_, command)| grant.level >= command.level()).for_each(|(set, _)| set.union_with(holders));
            }
        }
        Self { groups, subjects, rights }
    }

    pub fn readers(&self, table: TableId) -> FixedBitSet {
        self.rights.get(table).map(|[readers, _]| readers.clone()).unwrap_or_default()
    }

    pub fn writers(&self, table: TableId) -> FixedBitSet {
        self.rights.get(table).map(|[_, writers]| writers.clone()).unwrap_or_default()
    }

    /// Those to whom `policy` can apply.
    pub fn subjects(&self, policy: &str) -> FixedBitSet {
        self.subjects.get(policy).map(|[_, possible]| possible.clone()).unwrap_or_default()
    }

    /// Takes out of `set` those who cannot escape `policy`.
    pub fn remove_bound(&self, set: &mut FixedBitSet, policy: &str) {
        self.subjects.get(policy).into_iter().for_each(|[bound, _]| set.difference_with(bound));
    }

    /// The first few names, or `None` for nobody.
    pub fn describe(&self, set: &FixedBitSet) -> Option<String> {
        let mut names = set.ones().filter_map(|index| self.groups.get(index)).flat_map(|group| &group.names);
        let mut first: Vec<_> = names.by_ref().take(NAMES_SHOWN).map(String::as_str).collect();
        first.sort_unstable();
        let more = if names.next().is_some() { " and others" } else { "" };
        (!first.is_empty()).then(|| format!("{}{more}", first.join(", ")))
    }
}
