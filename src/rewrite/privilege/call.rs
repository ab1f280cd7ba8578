//! Calls of the `has_*_privilege` functions.

use super::holdings;
use super::lookup::{Lookup, Privilege, both, is_among};
use crate::catalog::Oid;
use crate::catalog::types::{NAME, OID};
use crate::rewrite::{Environment, Refusable, Refusal};
use crate::sql::ast::{self, SubLinkType};
use crate::sql::{Kind, Node, build, tree};

/// What a function asks about. The proxy has no rights of its own on other objects, such as types.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Object {
    Relation,
    Column,
    Function,
    Schema,
    Database,
}

/// An argument, as a value of its parameter's type.
struct Argument {
    value: Node,
    type_oid: Oid,
}

/// What takes the place of a call with arguments of these `types`, if it asks for a privilege.
pub fn answer(environment: &Environment, call: &ast::FuncCall, types: &[Oid]) -> Refusable<Option<Node>> {
    let Some(object) = call.funcname.last().and_then(tree::word).and_then(Object::of) else { return Ok(None) };
    let catalog = &environment.rights.rules.catalog;
    let best = catalog.best_functions(&environment.path, call, types);
    let parameters = match &best[..] {
        _ if best.iter().all(|it| !it.function.is_built_in()) => return Ok(None),
        [only] => &only.parameters,
        _ => {
            let message = "xds cannot tell whether this function is given names or OIDs";
            return Err(Refusal::unsupported(message, "Cast its arguments.").at(call.location));
        }
    };
    let argument = |(value, &type_oid): (&Node, &Oid)| {
        let name = catalog.type_of(type_oid).map_or("", |found| &found.name);
        Argument { value: build::cast(value.clone(), "pg_catalog", name), type_oid }
    };
    let mut arguments: Vec<_> = call.args.iter().zip(parameters).map(argument).collect();
    let role = (arguments.len() > 2 + usize::from(object == Object::Column)).then(|| arguments.remove(0));
    let mut right = object.right(environment, &arguments).ok_or_else(|| Refusal::not_understood("call"))?;

    let mut own = ast::FuncCall { location: build::NOWHERE, ..call.clone() };
    if let (Some(role), Some(first)) = (role, own.args.first_mut()) {
        let (is_user, known_role) = role_of(environment, role);
        (*first, right) = (known_role, build::call("boolor_statefunc", vec![build::not(is_user), right]));
    }
    Ok(Some(both(build::node(Kind::FuncCall(own.into())), right)))
}

/// Whether `role` means the user, and the role to ask PostgreSQL about. It knows the user as the service account.
fn role_of(environment: &Environment, role: Argument) -> (Node, Node) {
    let name = |text: &str| build::cast(build::text(text), "pg_catalog", "name");
    let account = name(&environment.rights.rules.catalog.server.service_account);
    if role.type_oid != NAME {
        return (build::built_in(build::call("pg_get_userbyid", vec![role.value.clone()]), "=", account), role.value);
    }
    let is_acting = build::built_in(role.value.clone(), "=", name(&environment.rights.identity.user));
    let known = build::case(vec![(is_acting, account.clone())], Some(role.value));
    (build::built_in(known.clone(), "=", account), known)
}

impl Object {
    fn of(function: &str) -> Option<Self> {
        Some(match function.strip_prefix("has_")?.strip_suffix("_privilege")? {
            "table" | "any_column" | "sequence" => Self::Relation,
            "column" => Self::Column,
            "function" => Self::Function,
            "schema" => Self::Schema,
            "database" => Self::Database,
            _ => return None,
        })
    }

    /// Whether the user has one of the privileges that the last argument lists.
    fn right(self, environment: &Environment, arguments: &[Argument]) -> Option<Node> {
        let (object, asked) = (arguments.first()?, arguments.last()?.value.clone());
        Some(match self {
            Self::Relation => holdings::relations_by_oid(environment).allows(vec![object.relation()], asked),
            Self::Column => {
                let (column, mut columns) = (arguments.get(1)?, Lookup::default());
                let by_number = column.type_oid == crate::catalog::types::INT2;
                for relation in holdings::relations(environment) {
                    for it in &relation.columns {
                        let key = if by_number { it.number.to_string() } else { it.name.clone() };
                        columns.insert(&[&relation.oid.to_string(), &key], &it.held);
                    }
                }
                let on_column = columns.allows(vec![object.relation(), column.value.clone()], asked);
                both(Self::Relation.right(environment, arguments)?, on_column)
            }
            Self::Function => holdings::functions(environment).allows(vec![object.function()], asked),
            Self::Schema => is_among(asked, &[Privilege::Usage]),
            Self::Database => {
                both(object.is_this_database(), is_among(asked, &[Privilege::Connect, Privilege::Temporary]))
            }
        })
    }
}

impl Argument {
    /// The OID of the relation that it names.
    fn relation(&self) -> Node {
        self.oid(|name| build::cast(name, "pg_catalog", "regclass"))
    }

    fn function(&self) -> Node {
        self.oid(|name| build::call("to_regprocedure", vec![name]))
    }

    fn oid(&self, look_up: impl Fn(Node) -> Node) -> Node {
        let value = self.value.clone();
        if self.type_oid == OID { value } else { build::cast(look_up(value), "pg_catalog", "oid") }
    }

    /// The proxy serves one database.
    fn is_this_database(&self) -> Node {
        let mut this = build::call("current_database", Vec::new());
        if self.type_oid == OID {
            let is_this = build::built_in(build::column(&[], "datname"), "=", this);
            let (oid, from) =
                (build::target(build::column(&[], "oid"), ""), build::table("pg_catalog", "pg_database", None));
            this = build::sublink(SubLinkType::ExprSublink, build::select(vec![oid], vec![from], vec![is_this]));
        }
        build::built_in(self.value.clone(), "=", this)
    }
}
