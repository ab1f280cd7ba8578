//! Reads a function's body to see what it touches.

use super::{BodyRule, builtin, plpgsql};
use crate::access::{Command, is_readable_catalog};
use crate::catalog::types::OPAQUE;
use crate::catalog::{Function, FunctionKind, Oid, Relation, SearchPath};
use crate::rewrite::Refusal;
use crate::rewrite::query::Place;
use crate::rewrite::scope::Output;
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::{Kind, Node, parse, parse_statement, tree};

impl<'a> Walker<'a> {
    pub fn inspect_body(&mut self, function: &'a Function, rule: BodyRule) -> Walk<()> {
        let unreadable = |why: String| {
            let hint = match rule {
                BodyRule::PathFree => "give the function `SET search_path`",
                _ => "Only a server method with `checked: false` can run it.",
            };
            Refusal::denied(format!("xds cannot tell which tables {} touches: {why}", self.signature(function)), hint)
        };
        let mut statements = match function.language.as_str() {
            _ if function.kind == FunctionKind::Aggregate || builtin::is_harmless(function) => Ok(Vec::new()),
            _ if function.is_built_in() => Err("it is built in".into()),
            "sql" => sql_statements(&function.source),
            "plpgsql" => plpgsql::statements(&function.source),
            other => Err(format!("its language is {other}")),
        }
        .map_err(unreadable)?;
        if function.defaults.1 > 0 {
            statements.push(
                parse_statement(&format!("SELECT {}", function.defaults.0)).map_err(|error| unreadable(error.0))?,
            );
        }
        // In PL/pgSQL a name can be a variable of any type.
        let known = |oid| if function.language == "sql" && !self.catalog.is_polymorphic(oid) { oid } else { OPAQUE };
        let parameters = Output::of(function.parameters.iter().map(|(name, oid)| (name.as_str(), known(*oid))));
        let path = match (&function.search_path, self.origin) {
            (Some(setting), _) => SearchPath::new(setting, self.catalog),
            (None, Origin::Body(_)) => self.path.clone(),
            (None, _) => self.environment.path.clone(),
        };
        self.inspecting(function.oid, rule, |walker| {
            (walker.path, walker.parameters) =
                (path, parameters.columns.iter().map(|column| column.type_oid).collect());
            let item = walker.register(function.name.clone(), vec![function.name.clone()], &parameters);
            walker.level().items.push(item);
            function.parts.iter().filter(|&&part| part != 0).try_for_each(|&part| walker.require_callable_oid(part))?;
            statements.iter_mut().try_for_each(|statement| walker.inspect_statement(statement))
        })
    }

    pub(super) fn inspect_checks(&mut self, domain: Oid, base: Oid, checks: &[String]) -> Walk<()> {
        if checks.is_empty() || self.entered.contains(&domain) {
            return Ok(());
        }
        let mut checks =
            parse_statement(&format!("SELECT {}", checks.join(", "))).map_err(|_| Refusal::not_understood("domain"))?;
        let rule = if let Origin::Body(rule) = self.origin { rule } else { BodyRule::NoTables };
        self.inspecting(domain, rule, |walker| {
            let item = walker.register(String::new(), Vec::new(), &Output::of([("value", base)]));
            walker.level().items.push(item);
            walker.inspect_statement(&mut checks)
        })
    }

    /// The database runs its own copy, so nothing that the walk counts or changes concerns the statement.
    fn inspecting(&mut self, object: Oid, rule: BodyRule, walk: impl FnOnce(&mut Self) -> Walk<()>) -> Walk<()> {
        let before = (self.tally, self.aliases);
        self.expand()?;
        self.entered.push(object);
        let result = self.within(Origin::Body(rule), walk);
        self.entered.pop();
        (self.tally, self.aliases) = before;
        result
    }

