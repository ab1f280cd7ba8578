//! The terms in which the format of a policy file is described. The check of a file and the JSON Schema both come from
//! that description.

mod keys;

pub use keys::*;

use super::{AosAuthorization, CodePermission, Level, Operation, RefreshFrequency, Risk, UserLicense};

/// A mapping with fixed keys.
pub struct Section {
    /// What messages call one.
    pub noun: &'static str,
    /// Whether it stands under a name, and so may have a `label` and a `help_text`.
    named: bool,
    keys: &'static [Key],
}

pub struct Key {
    pub name: &'static str,
    pub kind: Kind,
    pub required: bool,
    /// The keys with any of which it is not required after all.
    pub unless: &'static [&'static str],
    pub doc: &'static str,
}

pub enum Kind {
    /// Text that only people read, which may be blank.
    Prose,
    Text,
    Flag,
    Version,
    Choice(&'static [&'static str]),
    List(&'static Kind),
    /// A mapping whose keys are names that the author chooses.
    Named(&'static Kind),
    Record(&'static Section),
    /// A single value of the first kind, or else a list or mapping of the second.
    Either(&'static Kind, &'static Kind),
}

impl Section {
    pub fn keys(&self) -> impl Iterator<Item = &'static Key> + use<> {
        self.keys.iter().chain(if self.named { ABOUT } else { &[] })
    }

    pub fn key(&self, name: &str) -> Option<&'static Key> {
        self.keys().find(|key| key.name == name)
    }
}

/// An enum whose values a file may spell in any letter case.
pub trait Choice: Copy + 'static {
    const NAMES: &[&str];
    const VALUES: &[Self];

    fn named(text: &str) -> Option<Self> {
        Self::VALUES.get(Self::NAMES.iter().position(|name| name.eq_ignore_ascii_case(text))?).copied()
    }
}

macro_rules! choices {
    ($($choice:ident: $($value:ident),+;)+) => {$(
        impl Choice for $choice {
            const NAMES: &[&str] = &[$(stringify!($value)),+];
            const VALUES: &[Self] = &[$(Self::$value),+];
        }
    )+};
}

choices! {
    Level: NoAccess, Read, Update, Create, Correct, Delete;
    AosAuthorization: None, CreateDelete, UpdateDelete, CreateUpdateDelete, CreateReadUpdateDelete;
    Operation: Select, Insert, Update, Delete, InsertUpdateDelete, AllOperations;
    CodePermission: Debug, RunAs, SkipXds, SkipAosValidation;
    RefreshFrequency: PerSession, PerInvocation;
    UserLicense: None, SelfServe, Task, Functional, Enterprise;
    Risk: Low, Medium, High;
    ContextType: RoleName, RoleProperty, ContextString, Always;
}

#[derive(Clone, Copy, Debug)]
pub enum ContextType {
    RoleName,
    RoleProperty,
    ContextString,
    Always,
}

/// The value of a [`Kind::Flag`], in the spellings of both YAML 1.1 and 1.2.
pub fn flag(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}
