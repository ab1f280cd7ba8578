//! Ties a statement to the objects that it was judged by, so that it fails if a name has come to mean something else.
//!
//! The database makes the tests itself, once it holds the statement's locks. So they also cover DDL that the proxy has
//! not seen yet, and DDL that the statement has waited for. They read no row of any user's table.

use std::collections::BTreeSet;

use super::Refusal;
use crate::catalog::{Catalog, Function, Oid, Relation, RelationKind};
use crate::sql::ast::{self, LimitOption, OnConflictAction};
use crate::sql::tree::{self, Contents};
use crate::sql::{Kind, Layout, Node, Outline, build, print};

pub(crate) const SCHEMA_CHANGED: &str = "the schema has changed under this statement";

#[derive(Default)]
pub struct Anchors {
    relations: BTreeSet<Oid>,
    functions: BTreeSet<Oid>,
}

/// The database names the table of each column that it returns, before the first row. If the proxy looks there, a
/// query on one table can go without its test, which takes a good part of the time that a look-up takes to plan.
#[derive(Clone, Copy)]
pub(crate) struct Witness {
    pub table: Oid,
    /// The length of the test, which is the end of the SQL.
    pub test_bytes: usize,
}

pub(crate) fn schema_changed() -> Refusal {
    Refusal::unsupported(SCHEMA_CHANGED, "Run it again.")
}

