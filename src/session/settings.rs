//! The connection's settings and acting user.
//!
//! The database knows how settings follow transactions and savepoints. So they live there, and are read back before
//! the next statement that depends on them.

use std::sync::Arc;

use super::acting::Acting;
use super::constructs::Watch;
use super::made::Made;
use super::premises::Questions;
use super::temporary::Temporary;
use super::{Session, Snapshot, Snapshots, Step, Stop};
use crate::access::{Denial, Identity};
use crate::rewrite::{
    Action, Enforced, Environment, Fills, Recent, Refusal, Setting, Settings, Touched, Transaction, check_setting,
};
use crate::sql::Encoding;

pub struct State {
    /// Follows from the fields below, as they were when it was made.
    pub environment: Arc<Environment>,
    pub encoding: Encoding,
    /// The last that the database has reported. It does not report one that is set and undone within a batch.
    pub reported_encoding: Encoding,
    pub recent: Recent,
    snapshot: Arc<Snapshot>,
    pub acting: Acting,
    login: Identity,
    settings: Settings,
    pub fills: Fills,
    pub watch: Watch,
    pub questions: Questions,
    pub made: Made,
    pub temporary: Temporary,
    /// The constructs whose filling a rollback would undo.
    pub uncommitted: Vec<String>,
    /// How many of them are older than the transaction's first savepoint, once it has one.
    before_savepoints: Option<usize>,
    /// What may differ from `settings`.
    stale: Touched,
    /// What has changed in this transaction, and so may change again when it ends.
    unsettled: Touched,
    /// The open cursors and the constructs were made for another user.
    has_new_user: bool,
    /// The user's connections have been listed for the statement at hand.
    pub has_listed_connections: bool,
    changes_schema: bool,
}

/// Whether `statement` runs without the settings being read back first.
pub fn is_control(statement: &Enforced) -> bool {
    matches!(statement.effects().action, Action::Transaction(_) | Action::DiscardAll) || statement.sql().is_empty()
}

impl State {
    pub fn new(
        snapshot: Arc<Snapshot>,
        mut acting: Acting,
        login: Identity,
        settings: Settings,
        encoding: &str,
    ) -> Result<Self, Refusal> {
        let environment = Environment::of_session(
            snapshot.generation,
            &snapshot.rules,
            &snapshot.roster,
            login.clone(),
            &settings,
            Fills::default(),
            acting.particulars(&snapshot),
        );
        check_setting(&environment, Setting::ClientEncoding.name(), Some(encoding))?;
        let encoding = Encoding::named(encoding, &snapshot.rules.catalog.server.encoding).unwrap_or(Encoding::Utf8);
        Ok(Self {
            encoding,
            reported_encoding: encoding,
            has_new_user: false,
            environment: Arc::new(environment),
            recent: Recent::default(),
            snapshot,
            acting,
            has_listed_connections: false,
            login,
            settings,
            fills: Fills::default(),
            watch: Watch::default(),
            questions: Questions::default(),
            made: Made::default(),
            temporary: Temporary::default(),
            uncommitted: Vec::new(),
            before_savepoints: None,
            stale: Setting::SearchPath.into(),
            unsettled: Touched::default(),
            changes_schema: false,
        })
    }

    pub fn rebuild(&mut self) {
        let Snapshot { generation, rules, roster } = &*self.snapshot;
        let (generation, rules) = self.made.rules.as_ref().map_or((generation, rules), |(own, rules)| (own, rules));
        let (login, fills, particulars) =
            (self.login.clone(), self.fills.clone(), self.acting.particulars(&self.snapshot));
        let environment =
            Environment::of_session(*generation, rules, roster, login, &self.settings, fills, particulars);
        let outdated = self.watch.take_outdated(&environment);
        if !outdated.is_empty() {
            self.fills.retain(|name, _| !outdated.contains(name));
            return self.rebuild();
        }
        self.has_new_user |= environment.rights.identity.user != self.environment.rights.identity.user;
        self.environment = Arc::new(environment.with_temporary(self.temporary.tables.clone()));
    }

    pub fn forget_fills(&mut self) {
        self.uncommitted.clear();
        self.watch = Watch::default();
        // What is filled from here on is newer than every savepoint.
        self.before_savepoints = self.before_savepoints.and(Some(0));
        if !std::mem::take(&mut self.fills).is_empty() {
            self.rebuild();
        }
    }

    fn forget_made(&mut self) {
        if self.made.rules.take().is_some() {
            self.rebuild();
        }
    }

