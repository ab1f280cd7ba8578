//! Walks an expression: checks what it calls, rewrites the queries inside it, and works out its [`Facts`].

mod call;
mod cast;
mod column;
mod document;
mod facts;
mod field;
mod operator;
mod sublink;

pub use call::Candidate;
pub use column::{system_column, system_columns_in};
pub use facts::{Facts, Varies};
pub use operator::operands_mut;

use super::Refusal;
use super::walker::{CLIENT_LITERAL, Origin, Walk, Walker};
use crate::catalog::Oid;
use crate::catalog::types::*;
use crate::sql::ast::{self, a_const::Val};
use crate::sql::tree::{self, Part, Parts};
use crate::sql::{Kind, Node, build};

impl Walker<'_> {
    pub fn expression(&mut self, node: &mut Node) -> Walk<Facts> {
        let facts = self.output_expression(node)?;
        self.require_harmless_casts(facts.type_oid)?;
        Ok(facts)
    }

    /// An expression whose value goes to the client as it is, so that no implicit cast can apply to it.
    pub fn output_expression(&mut self, node: &mut Node) -> Walk<Facts> {
        let facts = self.nested(|walker| walker.dispatch(node))?;
        self.settle_location(node);
        Ok(facts)
    }

    /// A location is only worth keeping if it is one in the client's text.
    pub fn settle_location(&self, node: &mut Node) {
        if self.origin != Origin::Client
            && !self.probing
            && let Some(location) = node.node.as_mut().and_then(tree::location_mut)
        {
            *location = build::NOWHERE;
        }
    }

    /// Notes that the value of a literal, and not just its type, has decided something.
    pub fn inspect<'n>(&mut self, node: &'n Node) -> Option<&'n Val> {
        if let (Some(Kind::AConst(constant)), Origin::Client) = (&node.node, self.origin) {
            self.inspected.extend(usize::try_from(constant.location).map(|location| location & !CLIENT_LITERAL));
        }
        tree::constant(node)
    }

    /// Marks an expression that can fail, unless it fails while it is planned, whatever the rows.
    pub fn hazard(&mut self, mut facts: Facts) -> Facts {
        if facts.varies != Varies::Never {
            facts.risky = true;
            self.note_hazard();
        }
        facts
    }

    pub fn expressions(&mut self, nodes: &mut [Node]) -> Walk<Vec<Facts>> {
        nodes.iter_mut().map(|node| self.expression(node)).collect()
    }

    pub fn optional(&mut self, node: &mut Option<Box<Node>>) -> Walk<Facts> {
        node.as_deref_mut().map_or(Ok(Facts::of(UNKNOWN, Varies::Never)), |node| self.expression(node))
    }

    fn dispatch(&mut self, node: &mut Node) -> Walk<Facts> {
        let Some(kind) = &mut node.node else { return Ok(Facts::of(UNKNOWN, Varies::Never)) };
        Ok(match kind {
            Kind::ColumnRef(_) => self.column_reference(node)?,
            Kind::FuncCall(_) => self.call(node)?.0,
            Kind::AConst(constant) => self.constant(constant),
            Kind::ParamRef(parameter) => {
                let position = usize::try_from(parameter.number - 1).unwrap_or(usize::MAX);
                Facts::of(self.parameters.get(position).copied().unwrap_or(OPAQUE), Varies::PerExecution)
            }
            Kind::AExpr(operation) => self.operation(operation)?.0,
            Kind::TypeCast(cast) => self.cast(cast)?,
            Kind::SubLink(link) => self.sublink(link)?,
            Kind::AIndirection(steps) => self.indirection(steps)?,
            Kind::BoolExpr(ast) => Facts::around(BOOL, &self.expressions(&mut ast.args)?),
            Kind::NullTest(test) => Facts::around(BOOL, [&self.optional(&mut test.arg)?]),
            Kind::BooleanTest(test) => Facts::around(BOOL, [&self.optional(&mut test.arg)?]),
            // Two collations that meet are only an error once a row is compared.
            Kind::CollateClause(collate) => self.optional(&mut collate.arg).map(|arg| self.hazard(arg.unplanned()))?,
            Kind::NamedArgExpr(named) => self.optional(&mut named.arg)?,
            Kind::CaseExpr(case) => self.case(case)?,
            Kind::CoalesceExpr(coalesce) => {
                let args = self.expressions(&mut coalesce.args)?;
                self.unify(&args)
            }
            Kind::MinMaxExpr(bound) => {
                let args = self.expressions(&mut bound.args)?;
                let facts = self.unify(&args);
                if self.compares_plainly(facts.type_oid) { facts } else { self.hazard(facts) }
            }
            Kind::AArrayExpr(array) => {
                let elements = self.expressions(&mut array.elements)?;
                let facts = self.unify(&elements);
                match self.catalog.array_of(facts.type_oid) {
                    // Arrays of arrays must agree in their sizes.
                    OPAQUE => self.hazard(Facts { type_oid: OPAQUE, ..facts }),
                    type_oid => Facts { type_oid, ..facts },
                }
            }
            Kind::RowExpr(row) => {
                let args = self.row_fields(&mut row.args, false)?;
                Facts { fields: args.iter().map(|arg| arg.type_oid).collect(), ..Facts::around(RECORD, &args) }
            }
            Kind::SqlvalueFunction(value) => Facts::of(value_type(value.op()), Varies::PerStatement),
            Kind::MergeSupportFunc(_) => Facts::of(TEXT, Varies::PerRow),
            Kind::SetToDefault(_) => Facts::of(UNKNOWN, Varies::PerStatement),
            Kind::SortBy(sort) => self.sort_by(sort)?,
            Kind::WindowDef(window) => self.window(window)?,
            Kind::GroupingFunc(grouping) => Facts { type_oid: INT4, ..self.composite(grouping.parts())? },
            // The query of `JSON_ARRAY(query)`.
            Kind::SelectStmt(select) => self.subquery(select)?.1,
            Kind::String(_) => Facts::of(UNKNOWN, Varies::Never),
            Kind::AIndices(node) => self.composite(node.parts())?,
            Kind::ColumnDef(node) => self.composite(node.parts())?,
            Kind::IndexElem(node) => self.composite(node.parts())?,
            Kind::List(node) => self.composite(node.parts())?,
            Kind::RangeTableFuncCol(node) => self.composite(node.parts())?,
            Kind::ResTarget(node) => self.composite(node.parts())?,
            Kind::XmlExpr(xml) => self.xml(xml)?,
            Kind::XmlSerialize(node) => self.composite(node.parts())?,
            Kind::JsonArgument(node) => self.json(node.parts())?,
            Kind::JsonArrayAgg(node) => self.json_aggregate(node.parts())?,
            Kind::JsonArrayConstructor(node) => self.json(node.parts())?,
            Kind::JsonArrayQueryConstructor(node) => self.json(node.parts())?,
            Kind::JsonFuncExpr(node) => self.json(node.parts())?,
            Kind::JsonIsPredicate(node) => Facts { type_oid: BOOL, ..self.composite(node.parts())? },
            Kind::JsonKeyValue(node) => self.json(node.parts())?,
            Kind::JsonObjectAgg(node) => self.json_aggregate(node.parts())?,
            Kind::JsonObjectConstructor(node) => self.json(node.parts())?,
            Kind::JsonParseExpr(node) => self.json(node.parts())?,
            Kind::JsonScalarExpr(node) => self.json(node.parts())?,
            Kind::JsonSerializeExpr(node) => self.json(node.parts())?,
            Kind::JsonTableColumn(node) => self.json(node.parts())?,
            Kind::JsonValueExpr(node) => self.json(node.parts())?,
            _ => return Err(Refusal::not_understood("expression")),
        })
    }

    fn constant(&mut self, constant: &mut ast::AConst) -> Facts {
        if self.origin == Origin::Client && constant.location >= 0 {
            constant.location |= CLIENT_LITERAL as i32;
        }
        let type_oid = match &constant.val {
            Some(Val::Ival(_)) => INT4,
            Some(Val::Fval(number)) if number.fval.parse::<i32>().is_ok() => INT4,
            Some(Val::Fval(number)) if number.fval.parse::<i64>().is_ok() => INT8,
            Some(Val::Fval(number)) if number.fval.contains(['x', 'X', 'o', 'O', 'b', 'B', '_']) => OPAQUE,
            Some(Val::Fval(_)) => NUMERIC,
            Some(Val::Boolval(_)) => BOOL,
            Some(Val::Bsval(_)) => BIT,
            Some(Val::Sval(_)) | None => UNKNOWN,
        };
        Facts::of(type_oid, Varies::Never)
    }

    /// An expression of which nothing is known but its parts.
    pub fn composite(&mut self, parts: Vec<Part>) -> Walk<Facts> {
        let mut facts = Vec::new();
        for part in parts {
            match part {
                Part::Node(node) => facts.push(self.expression(node)?),
                Part::Type(name) => drop(self.type_name(name)?),
                Part::Window(window) => facts.push(self.window(window)?),
            }
        }
        Ok(self.hazard(Facts::around(OPAQUE, &facts).unplanned()))
    }

    fn case(&mut self, case: &mut ast::CaseExpr) -> Walk<Facts> {
        let subject = case.arg.as_deref_mut().map(|arg| self.expression(arg).map(Facts::whole)).transpose()?;
        let (mut tests, mut results) = (Vec::from_iter(subject.clone()), vec![self.optional(&mut case.defresult)?]);
        for when in &mut case.args {
            let Some(Kind::CaseWhen(when)) = &mut when.node else { return Err(Refusal::not_understood("CASE")) };
            let test = self.optional(&mut when.expr)?;
            tests.push(match &subject {
                Some(subject) => self.implied_comparison("=", subject, &test).map_err(|r| r.at(when.location))?,
                None => test,
            });
            results.push(self.optional(&mut when.result)?);
        }
        let result = self.unify(&results);
        Ok(Facts::around(result.type_oid, tests.iter().chain([&result])))
    }

    /// Branches that PostgreSQL brings to one type.
    pub fn unify(&mut self, branches: &[Facts]) -> Facts {
        let types: Vec<_> = branches.iter().map(|branch| branch.type_oid).collect();
        let facts = Facts::around(self.catalog.common_type(&types), branches);
        if branches.iter().all(|branch| self.arrives(branch, facts.type_oid)) {
            facts
        } else {
            self.hazard(facts.unplanned())
        }
    }

    pub fn sort_by(&mut self, sort: &mut ast::SortBy) -> Walk<Facts> {
        let key = self.optional(&mut sort.node)?;
        self.sort_using(sort, &key)?;
        Ok(key)
    }

    pub fn sort_using(&mut self, sort: &mut ast::SortBy, key: &Facts) -> Walk<()> {
        if !sort.use_op.is_empty() {
            self.operator(&mut sort.use_op, true, &[key, key]).map_err(|refusal| refusal.at(sort.location))?;
        }
        self.sort_key(key);
        Ok(())
    }

    /// A parallel plan can compute a sort key, and sort by it, before it joins.
    pub fn sort_key(&mut self, key: &Facts) {
        self.tally.early |= key.risky && !key.reads.is_empty();
        if !self.compares_plainly(key.type_oid) {
            self.note_hazard();
        }
    }

    fn window(&mut self, window: &mut ast::WindowDef) -> Walk<Facts> {
        let ast::WindowDef {
            partition_clause,
            order_clause,
            start_offset,
            end_offset,
            name: _,
            refname: _,
            frame_options: _,
            location: _,
        } = window;
        let mut parts = self.expressions(partition_clause)?;
        parts.iter().for_each(|key| self.sort_key(key));
        parts.extend(self.expressions(order_clause)?);
        parts.extend([self.optional(start_offset)?, self.optional(end_offset)?]);
        if start_offset.is_some() || end_offset.is_some() {
            self.note_hazard();
        }
        Ok(Facts::around(OPAQUE, &parts))
    }
}

fn value_type(value: ast::SqlValueFunctionOp) -> Oid {
    use ast::SqlValueFunctionOp::*;
    match value {
        SvfopCurrentDate => DATE,
        SvfopCurrentTime | SvfopCurrentTimeN => TIMETZ,
        SvfopCurrentTimestamp | SvfopCurrentTimestampN => TIMESTAMPTZ,
        SvfopLocaltime | SvfopLocaltimeN => TIME,
        SvfopLocaltimestamp | SvfopLocaltimestampN => TIMESTAMP,
        SvfopCurrentRole | SvfopCurrentUser | SvfopUser | SvfopSessionUser | SvfopCurrentCatalog
        | SvfopCurrentSchema => NAME,
        SqlvalueFunctionOpUndefined => OPAQUE,
    }
}
