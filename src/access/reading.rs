//! What the SQL of a rule depends on, through constructs, views and functions: tables, and the client's settings.
//!
//! Native row security can hide rows of those tables. In `id IN (SELECT … FROM member)` that permits less, and in
//! `NOT EXISTS (SELECT FROM blocked …)` it permits more. A form that is not known here counts as able to permit more.

use std::collections::{BTreeSet, HashSet};

use serde_json::Value;

use crate::catalog::{Catalog, Function, FunctionKind, Oid, Relation, RelationKind, SearchPath};
use crate::policy::{Model, TableName};
use crate::sql::ast::{AExprKind, BoolExprType, JoinType, ScanToken, SelectStmt, SetOperation, SubLinkType, Token};
use crate::sql::fields::{items, nodes, number, serialized, text, walk, words};
use crate::sql::{Kind, Node, parse, parse_statement, scan, split_name};

/// What becomes of a rule's result when a query loses rows, or a condition holds less often.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Sway {
    Narrows,
    Widens,
    Either,
}

#[derive(Clone, Default)]
pub(crate) struct Reading {
    pub tables: BTreeSet<TableRead>,
    pub constructs: BTreeSet<String>,
    /// The names that it passes to `current_setting`.
    pub settings: BTreeSet<String>,
    /// It may read a setting whose name cannot be seen.
    pub has_unknown_setting: bool,
    /// A view or function whose definition the catalog lacks.
    pub unread: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TableRead {
    pub table: Oid,
    /// The database role whose row security applies.
    pub role: String,
    pub sway: Sway,
}

pub(super) struct Reader<'a> {
    model: &'a Model,
    catalog: &'a Catalog,
    pub found: Reading,
    /// The definitions that have been read, and in which way.
    seen: HashSet<(Definition, Sway, &'a str)>,
}

#[derive(PartialEq, Eq, Hash)]
enum Definition {
    Construct(String),
    View(Oid),
    Function(Oid),
}

/// One piece of SQL, and who runs it.
struct Source<'a, 't> {
    /// `current_user`, which a SECURITY DEFINER function changes.
    user: &'a str,
    /// Who reads its tables: inside a view, the view's owner.
    role: &'a str,
    origin: Origin,
    /// Every WITH query in it, whatever its scope.
    with: Vec<&'t Value>,
    seen: HashSet<(usize, Sway)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    PolicyFile,
    Database,
}

/// Where a node stands.
#[derive(Clone, Copy)]
struct Position {
    sway: Sway,
    /// Under NOT, a NULL is not as good as false.
    is_negated: bool,
}

const ANYWHERE: Position = Position { sway: Sway::Either, is_negated: false };

impl Reading {
    pub fn has_settings(&self) -> bool {
        self.has_unknown_setting || !self.settings.is_empty()
    }
}

impl Sway {
    pub fn reversed(self) -> Self {
        match self {
            Self::Narrows => Self::Widens,
            Self::Widens => Self::Narrows,
            Self::Either => Self::Either,
        }
    }

    fn position(self) -> Position {
        Position { sway: self, is_negated: false }
    }
}

impl<'a> Reader<'a> {
    pub fn new(model: &'a Model, catalog: &'a Catalog) -> Self {
        Self { model, catalog, found: Reading::default(), seen: HashSet::new() }
    }

    /// Reads a query or a condition of the policy files.
    pub fn sql(&mut self, tree: &Node, sway: Sway) {
        let account = &self.catalog.server.service_account;
        self.tree(tree, sway.position(), (account, account), Origin::PolicyFile);
    }

    /// Reads a table or view that a policy's tree names.
    pub fn table(&mut self, name: &TableName, sway: Sway) {
        let account = &self.catalog.server.service_account;
        self.catalog.table(name).into_iter().for_each(|relation| self.relation(relation, sway, (account, account)));
    }

    fn tree(&mut self, tree: &Node, at: Position, (user, role): (&'a str, &'a str), origin: Origin) {
        let (tree, mut with) = (serialized(tree), Vec::new());
        walk(&tree, &mut |kind, node| {
            with.extend((kind == "CommonTableExpr").then_some(node));
            true
        });
        self.node(&tree, at, &mut Source { user, role, origin, with, seen: HashSet::new() });
    }

