//! The safe class: the expressions that may meet a hidden row, because they cannot fail and have no effect.
//!
//! [`SafeClass::judge`] takes one node, with what is known of its operands. What it does not know is unsafe.

mod signatures;
#[cfg(test)]
mod tests;

use std::cell::RefCell;

use crate::catalog::types::*;
use crate::catalog::{
    Catalog, Coercion, Collation, FIRST_USER_OID, Function, FunctionKind, Oid, SearchPath, Volatility,
};
use crate::sql::ast::{self, AExprKind, SubLinkType, a_const::Val};
use crate::sql::{Kind, Node, tree};
use signatures::{Proviso, SIGNATURES};

/// LIKE calls itself for each `%` of its pattern, so a long one can exhaust the stack.
pub const MAX_PATTERN_BYTES: usize = 1000;
/// A pattern that is not a literal is cut to so many characters.
pub const CLIPPED_LENGTH: i32 = 200;

/// What is known of a safe expression.
#[derive(Clone)]
pub struct Value {
    pub type_oid: Oid,
    pub collation: Collation,
    nature: Nature,
}

#[derive(Clone)]
enum Nature {
    Varying,
    /// A column of a permanent table, or a part of one. The statement cannot choose its value.
    Stored,
    /// The planner works it out, and fails or not, before any row is read.
    Constant,
    /// A constant as it is written.
    Literal {
        /// `None` is NULL, or one that is too long to matter.
        text: Option<String>,
        location: i32,
        is_quoted: bool,
    },
    Present,
    Clipped,
    /// A pattern of so many pieces, each short and without an escape at its end.
    Pattern(u8),
    /// A list, a row constructor, or the columns of a sub-select.
    Several(Vec<Value>),
}

pub struct SafeClass<'a> {
    catalog: &'a Catalog,
    path: &'a SearchPath,
    /// The locations of the literals for which a verdict would not hold with another value of the same kind.
    pub relied_on: RefCell<Vec<i32>>,
}

impl Value {
    /// A column, a parameter, or what a fenced sub-select has worked out.
    pub fn given(type_oid: Oid, collation: Collation) -> Option<Self> {
        (![OPAQUE, UNKNOWN].contains(&type_oid)).then_some(Self { type_oid, collation, nature: Nature::Varying })
    }

    /// As a column of a table. The client chooses a temporary table's indexes, and some fail on an array that is sought.
    pub fn stored(self, catalog: &Catalog, is_temporary: bool) -> Option<Self> {
        match is_temporary {
            true => catalog.element(catalog.base(self.type_oid)).is_none().then_some(self),
            false => Some(Self { nature: Nature::Stored, ..self }),
        }
    }

    pub fn several(values: Vec<Self>) -> Self {
        Self { type_oid: RECORD, collation: Collation::None, nature: Nature::Several(values) }
    }

    /// As a column of the query that has it in its select list.
    pub fn as_column(&self, catalog: &Catalog) -> Option<Self> {
        match self.type_oid {
            UNKNOWN => Self::given(TEXT, catalog.type_collation(TEXT)),
            RECORD => None,
            type_oid => Self::given(type_oid, self.collation.implicit())
                .map(|column| if self.is_stored() { Self { nature: Nature::Stored, ..column } } else { column }),
        }
    }

    fn is_stored(&self) -> bool {
        matches!(self.nature, Nature::Stored)
    }

    fn is_constant(&self) -> bool {
        matches!(self.nature, Nature::Constant | Nature::Literal { .. })
    }

    fn text(&self) -> Option<&str> {
        if let Nature::Literal { text, .. } = &self.nature { text.as_deref() } else { None }
    }

    /// How many pieces it has, if it is a pattern. The cache keeps a long literal, or one with an escape, in its key.
    pub fn pattern_pieces(&self) -> Option<u8> {
        let escapes = |text: &str| text.bytes().rev().take_while(|&byte| byte == b'\\').count();
        match self.nature {
            Nature::Pattern(pieces) => Some(pieces),
            _ => self.text().filter(|text| escapes(text) % 2 == 0).map(|_| 1),
        }
    }
}

