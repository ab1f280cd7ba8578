//! Whatever the rewriter forwards parses, and names no constrained table without its predicate.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};
use std::thread;

use libfuzzer_sys::{Corpus, fuzz_crossover, fuzz_target};
use serde_json::Value;
use xds_proxy::cli::demo::Cluster;
use xds_proxy::rewrite::{Action, Environment, Failure, Fills, Request, Settings, Tokens, rewrite};
use xds_proxy::{server, sql};

/// The constant in each predicate of `policies/marked.yaml`.
const MARK: &str = "the mark";

/// The tables that it constrains, and the views of them, which must give way to their definitions.
const CONSTRAINED: &str = "cust_table cust_trans cust_trans_2025 cust_trans_2026 hcm_worker memo sales_line \
                           sales_table open_sales payroll sales_overview sales_ranking sales_snapshot";

static ENVIRONMENT: LazyLock<Environment> = LazyLock::new(|| {
    let cluster = Cluster::start(&[], &[]).unwrap();
    let url = format!("postgresql://postgres:{}@127.0.0.1:{}/postgres", cluster.password(), cluster.port());
    let loaded = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(include_str!("../../tests/fixture/database/schema.sql")).await.unwrap();
        let policies = Path::new(env!("CARGO_MANIFEST_DIR")).join("policies");
        server::load(&policies, &url.parse().ok().unwrap()).await.ok().expect("the policies fit the fixture")
    });
    let ann = loaded.roster.identity("ann").unwrap();
    Environment::new(0, &loaded.rules, &loaded.roster, ann, &Settings::new("ann"), Fills::default())
});

/// One thread with the proxy's stack serves all inputs, since the parser keeps memory for each thread that it meets.
static CHECKER: LazyLock<Sender<(String, Sender<Corpus>)>> = LazyLock::new(|| {
    let (inputs, queue) = channel::<(String, Sender<Corpus>)>();
    let serve = move || queue.iter().for_each(|(text, answer)| answer.send(check(&text)).unwrap());
    thread::Builder::new().stack_size(sql::STACK_SIZE).spawn(serve).unwrap();
    inputs
});

fuzz_target!(init: { ask("SELECT"); }, |text: &str| -> Corpus {
    if text.contains(MARK) { Corpus::Reject } else { ask(text) }
});

// Few changes of single bytes leave a statement valid. This one puts words of one statement in place of another's.
fuzz_crossover!(|first: &[u8], second: &[u8], out: &mut [u8], seed: u32| {
    let [first, second] =
        [first, second].map(|text| Vec::from_iter(text.split_inclusive(|byte| b" (),".contains(byte))));
    let [cut, from, removed, added] = seed.to_le_bytes().map(usize::from);
    let (cut, from) = (cut % (first.len() + 1), from % (second.len() + 1));
    let words = first[..cut].iter().chain(second[from..].iter().take(added % 12));
    let bytes = words.chain(first[cut..].iter().skip(removed % 4)).flat_map(|word| word.iter());
    out.iter_mut().zip(bytes).map(|(slot, byte)| *slot = *byte).count()
});

fn ask(text: &str) -> Corpus {
    let (answer, answered) = channel();
    CHECKER.send((text.into(), answer)).unwrap();
    answered.recv().unwrap()
}

fn check(text: &str) -> Corpus {
    let Ok(tokens) = Tokens::of(text) else { return Corpus::Reject };
    let enforced = match rewrite(Request { tokens: &tokens, types: &[], executed: None }, &ENVIRONMENT) {
        Ok(enforced) => enforced,
        Err(Failure::Syntax(_)) => return Corpus::Reject,
        Err(_) => return Corpus::Keep,
    };
    let staged = if let Action::StagedCopy(staging) = &enforced.effects().action { staging.insert.sql() } else { "" };
    for forwarded in [enforced.sql(), staged] {
        let statements = sql::parse(forwarded).unwrap_or_else(|error| panic!("{forwarded}\n{error}"));
        assert!(statements.len() <= 1, "{forwarded}");
        let tree = serde_json::to_value(statements).unwrap();
        if let Err(table) = inspect(&tree, &Value::Null, &tree) {
            panic!("{table} has no predicate in\n{forwarded}");
        }
    }
    Corpus::Keep
}

