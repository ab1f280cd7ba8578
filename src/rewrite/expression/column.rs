//! References to columns and to whole rows.

use std::rc::Rc;

use super::{Facts, Varies};
use crate::catalog::types::{CID, OID, OPAQUE, TID, XID};
use crate::catalog::{Oid, Relation};
use crate::rewrite::Refusal;
use crate::rewrite::scope::{Column, Item, Read, Shape, Spelling};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::ast::AExprKind;
use crate::sql::{Kind, Node, build, tree};

const SYSTEM_COLUMNS: [(&str, Oid); 6] =
    [("tableoid", OID), ("ctid", TID), ("xmin", XID), ("xmax", XID), ("cmin", CID), ("cmax", CID)];

pub fn system_column(name: &str) -> Option<Oid> {
    SYSTEM_COLUMNS.iter().find(|(own, _)| *own == name).map(|(_, type_oid)| *type_oid)
}

/// Those that a text may name, and then `tableoid` too, which tells a row from an outer join's NULLs.
pub fn system_columns_in(may_name: impl Fn(&str) -> bool) -> Vec<&'static str> {
    let names = || SYSTEM_COLUMNS.into_iter().map(|(name, _)| name);
    names().filter(|&name| may_name(name) || name == "tableoid" && names().any(&may_name)).collect()
}

impl<'a> Walker<'a> {
    pub(super) fn column_reference(&mut self, node: &mut Node) -> Walk<Facts> {
        let Some(Kind::ColumnRef(reference)) = &node.node else { return Err(Refusal::not_understood("column")) };
        let (location, is_star) = (reference.location, tree::is_star(node));
        let names = tree::words(&reference.fields);
        let resolved = match names.split_last() {
            _ if is_star => match self.item(&names).cloned() {
                Some(item) => self.whole_row(&item, true),
                None => self.unresolved(&names),
            },
            Some((name, [])) => self.bare_column(name),
            Some((name, qualifier)) => self.qualified_column(qualifier, name),
            None => Err(Refusal::not_understood("column")),
        };
        let (facts, replacement) = resolved.map_err(|refusal| refusal.at(location))?;
        if let Some(replacement) = replacement {
            *node = replacement;
            if let Some(Kind::ColumnRef(reference)) = &mut node.node {
                reference.location = location;
            }
        }
        Ok(facts)
    }

