//! The format as a JSON Schema, so that editors complete and check policy files.

use serde_json::{Map, Value, json};

use super::format::{FILE, Kind, Section};

/// In draft 7, which editors support best.
pub fn json_schema() -> Value {
    let mut definitions = Map::new();
    let mut schema = record(&FILE, &mut definitions);
    schema.insert("$schema".into(), "http://json-schema.org/draft-07/schema#".into());
    schema.insert("title".into(), "xds policy file".into());
    schema.insert("definitions".into(), definitions.into());
    schema.into()
}

fn record(section: &Section, definitions: &mut Map<String, Value>) -> Map<String, Value> {
    let mut properties = Map::new();
    for key in section.keys() {
        let mut schema = value(&key.kind, definitions);
        if let Some(schema) = schema.as_object_mut() {
            schema.insert("description".into(), key.doc.into());
        }
        properties.insert(key.name.into(), schema);
    }
    let required: Vec<_> = section.keys().filter(|it| it.required && it.unless.is_empty()).map(|it| it.name).collect();
    let replaceable = section.keys().filter(|key| !key.unless.is_empty());
    let choices: Vec<_> =
        replaceable.map(|key| json!({"oneOf": [{"required": [key.name]}, {"required": key.unless}]})).collect();
    let mut schema = Map::from_iter([
        ("type".into(), if required.is_empty() { json!(["object", "null"]) } else { json!("object") }),
        ("properties".into(), properties.into()),
        ("required".into(), required.into()),
        ("additionalProperties".into(), false.into()),
    ]);
    schema.extend((!choices.is_empty()).then(|| ("allOf".into(), choices.into())));
    schema
}

fn value(kind: &Kind, definitions: &mut Map<String, Value>) -> Value {
    match kind {
        // An editor takes `007` for a number and `true` for a boolean, where the proxy reads text.
        Kind::Prose => json!({"type": ["string", "number", "boolean", "null"]}),
        Kind::Text => json!({"type": ["string", "number", "boolean"]}),
        Kind::Flag => {
            json!({"anyOf": [{"type": "boolean"}, in_any_case(&["true", "false", "yes", "no", "on", "off"])]})
        }
        Kind::Version => json!({"enum": [1, "1"]}),
        Kind::Choice(names) => json!({"anyOf": [{"enum": names}, in_any_case(names)]}),
        Kind::List(item) => json!({"type": ["array", "null"], "items": value(item, definitions)}),
        Kind::Named(entry) => json!({"type": ["object", "null"], "additionalProperties": value(entry, definitions)}),
        Kind::Either(single, compound) => {
            let either = [value(single, definitions), value(compound, definitions)];
            json!({"anyOf": either, "not": {"type": "null"}})
        }
        Kind::Record(section) => {
            let name = section.noun.replace(' ', "_");
            if !definitions.contains_key(&name) {
                // Taking the name first ends the recursion of constrained tables.
                definitions.insert(name.clone(), Value::Null);
                let schema = record(section, definitions);
                definitions.insert(name.clone(), schema.into());
            }
            // Draft 7 ignores a description that stands beside a `$ref`.
            json!({"allOf": [{"$ref": format!("#/definitions/{name}")}]})
        }
    }
}

/// JSON Schema's patterns have no flag for letter case.
fn in_any_case(names: &[&str]) -> Value {
    let letter = |c: char| format!("[{}{}]", c.to_ascii_uppercase(), c.to_ascii_lowercase());
    let alternatives: Vec<String> = names.iter().map(|name| name.chars().map(letter).collect()).collect();
    json!({"type": "string", "pattern": format!("^({})$", alternatives.join("|"))})
}
