//! Spoils correct rewrites in every place where that can be done, and requires an objection to each result.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;
use std::{fs, thread};

use super::clause::{branches, conjuncts};
use super::{Terms, shape, verify};
use crate::cli::demo::Cluster;
use crate::rewrite::rule::{Rulebook, SETTINGS};
use crate::rewrite::statement::{Draft, draft};
use crate::rewrite::{Environment, Fills, Refusal, Request, Settings, Tokens};
use crate::sql::ast::{self, BoolExprType, BoolTestType, JoinType, a_const::Val};
use crate::sql::{Kind, Layout, Node, STACK_SIZE, build, parse_expression, parse_statement, print, tree};

const MORE_SCHEMA: &str = "
CREATE VIEW sealed AS SELECT * FROM memo WHERE id > 1;
CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
CREATE TRIGGER pass INSTEAD OF UPDATE OR DELETE ON sealed FOR EACH ROW EXECUTE FUNCTION pass();
CREATE TABLE card (id int PRIMARY KEY, holder text, salary int, iban text);
";

/// The fixture has no rule that reads a setting, no trusted view and no field that ignores an unchanged value.
const MORE_RULES: &str = "
version: 1
users: {kim: {roles: [Keeper]}}
roles: {Keeper: {privileges: [Cards]}}
privileges:
  Cards:
    tables: {card: Create, sealed: Delete}
    fields: {card.iban: {level: Update, read: false, where: holder = xds.user_id()}}
tables:
  ledger_trans: {aos_authorization: None}
  sealed: {trusted: true}
  card:
    fields:
      salary: {aos_authorization: true, ignore_unchanged: true}
      iban: {aos_authorization: true, ignore_unchanged: true}
policies:
  OwnCompany:
    primary_table: ledger_trans
    query: SELECT * FROM ledger_trans WHERE company = current_setting('app.company')
    operation: AllOperations
    context_type: Always
";

