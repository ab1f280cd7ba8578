//! Reads a [`Catalog`] from the database.

use tokio_postgres::{Client, Error, IsolationLevel, Row};

use super::definitions::Locked;
use super::*;

/// Any user can hold a lock on a table for as long as they like, so a running proxy does not wait for one.
pub(crate) const SKIP_LOCKS: &str = "SET lock_timeout = '5ms'";
/// Only maintenance locks the catalog's own tables, and not for long.
pub(crate) const WAIT_FOR_LOCKS: &str = "SET lock_timeout = '2s'";

/// A text that changes whenever any transaction has written. It costs far less than a [`fingerprint`].
pub async fn activity(client: &Client) -> Result<String, Error> {
    client.query_typed_one(include_str!("queries/activity.sql"), &[]).await?.try_get(0)
}

/// A text that changes whenever anything does that [`load`] reads.
pub async fn fingerprint(client: &Client) -> Result<String, Error> {
    client.query_typed_one(include_str!("queries/fingerprint.sql"), &[]).await?.try_get(0)
}

pub async fn load(client: &mut Client) -> Result<Catalog, Error> {
    read(client, Locked::Fail).await
}

/// The same without the definitions that a lock holds back, unless the `earlier` catalog has them.
pub(crate) async fn load_unlocked(client: &mut Client, earlier: Option<&Catalog>) -> Result<Catalog, Error> {
    read(client, Locked::Skip(earlier)).await
}

async fn read(client: &mut Client, locked: Locked<'_>) -> Result<Catalog, Error> {
    let start = client.build_transaction().isolation_level(IsolationLevel::RepeatableRead).read_only(true);
    let transaction = start.start().await?;
    // Definitions come out with qualified names, and with constants that read the same under any client's settings.
    let settings = "SET LOCAL search_path = ''; SET LOCAL DateStyle = ISO; SET LOCAL IntervalStyle = iso_8601; \
                    SET LOCAL extra_float_digits = 3; SET LOCAL jit = off";
    transaction.batch_execute(settings).await?;
    let (definitions, texts) = Definitions::read(&transaction, locked).await?;

    type Reader = fn(&mut Catalog, &Row) -> Result<(), Error>;
    let steps: &[(&str, Reader)] = &[
        (include_str!("queries/server.sql"), server),
        (include_str!("queries/formats.sql"), formats::default),
        (include_str!("queries/schemas.sql"), schema),
        (include_str!("queries/relations.sql"), relation),
        (include_str!("queries/columns.sql"), columns),
        (include_str!("queries/dropped.sql"), dropped::gaps),
        (include_str!("queries/constraints.sql"), constraint),
        (include_str!("queries/indexes.sql"), index),
        (include_str!("queries/keys.sql"), key),
        (include_str!("queries/collations.sql"), collation),
        (include_str!("queries/triggers.sql"), trigger),
        (include_str!("queries/types.sql"), data_type),
        (include_str!("queries/functions.sql"), function),
        (include_str!("queries/members.sql"), extensions::member),
        (include_str!("queries/versions.sql"), definitions::version),
        (include_str!("queries/operators.sql"), operator),
        (include_str!("queries/casts.sql"), cast),
        (include_str!("queries/row_security.sql"), row_security::table),
        (include_str!("queries/owners.sql"), row_security::owner),
    ];
    let mut catalog = Catalog::default();
    for &(query, read) in steps {
        transaction.query_typed(query, &[]).await?.iter().try_for_each(|row| read(&mut catalog, row))?;
    }
    transaction.commit().await?;
    catalog.define(definitions, texts);
    Ok(catalog)
}

fn letter(row: &Row, column: &str) -> Result<u8, Error> {
    row.try_get::<_, i8>(column).map(i8::cast_unsigned)
}

fn server(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    catalog.server = Server {
        database: row.try_get("database")?,
        service_account: row.try_get("account")?,
        superuser: row.try_get("superuser")?,
        version: row.try_get("version")?,
        encoding: row.try_get("encoding")?,
        default_time_zone: row.try_get("time_zone")?,
        default_search_path: row.try_get("search_path")?,
        reserved_settings: row.try_get("reserved_settings")?,
        unreadable: row.try_get("unreadable")?,
    };
    catalog.row_security.is_bypassed = row.try_get("bypasses_row_security")?;
    Ok(())
}

