//! WHERE and ON: that each filtered table has its predicates, and that the other conditions cannot harm.

use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;

use super::expression::{Seen, absent_table};
use super::scope::{Entry, Filter};
use super::{Verdict, Verifier, require, shape};
use crate::catalog::FIRST_USER_OID;
use crate::rewrite::rule::Rule;
use crate::rewrite::safe::Value;
use crate::sql::ast::{AExprKind, BoolExprType, BoolTestType};
use crate::sql::{Kind, Node, tree};

/// The shapes of the parts of rules that hold.
pub type Held = HashSet<Vec<u8>>;

pub struct Clause {
    /// The positions of the entries that it can name, and of those whose rows it leaves out.
    pub sees: Range<usize>,
    pub filters: Range<usize>,
    pub conditions: Vec<Condition>,
}

/// A part of a clause's AND.
pub struct Condition {
    pub seen: Seen,
    /// The parts of rules that hold wherever it does.
    held: Held,
    /// It is a part of a rule with nothing around it, and has a sub-select of which the planner may make a join.
    may_join: bool,
    /// It is a built-in `=` of these two columns, each by its entry's name and its own.
    link: Option<[(String, String); 2]>,
    /// What holds wherever any of its unsafe parts is evaluated.
    guard: Option<Guard>,
}

#[derive(Default)]
struct Guard {
    held: Held,
    /// Parts of rules that hold unless an outer join has no row of the table named.
    unless_absent: Vec<(String, Held)>,
}

impl<'a> Filter<'a> {
    /// `rule` on the entry called `name`.
    pub fn new(condition: Option<crate::access::Condition<'a>>, rule: Rc<Rule<'a>>, name: &str) -> Self {
        let forms =
            [false, true].map(|for_one_row| conjuncts(&rule.text(name, for_one_row)).into_iter().map(shape).collect());
        Self { condition, rule, forms }
    }

    pub fn is_in(&self, held: &Held) -> bool {
        self.forms.iter().any(|parts| parts.iter().all(|part| held.contains(part)))
    }
}

/// The parts of an AND.
pub fn conjuncts(node: &Node) -> Vec<&Node> {
    match &node.node {
        Some(Kind::BoolExpr(and)) if and.boolop() == BoolExprType::AndExpr => {
            and.args.iter().flat_map(conjuncts).collect()
        }
        _ => vec![node],
    }
}

fn conjuncts_mut(node: &mut Node) -> Vec<&mut Node> {
    if !matches!(&node.node, Some(Kind::BoolExpr(and)) if and.boolop() == BoolExprType::AndExpr) {
        return vec![node];
    }
    tree::Contents::of(node).unwrap_or_default().operands.into_iter().flat_map(conjuncts_mut).collect()
}

/// A test and its result.
type Branch<'n> = (&'n Node, &'n Node);

/// The branches of a CASE that has no subject, and its ELSE.
pub fn branches(node: &Node) -> Option<(Vec<Branch<'_>>, Option<&Node>)> {
    let Some(Kind::CaseExpr(case)) = &node.node else { return None };
    let branches = case.args.iter().map(|when| match &when.node {
        Some(Kind::CaseWhen(when)) if case.arg.is_none() => when.expr.as_deref().zip(when.result.as_deref()),
        _ => None,
    });
    Some((branches.collect::<Option<_>>()?, case.defresult.as_deref()))
}

impl Verifier<'_, '_> {
    /// The parts of rules that hold wherever `node` is true.
    pub(super) fn held(&self, node: &Node) -> Held {
        let of_part = |part: &Node| match (&part.node, self.trusted(part)) {
            (_, Some((shape, _))) => vec![shape],
            (Some(Kind::BooleanTest(test)), _) if test.booltesttype() == BoolTestType::IsTrue => {
                test.arg.iter().flat_map(|tested| self.held(tested)).collect()
            }
            _ => Vec::new(),
        };
        conjuncts(node).into_iter().flat_map(of_part).collect()
    }

    pub(super) fn clause(&mut self, node: Option<&mut Node>, first: usize, filters: Range<usize>) -> Verdict<Clause> {
        let mut conditions = Vec::new();
        for node in node.into_iter().flat_map(conjuncts_mut) {
            let may_join = self.trusted(node).is_some() && has_joinable_sublink(node);
            let (held, link, seen) = (self.held(node), self.link(node), self.expression(node)?);
            let guard = if seen.value.is_none() { self.guard(node)? } else { None };
            conditions.push(Condition { seen, held, may_join, link, guard });
        }
        Ok(Clause { sees: first..self.scope.entries.len(), filters, conditions })
    }

