//! A statement in which every name has been resolved.
//!
//! A column is a place in a [`Source`](super::Source), so a part of the tree can move without changing its meaning.
//! Stars, USING, NATURAL, RIGHT JOIN and the aliases of joins are gone: each has become what it stands for.

use std::rc::Rc;

use super::{Attribute, SourceId};
use crate::catalog::types::{BOOL, OPAQUE};
use crate::catalog::{Collation, Oid};
use crate::sql::ast::{self, BoolExprType, BoolTestType, SubLinkType};
use crate::sql::tree::Contents;
use crate::sql::{Kind, Node, build};

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Column {
    pub source: SourceId,
    pub field: Field,
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Field {
    At(usize),
    /// A system column, or one of a source whose columns only the database knows.
    Named(Rc<str>),
    Row,
    /// All columns of such a source.
    Star,
}

#[derive(Clone, Default)]
pub struct Expr {
    pub form: Form,
    pub type_oid: Oid,
    pub collation: Collation,
    /// Something in it gives another value, or has an effect, each time that it is evaluated.
    pub is_volatile: bool,
    pub role: Role,
}

#[derive(Clone, Default)]
pub enum Form {
    /// With its location in the text.
    Column(Column, i32),
    /// A node whose operands have been taken out, and those operands.
    Syntax(Box<Node>, Vec<Expr>),
    Query(Box<Query>),
    /// A key of ORDER BY, GROUP BY or DISTINCT ON that is this entry of the select list.
    Output(usize, i32),
    Rule(RuleUse),
    #[default]
    Absent,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Role {
    /// It is an aggregate of the query level at this depth.
    pub aggregates: Option<usize>,
    /// It is a call or an operator that raised the demand of this number.
    pub demand: Option<usize>,
    /// In SQL of the policy files, the type that its place asks for.
    pub read_as: Option<Oid>,
}

/// A rule of the policy files, on the current row of a source.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RuleUse {
    pub rule: usize,
    pub row: SourceId,
    /// In the form that is quickest to plan if the statement meets only one row.
    pub for_one_row: bool,
}

#[derive(Clone)]
pub enum Statement {
    Query(Box<Query>),
    Write(Box<super::Write>),
    /// An argument of CALL, a column's default, or the like.
    Expression(Expr),
}

#[derive(Clone, Default)]
pub struct Query {
    /// No other query of the statement has it, unless it is a copy of this one.
    pub id: usize,
    pub with: With,
    pub body: Body,
    pub order: Vec<Expr>,
    pub limit: Limit,
    /// The planner may move nothing into it or out of it.
    pub is_fenced: bool,
    pub is_volatile: bool,
    pub columns: Vec<Attribute>,
    /// It has columns that only the database knows. `columns` is then empty.
    pub is_open: bool,
}

#[derive(Clone, Default)]
pub struct With {
    pub queries: Vec<WithQuery>,
    pub is_recursive: bool,
}

#[derive(Clone)]
pub struct WithQuery {
    pub id: usize,
    /// Without its query and the marks of CYCLE.
    pub syntax: ast::CommonTableExpr,
    pub marks: Vec<Expr>,
    pub body: Statement,
    pub references: usize,
}

#[derive(Clone)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    Set { operation: ast::SetOperation, keeps_duplicates: bool, sides: Box<[Query; 2]> },
}

#[derive(Clone, Default)]
pub struct Limit {
    pub count: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
}

#[derive(Clone, Default)]
pub struct Select {
    pub outputs: Vec<Output>,
    /// Its conditions are those of WHERE.
    pub from: Group,
    /// A plain DISTINCT has one absent key.
    pub distinct: Vec<Expr>,
    pub groups: Vec<Expr>,
    pub groups_distinct: bool,
    pub having: Option<Expr>,
    pub windows: Vec<Expr>,
    pub locks: Vec<Lock>,
    pub traits: Traits,
}

/// What a select list does besides computing one row from each of FROM's.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Traits {
    pub aggregates: bool,
    pub windows: bool,
    pub returns_sets: bool,
}

#[derive(Clone)]
pub struct Output {
    /// Empty for a star.
    pub name: String,
    pub value: Expr,
    pub location: i32,
}

#[derive(Clone)]
pub struct Lock {
    pub strength: i32,
    pub wait_policy: i32,
    pub sources: Vec<SourceId>,
    /// It follows from a lock of the query around this one, and is not written here.
    pub is_inherited: bool,
}

