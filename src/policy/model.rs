//! What the policy files say, merged and checked against each other. Every name of a role, duty, privilege, server
//! method or construct in here is declared, and none of them forms a cycle. Tables are only names so far.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::{
    Attribute, AttributeValue, ConfigurationKey, EntryPoint, LicenseCode, Place, Placed, PolicyTest, Segregation,
    Verifier,
};
use crate::sql::{Node, identifier};

/// The built-in role that is neither filtered nor checked. It is not in [`Model::roles`].
pub const SYSTEM_ADMINISTRATOR: &str = "SystemAdministrator";

#[derive(Default)]
pub struct Model {
    pub users: BTreeMap<String, User>,
    /// By [`group_key`](super::group_key).
    pub groups: BTreeMap<String, Group>,
    pub roles: BTreeMap<String, Role>,
    pub duties: BTreeMap<String, Duty>,
    pub privileges: BTreeMap<String, Privilege>,
    pub policies: BTreeMap<String, Policy>,
    /// By their names as SQL folds them.
    pub constructs: BTreeMap<String, Construct>,
    pub tables: BTreeMap<TableName, Table>,
    pub default_aos_authorization: AosAuthorization,
    pub entry_points: BTreeMap<String, EntryPoint>,
    pub segregation_of_duties: BTreeMap<String, Segregation>,
    pub configuration_keys: BTreeMap<String, ConfigurationKey>,
    pub license_codes: BTreeMap<String, LicenseCode>,
    pub tests: BTreeMap<String, PolicyTest>,
    pub silenced_advice: Vec<Placed<String>>,
    pub server_methods: BTreeMap<MethodName, ServerMethod>,
    pub role_assignments: BTreeMap<String, RoleAssignment>,
    /// No two names differ only in letter case.
    pub(crate) attributes: BTreeMap<String, Attribute>,
}

impl Model {
    /// The `where` of each grant on a field of `table`.
    pub(crate) fn field_conditions<'a>(&'a self, table: &'a TableName) -> impl Iterator<Item = &'a Sql> {
        let grants = self.privileges.values().flat_map(|privilege| &privilege.limited_fields);
        grants.filter(move |(field, _)| field.table == *table).filter_map(|(_, grant)| grant.condition.as_ref())
    }
}

/// What anything named has.
#[derive(Clone)]
pub struct About {
    /// Where its name stands.
    pub place: Place,
    pub label: Option<String>,
    pub help_text: Option<String>,
}

pub struct User {
    pub about: About,
    pub roles: Vec<Placed<String>>,
    /// Without one the user can only log in through the directory or with a token. Others can act for them.
    pub password: Option<Verifier>,
    pub context: Option<String>,
    pub enabled: bool,
    pub(crate) attributes: BTreeMap<String, Placed<AttributeValue>>,
}

/// A group of the directory, or a value of a token's claim.
pub struct Group {
    pub about: About,
    pub roles: Vec<Placed<String>>,
}

pub struct Role {
    pub about: About,
    pub duties: Vec<Placed<String>>,
    pub privileges: Vec<Placed<String>>,
    pub sub_roles: Vec<Placed<String>>,
    pub context_string: Option<String>,
    pub past_data_access: Level,
    pub current_data_access: Level,
    pub future_data_access: Level,
}

pub struct Duty {
    pub about: About,
    pub privileges: Vec<Placed<String>>,
    pub process_cycle: Option<String>,
}

pub struct Privilege {
    pub about: About,
    pub tables: Vec<(Placed<TablePattern>, Level)>,
    /// The grants that hold on every row, and include reading.
    pub fields: Vec<(Placed<FieldName>, Level)>,
    /// The other grants on fields.
    pub(crate) limited_fields: Vec<(Placed<FieldName>, FieldGrant)>,
    pub entry_points: Vec<(Placed<String>, Level)>,
    /// Keys of [`Model::server_methods`], or one overload `name(int)` of a key `name` that has no entry of its own.
    pub server_methods: Vec<Placed<MethodName>>,
    pub code_permissions: Vec<CodePermission>,
    pub run_as: Vec<Placed<String>>,
    /// It grants nothing on a table unless a policy filters the user's reads of it.
    pub(crate) require_policy: bool,
}

pub(crate) struct FieldGrant {
    pub level: Level,
    /// The rows on which it holds.
    pub condition: Option<Sql>,
    pub read: bool,
}