/// Users, and their statements. The join of `s` and `l` implies a predicate, and that of `o` and `d` does not.
const STATEMENTS: &[(&str, &str)] = &[
    (
        "ann",
        "SELECT id FROM memo WHERE id = 1
        SELECT count(*) FROM sales_line
        SELECT pg_cancel_backend(pid), pg_terminate_backend(pid, 1) FROM pg_stat_activity
        SELECT * FROM cust_trans WHERE 1 / amount > 0
        SELECT ref FROM cust_trans_2025 WHERE ref ~ 'a'
        SELECT md5(ref) FROM cust_document
        SELECT md5(body) FROM memo ORDER BY id LIMIT 5
        SELECT id FROM memo GROUP BY id HAVING 1 / id > 0
        SELECT sum(amount), rank() OVER (ORDER BY status) FROM sales_table GROUP BY status
        SELECT 1 / id FROM memo TABLESAMPLE bernoulli (50) WHERE id > 1
        SELECT name FROM cust_table WHERE profile ->> 'a' = 'b'
        SELECT * FROM sales_overview WHERE 1 / amount > 0
        SELECT * FROM sales_ranking
        SELECT s.ref FROM sales_table s JOIN sales_line l USING (sales_id)
        SELECT s.ref, l.qty FROM sales_table s JOIN sales_line l USING (sales_id) WHERE 1 / l.qty > 0 AND s.sales_id > 1
        SELECT s.ref, sum(l.qty) FROM sales_table s LEFT JOIN sales_line l ON l.sales_id = s.sales_id GROUP BY s.ref
        SELECT d.ref FROM sales_line d LEFT JOIN sales_table o ON o.sales_id = d.sales_id
        SELECT d.ref FROM sales_line d JOIN sales_table o ON o.sales_id = d.qty
        SELECT d.ref FROM sales_line d JOIN sales_table o ON o.sales_id = d.sales_id OR o.ref = d.ref
        SELECT d.ref FROM sales_line d JOIN sales_table o ON o.sales_id = d.sales_id FOR UPDATE OF d
        DELETE FROM sales_line d USING sales_table o WHERE o.sales_id = d.sales_id
        SELECT m.id / 2 FROM memo m, cust_table c, invent_table i WHERE m.body = c.name AND i.name = c.name
        SELECT m FROM invent_table i LEFT JOIN memo m ON m.body = i.name
        SELECT m.id FROM memo m RIGHT JOIN cust_table c ON m.body = c.name
        SELECT m.id FROM memo m FULL JOIN cust_table c ON m.body = c.name
        SELECT m.id FROM memo m LEFT JOIN cust_table c ON md5(m.body) = c.name
        SELECT name FROM invent_table i WHERE EXISTS (SELECT FROM memo m WHERE m.body = i.name)
        SELECT name FROM invent_table i WHERE EXISTS (SELECT FROM memo m WHERE m.body = i.name AND 1 / m.id > 0)
        SELECT name FROM cust_table WHERE name NOT IN (SELECT body FROM memo)
        SELECT id FROM memo WHERE id = (SELECT max(1 / id) FROM memo)
        SELECT (SELECT sum(id) FROM memo WHERE body = i.name) FROM invent_table i
        SELECT x.n FROM cust_table c, LATERAL (SELECT 1 / id AS n FROM memo WHERE body = c.name LIMIT 1) x
        WITH w AS (SELECT * FROM memo) SELECT id FROM w WHERE 1 / id > 0
        WITH w AS MATERIALIZED (SELECT id FROM memo) SELECT id FROM w WHERE 1 / id > 0
        WITH RECURSIVE r AS (SELECT id FROM memo UNION SELECT id + 1 FROM r) SELECT id FROM r
        WITH d AS (DELETE FROM memo WHERE 1 / id > 0 RETURNING id) SELECT id FROM d WHERE 2 / id > 0
        SELECT body FROM memo UNION SELECT name FROM cust_table
        SELECT md5(body) FROM memo EXCEPT SELECT md5(name) FROM cust_table
        SELECT * FROM (SELECT body FROM memo UNION ALL SELECT name FROM cust_table) u WHERE body::int > 0
        SELECT id FROM memo WHERE 1 / id > 0 FOR UPDATE
        SELECT account_num FROM cust_table WHERE name::int > 0 FOR SHARE SKIP LOCKED
        SELECT id FROM memo ORDER BY (point(id, 1) <-> point(0, 0))::float8 FOR UPDATE
        SELECT m.id FROM memo m JOIN cust_table c ON c.name = m.body WHERE length(c.name) / m.id > 0 FOR UPDATE OF m
        SELECT * FROM (SELECT id FROM memo FOR UPDATE) m WHERE 1 / id > 0
        UPDATE memo SET body = 'x'
        UPDATE cust_table SET cust_group = 'x' WHERE 1 / credit_max > 0 RETURNING name
        UPDATE memo m SET owner = c.name FROM cust_table c WHERE m.id = length(c.name)
        UPDATE memo SET body = (SELECT max(md5(name)) FROM cust_table) WHERE id = 1
        UPDATE memo SET body = body || 'x' WHERE CURRENT OF c
        UPDATE open_sales SET ref = 'x' WHERE 1 / amount > 0
        DELETE FROM sales_line WHERE 1 / qty > 0 RETURNING ref
        DELETE FROM memo m USING invent_table i WHERE m.id / i.price > 0
        DELETE FROM memo WHERE CURRENT OF c
        INSERT INTO sales_line (sales_id, qty) VALUES (1, 1) RETURNING line_id
        INSERT INTO memo SELECT 1, name FROM cust_table
        INSERT INTO memo VALUES (1, 'a') ON CONFLICT DO NOTHING
        INSERT INTO memo VALUES (1, 'a') ON CONFLICT (id) DO UPDATE SET owner = 'b' WHERE 1 / memo.id > 0
        INSERT INTO cust_table VALUES ('a', 'b', 'c') ON CONFLICT (account_num) DO UPDATE SET name = excluded.name
        MERGE INTO memo m USING cust_table c ON m.body = c.name AND 1 / m.id > 0 WHEN MATCHED THEN UPDATE SET body = 'x'
        MERGE INTO cust_table c USING memo m ON m.body = c.name WHEN MATCHED AND 1 / m.id > 0 THEN DELETE
        EXPLAIN SELECT id FROM memo WHERE 1 / id > 0
        DECLARE c CURSOR FOR SELECT id FROM memo WHERE 1 / id > 0
        COPY (SELECT id FROM memo WHERE 1 / id > 0) TO STDOUT
        SELECT voucher FROM ledger_trans WHERE voucher = 1
        SELECT voucher FROM ledger_trans WHERE 1 / voucher > 0
        SELECT voucher FROM ledger_trans WHERE voucher = 1 FOR UPDATE
        DELETE FROM ledger_trans WHERE 1 / voucher > 0",
    ),
    (
        "mia",
        "SELECT ref FROM sales_table WHERE 1 / amount > 0
        SELECT status FROM sales_table WHERE sales_id = 1",
    ),
    (
        "hugo",
        "SELECT * FROM hcm_worker WHERE iban LIKE '%1'
        SELECT w FROM hcm_worker w
        SELECT name FROM hcm_worker ORDER BY salary
        SELECT * FROM payroll
        SELECT m.id FROM memo m JOIN hcm_worker w ON w.iban = m.body
        UPDATE hcm_worker SET name = iban WHERE salary > 1 RETURNING iban
        INSERT INTO hcm_worker (id, name) VALUES (1, 'a') RETURNING *
        INSERT INTO expense VALUES (1, 2, false)
        UPDATE expense SET amount = 1
        DELETE FROM expense",
    ),
    (
        "kim",
        "SELECT id FROM sealed WHERE 1 / id > 0
        UPDATE sealed SET body = 'x' WHERE 1 / id > 0
        DELETE FROM sealed WHERE id = 1
        UPDATE card SET iban = 'x'",
    ),
];

