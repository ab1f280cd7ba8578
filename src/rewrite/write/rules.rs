//! What one command on a target is subject to: the rules of the policy files, and each view's WHERE and CHECK OPTION.

use super::check::Check;
use super::target::{Layer, Target};
use crate::access::{Command, Condition};
use crate::catalog::CheckOption;
use crate::rewrite::Refusal;
use crate::rewrite::predicate::Predicate;
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::{Node, build};

#[derive(Default)]
pub(super) struct Rules<'a> {
    pub filters: Vec<Predicate>,
    /// The filters that come from the policy files, for where a row cannot be left out and must fail.
    pub filter_checks: Vec<(Condition<'a>, Check)>,
    pub old_row: Vec<Check>,
    pub new_row: Vec<Check>,
    /// Those of `new_row` that come from the policy files. The others are the same for INSERT and UPDATE.
    pub new_row_conditions: Vec<Condition<'a>>,
}

impl Rules<'_> {
    /// A view's SQL that can fail must only meet the rows that pass the filters beneath it.
    fn add_filter(&mut self, mut filter: Predicate, can_fail: bool) {
        if can_fail && !self.filters.is_empty() {
            let beneath = build::all(self.filters.iter().map(|filter| filter.node.clone()));
            (filter.node, filter.has_sublink) = (build::case(vec![(beneath, filter.node)], None), false);
        }
        self.filters.push(filter);
    }
}

impl Target<'_> {
    /// That an existing row is one that each view shows. Before 18.7 PostgreSQL does not ask that of an upsert, and
    /// then only a security barrier needs it.
    pub(super) fn view_checks(&self, version: i32) -> impl Iterator<Item = Check> {
        let is_barrier = |layer: &Layer| layer.relation.view.as_ref().is_some_and(|view| view.security_barrier);
        self.layers.iter().filter(move |layer| version >= 180_007 || is_barrier(layer)).filter_map(|layer| {
            let message = format!("conflicting row is not visible through view \"{}\"", layer.relation.name.name);
            let (predicate, _) = layer.condition.clone()?;
            Some(Check { predicate, refusal: Refusal::new("55000", message) })
        })
    }
}

impl<'a> Walker<'a> {
    /// `assigned` has the names, in each layer, of each column that the command writes.
    pub(super) fn rules(&mut self, target: &Target<'a>, command: Command, assigned: &[Vec<String>]) -> Walk<Rules<'a>> {
        let mut rules = Rules::default();
        let option = |layer: &Layer| layer.relation.view.as_ref().map_or(CheckOption::None, |view| view.check_option);
        let mut options = Vec::new();
        for (depth, layer) in target.layers.iter().enumerate() {
            if let Some((condition, is_risky)) = &layer.condition {
                let is_cascaded = target.layers.iter().skip(depth).any(|above| option(above) == CheckOption::Cascaded);
                if matches!(command, Command::Insert | Command::Update)
                    && (is_cascaded || option(layer) != CheckOption::None)
                {
                    let message = format!("new row violates check option for view \"{}\"", layer.relation.name.name);
                    options.push(Check { predicate: condition.clone(), refusal: Refusal::new("44000", message) });
                }
                if command != Command::Insert {
                    rules.add_filter(condition.clone(), *is_risky);
                }
            }
            let names: Vec<_> = assigned.iter().filter_map(|names| names.get(depth)).map(String::as_str).collect();
            let written = || names.iter().filter_map(|name| layer.relation.column(name));
            written().try_for_each(|column| self.require_harmless_casts(column.type_oid))?;
            let found =
                self.restrictions(layer.relation, target.with_children || command == Command::Insert, command, &names)?;
            for filter in found.filters {
                let check = self.check(&filter, layer.relation, &layer.row, "an existing")?;
                rules.add_filter(check.predicate.clone(), depth > 0 && layer.row.fallible);
                rules.filter_checks.push((filter, check));
            }
            for condition in &found.old_row_checks {
                rules.old_row.push(self.check(condition, layer.relation, &layer.row, "an existing")?);
            }
            for condition in found.new_row_checks {
                rules.new_row.push(self.check(&condition, layer.relation, &layer.row, "new")?);
                rules.new_row_conditions.push(condition);
            }
        }
        rules.new_row.extend(options);
        Ok(rules)
    }

    /// Makes `filters` the predicates that guard expressions on the target. Returns the conditions that apply them.
    pub(super) fn filter_target(&mut self, target: &Target<'a>, filters: &[Predicate]) -> Vec<Node> {
        self.tally.restricted += usize::from(!filters.is_empty());
        if let Some(source) = self.sources.get_mut(target.source) {
            source.predicates = filters.to_vec();
        }
        self.filter_conditions(filters, true)
    }
}
