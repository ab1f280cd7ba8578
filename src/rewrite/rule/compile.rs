//! One rule as an expression on one row.

use std::collections::BTreeSet;

use super::child::read_from_children;
use super::formats::{Pinner, behind_views};
use super::membership::membership;
use super::{FileSupplier, Key, Parent, Rows, Rule, Rulebook, Way};
use crate::access::{Condition, Constraint, Link, Periods, Shape, Step, Test};
use crate::catalog::types::{BOOL, DATE, OPAQUE, RECORD, TIMESTAMP, TIMESTAMPTZ, UNKNOWN};
use crate::catalog::{FIRST_USER_OID, ForeignKey, Oid, Relation, Volatility};
use crate::policy::{ConstrainedTable, Policy, ValidTimeState};
use crate::rewrite::bind::{
    Binder, Body, Bound, Column, Expr, Field, Form, Group, Member, Need, Query, SourceId, Statement, Traits,
};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{AExprKind, BoolTestType, SubLinkType};
use crate::sql::{Kind, Node, build};

pub struct Compiler<'a, 's> {
    rulebook: &'s Rulebook<'a>,
    pub binder: Binder<'a, 's>,
    relation: &'a Relation,
    pub row: SourceId,
    /// Sources for the same row, as one of a parent or a child of `relation`.
    stand_ins: Vec<SourceId>,
    /// The sub-selects that find one row for one row.
    look_ups: BTreeSet<usize>,
    parent: Option<Parent>,
}

impl<'a, 's> Compiler<'a, 's> {
    /// With `probing`, errors point into the policy files' SQL.
    pub fn new(
        rulebook: &'s Rulebook<'a>,
        relation: &'a Relation,
        supplier: &'s mut FileSupplier<'_, 'a>,
        probing: bool,
    ) -> Self {
        let mut binder = Binder::new(rulebook.context(probing), &[], supplier, &rulebook.budget);
        let row = binder.table(relation);
        Self { rulebook, binder, relation, row, stand_ins: Vec::new(), look_ups: BTreeSet::new(), parent: None }
    }

    /// The row as one of `table`.
    pub fn row_as(&mut self, table: &'a Relation) -> SourceId {
        let source = self.binder.table(table);
        self.stand_ins.push(source);
        source
    }

    pub fn condition(&mut self, condition: &Condition<'a>) -> Refusable<Expr> {
        let row = self.row_as(condition.table);
        let test = match condition.test {
            Test::Policy(constraint) => self.constraint(constraint, row)?,
            Test::Validation { condition, .. } => self.on_rows(&condition.tree, &[row])?,
            Test::Period(state, periods) => self.period(state, periods, row)?,
        };
        if condition.only_in.is_empty() {
            return Ok(test);
        }
        self.parent = None;
        Ok(Expr::any(vec![self.is_stored_outside(&condition.only_in), test]))
    }

    fn is_stored_outside(&self, tables: &[Oid]) -> Expr {
        let tables: Vec<_> = tables.iter().map(ToString::to_string).collect();
        let tables = Expr::closed(build::text(&format!("{{{}}}", tables.join(","))), UNKNOWN);
        let shell = build::operation(AExprKind::AexprOpAll, Node::default(), &["pg_catalog", "<>"], Node::default());
        let table = self.binder.sources.describe(self.row, Field::Named("tableoid".into()));
        Expr::syntax(shell, vec![table, tables], BOOL)
    }

    pub fn mask(&mut self, position: usize) -> Refusable<Expr> {
        let (relation, catalog) = (self.relation, self.binder.sources.catalog);
        let real = self.binder.sources.describe(self.row, Field::At(position));
        let mut value = real.clone();
        for trim in self.rulebook.environment.rights.trimmed(relation).iter().filter(|trim| trim.position == position) {
            let mut shown = self.binder.sources.null_of(relation, position);
            if let Some(mask) = trim.mask {
                let row = self.row_as(trim.table);
                let mask = self.on_rows(&mask.tree, &[row])?;
                // A mask that reads no string has no collation of its own, and takes the column's from the NULL.
                let is_string = |it: &Expr| it.column().is_some() && catalog.category(it.type_oid) == b'S';
                let lacks_collation = is_string(&real) && !mask.holds(&mut |part| is_string(part));
                let mask = self.binder.sources.cast_as_column(mask, real.type_oid, relation, position);
                shown = if lacks_collation { Expr::coalesce(vec![mask, shown]) } else { mask };
            }
            value = match &trim.except {
                Some(except) => Expr::case(vec![(self.condition(except)?, value)], Some(shown)),
                None => shown,
            };
        }
        Ok(value)
    }