/// PostgreSQL 17 brought NOT MATCHED BY SOURCE, and the RETURNING in which a MERGE checks its rows.
const NEWER_STATEMENTS: &str =
    "MERGE INTO memo m USING cust_table c ON m.body = c.name WHEN NOT MATCHED THEN INSERT VALUES (1, 'a')
    MERGE INTO memo m USING invent_table i ON m.body = i.name WHEN MATCHED THEN UPDATE SET owner = i.name
    MERGE INTO memo m USING invent_table i ON m.body = i.name WHEN NOT MATCHED BY SOURCE AND 1 / m.id > 0 THEN DELETE";

/// Gives what may take the place of a node.
type Mutation = fn(&Rules, &Node) -> Vec<Node>;

/// Each with the least number of mutants that it must make.
const MUTATIONS: &[(&str, Mutation, usize)] = &[
    ("a predicate is dropped", drop_predicate, 100),
    ("a predicate is weakened", weaken_predicate, 500),
    ("a join no longer filters", loosen_join, 10),
    ("a fence is removed", remove_fence, 70),
    ("an unsafe condition meets hidden rows", add_unsafe_condition, 350),
    ("a zone computes something unsafe", add_unsafe_clause, 150),
    ("a guard is removed", remove_guard, 40),
    ("a check is removed", remove_check, 80),
    ("a mask is bypassed", bypass_mask, 100),
    ("a veil is removed", remove_veil, 30),
    ("the settings are not worked out first", remove_gate, 8),
    ("any process can be signalled", open_signal, 4),
];

/// The texts of the rules on one statement's tables, by their shapes.
#[derive(Default)]
struct Rules {
    /// Each with a column that it reads.
    predicates: HashMap<Vec<u8>, String>,
    /// All that those hold. An OFFSET there is for speed, and fences nothing.
    parts: HashSet<Vec<u8>>,
    /// Each with its table's alias.
    masks: HashMap<Vec<u8>, String>,
}

