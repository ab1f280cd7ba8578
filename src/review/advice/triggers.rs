//! Advice on triggers, which run unfiltered.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::schema::{Constrained, constrained};
use super::{Findings, People};
use crate::catalog::{Catalog, Function};
use crate::policy::Diagnostic;
use crate::review::Survey;
use crate::sql::ast::Token;
use crate::sql::{scan, split_name};

pub fn reaching(survey: &Survey, _: &People) -> Findings {
    let Some(catalog) = survey.catalog().filter(|_| !survey.constrained.is_empty()) else { return Vec::new() };
    let (mut found, mut known) = (BTreeMap::new(), HashMap::new());
    for (relation, (trigger, oid)) in catalog.relations().flat_map(|it| it.triggers.iter().map(move |own| (it, own))) {
        let Some(function) = catalog.function(*oid) else { continue };
        let subject = format!("the trigger `{trigger}` on `{}`", relation.name);
        let warning = match known.entry(oid).or_insert_with(|| reached(survey, catalog, function)) {
            Ok(None) => continue,
            Ok(Some((table, name, policy))) => {
                Diagnostic::warning(format!("{subject} reaches `{}`, past `{name}`", table.text))
                    .at(&policy.about.place)
            }
            Err(why) => Diagnostic::warning(format!("{subject} may reach a constrained table: {why}")),
        };
        let help = "a trigger runs unfiltered; make sure that it shows and changes only what the writer may";
        found.insert((relation.name.to_string(), trigger), warning.help(help));
    }
    found.into_iter().map(|((table, _), warning)| (table, warning)).collect()
}

/// A constrained table that `function` names: itself, in a view, or in what it calls. Any schema counts for a name
/// that has none, since the client sets `search_path`.
fn reached<'s, 'a>(
    survey: &'s Survey<'a>,
    catalog: &Catalog,
    function: &Function,
) -> Result<Option<Constrained<'s, 'a>>, String> {
    let (mut texts, mut seen) = (vec![body(function)?], BTreeSet::from([function.oid]));
    while let Some(text) = texts.pop() {
        for (schema, name) in names(text)? {
            let is_in = |own: &str| schema.as_ref().is_none_or(|schema| schema == own);
            for relation in catalog.relations_named(&name).filter(|it| is_in(&it.name.schema)) {
                if let Some(found) = constrained(survey, relation.oid) {
                    return Ok(Some(found));
                }
                texts.extend(
                    relation.view.as_ref().filter(|_| seen.insert(relation.oid)).map(|it| it.definition.as_str()),
                );
            }
            for called in catalog.functions_named(&name).filter(|it| is_in(&it.schema) && seen.insert(it.oid)) {
                texts.push(body(called)?);
            }
        }
    }
    Ok(None)
}

fn body(function: &Function) -> Result<&str, String> {
    match function.language.as_str() {
        _ if function.is_built_in() || function.is_compiled() => Ok(""),
        "sql" | "plpgsql" => Ok(function.body()),
        other => Err(format!("{} is written in {other}", function.name)),
    }
}

/// Every word of `text` as a name, with what qualifies it. The library's PL/pgSQL parser fails on trigger functions,
/// so a column or variable that has a table's name counts as that table.
fn names(text: &str) -> Result<Vec<(Option<String>, String)>, String> {
    let (mut found, mut qualifier, mut last) = (Vec::new(), None, None);
    for token in scan(text).map_err(|error| error.0)? {
        match token.token() {
            Token::Execute => return Err("it runs dynamic SQL".into()),
            Token::Ascii46 => qualifier = last.take(),
            _ => {
                let word = text.get(token.start.unsigned_abs() as usize..token.end.unsigned_abs() as usize);
                last = word.and_then(split_name).and_then(|mut parts| parts.pop());
                let qualifier = qualifier.take();
                found.extend(last.clone().map(|name| (qualifier, name)));
            }
        }
    }
    Ok(found)
}
