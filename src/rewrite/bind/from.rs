//! FROM: relations, sub-selects and functions.

use super::query::renamed;
use super::scope::Item;
use super::typing::outputs_of_call;
use super::{Attribute, Binder, Expr, Field, Group, Lock, Member, Need, Origin, Query, Source, SourceId, Supplied};
use crate::access::Command;
use crate::catalog::types::{INT4, INT8, OPAQUE, RECORD};
use crate::catalog::{Collation, Relation};
use crate::policy::TableName;
use crate::rewrite::budget::VALUES_PER_EXPANSION;
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, JsonTableColumnType};
use crate::sql::{Kind, Node, build, parse_statement, tree};

/// FOR UPDATE and its like on one query level. Each has the entries that it names, with their locations.
#[derive(Default)]
pub(super) struct Locking(Vec<(Lock, Vec<(String, i32)>)>);

impl Locking {
    pub fn new(clauses: &[Node], inherited: &[Lock]) -> Self {
        let own = clauses.iter().filter_map(|clause| {
            let Some(Kind::LockingClause(clause)) = &clause.node else { return None };
            let name = |node: &Node| match &node.node {
                Some(Kind::RangeVar(range)) => Some((range.relname.clone(), range.location)),
                _ => None,
            };
            let (strength, wait_policy) = (clause.strength, clause.wait_policy);
            let lock = Lock { strength, wait_policy, sources: Vec::new(), is_inherited: false };
            Some((lock, clause.locked_rels.iter().filter_map(name).collect()))
        });
        Self(own.chain(inherited.iter().map(|lock| (lock.clone(), Vec::new()))).collect())
    }

    pub fn is_set(&self) -> bool {
        !self.0.is_empty()
    }

    /// The locks on the entry of this name.
    pub fn inherited_by(&self, name: &str) -> Vec<Lock> {
        let covering = self.0.iter().filter(|(_, names)| names.is_empty() || names.iter().any(|it| it.0 == name));
        covering.map(|(lock, _)| Lock { is_inherited: true, ..lock.clone() }).collect()
    }
}

