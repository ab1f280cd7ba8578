//! What the nodes of an expression hold.

use super::ast::{self, a_const::Val};
use super::{Kind, Node};

pub enum Part<'a> {
    Node(&'a mut Node),
    Type(&'a mut ast::TypeName),
    Window(&'a mut ast::WindowDef),
}

pub trait Parts {
    fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>);

    fn parts(&mut self) -> Vec<Part<'_>> {
        let mut parts = Vec::new();
        self.gather(&mut parts);
        parts
    }
}

impl Parts for Node {
    fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>) {
        parts.push(Part::Node(self));
    }
}

impl Parts for ast::TypeName {
    fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>) {
        parts.push(Part::Type(self));
    }
}

impl Parts for ast::WindowDef {
    fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>) {
        parts.push(Part::Window(self));
    }
}

impl<T: Parts> Parts for Box<T> {
    fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>) {
        (**self).gather(parts);
    }
}

impl<T: Parts> Parts for Option<T> {
    fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>) {
        self.iter_mut().for_each(|part| part.gather(parts));
    }
}

impl<T: Parts> Parts for Vec<T> {
    fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>) {
        self.iter_mut().for_each(|part| part.gather(parts));
    }
}

/// Each line names every field: before the semicolon those that can hold SQL, after it the others. A field that a
/// new parser adds therefore breaks the build.
macro_rules! parts {
    ($($type:ident { $($part:ident)* ; $($other:ident)* })*) => {$(
        impl Parts for ast::$type {
            fn gather<'a>(&'a mut self, parts: &mut Vec<Part<'a>>) {
                let Self { $($part,)* $($other: _,)* } = self;
                $($part.gather(parts);)*
            }
        }
    )*};
}

parts! {
    AIndices { lidx uidx; is_slice }
    ColumnDef { type_name raw_default cooked_default constraints; colname compression inhcount is_local is_not_null
        is_from_type storage storage_name identity identity_sequence generated coll_clause coll_oid fdwoptions location }
    GroupingFunc { args; xpr refs agglevelsup location }
    IndexElem { expr; name indexcolname collation opclass opclassopts ordering nulls_ordering }
    List { items; }
    RangeTableFunc { docexpr rowexpr namespaces columns; lateral alias location }
    RangeTableFuncCol { type_name colexpr coldefexpr; colname for_ordinality is_not_null location }
    ResTarget { indirection val; name location }
    AArrayExpr { elements; list_start list_end location }
    AExpr { lexpr rexpr; kind name rexpr_list_start rexpr_list_end location }
    AIndirection { arg indirection; }
    BoolExpr { args; xpr boolop location }
    BooleanTest { arg; xpr booltesttype location }
    CaseExpr { arg args defresult; xpr casetype casecollid location }
    CaseWhen { expr result; xpr location }
    CoalesceExpr { args; xpr coalescetype coalescecollid location }
    CollateClause { arg; collname location }
    FuncCall { args agg_order agg_filter over; funcname agg_within_group agg_star agg_distinct func_variadic funcformat
        location }
    GroupingSet { content; kind location }
    InferClause { index_elems where_clause; conname location }
    MinMaxExpr { args; xpr minmaxtype minmaxcollid inputcollid op location }
    MultiAssignRef { source; colno ncolumns }
    NamedArgExpr { arg; xpr name argnumber location }
    NullTest { arg; xpr nulltesttype argisrow location }
    RangeFunction { functions coldeflist; lateral ordinality is_rowsfrom alias }
    // Its relation is an entry of FROM, and no expression.
    RangeTableSample { args repeatable; relation method location }
    RowExpr { args; xpr row_typeid row_format colnames location }
    SortBy { node; sortby_dir sortby_nulls use_op location }
    SubLink { testexpr subselect; xpr sub_link_type sub_link_id oper_name location }
    TypeCast { arg type_name; location }
    XmlExpr { named_args args; xpr op name arg_names xmloption indent r#type typmod location }
    XmlSerialize { expr type_name; xmloption indent location }

    JsonAggConstructor { output agg_filter agg_order over; location }
    JsonArgument { val; name }
    JsonArrayAgg { constructor arg; absent_on_null }
    JsonArrayConstructor { exprs output; absent_on_null location }
    JsonArrayQueryConstructor { query output; format absent_on_null location }
    JsonBehavior { expr; btype coerce location }
    JsonFuncExpr { context_item pathspec passing output on_empty on_error; op column_name wrapper quotes location }
    JsonIsPredicate { expr; format item_type unique_keys location }
    JsonKeyValue { key value; }
    JsonObjectAgg { constructor arg; absent_on_null unique }
    JsonObjectConstructor { exprs output; absent_on_null unique location }
    JsonOutput { type_name; returning }
    JsonParseExpr { expr output; unique_keys location }
    JsonScalarExpr { expr output; location }
    JsonSerializeExpr { expr output; location }
    JsonTable { context_item pathspec passing columns on_error; alias lateral location }
    JsonTableColumn { type_name pathspec columns on_empty on_error; coltype name format wrapper quotes location }
    JsonTablePathSpec { string; name name_location location }
    JsonValueExpr { raw_expr formatted_expr; format }
}

/// What a node of an expression holds.
#[derive(Default)]
pub(crate) struct Contents<'a> {
    pub operands: Vec<&'a mut Node>,
    pub types: Vec<&'a mut ast::TypeName>,
}

