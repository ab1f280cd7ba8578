//! The settings by which PostgreSQL reads, prints and converts values. A client may change them, and a rule must not follow.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::{Client, Error, Row, SimpleQueryMessage};

use super::types::{DATE, INTERVAL, TIMESTAMP, TIMESTAMPTZ, TIMETZ};
use super::{Catalog, FIRST_USER_OID, Oid, Type};
use crate::sql::{identifier, literal};

/// Such settings, by their names.
pub(crate) type Formats = BTreeSet<&'static str>;

pub(crate) const TIME_ZONE: &str = "TimeZone";
pub(crate) const FLOAT_DIGITS: &str = "extra_float_digits";
pub(crate) const MONEY_LOCALE: &str = "lc_monetary";

/// With these, a value's text reads the same under any settings.
pub(crate) const EXACT_FORMATS: [(&str, &str); 3] =
    [("DateStyle", "ISO"), ("IntervalStyle", "iso_8601"), (FLOAT_DIGITS, "3")];

/// Quoted constants with their types, each as the database reads it under its defaults, in a text that no setting
/// moves. `None` if it has no such text, or the database has not said.
#[derive(Default)]
pub(crate) struct Literals(BTreeMap<(Oid, String), Option<String>>);

pub(super) fn default(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    catalog.formats.insert(row.try_get("name")?, row.try_get("reset_val")?);
    Ok(())
}

impl Catalog {
    /// Each setting, with the value that a connection has unless its client chooses another.
    pub(crate) fn default_formats(&self) -> &BTreeMap<String, String> {
        &self.formats
    }

    /// The settings on which the text of a value of this type depends.
    pub(crate) fn formats_of(&self, type_oid: Oid) -> Formats {
        let mut all = Formats::new();
        self.holds(type_oid, &mut |found| {
            all.extend(match if found.oid < FIRST_USER_OID { found.name.as_str() } else { "" } {
                "date" | "timestamp" | "datemultirange" | "tsmultirange" => &["DateStyle"][..],
                "timestamptz" | "tstzmultirange" => &["DateStyle", TIME_ZONE],
                "timetz" => &[TIME_ZONE],
                "interval" => &["IntervalStyle"],
                "float4" | "float8" => &[FLOAT_DIGITS],
                "bytea" => &["bytea_output"],
                "money" => &[MONEY_LOCALE],
                "xml" => &["xmlbinary", "xmloption"],
                _ if found.category == b'G' => &[FLOAT_DIGITS],
                _ => &[],
            });
            false
        });
        all
    }

    /// Whether a client's settings can make `text` another value of this type.
    pub(crate) fn is_read_by_format(&self, type_oid: Oid, text: &str) -> bool {
        self.holds(type_oid, &mut |found| match found.oid {
            DATE | TIMESTAMP | TIMESTAMPTZ | TIMETZ => true,
            // In the standard's style, a leading minus applies to every field.
            INTERVAL => text.contains('-'),
            oid => {
                oid < FIRST_USER_OID
                    && matches!(&*found.name, "money" | "datemultirange" | "tsmultirange" | "tstzmultirange")
            }
        })
    }
}

impl Literals {
    /// Asks the database about those of `wanted` that the `earlier` answers do not cover.
    pub async fn read(
        wanted: BTreeSet<(Oid, String)>,
        catalog: &Catalog,
        earlier: Option<(&Self, &Catalog)>,
        client: &Client,
        deadline: Instant,
    ) -> Self {
        let earlier = earlier.filter(|(_, before)| before.formats == catalog.formats).map(|(known, _)| &known.0);
        let answer = async |key: (Oid, String)| {
            let known = earlier.and_then(|known| known.get(&key)?.clone());
            let exact = match catalog.type_of(key.0).filter(|_| known.is_none() && can_be_fixed(catalog, &key)) {
                Some(found) => timeout_at(deadline, exact_text(client, found, &key.1)).await.ok().flatten(),
                None => known,
            };
            (key, exact)
        };
        Self(join_all(wanted.into_iter().map(answer)).await.into_iter().collect())
    }

    /// `None` for a constant that is not one of the policy files'.
    pub fn get(&self, type_oid: Oid, text: &str) -> Option<Option<&str>> {
        self.0.get(&(type_oid, text.into())).map(Option::as_deref)
    }
}

/// Some words stand for another value each day, and money has no text that every locale reads alike.
fn can_be_fixed(catalog: &Catalog, (type_oid, text): &(Oid, String)) -> bool {
    let text = text.to_ascii_lowercase();
    !["now", "today", "tomorrow", "yesterday"].iter().any(|word| text.contains(word))
        && !catalog.formats_of(*type_oid).contains(MONEY_LOCALE)
}

/// The constant is read when the statement is parsed, before the settings change, and printed after.
async fn exact_text(client: &Client, found: &Type, text: &str) -> Option<String> {
    let changes = EXACT_FORMATS.map(|(name, value)| format!("pg_catalog.set_config('{name}', '{value}', true)"));
    let (schema, name) = (identifier(&found.schema), identifier(&found.name));
    let query = format!("SELECT {}::{schema}.{name}, {}", literal(text), changes.join(", "));
    client.simple_query(&query).await.ok()?.iter().find_map(|answer| match answer {
        SimpleQueryMessage::Row(row) => row.get(0).map(Into::into),
        _ => None,
    })
}