/// A place for a test.
enum Site<'t> {
    Condition(&'t mut Option<Box<Node>>),
    /// OFFSET is the last that PostgreSQL reads of a query, and a NULL there leaves no trace in the plan.
    Offset(&'t mut ast::SelectStmt),
}

impl Anchors {
    pub fn add_relation(&mut self, relation: &Relation) {
        self.relations.extend((!relation.is_system()).then_some(relation.oid));
    }

    pub fn add_function(&mut self, function: &Function) {
        self.functions.extend((!function.is_built_in() && !function.is_compiled()).then_some(function.oid));
    }

    /// Whether the statement uses no table and no function of the database's own.
    pub fn is_empty(&self) -> bool {
        self.relations.is_empty() && self.functions.is_empty()
    }

    pub fn attach(&self, catalog: &Catalog, statement: &mut Node) {
        for (test, is_folded) in self.tests(catalog) {
            sites(statement, is_folded, &mut |site| match site {
                Site::Condition(clause) => {
                    *clause =
                        build::boxed(build::all(clause.take().map(|own| *own).into_iter().chain([condition(&test)])))
                }
                Site::Offset(query) => {
                    let own = query.limit_offset.take();
                    query.limit_offset = build::boxed(match own {
                        Some(own) => build::coalesce(vec![offset(&test), *own]),
                        None => offset(&test),
                    });
                    if query.limit_option() != LimitOption::WithTies {
                        query.set_limit_option(LimitOption::Count);
                    }
                }
            });
        }
    }

    /// Takes out just what [`Self::attach`] has put in, and leaves any other text as it is.
    pub fn detach(&self, catalog: &Catalog, statement: &mut Node) {
        let shape = |node: &Node| Outline::of(node).map(|outline| outline.shape).unwrap_or_default();
        for (test, is_folded) in self.tests(catalog).into_iter().rev() {
            let (condition, offset) = (shape(&condition(&test)), shape(&offset(&test)));
            let is = |node: &Node, own: &Vec<u8>| matches!(node.node, Some(Kind::TypeCast(_))) && shape(node) == *own;
            sites(statement, is_folded, &mut |site| match site {
                Site::Condition(clause) => match clause.as_deref_mut() {
                    Some(only) if is(only, &condition) => *clause = None,
                    Some(Node { node: Some(Kind::BoolExpr(and)) }) if and.boolop() == ast::BoolExprType::AndExpr => {
                        and.args.pop_if(|last| is(last, &condition));
                        if and.args.len() == 1 {
                            *clause = and.args.pop().map(Box::new);
                        }
                    }
                    _ => {}
                },
                Site::Offset(query) => match query.limit_offset.as_deref_mut() {
                    Some(only) if is(only, &offset) => {
                        query.limit_offset = None;
                        if query.limit_count.is_none() {
                            query.set_limit_option(LimitOption::Default);
                        }
                    }
                    Some(Node { node: Some(Kind::CoalesceExpr(both)) }) if matches!(&both.args[..], [first, _] if is(first, &offset)) => {
                        query.limit_offset = both.args.pop().map(Box::new)
                    }
                    _ => {}
                },
            });
        }
    }

    /// If `statement` returns a column of the only object that it depends on: that table, and the text of its test.
    pub fn witnessed(&self, catalog: &Catalog, statement: &Node) -> Option<(Oid, String)> {
        let Some(Kind::SelectStmt(query)) = &statement.node else { return None };
        let [Node { node: Some(Kind::RangeVar(range)) }] = &query.from_clause[..] else { return None };
        let (relations, tests) = (Vec::from_iter(self.relations(catalog)), self.tests(catalog));
        let ([table], [(test, true)]) = (&relations[..], &tests[..]) else { return None };
        let is_column = |entry: &Node| {
            let Some(Kind::ResTarget(entry)) = &entry.node else { return false };
            let Some((value, words)) = entry.val.as_deref().and_then(|it| Some((it, tree::column_words(it)?))) else {
                return false;
            };
            table.columns.iter().any(|column| tree::is_star(value) || words.last() == Some(&&*column.name))
        };
        let is_plain = (&range.schemaname, &range.relname) == (&table.name.schema, &table.name.name)
            && range.alias.iter().all(|alias| alias.colnames.is_empty())
            && query.with_clause.is_none()
            && query.into_clause.is_none();
        (is_plain && query.target_list.iter().any(is_column)).then_some(())?;
        let mut empty = build::select(Vec::new(), Vec::new(), Vec::new());
        empty.limit_offset = build::boxed(offset(test));
        empty.set_limit_option(LimitOption::Count);
        let text = print(build::statement(empty), Layout::Compact).ok()?.text;
        Some((table.oid, text.strip_prefix("SELECT")?.into()))
    }

    /// A query that says whether all is still the same, and cannot fail. Only a statement that depends on definitions
    /// has one, since those change in routine migrations, and a client should get the new answer and no error.
    pub fn question(&self, catalog: &Catalog) -> Option<Node> {
        let definitions = self.definitions(catalog)?;
        let names = self.names(catalog, |name| build::call("to_regclass", vec![name]));
        let all = build::all(names.into_iter().chain([definitions]));
        Some(build::statement(build::select(vec![build::target(all, "")], Vec::new(), Vec::new())))
    }

    /// Each test, with whether the planner works it out. A prepared statement is planned again after DDL.
    fn tests(&self, catalog: &Catalog) -> Vec<(Node, bool)> {
        let names = self.names(catalog, |name| build::cast(name, "pg_catalog", "regclass"));
        [(names, true), (self.definitions(catalog), false)]
            .into_iter()
            .filter_map(|(it, is_folded)| Some((it?, is_folded)))
            .collect()
    }

    fn relations<'c>(&self, catalog: &'c Catalog) -> impl Iterator<Item = &'c Relation> {
        self.relations.iter().filter_map(|&oid| catalog.relation(oid))
    }

    /// The test that each name still belongs to its relation. A view can reach into a schema that may not be named.
    fn names(&self, catalog: &Catalog, look_up: impl Fn(Node) -> Node) -> Option<Node> {
        let named = self.relations(catalog).filter(|relation| catalog.may_use_schema(&relation.name.schema));
        let test = |it: &Relation| build::built_in(look_up(build::text(&it.name.to_string())), "=", oid(it.oid));
        all(named.map(test).collect())
    }

    /// The test that each view and function still has its definition.
    fn definitions(&self, catalog: &Catalog) -> Option<Node> {
        let views = self.relations(catalog).filter(|relation| relation.kind == RelationKind::View);
        let views = views.map(|view| ("pg_rewrite", "ev_class", view.oid, catalog.version_of_view(view.oid)));
        let functions = self.functions.iter().map(|&oid| ("pg_proc", "oid", oid, catalog.version_of_function(oid)));
        let test = |(table, key, object, version): (&str, &str, Oid, &str)| {
            let equals = |column, value| build::built_in(build::column(&[table.into()], column), "=", value);
            let conditions = vec![equals(key, oid(object)), equals("xmin", build::text(version))];
            build::exists(build::select(Vec::new(), vec![build::table("pg_catalog", table, None)], conditions))
        };
        all(views.chain(functions).map(test).collect())
    }
}

