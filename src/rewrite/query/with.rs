//! WITH queries.

use super::Place;
use crate::catalog::types::OPAQUE;
use crate::rewrite::Refusal;
use crate::rewrite::scope::{Item, Output, OutputColumn, WithQuery};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::{Kind, ast};

impl<'a> Walker<'a> {
    pub fn with_clause(&mut self, clause: &mut Option<ast::WithClause>) -> Walk<()> {
        let Some(ast::WithClause { ctes, recursive, location: _ }) = clause else { return Ok(()) };
        let queries = ctes.iter_mut().map(|query| match &mut query.node {
            Some(Kind::CommonTableExpr(query)) => Ok(&mut **query),
            _ => Err(Refusal::not_understood("WITH")),
        });
        let queries = queries.collect::<Walk<Vec<_>>>()?;
        // With RECURSIVE each query sees all of them. Until one has been walked, the worst is assumed of it.
        let unwalked = |query: &ast::CommonTableExpr| {
            let mut output = Output::unknown();
            output.all_mut().for_each(|column| column.tainted = true);
            let column_names = query.aliascolnames.clone();
            WithQuery { name: query.ctename.clone(), column_names, output, has_hazards: true, returns_nothing: false }
        };
        if *recursive {
            self.level().with_queries = queries.iter().map(|query| unwalked(query)).collect();
        }
        for (position, query) in queries.into_iter().enumerate() {
            let place = Place { defines: recursive.then_some((self.levels.len() - 1, position)), ..Place::INNER };
            let hazards = self.tally.hazards;
            let (mut output, returns_nothing) = match query.ctequery.as_deref_mut() {
                Some(select @ ast::Node { node: Some(Kind::SelectStmt(_)) }) => {
                    (self.select_node(Some(select), place)?, false)
                }
                Some(_) if self.levels.len() > 1 && self.origin == Origin::Client => {
                    let message = "WITH clause containing a data-modifying statement must be at the top level";
                    return Err(Refusal::new("0A000", message).at(query.location));
                }
                Some(write) => self.write(write).map(|written| (written.output, written.only_checks))?,
                None => return Err(Refusal::not_understood("WITH")),
            };
            output.rename(&query.aliascolnames);
            let search = query.search_clause.iter().map(|search| &search.search_seq_column);
            let cycle =
                query.cycle_clause.iter().flat_map(|cycle| [&cycle.cycle_mark_column, &cycle.cycle_path_column]);
            let added = |name: &String| OutputColumn { name: name.clone(), type_oid: OPAQUE, ..Default::default() };
            output.columns.extend(search.chain(cycle).map(added));
            if let Some(cycle) = &mut query.cycle_clause {
                // It compares rows, whose fields may have no equality.
                self.note_hazard();
                self.optional(&mut cycle.cycle_mark_value)?;
                self.optional(&mut cycle.cycle_mark_default)?;
            }
            let walked =
                WithQuery { output, has_hazards: self.tally.hazards != hazards, returns_nothing, ..unwalked(query) };
            match self.level().with_queries.get_mut(position) {
                Some(slot) => *slot = walked,
                None => self.level().with_queries.push(walked),
            }
        }
        Ok(())
    }

    /// The recursive branch reads rows that the query has already put out, which are shaped like the first branch's.
    pub(super) fn start_recursion(&mut self, (level, position): (usize, usize), first: &Output) {
        if let Some(query) = self.levels.get_mut(level).and_then(|level| level.with_queries.get_mut(position)) {
            query.output = Output { outer: Vec::new(), ..first.clone() };
            query.output.rename(&query.column_names);
            query.output.all_mut().for_each(|column| (column.tainted, column.fallible) = (false, false));
            query.has_hazards = false;
        }
    }

    /// The item for a name in FROM, if a WITH query in scope has that name.
    pub(super) fn with_query_item(&mut self, range: &mut ast::RangeVar) -> Walk<Option<Item<'a>>> {
        let mut queries = self.levels.iter().rev().flat_map(|level| &level.with_queries);
        let Some(query) = queries.find(|query| range.schemaname.is_empty() && query.name == range.relname) else {
            return Ok(None);
        };
        if query.returns_nothing {
            return Err(Refusal::new(
                "0A000",
                format!("WITH query \"{}\" does not have a RETURNING clause", query.name),
            ));
        }
        // The planner may put the query itself in this place.
        let (output, has_hazards) = (query.output.clone(), query.has_hazards);
        self.reads.extend(&output.outer);
        if has_hazards {
            self.note_hazard();
        }
        Ok(Some(self.new_item(&range.relname, &mut range.alias, output)))
    }
}
