//! Which functions may run. A function can read any table, so one runs only if it provably reads none, or is granted.

mod body;
mod builtin;
mod extension;
mod path;
mod plpgsql;

pub use path::require_same_meaning;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};

use self::body::Body;
use crate::access::{Command, Rights, is_readable_catalog};
use crate::catalog::types::{JSON, OPAQUE, RECORD};
use crate::catalog::{Cast, Catalog, Coercion, FIRST_USER_OID, Function, Oid, Relation, SearchPath, TypeKind};
use crate::rewrite::anchor::Anchors;
use crate::rewrite::bind::{Context, Demand, Need, Origin, Overload, Overloads};
use crate::rewrite::budget::Budget;
use crate::rewrite::connections::is_guarded_at;
use crate::rewrite::{Environment, Refusable, Refusal};
use crate::sql::{Node, identifier, parse_statement};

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

pub struct Judge<'a> {
    environment: &'a Environment,
    rights: &'a Rights,
    catalog: &'a Catalog,
    budget: Budget,
    verdicts: RefCell<HashMap<(Oid, BodyRule), Refusable<Reach>>>,
    /// The functions and domains that are being inspected, outermost first, each with the path that it runs under.
    entered: RefCell<Vec<(Oid, SearchPath)>>,
    /// The functions in the defaults of views that are written.
    in_defaults: RefCell<HashSet<Oid>>,
    pub reach: Cell<Reach>,
    /// The objects on which the verdicts rest.
    pub anchors: RefCell<Anchors>,
}

impl<'a> Judge<'a> {
    pub fn new(environment: &'a Environment) -> Self {
        let (rights, (budget, verdicts, entered, in_defaults, reach)) = (&*environment.rights, Default::default());
        Self {
            environment,
            rights,
            catalog: &rights.rules.catalog,
            budget,
            verdicts,
            entered,
            in_defaults,
            reach,
            anchors: RefCell::default(),
        }
    }

