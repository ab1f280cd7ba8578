//! Tells the operator what is closed, and why.

use std::collections::BTreeSet;

use crate::access::{Doubt, Rules};
use crate::policy;

fn causes(rules: &Rules) -> BTreeSet<String> {
    let unread = rules.catalog.unread().map(|what| Doubt::unread(&what).cause);
    rules.doubts.causes().into_iter().map(String::from).chain(unread).collect()
}

fn layerings(rules: &Rules) -> BTreeSet<String> {
    let found = rules.dependencies.layerings(&rules.catalog).into_iter();
    found.map(|layering| format!("{}. To let it read every row: {}", layering.finding(), layering.remedy())).collect()
}

/// How many causes keep something closed.
pub fn count(rules: &Rules) -> usize {
    causes(rules).len() + rules.errors().len()
}

/// Logs what has changed since the `earlier` rules.
pub fn log(rules: &Rules, earlier: Option<&Rules>) {
    let render = |rules: &Rules| policy::render(&rules.errors(), false);
    if !rules.errors().is_empty() && earlier.is_none_or(|earlier| render(rules) != render(earlier)) {
        tracing::error!(
            "the policy files no longer fit the schema, and the tables concerned are closed\n{}",
            render(rules)
        );
    }
    layerings(rules).difference(&earlier.map(layerings).unwrap_or_default()).for_each(|it| tracing::warn!("{it}"));
    let (now, before) = (causes(rules), earlier.map(causes).unwrap_or_default());
    now.difference(&before).for_each(|cause| tracing::error!("tables are closed, because {cause}"));
    if now.is_empty() && !before.is_empty() && rules.errors().is_empty() {
        tracing::info!("the tables that were closed are open again");
    }
}