impl<'a> SafeClass<'a> {
    pub fn new(catalog: &'a Catalog, path: &'a SearchPath) -> Self {
        Self { catalog, path, relied_on: RefCell::default() }
    }

    /// `operands` are in the order of [`tree::Contents`]. The caller knows columns, parameters and queries.
    pub fn judge(&self, node: &Node, operands: Vec<Value>) -> Option<Value> {
        let truth = || Value::given(BOOL, Collation::None);
        match (node.node.as_ref()?, &operands[..]) {
            (Kind::AConst(constant), []) => literal(constant),
            // With `pg_temp` first on the path, `current_schema` makes that schema.
            (Kind::SqlvalueFunction(value), []) if value.op() != ast::SqlValueFunctionOp::SvfopCurrentSchema => {
                let type_oid = value_type(value.op());
                let own = Value::given(type_oid, self.catalog.type_collation(type_oid)).filter(|_| value.typmod < 0)?;
                Some(Value { nature: Nature::Present, ..own })
            }
            (Kind::BoolExpr(_) | Kind::BooleanTest(_), all) => {
                all.iter().try_for_each(|operand| self.convert(operand, BOOL, false).map(drop)).and(truth())
            }
            (Kind::NullTest(_), _) => truth(),
            (Kind::List(_) | Kind::RowExpr(_), _) => Some(Value::several(operands)),
            (Kind::SortBy(sort), [key]) => (sort.use_op.is_empty() && self.is_ordered(key)).then(|| key.clone()),
            (Kind::TypeCast(cast), [value]) => self.cast(value, cast.type_name.as_ref()?),
            (Kind::CoalesceExpr(_), all) => self.unify(all).map(|it| Value { nature: Nature::Varying, ..it }),
            // An array of arrays fails if their sizes differ. With constants it does so before any row is read.
            (Kind::AArrayExpr(_), all @ [_, ..]) => {
                let element = self.unify(all).filter(Value::is_constant)?;
                let array = Value::given(self.catalog.array_of(element.type_oid), element.collation)?;
                Some(Value { nature: Nature::Constant, ..array })
            }
            (Kind::AExpr(operation), _) => self.operation(operation, &operands),
            (Kind::FuncCall(call), _) => self.call(call, &operands),
            (Kind::SubLink(link), _) => match (link.sub_link_type(), &operands[..]) {
                (SubLinkType::ExistsSublink, [_]) => truth(),
                (
                    SubLinkType::AnySublink | SubLinkType::AllSublink,
                    [left, Value { nature: Nature::Several(all), .. }],
                ) => {
                    let name = if link.oper_name.is_empty() { vec!["="] } else { tree::words(&link.oper_name) };
                    match (&left.nature, &all[..]) {
                        (Nature::Several(_), _) => self.compare(&name, left, operands.last()?),
                        (_, [only]) => self.compare(&name, left, only),
                        _ => None,
                    }
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// Whether it is a literal that LIMIT accepts. The cache keeps a sign in its key, unless it is inside quotes.
    pub fn is_count(&self, value: &Value) -> bool {
        let is_quoted = matches!(value.nature, Nature::Literal { is_quoted: true, .. });
        let text = if is_quoted { self.rely_on(value) } else { value.text() };
        [INT4, INT8].contains(&value.type_oid)
            && text.is_some_and(|text| text.bytes().all(|byte| byte.is_ascii_digit()))
    }

    /// Whether any two such values can be sorted, grouped and hashed.
    pub fn is_ordered(&self, value: &Value) -> bool {
        let is_sorted = |name| self.operator(&[name], &[value, value]).is_some();
        let is_plain = self.catalog.has_order(value.type_oid) || value.type_oid == UNKNOWN;
        is_plain && value.collation != Collation::Unknown && is_sorted("<")
    }

    /// The value that several become in a UNION, in VALUES or the like.
    pub fn unify(&self, branches: &[Value]) -> Option<Value> {
        let common = self.catalog.common_type(&Vec::from_iter(branches.iter().map(|branch| branch.type_oid)));
        let converted: Vec<_> =
            branches.iter().map(|branch| self.convert(branch, common, false)).collect::<Option<_>>()?;
        let collation = converted.iter().fold(Collation::None, |all, branch| all.meet(branch.collation));
        let nature = if converted.iter().all(Value::is_constant) { Nature::Constant } else { Nature::Varying };
        Some(Value { nature, ..Value::given(common, collation).filter(|_| common != RECORD)? })
    }

    fn operation(&self, operation: &ast::AExpr, operands: &[Value]) -> Option<Value> {
        use AExprKind::*;
        let name = tree::words(&operation.name);
        let (left, right) = match operands {
            [only] if operation.kind() == AexprOp => return self.operator(&name, &[only]),
            [left, right] => (left, right),
            _ => return None,
        };
        let listed = if let Nature::Several(listed) = &right.nature { &listed[..] } else { &[] };
        let each = |names: &[&str], values: &[Value]| {
            let pairs = names.iter().flat_map(|name| values.iter().map(move |value| (name, value)));
            pairs.map(|(name, value)| self.compare(&[name], left, value)).reduce(Option::and)?
        };
        match operation.kind() {
            AexprOp | AexprLike | AexprIlike if listed.is_empty() => self.operator(&name, &[left, right]),
            AexprOp | AexprDistinct | AexprNotDistinct => self.compare(&name, left, right),
            AexprBetween | AexprBetweenSym | AexprNotBetween | AexprNotBetweenSym => {
                each(&["<", "<=", ">", ">="], listed)
            }
            AexprOpAny | AexprOpAll => {
                let element = if right.type_oid == UNKNOWN { UNKNOWN } else { self.catalog.element(right.type_oid)? };
                self.compare(
                    &name,
                    left,
                    &Value { type_oid: element, collation: right.collation, nature: Nature::Varying },
                )
            }
            AexprIn if matches!(left.nature, Nature::Several(_)) => each(&name, listed),
            AexprIn => {
                // PostgreSQL compares with each entry, or first brings some of them to one type with the left side.
                let mut kinds: Vec<Value> = Vec::new();
                for entry in listed {
                    let kind = |it: &Value| (it.type_oid, it.collation, it.is_constant());
                    kinds.extend(kinds.iter().all(|known| kind(known) != kind(entry)).then(|| entry.clone()));
                }
                let typed = || kinds.iter().filter(|kind| kind.type_oid != UNKNOWN);
                let is_uniform = typed().all(|kind| typed().all(|other| other.type_oid == kind.type_oid));
                (is_uniform || kinds.iter().all(Value::is_constant)).then_some(())?;
                let stand_in = Value { nature: Nature::Constant, ..left.clone() };
                let common = self
                    .catalog
                    .common_type(&Vec::from_iter([&stand_in].into_iter().chain(&kinds).map(|it| it.type_oid)));
                let converted: Vec<_> =
                    kinds.iter().map(|kind| self.convert(kind, common, false)).collect::<Option<_>>()?;
                let collation = converted.iter().fold(Collation::None, |all, entry| all.meet(entry.collation));
                each(&name, &kinds).and(each(&name, &[Value::given(common, collation)?]))
            }
            AexprNullif | AexprSimilar | AexprLike | AexprIlike | Undefined => None,
        }
    }

    /// A test of two values, or of two rows field by field. Nothing is left to the planner to work out.
    fn compare(&self, name: &[&str], left: &Value, right: &Value) -> Option<Value> {
        match (&left.nature, &right.nature) {
            (Nature::Several(a), Nature::Several(b)) if a.len() == b.len() => {
                // Rows inside rows are compared as records, whose types are only checked when a row asks.
                a.iter().chain(b).all(|field| field.type_oid != RECORD).then_some(())?;
                a.iter().zip(b).map(|(a, b)| self.compare(name, a, b)).reduce(Option::and)?
            }
            _ if left.is_constant() && right.is_constant() => {
                self.compare(name, &Value { nature: Nature::Varying, ..left.clone() }, right)
            }
            _ => self.operator(name, &[left, right]).filter(|result| result.type_oid == BOOL),
        }
    }

    fn operator(&self, name: &[&str], operands: &[&Value]) -> Option<Value> {
        let types: Vec<_> = operands.iter().map(|operand| operand.type_oid).collect();
        let [operator] = self.catalog.best_operators(self.path, name, &types)[..] else { return None };
        let function = self.catalog.function(operator.function)?;
        // Anyone can give a built-in function another operator's name.
        (operator.schema == function.schema).then_some(())?;
        self.apply(signatures::Kind::Operator, name.last()?, function, &operator.operands, operands)
    }

    fn call(&self, call: &ast::FuncCall, operands: &[Value]) -> Option<Value> {
        let is_plain =
            call.agg_order.is_empty() && call.agg_filter.is_none() && call.over.is_none() && !call.func_variadic;
        let types: Vec<_> = operands.iter().map(|operand| operand.type_oid).collect();
        let [callee] = &self.catalog.best_functions(self.path, call, &types)[..] else { return None };
        let (function, name) = (callee.function, callee.function.name.as_str());
        // A default or a variadic parameter brings an expression of its own, and `name(value)` can be a cast.
        let is_cast = types.len() == 1 && callee.parameters != types && self.catalog.types_named(name).next().is_some();
        (is_plain && !is_cast && function.variadic.is_none() && function.parameters.len() == types.len())
            .then_some(())?;
        (!call.agg_distinct || operands.iter().all(|operand| self.is_ordered(operand))).then_some(())?;
        self.apply(signatures::Kind::Function, name, function, &callee.parameters, &Vec::from_iter(operands))
    }

    fn apply(
        &self,
        kind: signatures::Kind,
        name: &str,
        function: &Function,
        declared: &[Oid],
        operands: &[&Value],
    ) -> Option<Value> {
        let catalog = self.catalog;
        let types: Vec<_> = operands.iter().map(|operand| operand.type_oid).collect();
        let passed = operands.iter().zip(catalog.passed_types(declared, &types));
        let passed: Vec<_> = passed.map(|(operand, to)| self.convert(operand, to, false)).collect::<Option<_>>()?;
        let inputs = passed.iter().fold(Collation::None, |all, operand| all.meet(operand.collation));
        let type_oid = catalog.result_type(function.result, declared, &types);
        let result =
            Value::given(type_oid, catalog.result_collation(type_oid, inputs)).filter(|_| type_oid != RECORD)?;
        let with = |nature| Some(Value { nature, ..result.clone() });

        let proviso = self.listed(kind, name, function, declared).filter(|_| inputs != Collation::Unknown);
        let pieces = |value: &Value| value.pattern_pieces().filter(|&pieces| pieces < 3);
        let listed = match (proviso, &passed[..]) {
            (Some(Proviso::None), _) => with(Nature::Varying),
            (Some(Proviso::Part), [whole, _]) => with(if whole.is_stored() { Nature::Stored } else { Nature::Varying }),
            (Some(Proviso::Shallow), all) if all.iter().any(|it| it.is_stored() || it.text().is_some()) => {
                with(Nature::Varying)
            }
            (Some(Proviso::NoJoin), all)
                if all.iter().any(|it| it.is_constant() || matches!(it.nature, Nature::Present)) =>
            {
                with(Nature::Varying)
            }
            (Some(Proviso::Present), []) => with(Nature::Present),
            (Some(Proviso::OrderedElements), all) if all.iter().all(|it| self.has_ordered_elements(it)) => {
                with(Nature::Varying)
            }
            (Some(Proviso::Pattern), [_, pattern]) if catalog.is_deterministic(inputs) => {
                pattern.pattern_pieces().and(with(Nature::Varying))
            }
            (Some(Proviso::ModestSpan), [Value { nature: Nature::Present, .. }, span]) => {
                self.rely_on(span).filter(|text| is_modest(text, span.type_oid)).and(with(Nature::Varying))
            }
            (Some(Proviso::Clip), [_, length]) if length.text() == Some(&CLIPPED_LENGTH.to_string()) => {
                self.rely_on(length).and(with(Nature::Clipped))
            }
            (Some(Proviso::Trim), [Value { nature: Nature::Clipped, .. }, escape]) if escape.text() == Some("\\") => {
                with(Nature::Pattern(1))
            }
            (Some(Proviso::Append), [a, b]) if !(a.is_constant() && b.is_constant()) => {
                pieces(a).zip(pieces(b)).and_then(|(a, b)| with(Nature::Pattern(a + b)))
            }
            _ => None,
        };
        let is_folded = function.volatility == Volatility::Immutable
            && function.kind == FunctionKind::Plain
            && !function.returns_set
            && passed.iter().all(Value::is_constant);
        listed
            .filter(|it| !is_folded || !matches!(it.nature, Nature::Varying))
            .or(with(Nature::Constant).filter(|_| is_folded))
    }

    /// The proviso of the table's entry for this operator or function, if it has one.
    fn listed(&self, kind: signatures::Kind, name: &str, function: &Function, declared: &[Oid]) -> Option<Proviso> {
        let types: Vec<_> =
            declared.iter().map(|&oid| Some(&*self.catalog.type_of(oid)?.name)).collect::<Option<_>>()?;
        // Only a superuser can make a compiled function.
        (function.is_built_in() || function.is_compiled()).then_some(())?;
        let symbol = (!function.is_built_in()).then_some(function.source.as_str());
        SIGNATURES.iter().find(|signature| signature.covers(kind, name, &types, symbol)).map(|found| found.proviso)
    }

    fn has_ordered_elements(&self, value: &Value) -> bool {
        let element = match self.catalog.kind_of(self.catalog.base(value.type_oid)) {
            // An array is hashed by its elements, and only when a row asks. `money` has no hash function.
            Some(TypeKind::Array { element }) if self.catalog.holds(*element, &mut |it| it.name == "money") => {
                return false;
            }
            Some(TypeKind::Array { element }) => *element,
            // A range type of a user's brings functions of its own. The planner subtracts the bounds of ranges in its
            // statistics, and a difference of `numeric`s that is too large for a float fails, and is printed.
            Some(TypeKind::Range { element }) => {
                return self.catalog.base(value.type_oid) < FIRST_USER_OID && *element != NUMERIC;
            }
            _ => value.type_oid,
        };
        Value::given(element, value.collation).is_some_and(|element| self.is_ordered(&element))
    }

    fn rely_on<'v>(&self, literal: &'v Value) -> Option<&'v str> {
        let Nature::Literal { text, location, .. } = &literal.nature else { return None };
        self.relied_on.borrow_mut().push(*location);
        text.as_deref()
    }

    /// The type that a cast names.
    pub fn type_named(&self, name: &ast::TypeName) -> Option<Oid> {
        self.path.type_in_cast(self.catalog, name)
    }

    fn cast(&self, value: &Value, name: &ast::TypeName) -> Option<Value> {
        let converted = self.convert(value, self.type_named(name)?, true)?;
        match converted.type_oid {
            _ if name.typmods.is_empty() => Some(converted),
            // Here the modifier is the unit of the number. It goes to the input function, and nothing runs later.
            INTERVAL if value.type_oid == UNKNOWN && value.text().is_some_and(|text| text.len() <= 3) => {
                self.rely_on(value).and(Some(converted))
            }
            // It cuts or rounds, which can fail, and can leave an escape at the end of a pattern.
            type_oid => (converted.is_constant() && type_oid < FIRST_USER_OID)
                .then_some(Value { nature: Nature::Constant, ..converted }),
        }
    }

    /// `value` as one of type `to`.
    fn convert(&self, value: &Value, to: Oid, is_explicit: bool) -> Option<Value> {
        let (catalog, from) = (self.catalog, self.catalog.base(value.type_oid));
        if value.type_oid == to && to != RECORD {
            return Some(value.clone());
        }
        let own = Value::given(to, catalog.result_collation(to, value.collation))?;
        let with = |nature| Some(Value { nature, ..own.clone() });
        // Making a value of a domain tests its constraints, but only once a row asks for the value.
        (catalog.base(to) == to && from != RECORD && catalog.category(to) != b'P').then_some(())?;
        let is_listed = || {
            let types =
                [from, to].map(|oid| catalog.type_of(oid).filter(|_| oid < FIRST_USER_OID).map_or("", |it| &it.name));
            SIGNATURES.iter().any(|signature| signature.covers(signatures::Kind::Cast, "", &types, None))
        };
        match if is_explicit { catalog.explicit_coercion(from, to) } else { catalog.implicit_coercion(from, to)? } {
            // The type `name` cuts a long literal short.
            Coercion::Free if to == NAME && value.is_constant() => with(Nature::Constant),
            Coercion::Free if value.is_constant() && (from == UNKNOWN || catalog.category(to) == b'S') => {
                with(value.nature.clone())
            }
            Coercion::Free if value.is_stored() => with(Nature::Stored),
            Coercion::Free => with(if value.is_constant() { Nature::Constant } else { Nature::Varying }),
            Coercion::Function(function) => match catalog.function(function)? {
                function if value.is_constant() && function.volatility == Volatility::Immutable => {
                    with(Nature::Constant)
                }
                function => with(Nature::Varying).filter(|_| function.is_built_in() && is_listed()),
            },
            Coercion::Other => match catalog.element(from).zip(catalog.element(to)) {
                Some((from, to)) => {
                    let nature = if value.is_constant() { Nature::Constant } else { Nature::Varying };
                    with(
                        self.convert(&Value { type_oid: from, collation: value.collation, nature }, to, is_explicit)?
                            .nature,
                    )
                }
                None => with(Nature::Varying).filter(|_| is_listed()),
            },
        }
    }
}

const INTERVAL: Oid = 1186;

fn literal(constant: &ast::AConst) -> Option<Value> {
    let text = match &constant.val {
        Some(Val::Sval(text)) => Some(&text.sval).filter(|text| text.len() <= MAX_PATTERN_BYTES).cloned(),
        Some(Val::Ival(number)) => Some(number.ival.to_string()),
        _ => None,
    };
    let is_quoted = matches!(constant.val, Some(Val::Sval(_)));
    let (type_oid, nature) =
        (constant_type(constant), Nature::Literal { text, location: constant.location, is_quoted });
    (type_oid != OPAQUE).then_some(Value { type_oid, collation: Collation::None, nature })
}

/// Whether `text` is one number and at most one unit, of under 3,000 years. A number alone counts days at the most.
fn is_modest(text: &str, type_oid: Oid) -> bool {
    let unit = text.trim_start_matches(|character: char| character.is_ascii_digit());
    let most_digits = match unit.trim_start().trim_end_matches('s').to_ascii_lowercase().as_str() {
        "year" | "month" | "mon" | "week" => 3,
        "" if type_oid == INTERVAL => 3,
        "" | "day" | "hour" | "minute" | "min" | "second" | "sec" => 6,
        _ => 0,
    };
    (1..=most_digits).contains(&(text.len() - unit.len()))
}