    /// The item that `table`, `schema.table` or `database.schema.table` names.
    pub fn item(&self, qualifier: &[&str]) -> Option<&Item<'a>> {
        let matches = |item: &&Item| match qualifier {
            [name] => item.name == *name,
            [.., schema, name] => item.relation.is_some_and(|r| r.name.schema == *schema && r.name.name == *name),
            [] => false,
        };
        self.in_sight().flatten().find(matches)
    }

    fn bare_column(&mut self, name: &str) -> Walk<(Facts, Option<Node>)> {
        let is_stored_in = |table: &Relation| table.column(name).is_some() || system_column(name).is_some();
        let conceals = |item: &Item| matches!(item.shape, Shape::Translated(table) if is_stored_in(table));
        let (mut found, mut passed_open, mut is_concealed) = (Vec::new(), false, false);
        let mut depth = self.levels.len();
        for items in self.in_sight() {
            depth -= 1;
            is_concealed |= items.iter().any(conceals);
            for item in items.iter().filter(|item| item.columns_visible) {
                found.extend(columns_named(item, name));
            }
            if !found.is_empty() {
                break;
            }
            passed_open |= items.iter().any(|item| item.open && item.columns_visible);
        }
        let strict = is_concealed || self.origin == Origin::PolicyFile;
        match found.as_slice() {
            [column] if passed_open && strict && system_column(name).is_none() => self.past_unknown(column, depth),
            [column] if !passed_open || is_concealed => {
                let shadowed = |qualifier: &[String]| {
                    let nearest = self.in_sight().flatten().find(|item| item.qualifier.last() == qualifier.last());
                    nearest
                        .is_some_and(|item| item.qualifier == qualifier && columns_named(item, name).next().is_none())
                };
                // Should the walk be wrong about an inner entry's columns, the name must not fall through to that table.
                let is_exposed = system_column(name).is_some() || self.in_sight().flatten().any(conceals);
                let spelled = match &column.spelling {
                    Spelling::Replaced(_) => true,
                    Spelling::Qualified(qualifier) => (strict || is_exposed) && !shadowed(qualifier),
                    Spelling::Bare => false,
                };
                if is_concealed && !spelled {
                    return Err(ambiguous(name));
                }
                Ok((self.read(column), spelled.then(|| column.reference())))
            }
            [_, _, ..] if strict => Err(ambiguous(name)),
            [] if is_concealed => Err(missing(name)),
            [] => match self.item(&[name]).cloned() {
                // In a predicate, the bare name could be a column of the client's.
                Some(item) if !passed_open || strict || !matches!(item.shape, Shape::Table | Shape::Derived) => {
                    self.whole_row(&item, false)
                }
                _ => self.unresolved(&[name]),
            },
            _ => Ok((self.anything_in_sight(), None)),
        }
    }

    /// A bare name that means `column`, at the level `depth`, unless a nearer entry has one of that name too.
    fn past_unknown(&mut self, column: &Rc<Column>, depth: usize) -> Walk<(Facts, Option<Node>)> {
        if self.origin != Origin::PolicyFile {
            let message = format!("xds cannot tell which table \"{}\" is a column of", column.name);
            return Err(Refusal::unsupported(message, "Write the table's name before it."));
        }
        if let (Some(level), Spelling::Replaced(_)) = (self.levels.get_mut(depth), &column.spelling)
            && level.named_past_unknown.iter().all(|other| other.name != column.name)
        {
            level.named_past_unknown.push(column.clone());
        }
        Ok((self.anything_in_sight(), None))
    }

    fn qualified_column(&mut self, qualifier: &[&str], name: &str) -> Walk<(Facts, Option<Node>)> {
        let Some(item) = self.item(qualifier).cloned() else {
            self.require_attribute_functions(name)?;
            return self.unresolved(&[qualifier, &[name]].concat());
        };
        let found: Vec<_> = columns_named(&item, name).collect();
        let is_translated = matches!(item.shape, Shape::Translated(_));
        let respelled = self.is_respelled(&item, qualifier)?.then(|| build::column(&item.qualifier, name));
        match found.as_slice() {
            [column] if is_translated => Ok((self.read(column), Some(column.reference()))),
            [column] => Ok((self.read(column), respelled)),
            [] if self.is_call_on_row(&item, name) => {
                let (row, value) = self.whole_row(&item, false)?;
                Ok((self.attribute_call(&row, name)?, value.map(|value| build::field(value, Some(name)))))
            }
            [] if is_translated || self.origin == Origin::PolicyFile && !item.open => {
                Err(Refusal::new("42703", format!("column {}.{name} does not exist", item.name)))
            }
            _ if is_translated => Err(ambiguous(name)),
            _ => {
                self.require_attribute_functions(name)?;
                self.effects.doubts_catalog |= !item.open;
                Ok((self.read_unknown(item.reads), respelled))
            }
        }
    }

    /// Whether `item.name` can be a call, on a row that the forwarded SQL has to put together.
    fn is_call_on_row(&self, item: &Item, name: &str) -> bool {
        let mut functions = self.catalog.functions_named(name);
        matches!(item.shape, Shape::Substituted(_) | Shape::Translated(_))
            && self.origin != Origin::PolicyFile
            && functions.any(|function| {
                function
                    .parameters
                    .first()
                    .is_some_and(|(_, first)| self.catalog.implicit_coercion(item.row_type, *first).is_some())
            })
    }

    /// Whether the forwarded SQL must call `item` something other than `written`.
    pub fn is_respelled(&self, item: &Item, written: &[&str]) -> Walk<bool> {
        let is_renamed = item.qualifier.last() != Some(&item.name);
        let lost_schema = written.len() > 1 && item.qualifier.len() == 1 && !matches!(item.shape, Shape::Table);
        if lost_schema && !is_renamed && self.item(&[&item.name]).is_some_and(|nearest| nearest.reads != item.reads) {
            let message = format!("two entries of FROM are named \"{}\"", item.name);
            return Err(Refusal::unsupported(message, "Give one of them an alias."));
        }
        Ok(is_renamed || lost_schema)
    }

    fn whole_row(&mut self, item: &Item<'a>, is_star: bool) -> Walk<(Facts, Option<Node>)> {
        let row = Column {
            name: String::new(),
            type_oid: item.row_type,
            reads: item.reads.clone(),
            fallible: item.fallible,
            spelling: Spelling::Bare,
        };
        let facts = self.read(&row);
        // Inside a function, `t.*` is the whole row, and no column named `t` can take its place.
        let whole = || build::star(&item.qualifier);
        let replacement = match item.shape {
            Shape::Translated(_) => {
                let row = self.typed(build::row(item.columns.iter().map(|c| c.reference()).collect()), item.row_type);
                let source = item.reads.first().and_then(|read| self.sources.get(read.source));
                Some(if source.is_some_and(|source| source.nullable) { item.if_present(row) } else { row })
            }
            Shape::Substituted(_) => {
                let exists = build::operation(AExprKind::AexprDistinct, whole(), &["="], build::null());
                Some(build::case(vec![(exists, self.typed(whole(), item.row_type))], None))
            }
            // In a predicate, the bare name would mean any column of that name in the client's statement.
            _ if item.qualifier.last() == Some(&item.name) && self.origin != Origin::PolicyFile => None,
            _ if is_star => Some(whole()),
            // Either keeps a select list from spelling the star out. The cast also keeps a record's fields known.
            _ if item.row_type == OPAQUE => Some(build::coalesce(vec![whole()])),
            _ => Some(build::cast(whole(), "pg_catalog", "record")),
        };
        Ok((facts, replacement))
    }

    pub fn read(&mut self, column: &Column) -> Facts {
        self.reads.extend(&column.reads);
        let facts =
            Facts { reads: column.reads.clone(), is_column: true, ..Facts::of(column.type_oid, Varies::PerRow) };
        if column.fallible { self.hazard(facts) } else { facts }
    }

    fn read_unknown(&mut self, reads: Vec<Read>) -> Facts {
        self.read(&Column { name: String::new(), type_oid: OPAQUE, reads, fallible: true, spelling: Spelling::Bare })
    }

    pub fn anything_in_sight(&mut self) -> Facts {
        self.read_unknown(self.in_sight().flatten().flat_map(|item| item.reads.iter().copied()).collect())
    }

    /// A name that is in no known item: a column of a function, one that is newer than the catalog, or a mistake.
    fn unresolved(&mut self, names: &[&str]) -> Walk<(Facts, Option<Node>)> {
        let may_exist = names.len() == 1 && self.in_sight().flatten().any(|item| item.open);
        // Left in a predicate, the name could come to mean a column of the client's.
        if self.origin == Origin::PolicyFile && !may_exist {
            return Err(match names {
                [.., table, _] => Refusal::new("42P01", format!("missing FROM-clause entry for table \"{table}\"")),
                _ => {
                    let name = names.join(".");
                    let known =
                        self.in_sight().flatten().flat_map(|item| &item.columns).map(|column| column.name.as_str());
                    let hint = crate::policy::closest(&name, known)
                        .map(crate::sql::identifier)
                        .map(|meant| format!("did you mean `{meant}`?"));
                    missing(&name).hint(hint.unwrap_or_default())
                }
            });
        }
        self.effects.doubts_catalog |= !may_exist && self.origin == Origin::Client && !self.is_verbatim();
        Ok((self.anything_in_sight(), None))
    }
}

fn columns_named<'i>(item: &'i Item, name: &'i str) -> impl Iterator<Item = Rc<Column>> + 'i {
    let own = item.columns.iter().filter(move |column| column.name == name);
    let is_stored = match item.shape {
        Shape::Table => true,
        // A view has none, though its table is what stands in the forwarded SQL.
        Shape::Translated(table) => table.row_type == item.row_type,
        Shape::Derived | Shape::Substituted(_) => false,
    };
    let system = system_column(name)
        .filter(|_| is_stored && !item.qualifier.is_empty() && own.clone().next().is_none())
        .map(|type_oid| {
            let spelling = Spelling::Qualified(item.qualifier.clone());
            Rc::new(Column { name: name.into(), type_oid, reads: item.reads.clone(), fallible: false, spelling })
        });
    own.cloned().chain(system)
}

fn ambiguous(name: &str) -> Refusal {
    Refusal::new("42702", format!("column reference \"{name}\" is ambiguous"))
}

fn missing(name: &str) -> Refusal {
    Refusal::new("42703", format!("column \"{name}\" does not exist"))
}
