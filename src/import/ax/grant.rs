//! AX's grants, which allow or deny each action by itself, as levels, which include those below them.

use super::translation::Translation;
use super::xml::Element;
use crate::policy::Level;

const ACTIONS: [(&str, Level); 5] = [
    ("Read", Level::Read),
    ("Update", Level::Update),
    ("Create", Level::Create),
    ("Correct", Level::Correct),
    ("Delete", Level::Delete),
];

impl Translation<'_> {
    /// The highest level that allows nothing that `permission` does not. Correct means something only `with_periods`.
    pub fn level(&mut self, permission: &Element, what: &str, with_periods: bool) -> Level {
        let Some(grant) = permission.child("Grant") else {
            self.gap(format!("{what} has no Grant; write its level in place of NoAccess"));
            return Level::NoAccess;
        };
        let level = self.reached(grant, what, with_periods);
        let by_period = ["GrantPastData", "GrantCurrentData", "GrantFutureData"].map(|tag| permission.child(tag));
        let stated = by_period.into_iter().flatten().filter(|grant| !grant.children.is_empty());
        let levels: Vec<_> = stated.map(|grant| self.reached(grant, what, with_periods)).collect();
        if levels.iter().any(|other| *other != level) {
            self.gap(format!(
                "{what} has a grant for each period, and got the lowest; raise it, and set `past_data_access`, \
                 `current_data_access` and `future_data_access` on its roles"
            ));
        }
        levels.into_iter().fold(level, Level::min)
    }

    fn reached(&mut self, grant: &Element, what: &str, with_periods: bool) -> Level {
        self.denial(grant, what);
        let (mut level, mut lacking) = (Level::NoAccess, None);
        for (action, next) in ACTIONS {
            let allowed = self.choice(grant, action, &["Allow", "Deny", "Unset"]) == Some("Allow");
            match lacking {
                None if allowed => level = next,
                _ if next == Level::Correct && !with_periods => {}
                None => lacking = Some(action),
                Some(lower) if allowed => self.gap(format!(
                    "{what} allows {action} without {lower}, and got the level below both; raise it if it may have both"
                )),
                Some(_) => {}
            }
        }
        level
    }

    /// A Deny beats the grants of all of a user's other roles, and no level does that.
    fn denial(&mut self, grant: &Element, what: &str) {
        let denied: Vec<_> = grant.children.iter().filter(|it| grant.has(&it.tag, "Deny")).map(|it| &*it.tag).collect();
        if !denied.is_empty() {
            let denied = denied.join(", ");
            self.gap(format!(
                "{what} has a Deny of {denied}, and here the highest grant wins; see that its users get this from no other role"
            ));
        }
    }

    /// Finds the denials in a part that has no translation, such as a form's controls.
    pub fn denials_in(&mut self, part: &Element, path: &str) {
        let path = part.text("Name").map_or_else(|| path.into(), |name| format!("{path} `{name}`"));
        self.denial(part, &path);
        part.children.iter().for_each(|child| self.denials_in(child, &path));
    }
}
