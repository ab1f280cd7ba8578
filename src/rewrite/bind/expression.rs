//! Expressions: their columns are looked up, and their sub-selects bound.

use super::scope::{Item, Meanings};
use super::source::field_of;
use super::typing::outputs_of_call;
use super::{Binder, CLIENT_LITERAL, Expr, Field, Form, Group, Need, NoSupplier, Origin, Role, SourceId, Supplier};
use crate::catalog::Collation;
use crate::catalog::types::{BOOL, OPAQUE};
use crate::rewrite::budget::require_width;
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, AExprKind, SubLinkType};
use crate::sql::tree::{self, Contents};
use crate::sql::{Kind, Node, build, identifier, printable};

impl Binder<'_, '_> {
    pub fn expression(&mut self, node: &mut Node) -> Refusable<Expr> {
        let value = self.output_expression(node)?;
        self.typing.demands.computes_with(self.sources.catalog, value.type_oid);
        Ok(value)
    }

    /// An expression whose value goes to the client as it is, so that no implicit cast can apply to it.
    pub(super) fn output_expression(&mut self, node: &mut Node) -> Refusable<Expr> {
        self.nested(|binder| match &mut node.node {
            Some(Kind::ColumnRef(reference)) => Ok(binder.column(reference)),
            Some(Kind::SelectStmt(select)) => binder.query(select, &[], None).map(Expr::query),
            Some(Kind::ParamRef(parameter)) if binder.arguments.is_some() => {
                binder.argument(parameter.number).ok_or_else(|| Refusal::not_understood("parameter"))
            }
            Some(Kind::AExpr(operation)) if binder.origin() == Origin::Files => match spelled_out(operation) {
                Some(mut long) => match binder.syntax(node) {
                    Err(refusal) if refusal.code == "0A000" => binder.syntax(&mut long),
                    short => short,
                },
                None => binder.syntax(node),
            },
            _ => binder.syntax(node).and_then(|bound| binder.answered(node, bound)),
        })
    }

    pub(super) fn optional(&mut self, node: &mut Option<Box<Node>>) -> Refusable<Option<Expr>> {
        node.as_deref_mut().map(|node| self.expression(node)).transpose()
    }

    /// The parts of a condition of WHERE or ON.
    pub(super) fn conditions(&mut self, node: &mut Option<Box<Node>>) -> Refusable<Vec<Expr>> {
        let mut conditions = Vec::new();
        if let Some(mut condition) = self.optional(node)? {
            self.typing.settle(&mut condition, BOOL);
            condition.split_into(&mut conditions);
        }
        Ok(conditions)
    }

    /// `left = right`
    pub fn equal(&mut self, left: Expr, right: Expr) -> Refusable<Expr> {
        [&left, &right].iter().for_each(|side| self.typing.demands.computes_with(self.sources.catalog, side.type_oid));
        let (mut shell, mut operands) = (build::equals(Node::default(), Node::default()), vec![left, right]);
        let demand = self.typing.node(&mut shell, &mut operands, &[])?.demand;
        Ok(Expr { role: Role { demand, ..Role::default() }, ..Expr::syntax(shell, operands, BOOL) })
    }

