//! What is allowed, but likely not meant. A new kind is a line in [`KINDS`] and its function.

mod account;
mod coverage;
mod declarations;
mod forms;
mod people;
mod schema;
mod session;
mod triggers;

use std::collections::HashSet;

use super::Survey;
use crate::policy::Diagnostic;
use people::People;

/// The subject of each finding, and its warning.
type Findings = Vec<(String, Diagnostic)>;
type Search = fn(&Survey, &People) -> Findings;

pub const MISSING_GRANT: &str = "missing-grant";

const KINDS: &[(&str, Search)] = &[
    ("superuser", account::superuser),
    (MISSING_GRANT, account::missing_grants),
    ("native-row-security", account::native_row_security),
    ("unfiltered-reader", coverage::unfiltered_readers),
    ("writable-trusted-table", coverage::writable_trusted_tables),
    ("policy-for-nobody", coverage::policies_for_nobody),
    ("intersecting-roles", coverage::intersecting_roles),
    ("lone-alternative", forms::lone_alternatives),
    ("chosen-alternative", forms::chosen_alternatives),
    ("missing-column", forms::missing_columns),
    ("closed-table", forms::closed_tables),
    ("unconstrained-child", schema::unconstrained_children),
    ("unindexed-relation", schema::unindexed_relations),
    ("unfiltered-cascade", schema::cascades),
    ("unfiltered-trigger", triggers::reaching),
    ("overlapping-periods", schema::overlapping_periods),
    ("client-time-zone", session::time_zone),
    ("client-setting", session::formats),
    ("trusted-setting", session::trusted_settings),
    ("current-user", session::current_user),
    ("unchecked-method", declarations::unchecked_methods),
    ("unused-privilege", declarations::unused_privileges),
    ("license-expiry", declarations::expiries),
];

pub struct Advice {
    /// `kind/subject`
    pub name: String,
    pub warning: Diagnostic,
    pub is_silenced: bool,
}

/// All advice. `silenced` adds to what the files silence. Fails for a name that is of no kind.
pub fn advise(survey: &Survey, silenced: &[String]) -> Result<Vec<Advice>, Vec<Diagnostic>> {
    let in_files = survey.model.silenced_advice.iter().map(|name| (name.as_str(), Some(&name.place)));
    let silenced = in_files.chain(silenced.iter().map(|name| (name.as_str(), None)));
    let kinds = || KINDS.iter().map(|(kind, _)| *kind);
    let unknown = silenced.clone().filter_map(|(name, place)| {
        let kind = name.split('/').next().filter(|kind| !kinds().any(|known| known == *kind))?;
        let error =
            Diagnostic { place: place.cloned(), ..Diagnostic::error(format!("unknown kind of advice `{kind}`")) };
        Some(error.help(format!("the kinds are {}", kinds().collect::<Vec<_>>().join(", "))).suggest(kind, kinds()))
    });
    let errors: Vec<_> = unknown.collect();
    if !errors.is_empty() {
        return Err(errors);
    }
    let (silenced, people): (HashSet<_>, _) = (silenced.map(|(name, _)| name).collect(), People::new(survey));
    let mut all = Vec::new();
    for (kind, search) in KINDS {
        for (subject, warning) in search(survey, &people) {
            let name = format!("{kind}/{subject}");
            all.push(Advice {
                is_silenced: silenced.contains(kind) || silenced.contains(name.as_str()),
                name,
                warning,
            });
        }
    }
    Ok(all)
}

impl Advice {
    /// The warning, with the name that silences it.
    pub fn named(&self) -> Diagnostic {
        Diagnostic { message: format!("{} [{}]", self.warning.message, self.name), ..self.warning.clone() }
    }
}