/// Entries of FROM under inner joins, and the conditions that each combination of their rows must meet.
#[derive(Clone, Default)]
pub struct Group {
    pub members: Vec<Member>,
    pub conditions: Vec<Expr>,
    /// It was written with JOIN, which in a long list bounds the planner's search for an order.
    pub is_chain: bool,
}

#[derive(Clone)]
pub enum Member {
    /// A relation by its name, with its TABLESAMPLE clause.
    Table(SourceId, Option<Expr>),
    /// A sub-select, or a view's definition.
    Query(SourceId, Box<Query>),
    /// The WITH query of this id.
    With(SourceId, usize),
    /// A function, XMLTABLE or JSON_TABLE.
    Function(SourceId, Expr),
    Outer(Box<Outer>),
    Enclosure(Box<Enclosure>),
}

/// A LEFT or FULL join. The ON of a LEFT join is among the conditions of its right side.
#[derive(Clone)]
pub struct Outer {
    pub left: Group,
    pub right: Group,
    pub full_on: Option<Vec<Expr>>,
}

/// A sub-select around some entries of FROM, which puts out whatever the query around it reads of them.
#[derive(Clone, Default)]
pub struct Enclosure {
    pub group: Group,
    pub order: Vec<Expr>,
    pub limit: Limit,
    pub is_fenced: bool,
}

impl Default for Body {
    fn default() -> Self {
        Self::Select(Box::default())
    }
}

impl Expr {
    /// `shell` has an empty node in the place of each operand.
    pub fn syntax(shell: Node, operands: Vec<Self>, type_oid: Oid) -> Self {
        let collation = operands.iter().fold(Collation::None, |all, operand| all.meet(operand.collation));
        let is_volatile = operands.iter().any(|operand| operand.is_volatile);
        let collation = if type_oid == BOOL { Collation::None } else { collation };
        Self { form: Form::Syntax(shell.into(), operands), type_oid, collation, is_volatile, role: Role::default() }
    }

    /// A node that holds no name, with all that is beneath it.
    pub fn closed(mut node: Node, type_oid: Oid) -> Self {
        let operands = Contents::of(&mut node).unwrap_or_default().operands;
        let operands = operands.into_iter().map(|operand| Self::closed(std::mem::take(operand), OPAQUE)).collect();
        Self::syntax(node, operands, type_oid)
    }

    pub fn rule(rule: usize, row: SourceId, type_oid: Oid) -> Self {
        Self { form: Form::Rule(RuleUse { rule, row, for_one_row: false }), type_oid, ..Self::default() }
    }

    pub fn boolean(value: bool) -> Self {
        Self::syntax(build::boolean(value), Vec::new(), BOOL)
    }

    pub fn all(conditions: Vec<Self>) -> Self {
        Self::connected(BoolExprType::AndExpr, conditions).unwrap_or_else(|| Self::boolean(true))
    }

    pub fn any(conditions: Vec<Self>) -> Self {
        Self::connected(BoolExprType::OrExpr, conditions).unwrap_or_else(|| Self::boolean(false))
    }

    fn connected(operator: BoolExprType, mut operands: Vec<Self>) -> Option<Self> {
        if operands.len() < 2 {
            return operands.pop();
        }
        let args = vec![Node::default(); operands.len()];
        let shell = ast::BoolExpr { xpr: None, boolop: operator.into(), args, location: build::NOWHERE };
        Some(Self::syntax(build::node(Kind::BoolExpr(shell.into())), operands, BOOL))
    }

    pub fn test(self, test: BoolTestType) -> Self {
        Self::syntax(build::test(Node::default(), test), vec![self], BOOL)
    }

    pub fn negated(self) -> Self {
        Self::syntax(build::not(Node::default()), vec![self], BOOL)
    }

    pub fn null_test(self) -> Self {
        Self::syntax(build::is_null(Node::default()), vec![self], BOOL)
    }

    pub fn case(branches: Vec<(Self, Self)>, otherwise: Option<Self>) -> Self {
        let (type_oid, collation) = branches.first().map(|(_, it)| (it.type_oid, it.collation)).unwrap_or_default();
        let when = ast::CaseWhen {
            expr: Some(Box::default()),
            result: Some(Box::default()),
            location: build::NOWHERE,
            ..Default::default()
        };
        let shell = ast::CaseExpr {
            args: vec![Node::default(); branches.len()],
            defresult: otherwise.as_ref().map(|_| Box::default()),
            location: build::NOWHERE,
            ..Default::default()
        };
        let branch = |(a, b)| Self::syntax(build::node(Kind::CaseWhen(when.clone().into())), vec![a, b], OPAQUE);
        let operands = branches.into_iter().map(branch).chain(otherwise).collect();
        Self { collation, ..Self::syntax(build::node(Kind::CaseExpr(shell.into())), operands, type_oid) }
    }