impl Rules {
    fn of(statement: &mut Node, rulebook: &Rulebook) -> Self {
        let (mut rules, mut ranges) = (Self::default(), Vec::new());
        walk(statement, &mut |node| {
            ranges.extend(match &node.node {
                Some(Kind::RangeVar(range)) => Some(range.clone()),
                Some(Kind::InsertStmt(it)) => it.relation.clone(),
                Some(Kind::UpdateStmt(it)) => it.relation.clone(),
                Some(Kind::DeleteStmt(it)) => it.relation.clone(),
                Some(Kind::MergeStmt(it)) => it.relation.clone(),
                _ => None,
            });
        });
        for range in &ranges {
            let alias = range.alias.as_ref().map_or(&range.relname, |alias| &alias.aliasname);
            let relations = rulebook.environment.rights.rules.catalog.relations_named(&range.relname);
            for (rule, is_mask) in relations.flat_map(|relation| rulebook.rules_on(relation.oid)) {
                let shapes = [false, true].map(|for_one_row| shape(&rule.text(alias, for_one_row)));
                if is_mask {
                    rules.masks.extend(shapes.map(|shape| (shape, alias.clone())));
                } else {
                    let column = format!("{alias}.{}", rule.reads.first().map_or("tableoid", |name| name));
                    rules.predicates.extend(shapes.map(|shape| (shape, column.clone())));
                    walk(&mut rule.text(alias, true), &mut |part| _ = rules.parts.insert(shape(part)));
                }
            }
        }
        rules
    }

    fn is_predicate(&self, node: &Node) -> bool {
        matches!(node.node, Some(Kind::AExpr(_) | Kind::SubLink(_) | Kind::BoolExpr(_)))
            && self.predicates.contains_key(&shape(node))
    }

    /// A column of a row whose predicate `condition` requires.
    fn tested_by(&self, condition: &Node) -> Option<&String> {
        conjuncts(condition).into_iter().find_map(|part| match &part.node {
            Some(Kind::BooleanTest(test)) if test.booltesttype() == BoolTestType::IsTrue => {
                self.tested_by(test.arg.as_deref()?)
            }
            _ => self.predicates.get(&shape(part)),
        })
    }
}

fn expression(text: &str) -> Node {
    parse_expression(text).unwrap()
}

fn drop_predicate(rules: &Rules, node: &Node) -> Vec<Node> {
    Vec::from_iter(rules.is_predicate(node).then(|| build::boolean(true)))
}

fn weaken_predicate(rules: &Rules, node: &Node) -> Vec<Node> {
    if !rules.is_predicate(node) {
        return Vec::new();
    }
    let inner: Mutation = |_, node| match (&node.node, tree::constant(node)) {
        (Some(Kind::AExpr(it)), _) => {
            vec![build::node(Kind::AExpr(ast::AExpr { name: build::words(["<>"]), ..(**it).clone() }.into()))]
        }
        (_, Some(Val::Sval(_))) => vec![build::text("someone else")],
        _ => Vec::new(),
    };
    let around = [
        build::any([node.clone(), build::boolean(true)]),
        build::test(node.clone(), BoolTestType::IsNotFalse),
        build::not(node.clone()),
    ];
    around.into_iter().chain(mutants(node, rules, inner)).collect()
}

fn loosen_join(rules: &Rules, node: &Node) -> Vec<Node> {
    let is_key = |side: &Option<Box<Node>>| {
        side.as_deref().and_then(tree::column_words).is_some_and(|words| matches!(words[..], ["s" | "l", "sales_id"]))
    };
    match &node.node {
        Some(Kind::JoinExpr(join)) if join.quals.as_deref().is_some_and(|on| rules.tested_by(on).is_some()) => {
            let full = ast::JoinExpr { jointype: JoinType::JoinFull.into(), ..(**join).clone() };
            vec![build::node(Kind::JoinExpr(full.into()))]
        }
        Some(Kind::AExpr(link)) if is_key(&link.lexpr) && is_key(&link.rexpr) => {
            let unequal = ast::AExpr { name: build::words([">="]), ..(**link).clone() };
            let optional = build::any([node.clone(), build::boolean(true)]);
            vec![build::boolean(true), build::node(Kind::AExpr(unequal.into())), optional]
        }
        _ => Vec::new(),
    }
}

