//! An AxQuery as the SELECT of a policy.

use std::collections::BTreeSet;

use super::expression::{Scope, visible};
use super::metadata::{Kind, Metadata, Object};
use super::operand::Cause;
use super::translation::{Source, Translation};
use super::xml::Element;

const MAX_COMPOSITES: usize = 10;

/// One SELECT: a data source, and those that inner joins lead to from it.
#[derive(Default)]
struct Block<'a> {
    /// Each with its parent.
    members: Vec<(&'a Element, Source<'a>, Option<Source<'a>>)>,
    /// The data sources of its sub-selects, each with its parent and its keyword.
    nested: Vec<(&'a Element, Source<'a>, &'static str)>,
}

/// The ranges that a composite query adds to its base, less those that have been applied.
type Added<'a> = Vec<(&'a Object, Vec<&'a Element>)>;

impl<'a> Translation<'a> {
    pub fn query(&mut self, name: &str, primary: Source<'a>) -> String {
        self.composed(name, primary, &mut Vec::new()).unwrap_or_else(|cause| {
            format!(
                "SELECT * FROM {} WHERE {}",
                self.table_name(primary),
                self.fill_in(&format!("the query {name}"), &cause)
            )
        })
    }

    fn composed(&mut self, name: &str, primary: Source<'a>, added: &mut Added<'a>) -> Result<String, Cause> {
        let query = self.metadata.get(Kind::Query, name).ok_or_else(|| format!("the AxQuery `{name}` is missing"))?;
        self.within(query, |this| {
            for method in query.xml.methods().filter(|method| !method.has("Name", "classDeclaration")) {
                this.gap(format!("the X++ method `{}` may change the query; add its effect by hand", method.name()));
            }
            let Some(base) = query.xml.text("Query") else { return this.simple(&query.xml, primary, added) };
            if added.len() == MAX_COMPOSITES || query.xml.list("Havings").next().is_some() {
                return Err("it is based on itself, or has a Having".into());
            }
            let ranges = this.items(&query.xml, "Ranges", "AxQueryCompositeRange");
            added.push((query, ranges));
            let sql = this.composed(base, primary, added)?;
            match added.pop().and_then(|(_, unused)| unused.into_iter().find(|range| range.text("Value").is_some())) {
                Some(range) => Err(format!("its range `{}` is on no data source that filters", range.name())),
                None => Ok(sql),
            }
        })
    }

    fn simple(&mut self, query: &'a Element, primary: Source<'a>, added: &mut Added<'a>) -> Result<String, Cause> {
        let roots = self.items(query, "DataSources", "AxQuerySimpleRootDataSource");
        let is_union = self.choice(query, "QueryType", &["Join", "Union"]) == Some("Union");
        if roots.is_empty() || (roots.len() > 1 && !is_union) {
            return Err(format!("it has {} root data sources", roots.len()));
        }
        if let Some(other) = roots.iter().find(|root| !root.has("Table", primary.table)) {
            return Err(format!("its root `{}` is not the primary table", other.name()));
        }
        let branches: Result<Vec<_>, _> = roots.into_iter().map(|root| self.select(root, None, &[], added)).collect();
        Ok(branches?.join("\nUNION ALL\n"))
    }

    fn select(
        &mut self,
        head: &'a Element,
        parent: Option<Source<'a>>,
        outer: &[Source<'a>],
        added: &mut Added<'a>,
    ) -> Result<String, Cause> {
        let mut block = Block::default();
        let first = self.gather(head, parent, &mut block)?;
        let sources: Vec<_> = block.members.iter().map(|(_, source, _)| *source).collect();
        let visible = [outer, &sources].concat();
        let mut conditions = Vec::new();
        for (xml, own, parent) in block.members {
            let scope = Scope { own, visible: &visible };
            if let Some(parent) = parent {
                conditions.extend(self.join(xml, parent, &scope));
            }
            let ranges = self.items(xml, "Ranges", "AxQuerySimpleDataSourceRange");
            conditions.extend(self.ranges(&ranges, &scope));
            for (composite, ranges) in added.iter_mut() {
                let ranges: Vec<_> = ranges.extract_if(.., |range| range.has("DataSource", own.alias)).collect();
                conditions.extend(self.within(composite, |this| this.ranges(&ranges, &scope)));
            }
        }
        for (xml, parent, keyword) in block.nested {
            let select = self.select(xml, Some(parent), &visible, added)?;
            conditions.push(format!("{keyword} (\n    {})", select.replace('\n', "\n    ")));
        }
        let item = |source: &Source<'_>| match (self.table_name(*source), self.names.identifier(source.alias)) {
            (table, alias) if table == alias => table,
            (table, alias) => format!("{table} AS {alias}"),
        };
        let from = sources.iter().map(item).collect::<Vec<_>>().join(", ");
        let list = if parent.is_some() { "1".into() } else { format!("{}.*", self.names.identifier(first.alias)) };
        let keyword = if conditions.is_empty() { "" } else { "\nWHERE " };
        Ok(format!("SELECT {list} FROM {from}{keyword}{}", conditions.join("\n  AND ")))
    }

    fn gather(
        &mut self,
        xml: &'a Element,
        parent: Option<Source<'a>>,
        block: &mut Block<'a>,
    ) -> Result<Source<'a>, Cause> {
        let (Some(alias), Some(table)) = (xml.text("Name"), xml.text("Table")) else {
            return Err("a data source has no Name or no Table".into());
        };
        let source = Source { alias, ..self.source(table) };
        let lists =
            ["GroupBy", "Having", "DerivedDataSources"].into_iter().filter(|list| xml.list(list).next().is_some());
        for property in lists.chain(self.flag(xml, "FirstOnly", false).then_some("FirstOnly")) {
            self.gap(format!("the {property} of `{alias}` has no translation; add it to the query as a sub-select"));
        }
        if parent.is_some() && source.has_periods() {
            self.gap(format!("`{alias}` is date-effective; add a condition on its period if only current rows count"));
        }
        block.members.push((xml, source, parent));
        for child in self.items(xml, "DataSources", "AxQuerySimpleEmbeddedDataSource") {
            match self.choice(child, "JoinMode", &["InnerJoin", "OuterJoin", "ExistsJoin", "NoExistsJoin"]) {
                Some("ExistsJoin") => block.nested.push((child, source, "EXISTS")),
                Some("NoExistsJoin") => block.nested.push((child, source, "NOT EXISTS")),
                Some("OuterJoin") if only_adds_columns(child) => {}
                Some("OuterJoin") => return Err(format!("the outer join `{}` has joins that filter", child.name())),
                _ => drop(self.gather(child, Some(source), block)?),
            }
        }
        Ok(source)
    }

    fn join(&mut self, xml: &'a Element, parent: Source<'a>, scope: &Scope<'_, 'a>) -> Vec<String> {
        let own = scope.own;
        let relations = self.items(xml, "Relations", "AxQuerySimpleDataSourceRelation");
        let mut links = Vec::new();
        let mut partners = vec![parent];
        if relations.is_empty() && self.flag(xml, "UseRelations", false) {
            links.push(self.relation(None, own, parent));
        }
        for relation in relations {
            let other = relation.text("JoinDataSource").map_or(Ok(parent), |alias| visible(scope.visible, alias));
            partners.extend(other.iter().filter(|other| other.alias != parent.alias));
            let stated = (relation.text("JoinRelationName"), relation.text("Field"), relation.text("RelatedField"));
            links.push(other.and_then(|other| match stated {
                (name @ Some(_), ..) => self.relation(name, own, other),
                // Unlike in a table's relation, `Field` is the other side's.
                (None, Some(field), Some(related)) => {
                    Ok(format!("{} = {}", self.column(own, related), self.column(other, field)))
                }
                _ => Err("a relation names neither two fields nor a table's relation".into()),
            }));
        }
        let what = format!("the join of {}", own.alias);
        let mut conditions: Vec<_> =
            links.into_iter().map(|link| link.unwrap_or_else(|cause| self.fill_in(&what, &cause))).collect();
        // The nearest table with a company gives it, even across one without.
        let before = scope.visible.iter().take_while(|source| source.alias != own.alias).copied();
        let partner = partners.into_iter().chain(before).find(|other| other.is_per_company() != Some(false));
        conditions.extend(partner.and_then(|partner| self.same_company(own, partner)));
        conditions
    }
}

/// Whether there is a query that neither a policy nor another query names.
pub fn has_unused(metadata: &Metadata) -> bool {
    let users = metadata.all(Kind::Policy).chain(metadata.all(Kind::Query));
    let used: BTreeSet<_> = users.filter_map(|user| user.xml.text("Query")).map(str::to_lowercase).collect();
    metadata.all(Kind::Query).any(|query| !used.contains(&query.xml.name().to_lowercase()))
}

/// An outer join keeps every row, unless something below it does not.
fn only_adds_columns(source: &Element) -> bool {
    source.list("DataSources").all(|child| child.has("JoinMode", "OuterJoin") && only_adds_columns(child))
}
