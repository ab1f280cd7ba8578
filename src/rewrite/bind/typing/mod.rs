//! The type of each node of an expression, and the functions that PostgreSQL may run for it.

mod call;
mod operator;

use super::demand::{Demands, Need};
use super::{Context, Expr, Form, Origin};
use crate::catalog::types::*;
use crate::catalog::{Coercion, Collation, Oid};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, SubLinkType};
use crate::sql::{Kind, Node, printable, tree};

pub use call::outputs_of_call;

pub struct Typing<'a> {
    pub context: Context<'a>,
    pub demands: Demands<'a>,
    pub doubts_catalog: bool,
    /// How many volatile functions, and other things with an effect, have been met.
    pub effects: usize,
    parameters: Vec<Parameter>,
}

/// A parameter that the client gave no type takes one from its first use.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Parameter {
    Declared(Oid),
    Unused,
    /// Its first use has not said yet.
    Pending,
    Inferred(Oid),
    Opaque,
}

/// What is known of a node from its kind and its operands.
#[derive(Default)]
pub struct Typed {
    pub type_oid: Oid,
    /// Set if it does not follow from the operands'.
    pub collation: Option<Collation>,
    pub demand: Option<usize>,
    pub is_aggregate: bool,
    pub is_window: bool,
    pub returns_set: bool,
}

impl From<Oid> for Typed {
    fn from(type_oid: Oid) -> Self {
        Self { type_oid, ..Self::default() }
    }
}

impl<'a> Typing<'a> {
    pub fn new(context: Context<'a>, declared: &[Oid]) -> Self {
        let mut demands = Demands::default();
        demands.location = -1;
        let mut parameter = |&type_oid: &Oid| match type_oid {
            OPAQUE if context.origin == Origin::Body => Parameter::Opaque,
            OPAQUE | UNKNOWN => Parameter::Unused,
            _ => {
                demands.makes(if context.origin == Origin::Body { BOOL } else { type_oid });
                Parameter::Declared(type_oid)
            }
        };
        let parameters = declared.iter().map(&mut parameter).collect();
        Self { context, demands, doubts_catalog: false, effects: 0, parameters }
    }

    pub fn inferred_parameters(&self) -> Vec<Option<Oid>> {
        self.parameters.iter().map(|it| if let Parameter::Inferred(oid) = it { Some(*oid) } else { None }).collect()
    }

