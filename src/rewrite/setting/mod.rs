//! The settings that the rewrite depends on.

mod attribute;
mod change;
mod listed;
pub(crate) mod role;
pub(crate) mod token;

pub(super) use attribute::may_choose;
pub(crate) use attribute::{attribute_in, setting_of};
pub(super) use change::{Notes, Sent, Setter};
pub use listed::check_setting;
pub(crate) use listed::{FIXED_SETTINGS, is_open_to_all};

use super::Settings;

/// A setting that the proxy reads back from the database after a statement that may have changed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    ClientEncoding,
    SearchPath,
    UserId,
    Context,
    GenerateOnly,
    SysadminMode,
}

/// A set of [`Setting`]s, and perhaps the temporary tables, the token and the attributes, which are read back too.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Touched(u16);

impl Setting {
    pub const ALL: [Self; 6] =
        [Self::ClientEncoding, Self::SearchPath, Self::UserId, Self::Context, Self::GenerateOnly, Self::SysadminMode];

    pub fn name(self) -> &'static str {
        match self {
            Self::ClientEncoding => "client_encoding",
            Self::SearchPath => "search_path",
            Self::UserId => "xds.user_id",
            Self::Context => "xds.context",
            Self::GenerateOnly => "xds.generateonly",
            Self::SysadminMode => "xds.sysadmin_mode",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|setting| setting.name().eq_ignore_ascii_case(name))
    }
}

impl Touched {
    pub const ALL: Self = Self(u16::MAX);
    pub const TEMPORARY_TABLES: Self = Self(1 << 7);
    pub(crate) const TOKEN: Self = Self(1 << 8);
    pub(crate) const ATTRIBUTES: Self = Self(1 << 9);

    pub(crate) fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn has_temporary_tables(self) -> bool {
        self.has(Self::TEMPORARY_TABLES)
    }

    pub fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn settings(self) -> impl Iterator<Item = Setting> {
        Setting::ALL.into_iter().filter(move |&setting| self.has(setting.into()))
    }
}

impl From<Setting> for Touched {
    fn from(setting: Setting) -> Self {
        Self(1 << setting as u8)
    }
}

impl Settings {
    /// Takes a value as the database holds it. Of a switch that makes no sense, the safer reading is taken.
    pub fn set(&mut self, setting: Setting, value: &str) {
        match setting {
            Setting::ClientEncoding => {}
            Setting::SearchPath => self.search_path = value.into(),
            Setting::UserId => self.user_id = value.into(),
            Setting::Context => self.context = value.into(),
            Setting::GenerateOnly => self.generate_only = switch(value).unwrap_or(true),
            Setting::SysadminMode => self.sysadmin_mode = switch(value).unwrap_or(false),
        }
    }
}

/// A Boolean as PostgreSQL's settings take it: any unambiguous start of a word.
fn switch(value: &str) -> Option<bool> {
    let value = value.to_ascii_lowercase();
    let starts = |words: [&str; 4]| words.iter().any(|word| word.starts_with(&value));
    Some(starts(["true", "yes", "on", "1"])).filter(|&on| on != starts(["false", "no", "off", "0"]))
}
