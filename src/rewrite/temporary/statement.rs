//! The statements that make, index, empty and drop a temporary table.

use super::SCHEMA;
use crate::catalog::Relation;
use crate::rewrite::function::Reach;
use crate::rewrite::query::Place;
use crate::rewrite::scope::Output;
use crate::rewrite::walker::{Walk, Walker};
use crate::rewrite::{Action, Refusal, Touched};
use crate::sql::ast::{self, ConstrType, ObjectType};
use crate::sql::{Kind, Node, build, tree};

/// The session keeps a description of each.
const MAX_TABLES: usize = 1000;

const SERIALS: [&str; 6] = ["smallserial", "serial", "bigserial", "serial2", "serial4", "serial8"];

/// The others give an identity's sequence a name, an owner or a persistence.
const SEQUENCE_OPTIONS: [&str; 6] = ["cache", "cycle", "increment", "maxvalue", "minvalue", "start"];

/// The INTO of a SELECT, which a set operation has in its first branch.
fn select_into(select: &mut ast::SelectStmt) -> &mut Option<Box<ast::IntoClause>> {
    let mut first = select;
    while let Some(left) = &mut first.larg {
        first = left;
    }
    &mut first.into_clause
}

impl<'a> Walker<'a> {
    /// Walks a statement of a kind that only temporary tables allow. Returns false for any other kind.
    pub fn temporary_statement(&mut self, kind: &mut Kind) -> Walk<bool> {
        match kind {
            Kind::CreateStmt(create) => self.create_table(create)?,
            Kind::CreateTableAsStmt(create) if create.objtype() == ObjectType::ObjectTable => {
                self.table_of_query(create.into.get_or_insert_default())?;
                self.select_node(create.query.as_deref_mut(), Place::OUTERMOST)?;
            }
            Kind::SelectStmt(select) => {
                let Some(mut into) = select_into(select).take() else { return Ok(false) };
                self.table_of_query(&mut into)?;
                self.select(select, Place::OUTERMOST)?;
                *select_into(select) = Some(into);
            }
            Kind::IndexStmt(index) => self.create_index(index)?,
            Kind::DropStmt(drop) if matches!(drop.remove_type(), ObjectType::ObjectTable | ObjectType::ObjectIndex) => {
                self.drop_own(drop)?
            }
            Kind::TruncateStmt(truncate) => {
                for entry in &mut truncate.relations {
                    let Some(Kind::RangeVar(range)) = &mut entry.node else { return Ok(false) };
                    self.own_table(range, "TRUNCATE")?;
                }
                return Ok(true);
            }
            Kind::VacuumStmt(analyze) if !analyze.is_vacuumcmd && !analyze.rels.is_empty() => {
                for entry in &mut analyze.rels {
                    let Some(Kind::VacuumRelation(entry)) = &mut entry.node else { return Ok(false) };
                    self.own_table(entry.relation.get_or_insert_default(), "ANALYZE")?;
                }
                return Ok(true);
            }
            _ => return Ok(false),
        }
        self.effects.touches.add(Touched::TEMPORARY_TABLES);
        Ok(true)
    }

