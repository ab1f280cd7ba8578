//! `CREATE … IF NOT EXISTS`, which applications send at each start, from a user who may create nothing.
//!
//! The client's statement is never sent. A block of the proxy's looks in the database's catalog, and gives either
//! PostgreSQL's notice or the refusal. Only names get into it, as quoted constants.

use super::enforced::Reuse;
use super::{Effects, Enforced, Environment, Refusal, Tokens, command};
use crate::sql::ast::{self, AlterTableType, ObjectType};
use crate::sql::{Kind, Node, identifier, literal, tree};

const DUPLICATE_TABLE: &str = "42P07";
const DUPLICATE_SCHEMA: &str = "42P06";
const DUPLICATE_COLUMN: &str = "42701";
const DUPLICATE_OBJECT: &str = "42710";

/// Something that the statement would create.
struct Object {
    code: &'static str,
    /// How the notice names it, as an expression on the row that is found.
    label: String,
    /// A catalog, and the values that its columns must have.
    catalog: &'static str,
    columns: Vec<(&'static str, String)>,
}

/// What takes the place of `tree`, if that creates nothing which exists already.
pub fn skipped(tree: &Node, tokens: &Tokens, environment: &Environment) -> Option<Enforced> {
    let (tag, objects) =
        objects(tree.node.as_ref()?, environment).filter(|_| !environment.rights.is_administrator())?;
    let refusal = command::refusal(&command::name(tokens));
    let refusal = Refusal { message: format!("{}, unless what it creates exists", refusal.message), ..refusal };
    let (refusal, mut tests, mut notices) = (literal(&refusal.marker()), String::new(), String::new());
    for object in objects {
        let (query, code) = (object.query(), object.code);
        tests += &format!("IF NOT EXISTS ({query}) THEN PERFORM {refusal}::pg_catalog.bool; END IF; ");
        let message = format!("pg_catalog.concat(({query}), ' already exists, skipping')");
        notices += &format!("RAISE NOTICE USING ERRCODE = '{code}', MESSAGE = {message}; ");
    }
    let (block, effects) = (format!("BEGIN {tests}{notices}END"), Effects { tag: Some(tag), ..Effects::default() });
    Some(Enforced::new(format!("DO {}", literal(&block)), tokens.text, effects, Reuse::Never))
}

/// The statement's command tag, and what it creates.
fn objects(kind: &Kind, environment: &Environment) -> Option<(&'static str, Vec<Object>)> {
    let (tag, object) = match kind {
        Kind::CreateStmt(it) if it.if_not_exists => ("CREATE TABLE", Object::permanent(it.relation.as_ref()?)?),
        Kind::CreateForeignTableStmt(it) => {
            let table = it.base_stmt.as_ref().filter(|it| it.if_not_exists)?;
            ("CREATE FOREIGN TABLE", Object::permanent(table.relation.as_ref()?)?)
        }
        Kind::CreateTableAsStmt(it) if it.if_not_exists => {
            let tag =
                if it.objtype() == ObjectType::ObjectTable { "CREATE TABLE AS" } else { "CREATE MATERIALIZED VIEW" };
            (tag, Object::permanent(it.into.as_ref()?.rel.as_ref()?)?)
        }
        Kind::CreateSeqStmt(it) if it.if_not_exists => ("CREATE SEQUENCE", Object::permanent(it.sequence.as_ref()?)?),
        Kind::IndexStmt(it) if it.if_not_exists => {
            let table = table(it.relation.as_ref()?, environment)?;
            let schema =
                format!("(SELECT relnamespace FROM pg_catalog.pg_class WHERE oid OPERATOR(pg_catalog.=) {table})");
            ("CREATE INDEX", Object::relation(&it.idxname, schema))
        }
        Kind::CreateSchemaStmt(it) if it.if_not_exists => {
            let name =
                it.authrole.as_ref().filter(|_| it.schemaname.is_empty()).map_or(&it.schemaname, |it| &it.rolename);
            ("CREATE SCHEMA", Object::new(DUPLICATE_SCHEMA, "schema", name, ("pg_namespace", "nspname")))
        }
        Kind::CreateExtensionStmt(it) if it.if_not_exists => {
            ("CREATE EXTENSION", Object::new(DUPLICATE_OBJECT, "extension", &it.extname, ("pg_extension", "extname")))
        }
        Kind::DefineStmt(it) if it.if_not_exists && it.kind() == ObjectType::ObjectCollation => {
            let (name, schema) = qualified(&it.defnames)?;
            let object = Object::new(DUPLICATE_OBJECT, "collation", name, ("pg_collation", "collname"));
            let encoding = "pg_catalog.format(' for encoding \"%s\"', pg_catalog.pg_encoding_to_char(collencoding))";
            let test = "collencoding OPERATOR(pg_catalog.>=) 0";
            let label = format!("pg_catalog.concat({}, CASE WHEN {test} THEN {encoding} END)", object.label);
            ("CREATE COLLATION", Object { label, ..object.with("collnamespace", schema) })
        }
        Kind::CreateStatsStmt(it) if it.if_not_exists => {
            let (name, schema) = qualified(&it.defnames)?;
            let object = Object::new(DUPLICATE_OBJECT, "statistics object", name, ("pg_statistic_ext", "stxname"));
            ("CREATE STATISTICS", object.with("stxnamespace", schema))
        }
        Kind::AlterEnumStmt(it) if it.skip_if_new_val_exists => {
            let name = Vec::from_iter(tree::words(&it.type_name).into_iter().map(identifier)).join(".");
            let object = Object::new(DUPLICATE_OBJECT, "enum label", &it.new_val, ("pg_enum", "enumlabel"));
            ("ALTER TYPE", object.with("enumtypid", format!("{}::pg_catalog.regtype::pg_catalog.oid", literal(&name))))
        }
        Kind::AlterTableStmt(it) if it.objtype() == ObjectType::ObjectTable => {
            let range = it.relation.as_ref()?;
            let schema = Some(range.schemaname.as_str()).filter(|schema| !schema.is_empty());
            environment.path.relation(&environment.rights.rules.catalog, schema, &range.relname)?;
            let columns = it.cmds.iter().map(|change| Object::column(change, range, environment));
            return Some(("ALTER TABLE", columns.collect::<Option<_>>()?));
        }
        _ => return None,
    };
    Some((tag, vec![object]))
}

impl Object {
    /// `column` is the one of `catalog` that holds the name.
    fn new(code: &'static str, noun: &str, name: &str, (catalog, column): (&'static str, &'static str)) -> Self {
        Self { code, label: literal(&format!("{noun} \"{name}\"")), catalog, columns: vec![(column, literal(name))] }
    }