impl<'a> Contents<'a> {
    /// `None` for a query, and for any node that is no part of an expression.
    pub fn of(node: &'a mut Node) -> Option<Self> {
        let mut contents = Self::default();
        macro_rules! dispatch {
            ($($kind:ident)* ; $($leaf:ident)*) => {
                match &mut node.node {
                    $(Some(Kind::$kind(node)) => contents.add(node.parts()),)*
                    Some(Kind::WindowDef(window)) => contents.add(window.parts()),
                    None $(| Some(Kind::$leaf(_)))* => {}
                    Some(_) => return None,
                }
            };
        }
        dispatch! {
            AArrayExpr AExpr AIndices AIndirection BoolExpr BooleanTest CaseExpr CaseWhen CoalesceExpr CollateClause
            ColumnDef FuncCall GroupingFunc GroupingSet IndexElem InferClause JsonArgument JsonArrayAgg
            JsonArrayConstructor JsonArrayQueryConstructor JsonFuncExpr JsonIsPredicate JsonKeyValue JsonObjectAgg
            JsonObjectConstructor JsonParseExpr JsonScalarExpr JsonSerializeExpr JsonTable JsonTableColumn
            JsonValueExpr List MinMaxExpr MultiAssignRef NamedArgExpr NullTest RangeFunction RangeTableFunc
            RangeTableFuncCol RangeTableSample ResTarget RowExpr SortBy SubLink TypeCast XmlExpr XmlSerialize;
            AConst AStar ColumnRef MergeSupportFunc ParamRef SetToDefault SqlvalueFunction String
        }
        Some(contents)
    }

    fn add(&mut self, parts: Vec<Part<'a>>) {
        for part in parts {
            match part {
                Part::Node(node) => self.operands.push(node),
                Part::Type(name) => self.types.push(name),
                Part::Window(window) => {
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
                    self.operands.extend(partition_clause.iter_mut().chain(order_clause));
                    self.operands.extend([start_offset, end_offset].into_iter().filter_map(|it| it.as_deref_mut()));
                }
            }
        }
    }
}

pub fn word(node: &Node) -> Option<&str> {
    if let Some(Kind::String(word)) = &node.node { Some(&word.sval) } else { None }
}

pub fn words(nodes: &[Node]) -> Vec<&str> {
    nodes.iter().filter_map(word).collect()
}

pub fn constant(node: &Node) -> Option<&Val> {
    if let Some(Kind::AConst(constant)) = &node.node { constant.val.as_ref() } else { None }
}

/// The name in a column reference that has no qualifier.
pub fn bare_name(node: &Node) -> Option<&str> {
    let Some(Kind::ColumnRef(column)) = &node.node else { return None };
    if let [name] = column.fields.as_slice() { word(name) } else { None }
}

/// The parts of a column reference.
pub fn column_words(node: &Node) -> Option<Vec<&str>> {
    if let Some(Kind::ColumnRef(column)) = &node.node { Some(words(&column.fields)) } else { None }
}

/// Whether `node` is `*`, `t.*` or `(value).*`.
pub fn is_star(node: &Node) -> bool {
    let last = match &node.node {
        Some(Kind::ColumnRef(column)) => column.fields.last(),
        Some(Kind::AIndirection(steps)) => steps.indirection.last(),
        _ => None,
    };
    matches!(last, Some(Node { node: Some(Kind::AStar(_)) }))
}

/// The location of the nodes at which PostgreSQL reports most errors.
pub fn location_mut(kind: &mut Kind) -> Option<&mut i32> {
    macro_rules! of {
        ($($kind:ident)*) => {
            match kind {
                $(Kind::$kind(node) => Some(&mut node.location),)*
                _ => None,
            }
        };
    }
    of!(AArrayExpr AConst AExpr BoolExpr BooleanTest CaseExpr CoalesceExpr ColumnRef FuncCall NullTest RangeVar ResTarget
        RowExpr SubLink TypeCast)
}