    /// Notes a statement that is about to run.
    pub fn note_run(&mut self, statement: &Enforced) {
        let effects = statement.effects();
        self.watch.note_run(statement);
        self.touch(effects.touches);
        if matches!(effects.action, Action::Transaction(_)) {
            self.forget_made();
        }
        self.temporary.may_exist |=
            effects.touches.has_temporary_tables() && !matches!(effects.action, Action::DiscardAll);
        match effects.action {
            Action::Transaction(_) => self.stale.add(self.unsettled),
            Action::ChangeSchema => self.changes_schema = true,
            _ => {}
        }
        if effects.flushes_constructs || matches!(effects.action, Action::DiscardAll | Action::DiscardTemporary) {
            self.forget_fills();
        }
    }

    pub fn touch(&mut self, touched: Touched) {
        if !touched.is_empty() {
            self.watch.note_change();
        }
        // An unchecked server method touches all.
        if touched == Touched::ALL {
            self.made.may_exist = true;
            self.forget_made();
        }
        self.stale.add(touched);
        self.unsettled.add(touched);
    }

    pub fn expect_rollback_of_temporary_tables(&mut self) {
        self.unsettled.add(Touched::TEMPORARY_TABLES);
    }

    /// `statement` has ended with the command tag `tag`.
    pub fn note_completion(&mut self, tag: &[u8], statement: Option<&Enforced>, snapshots: &Snapshots) {
        match tag {
            b"SAVEPOINT\0" => self.before_savepoints = self.before_savepoints.or(Some(self.uncommitted.len())),
            b"ROLLBACK\0" => self.note_rollback(statement),
            // Inside a batch, the next transaction can start without a ReadyForQuery.
            b"COMMIT\0" => self.forget_uncommitted(),
            _ => {}
        }
        if self.changes_schema {
            snapshots.suspect();
        }
    }

    /// `statement` has failed, or has rolled back. A construct that was filled in the part that is undone may hold rows
    /// that never were, or those of an earlier fill.
    pub fn note_rollback(&mut self, statement: Option<&Enforced>) {
        if statement.is_some_and(|it| matches!(it.effects().action, Action::Transaction(Transaction::End { .. }))) {
            // The savepoints remain if it has failed before it ran.
            self.before_savepoints = self.before_savepoints.and(Some(0));
        }
        let kept = self.before_savepoints.unwrap_or(0);
        if self.uncommitted.len() > kept {
            self.uncommitted.drain(kept..).for_each(|name| drop(self.fills.remove(&name)));
            self.rebuild();
        }
    }

    fn forget_uncommitted(&mut self) {
        self.uncommitted.clear();
        self.before_savepoints = None;
    }

    /// `is_last` is false if statements of a later transaction have been sent already.
    pub fn note_transaction_end(&mut self, is_last: bool, snapshots: &Snapshots) {
        self.note_completion(b"COMMIT\0", None, snapshots);
        self.stale.add(self.unsettled);
        self.watch.note_transaction_end(is_last);
        self.forget_made();
        if is_last {
            self.made.may_exist = false;
            (self.unsettled, self.changes_schema) = (Touched::default(), false);
        }
    }

    /// Only a function can change these behind the proxy's back, after which no text could be trusted.
    pub fn note_parameter(&mut self, name: &[u8], value: &[u8]) -> Step {
        if let Ok(name @ ("client_encoding" | "standard_conforming_strings")) = std::str::from_utf8(name) {
            let value = String::from_utf8_lossy(value);
            check_setting(&self.environment, name, Some(&value)).map_err(|refusal| Stop::Closed(Some(refusal)))?;
            self.encoding =
                Encoding::named(&value, &self.snapshot.rules.catalog.server.encoding).unwrap_or(self.encoding);
        }
        Ok(())
    }

    pub fn may_change_encoding(&self) -> bool {
        self.stale.settings().chain(self.unsettled.settings()).any(|setting| setting == Setting::ClientEncoding)
    }
}

impl Session {
    /// Takes up a new snapshot, if there is one, and the end of a token's time.
    pub(super) fn follow_snapshot(&mut self) -> Step {
        let state = &mut self.state;
        if state.acting.has_just_expired() {
            state.rebuild();
        }
        if self.shared.snapshots.generation() == state.snapshot.generation {
            return Ok(());
        }
        let snapshot = self.shared.snapshots.current();
        let removed = || {
            Stop::Closed(Some(Refusal::new("28000", "terminating connection because the user was removed or disabled")))
        };
        state.login = state.acting.proof.identity(&snapshot.roster).ok_or_else(removed)?;
        if !snapshot.rules.fills_like(&state.snapshot.rules) {
            state.forget_fills();
        }
        // An enum or a domain may have come to allow one.
        state.acting.particulars.read.retain(|_, exact| exact.is_some());
        (state.snapshot, state.made.rules) = (snapshot, None);
        state.rebuild();
        Ok(())
    }