fn schema(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    if row.try_get("has_extension")? {
        catalog.extension_schemas.insert(row.try_get("nspname")?);
    }
    catalog.schemas.insert(row.try_get("nspname")?, row.try_get("usable")?);
    Ok(())
}

fn relation(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let view = match row.try_get("has_definition")? {
        true => Some(View {
            definition: String::new(),
            security_barrier: row.try_get("security_barrier")?,
            check_option: match row.try_get("check_option")? {
                Some("local") => CheckOption::Local,
                Some(_) => CheckOption::Cascaded,
                None => CheckOption::None,
            },
        }),
        false => None,
    };
    let relation = Relation {
        oid: row.try_get("oid")?,
        name: TableName { schema: row.try_get("nspname")?, name: row.try_get("relname")? },
        kind: match letter(row, "relkind")? {
            b'p' => RelationKind::Partitioned,
            b'v' => RelationKind::View,
            b'm' => RelationKind::MaterializedView,
            b'f' => RelationKind::Foreign,
            b'S' => RelationKind::Sequence,
            b'c' => RelationKind::Composite,
            _ => RelationKind::Table,
        },
        row_type: row.try_get("reltype")?,
        columns: Vec::new(),
        parents: row.try_get("parents")?,
        children: row.try_get("children")?,
        primary_key: Vec::new(),
        foreign_keys: Vec::new(),
        exclusions: Vec::new(),
        indexed: Vec::new(),
        triggers: Vec::new(),
        view,
        has_rules: row.try_get("has_rules")?,
        changes_updates: row.try_get("changes_updates")?,
        instead_of: row.try_get("instead_of")?,
    };
    catalog.relations.insert(relation.oid, relation.name.name.clone(), relation);
    Ok(())
}

fn columns(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let Some(relation) = catalog.relations.by_oid.get_mut(&row.try_get("attrelid")?) else { return Ok(()) };
    if let Some(collation) = row.try_get("own_collation")? {
        catalog.column_collations.insert((relation.oid, relation.columns.len()), collation);
    }
    if let Some(name) = row.try_get("modified_type")? {
        catalog.modified_types.insert((relation.oid, relation.columns.len()), name);
    }
    relation.columns.push(Column {
        name: row.try_get("attname")?,
        type_oid: row.try_get("atttypid")?,
        generated: Generated::of(letter(row, "attgenerated")?, letter(row, "attidentity")?),
        default: row.try_get("view_default")?,
    });
    Ok(())
}

fn constraint(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let Some(relation) = catalog.relations.by_oid.get_mut(&row.try_get("conrelid")?) else { return Ok(()) };
    let columns: Vec<String> = row.try_get("columns")?;
    if let Some(operators) = row.try_get("conpfeqop")? {
        catalog.key_operators.insert((relation.oid, row.try_get("conname")?), operators);
    }
    match letter(row, "contype")? {
        b'p' => relation.primary_key = columns,
        b'x' => relation.exclusions.push(columns),
        _ => relation.foreign_keys.push(ForeignKey {
            name: row.try_get("conname")?,
            referenced: row.try_get("confrelid")?,
            columns: columns.into_iter().zip(row.try_get::<_, Vec<String>>("referenced")?).collect(),
            firm: row.try_get("firm")?,
            cascades: row.try_get("cascades")?,
        }),
    }
    Ok(())
}

fn index(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let Some(relation) = catalog.relations.by_oid.get_mut(&row.try_get("indrelid")?) else { return Ok(()) };
    relation.indexed.push(row.try_get("attname")?);
    Ok(())
}

fn key(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    catalog.keys.entry(row.try_get("relation")?).or_default().push(row.try_get("columns")?);
    Ok(())
}

fn collation(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let found = collation::CollationName {
        schema: row.try_get("nspname")?,
        name: row.try_get("collname")?,
        is_deterministic: row.try_get("collisdeterministic")?,
    };
    catalog.collations.insert(row.try_get("oid")?, found);
    Ok(())
}

fn trigger(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let Some(relation) = catalog.relations.by_oid.get_mut(&row.try_get("tgrelid")?) else { return Ok(()) };
    relation.triggers.push((row.try_get("tgname")?, row.try_get("tgfoid")?));
    Ok(())
}

