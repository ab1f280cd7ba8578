//! `xds.attribute.NAME`, by which a trusted application gives an attribute its value.

use crate::access::Rights;
use crate::policy::Attribute;
use crate::rewrite::attribute::has_role;
use crate::rewrite::{Enforced, Environment, Refusable, Refusal};
use crate::sql::{identifier, literal};

const PREFIX: &str = "xds.attribute.";

/// The part of a setting's name that names an attribute.
pub(crate) fn attribute_in(setting: &str) -> Option<&str> {
    setting.split_at_checked(PREFIX.len()).filter(|(start, _)| start.eq_ignore_ascii_case(PREFIX)).map(|(_, name)| name)
}

pub(crate) fn setting_of(attribute: &str) -> String {
    format!("{PREFIX}{}", attribute.to_ascii_lowercase())
}

/// It is the login that is trusted, whoever it acts for.
pub(crate) fn may_choose(login: &Rights, attribute: &Attribute) -> bool {
    login.is_administrator() || attribute.set_by.iter().any(|role| has_role(login, role))
}

impl Environment {
    /// The attributes that the login may set.
    pub(crate) fn choosable_attributes(&self) -> impl Iterator<Item = &String> {
        let all = self.login.rules.model.attributes.iter();
        all.filter(|(_, attribute)| may_choose(&self.login, attribute)).map(|(name, _)| name)
    }
}

impl Enforced {
    /// SHOW takes no snapshot, but fails on a setting that the connection has never had.
    pub(crate) fn show_attribute(name: &str, is_defined: bool) -> Self {
        Self::own(match is_defined {
            true => format!("SHOW {PREFIX}{}", identifier(&name.to_ascii_lowercase())),
            false => format!("SELECT pg_catalog.current_setting({}, true)", literal(&setting_of(name))),
        })
    }
}

/// Anyone may reset one. The value is judged once the database has it.
pub(super) fn check(environment: &Environment, name: &str, is_reset: bool) -> Refusable<()> {
    let (login, setting) = (&environment.login, setting_of(name));
    match login.rules.model.attributes.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)) {
        None => Err(Refusal::new("42704", format!("unrecognized configuration parameter \"{setting}\""))
            .hint("The policy files declare no attribute of that name.")),
        Some((_, attribute)) if is_reset || may_choose(login, attribute) => Ok(()),
        Some(_) => Err(Refusal::denied(
            format!("permission denied to set parameter \"{setting}\""),
            "The login needs a role that the attribute lists in `set_by`.",
        )),
    }
}