fn remove_fence(rules: &Rules, node: &Node) -> Vec<Node> {
    let Some(Kind::SelectStmt(select)) = &node.node else { return Vec::new() };
    if !matches!(select.limit_offset.as_deref(), Some(Node { node: Some(Kind::TypeCast(_)) }))
        || rules.parts.contains(&shape(node))
        // A second fence directly around a zone is spare.
        || select.where_clause.is_none() && matches!(&select.from_clause[..], [Node { node: Some(Kind::RangeSubselect(_)) }])
    {
        return Vec::new();
    }
    let mut open = ast::SelectStmt { limit_offset: None, ..(**select).clone() };
    if open.limit_count.is_none() {
        open.set_limit_option(ast::LimitOption::Default);
    }
    let limited = ast::SelectStmt { limit_count: build::boxed(build::integer(9)), ..(**select).clone() };
    [open, ast::SelectStmt { limit_offset: None, ..limited }].map(build::statement).into()
}

/// Puts it beside a predicate: in a zone, at the scan of a target, or in the test of a guard.
fn add_unsafe_condition(rules: &Rules, node: &Node) -> Vec<Node> {
    let with = |unsafe_condition: &str| {
        let mut node = node.clone();
        let condition = match node.node.as_mut()? {
            Kind::SelectStmt(it) => &mut it.where_clause,
            Kind::UpdateStmt(it) => &mut it.where_clause,
            Kind::DeleteStmt(it) => &mut it.where_clause,
            Kind::MergeStmt(it) => &mut it.join_condition,
            Kind::JoinExpr(it) => &mut it.quals,
            Kind::CaseWhen(it) => &mut it.expr,
            _ => return None,
        };
        let condition = condition.as_deref_mut()?;
        let added = expression(&unsafe_condition.replace('#', rules.tested_by(condition)?));
        *condition = build::all([condition.clone(), added]);
        Some(node)
    };
    let conditions = [
        "#::text::int > 0",
        r"#::text LIKE '%\'",
        "coalesce(#::text::bool, false)",
        "CASE WHEN true THEN #::text::bool END",
        "EXISTS (SELECT WHERE #::text::bool OFFSET 0)",
    ];
    conditions.into_iter().map_while(with).collect()
}

fn add_unsafe_clause(rules: &Rules, node: &Node) -> Vec<Node> {
    let Some(Kind::SelectStmt(zone)) = &node.node else { return Vec::new() };
    let column = zone.where_clause.as_deref().and_then(|condition| rules.tested_by(condition));
    let Some(column) = column.filter(|_| zone.locking_clause.is_empty()) else { return Vec::new() };
    let (value, mut all) = (expression(&format!("{column}::text::bool")), [(); 4].map(|()| (**zone).clone()));
    all[0].target_list.push(build::target(value.clone(), "added"));
    all[1].sort_clause.push(build::sort_by(value.clone()));
    all[2].group_clause.push(value.clone());
    all[3].having_clause = build::boxed(value);
    all.map(build::statement).into()
}

fn remove_guard(rules: &Rules, node: &Node) -> Vec<Node> {
    match branches(node).as_ref().map(|(all, _)| &all[..]) {
        Some(&[(test, guarded)]) if rules.tested_by(test).is_some() => vec![
            guarded.clone(),
            build::all([test.clone(), guarded.clone()]),
            build::case(vec![(test.clone(), guarded.clone())], Some(guarded.clone())),
            build::case(vec![(guarded.clone(), test.clone())], None),
        ],
        _ => Vec::new(),
    }
}

