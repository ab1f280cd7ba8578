//! The statements that make, index, empty and drop a temporary table.

use super::{SCHEMA, is_taken};
use crate::catalog::{Oid, Relation};
use crate::rewrite::pipeline::{Pipeline, Row};
use crate::rewrite::restrict::Reach;
use crate::rewrite::{Action, Refusable, Refusal, Tokens, Touched, command};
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

/// Judges a statement of a kind that only temporary tables allow. Returns false for any other kind.
pub fn define(pipeline: &mut Pipeline, tree: &mut Node, tokens: &Tokens) -> Refusable<bool> {
    if let Some(Kind::SelectStmt(select)) = &mut tree.node {
        let Some(mut into) = select_into(select).take() else { return Ok(false) };
        Definition(pipeline, tokens).table_of_query(&mut into)?;
        pipeline.run(tree)?;
        if let Some(Kind::SelectStmt(select)) = &mut tree.node {
            *select_into(select) = Some(into);
        }
        pipeline.effects.touches.add(Touched::TEMPORARY_TABLES);
        return Ok(true);
    }
    tree.node.as_mut().map_or(Ok(false), |kind| Definition(pipeline, tokens).statement(kind))
}

struct Definition<'p, 'a>(&'p mut Pipeline<'a>, &'p Tokens<'p>);

