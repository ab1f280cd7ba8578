//! Sub-selects inside expressions.

use super::{Facts, Varies};
use crate::catalog::types::{BOOL, OPAQUE, RECORD};
use crate::rewrite::Refusal;
use crate::rewrite::query::Place;
use crate::rewrite::scope::{Output, OutputColumn, Source};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::ast::{self, SubLinkType};
use crate::sql::{Kind, build};

impl Walker<'_> {
    /// A hazard anywhere inside counts for the whole: the outer row decides which inner rows it meets.
    pub(super) fn subquery(&mut self, select: &mut ast::SelectStmt) -> Walk<(Output, Facts)> {
        let (hazards, aliases) = (self.tally.hazards, self.aliases);
        self.tally.sublinks += 1;
        let output = self.select(select, Place::INNER)?;
        // GROUP BY and DISTINCT match expressions by their text, so equal sub-selects must get equal aliases.
        self.aliases = aliases;
        // One that locks rows is never merged into the query around it, so nothing of it reaches that query's rows.
        let is_apart = self.level().always_asks && output.outer.is_empty() && !select.locking_clause.is_empty();
        let risky = self.tally.hazards != hazards && !is_apart;
        let facts = Facts { reads: output.outer.clone(), risky, lazy: true, ..Facts::of(OPAQUE, Varies::PerRow) };
        Ok((output, facts))
    }

    pub(super) fn sublink(&mut self, link: &mut ast::SubLink) -> Walk<Facts> {
        let kind = link.sub_link_type();
        let Some(Kind::SelectStmt(select)) = link.subselect.as_deref_mut().and_then(|query| query.node.as_mut()) else {
            return Err(Refusal::not_understood("sub-select"));
        };
        let (output, facts) = self.subquery(select)?;
        let first = output.columns.first().map_or(OPAQUE, OutputColumn::settled_type);
        match kind {
            SubLinkType::ExistsSublink => Ok(Facts { type_oid: BOOL, ..facts }),
            SubLinkType::ExprSublink => {
                let facts = Facts { type_oid: if output.columns.len() == 1 { first } else { OPAQUE }, ..facts };
                Ok(if output.at_most_one_row { facts } else { self.hazard(facts) })
            }
            SubLinkType::ArraySublink => Ok(match self.catalog.array_of(first) {
                OPAQUE => self.hazard(facts),
                type_oid => Facts { type_oid, ..facts },
            }),
            SubLinkType::AnySublink | SubLinkType::AllSublink => {
                let left = self.optional(&mut link.testexpr)?;
                let right = match left.fields.is_empty() {
                    true => Facts::of(first, Varies::PerRow),
                    false => Facts {
                        fields: output.columns.iter().map(OutputColumn::settled_type).collect(),
                        ..Facts::of(RECORD, Varies::PerRow)
                    },
                };
                // IN has no operator's name.
                let (mut equals, is_named) = (build::words(["="]), !link.oper_name.is_empty());
                let name = if is_named { &mut link.oper_name } else { &mut equals };
                let (_, is_total) = self.comparison(name, is_named, &left, &right).map_err(|r| r.at(link.location))?;
                // The planner turns the comparison into a join condition, and can move that into the inner table's scan.
                if output.all().any(|column| column.tainted && (column.fallible || !is_total))
                    && self.origin != Origin::PolicyFile
                {
                    self.fence_subselect(select);
                }
                let facts = Facts::around(BOOL, [&left, &facts]);
                Ok(if is_total { facts } else { self.hazard(facts) })
            }
            SubLinkType::Undefined
            | SubLinkType::RowcompareSublink
            | SubLinkType::MultiexprSublink
            | SubLinkType::CteSublink => Err(Refusal::not_understood("sub-select")),
        }
    }

    fn fence_subselect(&mut self, select: &mut ast::SelectStmt) {
        let aliases = self.aliases;
        let name = self.fresh_alias();
        let entry = build::subselect(std::mem::take(select), build::alias(&name), false);
        let source = Source { qualifier: vec![name], fence: Some([None].into()), ..Default::default() };
        *select = build::select_all(self.fence(entry, source, Vec::new()));
        self.aliases = aliases;
    }
}
