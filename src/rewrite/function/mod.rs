//! Which functions may run. A function can read any table, so one runs only if it provably reads none, or is granted.

mod body;
mod builtin;
mod plpgsql;

pub use builtin::{is_like, is_total};

use super::Refusal;
use super::walker::{Origin, Walk, Walker};
use crate::catalog::{Coercion, FIRST_USER_OID, Function, Oid, TypeKind};
use crate::sql::identifier;

/// What a function's body must keep to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum BodyRule {
    /// It names no table but readable catalogs.
    NoTables,
    /// The user holds a grant on each table, and nothing of those is hidden.
    Checked,
    /// It can be read, whatever it does. `check` asks this of a checked server method.
    Readable,
    /// Its tables do not depend on `search_path`. `check` asks this of a function in a policy.
    PathFree,
}

/// The server methods that calls can reach, at any depth.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    #[default]
    None,
    Checked,
    /// It may change any setting.
    Unchecked,
}

/// A function or operator that a name might mean.
pub struct Overload<'a> {
    pub schema: &'a str,
    pub function: &'a Function,
}

impl<'a> Walker<'a> {
    pub fn require_callable_oid(&mut self, function: Oid) -> Walk<()> {
        self.require_callable(self.catalog.function(function).ok_or_else(|| Refusal::not_understood("function"))?)
    }

    pub fn require_callable(&mut self, function: &'a Function) -> Walk<()> {
        let rule = match self.origin {
            _ if builtin::is_harmless(function) && (function.is_built_in() || function.defaults.1 == 0) => {
                return Ok(());
            }
            Origin::PolicyFile if self.probing => BodyRule::PathFree,
            Origin::Body(rule) => rule,
            _ if self.is_trusted() => return Ok(()),
            _ => BodyRule::NoTables,
        };
        // A function that calls itself is as good as the rest of its body.
        if self.entered.contains(&function.oid) {
            return Ok(());
        }
        let verdict = match self.verdicts.get(&(function.oid, rule)) {
            Some(verdict) => verdict.clone(),
            None => {
                let outer = std::mem::take(&mut self.reach);
                let verdict = self.judge(function, rule);
                let reach = std::mem::replace(&mut self.reach, outer);
                verdict.map(|()| reach)
            }
        };
        // While another function is being judged, a pass may rest on the assumption that that one passes.
        if verdict.is_err() || self.entered.is_empty() {
            self.verdicts.insert((function.oid, rule), verdict.clone());
        }
        self.reach = self.reach.max(verdict?);
        Ok(())
    }

    fn judge(&mut self, function: &'a Function, rule: BodyRule) -> Walk<()> {
        if rule == BodyRule::PathFree {
            let is_settled = function.is_compiled() && function.parts.is_empty()
                || function.is_built_in()
                || function.search_path.is_some();
            return if is_settled { Ok(()) } else { self.inspect_body(function, rule) };
        }
        let is_inspectable = function.language == "sql" || function.is_compiled();
        if is_inspectable && self.inspect_body(function, BodyRule::NoTables).is_ok() {
            return Ok(());
        }
        let method = self.rights.server_method(function).map(|(_, method)| method);
        let is_granted = method.is_some() && (rule == BodyRule::Readable || self.rights.is_granted(function));
        match method.filter(|_| is_granted) {
            Some(method) if !method.checked => {
                self.reach = Reach::Unchecked;
                Ok(())
            }
            _ if rule != BodyRule::NoTables => self.inspect_body(function, rule),
            Some(_) => {
                self.reach = self.reach.max(Reach::Checked);
                self.inspect_body(function, BodyRule::Checked).map_err(|refusal| {
                    Refusal::denied(
                        format!("permission denied for function {}: {}", self.signature(function), refusal.message),
                        refusal.hint,
                    )
                })
            }
            None => Err(Refusal::denied(
                format!("permission denied for function {}", self.signature(function)),
                match method {
                    Some(_) => "Give one of the user's roles a privilege that lists it under `server_methods`.",
                    None => "It could read any table. Declare it under `server_methods`, and grant it in a privilege.",
                },
            )),
        }
    }

