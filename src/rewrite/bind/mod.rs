//! The first stage: a parse tree and a catalog to what each name means, with types and collations.
//!
//! It knows no rights. What the statement touches is only listed, as [`Demand`]s.

mod asking;
mod change;
mod demand;
mod expression;
mod from;
mod inline;
mod join;
mod query;
mod routine;
mod scope;
mod source;
mod tree;
mod typing;
mod write;

pub use change::*;
pub use demand::{Demand, Need, Overload, Overloads};
pub use source::{Attribute, Source, SourceId, Sources, cast_node};
pub use tree::*;

use super::budget::Budget;
use super::{Refusable, Refusal, TemporaryTables};
use crate::catalog::{Catalog, Function, Oid, Relation, SearchPath};
use crate::sql::{Kind, Node, ast, build};
use scope::{Item, Scope};
use typing::Typing;

/// Set in the location of a constant that the client wrote, which the cache may then replace with another.
pub const CLIENT_LITERAL: usize = 1 << 30;

/// Who wrote the SQL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// A client whose names stay as they are, and may be ones that the catalog lacks.
    Administrator,
    /// Its names do not follow the client's `search_path`.
    View,
    /// A policy file. The views that it names are not looked into.
    Files,
    /// A function's body, which is only inspected, since the database runs its own copy.
    Body,
}

/// What names mean in a statement.
#[derive(Clone)]
pub struct Context<'a> {
    pub catalog: &'a Catalog,
    pub temporary: &'a TemporaryTables,
    pub origin: Origin,
    pub path: SearchPath,
    /// The `search_path` under which the SQL will run.
    pub client_path: &'a SearchPath,
    /// Errors point into the text.
    pub keeps_locations: bool,
}

/// What the proxy itself adds to the database's functions and relations.
pub trait Supplier {
    /// What takes the place of `xds.name(arguments)`.
    fn function(&mut self, name: &str, arguments: &[Node]) -> Refusable<Option<Node>>;
    fn relation(&mut self, schema: &str, name: &str) -> Refusable<Option<Supplied>>;
    /// Those of its relations, for a hint.
    fn names(&self) -> Vec<&str> {
        Vec::new()
    }
    /// Hears of an operand that, if it is a literal, no other may replace in a cached rewrite.
    fn relies_on(&mut self, _operand: &Node) {}
    /// What takes the place of a call, with arguments of these types, that asks for a privilege.
    fn answer(&mut self, _call: &ast::FuncCall, _types: &[Oid]) -> Refusable<Option<Node>> {
        Ok(None)
    }
    /// What takes the place of a view that lists what the user has a right on.
    fn narrowed(&mut self, _view: &Relation) -> Option<ast::SelectStmt> {
        None
    }
    /// Whether the view goes by its name, and is not looked into.
    fn trusts(&self, _view: &Relation) -> bool {
        false
    }
    /// Whether an SQL function's body is to stand in the place of a call. With `is_nested`, the call is in such a body.
    fn inlines(&self, _function: &Function, _is_nested: bool) -> bool {
        false
    }
    /// Sees, and may change, each call of a function that is neither the proxy's nor `set_config`.
    fn guard(&mut self, _call: &mut ast::FuncCall) {}
    /// Sees, and may change, each call of `set_config`.
    fn set_config(&mut self, call: &mut ast::FuncCall) -> Refusable<()>;
}

pub enum Supplied {
    Query(Box<ast::SelectStmt>),
    /// A table that the catalog does not hold.
    Table(ast::RangeVar, Vec<Attribute>),
}

/// For SQL that can name nothing of the proxy's.
pub struct NoSupplier;

pub struct Bound<'a> {
    pub statement: Statement,
    pub sources: Sources<'a>,
    pub demands: Vec<Demand<'a>>,
    /// The types that the statement gives its parameters, where the client declared none and they can be told.
    pub parameters: Vec<Option<Oid>>,
    /// Why `statement` may not mean what the text does. The text can still go as it is, for the database to judge.
    pub doubt: Option<Refusal>,
    /// It names something that the catalog lacks, which may be newer than the catalog.
    pub doubts_catalog: bool,
    /// The parse tree cannot be printed as it is.
    pub needs_spelling: bool,
}