pub struct Policy {
    pub about: About,
    /// With `tables_with_column` there is none, and the name is empty.
    pub primary_table: Placed<TableName>,
    /// A SELECT, or a UNION of them. Each branch starts its FROM with the primary table, and has nothing at its top
    /// that makes one row depend on another. With `tables_with_column` it is the condition in `where`.
    pub query: Sql,
    pub constrained_table: bool,
    pub constrained_tables: Vec<ConstrainedTable>,
    pub operation: Operation,
    pub context: Context,
    pub use_not_exists_join: bool,
    pub enabled: bool,
    pub policy_group: Option<String>,
    /// The name of the set of policies of which a row must pass one.
    pub(crate) alternatives: Option<Placed<String>>,
    /// It has the form of `query`, and checks new rows in its place.
    pub(crate) new_rows: Option<Sql>,
    /// As SQL folds it.
    pub(crate) tables_with_column: Option<Placed<String>>,
    pub(crate) follow_foreign_keys: bool,
}

impl Policy {
    pub(crate) fn primary(&self) -> Option<&Placed<TableName>> {
        self.tables_with_column.is_none().then_some(&self.primary_table)
    }

    /// `query`, and `new_rows` if it has that.
    pub(crate) fn queries(&self) -> impl Iterator<Item = &Sql> {
        std::iter::once(&self.query).chain(&self.new_rows)
    }
}

pub struct ConstrainedTable {
    pub table: Placed<TableName>,
    /// A condition on this table and its parent. Without one, their foreign key relates them.
    pub relation: Option<Sql>,
    pub constrained: bool,
    pub constrained_tables: Vec<ConstrainedTable>,
}

/// When a policy applies.
pub enum Context {
    RoleName(Placed<String>),
    RoleProperty(Placed<String>),
    ContextString(Placed<String>),
    Always,
}

pub struct Construct {
    pub about: About,
    pub query: Sql,
    pub refresh_frequency: RefreshFrequency,
}

pub struct Table {
    pub about: About,
    pub aos_authorization: Option<AosAuthorization>,
    /// By their names as SQL folds them.
    pub fields: BTreeMap<String, Field>,
    pub aos_validate: AosValidate,
    pub valid_time_state: Option<ValidTimeState>,
    pub configuration_key: Option<Placed<String>>,
    /// Where it says `trusted: true`.
    pub(crate) trusted: Option<Place>,
}

pub struct Field {
    pub about: About,
    pub aos_authorization: bool,
    pub mask: Option<Sql>,
    pub configuration_key: Option<Placed<String>>,
    pub(crate) ignore_unchanged: bool,
}

#[derive(Default)]
pub struct AosValidate {
    pub read: Option<Sql>,
    pub insert: Option<Sql>,
    pub update: Option<Sql>,
    pub delete: Option<Sql>,
}

/// Column names as SQL folds them.
pub struct ValidTimeState {
    pub from: Placed<String>,
    pub to: Placed<String>,
    pub key: Vec<Placed<String>>,
}

pub struct ServerMethod {
    pub about: About,
    pub checked: bool,
}

pub struct RoleAssignment {
    pub about: About,
    pub role: Placed<String>,
    pub query: Sql,
    pub every: Duration,
}

/// A query or an expression from a policy file.
pub struct Sql {
    /// Without the semicolon or comment that may end it in the file.
    pub text: String,
    pub tree: Node,
    pub place: Place,
}

impl Sql {
    /// The place in the file of the token that starts at byte `offset` of the text.
    pub fn place_of(&self, offset: usize) -> Place {
        super::locate::token(&self.text, &self.place, offset)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableName {
    pub schema: String,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TablePattern {
    Table(TableName),
    /// `schema.*`
    Schema(String),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FieldName {
    pub table: TableName,
    pub column: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MethodName {
    pub schema: String,
    pub name: String,
    /// For one overload, each argument's type as the parser names it, such as `pg_catalog.int4` or `text[]`.
    pub arguments: Option<Vec<String>>,
}

/// Each level includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    #[default]
    NoAccess,
    Read,
    Update,
    Create,
    Correct,
    Delete,
}

impl Level {
    pub const ALL: [Self; 6] = [Self::NoAccess, Self::Read, Self::Update, Self::Create, Self::Correct, Self::Delete];

    pub fn name(self) -> &'static str {
        <Self as super::format::Choice>::NAMES.get(self as usize).copied().unwrap_or_default()
    }
}

/// The operations on a table that need a grant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AosAuthorization {
    None,
    CreateDelete,
    UpdateDelete,
    CreateUpdateDelete,
    #[default]
    CreateReadUpdateDelete,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Operation {
    #[default]
    Select,
    Insert,
    Update,
    Delete,
    InsertUpdateDelete,
    AllOperations,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CodePermission {
    Debug,
    RunAs,
    SkipXds,
    SkipAosValidation,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RefreshFrequency {
    #[default]
    PerSession,
    PerInvocation,
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", identifier(&self.schema), identifier(&self.name))
    }
}

impl fmt::Display for MethodName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", identifier(&self.schema), identifier(&self.name))?;
        self.arguments.as_ref().map_or(Ok(()), |types| write!(f, "({})", types.join(", ")))
    }
}
