//! What SQL can ask about the acting user: `xds.attribute('name')` and `xds.has_role('name')`.

use std::collections::BTreeMap;

use super::bind::cast_node;
use super::blank::Blank;
use super::construct::formats_in_force;
use super::setting::may_choose;
use super::{Enforced, Environment, Particulars, Refusable, Refusal};
use crate::access::{Rights, roles_of};
use crate::catalog::formats::{EXACT_FORMATS, MONEY_LOCALE};
use crate::catalog::types::{BOOL, INT2, INT4, INT8, TEXT, UUID, VARCHAR};
use crate::catalog::{Catalog, Oid, SearchPath};
use crate::policy::{Attribute, SYSTEM_ADMINISTRATOR};
use crate::sql::ast::a_const::Val;
use crate::sql::{Node, build, identifier, literal, printable, tree};

/// The acting user's values, each in a text that no setting of the client's moves.
#[derive(Default, Hash)]
pub(crate) struct Attributes {
    values: BTreeMap<String, String>,
    /// The values that only the database can judge, and has not. Until it has, they stand as they were given.
    pub unread: Vec<Value>,
}

/// A text that is meant as a value of an attribute.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Value {
    attribute: String,
    type_oid: Oid,
    text: String,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Question {
    Attribute(String),
    Role(String),
}

impl Attributes {
    /// The user's entry comes first, then what their token or the directory says, then what the login has set. With
    /// `is_vouched_for`, the credentials in `particulars` are the acting user's own.
    pub(super) fn new(
        acting: &Rights,
        login: &Rights,
        particulars: &Particulars,
        is_vouched_for: bool,
    ) -> (Self, Option<Refusal>) {
        let (model, catalog) = (&acting.rules.model, &*acting.rules.catalog);
        let (entry, mut found, mut fault) = (model.users.get(&acting.identity.user), Self::default(), None);
        for (name, attribute) in &model.attributes {
            let Some(type_oid) = type_of(attribute, catalog) else { continue };
            let own = entry.and_then(|entry| entry.attributes.get(name)).map(|value| Some(value.text()));
            let own = own.or_else(|| particulars.vouched.get(name).filter(|_| is_vouched_for).cloned());
            let chosen = particulars.chosen.get(name).filter(|_| may_choose(login, attribute));
            // The last stands, and each must be of the type.
            for text in chosen.map(|text| Some(text.clone())).into_iter().chain(own) {
                let value = text.map(|text| Value { attribute: name.clone(), type_oid, text });
                match value.and_then(|value| found.judge(value, particulars)) {
                    Some(text) => drop(found.values.insert(name.clone(), text)),
                    None => fault = fault.or(Some(invalid(name, type_oid, catalog))),
                }
            }
        }
        (found, fault)
    }

    /// The text to use, unless it is known to be wrong.
    fn judge(&mut self, value: Value, particulars: &Particulars) -> Option<String> {
        let (text, number) = (&value.text, || value.text.trim_ascii().parse::<i64>().ok());
        let is_uuid = || {
            text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
                && text.chars().all(|c| c == '-' || c.is_ascii_hexdigit())
        };
        let is_valid = match value.type_oid {
            _ if text.contains('\0') => false,
            TEXT | VARCHAR => true,
            INT2 => number().is_some_and(|number| i16::try_from(number).is_ok()),
            INT4 => number().is_some_and(|number| i32::try_from(number).is_ok()),
            INT8 => number().is_some(),
            UUID if is_uuid() => true,
            UUID if text.chars().filter(char::is_ascii_hexdigit).count() != 32 => false,
            BOOL if text == "true" || text == "false" => true,
            _ => match particulars.read.get(&value) {
                Some(exact) => return exact.clone(),
                None => {
                    self.unread.push(value.clone());
                    true
                }
            },
        };
        is_valid.then_some(value.text)
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }
}