    fn inspect_statement(&mut self, statement: &mut Node) -> Walk<()> {
        match &mut statement.node {
            None => Ok(()),
            Some(Kind::List(block)) => block.items.iter_mut().try_for_each(|inner| self.inspect_statement(inner)),
            Some(Kind::SelectStmt(select)) => self.select(select, Place::INNER).map(drop),
            Some(Kind::InsertStmt(_) | Kind::UpdateStmt(_) | Kind::DeleteStmt(_) | Kind::MergeStmt(_)) => {
                self.write(statement).map(drop)
            }
            Some(Kind::ReturnStmt(result)) => self.optional(&mut result.returnval).map(drop),
            Some(Kind::CallStmt(call)) => self.function_call(call.funccall.get_or_insert_default()).map(drop),
            Some(Kind::PlassignStmt(assignment)) => {
                self.expressions(&mut assignment.indirection)?;
                self.select(assignment.val.get_or_insert_default(), Place::INNER).map(drop)
            }
            _ => Err(Refusal::denied(
                "it holds a statement that is neither a query nor a write",
                "Only a server method with `checked: false` can run it.",
            )),
        }
    }

    pub fn inspect_relation(
        &mut self,
        rule: BodyRule,
        relation: &'a Relation,
        command: Command,
        assigned: &[&str],
    ) -> Walk<()> {
        if is_readable_catalog(relation) || matches!(rule, BodyRule::Readable | BodyRule::PathFree) {
            return Ok(());
        }
        if rule == BodyRule::NoTables || relation.is_system() {
            return Err(Refusal::denied(format!("it reads {}", relation.name), ""));
        }
        if relation.view.is_none() {
            self.rights.require_grant(relation, command)?;
        }
        self.require_nothing_hidden(relation, command, assigned)
    }

    fn require_nothing_hidden(&self, relation: &Relation, command: Command, assigned: &[&str]) -> Walk<()> {
        if self.rights.restrictions(relation, true, command, assigned)?.is_empty()
            && self.rights.trimmed(relation).is_empty()
        {
            return Ok(());
        }
        let message = format!("a rule on {} applies to you, and xds cannot apply it inside a function", relation.name);
        Err(Refusal::denied(message, "Run the function's statements directly."))
    }

    /// A body's `name` is looked up when it runs, and by then the client may have set another `search_path`.
    pub fn inspect_unqualified(&mut self, found: &'a Relation, writes: &[Command]) -> Walk<()> {
        let Origin::Body(rule) = self.origin else { return Ok(()) };
        let catalog = self.catalog;
        let innermost = self.entered.last().and_then(|&oid| catalog.function(oid));
        if innermost.is_none_or(|function| function.search_path.is_some()) {
            return Ok(());
        }
        let mut others = catalog.relations_named(&found.name.name).filter(|other| other.oid != found.oid);
        match rule {
            BodyRule::Readable => Ok(()),
            BodyRule::PathFree if found.is_system() && others.next().is_none() => Ok(()),
            BodyRule::PathFree => Err(Refusal::denied(
                format!(
                    "function {} finds the table {} through search_path, which the client sets",
                    innermost.map(|f| self.signature(f)).unwrap_or_default(),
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
                    && writes.iter().all(|&command| self.require_nothing_hidden(other, command, &columns).is_ok());
                let message = format!("{} could also mean {}", found.name.name, other.name);
                if is_open { Ok(()) } else { Err(Refusal::denied(message, "Give the function `SET search_path`.")) }
            }),
        }
    }
}

/// The statements of a function in SQL, from its CREATE statement.
fn sql_statements(definition: &str) -> Result<Vec<Node>, String> {
    let Some(Kind::CreateFunctionStmt(create)) = parse_statement(definition).map_err(|error| error.0)?.node else {
        return Err("it has no definition".into());
    };
    if let Some(body) = create.sql_body {
        return Ok(vec![*body]);
    }
    let statements = parse(body_text(&create.options).ok_or("it has no body")?).map_err(|error| error.0)?;
    Ok(statements.into_iter().filter_map(|statement| statement.stmt).map(|statement| *statement).collect())
}

/// The text after AS.
pub(super) fn body_text(options: &[Node]) -> Option<&str> {
    options.iter().find_map(|option| match &option.node {
        Some(Kind::DefElem(option)) if option.defname == "as" => match &option.arg.as_ref()?.node {
            Some(Kind::List(texts)) => tree::word(texts.items.first()?),
            _ => None,
        },
        _ => None,
    })
}
