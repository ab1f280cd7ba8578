//! Select lists and RETURNING.

use crate::catalog::types::OPAQUE;
use crate::rewrite::Refusal;
use crate::rewrite::expression::Facts;
use crate::rewrite::scope::{Item, Output, OutputColumn, Shape};
use crate::rewrite::walker::{Origin, Walk, Walker, require_width};
use crate::sql::{Kind, Node, build, tree};

/// What `*`, `t.*` or `(value).*` stands for.
#[derive(Default)]
pub struct Star {
    pub columns: Vec<(String, Facts)>,
    /// Further columns, which are not known.
    pub rest: Option<Facts>,
    /// The columns, one by one, if the star cannot stay.
    pub expansion: Option<Vec<Node>>,
}

pub fn output_column(name: String, facts: &Facts) -> OutputColumn {
    OutputColumn { name, type_oid: facts.type_oid, tainted: facts.is_tainted(), fallible: facts.risky }
}

impl Walker<'_> {
    /// Returns the facts of each column, too. With `spell_out`, a star becomes its columns where they are known.
    pub fn target_list(&mut self, targets: &mut Vec<Node>, spell_out: bool) -> Walk<(Output, Vec<Facts>)> {
        let (mut output, mut all, mut is_known) = (Output::default(), Vec::new(), true);
        for mut entry in std::mem::take(targets) {
            self.settle_location(&mut entry);
            let Some(Kind::ResTarget(target)) = &mut entry.node else {
                return Err(Refusal::not_understood("select list"));
            };
            let value = target.val.as_deref_mut().ok_or_else(|| Refusal::not_understood("select list"))?;
            let mut columns = Vec::new();
            if tree::is_star(value) {
                let star = self.star(value, spell_out)?;
                is_known &= star.rest.is_none();
                match star.expansion {
                    Some(values) => targets.extend(
                        values.into_iter().zip(&star.columns).map(|(value, (name, _))| build::target(value, name)),
                    ),
                    None => targets.push(entry),
                }
                columns.extend(star.columns.into_iter().chain(star.rest.map(|rest| (String::new(), rest))));
            } else {
                let name = if target.name.is_empty() { tree::column_name(value) } else { Some(target.name.clone()) };
                let is_column = matches!(value.node, Some(Kind::ColumnRef(_)));
                let facts = if is_column { self.output_expression(value)? } else { self.expression(value)? };
                if let Some(name) = name
                    .as_ref()
                    .filter(|name| target.name.is_empty() && tree::column_name(value).as_ref() != Some(name))
                {
                    target.name.clone_from(name);
                }
                is_known &= name.is_some();
                columns.push((name.unwrap_or_default(), facts));
                targets.push(entry);
            }
            for (name, facts) in columns {
                output.columns.push(output_column(name, &facts));
                all.push(facts);
            }
            require_width(all.len(), "target lists")?;
        }
        Ok((if is_known { output } else { output.opened() }, all))
    }

    pub fn star(&mut self, node: &mut Node, spell_out: bool) -> Walk<Star> {
        let Some(Kind::ColumnRef(reference)) = &node.node else { return self.star_of_value(node, spell_out) };
        let (qualifier, location) = (tree::words(&reference.fields), reference.location);
        let qualifier_is_empty = qualifier.is_empty();
        let items: Vec<Item> = match self.item(&qualifier) {
            _ if qualifier.is_empty() => {
                self.level().items.iter().filter(|item| item.columns_visible).cloned().collect()
            }
            Some(item) => vec![item.clone()],
            None => return self.star_of_value(node, spell_out),
        };
        if let [item] = items.as_slice()
            && !qualifier.is_empty()
            && self.is_respelled(item, &qualifier).map_err(|refusal| refusal.at(location))?
        {
            *node = build::star(&item.qualifier);
        }
        self.settle_location(node);

        let mut star = Star::default();
        let columns = || items.iter().flat_map(|item| &item.columns);
        star.columns = columns().map(|column| (column.name.clone(), self.read(column))).collect();
        star.rest = items.iter().any(|item| item.open).then(|| self.anything_in_sight());
        let inside = if qualifier_is_empty { &self.level().items } else { &items };
        let is_translated = inside.iter().any(|item| matches!(item.shape, Shape::Translated(_)));
        if star.rest.is_none() && (is_translated || spell_out) {
            star.expansion = Some(columns().map(|column| column.reference()).collect());
        } else if is_translated && self.origin != Origin::PolicyFile {
            return Err(Refusal::unsupported("xds cannot tell which columns * stands for here", "Name the columns.")
                .at(location));
        }
        Ok(star)
    }

    fn star_of_value(&mut self, node: &mut Node, spell_out: bool) -> Walk<Star> {
        let value = match &mut node.node {
            Some(Kind::AIndirection(steps)) if steps.indirection.len() == 1 => steps.arg.as_deref_mut(),
            _ => None,
        };
        // Any other value could be too large to repeat for each field.
        let spell_out = spell_out && value.as_deref().and_then(tree::column_words).is_some();
        let (row, best) = match value.filter(|value| matches!(value.node, Some(Kind::FuncCall(_)))) {
            Some(call) => {
                let (row, best) = self.nested(|walker| walker.call(call))?;
                self.settle_location(call);
                self.require_harmless_casts(row.type_oid)?;
                (row, best)
            }
            None => (self.expression(node)?, Vec::new()),
        };
        let output = self.function_output("", &row, &best);
        let field = |type_oid| Facts { type_oid, fields: Vec::new(), is_column: false, ..row.clone() };
        let columns: Vec<_> = output.columns.iter().map(|own| (own.name.clone(), field(own.type_oid))).collect();
        let expansion = match &node.node {
            Some(Kind::AIndirection(steps)) if spell_out && output.rest.is_none() => {
                let value = |name| build::field(*steps.arg.clone().unwrap_or_default(), Some(name));
                Some(output.columns.iter().map(|own| value(own.name.as_str())).collect())
            }
            _ => None,
        };
        Ok(Star { columns, rest: output.rest.map(|_| field(OPAQUE)), expansion })
    }
}
