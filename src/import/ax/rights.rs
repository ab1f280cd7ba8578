//! Roles, duties and privileges.

use std::collections::{BTreeMap, BTreeSet};

use super::licensing::entry_point_name;
use super::metadata::{Kind, Metadata, Object};
use super::translation::Translation;
use super::xml::Element;
use crate::import::yaml::Mapping;
use crate::policy::{Level, SYSTEM_ADMINISTRATOR};

const BYPASS_ROLE: &str = "XDSDataAccessPolicyBypassRole";
const DISABLED: &str = "It is disabled, so it is written without grants.";

type Levels = BTreeMap<String, Level>;

pub fn role<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let xml = &object.xml;
    if xml.has("Name", SYSTEM_ADMINISTRATOR) {
        translation.note("It is left out, since a role of this name is built in.");
        return None;
    }
    let mut keys = translation.about(xml);
    keys.optional("context_string", xml.text("ContextString").and_then(|string| translation.context_string(string)));
    if is_enabled(translation, xml) {
        let mut privileges = references(translation, xml, "Privileges", Kind::Privilege);
        privileges.extend(own_privilege_name(xml));
        let mut sub_roles = references(translation, xml, "SubRoles", Kind::Role);
        if sub_roles.extract_if(.., |role| role.eq_ignore_ascii_case(SYSTEM_ADMINISTRATOR)).count() > 0 {
            translation
                .gap(format!("it includes {SYSTEM_ADMINISTRATOR}; add that to `sub_roles` if it may do anything"));
        }
        keys.list("duties", references(translation, xml, "Duties", Kind::Duty));
        keys.list("privileges", privileges).list("sub_roles", sub_roles);
    }
    Some((xml.name().into(), keys))
}

pub fn duty<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let mut keys = translation.about(&object.xml);
    if is_enabled(translation, &object.xml) {
        keys.list("privileges", references(translation, &object.xml, "Privileges", Kind::Privilege));
    }
    Some((object.xml.name().into(), keys))
}

pub fn privilege<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let xml = &object.xml;
    let mut keys = translation.about(xml);
    if is_enabled(translation, xml) {
        keys.extend(direct_access(translation, xml)).section("entry_points", written(entry_points(translation, xml)));
        for entity in xml.list("DataEntityPermissions") {
            let name = entity.name();
            translation
                .gap(format!("the data entity `{name}` has no translation; grant its view or tables under `tables`"));
            translation.denials_in(entity, "the data entity");
        }
        xml.list("FormControlOverrides").for_each(|form| translation.denials_in(form, "the form"));
    }
    Some((xml.name().into(), keys))
}

/// What a role holds without a privilege.
pub fn own_privilege<'a>(translation: &mut Translation<'a>, role: &'a Object) -> Option<(String, Mapping)> {
    let name = own_privilege_name(&role.xml).filter(|_| !role.xml.has("Enabled", "No"))?;
    // The role has these already.
    translation.gaps.clear();
    let mut keys = direct_access(translation, &role.xml);
    keys.list("code_permissions", role.xml.has("Name", BYPASS_ROLE).then_some("SkipXds"));
    Some((name, keys))
}

/// They have no files of their own, so each that a privilege names is declared.
pub fn service_operations(metadata: &Metadata) -> BTreeSet<String> {
    let references = metadata.all(Kind::Privilege).flat_map(|privilege| privilege.xml.list("EntryPoints"));
    references.filter_map(service_operation).collect()
}

fn service_operation(reference: &Element) -> Option<String> {
    let name = format!("{}/{}", reference.text("ObjectName")?, reference.text("ObjectChildName")?);
    reference.has("ObjectType", "ServiceOperation").then_some(name)
}

fn own_privilege_name(role: &Element) -> Option<String> {
    let has_one = role.list("DirectAccessPermissions").next().is_some() || role.has("Name", BYPASS_ROLE);
    has_one.then(|| format!("{}.Direct", role.name()))
}

