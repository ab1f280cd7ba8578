//! The statements in a function's body, and what each touches.

use std::collections::BTreeSet;

use super::builtin;
use super::plpgsql::{self, Variables};
use crate::catalog::types::{OPAQUE, RECORD};
use crate::catalog::{Cast, Catalog, Coercion, FIRST_USER_OID, Function, FunctionKind, Oid};
use crate::rewrite::bind::{Attribute, Binder, Context, Demand, Need, NoSupplier, Source, Statement};
use crate::rewrite::budget::Budget;
use crate::rewrite::{Refusable, Refusal};
use crate::sql::{Kind, Node, parse, parse_statement, tree};

#[derive(Default)]
pub struct Body {
    /// Those of the function's body and its defaults.
    pub statements: Vec<Node>,
    /// Set for PL/pgSQL.
    variables: Option<Variables>,
}

impl Body {
    /// Fails with the reason why it cannot be read. Of a function that `is_harmless`, only the defaults count.
    pub fn of(catalog: &Catalog, function: &Function, is_harmless: bool) -> Result<Self, String> {
        let is_harmless = is_harmless || function.kind == FunctionKind::Aggregate || builtin::is_harmless(function);
        let mut body = match function.language.as_str() {
            _ if is_harmless => Self::default(),
            _ if function.is_built_in() => return Err("it is built in".into()),
            "sql" => Self { statements: sql_statements(&function.source)?, variables: None },
            "plpgsql" => {
                let (statements, variables) = plpgsql::read(catalog, &function.source)?;
                Self { statements, variables: Some(variables) }
            }
            other => return Err(format!("its language is {other}")),
        };
        if function.defaults.1 > 0 {
            body.statements.push(parse_statement(&format!("SELECT {}", function.defaults.0)).map_err(|error| error.0)?);
        }
        Ok(body)
    }

    /// The parameters, with their types where the statements surely see those.
    pub fn parameters(&self, catalog: &Catalog, function: &Function) -> Vec<(String, Oid)> {
        // PL/pgSQL numbers the outputs too, and lets a variable of any type take a parameter's name.
        let is_sure = |name: &str| match &self.variables {
            Some(variables) => function.outputs.is_empty() && !variables.may_hide(&function.name, name),
            None => function.language == "sql",
        };
        let known = |name, oid| if is_sure(name) && !catalog.is_polymorphic(oid) { oid } else { OPAQUE };
        function.parameters.iter().map(|(name, oid)| (name.clone(), known(name, *oid))).collect()
    }

    /// What PL/pgSQL does although no statement shows it: it converts each value that is assigned or returned, which
    /// runs casts and the constraints of domains.
    pub fn implicit_needs<'a>(&self, catalog: &Catalog, function: &Function) -> Refusable<Vec<Need<'a>>> {
        let Some(variables) = &self.variables else { return Ok(Vec::new()) };
        if variables.reach_the_session {
            return Err(Refusal::denied("it uses a cursor, or ends a transaction", ""));
        }
        let named = variables.words.iter().flat_map(|word| catalog.types_named(word)).map(|found| found.oid);
        let declared = function.parameters.iter().chain(&function.outputs).map(|(_, oid)| *oid);
        let mut types: BTreeSet<_> = named.chain(declared).chain([function.result]).collect();
        // A value of any type can come by a polymorphic parameter, in a record, or as what the caller says it returns.
        let is_any_row = function.result == RECORD && function.outputs.is_empty();
        if variables.name_fields || is_any_row || types.iter().any(|&oid| catalog.is_polymorphic(oid)) {
            types.insert(OPAQUE);
        }
        // What is converted can have any type, so only the cast's target tells whether it may apply.
        let may_apply = |cast: &&Cast| {
            let is_target = |&oid: &Oid| oid == OPAQUE || catalog.holds(oid, &mut |found| found.oid == cast.target);
            cast.context != b'e' && (cast.target < FIRST_USER_OID || types.iter().any(is_target))
        };
        let casts = catalog.custom_casts().iter().filter(may_apply).filter_map(|cast| match cast.coercion {
            Coercion::Function(oid) => Some(Need::Function(oid)),
            _ => None,
        });
        Ok(types.iter().copied().map(Need::Checks).chain(casts).collect())
    }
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