    pub fn coalesce(operands: Vec<Self>) -> Self {
        let type_oid = operands.first().map_or(OPAQUE, |first| first.type_oid);
        Self::syntax(build::coalesce(vec![Node::default(); operands.len()]), operands, type_oid)
    }

    /// A call of a built-in function.
    pub fn call(name: &str, arguments: Vec<Self>, type_oid: Oid) -> Self {
        Self::syntax(build::call(name, vec![Node::default(); arguments.len()]), arguments, type_oid)
    }

    pub fn built_in(left: Self, operator: &str, right: Self, type_oid: Oid) -> Self {
        Self::syntax(build::built_in(Node::default(), operator, Node::default()), vec![left, right], type_oid)
    }

    pub fn query(query: Query) -> Self {
        let (type_oid, collation) = query.columns.first().map(|it| (it.type_oid, it.collation)).unwrap_or_default();
        Self { is_volatile: query.is_volatile, form: Form::Query(query.into()), type_oid, collation, ..Self::default() }
    }

    pub fn sublink(kind: SubLinkType, query: Query) -> Self {
        let (sub_link_type, query) = (kind.into(), Self::query(query));
        let shell = ast::SubLink {
            sub_link_type,
            subselect: Some(Box::default()),
            location: build::NOWHERE,
            ..Default::default()
        };
        let type_oid = if kind == SubLinkType::ExistsSublink { BOOL } else { query.type_oid };
        Self::syntax(build::node(Kind::SubLink(shell.into())), vec![query], type_oid)
    }

    pub fn kind(&self) -> Option<&Kind> {
        if let Form::Syntax(shell, _) = &self.form { shell.node.as_ref() } else { None }
    }

    pub fn operands(&self) -> &[Self] {
        if let Form::Syntax(_, operands) = &self.form { operands } else { &[] }
    }

    pub fn operands_mut(&mut self) -> &mut [Self] {
        if let Form::Syntax(_, operands) = &mut self.form { operands } else { &mut [] }
    }

    pub fn column(&self) -> Option<&Column> {
        if let Form::Column(column, _) = &self.form { Some(column) } else { None }
    }

    /// Whether it is the keyword DEFAULT.
    pub fn is_default(&self) -> bool {
        matches!(self.kind(), Some(Kind::SetToDefault(_)))
    }

    pub fn sublink_kind(&self) -> Option<SubLinkType> {
        if let Some(Kind::SubLink(link)) = self.kind() { Some(link.sub_link_type()) } else { None }
    }

    /// The two sides, if it is `a = b`.
    pub fn equality(&self) -> Option<[&Self; 2]> {
        match (self.kind()?, self.operands()) {
            (Kind::AExpr(operation), [left, right]) if operation.kind() == ast::AExprKind::AexprOp => {
                (operation.name.last().and_then(crate::sql::tree::word) == Some("=")).then_some([left, right])
            }
            _ => None,
        }
    }

    /// Whether it, or anything in it short of a sub-select's inside, passes `test`.
    pub fn holds(&self, test: &mut impl FnMut(&Self) -> bool) -> bool {
        test(self) || self.operands().iter().any(|operand| operand.holds(test))
    }

    pub fn has_query(&self) -> bool {
        self.holds(&mut |part| matches!(part.form, Form::Query(_)))
    }

    /// Adds the parts of an AND to `conditions`.
    pub fn split_into(self, conditions: &mut Vec<Self>) {
        let is_and = matches!(self.kind(), Some(Kind::BoolExpr(and)) if and.boolop() == BoolExprType::AndExpr);
        match self.form {
            Form::Syntax(_, operands) if is_and => operands.into_iter().for_each(|part| part.split_into(conditions)),
            _ => conditions.push(self),
        }
    }

    /// Calls `enter` with it and with all beneath it, in sub-selects too, and goes on where that returns true.
    pub fn walk(&mut self, enter: &mut impl FnMut(&mut Self) -> bool) {
        if enter(self) {
            match &mut self.form {
                Form::Syntax(_, operands) => operands.iter_mut().for_each(|operand| operand.walk(enter)),
                Form::Query(query) => query.walk(enter),
                Form::Column(..) | Form::Output(..) | Form::Rule(_) | Form::Absent => {}
            }
        }
    }
}

impl Query {
    pub fn select(&self) -> Option<&Select> {
        if let Body::Select(select) = &self.body { Some(select) } else { None }
    }