    fn create_table(&mut self, create: &mut ast::CreateStmt) -> Walk<()> {
        let ast::CreateStmt {
            relation,
            table_elts,
            inh_relations,
            partbound,
            partspec,
            of_typename,
            constraints,
            nnconstraints,
            tablespacename,
            access_method,
            options: _,
            oncommit: _,
            if_not_exists: _,
        } = create;
        let name = self.new_table(relation, tablespacename, access_method)?;
        if !inh_relations.is_empty() || partbound.is_some() || partspec.is_some() || of_typename.is_some() {
            return Err(not_plain("inherit, be partitioned or be OF a type"));
        }
        let (mut columns, mut rules) = (Vec::new(), Vec::from_iter(constraints.iter_mut().chain(nnconstraints)));
        for element in table_elts {
            if matches!(element.node, Some(Kind::Constraint(_))) {
                rules.push(element);
                continue;
            }
            match &mut element.node {
                Some(Kind::ColumnDef(column)) if column.raw_default.is_none() && column.fdwoptions.is_empty() => {
                    let written = column.type_name.get_or_insert_default();
                    let type_oid = match tree::words(&written.names)[..] {
                        [name] if SERIALS.contains(&name) => crate::catalog::types::OPAQUE,
                        _ => self.type_name(written)?,
                    };
                    self.require_harmless_casts(type_oid)?;
                    columns.push((column.colname.clone(), type_oid));
                    rules.extend(&mut column.constraints);
                }
                // Defaults, checks and indexes would come with functions that nobody has judged.
                Some(Kind::TableLikeClause(like)) if like.options == 0 => {
                    for column in self.resolve(like.relation.get_or_insert_default())?.iter().flat_map(|t| &t.columns) {
                        self.require_harmless_casts(column.type_oid)?;
                        columns.push((column.name.clone(), column.type_oid));
                    }
                }
                Some(Kind::TableLikeClause(_)) => return Err(not_plain("take more than columns from LIKE")),
                _ => return Err(Refusal::not_understood("column definition")),
            }
        }
        let row = Output::of(columns.iter().map(|(name, oid)| (name.as_str(), *oid)));
        self.stored_expressions(&name, &row, |walker| rules.into_iter().try_for_each(|rule| walker.constraint(rule)))
    }

    fn constraint(&mut self, node: &mut Node) -> Walk<()> {
        use ConstrType::*;
        let Some(Kind::Constraint(constraint)) = &mut node.node else {
            return Err(Refusal::not_understood("constraint"));
        };
        let is_plain = |option: &Node| matches!(&option.node, Some(Kind::DefElem(option)) if SEQUENCE_OPTIONS.contains(&option.defname.as_str()));
        match constraint.contype() {
            ConstrDefault | ConstrCheck | ConstrGenerated => self.optional(&mut constraint.raw_expr).map(drop),
            ConstrPrimary | ConstrUnique if constraint.indexspace.is_empty() && constraint.indexname.is_empty() => {
                self.require_free_name(&constraint.conname)
            }
            ConstrPrimary | ConstrUnique => Err(not_plain("name the tablespace or the index of a key")),
            ConstrIdentity if constraint.options.iter().all(is_plain) => Ok(()),
            ConstrIdentity => Err(not_plain("name or place the sequence of an identity")),
            ConstrForeign | ConstrExclusion => Err(not_plain("have a foreign key or an exclusion constraint")),
            ConstrNull
            | ConstrNotnull
            | ConstrAttrDeferrable
            | ConstrAttrNotDeferrable
            | ConstrAttrDeferred
            | ConstrAttrImmediate
            | ConstrAttrEnforced
            | ConstrAttrNotEnforced => Ok(()),
            Undefined => Err(Refusal::not_understood("constraint")),
        }
    }

    fn table_of_query(&mut self, into: &mut ast::IntoClause) -> Walk<()> {
        self.new_table(&mut into.rel, &into.table_space_name, &into.access_method).map(drop)
    }

    fn new_table(&mut self, range: &mut Option<ast::RangeVar>, tablespace: &str, method: &str) -> Walk<String> {
        let range = range.as_mut().ok_or_else(|| Refusal::not_understood("table"))?;
        if !matches!((range.relpersistence.as_str(), range.schemaname.as_str()), ("t", "") | ("t" | "p", SCHEMA)) {
            return Err(Refusal::denied(
                "permission denied to create a permanent table",
                "Only an administrator changes the schema. Use CREATE TEMPORARY TABLE.",
            ));
        }
        if !tablespace.is_empty() || !method.is_empty() {
            return Err(not_plain("name a tablespace or an access method"));
        }
        if self.environment.temporary.0.len() >= MAX_TABLES {
            let message = format!("the connection has {MAX_TABLES} temporary tables already");
            return Err(Refusal::new("53400", message).hint("DROP some."));
        }
        self.require_free_name(&range.relname)?;
        // The name must be free in the schema as it is now.
        self.effects.doubts_catalog = true;
        self.effects.action = Action::CreateTemporary(range.relname.clone());
        Ok(range.relname.clone())
    }