impl<'a> Definition<'_, 'a> {
    fn statement(&mut self, kind: &mut Kind) -> Refusable<bool> {
        match kind {
            Kind::CreateStmt(create) => self.create_table(create)?,
            Kind::CreateTableAsStmt(create) if create.objtype() == ObjectType::ObjectTable => {
                self.table_of_query(create.into.get_or_insert_default())?;
                let query = create.query.get_or_insert_default();
                if !matches!(query.node, Some(Kind::SelectStmt(_))) {
                    return Err(Refusal::not_understood("query"));
                }
                self.0.run(query)?;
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
        self.0.effects.touches.add(Touched::TEMPORARY_TABLES);
        Ok(true)
    }

    fn create_table(&mut self, create: &mut ast::CreateStmt) -> Refusable<()> {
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
                        _ => self.0.type_name(written)?,
                    };
                    self.0.stores(type_oid)?;
                    columns.push((column.colname.clone(), type_oid));
                    rules.extend(&mut column.constraints);
                }
                // Defaults, checks and indexes would come with functions that nobody has judged.
                Some(Kind::TableLikeClause(like)) if like.options == 0 => {
                    for column in self.0.resolve(like.relation.get_or_insert_default())?.iter().flat_map(|t| &t.columns)
                    {
                        self.0.stores(column.type_oid)?;
                        columns.push((column.name.clone(), column.type_oid));
                    }
                }
                Some(Kind::TableLikeClause(_)) => return Err(not_plain("take more than columns from LIKE")),
                _ => return Err(Refusal::not_understood("column definition")),
            }
        }
        let expressions = rules.into_iter().map(|rule| self.constraint(rule)).collect::<Refusable<Vec<_>>>()?;
        self.stored_expressions(&name, columns, expressions.into_iter().flatten())
    }

    /// Returns the expression that it holds.
    fn constraint<'n>(&self, node: &'n mut Node) -> Refusable<Option<&'n mut Node>> {
        use ConstrType::*;
        let Some(Kind::Constraint(constraint)) = &mut node.node else {
            return Err(Refusal::not_understood("constraint"));
        };
        let is_plain = |option: &Node| matches!(&option.node, Some(Kind::DefElem(option)) if SEQUENCE_OPTIONS.contains(&option.defname.as_str()));
        match constraint.contype() {
            ConstrDefault | ConstrCheck | ConstrGenerated => Ok(constraint.raw_expr.as_deref_mut()),
            ConstrPrimary | ConstrUnique if constraint.indexspace.is_empty() && constraint.indexname.is_empty() => {
                self.require_free_name(&constraint.conname).map(|()| None)
            }
            ConstrPrimary | ConstrUnique => Err(not_plain("name the tablespace or the index of a key")),
            ConstrIdentity if constraint.options.iter().all(is_plain) => Ok(None),
            ConstrIdentity => Err(not_plain("name or place the sequence of an identity")),
            ConstrForeign | ConstrExclusion => Err(not_plain("have a foreign key or an exclusion constraint")),
            ConstrNull
            | ConstrNotnull
            | ConstrAttrDeferrable
            | ConstrAttrNotDeferrable
            | ConstrAttrDeferred
            | ConstrAttrImmediate
            | ConstrAttrEnforced
            | ConstrAttrNotEnforced => Ok(None),
            Undefined => Err(Refusal::not_understood("constraint")),
        }
    }

    fn table_of_query(&mut self, into: &mut ast::IntoClause) -> Refusable<()> {
        self.new_table(&mut into.rel, &into.table_space_name, &into.access_method).map(drop)
    }

    fn new_table(&mut self, range: &mut Option<ast::RangeVar>, tablespace: &str, method: &str) -> Refusable<String> {
        let range = range.as_mut().ok_or_else(|| Refusal::not_understood("table"))?;
        if !matches!((range.relpersistence.as_str(), range.schemaname.as_str()), ("t", "") | ("t" | "p", SCHEMA)) {
            let name = Some(command::name(self.1)).filter(|name| name.starts_with("CREATE"));
            return Err(Refusal::denied(
                format!(
                    "permission denied to create a permanent table with {}",
                    name.as_deref().unwrap_or("SELECT INTO")
                ),
                "Only an administrator changes the schema. Use CREATE TEMPORARY TABLE.",
            ));
        }
        if !tablespace.is_empty() || !method.is_empty() {
            return Err(not_plain("name a tablespace or an access method"));
        }
        if self.0.environment.temporary.0.len() >= MAX_TABLES {
            let message = format!("the connection has {MAX_TABLES} temporary tables already");
            return Err(Refusal::new("53400", message).hint("DROP some."));
        }
        self.require_free_name(&range.relname)?;
        // The name must be free in the schema as it is now.
        self.0.effects.doubts_catalog = true;
        self.0.effects.action = Action::CreateTemporary(range.relname.clone());
        Ok(range.relname.clone())
    }

    fn require_free_name(&self, name: &str) -> Refusable<()> {
        if !is_taken(&self.0.environment.rights.rules, name) {
            return Ok(());
        }
        Err(Refusal::denied(
            format!("permission denied to give a temporary relation the name \"{name}\""),
            "Choose a name that no permanent relation, type or construct has, and that does not start with xds_.",
        ))
    }

    fn create_index(&mut self, index: &mut ast::IndexStmt) -> Refusable<()> {
        let table = self.own_table(index.relation.get_or_insert_default(), "CREATE INDEX")?;
        if !index.table_space.is_empty() {
            return Err(not_plain("name a tablespace"));
        }
        self.require_free_name(&index.idxname)?;
        let columns = table.columns.iter().map(|column| (column.name.clone(), column.type_oid)).collect();
        let expressions = index.index_params.iter_mut().chain(&mut index.index_including_params);
        self.stored_expressions(&table.name.name, columns, expressions.chain(index.where_clause.as_deref_mut()))
    }

    /// Expressions that the table keeps. They run later and unseen, when the user's rights may be other ones.
    fn stored_expressions<'n>(
        &mut self,
        table: &str,
        columns: Vec<(String, Oid)>,
        mut expressions: impl Iterator<Item = &'n mut Node>,
    ) -> Refusable<()> {
        let row = Row { name: table, sent_as: table, columns };
        expressions.try_for_each(|expression| self.0.run_on(expression, &row))?;
        if self.0.judge.reach.get() != Reach::None {
            return Err(not_plain("keep an expression that calls a server method"));
        }
        if !self.0.effects.touches.is_empty() || self.0.effects.flushes_constructs {
            return Err(not_plain("keep an expression that changes the session"));
        }
        Ok(())
    }

    fn own_table(&mut self, range: &mut ast::RangeVar, command: &str) -> Refusable<&'a Relation> {
        let found = self.0.resolve(range).map_err(Refusal::nowhere)?;
        found.filter(|table| table.name.schema == SCHEMA).ok_or_else(|| not_own(command, &range.relname))
    }

    fn drop_own(&mut self, drop: &mut ast::DropStmt) -> Refusable<()> {
        let is_index = drop.remove_type() == ObjectType::ObjectIndex;
        let command = if is_index { "DROP INDEX" } else { "DROP TABLE" };
        for object in &mut drop.objects {
            let Some(Kind::List(names)) = &mut object.node else { return Err(Refusal::not_understood("DROP")) };
            let name = match tree::words(&names.items)[..] {
                [name] | [SCHEMA, name] => name,
                ref other => return Err(not_own(command, &other.join("."))),
            };
            let tables = &self.0.environment.temporary.0;
            let is_own = match is_index {
                true => tables.values().any(|(table, _)| table.indexes.iter().any(|index| index == name)),
                false => tables.contains_key(name),
            };
            let schema = match () {
                () if is_own => SCHEMA,
                () if is_taken(&self.0.environment.rights.rules, name) || is_index && !drop.missing_ok => {
                    return Err(not_own(command, name));
                }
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
