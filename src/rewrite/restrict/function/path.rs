//! A function that a rule calls finds its operators and functions through the client's `search_path`, unless it has its own.

use std::collections::HashSet;

use super::body::{self, Body};
use crate::catalog::{Function, Oid, SearchPath};
use crate::rewrite::bind::{Context, Need, Origin};
use crate::rewrite::budget::Budget;
use crate::rewrite::{Environment, Refusable, Refusal};
use crate::sql::literal;

/// Fails unless the names in `function` mean for this client what they mean for the rule's author.
pub fn require_same_meaning(environment: &Environment, function: &Function) -> Refusable<()> {
    let catalog = &environment.rights.rules.catalog;
    let usual = [SearchPath::new(&catalog.server.default_search_path, catalog), SearchPath::of_author(catalog)];
    let meaning_under = |path| meaning(environment, function, path, &mut HashSet::new());
    if usual.contains(&environment.path)
        || meaning_under(&environment.path)
            .is_some_and(|own| usual.iter().filter_map(meaning_under).any(|it| it == own))
    {
        return Ok(());
    }
    Err(Refusal::denied(
        format!("a rule that applies to this statement calls {}, whose meaning depends on search_path", function.name),
        format!(
            "Give the function `SET search_path`, or put the schemas of {} on yours.",
            literal(&catalog.server.default_search_path)
        ),
    ))
}

/// All that each name in its body can mean, at any depth. `None` if that cannot be told.
fn meaning(
    environment: &Environment,
    function: &Function,
    path: &SearchPath,
    seen: &mut HashSet<Oid>,
) -> Option<Vec<Oid>> {
    if !function.follows_path() || !seen.insert(function.oid) {
        return Some(Vec::new());
    }
    let (catalog, temporary) = (&*environment.rights.rules.catalog, &environment.temporary);
    let (origin, mut body) = (Origin::Body, Body::of(function, false).ok()?);
    let context = Context { catalog, temporary, origin, path: path.clone(), client_path: path, keeps_locations: false };
    let parameters = body.parameters(catalog, function);
    let mut all = Vec::new();
    for demand in
        body::demands(context, &Budget::default(), (&function.name, &parameters), &mut body.statements).ok()?
    {
        match demand.need {
            Need::Relation { relation, .. } => all.push(relation.oid),
            Need::Overloads(overloads) => {
                let mut chosen: Vec<_> = overloads.chosen.iter().map(|it| it.function).collect();
                chosen.sort_by_key(|function| function.oid);
                for called in chosen {
                    all.push(called.oid);
                    all.extend(meaning(environment, called, path, seen)?);
                }
            }
            _ => {}
        }
    }
    Some(all)
}