    /// Whether a rollback that is still unknown could have undone a setting, a fill or a new table.
    fn is_in_doubt(&self) -> bool {
        let State { unsettled, uncommitted, made, .. } = &self.state;
        self.queue.awaits_outcome() && !(unsettled.is_empty() && uncommitted.is_empty() && made.rules.is_none())
    }

    fn must_read_back(&self) -> bool {
        self.is_in_doubt() || !self.state.stale.is_empty() || self.shared.snapshots.is_suspect()
    }

    fn needs_own_statements(&self) -> bool {
        let State { has_new_user, temporary, environment, .. } = &self.state;
        self.must_read_back() || *has_new_user || temporary.must_be_read() || !environment.attributes.unread.is_empty()
    }

    pub(super) fn is_environment_current(&self) -> bool {
        !self.needs_own_statements()
            && self.shared.snapshots.generation() == self.state.snapshot.generation
            && !self.state.acting.has_just_expired()
    }

    /// Brings the environment up to date for the client's next statement.
    pub(super) async fn update_environment(&mut self) -> Step {
        if self.is_environment_current() {
            return Ok(());
        }
        if (self.queue.awaits_outcome() || self.queue.status == b'E') && self.needs_own_statements() {
            Box::pin(self.outcome()).await?;
        }
        // Nothing can be read back, and the client must get the error of its own message.
        if self.queue.is_aborted() {
            return self.follow_snapshot();
        }
        if self.must_read_back() {
            Box::pin(self.read_back()).await?;
        }
        self.follow_snapshot()?;
        if self.state.has_new_user {
            Box::pin(self.change_user()).await?;
        }
        if self.state.temporary.must_be_read() {
            Box::pin(self.read_temporary_tables()).await?;
        }
        if !self.state.environment.attributes.unread.is_empty() {
            Box::pin(self.read_attributes()).await?;
        }
        Ok(())
    }

    /// As much of that as may come before a statement that controls the transaction, or DISCARD. After BEGIN, the query
    /// that reads the temporary tables would fix the isolation level before the client can. DISCARD ALL fails after
    /// any statement in its batch.
    pub(super) async fn update_before_control(&mut self) -> Step {
        // Once the client's batch is open, a statement of the proxy's would be part of it.
        if !self.queue.is_batch_open && self.queue.status == b'I' && self.needs_own_statements() {
            Box::pin(self.outcome()).await?;
            if self.queue.is_at_rest() {
                return Box::pin(self.update_environment()).await;
            }
        }
        self.follow_snapshot()
    }

    async fn read_back(&mut self) -> Step {
        if self.shared.snapshots.is_suspect() {
            self.recheck().await?;
        }
        // SHOW takes no snapshot, so the client can still choose its isolation level. The encoding comes first,
        // since the other values are in it.
        for only_encoding in [true, false] {
            let asked: Vec<_> = self
                .state
                .stale
                .settings()
                .filter(|&setting| (setting == Setting::ClientEncoding) == only_encoding)
                .collect();
            asked.iter().for_each(|&setting| self.send_own(Enforced::show(setting), false));
            let stale = if only_encoding { Touched::default() } else { self.state.stale };
            let others = self.ask_who_acts(stale);
            let answers = if asked.is_empty() && others.is_empty() { Vec::new() } else { self.finish_own().await? };
            let mut answers = answers.into_iter();
            for (setting, answer) in asked.into_iter().zip(&mut answers) {
                let value = answer.values().next().unwrap_or_default();
                self.state.note_parameter(setting.name().as_bytes(), value.as_bytes())?;
                self.state.settings.set(setting, value);
            }
            self.note_who_acts(stale, others.into_iter().zip(answers));
        }
        self.state.temporary.is_stale |= std::mem::take(&mut self.state.stale).has_temporary_tables();
        self.state.rebuild();
        Ok(())
    }

    /// Nothing that was made for one user serves the next.
    async fn change_user(&mut self) -> Step {
        self.run_own([Enforced::close_cursors()]).await?;
        self.names.forget_portals();
        self.state.has_new_user = false;
        self.state.temporary.change_user();
        self.state.forget_fills();
        Ok(())
    }

    /// Fails the transaction if a statement has given a setting a value that the client may not.
    pub(super) async fn verify_settings(&mut self) -> Step {
        self.update_environment().await?;
        if self.state.environment.fault.as_ref().is_some_and(|fault| Denial::tells_of_unknown_user(&fault.message)) {
            self.reassign().await?;
        }
        let (environment, context) = (&self.state.environment, &self.state.settings.context);
        let fault = match &environment.fault {
            None if *context != self.state.login.context => {
                check_setting(environment, Setting::Context.name(), Some(context)).err()
            }
            fault => fault.clone(),
        };
        match fault {
            Some(fault) => Err(self.refuse(&fault).await),
            None => Ok(()),
        }
    }
}