    fn link(&self, node: &Node) -> Option<[(String, String); 2]> {
        let Some(Kind::AExpr(equal)) = &node.node else { return None };
        let side = |side: &Option<Box<Node>>| {
            let [table, name] = tree::column_words(side.as_deref()?)?[..] else { return None };
            let type_oid = self.scope.find(table)?.1.table.as_ref()?.relation.column(name)?.type_oid;
            (self.catalog.base(type_oid) < FIRST_USER_OID).then(|| (table.to_owned(), name.to_owned()))
        };
        let is_equality = equal.kind() == AExprKind::AexprOp && tree::words(&equal.name).last() == Some(&"=");
        Some([side(&equal.lexpr)?, side(&equal.rexpr)?]).filter(|_| is_equality)
    }

    /// Recognises `CASE WHEN guard THEN … END`, a safe comparison with that as an operand, and `coalesce(…, false)`.
    fn guard(&mut self, node: &mut Node) -> Verdict<Option<Guard>> {
        if let Some(([(test, _)], None)) = branches(node).as_ref().map(|(all, otherwise)| (&all[..], otherwise)) {
            return Ok(self.tested(test));
        }
        match &node.node {
            Some(Kind::CoalesceExpr(it))
                if it.args.len() == 2 && tree::constant(it.args.last().unwrap_or(node)).is_some() =>
            {
                return Ok(Some(Guard::default()));
            }
            Some(Kind::AExpr(it)) if it.kind() == AExprKind::AexprOp => {}
            _ => return Ok(None),
        }
        let (mut guards, mut values) = (Vec::new(), Vec::new());
        for operand in tree::Contents::of(node).unwrap_or_default().operands {
            let is_plain = tree::column_words(operand).is_some();
            let stated = self.stated(operand).zip(cast_case(operand).and_then(|test| self.tested(test)));
            let (stated, guard) = stated.unzip();
            guards.extend(guard);
            values.push(if is_plain || guards.len() == 1 && stated.is_none() {
                self.expression(operand)?.value
            } else {
                stated
            });
        }
        let is_safe = values
            .into_iter()
            .collect::<Option<Vec<Value>>>()
            .and_then(|values| self.class.judge(node, values))
            .is_some();
        Ok(guards.pop().filter(|_| is_safe && guards.is_empty()))
    }

    /// What the test of a guard says. It must hold nothing else, since that would be evaluated on hidden rows.
    fn tested(&self, test: &Node) -> Option<Guard> {
        let mut guard = Guard::default();
        for part in conjuncts(test) {
            let (mut part, mut table) = (part, None);
            while let Some(Kind::BoolExpr(or)) = &part.node
                && let ([absent @ .., rest], BoolExprType::OrExpr) = (&or.args[..], or.boolop())
            {
                let names: Vec<_> = absent.iter().map(absent_table).collect::<Option<_>>()?;
                (part, table) = (rest, Some(*names.first().filter(|first| names.iter().all(|name| name == *first))?));
            }
            let Some(Kind::BooleanTest(is_true)) = &part.node else { return None };
            conjuncts(is_true.arg.as_deref()?).into_iter().try_for_each(|part| self.trusted(part).map(drop))?;
            match table {
                Some(table) => guard.unless_absent.push((table.into(), self.held(part))),
                None => guard.held.extend(self.held(part)),
            }
        }
        Some(guard)
    }

    /// Fails unless each filtered table from `first` on has its predicates in a clause that leaves its rows out.
    pub(super) fn require_predicates(&self, first: usize, clauses: &[Clause]) -> Verdict<()> {
        for (position, entry) in self.scope.from(first) {
            let Some(table) = entry.table.as_ref().filter(|_| entry.is_filtered()) else { continue };
            let conditions =
                || clauses.iter().filter(|clause| clause.filters.contains(&position)).flat_map(|it| &it.conditions);
            for filter in &table.filters {
                require(!table.is_locked || !filter.rule.reads_child, "a rule may not find a row that is locked")?;
                // As a join, a predicate would let hidden rows out of the scan.
                let at_scan = table.is_guarded || table.is_sampled;
                let holds = |part: &Vec<u8>| conditions().any(|it| it.held.contains(part) && !(at_scan && it.may_join));
                let links = || conditions().filter(|it| it.seen.value.is_some()).filter_map(|it| it.link.as_ref());
                let is_present = filter.forms.iter().any(|parts| parts.iter().all(holds));
                let is_implied = || !at_scan && self.is_implied((entry, first), filter, &Vec::from_iter(links()));
                require(is_present || is_implied(), &format!("{} lacks a predicate", entry.name))?;
            }
        }
        Ok(())
    }