    fn require_free_name(&self, name: &str) -> Walk<()> {
        if !self.is_taken(name) {
            return Ok(());
        }
        Err(Refusal::denied(
            format!("permission denied to give a temporary relation the name \"{name}\""),
            "Choose a name that no permanent relation, type or construct has, and that does not start with xds_.",
        ))
    }

    fn create_index(&mut self, index: &mut ast::IndexStmt) -> Walk<()> {
        let table = self.own_table(index.relation.get_or_insert_default(), "CREATE INDEX")?;
        if !index.table_space.is_empty() {
            return Err(not_plain("name a tablespace"));
        }
        self.require_free_name(&index.idxname)?;
        self.stored_expressions(&table.name.name, &Output::of_relation(table), |walker| {
            walker.expressions(&mut index.index_params)?;
            walker.expressions(&mut index.index_including_params)?;
            walker.optional(&mut index.where_clause).map(drop)
        })
    }

    /// Walks expressions that the table keeps. They run later and unseen, when the user's rights may be other ones.
    fn stored_expressions(&mut self, table: &str, row: &Output, walk: impl FnOnce(&mut Self) -> Walk<()>) -> Walk<()> {
        self.in_level(|walker| {
            let item = walker.register(table.into(), vec![table.into()], row);
            walker.level().items.push(item);
            walk(walker)
        })?;
        if self.reach != Reach::None {
            return Err(not_plain("keep an expression that calls a server method"));
        }
        if !self.effects.touches.is_empty() || self.effects.flushes_constructs {
            return Err(not_plain("keep an expression that changes the session"));
        }
        Ok(())
    }

    fn own_table(&mut self, range: &mut ast::RangeVar, command: &str) -> Walk<&'a Relation> {
        let found = self.resolve(range).map_err(Refusal::nowhere)?;
        found.filter(|table| table.name.schema == SCHEMA).ok_or_else(|| not_own(command, &range.relname))
    }

    fn drop_own(&mut self, drop: &mut ast::DropStmt) -> Walk<()> {
        let is_index = drop.remove_type() == ObjectType::ObjectIndex;
        for object in &mut drop.objects {
            let Some(Kind::List(names)) = &mut object.node else { return Err(Refusal::not_understood("DROP")) };
            let name = match tree::words(&names.items)[..] {
                [name] | [SCHEMA, name] => name,
                ref other => return Err(not_own("DROP", &other.join("."))),
            };
            let tables = &self.environment.temporary.0;
            let is_own = match is_index {
                true => tables.values().any(|(table, _)| table.indexes.iter().any(|index| index == name)),
                false => tables.contains_key(name),
            };
            let schema = match () {
                () if is_own => SCHEMA,
                () if self.is_taken(name) || is_index && !drop.missing_ok => return Err(not_own("DROP", name)),
                // Nothing there can be dropped, so the database gives its usual notice.
                () if drop.missing_ok => "pg_catalog",
                () => return Err(Refusal::new("42P01", format!("table \"{name}\" does not exist"))),
            };
            names.items = build::words([schema, name]);
        }
        Ok(())
    }
}

fn not_plain(what: &str) -> Refusal {
    Refusal::denied(format!("permission denied: a temporary table cannot {what}"), "Leave that out.")
}

fn not_own(command: &str, name: &str) -> Refusal {
    Refusal::denied(
        format!("permission denied for {command}: \"{name}\" is not a temporary relation of yours"),
        "Only an administrator runs this on any other.",
    )
}
