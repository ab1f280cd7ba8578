//! Which configuration keys are off at one moment, and why.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};

use crate::policy::{Model, Placed};

#[derive(Clone)]
pub struct Keys {
    /// The first cause for each key that is off.
    off: BTreeMap<String, String>,
    /// The same for each licence code that is not valid.
    invalid: BTreeMap<String, String>,
    next_expiry: Option<DateTime<Utc>>,
}

impl Keys {
    pub fn at(model: &Model, now: DateTime<Utc>) -> Self {
        let expiries =
            || model.license_codes.iter().filter_map(|(name, code)| Some((name, code.expires.as_ref()?.value)));
        let expired = expiries().filter(|(_, last)| *last < now);
        let expired =
            expired.map(|(name, last)| (name, format!("licence code {name} expired on {}", last.date_naive())));
        let invalid = spread(expired, model.license_codes.iter().map(|(name, code)| (name, &code.prerequisites[..])));

        let own_causes = model.configuration_keys.iter().filter_map(|(name, key)| match key.enabled {
            true => Some((name, invalid.get(&key.license_code.as_ref()?.value)?.clone())),
            false => Some((name, format!("key {name} is disabled"))),
        });
        let off = spread(own_causes, model.configuration_keys.iter().map(|(name, key)| (name, key.parent.as_slice())));
        Self { off, invalid, next_expiry: expiries().map(|(_, last)| last).filter(|last| *last >= now).min() }
    }

    /// If there is a key and it is off, a sentence that says so.
    pub fn why_off(&self, key: Option<&Placed<String>>) -> Option<String> {
        let key = &key?.value;
        Some(format!("configuration key {key} is off, because {}", self.cause_of_key(key)?))
    }

    pub fn cause_of_key(&self, key: &str) -> Option<&str> {
        self.off.get(key).map(String::as_str)
    }

    pub fn cause_of_code(&self, code: &str) -> Option<&str> {
        self.invalid.get(code).map(String::as_str)
    }

    /// Whether a licence code has expired since the moment that these keys stand for.
    pub fn is_outdated(&self, now: DateTime<Utc>) -> bool {
        self.next_expiry.is_some_and(|last| last < now)
    }
}

/// Passes each cause on to all that depends on its name. `needs` holds what each name depends on.
fn spread<'a>(
    causes: impl Iterator<Item = (&'a String, String)>,
    needs: impl Iterator<Item = (&'a String, &'a [Placed<String>])>,
) -> BTreeMap<String, String> {
    let mut dependants = BTreeMap::<&str, Vec<&String>>::new();
    for (name, needed) in needs {
        needed.iter().for_each(|needed| dependants.entry(needed).or_default().push(name));
    }
    let mut found: BTreeMap<_, _> = causes.map(|(name, cause)| (name.clone(), cause)).collect();
    let mut open: Vec<_> = found.clone().into_iter().collect();
    while let Some((name, cause)) = open.pop() {
        for &dependant in dependants.get(name.as_str()).into_iter().flatten() {
            if !found.contains_key(dependant) {
                found.insert(dependant.clone(), cause.clone());
                open.push((dependant.clone(), cause.clone()));
            }
        }
    }
    found
}
