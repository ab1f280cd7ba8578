//! The relations of tables, as SQL conditions on two of them.

use super::operand::{Cause, Field};
use super::translation::{Source, Translation};
use super::xml::Element;

impl<'a> Translation<'a> {
    /// The relation of this name, looked for on `child` first. Without a name, the only one between the two.
    pub fn relation(&self, name: Option<&str>, child: Source<'a>, parent: Source<'a>) -> Result<String, Cause> {
        if child.table.eq_ignore_ascii_case(parent.table) {
            return Err("it joins a table to itself, in either direction".into());
        }
        let declared = |own: Source<'a>, related: Source<'a>| {
            let relations = own.xml.into_iter().flat_map(|table| table.list("Relations"));
            let between = relations.filter(move |relation| relation.has("RelatedTable", related.table));
            between.map(move |relation| (relation, own, related))
        };
        let mut found = declared(child, parent).chain(declared(parent, child));
        let missing = [child, parent].into_iter().find(|source| source.xml.is_none());
        let chosen = match name {
            Some(name) => found.find(|(relation, ..)| relation.has("Name", name)),
            None => found.next().filter(|_| missing.is_none() && found.next().is_none()),
        };
        let (relation, own, related) = chosen.ok_or_else(|| match (missing, name) {
            (Some(missing), _) => format!("the AxTable `{}` is missing", missing.table),
            (None, Some(name)) => format!("neither table has a relation `{name}` to the other"),
            (None, None) => "the tables do not have exactly one relation".into(),
        })?;
        let constraints = relation.list("Constraints").map(|constraint| self.constraint(constraint, own, related));
        let conditions = constraints.collect::<Result<Vec<_>, _>>()?;
        if conditions.is_empty() { Err("the relation has no constraints".into()) } else { Ok(conditions.join(" AND ")) }
    }

    fn constraint(&self, constraint: &Element, own: Source<'a>, related: Source<'a>) -> Result<String, Cause> {
        let field = |source, property| {
            let name = constraint.text(property).ok_or_else(|| format!("a constraint has no {property}"))?;
            Ok::<_, Cause>(Field { source, name })
        };
        let column = |field: Field<'_>| self.column(field.source, field.name);
        let constant = constraint.text("ValueStr").or(constraint.text("Value")).unwrap_or("0");
        match constraint.subtype.to_ascii_lowercase().trim_start_matches("axtablerelationconstraint") {
            "field" => Ok(format!("{} = {}", column(field(own, "Field")?), column(field(related, "RelatedField")?))),
            "fixed" => self.compare(field(own, "Field")?, "=", constant),
            "relatedfixed" => self.compare(field(related, "RelatedField")?, "=", constant),
            _ => Err(format!("a constraint of the type `{}` has no translation", constraint.subtype)),
        }
    }

    /// AX joins rows of one company without being told. Without this, a key would also match in other companies.
    pub fn same_company(&mut self, a: Source<'a>, b: Source<'a>) -> Option<String> {
        match (a.is_per_company(), b.is_per_company()) {
            (Some(false), _) | (_, Some(false)) => None,
            (Some(true), Some(true)) => {
                Some(format!("{} = {}", self.column(a, "DataAreaId"), self.column(b, "DataAreaId")))
            }
            (known, _) => {
                let (missing, a, b) = (if known.is_none() { a.table } else { b.table }, a.alias, b.alias);
                self.gap(format!(
                    "the AxTable `{missing}` is missing; if `{a}` and `{b}` are both per company, join them on DataAreaId too"
                ));
                None
            }
        }
    }
}