fn all(tests: Vec<Node>) -> Option<Node> {
    (!tests.is_empty()).then(|| build::all(tests))
}

fn oid(value: Oid) -> Node {
    build::cast(build::text(&value.to_string()), "pg_catalog", "oid")
}

fn condition(test: &Node) -> Node {
    or_fail(test, build::text("t"), "bool")
}

fn offset(test: &Node) -> Node {
    or_fail(test, build::null(), "int8")
}

fn or_fail(test: &Node, value: Node, type_name: &str) -> Node {
    let marker = build::text(&schema_changed().marker());
    build::cast(build::case(vec![(test.clone(), value)], Some(marker)), "pg_catalog", type_name)
}

/// The places at which a test comes before anything that `node` reads.
fn sites(node: &mut Node, is_folded: bool, visit: &mut dyn FnMut(Site)) {
    let mut within = |nodes: &mut dyn Iterator<Item = &mut Node>| nodes.for_each(|node| sites(node, is_folded, visit));
    let clause = match &mut node.node {
        Some(Kind::SelectStmt(query)) => {
            // An OFFSET that the planner cannot work out would spoil its estimates.
            let has_where = query.larg.is_none() && query.values_lists.is_empty();
            return visit(if has_where && !is_folded {
                Site::Condition(&mut query.where_clause)
            } else {
                Site::Offset(query)
            });
        }
        Some(Kind::InsertStmt(insert)) => {
            match insert.select_stmt.as_deref_mut() {
                // With OFFSET, VALUES would not take its types from the table.
                Some(Node { node: Some(Kind::SelectStmt(rows)) }) if !rows.values_lists.is_empty() => {
                    let with =
                        insert.with_clause.iter_mut().chain(&mut rows.with_clause).flat_map(|with| &mut with.ctes);
                    within(&mut with.chain(&mut rows.values_lists).chain(returned(&mut insert.returning_clause)))
                }
                query => within(&mut query.into_iter()),
            }
            let conflict = insert.on_conflict_clause.as_mut();
            conflict.filter(|it| it.action() == OnConflictAction::OnconflictUpdate).map(|it| &mut it.where_clause)
        }
        Some(Kind::UpdateStmt(update)) => Some(&mut update.where_clause),
        Some(Kind::DeleteStmt(delete)) => Some(&mut delete.where_clause),
        Some(Kind::MergeStmt(merge)) => Some(&mut merge.join_condition),
        // A recursive query may have no OFFSET.
        Some(Kind::CommonTableExpr(query)) => match query.ctequery.as_deref_mut() {
            Some(Node { node: Some(Kind::SelectStmt(union)) }) if union.larg.is_some() => {
                return union.larg.iter_mut().for_each(|first| visit(Site::Offset(first)));
            }
            query => return within(&mut query.into_iter()),
        },
        Some(Kind::ExplainStmt(it)) => return within(&mut it.query.as_deref_mut().into_iter()),
        Some(Kind::DeclareCursorStmt(it)) => return within(&mut it.query.as_deref_mut().into_iter()),
        Some(Kind::CreateTableAsStmt(it)) => return within(&mut it.query.as_deref_mut().into_iter()),
        Some(Kind::CopyStmt(it)) => return within(&mut it.query.as_deref_mut().into_iter()),
        _ => return within(&mut Contents::of(node).unwrap_or_default().operands.into_iter()),
    };
    // CURRENT OF must stand alone, and its cursor holds the table's lock.
    let is_open = |clause: &&mut Option<Box<Node>>| {
        !matches!(clause.as_deref(), Some(Node { node: Some(Kind::CurrentOfExpr(_)) }))
    };
    clause.filter(is_open).into_iter().for_each(|clause| visit(Site::Condition(clause)));
}

fn returned(clause: &mut Option<ast::ReturningClause>) -> impl Iterator<Item = &mut Node> {
    clause.iter_mut().flat_map(|clause| &mut clause.exprs)
}
