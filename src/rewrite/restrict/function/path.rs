//! A function that a rule calls finds its operators and functions through the client's `search_path`, unless it has its own.

use std::collections::HashSet;

use super::body::{self, Body};
use crate::catalog::{Catalog, Function, Oid, SearchPath};
use crate::rewrite::bind::{Context, Need, Origin, Overloads};
use crate::rewrite::budget::Budget;
use crate::rewrite::{Environment, Refusable, Refusal, Tokens};
use crate::sql::ast::Token;
use crate::sql::split_name;

/// For each name in a body, all that it can mean.
type Meaning = Vec<Vec<Oid>>;

/// Fails unless the names in `function` mean for this client what they mean for the rule's author.
pub fn require_same_meaning(environment: &Environment, function: &Function) -> Refusable<()> {
    let (catalog, own) = (&environment.rights.rules.catalog, &environment.path);
    let (authors, default) =
        (SearchPath::of_author(catalog), SearchPath::new(&catalog.server.default_search_path, catalog));
    let under = |path| meaning(environment, function, path, &mut HashSet::new());
    let is_same = own.is_like(&authors)
        || match (under(own), under(&authors)) {
            (Some(found), Some(meant)) if found == meant => true,
            (Some(found), Some(meant))
                if found.iter().zip(&meant).any(|(a, b)| a != b && a.len() == 1 && b.len() == 1) =>
            {
                false
            }
            // Where types are not known, each extension brings overloads that the body may never use.
            (found, _) => own.is_like(&default) || found.is_some() && found == under(&default),
        };
    if is_same {
        return Ok(());
    }
    Err(Refusal::denied(
        format!("a rule that applies to this statement calls {}, whose meaning depends on search_path", function.name),
        format!("Give the function `SET search_path`, or SET search_path = {}.", authors.setting()),
    ))
}

/// At any depth. `None` if it cannot be told.
fn meaning(
    environment: &Environment,
    function: &Function,
    path: &SearchPath,
    seen: &mut HashSet<Oid>,
) -> Option<Meaning> {
    if !function.follows_path() || !seen.insert(function.oid) {
        return Some(Vec::new());
    }
    let (catalog, temporary) = (&*environment.rights.rules.catalog, &environment.temporary);
    let (origin, mut body) = (Origin::Body, Body::of(catalog, function, false).ok()?);
    let context = Context { catalog, temporary, origin, path: path.clone(), client_path: path, keeps_locations: false };
    let parameters = body.parameters(catalog, function);
    let (mut all, mut called) = (namesakes(catalog, function, path)?, Vec::new());
    for demand in
        body::demands(context, &Budget::default(), (&function.name, &parameters), &mut body.statements).ok()?
    {
        match demand.need {
            Need::Relation { relation, .. } => all.push(vec![relation.oid]),
            Need::Overloads(Overloads { mut chosen, .. }) => {
                chosen.sort_by_key(|it| it.function.oid);
                all.push(chosen.iter().map(|it| it.function.oid).collect());
                called.extend(chosen);
            }
            _ => {}
        }
    }
    for overload in called {
        all.extend(meaning(environment, overload.function, path, seen)?);
    }
    Some(all)
}

/// What each word of the body would mean as a type or a collation, where several schemas have one of that name.
fn namesakes(catalog: &Catalog, function: &Function, path: &SearchPath) -> Option<Meaning> {
    let (tokens, mut all, mut is_qualified) = (Tokens::unbounded(function.body()).ok()?, Vec::new(), false);
    for (kind, range) in tokens.code() {
        let is_word = !std::mem::replace(&mut is_qualified, kind == Token::Ascii46) && kind != Token::Sconst;
        let Some(word) = is_word.then(|| split_name(tokens.slice(range))?.pop()).flatten() else { continue };
        let types = catalog.types_named(&word).filter(|it| catalog.fields(it.oid).is_none());
        for found in [types.map(|it| (&*it.schema, it.oid)).collect(), catalog.collations_named(&word)] {
            let first = found.iter().filter_map(|(schema, oid)| Some((path.rank(None, schema)?, *oid))).min();
            all.extend((found.len() > 1).then(|| vec![first.map_or(0, |(_, oid)| oid)]));
        }
    }
    Some(all)
}