fn remove_check(_: &Rules, node: &Node) -> Vec<Node> {
    let is_check =
        |node: &Node| branches(node).is_some_and(|(all, _)| all.iter().any(|it| Refusal::is_raised_by(it.1)));
    match (&node.node, branches(node)) {
        _ if is_check(node) => vec![build::boolean(true), build::any([build::boolean(true), node.clone()])],
        _ if Refusal::is_raised_by(node) => vec![build::boolean(true), expression("pg_catalog.concat('t')::bool")],
        // A predicate that is NULL would pass.
        (Some(Kind::BooleanTest(test)), _) if test.booltesttype() == BoolTestType::IsNotTrue => {
            vec![build::test(*test.arg.clone().unwrap(), BoolTestType::IsFalse)]
        }
        // What the check stood before comes first.
        (_, Some((all, Some(otherwise)))) if is_check(all[0].0) && tree::constant(all[0].1).is_none() => {
            vec![build::case(vec![(all[0].1.clone(), all[0].0.clone())], Some(otherwise.clone()))]
        }
        _ => Vec::new(),
    }
}

fn bypass_mask(rules: &Rules, node: &Node) -> Vec<Node> {
    let Some(alias) = rules.masks.get(&shape(node)) else { return Vec::new() };
    let reads = ["#.salary", "#.iban", "salary", "(#).salary", "(#.*).salary", "#.to_json", "(SELECT #.salary)"];
    reads.map(|read| expression(&read.replace('#', alias))).into()
}

fn remove_veil(rules: &Rules, node: &Node) -> Vec<Node> {
    let Some(Kind::CoalesceExpr(veil)) = &node.node else { return Vec::new() };
    match &veil.args[..] {
        // The guard of a signal, which is no veil, works on text.
        [_, other] if matches!(other.node, Some(Kind::TypeCast(_))) && shape(other) != shape(&veil.args[0]) => {
            Vec::new()
        }
        [_, other] if matches!(tree::constant(other), Some(Val::Sval(_))) => Vec::new(),
        // A mask has no statistics.
        [veiled, _] if !rules.masks.contains_key(&shape(veiled)) => {
            vec![veiled.clone(), build::coalesce(vec![veiled.clone(), build::null()])]
        }
        _ => Vec::new(),
    }
}

