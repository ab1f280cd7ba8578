//! All that a rewrite depends on, apart from the statement.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, LazyLock};

use super::{Fills, Refusal, TemporaryTables};
use crate::access::{Identity, Rights, Roster, Rules};
use crate::catalog::SearchPath;
use crate::policy::CodePermission;

/// The settings that change a rewrite, as the database holds them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub search_path: String,
    pub user_id: String,
    pub context: String,
    pub generate_only: bool,
    pub sysadmin_mode: bool,
}

pub struct Environment {
    /// Those of the acting user.
    pub rights: Arc<Rights>,
    pub(super) login: Arc<Rights>,
    pub(super) roster: Arc<Roster>,
    pub(super) path: SearchPath,
    pub(super) generate_only: bool,
    pub(super) pinned_context: Option<String>,
    pub(super) fills: Fills,
    pub(super) holdings: super::privilege::Holdings,
    pub temporary: Arc<TemporaryTables>,
    /// Set if the settings hold what the login may not have. Then only a statement that can mend them runs.
    pub fault: Option<Refusal>,
    /// Equal only for environments in which every statement is rewritten alike.
    pub digest: u128,
}

impl Settings {
    pub fn new(user: &str) -> Self {
        Self {
            search_path: "\"$user\", public".into(),
            user_id: user.into(),
            context: String::new(),
            generate_only: false,
            sysadmin_mode: true,
        }
    }
}

impl Environment {
    /// `generation` differs for any two snapshots of `rules` and `roster`.
    pub fn new(
        generation: u64,
        rules: &Arc<Rules>,
        roster: &Arc<Roster>,
        login: Identity,
        settings: &Settings,
        fills: Fills,
    ) -> Self {
        let login = Rights::new(rules.clone(), Identity { sysadmin_mode: settings.sysadmin_mode, ..login });
        let (acting, mut fault) = match acting_identity(&login, roster, &settings.user_id) {
            Ok(acting) => (acting, None),
            Err(refusal) => (Identity { roles: Default::default(), ..login.identity.clone() }, Some(refusal)),
        };
        let pinned = roster.pinned_context(&acting.user).or(roster.pinned_context(&login.identity.user));
        let context = pinned.unwrap_or(&settings.context).to_owned();
        let rights = Rights::new(rules.clone(), Identity { context, sysadmin_mode: settings.sysadmin_mode, ..acting });
        if settings.generate_only && fault.is_none() {
            fault = rights.require(CodePermission::Debug, "generateonly").err().map(Refusal::from);
        }
        let path = SearchPath::new(&settings.search_path, &rules.catalog);
        let faulty = fault.as_ref().map(|fault| &fault.message);
        let digest =
            digest((generation, &login.identity, &rights.identity, &path, settings.generate_only, &fills, faulty));
        Self {
            rights: Arc::new(rights),
            login: Arc::new(login),
            roster: roster.clone(),
            path,
            generate_only: settings.generate_only,
            pinned_context: pinned.map(Into::into),
            fills,
            holdings: Default::default(),
            temporary: Arc::default(),
            fault,
            digest,
        }
    }

    pub fn with_temporary(self, temporary: Arc<TemporaryTables>) -> Self {
        if temporary.is_empty() {
            return self;
        }
        Self { digest: digest((self.digest, &temporary)), temporary, ..self }
    }

    /// For SQL of the policy files alone, which no user's rights change.
    pub(super) fn of_files(rules: &Arc<Rules>) -> Self {
        Self::of_nobody(rules, BTreeSet::new())
    }

    pub(super) fn of_nobody(rules: &Arc<Rules>, roles: BTreeSet<String>) -> Self {
        let roster = Arc::new(Roster { model: rules.model.clone(), assigned: Default::default() });
        // A name that a policy can cast to a number, as some do with their users' names.
        let (user, withheld) = ("0".into(), Default::default());
        let nobody = Identity { user, roles, withheld, context: String::new(), sysadmin_mode: true };
        let settings = Settings { search_path: SearchPath::own_setting(&rules.catalog), ..Settings::new("0") };
        Self::new(0, rules, &roster, nobody, &settings, Fills::default())
    }

    pub fn pinned_context(&self) -> Option<&str> {
        self.pinned_context.as_deref()
    }
}

/// Who `login` is when `xds.user_id` is `user`.
pub(super) fn acting_identity(login: &Rights, roster: &Roster, user: &str) -> Result<Identity, Refusal> {
    if user == login.identity.user || user.is_empty() {
        return Ok(login.identity.clone());
    }
    let other = roster.identity(user);
    login.require_run_as(user, &other.as_ref().map(|other| other.roles.clone()).unwrap_or_default())?;
    other.ok_or_else(|| Refusal::not_understood("user"))
}

/// The keys are random, so a client cannot search for two environments with one digest.
fn digest(value: impl Hash) -> u128 {
    static KEYS: LazyLock<[RandomState; 2]> = LazyLock::new(Default::default);
    KEYS.iter().fold(0, |digest, key| digest << 64 | u128::from(key.hash_one(&value)))
}
