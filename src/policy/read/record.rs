//! The values of one mapping, by key. One of the wrong kind reads as absent, because `conform` reports it.

use crate::policy::format::{self, Choice, Section};
use crate::policy::yaml::{Entry, Value, Yaml};
use crate::policy::{About, Placed};

#[derive(Clone, Copy)]
pub struct Record<'a> {
    section: &'static Section,
    /// The key that it stands under.
    pub name: &'a Placed<String>,
    yaml: &'a Yaml,
}

impl<'a> Record<'a> {
    pub fn new(section: &'static Section, entry: &'a Entry) -> Self {
        Self { section, name: &entry.key, yaml: &entry.value }
    }

    pub fn about(self) -> About {
        About { place: self.name.place.clone(), label: self.string("label"), help_text: self.string("help_text") }
    }

    pub fn entry(self, key: &str) -> Option<&'a Entry> {
        debug_assert!(self.section.key(key).is_some(), "the format has no `{key}` in a {}", self.section.noun);
        self.yaml.entries().iter().find(|entry| entry.key.value == key)
    }

    /// Whether `key` is left out, as opposed to misspelt or of the wrong kind, which have errors of their own.
    pub fn lacks(self, key: &str) -> bool {
        self.entry(key).is_none() && self.yaml.entries().iter().all(|entry| self.section.key(&entry.key).is_some())
    }

    pub fn text(self, key: &str) -> Option<Placed<String>> {
        self.entry(key).filter(|entry| matches!(entry.value.value, Value::Text(_)))?.value.text()
    }

    pub fn string(self, key: &str) -> Option<String> {
        self.text(key).map(|text| text.value)
    }

    pub fn flag(self, key: &str) -> Option<bool> {
        format::flag(&self.text(key)?)
    }

    pub fn choice<T: Choice>(self, key: &str) -> Option<T> {
        T::named(&self.text(key)?)
    }

    pub fn list(self, key: &str) -> impl Iterator<Item = Placed<String>> + use<'a> {
        self.entry(key).into_iter().flat_map(|entry| entry.value.items()).filter_map(|item| item.text())
    }

    pub fn named(self, key: &str) -> &'a [Entry] {
        self.entry(key).map_or(&[], |entry| entry.value.entries())
    }

    pub fn record(self, key: &str, section: &'static Section) -> Option<Self> {
        self.entry(key).map(|entry| Self::new(section, entry))
    }
}
