//! Nodes, in just the form that the parser would give them.

use super::ast::{self, a_const::Val};
use super::{Kind, Node};

/// The location of a node that no text holds.
pub const NOWHERE: i32 = -1;

pub fn node(kind: Kind) -> Node {
    Node { node: Some(kind) }
}

pub fn boxed(node: Node) -> Option<Box<Node>> {
    Some(Box::new(node))
}

pub fn word(text: &str) -> Node {
    node(Kind::String(ast::String { sval: text.into() }))
}

pub fn words<S: AsRef<str>>(texts: impl IntoIterator<Item = S>) -> Vec<Node> {
    texts.into_iter().map(|text| word(text.as_ref())).collect()
}

pub fn list(items: Vec<Node>) -> Node {
    node(Kind::List(ast::List { items }))
}

fn constant(val: Option<Val>) -> Node {
    node(Kind::AConst(ast::AConst { isnull: val.is_none(), location: NOWHERE, val }))
}

pub fn null() -> Node {
    constant(None)
}

pub fn text(value: &str) -> Node {
    constant(Some(Val::Sval(ast::String { sval: value.into() })))
}

pub fn integer(ival: i32) -> Node {
    constant(Some(Val::Ival(ast::Integer { ival })))
}

pub fn boolean(boolval: bool) -> Node {
    constant(Some(Val::Boolval(ast::Boolean { boolval })))
}

pub fn column(qualifier: &[String], name: &str) -> Node {
    let fields = words(qualifier.iter().map(String::as_str).chain([name]));
    node(Kind::ColumnRef(ast::ColumnRef { fields, location: NOWHERE }))
}

pub fn star(qualifier: &[String]) -> Node {
    let mut fields = words(qualifier);
    fields.push(node(Kind::AStar(ast::AStar {})));
    node(Kind::ColumnRef(ast::ColumnRef { fields, location: NOWHERE }))
}

/// `(value).name`, or `(value).*`
pub fn field(value: Node, name: Option<&str>) -> Node {
    let step = name.map_or_else(|| node(Kind::AStar(ast::AStar {})), word);
    node(Kind::AIndirection(Box::new(ast::AIndirection { arg: boxed(value), indirection: vec![step] })))
}

pub fn cast(value: Node, schema: &str, name: &str) -> Node {
    let type_name =
        ast::TypeName { names: words([schema, name]), typemod: -1, location: NOWHERE, ..Default::default() };
    node(Kind::TypeCast(Box::new(ast::TypeCast { arg: boxed(value), type_name: Some(type_name), location: NOWHERE })))
}

pub fn as_text(value: Node) -> Node {
    cast(value, "pg_catalog", "text")
}

/// A call of a built-in function.
pub fn call(name: &str, args: Vec<Node>) -> Node {
    node(Kind::FuncCall(Box::new(ast::FuncCall {
        funcname: words(["pg_catalog", name]),
        agg_star: name == "count" && args.is_empty(),
        args,
        funcformat: ast::CoercionForm::CoerceExplicitCall.into(),
        location: NOWHERE,
        ..Default::default()
    })))
}

pub fn operation(kind: ast::AExprKind, left: Node, operator: &[&str], right: Node) -> Node {
    node(Kind::AExpr(Box::new(ast::AExpr {
        kind: kind.into(),
        name: words(operator),
        lexpr: boxed(left),
        rexpr: boxed(right),
        location: NOWHERE,
        ..Default::default()
    })))
}

/// A built-in operator, whatever the `search_path`.
pub fn built_in(left: Node, operator: &str, right: Node) -> Node {
    operation(ast::AExprKind::AexprOp, left, &["pg_catalog", operator], right)
}

pub fn equals(left: Node, right: Node) -> Node {
    operation(ast::AExprKind::AexprOp, left, &["="], right)
}

pub fn all(conditions: impl IntoIterator<Item = Node>) -> Node {
    connect(ast::BoolExprType::AndExpr, conditions).unwrap_or_else(|| boolean(true))
}

