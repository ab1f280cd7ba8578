//! The effect of the policy files as named values, so that two sets of files can be compared.

use std::collections::BTreeMap;

use crate::access::{Condition, Test};
use crate::policy::{Level, Policy};
use crate::review::outline::{audience, nodes, normal, search};
use crate::review::{Holding, Survey, access, found};
use crate::rewrite::predicate_of_files;
use crate::sql::identifier;

/// A kind and a name.
pub type Subject = (&'static str, String);
pub type Facts = BTreeMap<String, String>;

pub fn of_role(survey: &Survey, role: &str) -> Option<Facts> {
    survey.model.roles.contains_key(role).then(|| of_holding(survey, &Holding::of_role(survey, role)))
}

pub fn of_user(survey: &Survey, user: &str) -> Option<Facts> {
    let identity = survey.roster.identity(user)?;
    let mut facts = of_holding(survey, &Holding::of_user(survey, &identity));
    facts.insert("enabled".into(), String::new());
    facts.extend(identity.roles.iter().map(|role| (format!("role {role}"), String::new())));
    facts.extend(survey.roster.pinned_context(user).map(|context| ("pinned context".into(), context.into())));
    Some(facts)
}

/// They are no part of a user's profile.
pub fn of_attributes(survey: &Survey, user: &str) -> Option<Facts> {
    let attributes = &survey.model.users.get(user)?.attributes;
    Some(attributes.iter().map(|(name, value)| (format!("attribute {name}"), value.text())).collect())
}

fn of_holding(survey: &Survey, holding: &Holding) -> Facts {
    let mut values = BTreeMap::<_, Vec<_>>::new();
    for line in access::lines(survey, holding, false).into_iter().filter(|line| line.level != Level::NoAccess.name()) {
        let (item, value) = match line.kind {
            "user licence" => (line.kind.into(), line.name),
            // What a policy does is a fact of the policy, and one that no role brings is so whole.
            "policy" if survey.general.iter().any(|(name, _)| *name == line.name) => continue,
            "policy" => (format!("policy {}", line.name), String::new()),
            kind if line.note.is_empty() => (format!("{kind} {}", line.name), line.level),
            kind => (format!("{kind} {}", line.name), format!("{} ({})", line.level, line.note)),
        };
        values.entry(item).or_default().push(value);
    }
    let joined = |(item, mut values): (String, Vec<String>)| {
        values.sort();
        values.dedup();
        (item, values.join("; "))
    };
    values.into_iter().map(joined).collect()
}

/// All that is not a role or a user.
pub fn of_rules(survey: &Survey) -> BTreeMap<Subject, Facts> {
    let (model, mut all) = (survey.model, BTreeMap::<Subject, Facts>::new());
    let mut add = |kind, name: &dyn ToString, item: &str, value: String| {
        all.entry((kind, name.to_string())).or_default().insert(item.into(), value);
    };
    add("default", &"aos_authorization", "needs a grant", format!("{:?}", model.default_aos_authorization));
    for (name, policy) in model.policies.iter().filter(|(_, policy)| policy.enabled) {
        of_policy(survey, name, policy).into_iter().for_each(|(item, value)| add("policy", name, &item, value));
    }
    for (name, attribute) in &model.attributes {
        add("attribute", name, "type", attribute.type_text.value.clone());
        for (item, source) in [("claim", &attribute.claim), ("directory", &attribute.directory)] {
            source.iter().for_each(|source| add("attribute", name, item, source.value.clone()));
        }
        attribute
            .set_by
            .iter()
            .for_each(|role| add("attribute", name, &format!("set by {}", role.value), String::new()));
    }
    for (name, construct) in &model.constructs {
        add("construct", name, "query", normal(&construct.query));
        add("construct", name, "refresh_frequency", format!("{:?}", construct.refresh_frequency));
    }
    for (name, table) in &model.tables {
        let mut add = |item: &str, value: Option<String>| value.into_iter().for_each(|it| add("table", name, item, it));
        add("aos_authorization", table.aos_authorization.map(|it| format!("{it:?}")));
        add("trusted", table.trusted.as_ref().map(|_| String::new()));
        add("configuration_key", table.configuration_key.as_ref().map(|key| key.value.clone()));
        add("valid time", table.valid_time_state.as_ref().map(|it| format!("{} to {}", it.from.value, it.to.value)));
        let rules = &table.aos_validate;
        for (key, sql) in
            [("read", &rules.read), ("insert", &rules.insert), ("update", &rules.update), ("delete", &rules.delete)]
        {
            add(&format!("aos_validate {key}"), sql.as_ref().map(normal));
        }
        for (column, field) in &table.fields {
            let item = |key| format!("field {} {key}", identifier(column));
            add(&item("needs a grant"), field.aos_authorization.then(String::new));
            add(&item("ignore_unchanged"), field.ignore_unchanged.then(String::new));
            add(&item("mask"), field.mask.as_ref().map(normal));
            add(&item("configuration_key"), field.configuration_key.as_ref().map(|key| key.value.clone()));
        }
    }
    for (name, method) in &model.server_methods {
        add("server method", name, "checked", method.checked.to_string());
    }
    for (name, assignment) in &model.role_assignments {
        add("role assignment", name, "role", assignment.role.value.clone());
        add("role assignment", name, "query", normal(&assignment.query));
        add("role assignment", name, "every", format!("{:?}", assignment.every));
    }
    for (name, group) in &model.groups {
        group.roles.iter().for_each(|role| add("group", name, &format!("role {}", role.value), String::new()));
    }
    for (name, rule) in &model.segregation_of_duties {
        let mut duties = rule.duties.each_ref().map(|duty| duty.as_str());
        duties.sort_unstable();
        add("segregation rule", name, "duties", duties.join(", "));
        add("segregation rule", name, "severity", format!("{:?}", rule.severity));
        for (holder, reason) in &rule.approved {
            add("segregation rule", name, &format!("approval of {holder}"), reason.value.clone());
        }
    }
    for (name, key) in &model.configuration_keys {
        let state = survey.keys.cause_of_key(name).map_or("on".into(), |cause| format!("off, because {cause}"));
        add("configuration key", name, "state", state);
        for (item, other) in [("parent", &key.parent), ("license_code", &key.license_code)] {
            other.iter().for_each(|other| add("configuration key", name, item, other.value.clone()));
        }
    }
    for (name, code) in &model.license_codes {
        let expires = code.expires.as_ref().map(|last| last.format("%F %T UTC").to_string());
        add("licence code", name, "expires", expires.unwrap_or("never".into()));
        code.prerequisites
            .iter()
            .for_each(|it| add("licence code", name, &format!("needs {}", it.value), String::new()));
    }
    model.silenced_advice.iter().for_each(|name| add("advice", &name.value, "silenced", String::new()));
    all
}

fn of_policy(survey: &Survey, name: &str, policy: &Policy) -> Facts {
    let query = if policy.use_not_exists_join { "excluded rows" } else { "permitted rows" };
    let mut facts = Facts::from([
        ("applies to".into(), audience(policy)),
        ("operation".into(), format!("{:?}", policy.operation)),
        (query.into(), normal(&policy.query)),
    ]);
    facts.extend(policy.new_rows.as_ref().map(|sql| (format!("{query} among new ones"), normal(sql))));
    facts.extend(policy.alternatives.as_ref().map(|set| ("alternatives".into(), set.value.clone())));
    facts.extend(search(policy).map(|tables| ("covers".into(), tables)));
    let mut chains = BTreeMap::<_, Vec<String>>::new();
    for node in nodes(policy).into_iter().filter(|node| node.constrained) {
        let parents = node.chain.iter().skip(1).map(|link| &link.table.value).chain([&policy.primary_table.value]);
        let links = node.chain.iter().zip(parents).map(|(link, parent)| match &link.relation {
            Some(relation) => format!("{parent} on {}", normal(relation)),
            None => parent.to_string(),
        });
        let links: Vec<_> = links.collect();
        let chain =
            if links.is_empty() { "as the primary table".into() } else { format!("through {}", links.join(" > ")) };
        chains.entry(&node.table.value).or_default().push(chain);
    }
    chains.extend(found::tables(survey, name, policy).into_iter().map(|found| (found.table, vec![found.how])));
    for (table, mut chains) in chains {
        chains.sort();
        facts.insert(format!("constrains {table}"), chains.join(", or "));
        let Some((rules, relation)) = survey.rules.and_then(|it| Some((it, it.catalog.table(table)?))) else {
            continue;
        };
        for constraint in rules.constraints_on(relation.oid).iter().filter(|constraint| constraint.policy == name) {
            let condition = Condition { test: Test::Policy(constraint), table: relation, only_in: Vec::new() };
            facts.extend(predicate_of_files(rules, &condition).map(|text| (format!("predicate on {table}"), text)));
        }
    }
    facts
}
