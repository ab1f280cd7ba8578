//! All that a rewrite depends on, apart from the statement.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, LazyLock};

use super::attribute::{Attributes, Value};
use super::{Connections, Fills, Refusal, TemporaryTables};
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

/// What else a session knows of who acts.
#[derive(Default)]
pub(crate) struct Particulars {
    /// The user of the token in `xds.token`, or why it does not hold.
    pub token: Option<Result<Identity, Refusal>>,
    /// What that token, or else the login's credentials, give each attribute. `None` is a value of the wrong form.
    pub vouched: BTreeMap<String, Option<String>>,
    /// The settings `xds.attribute.NAME` that are not empty.
    pub chosen: BTreeMap<String, String>,
    /// The exact text of each value that the database has read. `None` if it is not of the type.
    pub read: BTreeMap<Value, Option<String>>,
    pub connections: Option<Arc<Connections>>,
}

pub struct Environment {
    /// Those of the acting user.
    pub rights: Arc<Rights>,
    pub(super) login: Arc<Rights>,
    pub(super) roster: Arc<Roster>,
    pub(super) path: SearchPath,
    /// The same as the database holds it.
    pub(super) path_setting: String,
    pub(super) generate_only: bool,
    pub(super) pinned_context: Option<String>,
    pub(super) fills: Fills,
    pub(super) holdings: super::privilege::Holdings,
    pub(super) has_token: bool,
    pub(crate) attributes: Attributes,
    pub(super) connections: Option<Arc<Connections>>,
    pub temporary: Arc<TemporaryTables>,
    /// Set if the settings hold what the login may not have. Then only a statement that can mend them runs.
    pub fault: Option<Refusal>,
    /// Equal only for environments in which every statement is rewritten alike.
    pub digest: u128,
    /// The same, but for the users' names and what else goes into blanks.
    pub(super) shared_digest: u128,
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
        Self::of_session(generation, rules, roster, login, settings, fills, &Particulars::default())
    }

    pub(crate) fn of_session(
        generation: u64,
        rules: &Arc<Rules>,
        roster: &Arc<Roster>,
        login: Identity,
        settings: &Settings,
        fills: Fills,
        particulars: &Particulars,
    ) -> Self {
        let login = Rights::new(rules.clone(), Identity { sysadmin_mode: settings.sysadmin_mode, ..login });
        let acting = match &particulars.token {
            None => acting_identity(&login, roster, &settings.user_id),
            Some(Ok(user)) if user.user != settings.user_id => Err(held_by_token()),
            Some(verdict) => verdict.clone(),
        };
        let (acting, mut fault) = match acting {
            Ok(acting) => (acting, None),
            Err(refusal) => (Identity { roles: Default::default(), ..login.identity.clone() }, Some(refusal)),
        };
        let pinned = roster.pinned_context(&acting.user).or(roster.pinned_context(&login.identity.user));
        let context = pinned.unwrap_or(&settings.context).to_owned();
        let rights = Rights::new(rules.clone(), Identity { context, sysadmin_mode: settings.sysadmin_mode, ..acting });
        if settings.generate_only && fault.is_none() {
            fault = rights.require(CodePermission::Debug, "generateonly").err().map(Refusal::from);
        }
        let has_token = particulars.token.is_some();
        let is_vouched_for = fault.is_none() && (has_token || rights.identity.user == login.identity.user);
        let (attributes, invalid) = Attributes::new(&rights, &login, particulars, is_vouched_for);
        let (fault, connections) = (fault.or(invalid), particulars.connections.clone());
        let path = SearchPath::new(&settings.search_path, &rules.catalog);
        let faulty = fault.as_ref().map(|fault| &fault.message);
        let both = [&login.identity, &rights.identity];
        let standings = both.map(|Identity { user: _, roles, withheld, context, sysadmin_mode }| {
            (roles, withheld, context, sysadmin_mode)
        });
        let shared_digest = digest((
            generation,
            standings,
            pinned,
            has_token,
            &settings.search_path,
            settings.generate_only,
            &fills,
            faulty,
        ));
        let digest = digest((shared_digest, both.map(|it| &it.user), &attributes, &connections));
        Self {
            rights: Arc::new(rights),
            login: Arc::new(login),
            roster: roster.clone(),
            path,
            path_setting: settings.search_path.clone(),
            generate_only: settings.generate_only,
            pinned_context: pinned.map(Into::into),
            fills,
            holdings: Default::default(),
            has_token,
            attributes,
            connections,
            shared_digest,
            temporary: Arc::default(),
            fault,
            digest,
        }
    }

    /// Fails unless `xds.user_id` may have another value than it has.
    pub(super) fn require_naming_users(&self) -> Result<(), Refusal> {
        if self.has_token {
            return Err(held_by_token());
        }
        Ok(self.login.require(CodePermission::RunAs, "acting for another user")?)
    }

    pub fn with_temporary(self, temporary: Arc<TemporaryTables>) -> Self {
        if temporary.is_empty() {
            return self;
        }
        let [digest, shared_digest] = [self.digest, self.shared_digest].map(|own| digest((own, &temporary)));
        Self { digest, shared_digest, temporary, ..self }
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

    pub(super) fn acts_for_another(&self) -> bool {
        self.has_token || self.rights.identity.user != self.login.identity.user
    }
}

pub(super) fn held_by_token() -> Refusal {
    Refusal::denied("permission denied to change the user while xds.token is set", "Set another token, or RESET it.")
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
