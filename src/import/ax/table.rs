//! An AxTable's security properties, or the construct that it is.

use super::metadata::{Kind, Object};
use super::translation::{Source, Translation};
use super::xml::Element;
use crate::import::yaml::Mapping;
use crate::policy::{AosAuthorization, Choice};

pub fn construct<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let table = translation.source(object.xml.name());
    let code = table.construct_method()?.text("Source").unwrap_or_default().to_ascii_lowercase();
    let per_session = code.contains("::persession") && !code.contains("::perinvocation");
    let company = (table.is_per_company() == Some(true)).then_some("DataAreaId");
    let fields = object.xml.list("Fields").map(Element::name).chain(company);
    let columns: Vec<_> = fields.map(|field| translation.column_name(table, field)).collect();
    let hole =
        translation.fill_in(&format!("the query that gives {}", columns.join(", ")), "it is the X++ method `xds`");
    let mut keys = translation.about(&object.xml);
    keys.text("query", format!("SELECT {hole}"));
    keys.text("refresh_frequency", if per_session { "PerSession" } else { "PerInvocation" });
    Some((translation.table_name(table), keys))
}

pub fn table<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let (xml, table) = (&object.xml, translation.source(object.xml.name()));
    if table.is_temporary() {
        return None;
    }
    translation.gates(xml);
    if let Some(base) = xml.text("Extends") {
        translation.gap(format!("it extends `{base}`; make it inherit from that table, or repeat that table's rules"));
    }
    // In AX, forms guard a table with `None`. A client of the proxy sends SQL, so the closed default applies instead.
    let authorization =
        translation.choice(xml, "AosAuthorization", AosAuthorization::NAMES).filter(|value| *value != "None");
    if let Some(open) = authorization.filter(|value| !value.contains("Read")) {
        translation.note(format!("With {open}, every user of the proxy may read it."));
    }
    let mut keys = Mapping::default();
    keys.optional("aos_authorization", authorization)
        .optional("configuration_key", translation.reference(xml, "ConfigurationKey", Kind::ConfigurationKey))
        .section("fields", fields(translation, xml, table))
        .section("aos_validate", validations(translation, xml));
    translation.choice(xml, "ValidTimeStateFieldType", &["None", "Date", "UtcDateTime"]);
    if table.has_periods() {
        keys.section("valid_time_state", periods(translation, xml, table));
    }
    (!keys.is_empty() || !translation.gaps.is_empty()).then(|| (translation.table_name(table), keys))
}

fn fields(translation: &mut Translation<'_>, xml: &Element, table: Source<'_>) -> Mapping {
    let mut fields = Mapping::default();
    for field in xml.list("Fields") {
        translation.gates(field);
        let mut keys = Mapping::default();
        if translation.flag(field, "AosAuthorization", false) {
            keys.flag("aos_authorization", true);
        }
        keys.optional("configuration_key", translation.reference(field, "ConfigurationKey", Kind::ConfigurationKey));
        fields.section(&translation.column_name(table, field.name()), keys);
    }
    fields
}

fn validations(translation: &mut Translation<'_>, xml: &Element) -> Mapping {
    let mut conditions = Mapping::default();
    for action in ["read", "insert", "update", "delete"] {
        if let Some(method) = xml.methods().find(|method| method.has("Name", &format!("aosValidate{action}"))) {
            conditions.text(action, translation.fill_in(method.name(), "it is an X++ method"));
        }
    }
    conditions
}

fn periods(translation: &Translation<'_>, xml: &Element, table: Source<'_>) -> Mapping {
    let index = xml.list("Indexes").find(|index| index.has("ValidTimeStateKey", "Yes"));
    let indexed = index.into_iter().flat_map(|index| index.list("Fields"));
    let identifying =
        indexed.filter(|field| !field.has("DataField", "ValidFrom") && !field.has("DataField", "ValidTo"));
    let company = (index.is_some() && table.is_per_company() == Some(true)).then_some("DataAreaId");
    let key = company.into_iter().chain(identifying.filter_map(|field| field.text("DataField")));
    let column = |field| translation.column_name(table, field);
    let mut keys = Mapping::default();
    keys.text("from", column("ValidFrom")).text("to", column("ValidTo")).list("key", key.map(column));
    keys
}