    /// An expression of the policy files on rows that it knows by their tables' names.
    pub fn on_rows(&mut self, tree: &Node, rows: &[SourceId]) -> Refusable<Expr> {
        let name =
            |&row: &SourceId| (row, self.binder.sources.get(row).relation.map_or("", |table| table.name.name.as_str()));
        let rows: Vec<_> = rows.iter().map(name).collect();
        let (value, traits) = self.binder.on_rows(&rows, |binder| binder.expression(&mut tree.clone()))?;
        require_one_row_at_a_time(traits).map(|()| value)
    }

    /// A test of the proxy's own on the row.
    pub(super) fn on_written_row(&mut self, test: &Node) -> Refusable<Expr> {
        self.parent = None;
        Ok(self.binder.on_rows(&[(self.row, super::made::ROW)], |binder| binder.expression(&mut test.clone()))?.0)
    }

    fn constraint(&mut self, constraint: &Constraint, row: SourceId) -> Refusable<Expr> {
        if let Shape::Alternatives(alternatives) = &constraint.shape {
            let mut tests = Vec::new();
            for alternative in alternatives {
                let table = self.binder.sources.catalog.relation(alternative.constraint.table);
                let row = self.row_as(table.ok_or_else(|| Refusal::not_understood("policy"))?);
                let test = self.constraint(&alternative.constraint, row)?;
                tests.push(match alternative.within.is_empty() {
                    true => test,
                    false => Expr::all(vec![self.is_stored_outside(&alternative.within).negated(), test]),
                });
            }
            self.parent = None;
            return Ok(Expr::any(tests));
        }
        let (rows, stated) = Rows::of(&self.rulebook.environment.rights.rules.model, constraint)?;
        let (policy, reached) = (rows.policy, Way::to(rows).reaches(self, stated, row)?);
        if let ([chain], false) = (&constraint.chains[..], policy.use_not_exists_join) {
            self.parent =
                self.parent.take().filter(|parent| chain.first().is_some_and(|step| step.parent == parent.table));
            self.parent.iter_mut().for_each(|parent| parent.policy.clone_from(&constraint.policy));
            self.parent = self.parent.take().filter(|parent| self.places_of(parent.table, policy) <= 1);
        } else {
            self.parent = None;
        }
        Ok(match reached.sublink_kind() {
            _ if !policy.use_not_exists_join => reached,
            // Only EXISTS is never NULL.
            Some(SubLinkType::ExistsSublink) => reached.negated(),
            _ => reached.test(BoolTestType::IsNotTrue),
        })
    }

    /// How often the table stands in the tree that the policy states.
    fn places_of(&self, table: Oid, policy: &Policy) -> usize {
        fn count(nodes: &[ConstrainedTable], is_it: &dyn Fn(&crate::policy::TableName) -> bool) -> usize {
            nodes.iter().map(|node| usize::from(is_it(&node.table)) + count(&node.constrained_tables, is_it)).sum()
        }
        let is_it = |name: &_| self.binder.sources.catalog.table(name).is_some_and(|found| found.oid == table);
        usize::from(is_it(&policy.primary_table)) + count(&policy.constrained_tables, &is_it)
    }