    pub fn select_mut(&mut self) -> Option<&mut Select> {
        if let Body::Select(select) = &mut self.body { Some(select) } else { None }
    }

    /// Those of its own level, apart from FROM and WHERE.
    pub fn expressions_mut(&mut self) -> Vec<&mut Expr> {
        let mut all = match &mut self.body {
            Body::Select(select) => {
                let Select { outputs, distinct, groups, having, windows, .. } = &mut **select;
                let outputs = outputs.iter_mut().map(|output| &mut output.value);
                outputs.chain(distinct).chain(groups).chain(having).chain(windows).collect()
            }
            Body::Values(rows) => rows.iter_mut().flatten().collect(),
            Body::Set { .. } => Vec::new(),
        };
        all.extend(self.order.iter_mut().chain(&mut self.limit.count).chain(&mut self.limit.offset));
        all
    }

    pub fn walk(&mut self, enter: &mut impl FnMut(&mut Expr) -> bool) {
        self.with.walk(enter);
        match &mut self.body {
            Body::Select(select) => select.from.walk(enter),
            Body::Set { sides, .. } => sides.iter_mut().for_each(|side| side.walk(enter)),
            Body::Values(_) => {}
        }
        self.expressions_mut().into_iter().for_each(|expr| expr.walk(enter));
    }
}

impl With {
    pub fn walk(&mut self, enter: &mut impl FnMut(&mut Expr) -> bool) {
        self.queries.iter_mut().for_each(|query| query.body.walk(enter));
    }
}

impl Statement {
    pub fn walk(&mut self, enter: &mut impl FnMut(&mut Expr) -> bool) {
        match self {
            Self::Query(query) => query.walk(enter),
            Self::Write(write) => write.walk(enter),
            Self::Expression(expr) => expr.walk(enter),
        }
    }
}

impl Limit {
    pub fn is_set(&self) -> bool {
        self.count.is_some() || self.offset.is_some()
    }
}

impl Select {
    /// Whether it puts out one row for each of FROM's.
    pub fn is_row_by_row(&self) -> bool {
        self.traits == Traits::default()
            && self.distinct.is_empty()
            && self.groups.is_empty()
            && self.having.is_none()
            && self.windows.is_empty()
    }

    /// What a key stands for.
    pub fn key<'e>(&'e self, key: &'e Expr) -> &'e Expr {
        match key.form {
            Form::Output(position, _) => self.outputs.get(position).map_or(key, |output| &output.value),
            _ => key,
        }
    }
}

impl Group {
    pub fn of(member: Member) -> Self {
        Self { members: vec![member], ..Self::default() }
    }

    /// An inner join with `other`.
    pub fn append(&mut self, other: Self) {
        self.members.extend(other.members);
        self.conditions.extend(other.conditions);
        self.is_chain |= other.is_chain;
    }

    /// The sources that a condition on the group can read.
    pub fn sources(&self) -> Vec<SourceId> {
        let mut all = Vec::new();
        self.members.iter().for_each(|member| member.add_sources(&mut all));
        all
    }

    pub fn walk(&mut self, enter: &mut impl FnMut(&mut Expr) -> bool) {
        for member in &mut self.members {
            match member {
                Member::Table(_, None) | Member::With(..) => {}
                Member::Table(_, Some(expr)) | Member::Function(_, expr) => expr.walk(enter),
                Member::Query(_, query) => query.walk(enter),
                Member::Outer(outer) => {
                    outer.left.walk(enter);
                    outer.right.walk(enter);
                    outer.full_on.iter_mut().flatten().for_each(|condition| condition.walk(enter));
                }
                Member::Enclosure(enclosure) => enclosure.group.walk(enter),
            }
        }
        self.conditions.iter_mut().for_each(|condition| condition.walk(enter));
    }
}

impl Member {
    pub fn source(&self) -> Option<SourceId> {
        match self {
            Self::Table(id, _) | Self::Query(id, _) | Self::With(id, _) | Self::Function(id, _) => Some(*id),
            Self::Outer(_) | Self::Enclosure(_) => None,
        }
    }

    pub fn sources(&self) -> Vec<SourceId> {
        let mut all = Vec::new();
        self.add_sources(&mut all);
        all
    }

    fn add_sources(&self, all: &mut Vec<SourceId>) {
        all.extend(self.source());
        let groups = match self {
            Self::Outer(outer) => vec![&outer.left, &outer.right],
            Self::Enclosure(enclosure) => vec![&enclosure.group],
            _ => Vec::new(),
        };
        groups.into_iter().flat_map(|group| &group.members).for_each(|member| member.add_sources(all));
    }
}
