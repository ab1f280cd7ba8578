//! The database's relations, types, functions and operators, as one immutable snapshot.

mod collation;
mod definitions;
mod dropped;
mod extensions;
pub(crate) mod formats;
mod load;
mod made;
mod named;
mod overload;
mod path;
mod resolve;
mod row_security;
pub mod types;

use std::collections::{BTreeMap, BTreeSet, HashMap};

pub(crate) use collation::Collation;
pub(crate) use load::{SKIP_LOCKS, WAIT_FOR_LOCKS, load_unlocked};
pub use load::{activity, fingerprint, load};
pub(crate) use made::MadeTable;
pub use overload::Coercion;
pub use path::SearchPath;
pub(crate) use resolve::{Candidate, assumed_operands};
pub use types::{Type, TypeKind};

use self::definitions::Definitions;
use self::named::{ByOid, Named};
use self::row_security::RowSecurity;
use crate::policy::TableName;

pub type Oid = u32;

/// Everything below this was made by `initdb`.
pub const FIRST_USER_OID: Oid = 16384;

#[derive(Default, Clone)]
pub struct Catalog {
    pub server: Server,
    /// Whether the service account may use each schema.
    schemas: HashMap<String, bool>,
    extension_schemas: BTreeSet<String>,
    relations: Named<Relation>,
    gaps: dropped::Gaps,
    types: Named<Type>,
    functions: Named<Function>,
    members: extensions::Members,
    operators: HashMap<String, Vec<Operator>>,
    /// The symbol of each, and its place among those of that symbol.
    operator_places: HashMap<Oid, (String, usize)>,
    casts: HashMap<(Oid, Oid), Cast>,
    /// The casts whose functions were not made by `initdb`.
    custom_casts: Vec<Cast>,
    collations: ByOid<collation::CollationName>,
    type_collations: HashMap<Oid, Oid>,
    /// By relation and position, those that differ from their type's.
    column_collations: HashMap<(Oid, usize), Oid>,
    /// By relation and position, the types that have a length or a scale, as SQL writes them.
    modified_types: HashMap<(Oid, usize), String>,
    keys: HashMap<Oid, Vec<Vec<String>>>,
    /// By table and name, the operators of each foreign key.
    key_operators: HashMap<(Oid, String), Vec<Oid>>,
    formats: BTreeMap<String, String>,
    definitions: Definitions,
    versions: HashMap<definitions::Object, String>,
    row_security: RowSecurity,
}

#[derive(Default, Clone)]
pub struct Server {
    pub database: String,
    pub service_account: String,
    pub superuser: bool,
    /// As `server_version_num`.
    pub version: i32,
    pub encoding: String,
    pub default_time_zone: String,
    pub default_search_path: String,
    /// The dotted settings of loaded extensions that are not for ordinary users.
    pub reserved_settings: Vec<String>,
    /// The tables on which the service account lacks SELECT.
    pub unreadable: Vec<Oid>,
}

pub struct Relation {
    pub oid: Oid,
    pub name: TableName,
    pub kind: RelationKind,
    pub row_type: Oid,
    pub columns: Vec<Column>,
    pub parents: Vec<Oid>,
    pub children: Vec<Oid>,
    pub primary_key: Vec<String>,
    pub foreign_keys: Vec<ForeignKey>,
    /// The columns of each exclusion constraint, those inside expressions too.
    pub exclusions: Vec<Vec<String>>,
    /// The first column of each index.
    pub indexed: Vec<String>,
    /// The name and the function of each trigger.
    pub triggers: Vec<(String, Oid)>,
    pub view: Option<View>,
    /// It has a rule that rewrites writes.
    pub has_rules: bool,
    /// It has a row trigger that can change an updated row.
    pub changes_updates: bool,
    /// The writes for which it has an INSTEAD OF trigger, as bits of `pg_trigger.tgtype`.
    pub instead_of: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelationKind {
    Table,
    Partitioned,
    View,
    MaterializedView,
    Foreign,
    Sequence,
    /// A composite type's fields.
    Composite,
}

pub struct Column {
    pub name: String,
    pub type_oid: Oid,
    pub generated: Generated,
    /// Only for a view's columns.
    pub default: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Generated {
    No,
    Identity,
    Stored,
    Virtual,
}

pub struct ForeignKey {
    pub name: String,
    pub referenced: Oid,
    /// Each referencing column with the one that it references.
    pub columns: Vec<(String, String)>,
    /// It holds for every row, after every statement.
    pub firm: bool,
    /// A change of the referenced row changes or deletes the referencing ones.
    pub cascades: bool,
}

pub struct View {
    /// Every name in it that is not in `pg_catalog` is qualified.
    pub definition: String,
    pub security_barrier: bool,
    pub check_option: CheckOption,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CheckOption {
    None,
    Local,
    Cascaded,
}

pub struct Function {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    pub kind: FunctionKind,
    pub language: String,
    pub volatility: Volatility,
    pub leakproof: bool,
    /// The inputs, with their names. For a procedure, the outputs too, since CALL names them.
    pub parameters: Vec<(String, Oid)>,
    /// The expressions of the last parameters' defaults, separated by commas, and how many there are.
    pub defaults: (String, usize),
    /// The type of each argument that a variadic parameter takes.
    pub variadic: Option<Oid>,
    pub result: Oid,
    pub returns_set: bool,
    pub outputs: Vec<(String, Oid)>,
    /// The symbol of a compiled function; otherwise the whole CREATE statement, unless it is built in.
    pub source: String,
    /// Its own `SET search_path`.
    pub search_path: Option<String>,
    /// The functions that make up an aggregate.
    pub parts: Vec<Oid>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FunctionKind {
    Plain,
    Aggregate,
    Window,
    Procedure,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

#[derive(Clone)]
pub struct Operator {
    pub schema: String,
    /// One type for a prefix operator, otherwise two.
    pub operands: Vec<Oid>,
    pub result: Oid,
    pub function: Oid,
}

#[derive(Clone, Copy)]
pub struct Cast {
    pub source: Oid,
    pub target: Oid,
    /// As `pg_cast.castcontext`: `i`, `a` or `e`.
    pub context: u8,
    pub coercion: Coercion,
}

impl Catalog {
    pub fn has_schema(&self, name: &str) -> bool {
        self.schemas.contains_key(name)
    }

    pub(crate) fn may_use_schema(&self, name: &str) -> bool {
        self.schemas.get(name) == Some(&true)
    }

    pub fn schemas(&self) -> impl Iterator<Item = &str> {
        self.schemas.keys().map(String::as_str)
    }

    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.relations.by_oid.values().filter(|relation| relation.kind != RelationKind::Composite)
    }

    pub fn relation(&self, oid: Oid) -> Option<&Relation> {
        self.relations.by_oid.get(&oid)
    }

    pub fn relations_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Relation> + use<'a> {
        self.relations.named(name).filter(|relation| relation.kind != RelationKind::Composite)
    }