impl<'a> Binder<'a, '_> {
    pub(super) fn from(&mut self, entries: &mut [Node], locking: &Locking) -> Refusable<Group> {
        let mut group = Group::default();
        for entry in entries {
            group.append(self.entry(entry, locking)?);
        }
        Ok(group)
    }

    /// The level's locks, each with the sources that it covers.
    pub(super) fn locks(&mut self, locking: &Locking, from: &Group) -> Vec<Lock> {
        let sources = if locking.is_set() { from.sources() } else { Vec::new() };
        let mut locks = Vec::new();
        for (lock, names) in &locking.0 {
            let is_named = |source: &SourceId, name: &String| self.sources.get(*source).name == *name;
            let covered =
                sources.iter().filter(|it| names.is_empty() || names.iter().any(|(name, _)| is_named(it, name)));
            let covered: Vec<_> = covered.copied().filter(|&source| self.sources.get(source).is_locked).collect();
            if let Some((name, location)) = names.iter().find(|(name, _)| !covered.iter().any(|it| is_named(it, name)))
            {
                let refusal = match self.scope.item(&[name]) {
                    Ok(None) => Refusal::new(
                        "42P01",
                        format!("relation \"{name}\" in FOR UPDATE clause not found in FROM clause"),
                    ),
                    _ => Refusal::new("0A000", format!("FOR UPDATE cannot be applied to \"{name}\"")),
                };
                self.doubt(refusal.at(*location));
            }
            locks.push(Lock { sources: covered, ..lock.clone() });
        }
        locks
    }

    /// Binds one entry and brings it into scope.
    pub(super) fn entry(&mut self, entry: &mut Node, locking: &Locking) -> Refusable<Group> {
        self.nested(|binder| {
            let member = match &mut entry.node {
                Some(Kind::JoinExpr(join)) => return binder.join(join, locking),
                Some(Kind::RangeVar(_)) => binder.named_entry(entry, locking)?,
                Some(Kind::RangeTableSample(_)) => binder.sampled_entry(entry, locking)?,
                Some(Kind::RangeSubselect(subselect)) => binder.subselect_entry(subselect, locking)?,
                Some(Kind::RangeFunction(_) | Kind::RangeTableFunc(_) | Kind::JsonTable(_)) => {
                    binder.function_entry(entry)?
                }
                _ => return Err(Refusal::not_understood("entry of FROM")),
            };
            let columns = member.source().map_or(0, |source| binder.sources.get(source).columns.len());
            binder.budget.expand(1 + columns / VALUES_PER_EXPANSION)?;
            Ok(Group::of(member))
        })
    }

    pub(super) fn show(&mut self, item: Item) {
        let clashes = |other: &Item| {
            other.name == item.name && (other.table.is_none() || item.table.is_none() || other.table == item.table)
        };
        if !item.name.is_empty() && self.scope.level().items.iter().any(clashes) {
            self.doubt(Refusal::new("42712", format!("table name \"{}\" specified more than once", item.name)));
        }
        self.scope.level().items.push(item);
    }

    /// Adds a source that is no relation, and brings it into scope. `columns` is `None` if they are not known.
    pub(super) fn derived(
        &mut self,
        name: &str,
        alias: Option<&ast::Alias>,
        columns: Option<Vec<Attribute>>,
    ) -> SourceId {
        let (name, aliases) = alias.map_or((name, &[][..]), |alias| (&alias.aliasname, &alias.colnames));
        let unknown = Attribute { name: String::new(), type_oid: OPAQUE, collation: Collation::Unknown };
        self.require_aliases(name, aliases.len(), columns.as_ref().map_or(usize::MAX, Vec::len));
        let is_open = columns.is_none();
        let columns = renamed(columns.unwrap_or_else(|| vec![unknown; aliases.len()]), aliases);
        let source = self.sources.add(Source {
            name: name.into(),
            columns,
            is_open,
            aliases: aliases.len(),
            ..Source::default()
        });
        self.show(Item::of(&self.sources, source, name, &[]));
        source
    }

    pub(super) fn require_aliases(&mut self, name: &str, aliases: usize, columns: usize) {
        if aliases > columns {
            let message = format!("table \"{name}\" has {columns} columns available but {aliases} columns specified");
            self.doubt(Refusal::new("42P10", message));
        }
    }

    fn named_entry(&mut self, entry: &mut Node, locking: &Locking) -> Refusable<Member> {
        let Some(Kind::RangeVar(range)) = &mut entry.node else { return Err(Refusal::not_understood("entry of FROM")) };
        let (name, alias) = (range.relname.clone(), range.alias.clone());
        if let Some(query) = self.scope.with_query(&name).filter(|_| range.schemaname.is_empty()) {
            if query.returns_nothing {
                let message = format!("WITH query \"{name}\" does not have a RETURNING clause");
                return Err(Refusal::new("0A000", message).at(range.location));
            }
            query.references += 1;
            let (id, columns) = (query.id, query.columns.clone());
            return Ok(Member::With(self.derived(&name, alias.as_ref(), columns), id));
        }
        if let Some(member) = self.narrowed(range)? {
            return Ok(member);
        }
        let supplied =
            if self.definitions.is_empty() { self.supplier.relation(&range.schemaname, &name)? } else { None };
        let member = match supplied {
            Some(Supplied::Query(mut select)) => {
                let query = self.within(self.origin(), |binder| binder.query(&mut select, &[], None))?;
                let source = self.derived(&name, alias.as_ref(), (!query.is_open).then(|| query.columns.clone()));
                if alias.is_none() && !range.schemaname.is_empty() && self.origin() == Origin::Client {
                    // A column can be named with the schema too, which the text of a sub-select would not allow.
                    let table = TableName { schema: range.schemaname.clone(), name: name.clone() };
                    self.scope.level().items.last_mut().into_iter().for_each(|item| item.table = Some(table.clone()));
                    self.needs_spelling = true;
                }
                *entry = build::subselect(*select, alias.or_else(|| build::alias(&name)), false);
                Member::Query(source, query.into())
            }
            Some(Supplied::Table(table, columns)) => {
                let aliases = alias.as_ref().map(|alias| tree::words(&alias.colnames)).unwrap_or_default();
                let known_as = alias.as_ref().map_or(&name, |alias| &alias.aliasname);
                let source = Source { name: known_as.clone(), columns, range: Some(table), ..Source::default() };
                let source = self.sources.add(source);
                self.show(Item::of(&self.sources, source, known_as, &aliases));
                Member::Table(source, None)
            }
            None => {
                let locks = locking.inherited_by(alias.as_ref().map_or(&name, |alias| &alias.aliasname));
                let command = if locks.is_empty() { Command::Select } else { Command::Update };
                let is_qualified = !range.schemaname.is_empty();
                let member = self.relation(range, &locks)?;
                let source = member.source().unwrap_or_default();
                if let Some(relation) = self.sources.get(source).relation {
                    self.typing.demands.add(Need::Relation { relation, command, assigned: Vec::new(), is_qualified });
                    let in_function = self.definitions.iter().any(|&oid| self.sources.catalog.function(oid).is_some());
                    if in_function && relation.view.is_none() && !relation.is_system() {
                        self.typing.demands.add(Need::Grant(relation, command));
                    }
                }
                let item = self.relation_item(source, range);
                self.show(item);
                return Ok(member);
            }
        };
        member
            .source()
            .and_then(|it| self.sources.get_mut(it))
            .into_iter()
            .for_each(|it| it.construct = Some(name.clone()));
        Ok(member)
    }

    /// A table, or a view with its definition.
    pub(super) fn relation(&mut self, range: &mut ast::RangeVar, locks: &[Lock]) -> Refusable<Member> {
        let relation = self.resolve(range)?;
        let source = match relation {
            Some(relation) => self.table(relation),
            None => self.sources.add(Source { is_open: true, ..Source::default() }),
        };
        let definition =
            relation.filter(|it| it.view.is_some() && self.origin() != Origin::Files && !self.supplier.trusts(it));
        let (definition, doubt) = definition.map(|view| self.definition(view, locks)).transpose()?.unzip();
        let location = self.located(range.location);
        if let Some(source) = self.sources.get_mut(source) {
            source.name.clone_from(range.alias.as_ref().map_or(&range.relname, |alias| &alias.aliasname));
            source.range = Some(ast::RangeVar { alias: None, location, ..range.clone() });
            (source.is_locked, source.doubt) = (!locks.is_empty(), doubt.flatten());
        }
        Ok(definition.map_or(Member::Table(source, None), |query| Member::Query(source, query.into())))
    }

    pub(super) fn relation_item(&mut self, source: SourceId, range: &ast::RangeVar) -> Item {
        let aliases = range.alias.as_ref().map(|alias| tree::words(&alias.colnames)).unwrap_or_default();
        let found = self.sources.get(source);
        let (name, table) =
            (found.name.clone(), found.relation.filter(|_| range.alias.is_none()).map(|it| it.name.clone()));
        self.require_aliases(&name, aliases.len(), if found.is_open { usize::MAX } else { found.columns.len() });
        Item { table, ..Item::of(&self.sources, source, &name, &aliases) }
    }

    /// A view's query, and why it cannot be sent in the view's place, if it cannot.
    fn definition(&mut self, view: &'a Relation, locks: &[Lock]) -> Refusable<(Query, Option<Refusal>)> {
        if self.definitions.contains(&view.oid) {
            let message = format!("infinite recursion detected in rules for relation \"{}\"", view.name.name);
            return Err(Refusal::new("42P17", message));
        }
        self.budget.expand(1)?;
        let Some(Ok(Node { node: Some(Kind::SelectStmt(mut select)) })) =
            view.view.as_ref().map(|view| parse_statement(&view.definition))
        else {
            let refusal = Refusal::not_understood(&format!("view, {}", view.name));
            // Such a view is closed, and `restrict` says why.
            let is_closed = self.sources.catalog.is_view_unread(view.oid) && self.origin() != Origin::Body;
            return if is_closed { Ok((Query::default(), Some(refusal))) } else { Err(refusal) };
        };
        let origin = if self.origin() == Origin::Body { Origin::Body } else { Origin::View };
        let outer = self.doubt.take();
        self.definitions.push(view.oid);
        let query = self.within(origin, |binder| binder.query(&mut select, locks, None));
        self.definitions.pop();
        Ok((query?, std::mem::replace(&mut self.doubt, outer)))
    }

    fn sampled_entry(&mut self, entry: &mut Node, locking: &Locking) -> Refusable<Member> {
        // Its arguments are not lateral, so a name in them means an outer column even if one beside it has that name.
        let beside = self.scope.level().items.len();
        let mut sample = self.seeing_from(beside, |binder| binder.expression(entry))?;
        let Some(Kind::RangeTableSample(clause)) = &mut entry.node else {
            return Err(Refusal::not_understood("sample"));
        };
        // Methods that sample a number of rows, or for a time, count hidden rows.
        if !matches!(tree::words(&clause.method)[..], ["bernoulli" | "system"] | ["pg_catalog", "bernoulli" | "system"])
            && !matches!(self.origin(), Origin::Files | Origin::Administrator)
        {
            let refusal = Refusal::unsupported("this TABLESAMPLE method is not allowed", "Use BERNOULLI or SYSTEM.");
            return Err(refusal.at(clause.location));
        }
        sample.is_volatile = true;
        self.typing.effects += 1;
        match self.named_entry(clause.relation.get_or_insert_default(), locking)? {
            Member::Table(source, _) => Ok(Member::Table(source, Some(sample))),
            other => {
                let message = "TABLESAMPLE clause can only be applied to tables and materialized views";
                self.doubt(Refusal::new("0A000", message));
                Ok(other)
            }
        }
    }

    fn subselect_entry(&mut self, subselect: &mut ast::RangeSubselect, locking: &Locking) -> Refusable<Member> {
        let ast::RangeSubselect { lateral, subquery, alias } = subselect;
        let Some(Kind::SelectStmt(select)) = subquery.as_deref_mut().and_then(|query| query.node.as_mut()) else {
            return Err(Refusal::not_understood("query"));
        };
        if alias.is_none() && self.sources.catalog.server.version < 160_000 {
            self.doubt(Refusal::new("42601", "subquery in FROM must have an alias"));
        }
        let locks = locking.inherited_by(alias.as_ref().map_or("", |alias| &alias.aliasname));
        let first = if *lateral { self.scope.level().visible_from } else { self.scope.level().items.len() };
        let query = self.seeing_from(first, |binder| binder.query(select, &locks, None))?;
        let source = self.derived("", alias.as_ref(), (!query.is_open).then(|| query.columns.clone()));
        self.sources.get_mut(source).into_iter().for_each(|source| source.is_locked = !locks.is_empty());
        Ok(Member::Query(source, query.into()))
    }

    fn function_entry(&mut self, entry: &mut Node) -> Refusable<Member> {
        let mut written = Vec::new();
        if let Some(Kind::RangeFunction(entry)) = &mut entry.node {
            if let Some(inlined) = only_call(entry).map(|call| self.inlined(call)).transpose()?.flatten() {
                return Ok(self.entry_of(inlined, entry.alias.as_ref()));
            }
            spell_out_unnest(entry);
            let first = |pair: &Node| {
                if let Some(Kind::List(pair)) = &pair.node { tree::column_name(pair.items.first()?) } else { None }
            };
            written = entry.functions.iter().map(|pair| first(pair).unwrap_or_default()).collect();
        }
        let value = self.expression(entry)?;
        let (name, alias, columns, scalar) = match &mut entry.node {
            Some(Kind::RangeFunction(entry)) => {
                let name = written.first().cloned().unwrap_or_default();
                if ["user_id", "attribute", "has_role", "flush_constructs"].contains(&name.as_str())
                    || name.ends_with("_privilege")
                {
                    // What has taken the place of the proxy's own function has another name.
                    entry.alias.get_or_insert_with(|| ast::Alias { aliasname: name.clone(), colnames: Vec::new() });
                }
                let (columns, scalar) = self.function_columns(entry, &value, &written)?;
                (name, &entry.alias, columns, scalar)
            }
            Some(Kind::RangeTableFunc(table)) => {
                ("xmltable".into(), &table.alias, Some(self.listed_columns(&mut table.columns)?), false)
            }
            Some(Kind::JsonTable(table)) => {
                ("json_table".into(), &table.alias, Some(self.listed_columns(&mut table.columns)?), false)
            }
            _ => return Err(Refusal::not_understood("entry of FROM")),
        };
        let source = self.derived(&name, alias.as_ref(), columns);
        if scalar {
            // The whole row of a function that returns no row is just its value.
            let only = self.sources.describe(source, Field::At(0));
            self.scope.level().items.last_mut().into_iter().for_each(|item| item.row = only.clone());
        }
        Ok(Member::Function(source, value))
    }

    /// Returns whether the entry is a single value that is no row, too.
    fn function_columns(
        &mut self,
        entry: &mut ast::RangeFunction,
        value: &Expr,
        names: &[String],
    ) -> Refusable<(Option<Vec<Attribute>>, bool)> {
        let declared = self.listed_columns(&mut entry.coldeflist)?;
        let single = entry.alias.as_ref().map(|alias| &alias.aliasname).filter(|_| names.len() == 1);
        let (mut all, mut has_row) = (Some(Vec::new()), false);
        for ((pair, bound), name) in entry.functions.iter_mut().zip(value.operands()).zip(names) {
            let (Some(Kind::List(pair)), Some(call)) = (&mut pair.node, bound.operands().first()) else {
                return Err(Refusal::not_understood("function in FROM"));
            };
            let own = match pair.items.last_mut().and_then(|definitions| definitions.node.as_mut()) {
                Some(Kind::List(definitions)) => self.listed_columns(&mut definitions.items)?,
                _ => declared.clone(),
            };
            let own = Some(own).filter(|own| !own.is_empty());
            let own = own.or_else(|| outputs_of_call(&self.typing.context, call, single.unwrap_or(name)));
            has_row |= call.type_oid == RECORD || self.sources.catalog.fields(call.type_oid).is_some();
            all = all.zip(own).map(|(all, own)| [all, own].concat());
        }
        let number = Attribute { name: "ordinality".into(), type_oid: INT8, collation: Collation::None };
        all.iter_mut().for_each(|all| all.extend(entry.ordinality.then(|| number.clone())));
        let is_scalar = !has_row && all.as_ref().is_some_and(|all| all.len() == 1);
        Ok((all, is_scalar))
    }

    /// The columns that a list defines. PostgreSQL puts a level's own before those of its NESTED paths.
    fn listed_columns(&mut self, definitions: &mut [Node]) -> Refusable<Vec<Attribute>> {
        let (mut columns, mut nested) = (Vec::new(), Vec::new());
        for definition in definitions {
            let (name, written, collate) = match &mut definition.node {
                Some(Kind::JsonTableColumn(path)) if path.coltype() == JsonTableColumnType::JtcNested => {
                    nested.extend(self.nested(|binder| binder.listed_columns(&mut path.columns))?);
                    continue;
                }
                Some(Kind::ColumnDef(column)) => {
                    (&column.colname, &mut column.type_name, column.coll_clause.as_deref())
                }
                Some(Kind::RangeTableFuncCol(column)) => (&column.colname, &mut column.type_name, None),
                Some(Kind::JsonTableColumn(column)) => (&column.name, &mut column.type_name, None),
                _ => return Err(Refusal::not_understood("column definition")),
            };
            // One that is FOR ORDINALITY has no type.
            let type_oid = written.as_mut().map_or(Ok(INT4), |written| self.typing.type_name(written))?;
            let catalog = self.sources.catalog;
            let named = collate.map(|clause| catalog.collation_named(&tree::words(&clause.collname)).implicit());
            columns.push(Attribute {
                name: name.clone(),
                type_oid,
                collation: named.unwrap_or(catalog.type_collation(type_oid)),
            });
        }
        Ok([columns, nested].concat())
    }
}

/// The call, if the entry is that and no more.
fn only_call(entry: &ast::RangeFunction) -> Option<&ast::FuncCall> {
    let [Node { node: Some(Kind::List(pair)) }] = &entry.functions[..] else { return None };
    let [Node { node: Some(Kind::FuncCall(call)) }, Node { node: None }] = &pair.items[..] else { return None };
    (entry.coldeflist.is_empty() && !entry.ordinality).then_some(call)
}

/// `unnest(a, b)` in FROM means `ROWS FROM (unnest(a), unnest(b))`.
fn spell_out_unnest(entry: &mut ast::RangeFunction) {
    for pair in std::mem::take(&mut entry.functions) {
        let items = if let Some(Kind::List(pair)) = &pair.node { &pair.items[..] } else { &[] };
        match items {
            [Node { node: Some(Kind::FuncCall(call)) }, Node { node: None }]
                if tree::words(&call.funcname) == ["unnest"] && call.args.len() > 1 =>
            {
                let single =
                    |array: &Node| build::list(vec![build::call("unnest", vec![array.clone()]), Node::default()]);
                entry.functions.extend(call.args.iter().map(single));
                entry.is_rowsfrom = true;
            }
            _ => entry.functions.push(pair),
        }
    }
}