/// The name that PostgreSQL gives a column of this expression, or `None` where that takes more than the tree.
pub fn column_name(node: &Node) -> Option<String> {
    Some(name_of(node)?.map_or_else(|| "?column?".into(), |(name, _)| name))
}

/// A name, and whether it survives a cast or a CASE around it.
fn name_of(node: &Node) -> Option<Option<(String, bool)>> {
    let strong = |name: &str| Some(Some((name.to_owned(), true)));
    let inner = |node: &Option<Box<Node>>| node.as_deref().map_or(Some(None), name_of);
    let or_weak = |name: Option<(String, bool)>, weak: &str| name.filter(|name| name.1).or(Some((weak.into(), false)));
    match node.node.as_ref()? {
        Kind::ColumnRef(column) => words(&column.fields).last().map_or(Some(None), |name| strong(name)),
        Kind::AIndirection(steps) => {
            words(&steps.indirection).last().map_or_else(|| inner(&steps.arg), |name| strong(name))
        }
        Kind::FuncCall(call) => strong(words(&call.funcname).last()?),
        Kind::AExpr(operation) if operation.kind() == ast::AExprKind::AexprNullif => strong("nullif"),
        Kind::TypeCast(cast) => Some(or_weak(inner(&cast.arg)?, words(&cast.type_name.as_ref()?.names).last()?)),
        Kind::CollateClause(collate) => inner(&collate.arg),
        Kind::CaseExpr(case) => Some(or_weak(inner(&case.defresult)?, "case")),
        Kind::GroupingFunc(_) => strong("grouping"),
        Kind::MergeSupportFunc(_) => strong("merge_action"),
        Kind::AArrayExpr(_) => strong("array"),
        Kind::RowExpr(_) => strong("row"),
        Kind::CoalesceExpr(_) => strong("coalesce"),
        Kind::MinMaxExpr(bound) => strong(if bound.op() == ast::MinMaxOp::IsLeast { "least" } else { "greatest" }),
        Kind::SqlvalueFunction(value) => {
            strong(&value.op().as_str_name().trim_start_matches("SVFOP_").trim_end_matches("_N").to_lowercase())
        }
        Kind::XmlExpr(xml) if xml.op() == ast::XmlExprOp::IsDocument => Some(None),
        Kind::XmlExpr(xml) => strong(&xml.op().as_str_name().trim_start_matches("IS_").to_lowercase()),
        Kind::XmlSerialize(_) => strong("xmlserialize"),
        Kind::JsonParseExpr(_) => strong("json"),
        Kind::JsonScalarExpr(_) => strong("json_scalar"),
        Kind::JsonSerializeExpr(_) => strong("json_serialize"),
        Kind::JsonObjectConstructor(_) => strong("json_object"),
        Kind::JsonArrayConstructor(_) | Kind::JsonArrayQueryConstructor(_) => strong("json_array"),
        Kind::JsonObjectAgg(_) => strong("json_objectagg"),
        Kind::JsonArrayAgg(_) => strong("json_arrayagg"),
        Kind::JsonFuncExpr(json) => strong(&json.op().as_str_name().trim_end_matches("_OP").to_lowercase()),
        Kind::SubLink(link) => match (link.sub_link_type(), &link.subselect.as_ref()?.node) {
            (ast::SubLinkType::ExistsSublink, _) => strong("exists"),
            (ast::SubLinkType::ArraySublink, _) => strong("array"),
            (ast::SubLinkType::ExprSublink, Some(Kind::SelectStmt(select))) => strong(&first_column(select)?),
            _ => Some(None),
        },
        Kind::AConst(_)
        | Kind::AExpr(_)
        | Kind::BoolExpr(_)
        | Kind::BooleanTest(_)
        | Kind::JsonIsPredicate(_)
        | Kind::NullTest(_)
        | Kind::ParamRef(_) => Some(None),
        _ => None,
    }
}

fn first_column(select: &ast::SelectStmt) -> Option<String> {
    if let Some(left) = &select.larg {
        return first_column(left);
    }
    if !select.values_lists.is_empty() {
        return Some("column1".into());
    }
    let Some(Kind::ResTarget(target)) = &select.target_list.first()?.node else { return None };
    if !target.name.is_empty() {
        return Some(target.name.clone());
    }
    column_name(target.val.as_deref().filter(|value| !is_star(value))?)
}
