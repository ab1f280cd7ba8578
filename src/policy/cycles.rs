//! Finds names that lead back to themselves.

use std::collections::{BTreeMap, HashMap};

use super::{Diagnostic, Placed};

/// How many steps of a cycle a message shows.
const MAX_STEPS: usize = 12;

enum Visit {
    /// On the current path, whose steps from this index on start at the name.
    Open(usize),
    Done,
}

/// An error for each cycle in `uses`, which holds the names that each name refers to. `what` is their plural.
pub fn find(what: &str, uses: &BTreeMap<&str, &[Placed<String>]>) -> Vec<Diagnostic> {
    let mut errors = Vec::new();
    let mut visits = HashMap::new();
    for (&start, targets) in uses {
        if visits.contains_key(start) {
            continue;
        }
        visits.insert(start, Visit::Open(0));
        // A stack of its own, because a chain may be as long as the files.
        let mut stack = vec![(start, targets.iter())];
        let mut path: Vec<&Placed<String>> = Vec::new();
        while let Some((name, targets)) = stack.last_mut() {
            let Some(step) = targets.next() else {
                visits.insert(*name, Visit::Done);
                stack.pop();
                path.pop();
                continue;
            };
            match (visits.get(step.as_str()), uses.get(step.as_str())) {
                (Some(&Visit::Open(first)), _) => errors.push(cycle(what, path.get(first..).unwrap_or(&[]), step)),
                (None, Some(targets)) => {
                    path.push(step);
                    visits.insert(step.as_str(), Visit::Open(path.len()));
                    stack.push((step.as_str(), targets.iter()));
                }
                (Some(Visit::Done), _) | (None, None) => {}
            }
        }
    }
    errors
}

fn cycle(what: &str, steps: &[&Placed<String>], closing: &Placed<String>) -> Diagnostic {
    let shown = steps.iter().take(MAX_STEPS);
    let mut names = vec![closing.as_str()];
    names.extend(shown.clone().map(|step| step.as_str()));
    names.extend((steps.len() > MAX_STEPS).then_some("…"));
    names.push(closing);
    let error = Diagnostic::error(format!("{what} form a cycle: {}", names.join(" -> ")));
    let error = error.at(&closing.place).help("remove one of these links");
    shown.zip(&names).fold(error, |error, (step, from)| error.related(&step.place, format!("{from} -> {}", step.value)))
}