    fn node<'t>(&mut self, value: &'t Value, at: Position, source: &mut Source<'a, 't>) {
        value.as_array().into_iter().flatten().for_each(|item| self.node(item, at, source));
        for (key, fields) in value.as_object().into_iter().flatten() {
            let only = |names: &'static [&str], at| move |key: &str| if names.contains(&key) { at } else { ANYWHERE };
            match key.as_str() {
                "node" | "List" | "items" => self.node(fields, at, source),
                "SelectStmt" => self.select(fields, at.sway, source),
                "RangeVar" => self.name(fields, at.sway, source),
                "RangeSubselect" => self.fields(fields, source, only(&["subquery"], at)),
                "RangeFunction" if items(fields, "functions").len() == 1 && !is_set(fields, "ordinality") => {
                    self.fields(fields, source, only(&["functions"], at))
                }
                // On the other side of an outer join, a row that is missing becomes one of NULLs.
                "JoinExpr" => match number(fields, "jointype").and_then(|it| JoinType::try_from(it).ok()) {
                    Some(JoinType::JoinInner) => self.fields(fields, source, only(&["larg", "rarg", "quals"], at)),
                    Some(JoinType::JoinLeft) => self.fields(fields, source, only(&["larg"], at)),
                    Some(JoinType::JoinRight) => self.fields(fields, source, only(&["rarg"], at)),
                    _ => self.node(fields, ANYWHERE, source),
                },
                "BoolExpr" if number(fields, "boolop") == Some(BoolExprType::NotExpr.into()) => {
                    let reversed = Position { sway: at.sway.reversed(), is_negated: !at.is_negated };
                    self.fields(fields, source, only(&["args"], reversed))
                }
                "BoolExpr" => self.fields(fields, source, only(&["args"], at)),
                "SubLink" => {
                    let sway = match link_type(fields) {
                        Some(SubLinkType::ExistsSublink | SubLinkType::AnySublink) => at.sway,
                        Some(SubLinkType::AllSublink) => at.sway.reversed(),
                        _ => Sway::Either,
                    };
                    self.fields(fields, source, only(&["subselect"], sway.position()))
                }
                "AExpr" => self.comparison(fields, at, source),
                "FuncCall" => self.call(fields, at, source),
                _ => self.node(fields, ANYWHERE, source),
            }
        }
    }

