//! The definitions of views, and of functions whose bodies are in the standard's form.
//!
//! PostgreSQL stores these as trees, and locks the tables in one to print it. So they are read apart from the rest of
//! the catalog, and a lock on a table holds back only the definitions that use it and have changed.

use std::collections::{BTreeSet, HashMap};

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Row, Transaction};

use super::{Catalog, Oid, SKIP_LOCKS};
use crate::sql::mended;

/// A batch that meets a lock is tried again in so many parts.
const PARTS: usize = 8;
const PRINT: &str = include_str!("queries/definitions.sql");

type Texts = HashMap<Object, String>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Object {
    pub is_view: bool,
    pub oid: Oid,
}

/// What to do about a definition that cannot be read.
#[derive(Clone, Copy)]
pub(super) enum Locked<'a> {
    Fail,
    /// Take it from this catalog if it is unchanged, and otherwise note it as unread.
    Skip(Option<&'a Catalog>),
}

#[derive(Clone, Default)]
pub(super) struct Definitions {
    stamps: HashMap<Object, i64>,
    pub unread: BTreeSet<Object>,
}

impl Definitions {
    /// Returns their texts too.
    pub async fn read(transaction: &Transaction<'_>, locked: Locked<'_>) -> Result<(Self, Texts), Error> {
        let (mut found, mut texts) = (Self::default(), HashMap::new());
        for row in transaction.query_typed(include_str!("queries/stamps.sql"), &[]).await? {
            found.stamps.insert(Object { is_view: row.try_get(0)?, oid: row.try_get(1)? }, row.try_get(2)?);
        }
        transaction.batch_execute("SAVEPOINT unlocked").await?;
        let mut batches = vec![Vec::from_iter(found.stamps.keys().copied())];
        while let Some(mut batch) = batches.pop() {
            match (attempt(transaction, &batch, locked).await?, locked) {
                (Ok(printed), _) => texts.extend(printed),
                (Err(error), Locked::Fail) => return Err(error),
                (Err(_), Locked::Skip(earlier)) => {
                    let was_alone = batch.len() == 1;
                    batch.retain(|&object| {
                        let known = earlier.and_then(|earlier| found.unchanged_text(object, earlier));
                        known.map(|text| texts.insert(object, text.clone())).is_none()
                    });
                    match was_alone {
                        true => found.unread.extend(batch),
                        false => batches.extend(batch.chunks(batch.len() / PARTS + 1).map(Vec::from)),
                    }
                }
            }
        }
        transaction.batch_execute("RELEASE unlocked").await?;
        Ok((found, texts))
    }

    fn unchanged_text<'a>(&self, object: Object, earlier: &'a Catalog) -> Option<&'a String> {
        let before = &earlier.definitions;
        if before.unread.contains(&object) || before.stamps.get(&object) != self.stamps.get(&object) {
            return None;
        }
        match object.is_view {
            true => Some(&earlier.relation(object.oid)?.view.as_ref()?.definition),
            false => Some(&earlier.function(object.oid)?.source),
        }
    }
}

/// The outer error is one of the transaction itself.
async fn attempt(
    transaction: &Transaction<'_>,
    objects: &[Object],
    locked: Locked<'_>,
) -> Result<Result<Texts, Error>, Error> {
    if let Locked::Skip(_) = locked {
        transaction.batch_execute(SKIP_LOCKS).await?;
    }
    let printed = print(transaction.client(), objects).await;
    // This undoes the setting too, and gives back the locks that were got, for which a migration would wait.
    transaction.batch_execute("ROLLBACK TO unlocked").await?;
    Ok(printed)
}

async fn print(client: &Client, objects: &[Object]) -> Result<Texts, Error> {
    let (kinds, oids): (Vec<_>, Vec<_>) = objects.iter().map(|object| (object.is_view, object.oid)).unzip();
    let rows = client.query_typed(PRINT, &[(&kinds, Type::BOOL_ARRAY), (&oids, Type::OID_ARRAY)]).await?;
    let text = |row: &Row| {
        let (object, text) = (Object { is_view: row.try_get(0)?, oid: row.try_get(1)? }, row.try_get(2)?);
        Ok((object, if object.is_view { mended(text, &row.try_get::<_, Vec<String>>(3)?) } else { text }))
    };
    rows.iter().map(text).collect()
}

pub(super) fn version(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let object = Object { is_view: row.try_get("is_view")?, oid: row.try_get("oid")? };
    catalog.versions.insert(object, row.try_get("version")?);
    Ok(())
}

impl Catalog {
    /// The `xmin` of its row in `pg_rewrite`. No row has 0.
    pub(crate) fn version_of_view(&self, oid: Oid) -> &str {
        self.versions.get(&Object { is_view: true, oid }).map_or("0", String::as_str)
    }

    /// The same in `pg_proc`.
    pub(crate) fn version_of_function(&self, oid: Oid) -> &str {
        self.versions.get(&Object { is_view: false, oid }).map_or("0", String::as_str)
    }

    pub(super) fn define(&mut self, definitions: Definitions, texts: Texts) {
        for (Object { is_view, oid }, text) in texts {
            let place = match is_view {
                true => self.relations.by_oid.get_mut(&oid).and_then(|it| Some(&mut it.view.as_mut()?.definition)),
                false => self.functions.by_oid.get_mut(&oid).map(|function| &mut function.source),
            };
            if let Some(place) = place {
                *place = text;
            }
        }
        self.definitions = definitions;
    }

    /// Its definition is then empty.
    pub(crate) fn is_view_unread(&self, oid: Oid) -> bool {
        self.definitions.unread.contains(&Object { is_view: true, oid })
    }

    /// Its source is then empty.
    pub(crate) fn is_function_unread(&self, oid: Oid) -> bool {
        self.definitions.unread.contains(&Object { is_view: false, oid })
    }

    /// The views and functions whose definitions are missing, as in `view public.board`.
    pub(crate) fn unread(&self) -> impl Iterator<Item = String> {
        self.definitions.unread.iter().filter_map(|&Object { is_view, oid }| match is_view {
            true => Some(format!("view {}", self.relation(oid)?.name)),
            false => Some(format!("function {}", self.function(oid)?.name)),
        })
    }

    pub(crate) fn lacks_a_function_body(&self) -> bool {
        self.definitions.unread.iter().any(|object| !object.is_view)
    }

    /// Whether reading it again would fill a gap.
    pub(crate) async fn can_be_completed(&self, client: &Client) -> bool {
        for object in &self.definitions.unread {
            if print(client, &[*object]).await.is_ok() {
                return true;
            }
        }
        false
    }
}