/// Binds the parts of one statement.
///
/// It also writes into the parse tree: each relation gets its schema, and the proxy's own functions are replaced. A
/// statement that meets nothing hidden is forwarded from that tree.
pub struct Binder<'a, 's> {
    pub sources: Sources<'a>,
    scope: Scope,
    typing: Typing<'a>,
    supplier: &'s mut dyn Supplier,
    budget: &'s Budget,
    doubt: Option<Refusal>,
    needs_spelling: bool,
    /// The views and functions whose definitions are being bound, outermost first.
    definitions: Vec<Oid>,
    /// In a function's body, the row of its arguments.
    arguments: Option<SourceId>,
}

impl<'a, 's> Binder<'a, 's> {
    /// `parameters` are the declared types of `$1` and so on.
    pub fn new(context: Context<'a>, parameters: &[Oid], supplier: &'s mut dyn Supplier, budget: &'s Budget) -> Self {
        let (sources, typing) = (Sources::new(context.catalog), Typing::new(context, parameters));
        Self {
            sources,
            scope: Scope::default(),
            typing,
            supplier,
            budget,
            doubt: None,
            needs_spelling: false,
            definitions: Vec::new(),
            arguments: None,
        }
    }

    /// A query, a write, or else an expression.
    pub fn statement(&mut self, node: &mut Node) -> Refusable<Statement> {
        Ok(match &mut node.node {
            Some(Kind::SelectStmt(select)) => Statement::Query(self.query(select, &[], None)?.into()),
            Some(Kind::InsertStmt(_) | Kind::UpdateStmt(_) | Kind::DeleteStmt(_) | Kind::MergeStmt(_)) => {
                Statement::Write(self.write(node)?.into())
            }
            _ => Statement::Expression(self.expression(node)?),
        })
    }

