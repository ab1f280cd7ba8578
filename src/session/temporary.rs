//! Keeps track of the temporary tables that the acting user has made.
//!
//! The database knows which exist, through any rollback. The session knows whose they are, by their OIDs.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Session, Step};
use crate::catalog::Oid;
use crate::rewrite::{Enforced, TemporaryTable, TemporaryTables};
use crate::wire::Malformed;

#[derive(Default)]
pub struct Temporary {
    pub tables: Arc<TemporaryTables>,
    /// The acting user's, with those that a rollback could bring back.
    own: HashSet<Oid>,
    /// Those of earlier users. A rollback can undo their removal, which must then be done again.
    former: HashSet<Oid>,
    /// Those that were there before the CREATE at hand, which IF NOT EXISTS must not make the user's.
    before: HashSet<Oid>,
    /// Since the last change of user, something has run that can make one.
    pub may_exist: bool,
    pub is_stale: bool,
    /// The user has changed, and all that exist must go.
    are_all_former: bool,
}

impl Temporary {
    fn is_watched(&self) -> bool {
        !self.own.is_empty() || !self.former.is_empty() || self.are_all_former
    }

    pub fn must_be_read(&self) -> bool {
        self.is_stale && self.is_watched()
    }

    pub fn change_user(&mut self) {
        self.are_all_former |= std::mem::take(&mut self.may_exist);
        self.former.extend(self.own.drain());
        (self.tables, self.is_stale) = (Arc::default(), true);
    }
}

impl Session {
    pub(super) async fn before_create(&mut self) -> Step {
        self.state.temporary.before = self.survey().await?.iter().map(|table| table.oid).collect();
        Ok(())
    }

    pub(super) async fn after_create(&mut self, name: &str) -> Step {
        let tables = self.survey().await?;
        let temporary = &mut self.state.temporary;
        let before = std::mem::take(&mut temporary.before);
        let made = tables.iter().filter(|table| table.name == name && !before.contains(&table.oid));
        temporary.own.extend(made.map(|table| table.oid));
        Ok(())
    }

    pub(super) async fn read_temporary_tables(&mut self) -> Step {
        let mut tables = self.survey().await?;
        let temporary = &mut self.state.temporary;
        if std::mem::take(&mut temporary.are_all_former) {
            temporary.former.extend(tables.iter().map(|table| table.oid));
        }
        // The rollback that has brought one back has also undone all that the acting user made.
        if tables.iter().any(|table| temporary.former.contains(&table.oid)) {
            self.state.forget_fills();
            self.run_own([Enforced::discard_temporary()]).await?;
            tables.clear();
        }
        let temporary = &mut self.state.temporary;
        tables.retain(|table| temporary.own.contains(&table.oid));
        if self.queue.is_at_rest() {
            (temporary.own, temporary.former) = (tables.iter().map(|table| table.oid).collect(), HashSet::new());
        }
        (temporary.tables, temporary.is_stale) = (Arc::new(tables.into_iter().collect()), false);
        if !temporary.former.is_empty() {
            self.state.expect_rollback_of_temporary_tables();
        }
        self.state.rebuild();
        Ok(())
    }

    async fn survey(&mut self) -> Step<Vec<TemporaryTable>> {
        let [answer] = self.run_own([TemporaryTable::survey()]).await?;
        let tables = answer.values().next().and_then(TemporaryTable::read);
        Ok(tables.ok_or(Malformed("the database described the temporary tables in an unknown way"))?)
    }
}
