//! SQL's own syntax for XML and JSON.

use super::Facts;
use crate::rewrite::walker::{Walk, Walker};
use crate::rewrite::write::entries;
use crate::sql::ast;
use crate::sql::tree::{self, Part, Parts};

impl Walker<'_> {
    /// An element or attribute without AS has its column's name, also where an expression takes that column's place.
    pub(super) fn xml(&mut self, xml: &mut ast::XmlExpr) -> Walk<Facts> {
        let written: Vec<_> = entries(&mut xml.named_args)?.iter().map(|entry| last_name(entry)).collect();
        let facts = self.composite(xml.parts())?;
        for (entry, name) in entries(&mut xml.named_args)?.into_iter().zip(written) {
            if entry.name.is_empty() && last_name(entry) != name {
                entry.name = name.unwrap_or_default();
            }
        }
        Ok(facts)
    }

    /// An older server takes these keywords for the names of functions, which its users may have made.
    pub fn json(&mut self, parts: Vec<Part>) -> Walk<Facts> {
        const KEYWORDS: &str = "json json_array json_arrayagg json_exists json_object json_objectagg json_query \
                                json_scalar json_serialize json_value";
        if self.catalog.server.version < 170_000 {
            let catalog = self.catalog;
            KEYWORDS
                .split(' ')
                .flat_map(|name| catalog.functions_named(name))
                .try_for_each(|f| self.require_callable(f))?;
        }
        self.composite(parts)
    }

    /// It may have OVER, so it does not prove that the query has one row.
    pub(super) fn json_aggregate(&mut self, parts: Vec<Part>) -> Walk<Facts> {
        self.level().windows = true;
        self.json(parts)
    }
}

fn last_name(entry: &ast::ResTarget) -> Option<String> {
    Some((*tree::column_words(entry.val.as_deref()?)?.last()?).to_owned())
}