    pub fn finish(self, statement: Statement) -> Bound<'a> {
        let (parameters, doubts_catalog) = (self.typing.inferred_parameters(), self.typing.doubts_catalog);
        let (sources, demands, doubt) = (self.sources, self.typing.demands.all, self.doubt);
        Bound { statement, sources, demands, parameters, doubt, doubts_catalog, needs_spelling: self.needs_spelling }
    }

    /// A source for a relation that is not looked into.
    pub fn table(&mut self, relation: &'a Relation) -> SourceId {
        let Context { catalog, temporary, .. } = self.typing.context;
        let column = |(position, column): (usize, &crate::catalog::Column)| Attribute {
            name: column.name.clone(),
            type_oid: column.type_oid,
            collation: temporary.collation(catalog, relation, position),
        };
        self.sources.add(Source {
            name: relation.name.name.clone(),
            columns: relation.columns.iter().enumerate().map(column).collect(),
            relation: Some(relation),
            range: Some(build::range_var(&relation.name.schema, &relation.name.name, None)),
            ..Source::default()
        })
    }

    /// Binds SQL that sees the current rows of `rows`, each by the name beside it. Returns what its top level does.
    pub fn on_rows<T>(
        &mut self,
        rows: &[(SourceId, &str)],
        bind: impl FnOnce(&mut Self) -> Refusable<T>,
    ) -> Refusable<(T, Traits)> {
        self.in_level(|binder| {
            for &(source, name) in rows {
                let table = binder.sources.get(source).relation.map(|relation| relation.name.clone());
                let item = Item { table, ..Item::of(&binder.sources, source, name, &[]) };
                binder.scope.level().items.push(item);
            }
            Ok((bind(binder)?, binder.scope.level().traits))
        })
    }

    /// The relation that `range` names. Its schema is written into it. `None` only for an administrator.
    pub fn resolve(&mut self, range: &mut ast::RangeVar) -> Refusable<Option<&'a Relation>> {
        let Context { catalog, temporary, origin, ref path, .. } = self.typing.context;
        if origin == Origin::Administrator {
            return Ok(None);
        }
        let schema = Some(range.schemaname.as_str()).filter(|schema| !schema.is_empty());
        let own = temporary.find(schema, &range.relname).filter(|_| origin == Origin::Client);
        let path = if origin == Origin::Files { &SearchPath::of_policies() } else { path };
        let Some(relation) = own.or_else(|| path.relation(catalog, schema, &range.relname)) else {
            let name = schema.map_or_else(|| range.relname.clone(), |schema| format!("{schema}.{}", range.relname));
            let tables = catalog.relations().map(|relation| relation.name.name.as_str()).chain(self.supplier.names());
            let meant = (origin == Origin::Files).then(|| crate::policy::closest(&range.relname, tables)).flatten();
            let hint =
                meant.map(|meant| format!("did you mean `{}`?", crate::sql::identifier(meant))).unwrap_or_default();
            return Err(Refusal::new("42P01", format!("relation \"{name}\" does not exist"))
                .hint(hint)
                .at(range.location));
        };
        range.schemaname.clone_from(&relation.name.schema);
        Ok(Some(relation))
    }

    pub fn type_name(&mut self, name: &mut ast::TypeName) -> Refusable<Oid> {
        self.typing.type_name(name)
    }

    /// Notes that a table will hold values of this type.
    pub fn stores(&mut self, type_oid: Oid) {
        self.typing.demands.computes_with(self.sources.catalog, type_oid);
    }

    fn origin(&self) -> Origin {
        self.typing.context.origin
    }

    /// Notes a fault that PostgreSQL would find in the text, or something that only it can resolve.
    fn doubt(&mut self, refusal: Refusal) {
        let refusal = if self.typing.context.keeps_locations { refusal } else { refusal.nowhere() };
        self.doubt.get_or_insert(refusal);
    }

    fn nested<T>(&mut self, bind: impl FnOnce(&mut Self) -> Refusable<T>) -> Refusable<T> {
        let _depth = self.budget.descend()?;
        bind(self)
    }

    fn in_level<T>(&mut self, bind: impl FnOnce(&mut Self) -> Refusable<T>) -> Refusable<T> {
        self.scope.enter();
        let result = self.nested(bind);
        self.scope.leave();
        result
    }

    /// Binds with only the level's items from `first` on in sight.
    fn seeing_from<T>(&mut self, first: usize, bind: impl FnOnce(&mut Self) -> Refusable<T>) -> Refusable<T> {
        let outer = std::mem::replace(&mut self.scope.level().visible_from, first);
        let result = bind(self);
        self.scope.level().visible_from = outer;
        result
    }

    /// Binds SQL of another origin, which sees none of the names around it.
    fn within<T>(&mut self, origin: Origin, bind: impl FnOnce(&mut Self) -> Refusable<T>) -> Refusable<T> {
        let path = if origin == Origin::Files { self.typing.context.path.clone() } else { SearchPath::of_policies() };
        let context = Context { origin, path, keeps_locations: false, ..self.typing.context.clone() };
        let outer = (std::mem::replace(&mut self.typing.context, context), std::mem::take(&mut self.scope));
        let arguments = self.arguments.take();
        let result = self.nested(bind).map_err(Refusal::nowhere);
        ((self.typing.context, self.scope), self.arguments) = (outer, arguments);
        result
    }
}

impl Supplier for NoSupplier {
    fn function(&mut self, _: &str, _: &[Node]) -> Refusable<Option<Node>> {
        Ok(None)
    }

    fn relation(&mut self, _: &str, _: &str) -> Refusable<Option<Supplied>> {
        Ok(None)
    }

    fn set_config(&mut self, _: &mut ast::FuncCall) -> Refusable<()> {
        Err(Refusal::denied("it calls set_config", "Only a server method with `checked: false` can."))
    }
}