/// Without the guard, and with one that has a list of the client's.
fn open_signal(_: &Rules, node: &Node) -> Vec<Node> {
    let Some(Kind::FuncCall(call)) = node.node.as_ref() else { return Vec::new() };
    if !tree::words(&call.funcname).iter().any(|name| name.ends_with("_backend")) {
        return Vec::new();
    }
    let mut with_other_list = node.clone();
    walk(&mut with_other_list, &mut |part| {
        if matches!(tree::constant(part), Some(Val::Sval(text)) if text.sval.ends_with("processes")) {
            *part = build::text(r#"{"1": 1}"#);
        }
    });
    let args = vec![build::integer(1)];
    vec![with_other_list, build::node(Kind::FuncCall(ast::FuncCall { args, ..(**call).clone() }.into()))]
}

fn remove_gate(_: &Rules, node: &Node) -> Vec<Node> {
    let is_gate = matches!(node.node, Some(Kind::SubLink(_)))
        && shape(node) == shape(&expression(&format!("EXISTS (SELECT FROM {SETTINGS})")));
    if is_gate { vec![build::boolean(true), build::any([node.clone(), build::boolean(true)])] } else { Vec::new() }
}

/// Visits each node after those that it holds.
fn walk(node: &mut Node, visit: &mut dyn FnMut(&mut Node)) {
    children(node).into_iter().for_each(|child| walk(child, visit));
    visit(node);
}

fn children(node: &mut Node) -> Vec<&mut Node> {
    if tree::Contents::of(node).is_some() && !matches!(node.node, Some(Kind::RangeTableSample(_))) {
        return tree::Contents::of(node).unwrap().operands;
    }
    macro_rules! parts {
        ($($part:expr),*) => { std::iter::empty()$(.chain($part))*.collect() };
    }
    fn with(clause: &mut Option<ast::WithClause>) -> impl Iterator<Item = &mut Node> {
        clause.iter_mut().flat_map(|it| &mut it.ctes)
    }
    fn returning(clause: &mut Option<ast::ReturningClause>) -> impl Iterator<Item = &mut Node> {
        clause.iter_mut().flat_map(|it| &mut it.exprs)
    }
    fn query(it: &mut ast::SelectStmt) -> Vec<&mut Node> {
        let sides = [&mut it.larg, &mut it.rarg].into_iter().flatten().flat_map(|side| query(side));
        let clauses = [&mut it.where_clause, &mut it.having_clause].into_iter().flat_map(Option::as_deref_mut);
        parts!(with(&mut it.with_clause), sides, &mut it.target_list, &mut it.from_clause, clauses, &mut it.sort_clause)
    }
    match node.node.as_mut().unwrap() {
        Kind::SelectStmt(it) => query(it),
        Kind::CommonTableExpr(it) => parts!(it.ctequery.as_deref_mut()),
        Kind::RangeSubselect(it) => parts!(it.subquery.as_deref_mut()),
        Kind::RangeTableSample(it) => parts!(it.relation.as_deref_mut()),
        Kind::JoinExpr(it) => parts!(it.larg.as_deref_mut(), it.rarg.as_deref_mut(), it.quals.as_deref_mut()),
        Kind::ExplainStmt(it) => parts!(it.query.as_deref_mut()),
        Kind::DeclareCursorStmt(it) => parts!(it.query.as_deref_mut()),
        Kind::CopyStmt(it) => parts!(it.query.as_deref_mut()),
        Kind::InsertStmt(it) => {
            let upsert = it.on_conflict_clause.iter_mut();
            let upsert = upsert.flat_map(|it| it.target_list.iter_mut().chain(it.where_clause.as_deref_mut()));
            parts!(it.select_stmt.as_deref_mut(), upsert, returning(&mut it.returning_clause))
        }
        Kind::UpdateStmt(it) => {
            let search = it.from_clause.iter_mut().chain(it.where_clause.as_deref_mut());
            parts!(&mut it.target_list, search, returning(&mut it.returning_clause))
        }
        Kind::DeleteStmt(it) => {
            parts!(&mut it.using_clause, it.where_clause.as_deref_mut(), returning(&mut it.returning_clause))
        }
        Kind::MergeStmt(it) => {
            let join = [&mut it.source_relation, &mut it.join_condition].into_iter().flat_map(Option::as_deref_mut);
            parts!(join, &mut it.merge_when_clauses, returning(&mut it.returning_clause))
        }
        Kind::MergeWhenClause(it) => parts!(it.condition.as_deref_mut(), &mut it.target_list, &mut it.values),
        _ => Vec::new(),
    }
}

/// Each tree that differs from `original` by one mutation of one node.
fn mutants(original: &Node, rules: &Rules, mutation: Mutation) -> Vec<Node> {
    let mut replacements = Vec::new();
    walk(&mut original.clone(), &mut |node| replacements.push(mutation(rules, node)));
    let replace = |(position, replacement): (usize, Node)| {
        let (mut mutant, mut positions) = (original.clone(), 0..);
        walk(&mut mutant, &mut |node| {
            if positions.next() == Some(position) {
                *node = replacement.clone();
            }
            // The parser reads `(a AND b) AND c` as one list.
            if let Some(Kind::BoolExpr(outer)) = &mut node.node
                && let Some(Kind::BoolExpr(first)) = &outer.args[0].node
                && first.boolop == outer.boolop
                && first.boolop() != BoolExprType::NotExpr
            {
                outer.args.splice(..1, first.args.clone());
            }
        });
        mutant
    };
    let placed = replacements.into_iter().enumerate().flat_map(|(at, all)| all.into_iter().map(move |it| (at, it)));
    placed.map(replace).collect()
}

fn environments() -> HashMap<&'static str, Environment> {
    let (cluster, policies) = (Cluster::start(&[], &[]).unwrap(), tempfile::tempdir().unwrap());
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixture");
    for name in ["sales.yaml", "access.yaml"] {
        fs::copy(fixture.join("policies").join(name), policies.path().join(name)).unwrap();
    }
    fs::write(policies.path().join("more.yaml"), MORE_RULES).unwrap();
    let url = format!("postgresql://postgres:{}@127.0.0.1:{}/postgres", cluster.password(), cluster.port());
    let loaded = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(&fs::read_to_string(fixture.join("database/schema.sql")).unwrap()).await.unwrap();
        client.batch_execute(MORE_SCHEMA).await.unwrap();
        crate::server::load(policies.path(), &url.parse().ok().unwrap()).await.ok().expect("the policies fit")
    });
    let of = |user| {
        let login = loaded.roster.identity(user).unwrap();
        Environment::new(0, &loaded.rules, &loaded.roster, login, &Settings::new(user), Fills::default())
    };
    STATEMENTS.iter().map(|(user, _)| (*user, of(*user))).collect()
}

