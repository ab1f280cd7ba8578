//! An AxSecurityPolicy, with its context and its tree of constrained tables.

use std::collections::BTreeSet;

use super::expression::Scope;
use super::metadata::{Kind, Object};
use super::translation::{Source, Translation};
use super::xml::Element;
use crate::import::yaml::Mapping;
use crate::policy::{Choice, Operation};

pub fn policy<'a>(translation: &mut Translation<'a>, object: &'a Object) -> Option<(String, Mapping)> {
    let xml = &object.xml;
    let mut keys = translation.about(xml);
    let (Some(table), Some(query)) = (xml.text("PrimaryTable"), xml.text("Query")) else {
        translation.gap("it lacks a PrimaryTable or a Query; write `primary_table` and `query`, or delete the policy");
        return Some((xml.name().into(), keys));
    };
    let primary = translation.source(table);
    let fallback = if xml.text("Operation").is_some() { "AllOperations" } else { "Select" };
    // AX's defaults govern less than a reader expects, so they are written out.
    let constrained = translation.flag(xml, "ConstrainedTable", false);
    keys.text("primary_table", translation.table_name(primary))
        .text("query", translation.query(query, primary))
        .flag("constrained_table", constrained)
        .text("operation", translation.choice(xml, "Operation", Operation::NAMES).unwrap_or(fallback))
        .extend(context(translation, xml))
        .optional("policy_group", xml.text("PolicyGroup"));
    if translation.flag(xml, "UseNotExistJoin", false) {
        keys.flag("use_not_exists_join", true);
    }
    if !translation.flag(xml, "Enabled", true) {
        keys.flag("enabled", false);
    }
    let mut seen = constrained.then(|| primary.table.to_lowercase()).into_iter().collect();
    keys.section("constrained_tables", constrained_tables(translation, xml, primary, &mut seen));
    Some((xml.name().into(), keys))
}

fn context(translation: &mut Translation<'_>, xml: &Element) -> Mapping {
    let mut keys = Mapping::default();
    let stated = translation.choice(xml, "ContextType", &["ContextString", "RoleName", "RoleProperty"]);
    match (stated.unwrap_or("ContextString"), xml.text("ContextString")) {
        ("RoleName", _) => {
            if xml.text("RoleName").is_none() {
                translation.gap("its ContextType is RoleName, but it names no role; write `role_name`");
            }
            let role = translation.reference(xml, "RoleName", Kind::Role).or(xml.text("RoleName"));
            keys.text("context_type", "RoleName").optional("role_name", role)
        }
        ("RoleProperty", string) => {
            let known = string.and_then(|string| translation.context_string(string));
            if known.is_none() {
                let string = string.unwrap_or_default();
                translation
                    .gap(format!("no role has its ContextString `{string}`; give that `context_string` to its roles"));
            }
            keys.text("context_type", "RoleProperty").optional("context_string", known.or(string))
        }
        (_, Some(string)) => keys.text("context_type", "ContextString").text("context_string", string),
        (_, None) => {
            translation.note("It states no context, so it is read as applying to everyone.");
            keys.text("context_type", "Always")
        }
    };
    keys
}

/// `seen` holds the tables that the policy constrains so far.
fn constrained_tables<'a>(
    translation: &mut Translation<'a>,
    xml: &'a Element,
    parent: Source<'a>,
    seen: &mut BTreeSet<String>,
) -> Mapping {
    let (mut nodes, mut siblings) = (Mapping::default(), BTreeSet::new());
    for entity in translation.items(xml, "ConstrainedTables", "AxSecurityPolicyConstrainedEntity") {
        let Some(name) = entity.text("Name") else {
            translation.gap("a constrained table has no Name; add it under `constrained_tables`");
            continue;
        };
        let child = translation.source(name);
        let constrained = translation.flag(entity, "Constrained", false);
        if !siblings.insert(name.to_lowercase()) | (constrained && !seen.insert(name.to_lowercase())) {
            translation.gap(format!(
                "`{name}` is in the tree twice, and here a row passes by either path; keep one, or make a policy of each"
            ));
        }
        let mut node = Mapping::default();
        node.text("relation", relation(translation, entity, child, parent));
        if !constrained {
            node.flag("constrained", false);
        }
        node.section("constrained_tables", constrained_tables(translation, entity, child, seen));
        nodes.declare(&translation.table_name(child), node);
    }
    nodes
}

fn relation<'a>(translation: &mut Translation<'a>, entity: &Element, child: Source<'a>, parent: Source<'a>) -> String {
    let condition = match (entity.text("Value"), entity.text("TableRelation")) {
        (Some(value), _) => translation.expression(value, &Scope { own: child, visible: &[parent, child] }, None),
        (None, name @ Some(_)) => translation.relation(name, child, parent),
        (None, None) => Err("it has neither a TableRelation nor a Value".into()),
    };
    let what = format!("the relation of {} to {}", child.table, parent.table);
    let sql = condition.unwrap_or_else(|cause| translation.fill_in(&what, &cause));
    // Also beside a gap: whoever fills it copies AX's relation, which does not state the company.
    translation.same_company(child, parent).into_iter().fold(sql, |sql, company| format!("{sql} AND {company}"))
}

impl<'a> Translation<'a> {
    /// The one spelling of a role's context string: AX ignores its case, and policy files do not.
    pub fn context_string(&self, string: &str) -> Option<&'a str> {
        let mut strings = self.metadata.all(Kind::Role).filter_map(|role| role.xml.text("ContextString"));
        strings.find(|known| known.to_lowercase() == string.to_lowercase())
    }
}