    /// `types` are those of the type names in the node.
    pub fn node(&mut self, node: &mut Node, operands: &mut [Expr], types: &[Oid]) -> Refusable<Typed> {
        let catalog = self.context.catalog;
        let first = operands.first().map_or(OPAQUE, |first| first.type_oid);
        let Some(kind) = &mut node.node else { return Ok(UNKNOWN.into()) };
        Ok(match kind {
            Kind::AConst(constant) => constant_type(constant).into(),
            Kind::ParamRef(parameter) => self.parameter(parameter.number).into(),
            Kind::FuncCall(call) => self.call(call, operands)?,
            Kind::AExpr(operation) => self.operation(operation, operands)?,
            Kind::SubLink(link) => self.sublink(link, operands)?,
            Kind::TypeCast(_) => {
                let target = types.first().copied().unwrap_or(OPAQUE);
                operands.iter_mut().for_each(|value| self.convert(value, target));
                target.into()
            }
            Kind::CollateClause(clause) => {
                let type_oid = if first == UNKNOWN { OPAQUE } else { first };
                let is_literal = matches!(operands.first().and_then(Expr::kind), Some(Kind::AConst(_)));
                let collation = Some(catalog.collation_named(&tree::words(&clause.collname)));
                Typed { collation, ..if is_literal { first } else { type_oid }.into() }
            }
            Kind::BoolExpr(_) | Kind::BooleanTest(_) => {
                operands.iter_mut().for_each(|operand| self.settle(operand, BOOL));
                BOOL.into()
            }
            Kind::NullTest(_) | Kind::JsonIsPredicate(_) => BOOL.into(),
            Kind::NamedArgExpr(_) | Kind::SortBy(_) => {
                if let (Kind::SortBy(sort), [key]) = (kind, &*operands) {
                    self.sort_operator(sort, key)?;
                }
                first.into()
            }
            Kind::CaseExpr(case) => self.case(case, operands)?,
            Kind::CoalesceExpr(_) | Kind::MinMaxExpr(_) => self.unify(operands.iter_mut().collect()).into(),
            Kind::AArrayExpr(_) if operands.is_empty() => OPAQUE.into(),
            Kind::AArrayExpr(_) => {
                let element = self.unify(operands.iter_mut().collect());
                if catalog.element(element).is_some() { element } else { catalog.array_of(element) }.into()
            }
            Kind::AIndirection(_) => self.indirection(operands),
            Kind::RowExpr(_) => RECORD.into(),
            Kind::GroupingFunc(_) => INT4.into(),
            Kind::SqlvalueFunction(value) => value_type(value.op()).into(),
            Kind::MergeSupportFunc(_) => TEXT.into(),
            Kind::SetToDefault(_) | Kind::String(_) => UNKNOWN.into(),
            Kind::JsonArrayAgg(_) | Kind::JsonObjectAgg(_) => {
                // It may have OVER, and either way it gathers rows.
                Typed { is_window: true, is_aggregate: true, ..self.json(types) }
            }
            Kind::JsonArrayConstructor(_)
            | Kind::JsonArrayQueryConstructor(_)
            | Kind::JsonFuncExpr(_)
            | Kind::JsonObjectConstructor(_)
            | Kind::JsonParseExpr(_)
            | Kind::JsonScalarExpr(_)
            | Kind::JsonSerializeExpr(_)
            | Kind::JsonTable(_) => self.json(types),
            _ => OPAQUE.into(),
        })
    }

    fn parameter(&mut self, number: i32) -> Oid {
        let Some(position) = u16::try_from(number).ok().and_then(|number| usize::from(number).checked_sub(1)) else {
            return OPAQUE;
        };
        self.parameters.resize(self.parameters.len().max(position + 1), Parameter::Unused);
        let Some(parameter) = self.parameters.get_mut(position) else { return OPAQUE };
        *parameter = match *parameter {
            Parameter::Declared(type_oid) | Parameter::Inferred(type_oid) => return type_oid,
            Parameter::Unused => Parameter::Pending,
            Parameter::Pending | Parameter::Opaque => Parameter::Opaque,
        };
        if *parameter == Parameter::Pending { UNKNOWN } else { OPAQUE }
    }

    /// Gives a quoted constant or a new parameter the type that its place asks for. That type's input function runs.
    pub fn settle(&mut self, value: &mut Expr, type_oid: Oid) {
        value.role.read_as = Some(type_oid).filter(|_| self.context.origin == Origin::Files);
        if value.type_oid == UNKNOWN {
            self.demands.makes(type_oid);
            self.assign(value, type_oid);
        }
    }

    /// The same for a value that goes into a column, whose constraints are its table's own business.
    pub fn assign(&mut self, value: &mut Expr, type_oid: Oid) {
        let (Some(Kind::ParamRef(reference)), UNKNOWN) = (value.kind(), value.type_oid) else { return };
        let is_real = self.context.catalog.type_of(type_oid).is_some_and(|found| !b"PX".contains(&found.category));
        let position = usize::try_from(reference.number - 1).unwrap_or(usize::MAX);
        if let Some(parameter @ Parameter::Pending) = self.parameters.get_mut(position).filter(|_| is_real) {
            *parameter = Parameter::Inferred(type_oid);
            (value.type_oid, value.collation) = (type_oid, self.context.catalog.type_collation(type_oid));
        }
    }

