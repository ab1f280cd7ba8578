//! Menu items, configuration keys and licence codes.

use super::metadata::{Kind, Object};
use super::translation::Translation;
use crate::import::yaml::Mapping;

const USER_LICENSES: [&str; 8] =
    ["None", "Server", "SelfServe", "Universal", "Task", "Activity", "Functional", "Enterprise"];

/// Menu items of different kinds often have the same name.
pub fn entry_point_name(menu_item: &Object) -> String {
    let suffix = match menu_item.kind {
        Kind::Action => ".Action",
        Kind::Output => ".Output",
        _ => "",
    };
    format!("{}{suffix}", menu_item.xml.name())
}

pub fn menu_item<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let xml = &object.xml;
    translation.gates(xml);
    let mut keys = translation.about(xml);
    keys.optional("configuration_key", translation.reference(xml, "ConfigurationKey", Kind::ConfigurationKey));
    for (property, key) in [("ViewUserLicense", "view_user_license"), ("MaintainUserLicense", "maintain_user_license")]
    {
        let license = match translation.choice(xml, property, &USER_LICENSES) {
            Some("None" | "Server") => None,
            Some("Universal") => Some("SelfServe"),
            Some("Activity") => Some("Task"),
            same => same,
        };
        keys.optional(key, license);
    }
    Some((entry_point_name(object), keys))
}

pub fn configuration_key<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let xml = &object.xml;
    let mut keys = translation.about(xml);
    keys.optional("parent", translation.reference(xml, "ParentKey", Kind::ConfigurationKey));
    keys.optional("license_code", translation.reference(xml, "LicenseCode", Kind::LicenseCode));
    if !(translation.flag(xml, "Enabled", true) && translation.flag(xml, "EnabledByDefault", true)) {
        keys.flag("enabled", false);
    }
    Some((xml.name().into(), keys))
}

pub fn license_code<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let mut keys = translation.about(&object.xml);
    let prerequisite = |number| translation.reference(&object.xml, &format!("Prerequisite{number}"), Kind::LicenseCode);
    keys.list("prerequisites", (1..=5).filter_map(prerequisite));
    Some((object.xml.name().into(), keys))
}