    pub fn table(&self, name: &TableName) -> Option<&Relation> {
        self.relations_named(&name.name).find(|relation| relation.name.schema == name.schema)
    }

    pub fn function(&self, oid: Oid) -> Option<&Function> {
        self.functions.by_oid.get(&oid)
    }

    pub fn functions(&self) -> impl Iterator<Item = &Function> {
        self.functions.by_oid.values()
    }

    pub fn functions_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Function> + use<'a> {
        self.functions.named(name)
    }

    pub fn operators_named(&self, name: &str) -> &[Operator] {
        self.operators.get(name).map_or(&[], Vec::as_slice)
    }

    /// The operator, with its symbol, that compares the column at `position` of a foreign key of `table`. The
    /// referenced column is on its left.
    pub(crate) fn key_operator(&self, table: Oid, key: &ForeignKey, position: usize) -> Option<(&str, &Operator)> {
        let oid = self.key_operators.get(&(table, key.name.clone()))?.get(position)?;
        let (symbol, place) = self.operator_places.get(oid)?;
        Some((symbol, self.operators_named(symbol).get(*place)?))
    }

    pub fn custom_casts(&self) -> &[Cast] {
        &self.custom_casts
    }

    /// The columns by which each index or partition key of `relation`, or of its first child, finds rows.
    pub(crate) fn keys(&self, relation: &Relation) -> impl Iterator<Item = &Vec<String>> {
        let tables = [Some(relation.oid), relation.children.first().copied()];
        tables.into_iter().filter_map(|oid| self.keys.get(&oid?)).flatten()
    }

    pub(crate) fn row_security(&self) -> &RowSecurity {
        &self.row_security
    }

    /// `relation` first, then all that it inherits from.
    pub fn lineage<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        self.closure(relation, |relation| &relation.parents)
    }

    /// `relation` first, then all that inherits from it.
    pub fn family<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        self.closure(relation, |relation| &relation.children)
    }

    fn closure<'a>(&'a self, start: &'a Relation, step: fn(&Relation) -> &Vec<Oid>) -> Vec<&'a Relation> {
        let (mut found, mut seen, mut next) = (vec![start], std::collections::HashSet::new(), 0);
        while let Some(&relation) = found.get(next) {
            found.extend(step(relation).iter().filter(|&&oid| seen.insert(oid)).filter_map(|&oid| self.relation(oid)));
            next += 1;
        }
        found
    }
}

impl Relation {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn is_system(&self) -> bool {
        self.oid < FIRST_USER_OID
    }
}

impl Generated {
    /// From `attgenerated` and `attidentity`.
    fn of(generated: u8, identity: u8) -> Self {
        match (generated, identity) {
            (b's', _) => Self::Stored,
            (0, b'a') => Self::Identity,
            (0, _) => Self::No,
            _ => Self::Virtual,
        }
    }
}

impl Function {
    pub fn is_built_in(&self) -> bool {
        self.oid < FIRST_USER_OID
    }

    pub fn is_compiled(&self) -> bool {
        matches!(self.language.as_str(), "c" | "internal")
    }

    /// Whether the names in its body are looked up through its caller's `search_path`.
    pub(crate) fn follows_path(&self) -> bool {
        !self.is_built_in() && !self.is_compiled() && self.search_path.is_none()
    }

    /// The body in `source`. The server prints it last, between dollar quotes, unless it is in the standard's form.
    pub(crate) fn body(&self) -> &str {
        let quoted = self.source.split_once("\nAS $").and_then(|(_, rest)| rest.split_once('$'));
        quoted.and_then(|(tag, rest)| rest.trim_end().strip_suffix(&format!("${tag}$"))).unwrap_or(&self.source)
    }
}