pub fn any(conditions: impl IntoIterator<Item = Node>) -> Node {
    connect(ast::BoolExprType::OrExpr, conditions).unwrap_or_else(|| boolean(false))
}

pub fn not(condition: Node) -> Node {
    bool_expr(ast::BoolExprType::NotExpr, vec![condition])
}

/// The parser flattens chains of AND and of OR.
fn connect(operator: ast::BoolExprType, conditions: impl IntoIterator<Item = Node>) -> Option<Node> {
    let mut args = Vec::new();
    for condition in conditions {
        match condition.node {
            Some(Kind::BoolExpr(inner)) if inner.boolop() == operator => args.extend(inner.args),
            node => args.push(Node { node }),
        }
    }
    if args.len() > 1 { Some(bool_expr(operator, args)) } else { args.pop() }
}

fn bool_expr(operator: ast::BoolExprType, args: Vec<Node>) -> Node {
    node(Kind::BoolExpr(Box::new(ast::BoolExpr { xpr: None, boolop: operator.into(), args, location: NOWHERE })))
}

/// Puts `conditions` before what `clause` holds.
pub fn restrict(clause: &mut Option<Box<Node>>, conditions: Vec<Node>) {
    if !conditions.is_empty() {
        *clause = boxed(all(conditions.into_iter().chain(clause.take().map(|own| *own))));
    }
}

pub fn test(value: Node, test: ast::BoolTestType) -> Node {
    let test = ast::BooleanTest { xpr: None, arg: boxed(value), booltesttype: test.into(), location: NOWHERE };
    node(Kind::BooleanTest(Box::new(test)))
}

pub fn is_null(value: Node) -> Node {
    let nulltesttype = ast::NullTestType::IsNull.into();
    let test = ast::NullTest { arg: boxed(value), nulltesttype, location: NOWHERE, ..Default::default() };
    node(Kind::NullTest(Box::new(test)))
}

pub fn case(branches: Vec<(Node, Node)>, otherwise: Option<Node>) -> Node {
    let when = |(condition, result)| {
        let when = ast::CaseWhen { xpr: None, expr: boxed(condition), result: boxed(result), location: NOWHERE };
        node(Kind::CaseWhen(Box::new(when)))
    };
    node(Kind::CaseExpr(Box::new(ast::CaseExpr {
        args: branches.into_iter().map(when).collect(),
        defresult: otherwise.map(Box::new),
        location: NOWHERE,
        ..Default::default()
    })))
}

pub fn coalesce(args: Vec<Node>) -> Node {
    node(Kind::CoalesceExpr(Box::new(ast::CoalesceExpr { args, location: NOWHERE, ..Default::default() })))
}

pub fn row(args: Vec<Node>) -> Node {
    let row_format = ast::CoercionForm::CoerceExplicitCall.into();
    node(Kind::RowExpr(Box::new(ast::RowExpr { args, row_format, location: NOWHERE, ..Default::default() })))
}

pub fn sublink(kind: ast::SubLinkType, query: ast::SelectStmt) -> Node {
    let (sub_link_type, subselect) = (kind.into(), boxed(statement(query)));
    node(Kind::SubLink(Box::new(ast::SubLink { sub_link_type, subselect, location: NOWHERE, ..Default::default() })))
}

pub fn exists(query: ast::SelectStmt) -> Node {
    sublink(ast::SubLinkType::ExistsSublink, query)
}

/// An entry of a select list. An empty name leaves it to PostgreSQL.
pub fn target(value: Node, name: &str) -> Node {
    let target = ast::ResTarget { name: name.into(), indirection: Vec::new(), val: boxed(value), location: NOWHERE };
    node(Kind::ResTarget(Box::new(target)))
}

/// An entry of an INSERT's list of columns.
pub fn column_entry(name: &str) -> Node {
    node(Kind::ResTarget(Box::new(ast::ResTarget { name: name.into(), location: NOWHERE, ..Default::default() })))
}

pub fn select(target_list: Vec<Node>, from_clause: Vec<Node>, conditions: Vec<Node>) -> ast::SelectStmt {
    let mut select = ast::SelectStmt {
        target_list,
        from_clause,
        limit_option: ast::LimitOption::Default.into(),
        op: ast::SetOperation::SetopNone.into(),
        ..Default::default()
    };
    restrict(&mut select.where_clause, conditions);
    select
}