    fn syntax(&mut self, node: &mut Node) -> Refusable<Expr> {
        self.prepare(node)?;
        if let Some(column) = self.field_of_item(node) {
            return Ok(column);
        }
        if let Some(Kind::FuncCall(call)) = &node.node
            && let Some(inlined) = self.inlined(call)?
        {
            return self.value_of(inlined).map_err(|refusal| refusal.at(call.location));
        }
        let (effects, first_read, traits) =
            (self.typing.effects, self.scope.depths_read.len(), self.scope.level().traits);
        let is_row = matches!(node.node, Some(Kind::RowExpr(_)));
        let contents = Contents::of(node).ok_or_else(|| Refusal::not_understood("expression"))?;
        let types =
            contents.types.into_iter().map(|name| self.typing.type_name(name)).collect::<Refusable<Vec<_>>>()?;
        let mut operands = match is_row {
            true => self.list(contents.operands)?,
            false => contents.operands.into_iter().map(|it| self.expression(it)).collect::<Refusable<_>>()?,
        };
        let location = node.node.as_mut().and_then(tree::location_mut).map_or(build::NOWHERE, |location| *location);
        self.typing.demands.location = if self.typing.context.keeps_locations { location } else { build::NOWHERE };
        let typed = self.typing.node(node, &mut operands, &types).map_err(|refusal| refusal.at(location))?;
        if let (Some(Kind::TypeCast(cast)), BOOL) = (&mut node.node, typed.type_oid) {
            cast.arg.as_deref().into_iter().for_each(|operand| self.supplier.relies_on(operand));
            cast.arg.as_deref_mut().map(printable::boolean_operand);
        }

        let mut role = Role { demand: typed.demand, ..Role::default() };
        let depth = self.scope.depth();
        if typed.is_aggregate {
            // An aggregate whose arguments are all outer columns belongs to the outer query.
            let read = self.scope.depths_read.iter().skip(first_read).copied().filter(|&read| read <= depth);
            let owner = *role.aggregates.insert(read.max().unwrap_or(depth));
            self.scope.level_at(owner).traits.aggregates = true;
        }
        let level = &mut self.scope.level().traits;
        level.windows |= typed.is_window;
        level.returns_sets |= typed.returns_set;
        if matches!(node.node, Some(Kind::RangeFunction(_))) {
            // There a set is just an entry's rows.
            level.returns_sets = traits.returns_sets;
        }
        let expr = Expr::syntax(self.shell(node, operands.len()), operands, typed.type_oid);
        let inputs = typed.collation.unwrap_or(expr.collation);
        let collation = match typed.collation {
            Some(explicit @ Collation::Explicit(_)) => explicit,
            _ => self.sources.catalog.result_collation(typed.type_oid, inputs),
        };
        Ok(Expr { collation, is_volatile: self.typing.effects != effects, role, ..expr })
    }

