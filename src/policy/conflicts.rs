//! Finds the roles and users that hold two conflicting duties.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{About, Diagnostic, Model, Placed, Role, Segregation};

/// A role or user in which two conflicting duties first meet.
pub struct Conflict<'a> {
    pub name: &'a str,
    pub rule: &'a Segregation,
    /// `role` or `user`.
    pub kind: &'static str,
    pub holder: &'a str,
    about: &'a About,
    /// From the holder to each duty: roles, then the duty.
    paths: [Vec<&'a Placed<String>>; 2],
}

/// The roles that hold `duty`, themselves or through sub-roles.
pub(super) fn holders(roles: &BTreeMap<String, Role>, duty: &str) -> BTreeSet<String> {
    let mut above = HashMap::<&str, Vec<&String>>::new();
    for (name, role) in roles {
        role.sub_roles.iter().for_each(|sub| above.entry(sub).or_default().push(name));
    }
    let direct = roles.iter().filter(|(_, role)| role.duties.iter().any(|own| own.value == duty));
    let (mut open, mut found): (Vec<_>, _) = (direct.map(|(name, _)| name).collect(), BTreeSet::new());
    while let Some(name) = open.pop() {
        if found.insert(name.clone()) {
            open.extend(above.get(name.as_str()).into_iter().flatten());
        }
    }
    found
}

/// Every conflict that the files state, approved or not.
pub fn conflicts(model: &Model) -> Vec<Conflict<'_>> {
    let mut found = Vec::new();
    for (name, rule) in &model.segregation_of_duties {
        let holds_both = |role: &str| rule.holders.iter().all(|holders| holders.contains(role));
        let roles = model.roles.iter().filter(|(name, role)| {
            holds_both(name) && (rule.approved.contains_key(*name) || !role.sub_roles.iter().any(|sub| holds_both(sub)))
        });
        let roles = roles.map(|(name, role)| ("role", name, &role.about, &role.duties[..], &role.sub_roles));
        let users = model.users.iter();
        let users =
            users.filter(|(_, user)| user.enabled && rule.is_broken_by(user.roles.iter().map(|it| it.as_str())));
        let users = users.map(|(name, user)| ("user", name, &user.about, &[][..], &user.roles));
        for (kind, holder, about, duties, roles) in roles.chain(users) {
            let ([first, second], [of_first, of_second]) = (&rule.duties, &rule.holders);
            let paths = [(first, of_first), (second, of_second)];
            let paths = paths.map(|(duty, holders)| path(model, duty, holders, duties, roles));
            found.push(Conflict { name, rule, kind, holder, about, paths });
        }
    }
    found
}

fn path<'a>(
    model: &'a Model,
    duty: &str,
    holders: &BTreeSet<String>,
    mut duties: &'a [Placed<String>],
    mut roles: &'a [Placed<String>],
) -> Vec<&'a Placed<String>> {
    let mut steps = Vec::new();
    // A cycle of sub-roles has an error of its own, and must not hang this search.
    while steps.len() <= model.roles.len() {
        if let Some(own) = duties.iter().find(|own| own.value == duty) {
            steps.push(own);
            break;
        }
        let next = roles.iter().find(|role| holders.contains(&role.value));
        let Some((step, role)) = next.and_then(|step| Some((step, model.roles.get(&step.value)?))) else { break };
        steps.push(step);
        (duties, roles) = (&role.duties, &role.sub_roles);
    }
    steps
}

impl Conflict<'_> {
    pub fn approval(&self) -> Option<&str> {
        self.rule.approved.get(self.holder).map(|reason| reason.as_str())
    }

    pub fn paths(&self) -> [String; 2] {
        let names = |steps: &Vec<&Placed<String>>| steps.iter().map(|step| format!(" > {}", step.value)).collect();
        self.paths.each_ref().map(names).map(|steps: String| format!("{}{steps}", self.holder))
    }

    pub(super) fn error(&self) -> Diagnostic {
        let Self { name, kind, holder, .. } = self;
        let [first, second] = self.rule.duties.each_ref().map(|duty| &duty.value);
        let message = format!("{kind} `{holder}` holds both `{first}` and `{second}`, which `{name}` keeps apart");
        let help = format!("take one away, or add `{holder}: <the reason>` under the rule's `approved`");
        let ends = self.paths.iter().zip(self.paths()).filter_map(|(steps, text)| Some((steps.last()?, text)));
        let error = Diagnostic::error(message).at(&self.about.place).help(help);
        ends.fold(error, |error, (duty, path)| error.related(&duty.place, path))
    }
}
