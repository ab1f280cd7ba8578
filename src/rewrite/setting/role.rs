//! `role` as another name of `xds.user_id`.

use crate::rewrite::Environment;

pub const ROLE: &str = "role";
/// The value that stands for the default.
pub const NO_ROLE: &str = "none";

/// Whether giving the setting `name` this value chooses the acting user. `None` is its default.
///
/// An administrator can also take a role of the database, as migrations do. So for one, it only does if the value is
/// a user of the proxy's, or if there is an acting user to leave.
pub fn chooses_user(environment: &Environment, name: &str, value: Option<&str>) -> bool {
    let is_role = name.eq_ignore_ascii_case(ROLE);
    let value = value.filter(|value| !is_role || *value != NO_ROLE);
    (is_role || value.is_none() && name.eq_ignore_ascii_case("session_authorization"))
        && (!environment.rights.is_administrator()
            || value.map_or(environment.acts_for_another(), |user| environment.roster.identity(user).is_some()))
}
