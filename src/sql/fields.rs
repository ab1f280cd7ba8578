//! A parse tree in its serialized form, where a search can overlook no kind of node.
//!
//! A node there is `{"node": {"Kind": fields}}`.

use serde_json::Value;

use super::Node;

pub fn serialized(node: &Node) -> Value {
    // Serializing fails only for a map whose keys are not strings, and the tree has no maps.
    serde_json::to_value(node).unwrap_or_default()
}

/// Calls `enter` with each field and node below `value`, and goes into those for which it returns true.
pub fn walk<'a>(value: &'a Value, enter: &mut impl FnMut(&str, &'a Value) -> bool) {
    let fields = value.as_object().into_iter().flatten().map(|(key, field)| (key.as_str(), field));
    for (key, child) in fields.chain(value.as_array().into_iter().flatten().map(|item| ("", item))) {
        if enter(key, child) {
            walk(child, enter);
        }
    }
}

pub fn items<'a>(fields: &'a Value, key: &str) -> &'a [Value] {
    fields.get(key).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// The fields of each node of this `kind` in the list `key`.
pub fn nodes<'a>(
    fields: &'a Value,
    key: &str,
    kind: &'static str,
) -> impl Iterator<Item = &'a Value> + Clone + use<'a> {
    items(fields, key).iter().filter_map(move |item| item.get("node")?.get(kind))
}

/// The parts of the dotted name in `key`.
pub fn words<'a>(fields: &'a Value, key: &str) -> Vec<&'a str> {
    nodes(fields, key, "String").map(|word| text(word, "sval")).collect()
}

pub fn text<'a>(fields: &'a Value, key: &str) -> &'a str {
    fields.get(key).and_then(Value::as_str).unwrap_or_default()
}

pub fn number(fields: &Value, key: &str) -> Option<i32> {
    fields.get(key)?.as_i64()?.try_into().ok()
}
