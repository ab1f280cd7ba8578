//! Holds a document against the format: unknown, repeated and missing keys, and values of the wrong kind.
//!
//! `read` skips what does not conform, so every such value must get its error here.

use super::diagnostic::duplicate;
use super::format::{self, FILE, Kind, Section};
use super::yaml::{Entry, Value, Yaml};
use super::{Diagnostic, Place, closest};

pub fn check(document: &Yaml, errors: &mut Vec<Diagnostic>) {
    Check { errors }.value(document, &Kind::Record(&FILE), Subject::Document(&document.place));
}

struct Check<'a> {
    errors: &'a mut Vec<Diagnostic>,
}

/// What a value stands for.
#[derive(Clone, Copy)]
enum Subject<'a> {
    Document(&'a Place),
    ValueOf(&'a Entry),
    ItemOf(&'a Entry, &'a Place),
}

impl Subject<'_> {
    fn error(self, predicate: &str) -> Diagnostic {
        let (subject, place) = match self {
            Self::Document(place) => ("a policy file".to_owned(), place),
            Self::ValueOf(entry) => (format!("`{}`", entry.key.value), &entry.key.place),
            Self::ItemOf(entry, place) => (format!("an item of `{}`", entry.key.value), place),
        };
        Diagnostic::error(format!("{subject} {predicate}")).at(place)
    }
}

impl Check<'_> {
    fn value(&mut self, yaml: &Yaml, kind: &Kind, subject: Subject<'_>) {
        match (kind, &yaml.value, subject) {
            (Kind::Either(_, compound), Value::List(_) | Value::Mapping(_), _) => self.value(yaml, compound, subject),
            (Kind::Either(single, _), ..) => self.value(yaml, single, subject),
            (Kind::Record(section), Value::Mapping(_) | Value::Null(_), _) => self.record(yaml, section, subject),
            (Kind::Named(kind), Value::Mapping(_) | Value::Null(_), _) => {
                yaml.entries().iter().for_each(|entry| self.value(&entry.value, kind, Subject::ValueOf(entry)));
            }
            (
                Kind::List(kind),
                Value::List(_) | Value::Null(_),
                Subject::ValueOf(entry) | Subject::ItemOf(entry, _),
            ) => {
                yaml.items().iter().for_each(|item| self.value(item, kind, Subject::ItemOf(entry, &item.place)));
            }
            (Kind::Record(section), ..) => self.errors.push(subject.error("must be a mapping").help(keys_of(section))),
            (Kind::Named(_), ..) => {
                self.errors.push(subject.error("must be a mapping").help("write each as `name: …`, without a dash"));
            }
            (Kind::List(_), ..) => self.errors.push(subject.error("must be a list").help("write it as `[one, two]`")),
            (_, Value::List(_) | Value::Mapping(_), _) => self
                .errors
                .push(subject.error("must be a single value").help("put text that holds `: ` or brackets in quotes")),
            (Kind::Prose, ..) => {}
            // Falling back to a default could open what the author meant to close.
            (_, Value::Null(spelling), Subject::ValueOf(_)) if !spelling.is_empty() => {
                let help = "give it one or leave it out; put this in quotes if it is meant as text";
                self.errors.push(subject.error("has no value").help(help));
            }
            _ => match yaml.text() {
                Some(text) => self.errors.extend(scalar(&text, kind).map(|error| error.at(&yaml.place))),
                None => self.errors.push(subject.error("has no value").help("give it one or leave it out")),
            },
        }
    }

    fn record(&mut self, yaml: &Yaml, section: &Section, subject: Subject<'_>) {
        let mut stated: Vec<&Entry> = Vec::new();
        let mut misspelt = Vec::new();
        for entry in yaml.entries() {
            if entry.key.value == "gaps" {
                self.gaps(entry);
                continue;
            }
            let Some(key) = section.key(&entry.key) else {
                misspelt.extend(self.unknown_key(entry, section));
                continue;
            };
            match stated.iter().find(|first| first.key.value == key.name) {
                Some(first) => self.errors.push(duplicate("key", &entry.key, &first.key.place).help("keep one")),
                None => stated.push(entry),
            }
            self.value(&entry.value, &key.kind, Subject::ValueOf(entry));
        }
        let is_given = |name: &str| misspelt.contains(&name) || stated.iter().any(|entry| entry.key.value == name);
        for key in section.keys().filter(|key| key.required) {
            if !is_given(key.name) && !key.unless.iter().any(|other| is_given(other)) {
                let values = if let Kind::Choice(names) = key.kind {
                    format!(" One of {}.", list(names))
                } else {
                    String::new()
                };
                let help = format!("add `{}`: {}{values}", key.name, key.doc);
                self.errors.push(subject.error(&format!("needs `{}`", key.name)).help(help));
            }
        }
    }

    /// What an import could not translate. The key is no part of the format, so it is an error even when it is empty.
    fn gaps(&mut self, entry: &Entry) {
        let gaps: Vec<_> = entry.value.items().iter().filter_map(|item| item.text()).collect();
        if gaps.is_empty() {
            let error = Diagnostic::error("`gaps` is left from an import").at(&entry.key.place);
            self.errors.push(error.help("delete it once all its gaps are filled"));
        }
        for gap in gaps {
            let (cause, remedy) = gap.rsplit_once("; ").unwrap_or((&gap, "fill it in"));
            let error = Diagnostic::error(format!("a gap from {cause}")).at(&gap.place);
            self.errors.push(error.help(format!("{remedy}. Then delete this item of `gaps`")));
        }
    }

    /// Returns the key that was probably meant.
    fn unknown_key(&mut self, entry: &Entry, section: &Section) -> Option<&'static str> {
        // What follows a colon without a space is a value, and may be a password.
        let (name, glued) = entry.key.split_once(':').map_or((entry.key.as_str(), false), |(name, _)| (name, true));
        let meant = closest(name, section.keys().map(|key| key.name));
        let error = match meant {
            _ if glued => Diagnostic::error(format!("no space after `{name}:`")).help("YAML needs one after a key"),
            Some(meant) => unknown(name, section).help(format!("did you mean `{meant}`?")),
            None => unknown(name, section).help(keys_of(section)),
        };
        self.errors.push(error.at(&entry.key.place));
        meant
    }
}

fn scalar(text: &str, kind: &Kind) -> Option<Diagnostic> {
    match kind {
        Kind::Flag if format::flag(text).is_none() => Some(unknown_value(text, &["true", "false"])),
        Kind::Choice(names) if !names.iter().any(|name| name.eq_ignore_ascii_case(text)) => {
            Some(unknown_value(text, names))
        }
        Kind::Version if text != "1" => {
            Some(Diagnostic::error(format!("unknown version `{text}`")).help("this program reads version 1"))
        }
        _ => None,
    }
}

fn unknown_value(text: &str, names: &[&str]) -> Diagnostic {
    Diagnostic::error(format!("unknown value `{text}`"))
        .help(format!("the values are {}", list(names)))
        .suggest(text, names.iter().copied())
}

fn unknown(key: &str, section: &Section) -> Diagnostic {
    Diagnostic::error(format!("unknown key `{key}` in a {}", section.noun))
}

fn keys_of(section: &Section) -> String {
    let names: Vec<_> = section.keys().map(|key| key.name).collect();
    format!("the keys of a {} are {}", section.noun, list(&names))
}

fn list(names: &[&str]) -> String {
    format!("`{}`", names.join("`, `"))
}
