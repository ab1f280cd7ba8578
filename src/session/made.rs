//! Tables that a server method has made in the open transaction, which the shared catalog cannot have yet.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::enforce::aside;
use super::{Session, Step};
use crate::access::Rules;
use crate::catalog::MadeTable;
use crate::wire::Malformed;

/// It counts down, so that no shared snapshot has the generation of a session's own rules.
static GENERATION: AtomicU64 = AtomicU64::new(u64::MAX);

#[derive(Default)]
pub struct Made {
    /// Something has run in this transaction that can make a table.
    pub may_exist: bool,
    /// The rules on a catalog that has them, and their generation. Whatever may change the tables ends these.
    pub rules: Option<(u64, Arc<Rules>)>,
}

impl Session {
    pub(super) async fn read_made_tables(&mut self) -> Step {
        let tables = MadeTable::read(&self.ask(MadeTable::QUERY.into()).await?);
        let tables = tables.ok_or(Malformed("the database described its new tables in an unknown way"))?;
        let known = self.state.environment.rights.rules.clone();
        let bind = move || Ok(known.catalog.with_made(tables).map(|catalog| known.on_larger(catalog)));
        // Nothing is relayed during this wait, so the snapshot stays the one that these rules come from.
        if let Ok(Some(rules)) = aside(bind).await {
            self.state.made.rules = Some((GENERATION.fetch_sub(1, Relaxed), Arc::new(rules)));
            self.state.rebuild();
        }
        Ok(())
    }
}