fn is_enabled(translation: &mut Translation<'_>, xml: &Element) -> bool {
    let enabled = translation.flag(xml, "Enabled", true);
    if !enabled {
        translation.note(DISABLED);
    }
    enabled
}

fn references<'a>(translation: &mut Translation<'a>, xml: &'a Element, list: &'a str, kind: Kind) -> BTreeSet<String> {
    let items = translation.items(xml, list, &format!("{}Reference", kind.tag()));
    items.into_iter().filter_map(|item| Some(translation.find(kind, item.name())?.xml.name().into())).collect()
}

fn direct_access<'a>(translation: &mut Translation<'a>, xml: &'a Element) -> Mapping {
    let (mut tables, mut fields) = (Levels::new(), Levels::new());
    for permission in translation.items(xml, "DirectAccessPermissions", "AxSecurityDataEntityReference") {
        let table = translation.source(permission.name());
        if table.is_temporary() {
            continue;
        }
        if table.xml.is_none() {
            let name = table.table;
            translation.gap(format!("the AxTable `{name}` is missing; declare its protected fields under `tables`"));
        }
        let level = translation.level(permission, &format!("the table `{}`", table.table), table.has_periods());
        raise(&mut tables, translation.table_name(table), level);
        for field in translation.items(permission, "Fields", "AxSecurityDataEntityFieldReference") {
            let what = format!("the field `{}.{}`", table.table, field.name());
            let own = translation.level(field, &what, false);
            if table.field(field.name()).is_some_and(|declared| declared.has("AosAuthorization", "Yes")) {
                let column = translation.column_name(table, field.name());
                raise(&mut fields, format!("{}.{column}", translation.table_name(table)), own);
            } else if own < level.min(Level::Create) {
                translation.gap(format!(
                    "{what} is granted less than its table, but is not protected; give it `aos_authorization: true`, \
                     and grant it under `fields`"
                ));
            }
        }
    }
    let mut keys = Mapping::default();
    keys.section("tables", written(tables)).section("fields", written(fields));
    keys
}

fn entry_points<'a>(translation: &mut Translation<'a>, xml: &'a Element) -> Levels {
    let mut levels = Levels::new();
    for reference in translation.items(xml, "EntryPoints", "AxSecurityEntryPointReference") {
        let what = format!("the entry point `{}`", reference.name());
        let level = translation.level(reference, &what, false);
        // Its tables are not known, so neither is whether one of them has periods.
        if level > Level::Correct && reference.child("Grant").is_some_and(|grant| !grant.has("Correct", "Allow")) {
            translation.note(format!(
                "Delete on {what} includes Correct, which AX does not allow here. It matters on a date-effective table."
            ));
        }
        reference.list("Forms").for_each(|form| translation.denials_in(form, "the form"));
        let tag = format!("Ax{}", reference.text("ObjectType").unwrap_or_default());
        let kind =
            [Kind::Display, Kind::Action, Kind::Output].into_iter().find(|it| it.tag().eq_ignore_ascii_case(&tag));
        match (service_operation(reference), kind.zip(reference.text("ObjectName"))) {
            (Some(operation), _) => {
                let invokes = reference.child("Grant").is_some_and(|grant| grant.has("Invoke", "Allow"));
                raise(&mut levels, operation, if invokes { level.max(Level::Read) } else { level });
            }
            (None, Some((kind, name))) => {
                if let Some(item) = translation.find(kind, name) {
                    raise(&mut levels, entry_point_name(item), level);
                }
            }
            (None, None) => {
                translation.gap(format!("{what} is no menu item or service operation; add it under `entry_points`"));
            }
        }
    }
    levels
}

fn raise(levels: &mut Levels, name: String, level: Level) {
    let known = levels.entry(name).or_default();
    *known = level.max(*known);
}

fn written(levels: Levels) -> Mapping {
    let mut mapping = Mapping::default();
    for (name, level) in levels {
        mapping.text(&name, format!("{level:?}"));
    }
    mapping
}
