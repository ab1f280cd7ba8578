//! Server methods, and which of them a name in a privilege grants.

use std::collections::BTreeMap;

use super::{Reader, Record};
use crate::policy::names::Name;
use crate::policy::{Diagnostic, MethodName, Placed, ServerMethod, format};

pub struct Methods(BTreeMap<Overload, Declared>);

struct Declared {
    name: MethodName,
    spelling: String,
    method: ServerMethod,
}

/// A method's name in a form that is the same for `f(int)` and `f(int4)`, of which the parser qualifies only the first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Overload(MethodName);

impl Name for Overload {
    const FORM: &str = MethodName::FORM;

    fn parse(text: &str) -> Option<Self> {
        let mut name = MethodName::parse(text)?;
        for argument in name.arguments.iter_mut().flatten() {
            *argument = argument.trim_start_matches("pg_catalog.").to_owned();
        }
        Some(Self(name))
    }
}

impl Methods {
    pub fn into_model(self) -> BTreeMap<MethodName, ServerMethod> {
        self.0.into_values().map(|declared| (declared.name, declared.method)).collect()
    }

    fn granted_by(&self, wanted: &Overload, spelling: &str) -> Vec<MethodName> {
        let all = Overload(MethodName { arguments: None, ..wanted.0.clone() });
        if *wanted == all {
            let overloads = self.0.range(&all..).map(|(_, declared)| &declared.name);
            return overloads.take_while(|it| it.schema == all.0.schema && it.name == all.0.name).cloned().collect();
        }
        match self.0.get(wanted) {
            Some(declared) => vec![declared.name.clone()],
            None if self.0.contains_key(&all) => Vec::from_iter(MethodName::parse(spelling)),
            None => Vec::new(),
        }
    }
}

impl Reader<'_> {
    pub fn server_methods(&mut self) -> Methods {
        Methods(self.section("server_methods", &format::SERVER_METHOD, |_, record: Record<'_>| {
            let method = ServerMethod { about: record.about(), checked: record.flag("checked").unwrap_or(true) };
            Some(Declared { name: MethodName::parse(record.name)?, spelling: record.name.value.clone(), method })
        }))
    }

    pub fn granted(&mut self, spelling: &Placed<String>, methods: &Methods) -> Vec<Placed<MethodName>> {
        let Some(wanted) = self.name::<Overload>(spelling) else { return Vec::new() };
        let granted = methods.granted_by(&wanted, spelling);
        if granted.is_empty() {
            let error = Diagnostic::error(format!("unknown server method `{}`", spelling.value));
            let known = methods.0.values().map(|declared| &declared.spelling);
            self.unknown(error.help("declare it under `server_methods`"), spelling, known);
        }
        granted.into_iter().map(|name| spelling.place.holding(name)).collect()
    }
}
