//! Documents to a [`Model`]. Each name is declared once, and each mention of a name finds its declaration.
//!
//! A declaration with a mistake is still read to its end, and its name still counts, so that one run reports every
//! mistake and none that only follows from another.

mod attributes;
mod expectations;
mod governance;
mod methods;
mod policies;
mod record;
mod rights;
mod tables;

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::rc::Rc;

use super::diagnostic::duplicate;
use super::format::{self, Section};
use super::names::Name;
use super::yaml::{Entry, Yaml};
use super::{Diagnostic, Model, Place, Placed, Sql, sql};
use record::Record;

/// A suggestion compares a name with all others, so only so many errors get one.
const MAX_SUGGESTIONS: usize = 100;

/// The model holds what it promises only if `errors` stays empty.
pub fn model(documents: &[Rc<Yaml>], every_file_read: bool, errors: &mut Vec<Diagnostic>) -> Model {
    let mut reader = Reader { documents, every_file_read, errors, declared: BTreeMap::new(), suggestions: 0 };
    let tables = reader.section("tables", &format::TABLE, Reader::table);
    let methods = reader.server_methods();
    let roles = reader.roles();
    let attributes = reader.attributes();
    let constructs = reader.constructs();
    let context_strings = roles.values().filter_map(|role| role.context_string.as_deref()).collect();
    let policy = |reader: &mut Reader<'_>, record: Record<'_>| reader.policy(record, &context_strings, &constructs);
    Model {
        users: reader.section("users", &format::USER, |reader, record| Some(reader.user(record, &attributes))),
        groups: reader.groups(),
        duties: reader.section("duties", &format::DUTY, Reader::duty),
        privileges: reader.section("privileges", &format::PRIVILEGE, |reader, record| {
            Some(reader.privilege(record, &tables, &methods))
        }),
        policies: reader.section("policies", &format::POLICY, policy),
        role_assignments: reader.section("role_assignments", &format::ROLE_ASSIGNMENT, Reader::role_assignment),
        default_aos_authorization: reader.default_aos_authorization(),
        entry_points: reader.section("entry_points", &format::ENTRY_POINT, Reader::entry_point),
        segregation_of_duties: reader.section("segregation_of_duties", &format::SEGREGATION, |reader, record| {
            reader.segregation(record, &roles)
        }),
        configuration_keys: reader.configuration_keys(),
        license_codes: reader.license_codes(),
        tests: reader.section("tests", &format::TEST, Reader::policy_test),
        silenced_advice: reader.silenced_advice(),
        server_methods: methods.into_model(),
        attributes,
        roles,
        constructs,
        tables,
    }
}

struct Reader<'a> {
    documents: &'a [Rc<Yaml>],
    /// If not, a name that seems unknown may be declared in the file that is missing.
    every_file_read: bool,
    errors: &'a mut Vec<Diagnostic>,
    /// The names under each top-level key that something has referred to.
    declared: BTreeMap<&'static str, BTreeSet<&'a str>>,
    suggestions: usize,
}

/// Every statement of the top-level `key`.
fn stated<'a>(documents: &'a [Rc<Yaml>], key: &'static str) -> impl Iterator<Item = &'a Entry> {
    debug_assert!(format::FILE.key(key).is_some(), "the format has no `{key}`");
    documents.iter().flat_map(|document| document.entries()).filter(move |entry| entry.key.value == key)
}

fn declarations<'a>(documents: &'a [Rc<Yaml>], key: &'static str) -> impl Iterator<Item = &'a Entry> {
    stated(documents, key).flat_map(|section| section.value.entries())
}

impl<'a> Reader<'a> {
    /// What all the files declare under the top-level `key`.
    fn section<N: Name + Ord + Clone, T>(
        &mut self,
        key: &'static str,
        section: &'static Section,
        mut read: impl FnMut(&mut Self, Record<'a>) -> Option<T>,
    ) -> BTreeMap<N, T> {
        let entries = declarations(self.documents, key);
        let read = self.each_once(section.noun, entries, |reader, entry| read(reader, Record::new(section, entry)));
        read.into_iter().map(|(name, value)| (name.value, value)).collect()
    }

    /// Reads the name and the value of each entry. A name that is there twice, in any spelling, is an error.
    fn each_once<'e, N: Name + Ord + Clone, T>(
        &mut self,
        noun: &str,
        entries: impl IntoIterator<Item = &'e Entry>,
        mut read: impl FnMut(&mut Self, &'e Entry) -> Option<T>,
    ) -> Vec<(Placed<N>, T)> {
        let mut places = BTreeMap::<N, &Place>::new();
        let mut all = Vec::new();
        for entry in entries {
            let value = read(self, entry);
            let Some(name) = self.name::<N>(&entry.key) else { continue };
            match places.entry(name.value.clone()) {
                btree_map::Entry::Occupied(first) => self.errors.push(duplicate(noun, &entry.key, first.get())),
                btree_map::Entry::Vacant(free) => {
                    free.insert(&entry.key.place);
                    all.extend(value.map(|value| (name, value)));
                }
            }
        }
        all
    }

    fn name<N: Name>(&mut self, text: &Placed<String>) -> Option<Placed<N>> {
        let name = N::parse(text);
        if name.is_none() {
            self.errors.push(N::invalid(text).at(&text.place));
        }
        name.map(|name| text.place.holding(name))
    }

    /// Checks that `name` is declared under the top-level `key`. `built_in` is what else it could be a slip for.
    fn refer(&mut self, name: &Placed<String>, key: &'static str, noun: &str, built_in: Option<&'static str>) {
        let documents = self.documents;
        let names = || declarations(documents, key).map(|entry| entry.key.as_str());
        if !self.declared.entry(key).or_insert_with(|| names().collect()).contains(name.as_str()) {
            let error = Diagnostic::error(format!("unknown {noun} `{}`", name.value));
            self.unknown(error.help(format!("declare it under `{key}`")), name, names().chain(built_in));
        }
    }

    /// Reports that `name` is none of `known`.
    fn unknown(&mut self, error: Diagnostic, name: &Placed<String>, known: impl IntoIterator<Item: AsRef<str>>) {
        if self.every_file_read {
            self.suggestions += 1;
            let known: Vec<_> = if self.suggestions > MAX_SUGGESTIONS { vec![] } else { known.into_iter().collect() };
            self.errors.push(error.at(&name.place).suggest(name, known.iter().map(AsRef::as_ref)));
        }
    }

    fn query(&mut self, record: Record<'_>, key: &str) -> Option<Sql> {
        sql::query(record.text(key)?, self.errors).inspect(|sql| self.check_questions(sql))
    }

    fn expression(&mut self, record: Record<'_>, key: &str) -> Option<Sql> {
        sql::expression(record.text(key)?, self.errors).inspect(|sql| self.check_questions(sql))
    }

    /// Reports `key`, if `record` states it.
    fn forbid(&mut self, record: Record<'_>, key: &str, fault: &str, help: &str) {
        let error = |entry: &Entry| Diagnostic::error(format!("`{key}` {fault}")).at(&entry.key.place).help(help);
        self.errors.extend(record.entry(key).map(error));
    }
}