    /// The type to which PostgreSQL brings the branches of a CASE, a UNION or the like.
    pub fn unify(&mut self, branches: Vec<&mut Expr>) -> Oid {
        let common = self.context.catalog.common_type(&Vec::from_iter(branches.iter().map(|branch| branch.type_oid)));
        let is_null = |branch: &Expr| matches!(branch.kind(), Some(Kind::AConst(constant)) if constant.isnull);
        branches.into_iter().filter(|branch| !is_null(branch)).for_each(|branch| self.settle(branch, common));
        common
    }

    /// An explicit conversion.
    pub fn convert(&mut self, value: &mut Expr, target: Oid) {
        let (catalog, source) = (self.context.catalog, value.type_oid);
        self.assign(value, target);
        for cast in catalog.custom_casts() {
            let holds = |outer, inner| outer == OPAQUE || catalog.holds(outer, &mut |found| found.oid == inner);
            if let Coercion::Function(function) = cast.coercion
                && holds(target, cast.target)
                && (holds(source, cast.source) || source == RECORD)
            {
                self.demands.add(Need::Function(function));
            }
        }
    }

    fn case(&mut self, case: &ast::CaseExpr, operands: &mut [Expr]) -> Refusable<Typed> {
        let (mut subject, branches) = match operands {
            [subject, rest @ ..] if case.arg.is_some() => (Some(subject), rest),
            all => (None, all),
        };
        subject.iter_mut().for_each(|subject| self.settle(subject, TEXT));
        let mut results = Vec::new();
        for branch in branches {
            if !matches!(branch.kind(), Some(Kind::CaseWhen(_))) {
                // PostgreSQL looks at ELSE first.
                results.insert(0, branch);
            } else if let [test, result] = branch.operands_mut() {
                match &mut subject {
                    Some(subject) => self.compare("=", subject, test)?,
                    None => self.settle(test, BOOL),
                }
                results.push(result);
            }
        }
        let inputs = results.iter().fold(Collation::None, |all, result| all.meet(result.collation));
        let mut type_oid = self.unify(results);
        if case.defresult.is_none() {
            type_oid = self.context.catalog.base(type_oid);
        }
        Ok(Typed { collation: Some(self.context.catalog.result_collation(type_oid, inputs)), ..type_oid.into() })
    }

    fn sublink(&mut self, link: &mut ast::SubLink, operands: &mut [Expr]) -> Refusable<Typed> {
        let catalog = self.context.catalog;
        let Some((Expr { form: Form::Query(query), .. }, test)) = operands.split_last_mut() else {
            return Err(Refusal::not_understood("sub-select"));
        };
        let settled = |type_oid| if type_oid == UNKNOWN { TEXT } else { type_oid };
        let types: Vec<_> = query.columns.iter().map(|column| settled(column.type_oid)).collect();
        let only = if let [only] = types[..] { only } else { OPAQUE };
        Ok(match (link.sub_link_type(), test) {
            (SubLinkType::ExistsSublink, []) => BOOL.into(),
            (SubLinkType::ExprSublink, []) => only.into(),
            (SubLinkType::ArraySublink, []) if catalog.element(only).is_some() => only.into(),
            (SubLinkType::ArraySublink, []) => catalog.array_of(only).into(),
            (SubLinkType::AnySublink | SubLinkType::AllSublink, [left]) => self.membership(link, left, &types)?,
            _ => return Err(Refusal::not_understood("sub-select")),
        })
    }

