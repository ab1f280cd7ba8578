//! What differs between two sets of policy files, in effect. Labels, layout and the paths of grants do not count.

mod facts;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::listing::one_line;
use super::{Format, Listing, Survey, render};
use crate::policy::Level;
use facts::{Facts, Subject};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Change {
    item: String,
    before: Option<String>,
    after: Option<String>,
}

/// The changes of each rule, role and user that has any.
pub struct Difference(Vec<(Subject, Vec<Change>)>);

impl Difference {
    pub fn between(old: &Survey, new: &Survey) -> Self {
        let (old_rules, new_rules) = (facts::of_rules(old), facts::of_rules(new));
        let subjects: BTreeSet<_> = old_rules.keys().chain(new_rules.keys()).collect();
        let mut found: Vec<_> =
            subjects.into_iter().map(|it| (it.clone(), changes(old_rules.get(it), new_rules.get(it)))).collect();

        for role in old.model.roles.keys().chain(new.model.roles.keys()).collect::<BTreeSet<_>>() {
            let [before, after] = [old, new].map(|survey| facts::of_role(survey, role));
            found.push((("role", role.clone()), changes(before.as_ref(), after.as_ref())));
        }
        // Most users share their roles with others.
        let mut known = BTreeMap::new();
        for &user in old.roster.users().union(&new.roster.users()) {
            let profiles = [old, new].map(|survey| survey.roster.identity(user).map(|it| survey.profile(&it)));
            let rights = known.entry(profiles).or_insert_with(|| {
                let [before, after] = [old, new].map(|survey| facts::of_user(survey, user));
                changes(before.as_ref(), after.as_ref())
            });
            let [before, after] = [old, new].map(|survey| facts::of_attributes(survey, user));
            let own = changes(before.as_ref(), after.as_ref()).into_iter().chain(password(old, new, user));
            found.push((("user", user.into()), rights.iter().cloned().chain(own).collect()));
        }
        found.retain(|(_, changes)| !changes.is_empty());
        Self(found)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn render(&self, format: Format) -> String {
        if format == Format::Table {
            return self.text();
        }
        let rows = self.0.iter().flat_map(|((kind, name), changes)| {
            changes.iter().map(|change| {
                let [before, after] = [&change.before, &change.after].map(|value| value.clone().unwrap_or_default());
                vec![(*kind).into(), name.clone(), change.verb().into(), change.item.clone(), before, after]
            })
        });
        let columns = &["kind", "name", "change", "item", "before", "after"];
        render(&[Listing { name: "changes", columns, rows: rows.collect() }], format)
    }

    /// Lines that a code review colours as a patch. Those with the same changes share a heading.
    fn text(&self) -> String {
        let (mut groups, mut places) = (Vec::<(_, Vec<&str>, _)>::new(), BTreeMap::new());
        for ((kind, name), changes) in &self.0 {
            let place = *places.entry((kind, changes)).or_insert(groups.len());
            match groups.get_mut(place) {
                Some((_, names, _)) => names.push(name),
                None => groups.push((kind, vec![name], changes)),
            }
        }
        let sections = groups.into_iter().map(|(kind, names, changes)| {
            let mut text = one_line(&format!("{kind} {}", names.join(", ")));
            for Change { item, before, after } in changes {
                for (sign, value) in [('-', before), ('+', after)] {
                    let Some(value) = value else { continue };
                    let colon = if value.is_empty() { "" } else { ": " };
                    write!(text, "\n{sign} {}", one_line(&format!("{item}{colon}{value}"))).unwrap_or(());
                }
            }
            text
        });
        if self.is_empty() { "Nothing differs.".into() } else { sections.collect::<Vec<_>>().join("\n\n") }
    }
}

impl Change {
    fn verb(&self) -> &'static str {
        let level = |text: &String| Level::ALL.into_iter().find(|level| level.name() == text);
        match (self.before.as_ref().map(level), self.after.as_ref().map(level)) {
            (None, _) => "gains",
            (_, None) => "loses",
            (Some(Some(before)), Some(Some(after))) if before < after => "gains",
            (Some(Some(_)), Some(Some(_))) => "loses",
            _ => "changes",
        }
    }
}

fn changes(before: Option<&Facts>, after: Option<&Facts>) -> Vec<Change> {
    let items: BTreeSet<_> = before.into_iter().chain(after).flat_map(Facts::keys).collect();
    let values = items.into_iter().map(|item| (item, [before, after].map(|facts| facts?.get(item))));
    let differing = values.filter(|(_, [before, after])| before != after);
    differing
        .map(|(item, [old, new])| Change { item: item.clone(), before: old.cloned(), after: new.cloned() })
        .collect()
}

/// Says that a password differs, and nothing of either.
fn password(old: &Survey, new: &Survey, user: &str) -> Option<Change> {
    let [before, after] = [old, new].map(|survey| survey.model.users.get(user).and_then(|user| user.password.as_ref()));
    let shown = |text: &str| if before.is_some() && after.is_some() { text.to_owned() } else { String::new() };
    (before != after).then(|| Change {
        item: "password".into(),
        before: before.map(|_| shown("the old one")),
        after: after.map(|_| shown("a new one")),
    })
}
