//! A call of an SQL function as the query that is its body, so that the tables in it get their rules, as a view's do.
//!
//! The arguments are worked out once: `FROM (SELECT arguments <fence>) a, LATERAL (body) b`.

use super::routine::Routine;
use super::source::field_of;
use super::{
    Attribute, Binder, Expr, Field, Group, Limit, Member, Need, Origin, Outer, Query, Source, SourceId, Traits,
};
use crate::catalog::types::{BOOL, INT4, OPAQUE, RECORD};
use crate::catalog::{Candidate, Collation, Function, Oid};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, SubLinkType};
use crate::sql::{Kind, Node, build, tree};

/// The rows that a call returns.
pub(super) struct Inlined<'a> {
    pub function: &'a Function,
    pub rows: Query,
    /// The type of each, if it is a row or has a name, and otherwise that of the only column.
    pub result: Oid,
    pub is_scalar: bool,
    /// An argument reads a column.
    varies: bool,
}

impl<'a> Binder<'a, '_> {
    /// `None` if the call stays a call.
    pub(super) fn inlined(&mut self, call: &ast::FuncCall) -> Refusable<Option<Inlined<'a>>> {
        let (catalog, name) = (self.sources.catalog, call.funcname.last().and_then(tree::word).unwrap_or_default());
        let is_plain = call.over.is_none() && call.agg_filter.is_none() && call.agg_order.is_empty();
        if !is_plain || call.agg_distinct || !catalog.functions_named(name).any(|it| self.routine(it).is_some()) {
            return Ok(None);
        }
        self.budget.expand(1)?;
        let mut call = call.clone();
        // In a sub-select, a window, a set or an aggregate of no column would belong to that.
        let before = std::mem::take(&mut self.scope.level().traits);
        let passed = call.args.iter_mut().map(|argument| self.expression(argument)).collect::<Refusable<Vec<_>>>()?;
        let own = self.scope.level().traits;
        self.scope.level().traits = Traits { aggregates: before.aggregates || own.aggregates, ..before };
        let is_bare = |part: &Expr| part.role.aggregates.is_some() && !part.holds(&mut |it| it.column().is_some());
        let is_row_by_row =
            !own.windows && !own.returns_sets && !passed.iter().any(|it| it.holds(&mut |part| is_bare(part)));
        let types: Vec<_> = passed.iter().map(|argument| argument.type_oid).collect();
        let best = catalog.best_functions(&self.typing.context.path, &call, &types);
        let ([only], true) = (&best[..], is_row_by_row) else { return Ok(None) };
        let Some(routine) = self.routine(only.function) else { return Ok(None) };
        let arguments = self.arguments(only, &call, passed);
        let result = catalog.result_type(only.function.result, &only.parameters, &types);
        self.rows_of(routine, arguments, result).map(Some).map_err(|refusal| refusal.at(call.location))
    }

    /// `row.name`, where that calls the only function of this name.
    pub(super) fn inlined_attribute(&mut self, row: &Expr, name: &str) -> Refusable<Option<Expr>> {
        let Some(Kind::FuncCall(mut call)) = build::call(name, vec![Node::default()]).node else { return Ok(None) };
        call.funcname = build::words([name]);
        let (catalog, types) = (self.sources.catalog, [row.type_oid]);
        let [only] = &catalog.best_functions(&self.typing.context.path, &call, &types)[..] else { return Ok(None) };
        let Some(routine) = self.routine(only.function) else { return Ok(None) };
        let (arguments, result) =
            (vec![Some(row.clone())], catalog.result_type(only.function.result, &only.parameters, &types));
        let inlined = self.rows_of(routine, arguments, result)?;
        self.value_of(inlined).map(Some)
    }

    fn routine(&mut self, function: &'a Function) -> Option<Routine<'a>> {
        let is_wanted = function.language == "sql"
            && matches!(self.origin(), Origin::Client | Origin::View)
            && !self.typing.demands.in_default
            && !self.definitions.contains(&function.oid)
            && self.supplier.inlines(function, self.arguments.is_some());
        Routine::of(Some(function).filter(|_| is_wanted)?, self.sources.catalog)
    }

    /// What was `passed`, in the order of the parameters. `None` stands for the default.
    fn arguments(&mut self, called: &Candidate, call: &ast::FuncCall, passed: Vec<Expr>) -> Vec<Option<Expr>> {
        let (catalog, declared) = (self.sources.catalog, &called.function.parameters);
        let types = catalog.passed_types(&called.parameters, &Vec::from_iter(passed.iter().map(|it| it.type_oid)));
        let spread_from = called.function.variadic.filter(|_| !call.func_variadic).map(|_| declared.len() - 1);
        let (mut arguments, mut spread) = (vec![None; declared.len()], Vec::new());
        for (mut position, (mut value, type_oid)) in passed.into_iter().zip(types).enumerate() {
            if let Some(Kind::NamedArgExpr(named)) = value.kind() {
                position = declared.iter().position(|(name, _)| *name == named.name).unwrap_or(position);
                value = value.operands().first().cloned().unwrap_or_default();
            }
            let value = self.converted(value, type_oid);
            match arguments.get_mut(position).filter(|_| spread_from.is_none_or(|first| position < first)) {
                Some(place) => *place = Some(value),
                None => spread.push(value),
            }
        }
        if let (Some(first), Some(last)) = (spread.first(), arguments.last_mut()) {
            let (elements, type_oid) = (vec![Node::default(); spread.len()], catalog.array_of(first.type_oid));
            let shell = ast::AArrayExpr { elements, location: build::NOWHERE, ..Default::default() };
            *last = Some(Expr::syntax(build::node(Kind::AArrayExpr(shell)), spread, type_oid));
        }
        arguments
    }

    fn converted(&mut self, mut value: Expr, type_oid: Oid) -> Expr {
        if value.type_oid == type_oid || self.sources.catalog.is_polymorphic(type_oid) {
            return value;
        }
        self.typing.demands.makes(type_oid);
        self.typing.convert(&mut value, type_oid);
        self.sources.cast(value, type_oid)
    }

    fn rows_of(&mut self, mut routine: Routine<'a>, given: Vec<Option<Expr>>, result: Oid) -> Refusable<Inlined<'a>> {
        let function = routine.function;
        self.typing.demands.add(Need::Inlined(function));
        self.needs_spelling = true;
        let varies = given.iter().flatten().any(|argument| argument.holds(&mut |part| part.column().is_some()));
        let mut from = self.passing(&mut routine, given)?;
        let arguments = from.sources().first().copied().unwrap_or_default();

        let path = routine.path.take().unwrap_or_else(|| self.typing.context.path.clone());
        self.definitions.push(function.oid);
        let body = self.within(Origin::View, |binder| {
            (binder.typing.context.path, binder.arguments) = (path, Some(arguments));
            binder.on_rows(&[(arguments, &function.name)], |binder| binder.query(&mut routine.query, &[], None))
        });
        self.definitions.pop();
        let (body, member) = self.sources.derive(&function.name, body?.0);
        from.members.push(member);

        let (columns, is_scalar) = self.declared_columns(function, result);
        let values = self.returned_values(body, result, &columns, is_scalar).ok_or_else(|| {
            let message = format!("xds cannot tell which columns the function {} returns", function.name);
            Refusal::unsupported(message, "Name them in its query.")
        })?;
        let outputs = columns.into_iter().zip(values).map(|(it, value)| (it.name, self.converted(value, it.type_oid)));
        let outputs = outputs.collect();
        let mut rows = self.sources.select(outputs, from);
        if !function.returns_set {
            rows.limit = Limit { count: Some(Expr::closed(build::integer(1), INT4)), ..Limit::default() };
        }
        Ok(Inlined { function, rows, result, is_scalar, varies })
    }

    /// One row of the arguments, or none if the function is not to be called with them.
    fn passing(&mut self, routine: &mut Routine<'a>, given: Vec<Option<Expr>>) -> Refusable<Group> {
        let (declared, mut outputs) = (&routine.function.parameters, Vec::new());
        let first_default = declared.len().saturating_sub(routine.defaults.len());
        for (position, (name, type_oid)) in declared.iter().enumerate() {
            let default = position.checked_sub(first_default).and_then(|at| routine.defaults.get_mut(at));
            let value = match (given.get(position).cloned().flatten(), default) {
                (Some(value), _) => value,
                (None, Some(default)) => self.within(Origin::View, |binder| binder.expression(default))?,
                (None, None) => return Err(Refusal::not_understood("call")),
            };
            let name = if name.is_empty() { format!("${}", position + 1) } else { name.clone() };
            outputs.push((name, self.converted(value, *type_oid)));
        }
        let count = outputs.len();
        let row = Query { is_fenced: true, ..self.sources.select(outputs, Group::default()) };
        let (source, member) = self.sources.derive("xds_arguments", row);
        let mut from = Group::of(member);
        if routine.is_strict && count > 0 {
            // Unlike IS NULL, it does not look into a row.
            let values = (0..count).map(|position| self.sources.read(source, Field::At(position))).collect();
            let none = Expr::closed(build::integer(0), INT4);
            from.conditions.push(Expr::built_in(Expr::call("num_nulls", values, INT4), "=", none, BOOL));
        }
        Ok(from)
    }

    /// Returns whether the result is a single value that is no row, too.
    fn declared_columns(&self, function: &Function, result: Oid) -> (Vec<Attribute>, bool) {
        let column = |name: &str, type_oid| Attribute { name: name.into(), type_oid, collation: Collation::None };
        if let Some(fields) = self.sources.catalog.fields(result) {
            return (fields.iter().map(|field| column(&field.name, field.type_oid)).collect(), false);
        }
        let output = |(position, (name, type_oid)): (usize, &(String, Oid))| match name.is_empty() {
            true => column(&format!("column{}", position + 1), *type_oid),
            false => column(name, *type_oid),
        };
        match (result, function.outputs.first()) {
            (RECORD, _) => (function.outputs.iter().enumerate().map(output).collect(), false),
            (_, Some((name, _))) if !name.is_empty() => (vec![column(name, result)], true),
            _ => (vec![column(&function.name, result)], true),
        }
    }

    /// A body gives a row either as its columns or as one value.
    fn returned_values(
        &mut self,
        body: SourceId,
        result: Oid,
        columns: &[Attribute],
        is_scalar: bool,
    ) -> Option<Vec<Expr>> {
        let Source { columns: own, is_open: false, .. } = self.sources.get(body) else { return None };
        let values: Vec<_> = (0..own.len()).map(|position| self.sources.read(body, Field::At(position))).collect();
        match &values[..] {
            [row] if !is_scalar && result != RECORD && [result, RECORD].contains(&row.type_oid) => {
                let (row, catalog) = (self.converted(row.clone(), result), self.sources.catalog);
                let field = |column: &Attribute| {
                    let (type_oid, collation) = catalog.field(result, &column.name)?;
                    Some(Expr { collation, ..field_of(row.clone(), &column.name, type_oid) })
                };
                columns.iter().map(field).collect()
            }
            _ => (values.len() == columns.len()).then_some(values),
        }
    }

    /// The call as an expression.
    pub(super) fn value_of(
        &mut self,
        Inlined { function, rows, result, is_scalar, varies }: Inlined,
    ) -> Refusable<Expr> {
        let catalog = self.sources.catalog;
        let refusal = |why: &str| {
            let message = format!("xds cannot apply the rules inside the function {} here: {why}", function.name);
            Err(Refusal::unsupported(message, "Call it in FROM."))
        };
        if rows.is_volatile && !varies && self.scope.in_sight().any(|(_, items)| !items.is_empty()) {
            return refusal("as a sub-select it would run once, and not for each row");
        }
        if function.returns_set && catalog.element(result).is_some() {
            return refusal("it returns a set of arrays");
        }
        let (source, member) = self.sources.derive(&function.name, rows);
        let value = self.read(self.whole(source, result, is_scalar), usize::MAX, build::NOWHERE);
        let query = self.sources.select(vec![(function.name.clone(), value)], Group::of(member));
        let collation = query.columns.first().map_or(Collation::None, |column| column.collation);
        if !function.returns_set {
            // Bare, it would be taken for the query of an ANY or an IN around it.
            return Ok(Expr { collation, ..Expr::coalesce(vec![Expr::sublink(SubLinkType::ExprSublink, query)]) });
        }
        self.scope.level().traits.returns_sets = true;
        let all = Expr { type_oid: catalog.array_of(result), ..Expr::sublink(SubLinkType::ArraySublink, query) };
        Ok(Expr { collation, ..Expr::call("unnest", vec![all], result) })
    }

    /// One row of the function's result, as the value that the function returns.
    fn whole(&self, source: SourceId, result: Oid, is_scalar: bool) -> Expr {
        let column = |position| self.sources.describe(source, Field::At(position));
        match result {
            _ if is_scalar => column(0),
            RECORD => self.sources.describe(source, Field::Row),
            _ => self.sources.row_as(result, (0..self.sources.get(source).columns.len()).map(column).collect()),
        }
    }

    /// The call as an entry of FROM. A function that returns no set gives exactly one row.
    pub(super) fn entry_of(&mut self, inlined: Inlined, alias: Option<&ast::Alias>) -> Member {
        let Inlined { function, mut rows, result, is_scalar, varies: _ } = inlined;
        let name = alias.map_or(&function.name, |alias| &alias.aliasname);
        if !function.returns_set {
            let columns = rows.columns.clone();
            let (source, member) = self.sources.derive(name, rows);
            let read = |(at, column): (usize, Attribute)| (column.name, self.sources.read(source, Field::At(at)));
            let outputs = columns.into_iter().enumerate().map(read).collect();
            let join = Outer { left: Group::default(), right: Group::of(member), full_on: None };
            rows = self.sources.select(outputs, Group::of(Member::Outer(join.into())));
        }
        let mut columns = rows.columns.clone();
        if is_scalar && function.outputs.iter().all(|(name, _)| name.is_empty()) {
            columns.iter_mut().for_each(|only| only.name.clone_from(name));
        }
        let source = self.derived(&function.name, alias, Some(columns));
        let row = self.whole(source, result, is_scalar);
        self.scope.level().items.last_mut().into_iter().zip([row]).for_each(|(item, row)| item.row = row);
        Member::Query(source, rows.into())
    }

    /// What `$number` means in a function's body.
    pub(super) fn argument(&mut self, number: i32) -> Option<Expr> {
        let value = self.sources.describe(self.arguments?, Field::At(usize::try_from(number - 1).ok()?));
        Some(self.read(value, 0, build::NOWHERE))
    }

    /// What `parameter.name` means there.
    pub(super) fn field_of_argument(&self, parameter: &str, name: &str) -> Option<Expr> {
        let arguments = self.arguments?;
        let position = self.sources.get(arguments).columns.iter().position(|column| column.name == parameter)?;
        let row = self.sources.describe(arguments, Field::At(position));
        let (type_oid, collation) = self.sources.catalog.field(row.type_oid, name).filter(|it| it.0 != OPAQUE)?;
        Some(Expr { collation, ..field_of(row, name, type_oid) })
    }
}
