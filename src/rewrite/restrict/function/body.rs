//! The statements in a function's body, and what each touches.

use super::{builtin, plpgsql};
use crate::catalog::{Function, FunctionKind, Oid};
use crate::rewrite::bind::{Attribute, Binder, Context, Demand, NoSupplier, Source, Statement};
use crate::rewrite::budget::Budget;
use crate::rewrite::{Refusable, Refusal};
use crate::sql::{Kind, Node, parse, parse_statement, tree};

/// Those of its body and its defaults, or why they cannot be read.
pub fn statements(function: &Function) -> Result<Vec<Node>, String> {
    let mut statements = match function.language.as_str() {
        _ if function.kind == FunctionKind::Aggregate || builtin::is_harmless(function) => Vec::new(),
        _ if function.is_built_in() => return Err("it is built in".into()),
        "sql" => sql_statements(&function.source)?,
        "plpgsql" => plpgsql::statements(&function.source)?,
        other => return Err(format!("its language is {other}")),
    };
    if function.defaults.1 > 0 {
        statements.push(parse_statement(&format!("SELECT {}", function.defaults.0)).map_err(|error| error.0)?);
    }
    Ok(statements)
}

/// What `statements` touch. They know the `parameters` by number, and by name as the columns of `name`.
pub fn demands<'a>(
    context: Context<'a>,
    budget: &Budget,
    (name, parameters): (&str, &[(String, Oid)]),
    statements: &mut [Node],
) -> Refusable<Vec<Demand<'a>>> {
    let (types, mut supplier) = (Vec::from_iter(parameters.iter().map(|(_, oid)| *oid)), NoSupplier);
    let mut binder = Binder::new(context, &types, &mut supplier, budget);
    let column = |(name, type_oid): &(String, Oid)| Attribute {
        name: name.clone(),
        type_oid: *type_oid,
        ..Attribute::default()
    };
    let row = binder.sources.add(Source { columns: parameters.iter().map(column).collect(), ..Source::default() });
    binder.on_rows(&[(row, name)], |binder| statements.iter_mut().try_for_each(|statement| bind(binder, statement)))?;
    Ok(binder.finish(Statement::Expression(Default::default())).demands)
}

fn bind(binder: &mut Binder, statement: &mut Node) -> Refusable<()> {
    match &mut statement.node {
        None => Ok(()),
        Some(Kind::List(block)) => block.items.iter_mut().try_for_each(|inner| bind(binder, inner)),
        Some(
            Kind::SelectStmt(_) | Kind::InsertStmt(_) | Kind::UpdateStmt(_) | Kind::DeleteStmt(_) | Kind::MergeStmt(_),
        ) => binder.statement(statement).map(drop),
        Some(Kind::ReturnStmt(result)) => {
            result.returnval.iter_mut().try_for_each(|it| binder.expression(it).map(drop))
        }
        Some(Kind::CallStmt(call)) => {
            binder.expression(&mut Node { node: call.funccall.take().map(Kind::FuncCall) }).map(drop)
        }
        Some(Kind::PlassignStmt(assignment)) => {
            assignment.indirection.iter_mut().try_for_each(|step| binder.expression(step).map(drop))?;
            binder.statement(&mut Node { node: assignment.val.take().map(Kind::SelectStmt) }).map(drop)
        }
        _ => Err(Refusal::denied(
            "it holds a statement that is neither a query nor a write",
            "Only a server method with `checked: false` can run it.",
        )),
    }
}

/// The statements of a function in SQL, from its CREATE statement.
fn sql_statements(definition: &str) -> Result<Vec<Node>, String> {
    let Some(Kind::CreateFunctionStmt(create)) = parse_statement(definition).map_err(|error| error.0)?.node else {
        return Err("it has no definition".into());
    };
    if let Some(body) = create.sql_body {
        return Ok(vec![*body]);
    }
    let statements = parse(body_text(&create.options).ok_or("it has no body")?).map_err(|error| error.0)?;
    Ok(statements.into_iter().filter_map(|statement| statement.stmt).map(|statement| *statement).collect())
}

/// The text after AS.
pub(super) fn body_text(options: &[Node]) -> Option<&str> {
    options.iter().find_map(|option| match &option.node {
        Some(Kind::DefElem(option)) if option.defname == "as" => match &option.arg.as_ref()?.node {
            Some(Kind::List(texts)) => tree::word(texts.items.first()?),
            _ => None,
        },
        _ => None,
    })
}
