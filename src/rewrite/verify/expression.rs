//! Expressions: whether each is safe, and that it reads no denied field and calls nothing that may not run.

use super::query::Place;
use super::scope::Entry;
use super::{Objection, Verdict, Verifier, require, shape};
use crate::catalog::types::{BOOL, OPAQUE, UNKNOWN};
use crate::catalog::{Collation, FIRST_USER_OID, Oid, RelationKind};
use crate::rewrite::connections::is_guarded;
use crate::rewrite::safe::Value;
use crate::sql::ast::{self, SubLinkType, a_const::Val};
use crate::sql::tree::{self, Contents};
use crate::sql::{Kind, Node, Outline};

#[derive(Default)]
pub struct Seen {
    /// Set if it is of the safe class.
    pub value: Option<Value>,
    /// It has a bare column behind which the planner may find the statistics of a filtered table.
    pub tells: bool,
    /// It has a sub-select with hidden rows that no fence has stopped yet.
    pub is_exposed: bool,
}

impl Verifier<'_, '_> {
    /// An expression that is in no zone.
    pub(super) fn outside(&mut self, node: &mut Node) -> Verdict<Seen> {
        let seen = self.expression(node)?;
        require(!seen.is_exposed, "a sub-select with a filtered table has no fence").map(|()| seen)
    }

    /// Whether `node` is the text of a rule on an entry in sight, and if so whether that is a mask.
    pub(super) fn trusted(&self, node: &Node) -> Option<(Vec<u8>, bool)> {
        let gate = self.settings.as_ref().map(|(_, gate)| gate);
        let limit = self.scope.longest.max(gate.map_or(0, Vec::len));
        let Outline { shape, locations, .. } = (limit > 0).then(|| Outline::within(node, limit))??;
        let is_mask = if gate == Some(&shape) { false } else { self.scope.trusts(&shape)? };
        self.class.relied_on.borrow_mut().extend(locations);
        Some((shape, is_mask))
    }

    pub(super) fn expression(&mut self, node: &mut Node) -> Verdict<Seen> {
        if let Some((_, is_mask)) = self.trusted(node).filter(|_| !matches!(node.node, Some(Kind::AConst(_)))) {
            require(self.settings.is_none() || self.has_settings_query, "the rules' settings have no query")?;
            if !matches!(node.node, Some(Kind::ColumnRef(_))) || !is_mask {
                return Ok(Seen { value: Value::given(BOOL, Collation::None).filter(|_| !is_mask), ..Seen::default() });
            }
        }
        let cast = match &mut node.node {
            Some(Kind::ColumnRef(column)) => return self.column(column),
            Some(Kind::ParamRef(parameter)) => return Ok(self.parameter(parameter.number, None)),
            Some(Kind::SelectStmt(select)) => {
                let shown = self.query(select, Place::default())?;
                let row = shown.columns.known.iter().map(|column| column.value.clone()).collect::<Option<_>>();
                let value = row.filter(|_| shown.is_safe).map(Value::several);
                return Ok(Seen { value, tells: shown.columns.tell(), is_exposed: shown.is_exposed });
            }
            Some(Kind::TypeCast(cast)) => cast.type_name.as_ref().and_then(|name| self.class.type_named(name)),
            _ => None,
        };
        let is_veil = is_veil(node);
        let contents = Contents::of(node).ok_or_else(|| Objection("an expression is of an unknown kind".into()))?;
        let mut operands = Vec::new();
        for operand in contents.operands {
            operands.push(match &operand.node {
                Some(Kind::ParamRef(parameter)) => self.parameter(parameter.number, cast),
                _ => self.expression(operand)?,
            });
        }
        let types: Vec<_> =
            operands.iter().map(|it| it.value.as_ref().map_or(OPAQUE, |value| value.type_oid)).collect();
        self.require_callable(node, &types)?;
        // The planner estimates nothing by the columns of these sub-selects.
        let is_opaque = matches!(&node.node, Some(Kind::SubLink(link))
            if !matches!(link.sub_link_type(), SubLinkType::AnySublink | SubLinkType::AllSublink));
        let tells = !is_veil && !is_opaque && operands.iter().any(|operand| operand.tells);
        let is_exposed = operands.iter().any(|operand| operand.is_exposed);
        let values = operands.into_iter().map(|operand| operand.value).collect::<Option<_>>();
        Ok(Seen { value: values.and_then(|values| self.class.judge(node, values)), tells, is_exposed })
    }