    /// The test that `steps` lead from `row` to a row that the policy's query returns.
    pub(super) fn chain(&mut self, rows: Rows, steps: &[Step], row: SourceId, is_one_row: bool) -> Refusable<Expr> {
        let environment = self.rulebook.environment;
        let Some((step, onward)) = steps.split_first() else {
            let test = self.returned_by(rows, row)?;
            // With a list on its own key, a table that is joined by that key is probed once for each value.
            let is_key = |name: &str| self.binder.sources.get(row).relation.is_some_and(|it| it.primary_key == [name]);
            let listed = membership(self.rulebook, &self.binder.sources, &test, row).filter(|it| !is_key(&it.column));
            return match listed {
                Some(listed) => Ok(listed.of(self.column(row, &listed.column)?)),
                None => Ok(self.looked_up(test, is_one_row)),
            };
        };
        let (parent, related) = self.link(step, row)?;
        let table =
            environment.rights.rules.catalog.relation(step.parent).ok_or_else(|| Refusal::not_understood("policy"))?;
        let pairs = self.equated(&related, row, parent);
        // The foreign key proves that the parent exists, and its key is all that the policy asks about.
        if let (Link::Keys { columns, firm: true }, []) = (&step.link, onward)
            && let [(own, key)] = &columns[..]
            && !environment.fills.is_empty()
            && pairs.iter().all(Option::is_some)
        {
            let test = self.returned_by(rows, parent)?;
            if let Some(listed) =
                membership(self.rulebook, &self.binder.sources, &test, parent).filter(|it| it.column == *key)
            {
                return Ok(listed.of(self.column(row, own)?));
            }
        }
        let is_keyed = |key: &String| pairs.iter().flatten().any(|(_, other)| other == key);
        let finds_one = matches!(step.link, Link::Keys { firm: true, .. }) && pairs.iter().all(Option::is_some)
            || !table.primary_key.is_empty() && table.primary_key.iter().all(is_keyed);
        let passes = self.chain(rows, onward, parent, is_one_row && finds_one)?;
        let columns: Option<Vec<_>> = pairs.into_iter().collect();
        self.parent = columns.map(|columns| Parent { policy: String::new(), table: step.parent, columns });
        let exists = self.exists(parent, related, passes);
        Ok(self.looked_up(exists, is_one_row))
    }

