//! The way in: a client's text is parsed, rewritten, printed and verified.

use std::ops::Range;
use std::sync::Arc;

use super::abridge::Abridged;
use super::copy::STAGING_TABLE;
use super::dispatch::{self, can_mend_settings};
use super::enforced::Reuse;
use super::pipeline::Pipeline;
use super::restrict::Reach;
use super::{
    Action, Effects, Enforced, Environment, Failure, Prepared, Refusable, Refusal, Tokens, Touched, Witness, existing,
    generate, token,
};
use crate::catalog::Oid;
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

/// A statement that has been rewritten, and not yet verified.
pub(super) struct Draft<'a> {
    pub tree: Node,
    pub pipeline: Pipeline<'a>,
    /// It goes upstream as it was written: it is an administrator's, or it sets an attribute.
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
        return Err(match fault.code.as_str() {
            "22P02" => fault.clone().into(),
            _ => fault.clone().hint("RESET the setting that asks for it.").into(),
        });
    }
    if let Some(Kind::PrepareStmt(prepare)) = &tree.node {
        return prepare_statement(prepare.as_ref().clone(), request, environment);
    }
    let hints = request.tokens.hints();
    if hints.generate_only || environment.generate_only && generate::is_shown(&tree) {
        environment.rights.require(CodePermission::Debug, "generateonly").map_err(Refusal::from)?;
        return generate::generate(tree, request, environment, hints.force_literals);
    }
    if let Some(skipped) = existing::skipped(&tree, request.tokens, environment) {
        return Ok(skipped);
    }
    forwarded(draft(tree, request, environment, false)?, request)
}

pub(super) fn single(text: &str) -> Result<Option<Node>, Failure> {
    let mut statements = parse(text)?;
    if statements.len() > 1 {
        return Err(Refusal::new("42601", "cannot insert multiple commands into a prepared statement").into());
    }
    Ok(statements.pop().and_then(|statement| statement.stmt).map(|tree| *tree))
}

pub(super) fn forwarded(
    Draft { mut tree, pipeline, is_verbatim }: Draft,
    request: Request,
) -> Result<Enforced, Failure> {
    let (effects, environment) = (pipeline.effects.clone(), pipeline.environment);
    if is_verbatim {
        let is_plain = matches!(effects.action, Action::Plain)
            && (effects.touches.is_empty() || effects.touches == Touched::ATTRIBUTES)
            && pipeline.inspected.is_empty();
        let reuse = if is_plain { Reuse::Verbatim } else { Reuse::Never };
        let enforced = Enforced::verbatim(pipeline.verify(request.tokens.text.into(), None)?, effects, reuse);
        return Ok(enforced.filled(environment, pipeline.notes.is_personal));
    }
    let catalog = &pipeline.environment.rights.rules.catalog;
    let witnessed = pipeline.judge.anchors.borrow().witnessed(catalog, &tree);
    pipeline.judge.anchors.borrow().attach(catalog, &mut tree);
    let question = pipeline.judge.anchors.borrow().question(catalog);
    let question = question.map(|query| print(query, Layout::Compact)).transpose().map_err(unprintable)?;
    let printed = print(tree, Layout::Compact).map_err(unprintable)?;
    let witness = witnessed.filter(|(_, test)| printed.text.ends_with(test));
    let witness = witness.map(|(table, test)| Witness { table, test_bytes: test.len() });
    let verified =
        pipeline.verify(printed.text, matches!(effects.action, Action::StagedCopy(_)).then_some(STAGING_TABLE))?;
    Ok(Enforced::verified(
        verified,
        &printed.origins,
        request.tokens,
        effects,
        &pipeline.inspected,
        question.map(|query| Enforced::own(query.text)),
        witness,
    )
    .filled(environment, pipeline.notes.is_personal))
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

/// With `for_display`, the SQL is for a person, and must work in any connection.
pub(super) fn draft<'a>(
    mut tree: Node,
    request: Request,
    environment: &'a Environment,
    for_display: bool,
) -> Result<Draft<'a>, Failure> {
    let mut pipeline = Pipeline::new(environment, request.types, for_display);
    pipeline.admit_parameters()?;
    pipeline.notes.token_places = token::places(request.tokens.text).iter().map(|place| place.range.start).collect();
    let is_rewritten = dispatch::statement(&mut pipeline, &mut tree, request.tokens)?;
    // A default or a function may read the name before the statement has set it back.
    if pipeline.notes.may_forge_user && !pipeline.judge.anchors.borrow().is_empty() {
        environment.require_naming_users()?;
    }
    pipeline.rulebook.require_filled()?;
    if pipeline.judge.reach.get() == Reach::Unchecked {
        pipeline.effects.touches = Touched::ALL;
    }
    Ok(Draft { tree, pipeline, is_verbatim: !is_rewritten })
}

/// The query is a statement of its own, since it is rewritten again whenever the user's rights change.
fn prepare_statement(
    mut prepare: ast::PrepareStmt,
    request: Request,
    environment: &Environment,
) -> Result<Enforced, Failure> {
    let (text, mut pipeline) = (request.tokens.text, Pipeline::new(environment, &[], false));
    let resolve = |argument: &mut Node| match &mut argument.node {
        Some(Kind::TypeName(name)) => pipeline.type_name(name),
        _ => Err(Refusal::not_understood("PREPARE")),
    };
    let types = prepare.argtypes.iter_mut().map(resolve).collect::<Refusable<Vec<_>>>()?;
    let start = request.tokens.after_as().unwrap_or(0);
    let tokens = Tokens::of(text.get(start..).unwrap_or_default())?;
    let inner = Request { tokens: &tokens, types: &types, ..request };
    let query = draft(single(tokens.text)?.unwrap_or_default(), inner, environment, false)
        .and_then(|draft| forwarded(draft, inner));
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