    /// `cast` is the type that this use casts it to.
    fn parameter(&mut self, number: i32, cast: Option<Oid>) -> Seen {
        let declared = usize::try_from(number - 1).ok().and_then(|position| self.terms.parameters.get(position));
        let type_oid = declared.copied().filter(|oid| ![OPAQUE, UNKNOWN].contains(oid)).or_else(|| {
            let uses = self.casts.entry(number).or_default();
            uses.extend((!uses.contains(&cast)).then_some(cast));
            cast.filter(|_| !self.untyped.contains(&number))
        });
        Seen { value: type_oid.and_then(|oid| Value::given(oid, self.catalog.type_collation(oid))), ..Seen::default() }
    }

    fn column(&self, reference: &ast::ColumnRef) -> Verdict<Seen> {
        let words = tree::words(&reference.fields);
        let (qualifier, name) = match words.split_last() {
            Some((name, qualifier)) if words.len() == reference.fields.len() => (qualifier.last(), Some(*name)),
            _ => (words.last(), None),
        };
        let Some(qualifier) = qualifier else {
            // It could be a column, or the whole row, of any entry.
            let all = || self.scope.entries.iter();
            let shadows = |entry: &&Entry| entry.is_sole && name.is_some_and(|name| entry.columns.find(name).is_some());
            let in_reach = all().rev().take_while(|entry| entry.table.is_some() || !shadows(entry));
            let mut denying = in_reach.filter(|entry| !entry.denied().is_empty());
            let is_denied =
                denying.any(|entry| name.is_none_or(|name| entry.name == name || entry.denied().contains(&name)));
            require(!is_denied, "a bare name may mean a denied field")?;
            return Ok(Seen { tells: self.protects && all().any(|entry| entry.columns.tell()), ..Seen::default() });
        };
        let Some((_, entry)) = self.scope.find(qualifier) else { return Ok(Seen::default()) };
        let column = name.and_then(|name| entry.columns.find(name));
        // Any other name after the dot calls a function on the whole row.
        let is_open = column.is_some_and(|column| !entry.denied().contains(&column.name.as_str()));
        require(is_open || entry.denied().is_empty(), "a denied field is read without its mask")?;
        Ok(match column {
            Some(column) => Seen { value: column.value.clone(), tells: column.tells, is_exposed: false },
            None => Seen { tells: entry.columns.tell(), ..Seen::default() },
        })
    }

    /// Where the types of the arguments are not known here, one function that the name can mean must be allowed.
    fn require_callable(&self, node: &Node, types: &[Oid]) -> Verdict<()> {
        let (catalog, rulebook, path) = (self.catalog, self.terms.rulebook, &self.terms.rulebook.environment.path);
        let meant: Vec<_> = match &node.node {
            Some(Kind::FuncCall(call)) if is_guarded(rulebook.environment, call, rulebook.for_display) => Vec::new(),
            Some(Kind::FuncCall(call)) => {
                let count = call.args.len() + if call.agg_within_group { call.agg_order.len() } else { 0 };
                catalog
                    .best_functions(path, call, types.get(..count).unwrap_or_default())
                    .iter()
                    .map(|it| it.function)
                    .collect()
            }
            Some(Kind::AExpr(operation)) if operation.kind() == ast::AExprKind::AexprOp => {
                let name = tree::words(&operation.name);
                let has_custom =
                    catalog.operators_named(name.last().unwrap_or(&"")).iter().any(|it| it.function >= FIRST_USER_OID);
                let best = if has_custom { catalog.best_operators(path, &name, types) } else { Vec::new() };
                best.iter().filter_map(|operator| catalog.function(operator.function)).collect()
            }
            _ => Vec::new(),
        };
        require(meant.is_empty() || meant.into_iter().any(self.terms.may_run), "a function may not run")
    }