impl Value {
    /// Statements of which one returns the value's exact text in Base64, or fails. It is read under the database's formats.
    pub fn reading(&self, catalog: &Catalog) -> Vec<Enforced> {
        let name =
            catalog.type_of(self.type_oid).map(|it| [&it.schema, &it.name].map(|part| identifier(part)).join("."));
        let text = format!("pg_catalog.format('%s', {}::{})", literal(&self.text), name.unwrap_or_default());
        let query = format!("SELECT pg_catalog.encode(pg_catalog.convert_to({text}, 'UTF8'), 'base64') AS exact");
        if catalog.formats_of(self.type_oid).is_empty() {
            return vec![Enforced::own(query)];
        }
        let [enter, leave] = formats_in_force(catalog.default_formats(), &EXACT_FORMATS);
        vec![enter, Enforced::own(query), leave]
    }

    pub fn invalid(&self, catalog: &Catalog) -> Refusal {
        invalid(&self.attribute, self.type_oid, catalog)
    }
}

fn invalid(name: &str, type_oid: Oid, catalog: &Catalog) -> Refusal {
    let message = format!("the value of attribute {name} is not valid for type {}", catalog.type_label(type_oid));
    Refusal::new("22P02", message).hint("Correct it where it comes from: the files, the token, the directory or SET.")
}

/// Money has no text that every locale reads alike.
fn type_of(attribute: &Attribute, catalog: &Catalog) -> Option<Oid> {
    let found = SearchPath::of_author(catalog).type_in_cast(catalog, &attribute.type_name);
    found.filter(|&oid| !catalog.formats_of(oid).contains(MONEY_LOCALE))
}

impl Question {
    /// What `xds.function(arguments)` asks, if it is one of the two.
    pub(super) fn of(function: &str, arguments: &[Node]) -> Refusable<Option<Self>> {
        let ask = match function {
            "attribute" => Self::Attribute,
            "has_role" => Self::Role,
            _ => return Ok(None),
        };
        match Vec::from_iter(arguments.iter().map(tree::constant))[..] {
            [Some(Val::Sval(name))] => Ok(Some(ask(name.sval.clone()))),
            _ => Err(Refusal::unsupported(
                format!("xds.{function} takes one string literal"),
                "Write the name in quotes.",
            )),
        }
    }

    /// It changes whenever the call's result does.
    pub fn answer(&self, environment: &Environment) -> Option<String> {
        match self {
            Self::Attribute(name) => environment.attributes.get(name).map(Into::into),
            Self::Role(name) => Some(has_role(&environment.rights, name).to_string()),
        }
    }

    /// What takes the call's place.
    pub(super) fn value(&self, environment: &Environment, for_display: bool) -> Refusable<Node> {
        let (rights, catalog) = (&environment.rights, &environment.rights.rules.catalog);
        let unknown =
            |noun: &str, name: &str| Refusal::new("42704", format!("{noun} \"{name}\" is not in the policy files"));
        match self {
            Self::Role(name) if name != SYSTEM_ADMINISTRATOR && !rights.rules.model.roles.contains_key(name) => {
                Err(unknown("role", name))
            }
            Self::Role(name) => Ok(build::cast(build::text(&has_role(rights, name).to_string()), "pg_catalog", "bool")),
            Self::Attribute(name) => {
                let attribute = rights.rules.model.attributes.get(name).ok_or_else(|| unknown("attribute", name))?;
                let mut constant = Blank::Attribute(name.clone()).constant(environment, for_display);
                // A domain would be tested only when a row asks for the value, and might not allow NULL.
                let base = type_of(attribute, catalog).map(|oid| catalog.base(oid));
                if base == Some(BOOL) {
                    printable::boolean_operand(&mut constant);
                }
                let typed = base.and_then(|oid| cast_node(catalog, constant, oid)).ok_or_else(|| {
                    let message = format!("attribute {name} cannot have the type {}", attribute.type_text.value);
                    Refusal::new("42704", message).hint("Give it a type that the database has, other than money.")
                })?;
                // The planner sees through this, and the safe class takes it for a value that varies.
                Ok(if for_display { typed } else { build::coalesce(vec![typed]) })
            }
        }
    }
}

/// Directly or as a sub-role. One that is withheld for a conflict of duties does not count.
pub(super) fn has_role(rights: &Rights, role: &str) -> bool {
    match role {
        SYSTEM_ADMINISTRATOR => rights.is_administrator(),
        _ => roles_of(&rights.rules.model, rights.identity.roles.iter().map(String::as_str)).contains(role),
    }
}