    /// Whether `links` join each row to a parent that is tested itself, or to a row of its own table that is tested at
    /// an outer level and has the same parents. `first` is the position of its level's first entry.
    fn is_implied(&self, (entry, first): (&Entry, usize), filter: &Filter, links: &[&[(String, String); 2]]) -> bool {
        let Some(parent) = &filter.rule.parent else { return false };
        let own: Vec<_> =
            links.iter().flat_map(|[a, b]| [(a, b), (b, a)]).filter(|(own, _)| own.0 == entry.name).collect();
        own.iter().filter_map(|(_, other)| self.scope.find(&other.0)).any(|(position, other)| {
            let Some(table) = other.table.as_ref().filter(|table| !table.is_guarded) else { return false };
            let is_linked =
                |name: &String, key: &String| own.iter().any(|(a, b)| a.1 == *name && b.0 == other.name && b.1 == *key);
            let is_parent = table.relation.oid == parent.table
                && table.filters.iter().flat_map(|it| &it.condition).any(|it| parent.is_passed_by(it));
            let is_sibling = position < first && table.filters.iter().any(|it| it.rule.id == filter.rule.id);
            is_parent && parent.columns.iter().all(|(name, key)| is_linked(name, key))
                || is_sibling && parent.columns.iter().all(|(name, _)| is_linked(name, name))
        })
    }

    /// Fails unless the rules' settings are worked out before the level reads a row.
    pub(super) fn require_gate(&self, condition: Option<&Clause>) -> Verdict<()> {
        let holds = |gate| condition.into_iter().flat_map(|clause| &clause.conditions).any(|it| it.held.contains(gate));
        require(
            self.settings.as_ref().is_none_or(|(_, gate)| holds(gate)),
            "the rules' settings are not worked out first",
        )
    }

    /// For a level that locks or writes, and has a filtered table. No hidden row leaves its table's scan, and at that
    /// scan the planner may test any condition of the level. So each is safe, or first tests the predicates itself.
    pub(super) fn require_guards(&self, first: usize, clauses: &[Clause]) -> Verdict<()> {
        for (_, entry) in self.scope.from(first) {
            let is_table = entry
                .table
                .as_ref()
                .is_some_and(|table| table.relation.kind != crate::catalog::RelationKind::View || table.is_target);
            let is_closed = (is_table || entry.is_fenced || entry.is_projection) && !entry.is_exposed;
            require(is_closed, &format!("{} is neither a table nor fenced", entry.name))?;
        }
        for (clause, condition) in
            clauses.iter().flat_map(|clause| clause.conditions.iter().map(move |it| (clause, it)))
        {
            require(!condition.seen.is_exposed, "a sub-select with a filtered table has no fence")?;
            let guards = |guard: &Guard| {
                self.scope.from(clause.sees.start).take(clause.sees.len()).all(|(_, entry)| {
                    let mut held = guard.held.clone();
                    held.extend(
                        guard
                            .unless_absent
                            .iter()
                            .filter(|(name, _)| *name == entry.name)
                            .flat_map(|(_, it)| it.clone()),
                    );
                    entry.table.iter().flat_map(|table| &table.filters).all(|filter| filter.is_in(&held))
                })
            };
            let is_harmless = condition.seen.value.is_some() || condition.guard.as_ref().is_some_and(guards);
            require(is_harmless, "an unsafe condition beside a locked table has no guard")?;
        }
        Ok(())
    }

    /// For a level that no hidden row reaches.
    pub(super) fn require_veils(&mut self, clauses: &[Clause]) -> Verdict<()> {
        for Seen { value, tells, is_exposed } in clauses.iter().flat_map(|clause| &clause.conditions).map(|it| &it.seen)
        {
            require(!is_exposed, "a sub-select with a filtered table has no fence")?;
            if value.is_none() && *tells {
                self.loose = Some("an unsafe condition can be tried on the statistics of a filtered table");
            }
        }
        Ok(())
    }
}

impl Clause {
    /// Whether all of its conditions are parts of rules.
    pub fn has_only_rules(&self) -> bool {
        self.conditions.iter().all(|condition| !condition.held.is_empty())
    }

    /// Whether each of its other conditions stands behind a guard.
    pub fn has_only_rules_and_guards(&self) -> bool {
        self.conditions.iter().all(|condition| !condition.held.is_empty() || condition.guard.is_some())
    }
}

/// The test of `(CASE WHEN test THEN … END)::type`, which may have COLLATE.
fn cast_case(node: &Node) -> Option<&Node> {
    match node.node.as_ref()? {
        Kind::CollateClause(clause) => cast_case(clause.arg.as_deref()?),
        Kind::TypeCast(cast) => match branches(cast.arg.as_deref()?)? {
            (all, None) if all.len() == 1 => all.first().map(|(test, _)| *test),
            _ => None,
        },
        _ => None,
    }
}

/// Whether it is EXISTS or IN, or the negation of one.
fn has_joinable_sublink(node: &Node) -> bool {
    match &node.node {
        Some(Kind::BoolExpr(not)) if not.boolop() == BoolExprType::NotExpr => not.args.iter().any(has_joinable_sublink),
        Some(Kind::SubLink(link)) => link.sub_link_type() != crate::sql::ast::SubLinkType::ExprSublink,
        _ => false,
    }
}