    /// Makes the changes to a node that come before its operands are looked at.
    fn prepare(&mut self, node: &mut Node) -> Refusable<()> {
        let is_own = self.definitions.is_empty() && !self.typing.demands.in_default;
        match &mut node.node {
            Some(Kind::AConst(constant)) if matches!(self.origin(), Origin::Client | Origin::Administrator) => {
                constant.location |= CLIENT_LITERAL as i32;
            }
            // An element or attribute without AS has its column's name, also where an expression takes that one's place.
            Some(Kind::XmlExpr(xml)) => {
                for entry in super::write::entries(&mut xml.named_args)?.into_iter().filter(|it| it.name.is_empty()) {
                    let words = entry.val.as_deref().and_then(tree::column_words).unwrap_or_default();
                    entry.name = words.last().copied().unwrap_or_default().into();
                }
            }
            Some(Kind::FuncCall(call)) => {
                let (location, has_schema) = (call.location, self.sources.catalog.has_schema("xds"));
                let supplier: &mut dyn Supplier = if is_own { &mut *self.supplier } else { &mut NoSupplier };
                match (&tree::words(&call.funcname)[..], call.args.len()) {
                    (["xds", name], _) => {
                        match supplier.function(name, &call.args).map_err(|refusal| refusal.at(location))? {
                            Some(replacement) => *node = replacement,
                            None if has_schema => {}
                            None => {
                                return Err(Refusal::new("42883", format!("function xds.{name}() does not exist"))
                                .hint("There are xds.user_id(), xds.attribute(name), xds.has_role(name) and xds.flush_constructs().")
                                .at(location));
                            }
                        }
                    }
                    (["set_config"] | [.., "pg_catalog", "set_config"], 3) if !self.typing.demands.in_default => {
                        supplier.set_config(call).map_err(|refusal| refusal.at(location))?
                    }
                    _ => supplier.guard(call),
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// A copy of the node, with room for `count` operands.
    pub(super) fn shell(&self, node: &mut Node, count: usize) -> Node {
        let slots = |node| Contents::of(node).unwrap_or_default().operands;
        let taken: Vec<_> = slots(&mut *node).into_iter().map(std::mem::take).collect();
        let mut shell = node.clone();
        Contents::of(node).unwrap_or_default().operands.into_iter().zip(taken).for_each(|(slot, own)| *slot = own);
        if let Some(Kind::RowExpr(row)) = &mut shell.node {
            row.args.resize(count, Node::default());
        }
        if let Some(location) = shell.node.as_mut().and_then(tree::location_mut) {
            *location = self.located(*location);
        }
        shell
    }

    /// A location is only worth keeping if it is one in the text that errors point into.
    pub(super) fn located(&self, location: i32) -> i32 {
        if self.typing.context.keeps_locations { location } else { build::NOWHERE }
    }

    /// Binds a list in which `t.*` stands for the columns of `t`.
    pub(super) fn list<'n>(&mut self, nodes: impl IntoIterator<Item = &'n mut Node>) -> Refusable<Vec<Expr>> {
        let mut all = Vec::new();
        for node in nodes {
            if !tree::is_star(node) {
                all.push(self.expression(node)?);
                continue;
            }
            for (_, value) in self.star(node)? {
                self.typing.demands.computes_with(self.sources.catalog, value.type_oid);
                all.push(value);
            }
            require_width(all.len(), "ROW expressions")?;
        }
        Ok(all)
    }

    /// What `*`, `t.*` or `(value).*` stands for. An entry without a name is a star whose columns are not known.
    pub(super) fn star(&mut self, node: &mut Node) -> Refusable<Vec<(String, Expr)>> {
        let (location, items) = match &node.node {
            Some(Kind::ColumnRef(star)) if star.fields.len() == 1 => {
                let (depth, level) = (self.scope.depth(), self.scope.level());
                let items: Vec<_> =
                    level.items.iter().filter(|it| it.columns_visible).map(|it| (depth, it.clone())).collect();
                if items.is_empty() {
                    self.doubt(
                        Refusal::new("42601", "SELECT * with no tables specified is not valid").at(star.location),
                    );
                }
                (star.location, items)
            }
            Some(Kind::ColumnRef(star)) => {
                (star.location, Vec::from_iter(self.item(&tree::words(&star.fields), star.location)))
            }
            Some(Kind::AIndirection(steps)) if steps.indirection.len() == 1 => match self.item_of_row(steps) {
                Some(item) => (build::NOWHERE, vec![item]),
                None => return self.star_of_value(node),
            },
            _ => return self.star_of_value(node),
        };
        let mut all = Vec::new();
        for (depth, item) in items {
            if let Some(open) = item.open.first() {
                if item.row.column().is_none_or(|row| row.source != *open) && self.origin() != Origin::Files {
                    let message = "xds cannot tell which columns * stands for here";
                    self.doubt(Refusal::unsupported(message, "Name the columns.").at(location));
                }
                all.push((String::new(), self.read(self.sources.describe(*open, Field::Star), depth, location)));
                continue;
            }
            all.extend(item.columns.iter().map(|it| (it.0.clone(), self.read(it.1.clone(), depth, location))));
        }
        Ok(all)
    }

    fn star_of_value(&mut self, node: &mut Node) -> Refusable<Vec<(String, Expr)>> {
        let mut star = self.expression(node)?;
        let [row, _] = star.operands_mut() else { return Ok(vec![(String::new(), star)]) };
        let is_row =
            row.type_oid == crate::catalog::types::RECORD || self.sources.catalog.fields(row.type_oid).is_some();
        let Some(fields) = outputs_of_call(&self.typing.context, row, "").filter(|_| is_row) else {
            return Ok(vec![(String::new(), Expr { type_oid: OPAQUE, ..star })]);
        };
        // As in PostgreSQL, the value is repeated for each field.
        let mut size = 0;
        row.walk(&mut |_| {
            size += 1;
            true
        });
        self.budget.expand(size * fields.len() / crate::rewrite::budget::VALUES_PER_EXPANSION)?;
        let field = |it: super::Attribute| {
            let value = Expr { collation: it.collation, ..field_of(row.clone(), &it.name, it.type_oid) };
            (it.name, value)
        };
        Ok(fields.into_iter().map(field).collect())
    }

    /// The item whose whole row is the value of `(t).name`. Its fields go by the aliases of its columns.
    fn item_of_row(&self, steps: &ast::AIndirection) -> Option<(usize, Item)> {
        let (mut value, mut cast) = (steps.arg.as_deref()?, None);
        if let Some(Kind::TypeCast(inner)) = &value.node {
            (value, cast) = (inner.arg.as_deref()?, inner.type_name.as_ref());
        }
        let name = tree::column_words(value)?;
        if !tree::is_star(value) {
            let meanings = self.scope.meanings(tree::bare_name(value)?, &self.sources);
            (meanings.columns.is_empty() && meanings.open.is_empty()).then_some(())?;
        }
        let (depth, item) = self.scope.item(&name).ok()??;
        // A cast to the row's own type changes nothing.
        let is_same =
            |cast| self.typing.context.path.type_in_cast(self.sources.catalog, cast) == Some(item.row.type_oid);
        cast.is_none_or(is_same).then(|| (depth, item.clone()))
    }

    fn field_of_item(&mut self, node: &Node) -> Option<Expr> {
        let Some(Kind::AIndirection(steps)) = &node.node else { return None };
        let [step] = &steps.indirection[..] else { return None };
        let (depth, item) = self.item_of_row(steps)?;
        let [column] = <[Expr; 1]>::try_from(item.columns_named(tree::word(step)?, &self.sources)).ok()?;
        Some(self.read(column, depth, build::NOWHERE))
    }

    fn item(&mut self, qualifier: &[&str], location: i32) -> Option<(usize, Item)> {
        let name = qualifier.last().copied().unwrap_or_default();
        let refusal = match self.scope.item(qualifier) {
            Ok(Some((depth, item))) => return Some((depth, item.clone())),
            Ok(None) => Refusal::new("42P01", format!("missing FROM-clause entry for table \"{name}\"")),
            Err(()) => Refusal::new("42P09", format!("table reference \"{name}\" is ambiguous")),
        };
        self.doubt(refusal.at(location));
        None
    }

    fn column(&mut self, reference: &ast::ColumnRef) -> Expr {
        let (words, location) = (tree::words(&reference.fields), reference.location);
        self.typing.demands.location = self.located(location);
        let found = match words.split_last() {
            _ if words.len() < reference.fields.len() => self.item(&words, location).map(|(depth, it)| (depth, it.row)),
            Some((name, [])) => self.bare_column(name, location),
            Some((name, qualifier)) => self.qualified_column(qualifier, name, location),
            None => None,
        };
        match found {
            Some((depth, value)) => self.read(value, depth, location),
            None => Expr { collation: Collation::Unknown, ..Expr::default() },
        }
    }

    /// Notes the use of an item's column, which is named at `location`.
    pub(super) fn read(&mut self, mut value: Expr, depth: usize, location: i32) -> Expr {
        self.scope.depths_read.push(depth);
        let location = self.located(location);
        value.walk(&mut |part| {
            if let Form::Column(column, at) = &mut part.form {
                self.sources.note_use(column);
                *at = location;
            }
            true
        });
        value
    }

    fn bare_column(&mut self, name: &str, location: i32) -> Option<(usize, Expr)> {
        let Meanings { mut columns, depth, open } = self.scope.meanings(name, &self.sources);
        if columns.len() > 1 {
            self.doubt(Refusal::new("42702", format!("column reference \"{name}\" is ambiguous")).at(location));
        }
        let row = || self.scope.item(&[name]).ok()?.map(|(depth, item)| (depth, item.row.clone()));
        let known = columns.pop().map(|column| (depth, column)).or_else(row);
        let is_row_of =
            |source: &SourceId| known.as_ref().and_then(|it| it.1.column()).is_some_and(|it| it.source == *source);
        match (&open[..], &known) {
            ([], Some(_)) => known,
            ([], None) => {
                self.missing(name, None, location);
                None
            }
            ([(depth, sources)], None) if sources.len() == 1 => {
                Some((*depth, self.sources.describe(*sources.first()?, Field::Named(name.into()))))
            }
            // The whole row of a function that returns no row is just its value.
            ([(_, sources)], Some(_)) if sources.iter().all(is_row_of) => known,
            ([(depth, _), ..], _) => Some((*depth, self.left_to_the_database(name, &open, known.map(|it| it.1)))),
        }
    }

    /// A name that is a column of one of the `open` sources if that has it, and else means `otherwise`. Nested
    /// sub-selects let PostgreSQL decide: `(SELECT (SELECT name FROM (SELECT open.*) a) FROM (SELECT … AS name) b)`.
    fn left_to_the_database(&mut self, name: &str, open: &[(usize, Vec<SourceId>)], otherwise: Option<Expr>) -> Expr {
        let mut value = Expr::syntax(build::column(&[], name), Vec::new(), OPAQUE);
        let stars = |sources: &Vec<SourceId>| {
            Vec::from_iter(sources.iter().map(|&source| (String::new(), self.sources.describe(source, Field::Star))))
        };
        let levels: Vec<_> = open.iter().map(|(_, sources)| stars(sources)).collect();
        for outputs in levels.into_iter().chain(otherwise.map(|known| vec![(name.into(), known)])) {
            let columns =
                super::Query { is_open: true, columns: Vec::new(), ..self.sources.select(outputs, Group::default()) };
            let from = Group::of(self.sources.derive("xds_row", columns).1);
            value = Expr::sublink(SubLinkType::ExprSublink, self.sources.select(vec![(name.into(), value)], from));
        }
        Expr { collation: Collation::Unknown, ..value }
    }

    fn qualified_column(&mut self, qualifier: &[&str], name: &str, location: i32) -> Option<(usize, Expr)> {
        let found =
            self.scope.item(qualifier).ok().flatten().map(|(depth, it)| (depth, it.columns_named(name, &self.sources)));
        if let Some((depth, mut columns)) = found.filter(|(_, columns)| !columns.is_empty()) {
            if columns.len() > 1 {
                self.doubt(Refusal::new("42702", format!("column reference \"{name}\" is ambiguous")).at(location));
            }
            return Some((depth, columns.pop()?));
        }
        match self.scope.item(qualifier).map(|found| found.map(|(depth, item)| (depth, item.row.clone()))) {
            Ok(Some((depth, row))) => match self.inlined_attribute(&row, name) {
                Ok(None) => {}
                Ok(Some(value)) => return Some((depth, value)),
                Err(refusal) => self.doubt(refusal.at(location)),
            },
            _ => {
                if let Some(field) = self.field_of_argument(qualifier.last()?, name) {
                    return Some((0, field));
                }
            }
        }
        self.typing.demands.add(Need::Attribute(name.into()));
        let (depth, item) = self.item(qualifier, location)?;
        let catalog = self.sources.catalog;
        let takes_row = |function: &crate::catalog::Function| {
            let first = function.parameters.first().filter(|_| function.parameters.len() <= function.defaults.1 + 1);
            first.is_some_and(|(_, first)| catalog.implicit_coercion(item.row.type_oid, *first).is_some())
        };
        self.typing.effects += 1;
        match item.open[..] {
            [only] => Some((depth, self.sources.describe(only, Field::Named(name.into())))),
            [_, _, ..] => Some((depth, self.left_to_the_database(name, &[(depth, item.open)], None))),
            [] if catalog.functions_named(name).any(takes_row) => {
                Some((depth, Expr { is_volatile: true, ..field_of(item.row, name, OPAQUE) }))
            }
            [] => {
                self.missing(name, Some(&item), location);
                None
            }
        }
    }

    /// A name that is in no known item: a column that is newer than the catalog, or a mistake.
    fn missing(&mut self, name: &str, item: Option<&Item>, location: i32) {
        let message = match item {
            Some(item) => format!("column {}.{name} does not exist", item.name),
            None => format!("column \"{name}\" does not exist"),
        };
        let in_sight = self.scope.in_sight().flat_map(|(_, items)| items);
        let known = in_sight.filter(|other| item.is_none_or(|item| item.name == other.name)).flat_map(|it| &it.columns);
        let hint =
            crate::policy::closest(name, known.map(|column| column.0.as_str())).map(|meant| match self.origin() {
                Origin::Files => format!("did you mean `{}`?", identifier(meant)),
                _ => format!("Perhaps you meant to reference the column \"{meant}\"."),
            });
        self.typing.doubts_catalog |= self.origin() == Origin::Client;
        self.doubt(Refusal::new("42703", message).hint(hint.unwrap_or_default()).at(location));
    }
}

/// IN or BETWEEN with its operators written out, so that they can be given a schema.
fn spelled_out(operation: &ast::AExpr) -> Option<Node> {
    let (left, Some(Kind::List(list))) = (operation.lexpr.as_deref()?, &operation.rexpr.as_deref()?.node) else {
        return None;
    };
    let compare = |symbol, right: &Node| build::operation(AExprKind::AexprOp, left.clone(), &[symbol], right.clone());
    Some(match (operation.kind(), &tree::words(&operation.name)[..], &list.items[..]) {
        (AExprKind::AexprIn, ["="], items) => build::any(items.iter().map(|item| compare("=", item))),
        (AExprKind::AexprIn, ["<>"], items) => build::all(items.iter().map(|item| compare("<>", item))),
        (AExprKind::AexprBetween, _, [low, high]) => build::all([compare(">=", low), compare("<=", high)]),
        (AExprKind::AexprNotBetween, _, [low, high]) => build::any([compare("<", low), compare(">", high)]),
        _ => return None,
    })
}
