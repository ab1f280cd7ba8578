//! The settings that a connection starts with.

use super::Snapshot;
use super::acting::Acting;
use crate::access::Identity;
use crate::rewrite::{
    Environment, FIXED_SETTINGS, Fills, Refusal, Setting, Settings, attribute_in, check_setting, role, setting_of,
};
use crate::sql::Encoding;

/// Settings by name, with their values in the server's encoding.
type Defaults = Vec<(String, Vec<u8>)>;

/// Checks the settings that the client asks for. Returns the values that the connection starts with, and that RESET
/// goes back to.
pub fn defaults(
    snapshot: &Snapshot,
    login: &Identity,
    acting: &mut Acting,
    mut asked: Vec<(String, String)>,
) -> Result<(Settings, Defaults), Refusal> {
    let mut settings = Settings { context: login.context.clone(), ..Settings::new(&login.user) };
    let environment = |settings: &Settings, acting: &mut Acting| {
        let (Snapshot { generation, rules, roster }, particulars) = (snapshot, acting.particulars(snapshot));
        Environment::of_session(*generation, rules, roster, login.clone(), settings, Fills::default(), particulars)
    };
    if let Some(voucher) = acting.vouchers.find(&acting.ticket) {
        settings.user_id.clone_from(&voucher.proof.user);
    }
    let mut current = environment(&settings, acting);
    asked.retain(|(name, value)| !name.eq_ignore_ascii_case(role::ROLE) || value != role::NO_ROLE);
    for (name, _) in asked.iter_mut().filter(|(name, value)| role::chooses_user(&current, name, Some(value))) {
        *name = Setting::UserId.name().into();
    }
    // These two decide who may set the others.
    asked.sort_by_key(|(name, _)| ![Setting::SysadminMode, Setting::UserId].map(Some).contains(&Setting::named(name)));
    for (name, value) in &asked {
        check_setting(&current, name, Some(value))?;
        if let Some(setting) = Setting::named(name) {
            settings.set(setting, value);
            current = environment(&settings, acting);
        }
    }
    acting.defined = current.choosable_attributes().cloned().collect();
    let mut attributes = Vec::new();
    for attribute in &acting.defined {
        let is_it = |name: &str| attribute_in(name).is_some_and(|name| name.eq_ignore_ascii_case(attribute));
        let value = asked.extract_if(.., |(name, _)| is_it(name)).last().map(|(_, value)| value).unwrap_or_default();
        acting.particulars.chosen.extend((!value.is_empty()).then(|| (attribute.clone(), value.clone())));
        attributes.push((setting_of(attribute), value));
    }
    asked.extend(attributes);
    environment(&settings, acting).fault.map_or(Ok(()), Err)?;

    let switch = |on| if on { "on" } else { "off" };
    let own = [
        (Setting::UserId.name(), settings.user_id.as_str()),
        (Setting::Context.name(), &settings.context),
        (Setting::GenerateOnly.name(), switch(settings.generate_only)),
        (Setting::SysadminMode.name(), switch(settings.sysadmin_mode)),
    ];
    // The database does not convert the startup packet.
    let encoding = Encoding::named("SQL_ASCII", &snapshot.rules.catalog.server.encoding).unwrap_or(Encoding::Utf8);
    let all = asked.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(FIXED_SETTINGS).chain(own);
    let defaults = all.map(|(name, value)| (name.into(), encoding.encode_lossily(value).into_owned())).collect();
    Ok((settings, defaults))
}