    fn fields<'t>(&mut self, fields: &'t Value, source: &mut Source<'a, 't>, at: impl Fn(&str) -> Position) {
        for (key, field) in fields.as_object().into_iter().flatten() {
            self.node(field, at(key), source);
        }
    }

    fn select<'t>(&mut self, select: &'t Value, sway: Sway, source: &mut Source<'a, 't>) {
        let sway = if self.relates_rows(select) { Sway::Either } else { sway };
        let is_except = number(select, "op") == Some(SetOperation::SetopExcept.into());
        let returned = lone_target(select).filter(|target| {
            let mut meant = target.pointer("/node/FuncCall").into_iter().flat_map(|call| self.functions(call));
            meant.next().is_some_and(|first| first.returns_set) && meant.all(|other| other.returns_set)
        });
        for (key, field) in select.as_object().into_iter().flatten() {
            match (key.as_str(), returned) {
                // A WITH query is read where it is named.
                ("with_clause", _) => {}
                ("rarg", _) if is_except => self.select(field, sway.reversed(), source),
                ("larg" | "rarg", _) => self.select(field, sway, source),
                ("from_clause" | "where_clause", _) => self.node(field, sway.position(), source),
                ("target_list", Some(call)) => self.node(call, sway.position(), source),
                _ => self.node(field, ANYWHERE, source),
            }
        }
    }

    /// Whether a row of the result can depend on which other rows there are.
    fn relates_rows(&self, select: &Value) -> bool {
        let mut found = ["limit_count", "limit_offset", "having_clause"].iter().any(|key| is_set(select, key))
            || items(select, "distinct_clause").iter().any(|key| is_set(key, "node"));
        for list in ["target_list", "sort_clause"].into_iter().filter_map(|key| select.get(key)) {
            walk(list, &mut |kind, node| {
                found |= matches!(kind, "JsonArrayAgg" | "JsonObjectAgg")
                    || kind == "FuncCall" && self.functions(node).any(|it| it.kind != FunctionKind::Plain);
                !found
            });
        }
        found
    }

    /// In `tenant = (SELECT …)` a missing row gives NULL, and in `= ANY (ARRAY(SELECT …))` a shorter array.
    fn comparison<'t>(&mut self, fields: &'t Value, at: Position, source: &mut Source<'a, 't>) {
        let kind = number(fields, "kind").and_then(|it| AExprKind::try_from(it).ok());
        let compares = matches!(words(fields, "name")[..], ["=" | "<>" | "<" | "<=" | ">" | ">="]);
        for (key, field) in fields.as_object().into_iter().flatten() {
            let link = field.pointer("/node/SubLink");
            let sway = match (kind, link.and_then(link_type)) {
                (Some(AExprKind::AexprOp), Some(SubLinkType::ExprSublink)) if compares && !at.is_negated => at.sway,
                (Some(AExprKind::AexprOpAny), Some(SubLinkType::ArraySublink)) if key == "rexpr" => at.sway,
                _ => Sway::Either,
            };
            match link.and_then(|link| link.get("subselect")).filter(|_| sway != Sway::Either) {
                Some(query) => self.node(query, sway.position(), source),
                None => self.node(field, ANYWHERE, source),
            }
        }
    }

    /// A name in FROM counts as all that it could mean.
    fn name(&mut self, range: &Value, sway: Sway, source: &mut Source<'a, '_>) {
        let (schema, name) = (Some(text(range, "schemaname")).filter(|it| !it.is_empty()), text(range, "relname"));
        let (model, catalog) = (self.model, self.catalog);
        for (place, query) in source.with.clone().into_iter().enumerate() {
            if schema.is_none() && text(query, "ctename") == name && source.seen.insert((place, sway)) {
                self.fields(query, source, |key| if key == "ctequery" { sway.position() } else { ANYWHERE });
            }
        }
        let roles = (source.user, source.role);
        match (source.origin, model.constructs.get(name).filter(|_| schema.is_none())) {
            (Origin::PolicyFile, Some(construct)) => {
                self.found.constructs.insert(name.into());
                if self.seen.insert((Definition::Construct(name.into()), sway, source.user)) {
                    self.sql(&construct.query.tree, sway);
                }
            }
            (Origin::PolicyFile, None) => {
                let found = SearchPath::of_policies().relation(catalog, schema, name);
                found.into_iter().for_each(|relation| self.relation(relation, sway, roles));
            }
            (Origin::Database, _) => catalog
                .relations_named(name)
                .filter(|relation| schema.is_none_or(|schema| relation.name.schema == schema))
                .for_each(|relation| self.relation(relation, sway, roles)),
        }
    }

    fn relation(&mut self, relation: &'a Relation, sway: Sway, (user, role): (&'a str, &'a str)) {
        match (&relation.view, relation.kind) {
            (Some(view), RelationKind::View) if self.seen.insert((Definition::View(relation.oid), sway, user)) => {
                let owner = self.catalog.row_security().reader_of_view(relation.oid).unwrap_or(user);
                match parse_statement(&view.definition) {
                    Ok(query) => self.tree(&query, sway.position(), (user, owner), Origin::Database),
                    Err(_) => self.found.unread = Some(format!("view {}", relation.name)),
                }
            }
            (_, RelationKind::Table | RelationKind::Partitioned) if !relation.is_system() => {
                self.found.tables.insert(TableRead { table: relation.oid, role: role.into(), sway });
            }
            _ => {}
        }
    }

    fn functions<'c>(&self, call: &'c Value) -> impl Iterator<Item = &'a Function> + use<'a, 'c> {
        let mut name = words(call, "funcname");
        let (name, schema) = (name.pop().unwrap_or_default(), name.pop());
        self.catalog.functions_named(name).filter(move |it| schema.is_none_or(|schema| it.schema == schema))
    }

    fn call<'t>(&mut self, call: &'t Value, at: Position, source: &mut Source<'a, 't>) {
        if words(call, "funcname").last() == Some(&"current_setting") {
            let argument = items(call, "args").first();
            let bare = argument.map(|it| it.pointer("/node/TypeCast/arg").unwrap_or(it));
            self.setting(bare.and_then(|it| it.pointer("/node/AConst/val/Sval/sval")?.as_str()));
        }
        for function in self.functions(call) {
            self.function(function, at, source.user);
        }
        self.fields(call, source, |_| ANYWHERE);
    }

    fn setting(&mut self, name: Option<&str>) {
        self.found.has_unknown_setting |= name.is_none();
        self.found.settings.extend(name.map(Into::into));
    }

    fn function(&mut self, function: &'a Function, at: Position, caller: &'a str) {
        let at = if at.is_negated { ANYWHERE } else { at };
        let user = self.catalog.row_security().definer_of(function.oid).unwrap_or(caller);
        if function.is_built_in()
            || function.is_compiled()
            || !self.seen.insert((Definition::Function(function.oid), at.sway, user))
        {
            return;
        }
        if self.catalog.is_function_unread(function.oid) {
            self.found.unread = Some(format!("function {}", function.name));
        }
        let statements = parse(function.body()).ok().filter(|_| function.language == "sql").unwrap_or_default();
        let query = match statements.as_slice() {
            [only] => only.stmt.as_deref().filter(|it| matches!(it.node, Some(Kind::SelectStmt(_)))),
            _ => None,
        };
        let Some(query) = query else { return self.words(function, user) };
        // A function that returns one value gives its first row, unless its query is just an expression.
        let (tree, at) = match expression(query).filter(|_| !function.returns_set) {
            Some(expression) => (expression, at),
            None => (query, if function.returns_set { at } else { ANYWHERE }),
        };
        self.tree(tree, at, (user, user), Origin::Database);
    }

    /// Of any other body, each word counts as a name, also inside a string, which may be dynamic SQL.
    fn words(&mut self, function: &'a Function, user: &'a str) {
        let (body, catalog) = (function.body(), self.catalog);
        let tokens = scan(body).unwrap_or_default();
        let spelled = |token: &ScanToken| {
            body.get(token.start.unsigned_abs() as usize..token.end.unsigned_abs() as usize).unwrap_or_default()
        };
        self.found.has_unknown_setting |= tokens.is_empty();
        for (place, token) in tokens.iter().enumerate() {
            if spelled(token).to_lowercase().contains("current_setting") {
                let name = match tokens.get(place + 2..place + 4) {
                    Some([name, end]) if matches!(end.token(), Token::Ascii41 | Token::Ascii44 | Token::Typecast) => {
                        spelled(name).strip_prefix('\'').and_then(|it| it.strip_suffix('\''))
                    }
                    _ => None,
                };
                self.setting(name.filter(|_| token.token() == Token::Ident));
            }
        }
        let quoted = tokens.iter().map(spelled).filter(|word| word.starts_with('"'));
        let bare = body.split(|c: char| !c.is_alphanumeric() && c != '_').map(str::to_ascii_lowercase);
        for name in BTreeSet::from_iter(quoted.filter_map(|word| split_name(word)?.pop()).chain(bare)) {
            catalog.relations_named(&name).for_each(|relation| self.relation(relation, Sway::Either, (user, user)));
            catalog.functions_named(&name).for_each(|called| self.function(called, ANYWHERE, user));
        }
    }
}

fn is_set(fields: &Value, key: &str) -> bool {
    fields.get(key).is_some_and(|value| !matches!(value, Value::Null | Value::Bool(false)))
}

fn link_type(link: &Value) -> Option<SubLinkType> {
    SubLinkType::try_from(number(link, "sub_link_type")?).ok()
}

fn lone_target(select: &Value) -> Option<&Value> {
    nodes(select, "target_list", "ResTarget").next().filter(|_| items(select, "target_list").len() == 1)?.get("val")
}

/// The expression of a query that has nothing else.
fn expression(query: &Node) -> Option<&Node> {
    let Some(Kind::SelectStmt(select)) = &query.node else { return None };
    let [Node { node: Some(Kind::ResTarget(target)) }] = select.target_list.as_slice() else { return None };
    let (target_list, op, limit_option) = (select.target_list.clone(), select.op, select.limit_option);
    target.val.as_deref().filter(|_| **select == SelectStmt { target_list, op, limit_option, ..Default::default() })
}