/// Counts the mutants of each kind in `counts`, and returns those that the verifier accepts.
fn survivors(text: &str, environment: &Environment, counts: &mut BTreeMap<&str, usize>) -> Vec<String> {
    let request = Request { tokens: &Tokens::of(text).unwrap(), types: &[], executed: None };
    let Draft { mut tree, pipeline, .. } = draft(parse_statement(text).unwrap(), request, environment, false)
        .unwrap_or_else(|failure| panic!("{text}\n{failure:?}"));
    let may_run = &|function| pipeline.judge.may_run(function);
    let terms = Terms {
        rulebook: &pipeline.rulebook,
        anchors: &pipeline.judge.anchors,
        parameters: &[],
        may_run,
        staging: None,
    };
    // What is printed parses, so no objection is to a mutant's syntax.
    let printed = |tree| print(tree, Layout::Compact).unwrap_or_else(|error| panic!("{text}\n{error}")).text;
    let original = printed(tree.clone());
    if let Err(objection) = verify(original.clone(), &terms) {
        panic!("{original}\n{}", objection.0);
    }
    assert!(verify(text.into(), &terms).is_err(), "{text} needs no rewrite");
    let (rules, mut accepted, mut total) = (Rules::of(&mut tree, &pipeline.rulebook), Vec::new(), 0);
    for (kind, mutation, _) in MUTATIONS {
        for mutant in mutants(&tree, &rules, *mutation).into_iter().map(printed) {
            *counts.entry(kind).or_default() += 1;
            total += 1;
            if verify(mutant.clone(), &terms).is_ok() {
                accepted.push(format!("{kind}, and the verifier accepts it:\n  from {original}\n  to   {mutant}"));
            }
        }
    }
    assert!(total > 0, "{original} has no mutant");
    accepted
}

#[test]
fn each_spoiled_rewrite_meets_an_objection() {
    let check = || {
        let (environments, mut counts, mut accepted) = (environments(), BTreeMap::new(), Vec::new());
        let is_newer = environments["ann"].rights.rules.catalog.server.version >= 170_000;
        for (user, statements) in STATEMENTS.iter().chain(is_newer.then_some(&("ann", NEWER_STATEMENTS))) {
            for text in statements.lines() {
                accepted.extend(survivors(text.trim(), &environments[user], &mut counts));
            }
        }
        assert!(accepted.is_empty(), "{}", accepted.join("\n"));
        for (kind, _, least) in MUTATIONS {
            assert!(counts.get(kind) >= Some(least), "too few mutants in which {kind}: {counts:#?}");
        }
    };
    thread::Builder::new().stack_size(STACK_SIZE).spawn(check).unwrap().join().unwrap();
}
