//! The values that a token or the directory gives a user's attributes.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Proof;
use super::claims::{Claims, items};
use crate::policy::{Attribute, AttributeValue, Model};
use crate::sql::tree;

/// From here on, a number that is not read as an integer may have been rounded to another.
const MAX_EXACT_NUMBER: f64 = (1_u64 << 53) as f64;

/// What came with the credentials.
pub(super) enum Vouched {
    Nothing,
    Claims(Claims),
    /// By the directory's names. `None` for values that are not text, or not whole.
    Entry(BTreeMap<String, Option<Vec<String>>>),
}

impl Proof {
    /// The text of each attribute that it has a value for. `None` if that has the wrong form, such as a list for one value.
    pub(crate) fn attributes(&self, model: &Model) -> BTreeMap<String, Option<String>> {
        let value = |attribute: &Attribute| match &self.vouched {
            Vouched::Nothing => None,
            Vouched::Claims(claims) => Some(of_claim(attribute, claims.get(attribute.claim.as_ref()?)?)),
            Vouched::Entry(entry) => match entry.get(&attribute.directory.as_ref()?.value)?.as_deref() {
                Some([]) => None,
                Some(all) if attribute.is_array() => Some(Some(AttributeValue::List(all.into()))),
                Some([only]) => Some(Some(AttributeValue::One(only.clone()))),
                _ => Some(None),
            },
        };
        let text = |(name, attribute): (&String, _)| Some((name.clone(), value(attribute)?.map(|it| it.text())));
        model.attributes.iter().filter_map(text).collect()
    }
}

/// Issuers send a list of one as that one value.
fn of_claim(attribute: &Attribute, claim: &Value) -> Option<AttributeValue> {
    let is_json = matches!(tree::words(&attribute.type_name.names)[..], [.., "json" | "jsonb"]);
    let text = |value: &Value| match value {
        _ if is_json => Some(value.to_string()),
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if number.is_f64() && number.as_f64()?.abs() >= MAX_EXACT_NUMBER => None,
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    };
    match attribute.is_array() {
        true => items(claim).iter().map(text).collect::<Option<_>>().map(AttributeValue::List),
        false => text(claim).map(AttributeValue::One),
    }
}