    /// Fails unless all that a client's statement calls may run. Returns the calls that must name a schema for that.
    pub fn admit(&self, demands: &[Demand<'a>]) -> Refusable<HashMap<usize, &'a str>> {
        let mut pins = HashMap::new();
        for (number, Demand { need, location, is_default }) in demands.iter().enumerate() {
            let pin = match need {
                Need::Overloads(overloads) if *is_default => {
                    self.in_defaults.borrow_mut().extend(overloads.chosen.iter().map(|it| it.function.oid));
                    Ok(None)
                }
                _ if *is_default => Ok(None),
                Need::Overloads(it)
                    if it.all.iter().all(|it| is_guarded_at(*location, it.function)) && !it.all.is_empty() =>
                {
                    Ok(None)
                }
                Need::Overloads(overloads) => self.schema_to_pin(overloads, BodyRule::NoTables, overloads.may_pin),
                Need::Relation { relation, command, .. } => {
                    if !self.environment.temporary.owns(relation) {
                        self.anchors.borrow_mut().add_relation(relation);
                    }
                    self.require_harmless_storage(relation, *command).map(|()| None)
                }
                other => self.require(other, BodyRule::NoTables).map(|()| None),
            };
            pins.extend(pin.map_err(|refusal| refusal.at(*location))?.map(|schema| (number, schema)));
        }
        Ok(pins)
    }

    /// Fails if SQL of the policy files calls a function whose tables depend on the client's `search_path`.
    pub fn require_path_free(&self, demands: &[Demand<'a>]) -> Refusable<()> {
        for Demand { need, location, .. } in demands {
            if let Need::Overloads(overloads) = need {
                let mut chosen = overloads.chosen.iter();
                chosen
                    .try_for_each(|it| self.require_callable(it.function, BodyRule::PathFree))
                    .map_err(|it| it.at(*location))?;
            }
        }
        Ok(())
    }

    pub fn may_run(&self, function: &'a Function) -> bool {
        self.in_defaults.borrow().contains(&function.oid) || self.require_callable(function, BodyRule::NoTables).is_ok()
    }

    /// A write to a temporary table runs what its columns' domains hold, and no owner of a table has chosen those.
    fn require_harmless_storage(&self, relation: &Relation, command: Command) -> Refusable<()> {
        if !self.environment.temporary.owns(relation) || !matches!(command, Command::Insert | Command::Update) {
            return Ok(());
        }
        self.environment.temporary.require_plain_defaults(relation)?;
        relation.columns.iter().try_for_each(|column| self.require(&Need::Checks(column.type_oid), BodyRule::NoTables))
    }

    fn require(&self, need: &Need<'a>, rule: BodyRule) -> Refusable<()> {
        let catalog = self.catalog;
        let callable = |oid| {
            self.require_callable(catalog.function(oid).ok_or_else(|| Refusal::not_understood("function"))?, rule)
        };
        match need {
            Need::Relation { relation, command, assigned, is_qualified } => {
                self.anchors.borrow_mut().add_relation(relation);
                self.inspect_relation(rule, relation, *command, &Vec::from_iter(assigned.iter().map(String::as_str)))?;
                if *is_qualified { Ok(()) } else { self.inspect_unqualified(rule, relation, *command) }
            }
            Need::Overloads(overloads) => self.schema_to_pin(overloads, rule, false).map(drop),
            Need::Function(oid) => callable(*oid),
            Need::Grant(table, command) => Ok(self.rights.require_grant(table, *command)?),
            Need::Inlined(function) => {
                self.anchors.borrow_mut().add_function(function);
                Ok(())
            }
            // PostgreSQL applies an implicit cast wherever it fits, with nothing in the statement to show it. So a type
            // that has one whose function may not run can only be selected, not computed with.
            Need::Casts(type_oid) => catalog.custom_casts().iter().try_for_each(|cast| match cast.coercion {
                Coercion::Function(oid) if applies_unseen(catalog, cast, *type_oid) => callable(oid),
                _ => Ok(()),
            }),
            Need::CastsToJson(type_oid) => {
                let holds = |wanted| catalog.holds(*type_oid, &mut |found| [wanted, RECORD].contains(&found.oid));
                let to_json = catalog.custom_casts().iter().filter(|cast| cast.target == JSON);
                to_json.filter(|cast| *type_oid == OPAQUE || holds(cast.source)).try_for_each(|cast| {
                    match cast.coercion {
                        Coercion::Function(oid) => callable(oid),
                        _ => Ok(()),
                    }
                })
            }
            Need::Checks(OPAQUE) => catalog.domains().try_for_each(|domain| self.inspect_domain(domain, rule)),
            Need::Checks(type_oid) => {
                let mut held = Vec::new();
                catalog.holds(*type_oid, &mut |found| {
                    held.push(found.oid);
                    false
                });
                held.into_iter().try_for_each(|oid| self.inspect_domain(oid, rule))
            }
            Need::Attribute(name) => {
                let takes_one =
                    |function: &&Function| (1..=function.defaults.1 + 1).contains(&function.parameters.len());
                catalog.functions_named(name).filter(takes_one).try_for_each(|it| self.require_callable(it, rule))?;
                if name.contains("json") && catalog.functions_named(name).any(|it| takes_one(&it)) {
                    self.require(&Need::CastsToJson(OPAQUE), rule)?;
                }
                catalog.types_named(name).try_for_each(|found| self.require(&Need::Checks(found.oid), rule))
            }
        }
    }

    fn require_callable(&self, function: &'a Function, rule: BodyRule) -> Refusable<()> {
        // A function that calls itself is as good as the rest of its body.
        let is_entered = self.entered.borrow().iter().any(|(oid, _)| *oid == function.oid);
        if is_entered || builtin::is_harmless(function) && function.is_built_in() {
            return Ok(());
        }
        if builtin::is_harmless(function) && function.defaults.1 == 0 {
            return declared_types(function).try_for_each(|need| self.require(&need, rule));
        }
        let known = self.verdicts.borrow().get(&(function.oid, rule)).cloned();
        let verdict = known.unwrap_or_else(|| {
            let outer = self.reach.take();
            let verdict = self.judge(function, rule);
            let reach = self.reach.replace(outer);
            verdict.map(|()| reach)
        });
        // While another function is being judged, a pass may rest on the assumption that that one passes.
        if verdict.is_err() || self.entered.borrow().is_empty() {
            self.verdicts.borrow_mut().insert((function.oid, rule), verdict.clone());
        }
        self.reach.set(self.reach.get().max(verdict?));
        Ok(())
    }

    fn judge(&self, function: &'a Function, rule: BodyRule) -> Refusable<()> {
        if rule == BodyRule::PathFree {
            let is_settled = function.is_compiled() && function.parts.is_empty()
                || function.is_built_in()
                || function.search_path.is_some();
            return if is_settled { Ok(()) } else { self.inspect_body(function, rule) };
        }
        let method = self.rights.server_method(function).map(|(_, method)| method);
        // An entry under `server_methods` keeps PL/pgSQL, or a listed function, to those who are granted it.
        let is_reserved =
            method.is_some() && (function.language == "plpgsql" || extension::is_listed(self.catalog, function));
        let doubt = match (!is_reserved).then(|| self.inspect_body(function, BodyRule::NoTables)) {
            Some(Ok(())) => return Ok(()),
            Some(Err(refusal)) if !function.is_compiled() => format!(" ({})", refusal.message),
            _ => String::new(),
        };
        let is_granted = method.is_some() && (rule == BodyRule::Readable || self.rights.is_granted(function));
        match method.filter(|_| is_granted) {
            Some(method) if !method.checked => {
                self.reach.set(Reach::Unchecked);
                Ok(())
            }
            _ if rule != BodyRule::NoTables => self.inspect_body(function, rule),
            Some(_) => {
                self.reach.set(self.reach.get().max(Reach::Checked));
                self.inspect_body(function, BodyRule::Checked).map_err(|refusal| {
                    let message =
                        format!("permission denied for function {}: {}", self.signature(function), refusal.message);
                    Refusal::denied(message, refusal.hint)
                })
            }
            None => Err(Refusal::denied(
                format!("permission denied for function {}", self.signature(function)),
                match method {
                    Some(_) => "Give one of the user's roles a privilege that lists it under `server_methods`.".into(),
                    None => format!(
                        "It could read any table{doubt}. Declare it under `server_methods`, and grant it in a privilege."
                    ),
                },
            )),
        }
    }

    fn signature(&self, function: &Function) -> String {
        let types: Vec<_> = function.parameters.iter().map(|(_, oid)| self.catalog.type_label(*oid)).collect();
        format!("{}.{}({})", identifier(&function.schema), identifier(&function.name), types.join(", "))
    }

    /// Makes sure that a call can only reach an overload that may run. Returns the schema that it must name for that.
    fn schema_to_pin(&self, overloads: &Overloads<'a>, rule: BodyRule, may_pin: bool) -> Refusable<Option<&'a str>> {
        let Overloads { all, chosen, ruled_out, .. } = overloads;
        // Judging an overload that is not called must not count as calling it.
        let reach = self.reach.get();
        let verdicts =
            all.iter().map(|overload| Some((overload, self.require_callable(overload.function, rule).err()?)));
        let forbidden: Vec<_> = verdicts.flatten().collect();
        if chosen.iter().all(|overload| builtin::is_harmless(overload.function)) {
            self.reach.set(reach);
        }
        let refusal_of = |overload: &Overload| {
            forbidden.iter().find(|(other, _)| other.function.oid == overload.function.oid).map(|(_, it)| it.clone())
        };
        let reachable = |schema: Option<&str>| {
            let mut reachable = forbidden.iter().filter(|(overload, _)| !ruled_out.contains(&overload.function.oid));
            reachable
                .find(|(overload, _)| schema.is_none_or(|schema| overload.schema == schema))
                .map(|(_, it)| it.clone())
        };
        let mut allowed =
            chosen.iter().filter(|overload| refusal_of(overload).is_none()).map(|overload| overload.schema);
        let schema = allowed.next().filter(|first| allowed.all(|other| other == *first));
        match schema.filter(|_| may_pin && !forbidden.is_empty()) {
            Some(schema) => reachable(Some(schema)).map_or(Ok(Some(schema)), Err),
            None => chosen.iter().find_map(refusal_of).or_else(|| reachable(None)).map_or(Ok(None), Err),
        }
    }

    pub fn inspect_body(&self, function: &'a Function, rule: BodyRule) -> Refusable<()> {
        self.anchors.borrow_mut().add_function(function);
        let is_listed = rule == BodyRule::NoTables && extension::is_listed(self.catalog, function);
        let body = Body::of(self.catalog, function, is_listed).map_err(|why| {
            let hint = match rule {
                BodyRule::PathFree => "give the function `SET search_path`",
                _ => "Only a server method with `checked: false` can run it.",
            };
            Refusal::denied(format!("xds cannot tell which tables {} touches: {why}", self.signature(function)), hint)
        })?;
        let parameters = body.parameters(self.catalog, function);
        let path = match (&function.search_path, self.entered.borrow().last()) {
            (Some(setting), _) => SearchPath::new(setting, self.catalog),
            (None, Some((_, path))) => path.clone(),
            (None, None) => self.environment.path.clone(),
        };
        let mut needs: Vec<_> =
            function.parts.iter().filter(|&&part| part != 0).map(|&part| Need::Function(part)).collect();
        needs.extend(declared_types(function).filter(|_| matches!(rule, BodyRule::NoTables | BodyRule::Checked)));
        if rule == BodyRule::NoTables {
            needs.extend(body.implicit_needs(self.catalog, function)?);
        }
        self.inspect((function.oid, path), (&function.name, &parameters), &mut { body.statements }, needs, rule)
    }

    /// Making a value of a domain runs its constraints.
    fn inspect_domain(&self, domain: Oid, rule: BodyRule) -> Refusable<()> {
        let Some(TypeKind::Domain { base, checks }) = self.catalog.kind_of(domain).filter(|_| domain >= FIRST_USER_OID)
        else {
            return Ok(());
        };
        if checks.is_empty() || self.entered.borrow().iter().any(|(oid, _)| *oid == domain) {
            return Ok(());
        }
        let checks =
            parse_statement(&format!("SELECT {}", checks.join(", "))).map_err(|_| Refusal::not_understood("domain"))?;
        self.inspect(
            (domain, SearchPath::of_policies()),
            ("", &[("value".into(), *base)]),
            &mut [checks],
            Vec::new(),
            rule,
        )
    }

    fn inspect(
        &self,
        object: (Oid, SearchPath),
        parameters: (&str, &[(String, Oid)]),
        statements: &mut [Node],
        others: Vec<Need<'a>>,
        rule: BodyRule,
    ) -> Refusable<()> {
        let _depth = self.budget.descend()?;
        self.budget.expand(1)?;
        let Environment { temporary, path: client_path, .. } = self.environment;
        let (catalog, path) = (self.catalog, object.1.clone());
        let context = Context { catalog, temporary, origin: Origin::Body, path, client_path, keeps_locations: false };
        let demands = body::demands(context, &self.budget, parameters, statements).map_err(Refusal::nowhere)?;
        self.entered.borrow_mut().push(object);
        let needs = demands.into_iter().filter(|demand| !demand.is_default).map(|demand| demand.need);
        let result = others.into_iter().chain(needs).try_for_each(|need| self.require(&need, rule));
        self.entered.borrow_mut().pop();
        result
    }

    fn inspect_relation(
        &self,
        rule: BodyRule,
        relation: &Relation,
        command: Command,
        assigned: &[&str],
    ) -> Refusable<()> {
        if relation.is_system() && command != Command::Select {
            let message = format!("permission denied for table {}", relation.name);
            return Err(Refusal::denied(message, "Only an administrator changes the catalog."));
        }
        let is_open = is_readable_catalog(relation) && self.rights.trimmed(relation).is_empty();
        if is_open || matches!(rule, BodyRule::Readable | BodyRule::PathFree) {
            return Ok(());
        }
        if rule == BodyRule::NoTables || relation.is_system() {
            return Err(Refusal::denied(format!("it reads {}", relation.name), ""));
        }
        if relation.view.is_none() || command != Command::Select && command.is_left_to_trigger(relation) {
            self.rights.require_grant(relation, command)?;
        }
        self.require_nothing_hidden(relation, command, assigned)
    }

    fn require_nothing_hidden(&self, relation: &Relation, command: Command, assigned: &[&str]) -> Refusable<()> {
        if self.rights.restrictions(relation, true, command, assigned)?.is_empty()
            && self.rights.trimmed(relation).is_empty()
        {
            return Ok(());
        }
        let message = format!("a rule on {} applies to you, and xds cannot apply it inside a function", relation.name);
        Err(Refusal::denied(message, "Run the function's statements directly."))
    }

    /// A body's `name` is looked up when it runs, and by then the client may have set another `search_path`.
    fn inspect_unqualified(&self, rule: BodyRule, found: &Relation, command: Command) -> Refusable<()> {
        let innermost = self.entered.borrow().last().and_then(|(oid, _)| self.catalog.function(*oid));
        let Some(function) = innermost.filter(|function| function.search_path.is_none()) else { return Ok(()) };
        let mut others = self.catalog.relations_named(&found.name.name).filter(|other| other.oid != found.oid);
        match rule {
            BodyRule::Readable => Ok(()),
            BodyRule::PathFree if found.is_system() && others.next().is_none() => Ok(()),
            BodyRule::PathFree => Err(Refusal::denied(
                format!(
                    "function {} finds the table {} through search_path, which the client sets",
                    self.signature(function),
                    found.name.name
                ),
                "name the table's schema in the function, or give the function `SET search_path`",
            )),
            BodyRule::NoTables => others.try_for_each(|other| self.inspect_relation(rule, other, Command::Select, &[])),
            BodyRule::Checked => others.try_for_each(|other| {
                // Which of its columns the body writes is not known here.
                let columns: Vec<_> = other.columns.iter().map(|column| column.name.as_str()).collect();
                let is_open = other.view.is_none()
                    && self.require_nothing_hidden(other, Command::Select, &[]).is_ok()
                    && (command == Command::Select || self.require_nothing_hidden(other, command, &columns).is_ok());
                let message = format!("{} could also mean {}", found.name.name, other.name);
                if is_open { Ok(()) } else { Err(Refusal::denied(message, "Give the function `SET search_path`.")) }
            }),
        }
    }
}

/// An argument is converted to its parameter's type, and the result to its own, which runs their domains' constraints.
fn declared_types<'a>(function: &Function) -> impl Iterator<Item = Need<'a>> {
    let types = function.parameters.iter().chain(&function.outputs).map(|(_, oid)| *oid).chain([function.result]);
    types.filter(|&oid| oid >= FIRST_USER_OID).map(Need::Checks)
}

/// Whether `cast` can run on a value of this type although no statement names it.
fn applies_unseen(catalog: &Catalog, cast: &Cast, type_oid: Oid) -> bool {
    let holds = |wanted| catalog.holds(type_oid, &mut |found| found.oid == wanted);
    let own = if cast.source < FIRST_USER_OID && cast.target >= FIRST_USER_OID { cast.target } else { cast.source };
    cast.context != b'e' && holds(own)
}
