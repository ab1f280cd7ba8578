//! The way in: a client's text is parsed, walked and printed.

use std::ops::Range;
use std::sync::Arc;

use super::abridge::Abridged;
use super::dispatch::can_mend_settings;
use super::enforced::Reuse;
use super::expression::system_columns_in;
use super::function::Reach;
use super::walker::{Walk, Walker};
use super::{Action, Effects, Enforced, Environment, Failure, Prepared, Refusal, Tokens, Touched, generate};
use crate::catalog::Oid;
use crate::catalog::types::{OPAQUE, UNKNOWN};
use crate::policy::CodePermission;
use crate::sql::{Kind, Layout, Node, SyntaxError, ast, build, parse, print};

/// One statement of a client's.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub tokens: &'a Tokens<'a>,
    /// The declared types of its parameters.
    pub types: &'a [Oid],
    /// The statement that [`Failure::Executes`] asked for.
    pub executed: Option<&'a Prepared>,
}

/// A statement whose tree has been walked.
pub(super) struct Walked<'a> {
    pub tree: Node,
    pub walker: Walker<'a>,
    /// It is an administrator's, and goes upstream as it was written.
    pub is_verbatim: bool,
}

/// The bytes of each statement in `text`.
pub fn split(text: &str) -> Result<Vec<Range<usize>>, Failure> {
    super::tokens::require_bounded(text)?;
    let (statements, mut start) = (pg_query::split_with_parser(text).map_err(SyntaxError::from)?, 0);
    // Each starts where the one before ends, since a hint stands before its statement's first word.
    let range = |statement: &str| {
        let end = statement.as_ptr().addr() - text.as_ptr().addr() + statement.len();
        std::mem::replace(&mut start, end + 1)..end
    };
    Ok(statements.into_iter().map(range).collect())
}

pub fn rewrite(request: Request, environment: &Environment) -> Result<Enforced, Failure> {
    let text = request.tokens.text;
    let result = enforce_abridged(request, environment).transpose().unwrap_or_else(|| enforce(request, environment));
    result.map_err(|failure| failure.moved(|offset| text.get(..offset).map(|before| before.chars().count())))
}

/// `None` if the statement has no long list, or must be rewritten whole after all.
fn enforce_abridged(request: Request, environment: &Environment) -> Result<Option<Enforced>, Failure> {
    let Some(abridged) = Abridged::of(request.tokens) else { return Ok(None) };
    let short = enforce(Request { tokens: &Tokens::of(&abridged.text)?, ..request }, environment);
    Ok(abridged.restore(&short.map_err(|failure| failure.moved(|offset| Some(abridged.whole_offset(offset))))?))
}

fn enforce(request: Request, environment: &Environment) -> Result<Enforced, Failure> {
    let text = request.tokens.text;
    let Some(tree) = single(text)? else { return Ok(Enforced::own("")) };
    if let Some(fault) = environment.fault.as_ref().filter(|_| !can_mend_settings(&tree)) {
        return Err(fault.clone().hint("RESET the setting that asks for it.").into());
    }
    if let Some(Kind::PrepareStmt(prepare)) = &tree.node {
        return prepare_statement(prepare.as_ref().clone(), request, environment);
    }
    let hints = request.tokens.hints();
    if hints.generate_only || environment.generate_only && generate::is_shown(&tree) {
        environment.rights.require(CodePermission::Debug, "generateonly").map_err(Refusal::from)?;
        return generate::generate(tree, request, environment, hints.force_literals);
    }
    forwarded(walk(tree, request, environment, false)?, request)
}

pub(super) fn single(text: &str) -> Result<Option<Node>, Failure> {
    let mut statements = parse(text)?;
    if statements.len() > 1 {
        return Err(Refusal::new("42601", "cannot insert multiple commands into a prepared statement").into());
    }
    Ok(statements.pop().and_then(|statement| statement.stmt).map(|tree| *tree))
}

pub(super) fn forwarded(Walked { tree, walker, is_verbatim }: Walked, request: Request) -> Result<Enforced, Failure> {
    let text = request.tokens.text;
    if is_verbatim {
        let is_plain = matches!(walker.effects.action, Action::Plain)
            && walker.effects.touches.is_empty()
            && walker.inspected.is_empty();
        return Ok(Enforced::new(
            text.into(),
            text,
            walker.effects,
            if is_plain { Reuse::Verbatim } else { Reuse::Never },
        ));
    }
    let printed = print(tree, Layout::Compact).map_err(unprintable)?;
    let effects = Effects { policies: walker.policies.into_iter().collect(), ..walker.effects };
    Ok(Enforced::printed(printed, request.tokens, effects, &walker.inspected))
}

