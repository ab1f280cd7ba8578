//! Drafts commented policy files from a database's catalog.

use std::collections::BTreeSet;

use super::tree::Tree;
use super::yaml::Mapping;
use super::{File, spell};
use crate::auth::{new_verifier, random_password};
use crate::catalog::{Catalog, Relation, RelationKind};
use crate::policy::{DEFAULT_SCHEMA, SYSTEM_ADMINISTRATOR, closest};
use crate::sql::{identifier, split_name};

const READER: &str = "Reader";
const RESTRICTED: &str = "RestrictedReader";
const UNFILTERED: &str = "Unfiltered";

/// A policy to draft.
pub struct Restriction {
    pub primary_table: String,
    /// On a row of the primary table. Without one, no row is permitted.
    pub condition: Option<String>,
    /// Those whom it restricts.
    pub users: Vec<String>,
}

pub struct Draft {
    pub files: Vec<File>,
    pub logins: Vec<Login>,
    /// The tables that the policy constrains, the primary one first.
    pub constrained: Vec<String>,
}

pub struct Login {
    pub user: String,
    pub role: &'static str,
    pub password: String,
}

pub fn draft(catalog: &Catalog, restriction: Option<&Restriction>) -> Result<Draft, String> {
    let mut holders = vec![("admin", SYSTEM_ADMINISTRATOR), ("reader", READER)];
    let (mut files, mut tree) = (vec![File::schema()], None);
    if let Some(restriction) = restriction {
        for user in &restriction.users {
            if holders.iter().any(|(taken, _)| taken == user) {
                return Err(format!("the files already have a user `{user}`; give --user another name"));
            }
            holders.push((user, RESTRICTED));
        }
        let primary = find(catalog, &restriction.primary_table)?;
        files.push(policies(tree.insert(Tree::of(catalog, primary)), primary, restriction.condition.as_deref()));
    }
    let login = |(user, role): (&str, _)| Login { user: user.into(), role, password: random_password() };
    let logins: Vec<_> = holders.into_iter().map(login).collect();
    files.extend([roles(catalog, tree.as_ref()), users(&logins, tree.is_some())]);
    let constrained = tree.iter().flat_map(|tree| &tree.tables).map(|table| spell(&table.name)).collect();
    Ok(Draft { files, logins, constrained })
}

fn tables(catalog: &Catalog) -> impl Iterator<Item = &Relation> {
    catalog.relations().filter(|table| !table.is_system() && table.kind != RelationKind::Sequence)
}

fn find<'a>(catalog: &'a Catalog, text: &str) -> Result<&'a Relation, String> {
    let parts = split_name(text).unwrap_or_default();
    let (schema, name) = match parts.as_slice() {
        [name] => (DEFAULT_SCHEMA, name.as_str()),
        [schema, name] => (schema.as_str(), name.as_str()),
        _ => ("", text),
    };
    tables(catalog).find(|table| table.name.schema == schema && table.name.name == name).ok_or_else(|| {
        let similar = closest(name, tables(catalog).map(|table| table.name.name.as_str()));
        let meant = tables(catalog).map(|table| &table.name).filter(|table| Some(&*table.name) == similar).min();
        let advice = meant.map(|table| format!("; did you mean `{}`?", spell(table))).unwrap_or_default();
        format!("the database has no table `{text}`{advice}")
    })
}

fn users(logins: &[Login], has_policy: bool) -> File {
    let (mut users, mut content) = (Mapping::default(), Mapping::default());
    for login in logins {
        let mut user = Mapping::default();
        if login.role == SYSTEM_ADMINISTRATOR {
            user.comment("This role is built in. It is neither filtered nor checked, and may run any statement.");
        }
        let is_exempt = has_policy && login.role == READER;
        if is_exempt {
            user.comment(format!("It reads every row on purpose. Without {UNFILTERED}, `xds check` warns of that."));
        }
        user.list("roles", std::iter::once(login.role).chain(is_exempt.then_some(UNFILTERED)))
            .text("password", new_verifier(&login.password));
        users.declare(&login.user, user);
    }
    content.section("users", users);
    let heading = "Who can log in to the proxy. The database knows none of these users.\n\
                   A password is stored as its verifier. `xds password` prints the verifier of a new one.";
    File { private: true, ..File::policies("users.yaml", heading, content) }
}

fn roles(catalog: &Catalog, tree: Option<&Tree<'_>>) -> File {
    let (mut privileges, mut roles) = (Mapping::default(), Mapping::default());
    let on_tables = |grants| {
        let mut privilege = Mapping::default();
        privilege.section("tables", grants);
        privilege
    };
    let mut add = |role_name, label, privilege_name, privilege| {
        let mut role = Mapping::default();
        privileges.declare(privilege_name, privilege);
        role.text("label", label).list("privileges", [privilege_name]);
        roles.declare(role_name, role);
    };
    let mut everything = Mapping::default();
    for schema in tables(catalog).map(|table| &table.name.schema).collect::<BTreeSet<_>>() {
        everything.text(&format!("{}.*", identifier(schema)), "Read");
    }
    add(READER, "Reads every table, and changes nothing", "ReadEverything", on_tables(everything));
    if let Some(tree) = tree {
        let mut constrained = Mapping::default();
        for table in &tree.tables {
            constrained.text(&spell(&table.name), "Read");
        }
        let mut lookups = Mapping::default();
        for table in tree.lookups() {
            lookups.text(&table, "Read");
        }
        if !lookups.is_empty() {
            constrained
                .comment("They refer to these tables, which the policy does not filter. Open those that all may read.");
            constrained.comment(lookups.to_string().trim_end());
        }
        add(RESTRICTED, "Reads the rows that policies.yaml permits", "ReadConstrainedTables", on_tables(constrained));
        // A role of its own, so that giving someone Reader does not lift their policies.
        let mut skip = Mapping::default();
        skip.list("code_permissions", ["SkipXds"]);
        add(UNFILTERED, "No policy applies to its users", "SkipPolicies", skip);
    }
    let mut content = Mapping::default();
    content
        .comment("The levels are NoAccess < Read < Update < Create < Correct < Delete. Each includes those before it.");
    content.section("privileges", privileges).section("roles", roles);
    let heading = "What each role may do. A table is closed until a privilege grants it.";
    File::policies("roles.yaml", heading, content)
}

fn policies(tree: &Tree<'_>, primary: &Relation, condition: Option<&str>) -> File {
    let table = spell(&primary.name);
    let mut policy = Mapping::default();
    policy.text("primary_table", &table);
    policy.comment("The permitted rows. xds.user_id() is the name of the user, and the query may join any table.");
    if condition.is_none() {
        policy.comment("`false` permits none: replace it with a condition such as `<column> = xds.user_id()`.");
    }
    policy
        .text("query", format!("SELECT * FROM {table}\nWHERE {}", condition.map_or("false", str::trim)))
        .comment("Filters reads and writes, and checks new rows.")
        .text("operation", "AllOperations")
        .comment("It applies to every user who has this role.")
        .text("context_type", "RoleName")
        .text("role_name", RESTRICTED);
    let below = tree.below(primary);
    if !below.is_empty() {
        policy.comment("A row of these passes if its foreign keys lead to a permitted row. A NULL key leads to none.");
        policy.section("constrained_tables", below);
    }
    let (mut policies, mut content) = (Mapping::default(), Mapping::default());
    policies.declare("PermittedRows", policy);
    content.section("policies", policies);
    let heading = "Which rows a user gets. A policy only takes rows away: the right to a table is in roles.yaml.";
    File::policies("policies.yaml", heading, content)
}
