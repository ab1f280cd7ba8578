//! A user's own connections: their rows of `pg_stat_activity`, and the right to cancel or terminate them.
//!
//! All connections have one database role, so only the proxy knows whose each is. The session reads the rows just
//! before the statement runs, and they go into it as a constant. The catalog itself stays closed.

use super::blank::Blank;
use super::{Enforced, Environment, Refusal};
use crate::catalog::Function;
use crate::sql::ast::{self, AExprKind};
use crate::sql::{Kind, Node, Outline, build, tree};

const VIEW: &str = "pg_stat_activity";
const SIGNALS: [&str; 2] = ["pg_cancel_backend", "pg_terminate_backend"];

/// The location of a call that [`guard_signal`] has seen to. No text has it.
const GUARDED: i32 = -2;

/// Both are JSON.
#[derive(Hash)]
pub(crate) struct Connections {
    /// An array of objects with the view's columns.
    pub rows: String,
    /// Each process that may be signalled, under its own number. The empty key stands for NULL, and has 0.
    pub processes: String,
}

impl Connections {
    /// The second statement returns, in Base64, the rows of these processes and of its own, which has `is_asking`.
    /// The database's `query` is rewritten SQL, with the values of rules and constructs, so it is left out.
    pub fn survey(processes: &[i32]) -> [Enforced; 2] {
        let processes = Vec::from_iter(processes.iter().map(i32::to_string)).join(",");
        let survey = include_str!("connections.sql").replace("$1", &format!("'{{{processes}}}'"));
        ["SELECT pg_catalog.pg_stat_clear_snapshot()".into(), survey].map(Enforced::own)
    }
}

/// What stands for the relation of this name, if that is the view.
pub fn activity(environment: &Environment, schema: &str, name: &str, for_display: bool) -> Option<ast::SelectStmt> {
    let (catalog, schema) = (&environment.rights.rules.catalog, Some(schema).filter(|it| !it.is_empty()));
    (name == VIEW && !environment.rights.is_administrator()).then_some(())?;
    environment.path.relation(catalog, schema, name).filter(|view| view.is_system())?;
    let rows = build::cast(Blank::Connections.constant(environment, for_display), "pg_catalog", "jsonb");
    let arguments = vec![build::cast(build::null(), "pg_catalog", VIEW), build::coalesce(vec![rows])];
    let functions = vec![build::list(vec![build::call("jsonb_populate_recordset", arguments), Node::default()])];
    let entry = ast::RangeFunction { functions, alias: build::alias(VIEW), ..Default::default() };
    Some(build::select_all(build::node(Kind::RangeFunction(entry))))
}

/// Makes a call that signals a process fail unless that is the user's own. One that is granted as a server method stays.
pub fn guard_signal(environment: &Environment, call: &mut ast::FuncCall, for_display: bool) {
    let (rights, words) = (&environment.rights, tree::words(&call.funcname));
    let ([name] | ["pg_catalog", name]) = words[..] else { return };
    let is_plain = |function: &Function| function.is_built_in() && !rights.is_granted(function);
    if !SIGNALS.contains(&name)
        || rights.is_administrator()
        || !rights.rules.catalog.functions_named(name).all(is_plain)
    {
        return;
    }
    let Some(process) = call.args.first_mut().filter(|it| !matches!(it.node, Some(Kind::NamedArgExpr(_)))) else {
        return;
    };
    let number = build::as_text(build::cast(std::mem::take(process), "pg_catalog", "int4"));
    *process = own_process(environment, build::coalesce(vec![number, build::text("")]), for_display);
    (call.funcname, call.location) = (build::words(["pg_catalog", name]), GUARDED);
}

/// Whether the call of `function` at this location is one that [`guard_signal`] has made.
pub fn is_guarded_at(location: i32, function: &Function) -> bool {
    location == GUARDED && function.is_built_in() && SIGNALS.contains(&&*function.name)
}

/// The same, told from the SQL alone.
pub fn is_guarded(environment: &Environment, call: &ast::FuncCall, for_display: bool) -> bool {
    let (["pg_catalog", name], Some(process)) = (&tree::words(&call.funcname)[..], call.args.first()) else {
        return false;
    };
    let operand = |mut node: Node, position: usize| {
        tree::Contents::of(&mut node)?.operands.into_iter().nth(position).map(std::mem::take)
    };
    let shape = |node: &Node| Outline::of(node).ok().map(|outline| outline.shape);
    SIGNALS.contains(name)
        && [0, 0, 0, 1].into_iter().try_fold(process.clone(), operand).is_some_and(|key| {
            shape(process).is_some_and(|own| Some(own) == shape(&own_process(environment, key, for_display)))
        })
}

/// The process that [`Connections::processes`] has under `key`, or an error.
fn own_process(environment: &Environment, key: Node, for_display: bool) -> Node {
    let refusal = Refusal::denied(
        "permission denied to signal this process",
        "You can signal the connections that have served nobody but you, through this instance of the proxy.",
    );
    let known = build::cast(Blank::Processes.constant(environment, for_display), "pg_catalog", "jsonb");
    let found = build::call("jsonb_object_field_text", vec![known, key]);
    let number = build::cast(build::coalesce(vec![found, build::as_text(refusal.raised())]), "pg_catalog", "int4");
    build::operation(AExprKind::AexprNullif, number, &["="], build::integer(0))
}