fn data_type(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let found = Type {
        oid: row.try_get("oid")?,
        schema: row.try_get("nspname")?,
        name: row.try_get("typname")?,
        kind: match (letter(row, "typtype")?, row.try_get("element")?) {
            (b'd', _) => TypeKind::Domain { base: row.try_get("typbasetype")?, checks: row.try_get("checks")? },
            (b'r', Some(element)) => TypeKind::Range { element },
            (_, Some(element)) => TypeKind::Array { element },
            (b'c', _) => TypeKind::Composite { relation: row.try_get("typrelid")? },
            (b'e', _) => TypeKind::Enum,
            (b'm', _) => TypeKind::Multirange,
            (b'p', _) => TypeKind::Pseudo,
            _ => TypeKind::Base,
        },
        category: letter(row, "typcategory")?,
        preferred: row.try_get("typispreferred")?,
        array: row.try_get("typarray")?,
    };
    catalog.type_collations.extend(row.try_get::<_, Option<Oid>>("collation")?.map(|collation| (found.oid, collation)));
    catalog.types.insert(found.oid, found.name.clone(), found);
    Ok(())
}

fn function(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let kind = match letter(row, "prokind")? {
        b'a' => FunctionKind::Aggregate,
        b'w' => FunctionKind::Window,
        b'p' => FunctionKind::Procedure,
        _ => FunctionKind::Plain,
    };
    let (names, modes): (Vec<String>, Vec<i8>) = (row.try_get("names")?, row.try_get("modes")?);
    let (mut parameters, mut outputs) = (Vec::new(), Vec::new());
    for (position, type_oid) in row.try_get::<_, Vec<Oid>>("types")?.into_iter().enumerate() {
        let parameter = (names.get(position).cloned().unwrap_or_default(), type_oid);
        let mode = modes.get(position).map_or(b'i', |mode| mode.cast_unsigned());
        if matches!(mode, b'o' | b'b' | b't') {
            outputs.push(parameter.clone());
        }
        if matches!(mode, b'i' | b'b' | b'v') || kind == FunctionKind::Procedure {
            parameters.push(parameter);
        }
    }
    let function = Function {
        oid: row.try_get("oid")?,
        schema: row.try_get("nspname")?,
        name: row.try_get("proname")?,
        kind,
        language: row.try_get("lanname")?,
        volatility: match letter(row, "provolatile")? {
            b'i' => Volatility::Immutable,
            b's' => Volatility::Stable,
            _ => Volatility::Volatile,
        },
        leakproof: row.try_get("proleakproof")?,
        parameters,
        defaults: (row.try_get("defaults")?, row.try_get::<_, i16>("pronargdefaults")?.unsigned_abs().into()),
        variadic: Some(row.try_get("provariadic")?).filter(|&oid| oid != 0),
        result: row.try_get("prorettype")?,
        returns_set: row.try_get("proretset")?,
        outputs,
        source: row.try_get("source")?,
        search_path: row.try_get("search_path")?,
        parts: row.try_get("parts")?,
    };
    catalog.functions.insert(function.oid, function.name.clone(), function);
    Ok(())
}

fn operator(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let namesakes = catalog.operators.entry(row.try_get("oprname")?).or_default();
    catalog.operator_places.insert(row.try_get("oid")?, (row.try_get("oprname")?, namesakes.len()));
    namesakes.push(Operator {
        schema: row.try_get("nspname")?,
        operands: row.try_get("operands")?,
        result: row.try_get("oprresult")?,
        function: row.try_get("function")?,
    });
    Ok(())
}

fn cast(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let cast = Cast {
        source: row.try_get("castsource")?,
        target: row.try_get("casttarget")?,
        context: letter(row, "castcontext")?,
        coercion: match letter(row, "castmethod")? {
            b'b' => Coercion::Free,
            b'f' => Coercion::Function(row.try_get("castfunc")?),
            _ => Coercion::Other,
        },
    };
    if matches!(cast.coercion, Coercion::Function(oid) if oid >= FIRST_USER_OID) {
        catalog.custom_casts.push(cast);
    }
    catalog.casts.insert((cast.source, cast.target), cast);
    Ok(())
}
