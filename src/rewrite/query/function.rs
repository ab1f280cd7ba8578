//! Entries of FROM that compute their rows: functions, XMLTABLE and JSON_TABLE.

use crate::catalog::types::{INT4, INT8, OPAQUE, RECORD};
use crate::rewrite::Refusal;
use crate::rewrite::expression::{Candidate, Facts};
use crate::rewrite::scope::{Item, Output, OutputColumn};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::ast::{self, JsonTableColumnType};
use crate::sql::tree::{self, Parts};
use crate::sql::{Kind, Node, build};

impl<'a> Walker<'a> {
    pub(super) fn xml_table(&mut self, table: &mut ast::RangeTableFunc) -> Walk<Item<'a>> {
        let facts = self.composite(table.parts())?;
        let columns = table.columns.iter_mut().map(|column| match &mut column.node {
            Some(Kind::RangeTableFuncCol(column)) => Some((column.colname.as_str(), column.type_name.as_mut())),
            _ => None,
        });
        let output = self.listed_columns(columns.collect())?;
        Ok(self.computed_entry("xmltable", &mut table.alias, output, &facts))
    }

    pub(super) fn json_table(&mut self, table: &mut ast::JsonTable) -> Walk<Item<'a>> {
        let facts = self.json(table.parts())?;
        let mut columns = Vec::new();
        json_columns(&mut table.columns, &mut columns);
        let output = self.listed_columns(Some(columns))?;
        Ok(self.computed_entry("json_table", &mut table.alias, output, &facts))
    }

    fn listed_columns(&mut self, columns: Option<Vec<Listed>>) -> Walk<Output> {
        let columns = columns.ok_or_else(|| Refusal::not_understood("column definition"))?;
        let typed =
            columns.into_iter().map(|(name, written)| Ok((name, written.map_or(Ok(INT4), |it| self.type_name(it))?)));
        Ok(Output::of(typed.collect::<Walk<Vec<_>>>()?))
    }

    fn computed_entry(
        &mut self,
        name: &str,
        alias: &mut Option<ast::Alias>,
        output: Output,
        facts: &Facts,
    ) -> Item<'a> {
        self.new_item(name, alias, Output { outer: facts.reads.clone(), ..output })
    }

    pub(super) fn function_entry(&mut self, entry: &mut ast::RangeFunction) -> Walk<Item<'a>> {
        let ast::RangeFunction { functions, alias, coldeflist, ordinality, lateral: _, is_rowsfrom: _ } = entry;
        let declared = self.column_definitions(coldeflist)?;
        let single_alias = alias.as_ref().map(|alias| alias.aliasname.clone()).filter(|_| functions.len() == 1);
        let (mut name, mut parts, mut all, mut may_inline) = (None, Vec::new(), Vec::new(), false);
        let (mut is_renamed, returns_sets) = (false, self.level().returns_sets);
        for function in functions {
            let Some(Kind::List(pair)) = &mut function.node else {
                return Err(Refusal::not_understood("function in FROM"));
            };
            let [call, definitions] = pair.items.as_mut_slice() else {
                return Err(Refusal::not_understood("function in FROM"));
            };
            let own = match &mut definitions.node {
                Some(Kind::List(definitions)) => self.column_definitions(&mut definitions.items)?,
                _ => declared.clone(),
            };
            let own_name = tree::column_name(call).unwrap_or_default();
            let (facts, output) = match &mut call.node {
                Some(Kind::FuncCall(call)) if tree::words(&call.funcname) == ["unnest"] && call.args.len() > 1 => {
                    let arrays = self.expressions(&mut call.args)?;
                    let scalar = |array: &Facts| {
                        self.catalog.element(array.type_oid).filter(|&oid| self.catalog.fields(oid).is_none())
                    };
                    let columns: Option<Vec<_>> = arrays.iter().map(|array| Some(("unnest", scalar(array)?))).collect();
                    (Facts::around(RECORD, &arrays), columns.map_or_else(Output::unknown, Output::of))
                }
                kind => {
                    let (facts, best) = if matches!(kind, Some(Kind::FuncCall(_))) {
                        self.call(call)?
                    } else {
                        (self.expression(call)?, Vec::new())
                    };
                    may_inline |= best.iter().any(|candidate| !candidate.function.is_compiled());
                    let output = self.function_output(single_alias.as_ref().unwrap_or(&own_name), &facts, &best);
                    (facts, output)
                }
            };
            is_renamed |= tree::column_name(call).unwrap_or_default() != own_name;
            if own.is_some() {
                // Only the rows themselves show whether they fit the definitions.
                self.note_hazard();
            }
            parts.push(own.unwrap_or(output));
            all.push(facts);
            name.get_or_insert(own_name);
        }
        // Here a set is just an entry's rows.
        self.level().returns_sets = returns_sets;
        parts.extend(ordinality.then(|| Output::of([("ordinality", INT8)])));
        let mut output =
            Output { columns: parts.iter().flat_map(|part| part.columns.clone()).collect(), ..Default::default() };
        if parts.iter().any(|part| part.rest.is_some()) {
            output = output.opened();
            // With a second column, a policy's bare alias is the function's value, and not the whole row.
            let value =
                single_alias.filter(|_| *ordinality && self.origin == Origin::PolicyFile).zip(output.rest.clone());
            output.columns.extend(value.map(|(name, rest)| OutputColumn { name, ..rest }));
        }
        // The planner can put the body of a SQL function in its place, as a sub-select.
        output.all_mut().for_each(|column| column.fallible |= may_inline);
        let (name, facts) = (name.unwrap_or_default(), Facts::around(RECORD, &all));
        // PostgreSQL names the entry and its columns after what is forwarded. With other names than the client's, a
        // reference to one would reach an outer table's column, even a denied one.
        if is_renamed || self.is_reserved(alias.as_ref().map_or(&name, |alias| &alias.aliasname)) {
            let alias = alias.get_or_insert_with(|| ast::Alias { aliasname: name.clone(), colnames: Vec::new() });
            let unnamed = output.columns.iter().skip(alias.colnames.len()).filter(|_| declared.is_none());
            alias.colnames.extend(build::words(unnamed.map(|column| &column.name)));
        }
        // The whole row of a function that returns no row is just its value.
        let is_row = |function: &Facts| function.type_oid == RECORD || self.catalog.fields(function.type_oid).is_some();
        let row_type = if output.columns.len() > 1 || all.iter().any(is_row) { RECORD } else { OPAQUE };
        let item = Item { row_type, ..self.computed_entry(&name, alias, output, &facts) };
        if may_inline && facts.is_tainted() {
            self.fence_last();
        }
        Ok(item)
    }

    pub(super) fn function_output(&self, name: &str, facts: &Facts, best: &[Candidate]) -> Output {
        let of_candidate = |candidate: &Candidate| -> Vec<_> {
            let resolve = |oid| self.catalog.result_type(oid, &candidate.parameters, &candidate.arguments);
            candidate.function.outputs.iter().map(|(name, oid)| (name.clone(), resolve(*oid))).collect()
        };
        let outputs = best.first().map(of_candidate).unwrap_or_default();
        if best.iter().any(|other| of_candidate(other) != outputs) || facts.type_oid == OPAQUE {
            return Output::unknown();
        }
        match self.catalog.fields(facts.type_oid) {
            Some(fields) => Output::of(fields.iter().map(|field| (field.name.as_str(), field.type_oid))),
            None if !outputs.is_empty() && outputs.iter().all(|(name, _)| !name.is_empty()) => {
                Output::of(outputs.iter().map(|(name, oid)| (name.as_str(), *oid)))
            }
            None if facts.type_oid == RECORD => Output::unknown(),
            None => Output::of([(name, facts.type_oid)]),
        }
    }

    fn column_definitions(&mut self, definitions: &mut [Node]) -> Walk<Option<Output>> {
        let mut columns = Vec::new();
        for definition in definitions {
            let Some(Kind::ColumnDef(definition)) = &mut definition.node else {
                return Err(Refusal::not_understood("column definition"));
            };
            let name = definition.type_name.as_mut().ok_or_else(|| Refusal::not_understood("column definition"))?;
            columns.push((definition.colname.as_str(), self.type_name(name)?));
        }
        Ok((!columns.is_empty()).then(|| Output::of(columns)))
    }
}

/// A column's name and type. One that is FOR ORDINALITY has no type.
type Listed<'n> = (&'n str, Option<&'n mut ast::TypeName>);

/// PostgreSQL puts a level's own columns before those of its NESTED paths.
fn json_columns<'n>(level: &'n mut [Node], all: &mut Vec<Listed<'n>>) {
    let mut nested = Vec::new();
    for column in level {
        let Some(Kind::JsonTableColumn(column)) = &mut column.node else { continue };
        match column.coltype() {
            JsonTableColumnType::JtcNested => nested.push(&mut column.columns),
            _ => all.push((&column.name, column.type_name.as_mut())),
        }
    }
    nested.into_iter().for_each(|level| json_columns(level, all));
}