/// `statement` is the innermost query or write around `node`.
fn inspect<'t>(node: &'t Value, statement: &'t Value, whole: &Value) -> Result<(), &'t str> {
    // These name a table and read none of its rows, or name a new one.
    if ["LockStmt", "LockingClause", "TableLikeClause", "col_names"].iter().any(|key| node.get(key).is_some()) {
        return Ok(());
    }
    if let Some(table) = node["relname"].as_str().filter(|name| CONSTRAINED.split(' ').any(|table| table == *name)) {
        let is_sound = match node["schemaname"].as_str() {
            Some("") => holds(whole, &|other| other["ctename"] == table),
            Some("public") => is_filtered(node, statement),
            _ => true,
        };
        return is_sound.then_some(()).ok_or(table);
    }
    let statement = if node.get("with_clause").is_some() { node } else { statement };
    children(node).try_for_each(|child| inspect(child, statement, whole))
}

fn is_filtered(table: &Value, statement: &Value) -> bool {
    let name = table["alias"].get("aliasname").unwrap_or(&table["relname"]);
    let reads_table = |node: &Value| {
        let fields = node["ColumnRef"]["fields"].as_array();
        fields
            .and_then(|fields| fields.iter().nth_back(1))
            .is_some_and(|field| field["node"]["String"]["sval"] == *name)
    };
    let is_predicate = |node: &Value| holds(node, &|other| *other == MARK) && holds(node, &reads_table);
    if statement.get("cols").is_some() {
        return is_predicate(&statement["returning_clause"]);
    }
    // The grammar allows no condition beside CURRENT OF, so the row is checked instead.
    if statement["where_clause"]["node"].get("CurrentOfExpr").is_some() {
        return is_predicate(&statement["target_list"]) || is_predicate(&statement["returning_clause"]);
    }
    let mut found = Vec::new();
    for clause in ["where_clause", "join_condition", "from_clause", "using_clause", "source_relation"] {
        conditions(&statement[clause], clause.starts_with(['w', 'j']), &mut found);
    }
    found.into_iter().any(is_predicate)
}

/// Collects the tests that every row must pass. A predicate that only guards an expression is not among them.
fn conditions<'t>(node: &'t Value, is_condition: bool, found: &mut Vec<&'t Value>) {
    let (kind, and, is_true) = (&node["node"], sql::ast::BoolExprType::AndExpr, sql::ast::BoolTestType::IsTrue);
    if node.is_array() {
        children(node).for_each(|child| conditions(child, is_condition, found));
    } else if let Some(join) = kind.get("JoinExpr") {
        conditions(&join["larg"], false, found);
        conditions(&join["rarg"], false, found);
        conditions(&join["quals"], join["jointype"] == sql::ast::JoinType::JoinInner as i32, found);
    } else if kind["BoolExpr"]["boolop"] == and as i32 {
        conditions(&kind["BoolExpr"]["args"], is_condition, found);
    } else if kind["BooleanTest"]["booltesttype"] == is_true as i32 {
        conditions(&kind["BooleanTest"]["arg"], is_condition, found);
    } else if is_condition && (kind["AExpr"]["rexpr"]["node"].get("AConst").is_some() || is_chain(kind)) {
        found.extend(Some(node).filter(|_| !holds(&kind["AExpr"], &|other| other.get("CaseExpr").is_some())));
    }
}

/// A sub-select that has the mark among its own conditions.
fn is_chain(kind: &Value) -> bool {
    let select = &kind["SubLink"]["subselect"]["node"]["SelectStmt"];
    select["target_list"].as_array().is_some_and(Vec::is_empty) && holds(&select["where_clause"], &|node| *node == MARK)
}

fn children(node: &Value) -> impl Iterator<Item = &Value> {
    node.as_array().into_iter().flatten().chain(node.as_object().into_iter().flat_map(|fields| fields.values()))
}

fn holds(node: &Value, test: &dyn Fn(&Value) -> bool) -> bool {
    test(node) || children(node).any(|child| holds(child, test))
}