    pub fn signature(&self, function: &Function) -> String {
        let types: Vec<_> = function.parameters.iter().map(|(_, oid)| self.catalog.type_label(*oid)).collect();
        format!("{}.{}({})", identifier(&function.schema), identifier(&function.name), types.join(", "))
    }

    /// Makes sure that a call can only reach an overload that may run. `all` are the overloads in any schema, `chosen`
    /// those that PostgreSQL might pick, and `ruled_out` those that it cannot. Returns the schema that the call must
    /// name for that, if it must name one.
    pub fn schema_to_pin(
        &mut self,
        all: &[Overload<'a>],
        chosen: &[Overload<'a>],
        ruled_out: &[Oid],
        may_pin: bool,
    ) -> Walk<Option<&'a str>> {
        if self.is_trusted() {
            return chosen.iter().try_for_each(|overload| self.require_callable(overload.function)).map(|()| None);
        }
        // Judging an overload that is not called must not count as calling it.
        let reach = self.reach;
        let verdicts = all.iter().map(|overload| Some((overload, self.require_callable(overload.function).err()?)));
        let forbidden: Vec<_> = verdicts.flatten().collect();
        if chosen.iter().all(|overload| builtin::is_harmless(overload.function)) {
            self.reach = reach;
        }
        let is_forbidden =
            |overload: &&Overload| forbidden.iter().find(|(other, _)| other.function.oid == overload.function.oid);
        let reachable = |schema: Option<&str>| {
            let mut reachable = forbidden.iter().filter(|(overload, _)| !ruled_out.contains(&overload.function.oid));
            reachable
                .find(|(overload, _)| schema.is_none_or(|schema| overload.schema == schema))
                .map(|(_, refusal)| refusal.clone())
        };
        let mut allowed =
            chosen.iter().filter(|overload| is_forbidden(overload).is_none()).map(|overload| overload.schema);
        let schema = allowed.next().filter(|first| allowed.all(|other| other == *first));
        match schema.filter(|_| may_pin && !forbidden.is_empty() && !matches!(self.origin, Origin::Body(_))) {
            Some(schema) => reachable(Some(schema)).map_or(Ok(Some(schema)), Err),
            None => {
                let picked =
                    chosen.iter().find_map(|overload| is_forbidden(&overload)).map(|(_, refusal)| refusal.clone());
                picked.or_else(|| reachable(None)).map_or(Ok(None), Err)
            }
        }
    }

    /// `value.name` calls the function `name`, or casts to the type `name`, if the value has no such field.
    pub fn require_attribute_functions(&mut self, name: &str) -> Walk<()> {
        let catalog = self.catalog;
        let takes_one = |function: &&Function| (1..=function.defaults.1 + 1).contains(&function.parameters.len());
        catalog.functions_named(name).filter(takes_one).try_for_each(|function| self.require_callable(function))?;
        catalog.types_named(name).try_for_each(|found| self.require_harmless_checks(found.oid))
    }

    /// PostgreSQL applies an implicit cast wherever it fits, with nothing in the statement to show it. So a type that
    /// has one whose function may not run can only be selected, not computed with.
    pub fn require_harmless_casts(&mut self, type_oid: Oid) -> Walk<()> {
        let catalog = self.catalog;
        for cast in catalog.custom_casts().iter().filter(|cast| cast.context != b'e') {
            let own =
                if cast.source < FIRST_USER_OID && cast.target >= FIRST_USER_OID { cast.target } else { cast.source };
            if let Coercion::Function(function) = cast.coercion
                && catalog.holds(type_oid, &mut |found| found.oid == own)
            {
                self.require_callable_oid(function)?;
            }
        }
        Ok(())
    }

    /// Making a value of a domain runs its constraints.
    pub fn require_harmless_checks(&mut self, type_oid: Oid) -> Walk<()> {
        let (catalog, mut domains) = (self.catalog, Vec::new());
        if type_oid < FIRST_USER_OID || self.is_trusted() {
            return Ok(());
        }
        catalog.holds(type_oid, &mut |found| {
            domains.push(found.oid);
            false
        });
        for oid in domains {
            if let Some(TypeKind::Domain { base, checks }) = catalog.kind_of(oid) {
                self.inspect_checks(oid, *base, checks)?;
            }
        }
        Ok(())
    }
}