    /// The type and collation that `(…)::type` or `(…)::type COLLATE name` has, whatever is inside.
    pub(super) fn stated(&self, node: &Node) -> Option<Value> {
        let (cast, collation) = match node.node.as_ref()? {
            Kind::CollateClause(clause) => {
                (clause.arg.as_ref()?.node.as_ref()?, self.catalog.collation_named(&tree::words(&clause.collname)))
            }
            other => (other, Collation::Unknown),
        };
        let Kind::TypeCast(cast) = cast else { return None };
        let type_oid = self.class.type_named(cast.type_name.as_ref()?)?;
        Value::given(type_oid, self.catalog.result_collation(type_oid, collation))
    }

    /// Whether the select list of a zone's own level may hold it although it is not safe: a mask, a whole row, or any
    /// column of the zone's only table. That list is computed for the rows that the zone puts out, and for no others.
    pub(super) fn is_late_output(&self, node: &Node, first: usize) -> bool {
        let entry = |node: &Node| {
            self.scope.find(tree::column_words(node)?.first()?).filter(|(at, _)| *at >= first).map(|(_, it)| it)
        };
        let is_alone = self.scope.entries.len() == first + 1;
        let is_stored = |node: &Node| {
            let Some(table) = entry(node).and_then(|entry| entry.table.as_ref()).map(|table| table.relation) else {
                return false;
            };
            let is_read = |column: &&crate::catalog::Column| {
                tree::is_star(node) || tree::column_words(node).is_some_and(|it| it.last() == Some(&&*column.name))
            };
            is_alone
                || table.kind != RelationKind::View
                    && table.columns.iter().filter(is_read).all(|it| it.generated != crate::catalog::Generated::Virtual)
        };
        let is_late = |node: &Option<Box<Node>>| node.as_deref().is_some_and(|node| self.is_late_output(node, first));
        match &node.node {
            _ if self.trusted(node).is_some_and(|(_, is_mask)| is_mask) => true,
            Some(Kind::ColumnRef(_)) => is_stored(node),
            Some(Kind::RowExpr(row)) => row.args.iter().all(|field| self.is_late_output(field, first)),
            Some(Kind::TypeCast(cast)) => {
                let is_row = cast
                    .arg
                    .as_deref()
                    .is_some_and(|it| tree::is_star(it) || matches!(it.node, Some(Kind::RowExpr(_))));
                is_row && is_late(&cast.arg)
            }
            // `CASE WHEN NOT t.tableoid IS NULL THEN … END`, under an outer join.
            Some(Kind::CaseExpr(case)) => match (&case.args[..], &case.arg, &case.defresult) {
                ([Node { node: Some(Kind::CaseWhen(when)) }], None, None) => {
                    let test = when.expr.as_deref().and_then(|test| test.node.as_ref());
                    let is_presence = matches!(test, Some(Kind::BoolExpr(not)) if not.args.iter().all(|it| absent_table(it).is_some()));
                    is_presence && is_late(&when.result)
                }
                _ => false,
            },
            _ => false,
        }
    }
}

/// The `t` of `t.tableoid IS NULL`.
pub fn absent_table(node: &Node) -> Option<&str> {
    let Some(Kind::NullTest(test)) = &node.node else { return None };
    match tree::column_words(test.arg.as_deref()?)?[..] {
        [table, "tableoid"] if test.nulltesttype() == ast::NullTestType::IsNull => Some(table),
        _ => None,
    }
}

/// Whether it is `coalesce(x, x)` or `coalesce(x, false)`. The planner neither reduces those to `x` nor looks into them.
pub fn is_veil(node: &Node) -> bool {
    let Some(Kind::CoalesceExpr(coalesce)) = &node.node else { return false };
    let [first, second] = &coalesce.args[..] else { return false };
    matches!(tree::constant(second), Some(Val::Boolval(_))) || shape(first) == shape(second)
}