    /// The fields of a row and the elements of an array.
    fn indirection(&mut self, operands: &mut [Expr]) -> Typed {
        let catalog = self.context.catalog;
        let Some((value, steps)) = operands.split_first_mut() else { return OPAQUE.into() };
        let (mut type_oid, mut collation, mut array) = (value.type_oid, value.collation, None);
        let is_slice = steps.iter().any(|step| matches!(step.kind(), Some(Kind::AIndices(it)) if it.is_slice));
        for step in steps {
            match step.kind() {
                Some(Kind::String(name)) => {
                    let field = catalog.field(type_oid, &name.sval);
                    if field.is_none() {
                        self.demands.add(Need::Attribute(name.sval.clone()));
                        self.effects += 1;
                    }
                    ((type_oid, collation), array) = (field.unwrap_or((OPAQUE, Collation::Unknown)), None);
                }
                Some(Kind::AIndices(_)) => {
                    // Subscripts that follow each other are those of one array.
                    let whole = catalog.base(*array.get_or_insert(type_oid));
                    let element = catalog.element(whole);
                    step.operands_mut()
                        .iter_mut()
                        .for_each(|bound| self.assign(bound, element.map_or(OPAQUE, |_| INT4)));
                    type_oid = element.map_or(OPAQUE, |element| if is_slice { whole } else { element });
                }
                _ => {}
            }
        }
        Typed { collation: Some(collation), ..type_oid.into() }
    }

    /// An older server takes SQL's keywords for JSON for the names of functions, which its users may have made.
    fn json(&mut self, types: &[Oid]) -> Typed {
        const KEYWORDS: &str = "json json_array json_arrayagg json_exists json_object json_objectagg json_query \
                                json_scalar json_serialize json_value";
        let catalog = self.context.catalog;
        self.demands.builds_json(catalog, OPAQUE);
        if catalog.server.version < 170_000 {
            for function in KEYWORDS.split(' ').flat_map(|name| catalog.functions_named(name)) {
                self.demands.add(Need::Function(function.oid));
            }
        }
        types.first().copied().unwrap_or(OPAQUE).into()
    }

    pub fn type_name(&mut self, name: &mut ast::TypeName) -> Refusable<Oid> {
        let (Context { catalog, origin, .. }, location) = (self.context.clone(), name.location);
        let is_simple = |modifier: &Node| tree::constant(modifier).is_some() || tree::bare_name(modifier).is_some();
        if !name.typmods.iter().all(is_simple) {
            return Err(Refusal::new("42601", "type modifiers must be simple constants or identifiers").at(location));
        }
        let names = tree::words(&name.names);
        let Some((last, qualifier)) = names.split_last() else { return Err(Refusal::not_understood("type")) };
        let Some(found) = self.context.path.type_named(catalog, qualifier.last().copied(), last) else {
            if origin == Origin::Administrator {
                return Ok(OPAQUE);
            }
            self.require_schema(qualifier.last().copied()).map_err(|refusal| refusal.at(location))?;
            let brackets = if name.array_bounds.is_empty() { "" } else { "[]" };
            let message = format!("type \"{}{brackets}\" does not exist", names.join("."));
            return Err(Refusal::new("42704", message).at(location));
        };
        let namesakes: Vec<_> =
            catalog.types_named(last).filter(|other| qualifier.is_empty() || other.oid == found.oid).collect();
        if origin == Origin::Body {
            namesakes.iter().for_each(|other| self.demands.makes(other.oid));
        }
        self.demands.makes(found.oid);
        let is_clients = matches!(origin, Origin::Client | Origin::Administrator);
        if !is_clients || namesakes.len() > 1 || qualifier.len() == 1 || !printable::is_bare_type(last) {
            name.names = printable::type_names(&catalog.server.database, &found.schema, &found.name, &name.typmods);
        }
        if !self.context.keeps_locations {
            name.location = crate::sql::build::NOWHERE;
        }
        Ok(if name.array_bounds.is_empty() || found.array == OPAQUE { found.oid } else { found.array })
    }

    fn require_schema(&self, schema: Option<&str>) -> Refusable<()> {
        match schema.filter(|schema| !self.context.catalog.has_schema(schema)) {
            Some(schema) => Err(Refusal::new("3F000", format!("schema \"{schema}\" does not exist"))),
            None => Ok(()),
        }
    }
}