pub fn select_all(from: Node) -> ast::SelectStmt {
    select(vec![target(star(&[]), "")], vec![from], Vec::new())
}

pub fn values(rows: Vec<Vec<Node>>) -> ast::SelectStmt {
    ast::SelectStmt { values_lists: rows.into_iter().map(list).collect(), ..select(Vec::new(), Vec::new(), Vec::new()) }
}

/// `OFFSET 0`: the planner moves nothing into or out of such a query.
pub fn offset_zero(query: ast::SelectStmt) -> ast::SelectStmt {
    ast::SelectStmt { limit_offset: boxed(integer(0)), limit_option: ast::LimitOption::Count.into(), ..query }
}

/// A fence: the planner neither merges such a query with the one around it nor moves a condition into it.
///
/// A plain `OFFSET 0` fences too, but until it has been converted to `bigint` it rules out a parallel plan.
pub(crate) fn fenced(query: ast::SelectStmt) -> ast::SelectStmt {
    let limit_offset = query.limit_offset.or_else(|| boxed(cast(text("0"), "pg_catalog", "int8")));
    let is_plain = query.limit_option == i32::from(ast::LimitOption::Default);
    let limit_option = if is_plain { ast::LimitOption::Count.into() } else { query.limit_option };
    ast::SelectStmt { limit_offset, limit_option, ..query }
}

pub(crate) fn collate(value: Node, schema: &str, name: &str) -> Node {
    let clause = ast::CollateClause { arg: boxed(value), collname: words([schema, name]), location: NOWHERE };
    node(Kind::CollateClause(Box::new(clause)))
}

pub(crate) fn sort_by(key: Node) -> Node {
    node(Kind::SortBy(Box::new(ast::SortBy {
        node: boxed(key),
        sortby_dir: ast::SortByDir::SortbyDefault.into(),
        sortby_nulls: ast::SortByNulls::SortbyNullsDefault.into(),
        location: NOWHERE,
        ..Default::default()
    })))
}

pub fn statement(query: ast::SelectStmt) -> Node {
    node(Kind::SelectStmt(Box::new(query)))
}

pub fn with_query(name: &str, materialized: ast::CteMaterialize, query: Node) -> Node {
    node(Kind::CommonTableExpr(Box::new(ast::CommonTableExpr {
        ctename: name.into(),
        ctematerialized: materialized.into(),
        ctequery: boxed(query),
        location: NOWHERE,
        ..Default::default()
    })))
}

pub fn alias(name: &str) -> Option<ast::Alias> {
    Some(ast::Alias { aliasname: name.into(), colnames: Vec::new() })
}

pub fn range_var(schema: &str, name: &str, alias: Option<ast::Alias>) -> ast::RangeVar {
    ast::RangeVar {
        catalogname: String::new(),
        schemaname: schema.into(),
        relname: name.into(),
        inh: true,
        relpersistence: "p".into(),
        alias,
        location: NOWHERE,
    }
}

pub fn table(schema: &str, name: &str, alias: Option<ast::Alias>) -> Node {
    node(Kind::RangeVar(range_var(schema, name, alias)))
}

pub fn subselect(query: ast::SelectStmt, alias: Option<ast::Alias>, lateral: bool) -> Node {
    node(Kind::RangeSubselect(Box::new(ast::RangeSubselect { lateral, subquery: boxed(statement(query)), alias })))
}

/// `(SELECT) AS name`: one row, no columns.
pub fn one_row(name: &str) -> Node {
    subselect(select(Vec::new(), Vec::new(), Vec::new()), alias(name), false)
}

pub fn join(kind: ast::JoinType, left: Node, right: Node, on: Node) -> Node {
    let (larg, rarg, quals) = (boxed(left), boxed(right), boxed(on));
    node(Kind::JoinExpr(Box::new(ast::JoinExpr { jointype: kind.into(), larg, rarg, quals, ..Default::default() })))
}