pub(super) fn unprintable(error: SyntaxError) -> Failure {
    match Failure::from(error) {
        Failure::Syntax(error) => {
            Refusal::unsupported(format!("xds cannot forward this statement: {error}"), "Write it in another way.")
                .into()
        }
        other => other,
    }
}

/// Walks once in the hope that nothing can fail early, and again with care if something can.
pub(super) fn walk<'a>(
    mut tree: Node,
    request: Request,
    environment: &'a Environment,
    for_display: bool,
) -> Result<Walked<'a>, Failure> {
    let (mut restricted, mut fenced_tables) = (0, Default::default());
    loop {
        let mut walker = Walker::new(environment, request.tokens.free_prefix());
        (walker.careful, walker.restricted_in_all, walker.fenced_tables) = (restricted > 0, restricted, fenced_tables);
        (walker.for_display, walker.parameters) = (for_display, parameter_types(request));
        walker.system_columns = system_columns_in(|name| request.tokens.may_name(name));
        walker.parameter_types(request.types)?;
        // An administrator's statement needs a walk only for the proxy's own functions and settings.
        let names_proxy = request.tokens.may_name("xds") || request.tokens.may_name("set_config");
        let is_rewritten = walker.statement(&mut tree, names_proxy)?;
        walker.require_filled()?;
        if walker.reach == Reach::Unchecked {
            walker.effects.touches = Touched::ALL;
        }
        if walker.careful || !walker.tally.early || walker.tally.restricted == 0 {
            return Ok(Walked { tree, walker, is_verbatim: !is_rewritten });
        }
        fenced_tables = walker.fenced_tables;
        (restricted, tree) = (walker.tally.restricted, single(request.tokens.text)?.unwrap_or_default());
    }
}

/// A parameter without a type takes one from its first use. At a second use, that could be any type.
fn parameter_types(request: Request) -> Vec<Oid> {
    let mut types = Vec::new();
    for (number, _) in request.tokens.parameters().filter(|(number, _)| (1..=usize::from(u16::MAX)).contains(number)) {
        types.resize(types.len().max(number), None);
        let declared = request.types.get(number - 1).copied().filter(|&oid| oid != 0 && oid != UNKNOWN);
        types
            .get_mut(number - 1)
            .into_iter()
            .for_each(|known| *known = declared.or(Some(if known.is_some() { OPAQUE } else { UNKNOWN })));
    }
    types.into_iter().map(|known| known.unwrap_or(OPAQUE)).collect()
}

/// The query is a statement of its own, since it is rewritten again whenever the user's rights change.
fn prepare_statement(
    mut prepare: ast::PrepareStmt,
    request: Request,
    environment: &Environment,
) -> Result<Enforced, Failure> {
    let (text, mut walker) = (request.tokens.text, Walker::new(environment, String::new()));
    let resolve = |argument: &mut Node| match &mut argument.node {
        Some(Kind::TypeName(name)) => walker.type_name(name),
        _ => Err(Refusal::not_understood("PREPARE")),
    };
    let types = prepare.argtypes.iter_mut().map(resolve).collect::<Walk<Vec<_>>>()?;
    let start = request.tokens.after_as().unwrap_or(0);
    let tokens = Tokens::of(text.get(start..).unwrap_or_default())?;
    let inner = Request { tokens: &tokens, types: &types, ..request };
    let query = walk(single(tokens.text)?.unwrap_or_default(), inner, environment, false)
        .and_then(|walked| forwarded(walked, inner));
    let query = query.map_err(|failure| failure.moved(|offset| Some(offset + start)))?;

    prepare.query = build::boxed(build::statement(build::select(Vec::new(), Vec::new(), Vec::new())));
    let name = prepare.name.clone();
    let head = print(build::node(Kind::PrepareStmt(Box::new(prepare))), Layout::Compact).map_err(unprintable)?.text;
    let head = head.strip_suffix("SELECT").ok_or_else(|| Refusal::not_understood("PREPARE"))?;
    let prepared = Prepared { text: tokens.text.into(), types };
    let effects = Effects { doubts_catalog: query.effects().doubts_catalog, ..Default::default() };
    let action = Action::Prepare { name, prepared, query: Arc::new(query.clone()) };
    Ok(query.preceded(head, request.tokens, start, Effects { action, ..effects }))
}