    fn with(mut self, column: &'static str, value: String) -> Self {
        self.columns.push((column, value));
        self
    }

    fn relation(name: &str, schema: String) -> Self {
        Self::new(DUPLICATE_TABLE, "relation", name, ("pg_class", "relname")).with("relnamespace", schema)
    }

    /// A user does create temporary tables.
    fn permanent(range: &ast::RangeVar) -> Option<Self> {
        let is_permanent = range.relpersistence != "t" && !range.schemaname.starts_with("pg_temp");
        is_permanent.then(|| Self::relation(&range.relname, schema(&range.schemaname)))
    }

    fn column(change: &Node, range: &ast::RangeVar, environment: &Environment) -> Option<Self> {
        let Some(Kind::AlterTableCmd(change)) = &change.node else { return None };
        let Some(Kind::ColumnDef(column)) = &change.def.as_ref()?.node else { return None };
        (change.subtype() == AlterTableType::AtAddColumn && change.missing_ok).then_some(())?;
        let label = literal(&format!("column \"{}\" of relation \"{}\"", column.colname, range.relname));
        let columns = vec![("attname", literal(&column.colname)), ("attrelid", table(range, environment)?)];
        Some(Self { code: DUPLICATE_COLUMN, label, catalog: "pg_attribute", columns })
    }

    fn query(&self) -> String {
        let test = |(column, value): &(&str, String)| format!("{column} OPERATOR(pg_catalog.=) {value}");
        let tests = Vec::from_iter(self.columns.iter().map(test)).join(" AND ");
        format!("SELECT {} FROM pg_catalog.{} WHERE {tests} LIMIT 1", self.label, self.catalog)
    }
}

/// The OID of the schema in which something would be created.
fn schema(written: &str) -> String {
    let name = if written.is_empty() { "pg_catalog.current_schema()".into() } else { literal(written) };
    format!("(SELECT oid FROM pg_catalog.pg_namespace WHERE nspname OPERATOR(pg_catalog.=) {name})")
}

/// A name, and the OID of its schema.
fn qualified(names: &[Node]) -> Option<(&str, String)> {
    let mut words = tree::words(names);
    Some((words.pop()?, schema(words.pop().unwrap_or_default())))
}

/// The OID of a table, unless that is a temporary one of the user's.
fn table(range: &ast::RangeVar, environment: &Environment) -> Option<String> {
    let schema = Some(range.schemaname.as_str()).filter(|schema| !schema.is_empty());
    let name = Vec::from_iter(schema.into_iter().chain([&*range.relname]).map(identifier)).join(".");
    let is_own = environment.temporary.find(schema, &range.relname).is_some();
    (!is_own).then(|| format!("{}::pg_catalog.regclass::pg_catalog.oid", literal(&name)))
}