    /// A source for the step's parent, and the conditions that relate it to `row`.
    pub fn link(&mut self, step: &Step, row: SourceId) -> Refusable<(SourceId, Vec<Expr>)> {
        self.rulebook.budget.expand(1)?;
        let table =
            self.binder.sources.catalog.relation(step.parent).ok_or_else(|| Refusal::not_understood("policy"))?;
        let (parent, mut related) = (self.binder.table(table), Vec::new());
        match &step.link {
            Link::Condition(condition) => self.on_rows(condition, &[row, parent])?.split_into(&mut related),
            Link::Keys { columns, .. } => {
                let child = self.binder.sources.get(row).relation.ok_or_else(|| Refusal::not_understood("policy"))?;
                let reversed = Vec::from_iter(columns.iter().map(|(own, other)| (other.clone(), own.clone())));
                let find = |from: &'a Relation, to: &Relation, columns: &[_]| {
                    from.foreign_keys.iter().find(|key| key.referenced == to.oid && key.columns == columns)
                };
                related = match (find(child, table, columns), find(table, child, &reversed)) {
                    (Some(key), _) => self.foreign_key(child, key, row, parent)?,
                    (None, Some(key)) => self.foreign_key(table, key, parent, row)?,
                    (None, None) => return Err(Refusal::not_understood("foreign key")),
                };
            }
        }
        Ok((parent, related))
    }

    /// The test that the row `from` of `table` references the row `to`, by the operators that the key itself uses.
    fn foreign_key(
        &mut self,
        table: &Relation,
        key: &ForeignKey,
        from: SourceId,
        to: SourceId,
    ) -> Refusable<Vec<Expr>> {
        let (catalog, path) = (self.binder.sources.catalog, &self.rulebook.environment.path);
        let mut tests = Vec::new();
        for (position, (own, other)) in key.columns.iter().enumerate() {
            let (symbol, operator) =
                catalog.key_operator(table.oid, key, position).ok_or_else(|| Refusal::not_understood("foreign key"))?;
            let mut sides = [self.column(to, other)?, self.column(from, own)?];
            let [referenced, referencing] = &mut sides;
            // The key is compared under the collation of the referenced column.
            let is_exact = catalog.is_deterministic(referenced.collation.meet(referencing.collation));
            if referenced.collation != referencing.collation && !is_exact {
                *referencing = self.binder.sources.collated(std::mem::take(referencing), referenced.collation);
            }
            let types = sides.each_ref().map(|side| side.type_oid);
            let is_meant = |path| matches!(catalog.best_operators(path, &["="], &types)[..], [only] if std::ptr::eq(only, operator));
            if operator.schema == "pg_catalog" && is_meant(path) && is_meant(&self.rulebook.context(false).path) {
                let [referenced, referencing] = sides;
                tests.push(self.binder.equal(referenced, referencing)?);
                continue;
            }
            let typed = |(side, &wanted): (Expr, &_)| match side.type_oid {
                own if own == wanted => side,
                own if catalog.is_polymorphic(wanted) || wanted == RECORD => {
                    self.binder.sources.cast(side, catalog.base(own))
                }
                _ => self.binder.sources.cast(side, wanted),
            };
            let shell =
                build::operation(AExprKind::AexprOp, Node::default(), &[&operator.schema, symbol], Node::default());
            tests.push(Expr::syntax(shell, sides.into_iter().zip(&operator.operands).map(typed).collect(), BOOL));
        }
        Ok(tests)
    }

    pub fn exists(&mut self, parent: SourceId, mut conditions: Vec<Expr>, passes: Expr) -> Expr {
        passes.split_into(&mut conditions);
        let from = Group { conditions, ..Group::of(Member::Table(parent, None)) };
        Expr::sublink(SubLinkType::ExistsSublink, self.binder.sources.select(Vec::new(), from))
    }

    /// For each condition, the two columns if it is a built-in `=` between `row` and `parent`.
    fn equated(&self, related: &[Expr], row: SourceId, parent: SourceId) -> Vec<Option<(String, String)>> {
        let sources = &self.binder.sources;
        let name = |side: &Expr, source| match side.column()? {
            Column { source: own, field: Field::At(position) } if *own == source => {
                Some(sources.get(source).columns.get(*position)?.name.clone())
            }
            _ => None,
        };
        let pair = |condition: &Expr| {
            let [a, b] = condition.equality()?;
            let types = [a.type_oid, b.type_oid];
            let operators = sources.catalog.best_operators(&self.rulebook.context(false).path, &["="], &types);
            // The client's own join of the two would follow the client's time zone.
            let is_steady =
                |oid| sources.catalog.function(oid).is_some_and(|it| it.volatility == Volatility::Immutable);
            let is_built_in = matches!(operators[..], [only] if only.function < FIRST_USER_OID && is_steady(only.function))
                && types.iter().all(|&oid| sources.catalog.base(oid) < FIRST_USER_OID);
            name(a, row).zip(name(b, parent)).or(name(b, row).zip(name(a, parent))).filter(|_| is_built_in)
        };
        related.iter().map(pair).collect()
    }

    /// Notes each EXISTS at the top of `test`, if the row that it tests is the only one.
    pub(super) fn looked_up(&mut self, test: Expr, is_one_row: bool) -> Expr {
        fn note(test: &Expr, look_ups: &mut BTreeSet<usize>) {
            match (test.kind(), &test.form) {
                (_, Form::Query(query)) if !query.limit.is_set() => drop(look_ups.insert(query.id)),
                (Some(Kind::BoolExpr(_)), _) => test.operands().iter().for_each(|part| note(part, look_ups)),
                _ if test.sublink_kind() == Some(SubLinkType::ExistsSublink) => {
                    test.operands().iter().for_each(|query| note(query, look_ups))
                }
                _ => {}
            }
        }
        if is_one_row {
            note(&test, &mut self.look_ups);
        }
        test
    }

    pub fn column(&self, source: SourceId, name: &str) -> Refusable<Expr> {
        let position = self.binder.sources.get(source).columns.iter().position(|column| column.name == name);
        let position = position.ok_or_else(|| Refusal::new("42703", format!("column \"{name}\" does not exist")))?;
        Ok(self.binder.sources.describe(source, Field::At(position)))
    }

    /// The test that the policy's query returns `row`, made without reading that row's table again.
    pub fn returned_by(&mut self, rows: Rows, row: SourceId) -> Refusable<Expr> {
        if rows.policy.tables_with_column.is_some() {
            return self.on_rows(&rows.query.tree, &[row]);
        }
        match self.binder.statement(&mut rows.query.tree.clone())? {
            Statement::Query(query) => self.branch(*query, row),
            _ => Err(Refusal::not_understood("policy")),
        }
    }

    fn branch(&mut self, query: Query, row: SourceId) -> Refusable<Expr> {
        let from = match query.body {
            Body::Set { sides, .. } => {
                let [left, right] = *sides;
                Group {
                    conditions: vec![Expr::any(vec![self.branch(left, row)?, self.branch(right, row)?])],
                    ..Group::default()
                }
            }
            // What the query selects does not matter, as long as it leaves the rows as they are.
            Body::Select(mut select) => {
                require_one_row_at_a_time(select.traits)?;
                let primary =
                    select.from.sources().into_iter().min().ok_or_else(|| Refusal::not_understood("policy"))?;
                take_out(&mut select.from, primary);
                select.from.walk(&mut |part| {
                    if let Form::Column(column, _) = &mut part.form {
                        column.source = if column.source == primary { row } else { column.source };
                    }
                    true
                });
                select.from
            }
            Body::Values(_) => return Err(Refusal::not_understood("policy")),
        };
        if from.members.is_empty() && query.with.queries.is_empty() {
            return Ok(Expr::all(from.conditions));
        }
        let rest = Query { with: query.with, ..self.binder.sources.select(Vec::new(), from) };
        Ok(Expr::sublink(SubLinkType::ExistsSublink, rest))
    }

    /// Both ends are inclusive, and NULL is open. The client's time zone has no say in what the present is.
    fn period(&mut self, state: &ValidTimeState, periods: Periods, row: SourceId) -> Refusable<Expr> {
        let sources = &self.binder.sources;
        let beyond = |name: &str, operator| {
            let end = self.column(row, name)?;
            let (mut now, type_oid) =
                (Expr::call("statement_timestamp", Vec::new(), TIMESTAMPTZ), sources.catalog.base(end.type_oid));
            if type_oid != TIMESTAMPTZ {
                let zone = Expr::closed(build::text(&sources.catalog.server.default_time_zone), UNKNOWN);
                now = Expr::call("timezone", vec![zone, now], TIMESTAMP);
            }
            let now = if type_oid == DATE { sources.cast(now, DATE) } else { now };
            Ok::<_, Refusal>(Expr::built_in(end, operator, now, BOOL))
        };
        let ends = [(periods.past, beyond(&state.to, "<")?), (periods.future, beyond(&state.from, ">")?)].into_iter();
        Ok(match periods.current {
            false => Expr::any(ends.filter(|(is_open, _)| *is_open).map(|(_, end)| end).collect()),
            true => Expr::all(
                ends.filter(|(is_open, _)| !is_open).map(|(_, end)| end.test(BoolTestType::IsNotTrue)).collect(),
            ),
        })
    }

    /// Puts the row in the place of its stand-ins, and gives up the binder.
    pub fn bound(mut self, mut value: Expr) -> Refusable<(Bound<'a>, BTreeSet<String>)> {
        read_from_children(&mut self.binder, self.row, &self.stand_ins, &mut value);
        self.on_own_row(value)
    }

    /// The same for a value that reads no column which the row lacks.
    fn on_own_row(self, mut value: Expr) -> Refusable<(Bound<'a>, BTreeSet<String>)> {
        let (sources, mut reads, mut fault) = (&self.binder.sources, BTreeSet::new(), None);
        value.walk(&mut |part| {
            let Form::Column(Column { source, field }, location) = part.form.clone() else { return true };
            let Some(table) =
                sources.get(source).relation.filter(|_| self.stand_ins.contains(&source) || source == self.row)
            else {
                return true;
            };
            let role = part.role;
            let mut own = |name: &String| {
                reads.insert(name.clone());
                self.column(self.row, name).map_err(|refusal| fault = Some(refusal)).unwrap_or_default()
            };
            *part = match field {
                Field::At(position) => table.columns.get(position).map(|column| own(&column.name)).unwrap_or_default(),
                Field::Row => sources.row_of(table, table.columns.iter().map(|column| own(&column.name)).collect()),
                Field::Named(ref name) => {
                    reads.insert(name.to_string());
                    sources.describe(self.row, field)
                }
                Field::Star => Expr { type_oid: OPAQUE, ..Expr::default() },
            };
            if let Form::Column(_, at) = &mut part.form {
                *at = location;
            }
            part.role = role;
            false
        });
        let mut bound = self.binder.finish(Statement::Expression(value));
        // Left in a predicate, a name that means nothing here could come to mean a column of the client's.
        bound.doubt.take().or(fault).map_or(Ok((bound, reads)), Err)
    }

    pub(super) fn finish(mut self, mut value: Expr, key: &Key) -> Refusable<Rule<'a>> {
        let (rulebook, relation, reads_child) =
            (self.rulebook, self.relation, read_from_children(&mut self.binder, self.row, &self.stand_ins, &mut value));
        let (row, mut parent, look_ups) = (self.row, self.parent.take(), std::mem::take(&mut self.look_ups));
        let (Bound { statement: Statement::Expression(mut value), sources, demands, .. }, reads) =
            self.on_own_row(value)?
        else {
            return Err(Refusal::not_understood("rule"));
        };
        let behind_views = if matches!(key, Key::Shown(_)) { Vec::new() } else { behind_views(rulebook, &demands)? };
        let pinner = Pinner { sources: &sources, demands: &demands, behind_views: &behind_views };
        pinner.pin(&mut value, &rulebook.environment.rights.rules.literals);
        let (path, path_followers) = (&rulebook.environment.path_setting, pinner.path_followers(&mut value));
        // The two sides of that test are printed alike, whatever the settings.
        let is_steady =
            matches!(key, Key::Shown(_)) || pinner.formats(&mut value).is_empty() && path_followers.is_empty();
        if !rulebook.for_display && !is_steady {
            value = match *key {
                Key::Mask(_, position) => pinner.guarded_mask(value, sources.null_of(relation, position), path),
                _ => pinner.guarded_condition(value, &mut rulebook.settings.borrow_mut(), path),
            };
            parent = parent.filter(|_| value.sublink_kind().is_some());
        }
        // A function of the database's own may read any setting.
        let reads_settings = |demand: usize| match demands.get(demand).map(|demand| &demand.need) {
            Some(Need::Overloads(overloads)) => {
                overloads.chosen.iter().any(|it| super::settings::reads_settings(it.function))
            }
            _ => false,
        };
        value.walk(&mut |part| {
            part.role.demand = part.role.demand.filter(|&demand| reads_settings(demand));
            true
        });
        let mut for_one_row = value.clone();
        for_one_row.walk(&mut |part| {
            if let Form::Query(query) = &mut part.form {
                query.is_fenced |= look_ups.contains(&query.id);
            }
            true
        });
        let can_join =
            value.holds(&mut |part| part.sublink_kind().is_some_and(|kind| kind != SubLinkType::ExprSublink));
        Ok(Rule {
            id: 0,
            sources,
            row,
            value,
            for_one_row,
            reads,
            path_followers,
            reads_child,
            can_join,
            parent,
            size: 0,
        })
    }
}

fn require_one_row_at_a_time(traits: Traits) -> Refusable<()> {
    if traits != Traits::default() {
        let message = "an aggregate, a window or a set-returning function cannot stand at the top of a rule";
        return Err(Refusal::unsupported(message, "a rule tests one row at a time; move it into a sub-select"));
    }
    Ok(())
}

/// Takes the primary table out of FROM. Rows that lack it say nothing about it, so no join preserves those.
fn take_out(group: &mut Group, primary: SourceId) {
    let Some(position) = group.members.iter().position(|member| member.sources().contains(&primary)) else { return };
    let Member::Outer(mut outer) = group.members.remove(position) else { return };
    outer.right.conditions.extend(outer.full_on.take().into_iter().flatten());
    if outer.left.sources().contains(&primary) {
        take_out(&mut outer.left, primary);
        return group.members.insert(position, Member::Outer(outer));
    }
    take_out(&mut outer.right, primary);
    outer.right.append(outer.left);
    outer.right.append(std::mem::take(group));
    *group = outer.right;
}
