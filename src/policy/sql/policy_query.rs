//! The shape of a policy's query. It becomes a predicate on one row of the primary table, so each branch must start
//! from that table, and nothing at its top may make one row depend on another.

use super::{outline, place_at};
use crate::policy::names::DEFAULT_SCHEMA;
use crate::policy::{Diagnostic, Place, Placed, Sql, TableName, locate};
use crate::sql::ast::{RangeVar, SelectStmt, SetOperation, Token, WithClause};
use crate::sql::{Kind, Node};

const USE_A_SUB_SELECT: &str = "each row is tested alone; move this to a sub-select, as in `WHERE id IN (SELECT …)`";

/// Without a `primary` table, which has its own error then, checks the rest.
pub fn check(sql: &Sql, primary: Option<&Placed<TableName>>, errors: &mut Vec<Diagnostic>) {
    let Some(Kind::SelectStmt(top)) = &sql.tree.node else { return };
    let mut query = Query { sql, errors };
    let mut pending: Vec<&SelectStmt> = vec![top];
    while let Some(select) = pending.pop() {
        query.clauses(select);
        pending.extend([&select.larg, &select.rarg].into_iter().filter_map(Option::as_deref));
        let Some(primary) = primary else { continue };
        if let Some(with) = &select.with_clause {
            query.with(with, primary);
        }
        if select.larg.is_none() {
            query.first_item(select.from_clause.first(), primary);
        }
    }
}

struct Query<'a> {
    sql: &'a Sql,
    errors: &'a mut Vec<Diagnostic>,
}

impl Query<'_> {
    fn clauses(&mut self, select: &SelectStmt) {
        // A plain DISTINCT is a list of one empty node.
        let distinct_on = select.distinct_clause.iter().any(|key| key.node.is_some());
        let clauses: [(bool, &str, &[Token], &str); 8] = [
            (select.limit_count.is_some(), "LIMIT", &[Token::Limit, Token::Fetch], USE_A_SUB_SELECT),
            (select.limit_offset.is_some(), "OFFSET", &[Token::Offset], USE_A_SUB_SELECT),
            (distinct_on, "DISTINCT ON", &[Token::Distinct], USE_A_SUB_SELECT),
            (!select.group_clause.is_empty(), "GROUP BY", &[Token::GroupP], USE_A_SUB_SELECT),
            (select.having_clause.is_some(), "HAVING", &[Token::Having], USE_A_SUB_SELECT),
            (!select.locking_clause.is_empty(), "a row lock", &[Token::For], "remove it"),
            (select.op() == SetOperation::SetopIntersect, "INTERSECT", &[Token::Intersect], "use AND in one WHERE"),
            (select.op() == SetOperation::SetopExcept, "EXCEPT", &[Token::Except], "use NOT EXISTS in one WHERE"),
        ];
        for (_, clause, keywords, help) in clauses.into_iter().filter(|(present, ..)| *present) {
            self.refuse(clause, &self.keyword(keywords), help);
        }
        for (call, location) in select.target_list.iter().chain(&select.sort_clause).flat_map(outline::calls_over_rows)
        {
            self.refuse(call, &place_at(self.sql, location), USE_A_SUB_SELECT);
        }
    }

    fn with(&mut self, with: &WithClause, primary: &TableName) {
        for item in &with.ctes {
            if let Some(Kind::CommonTableExpr(query)) = &item.node
                && primary.schema == DEFAULT_SCHEMA
                && primary.name == query.ctename
            {
                let error = Diagnostic::error(format!("this WITH query hides the primary table {primary}"));
                self.errors.push(error.at(&place_at(self.sql, query.location)).help("give it another name"));
            }
        }
    }

    fn first_item(&mut self, mut item: Option<&Node>, primary: &Placed<TableName>) {
        let place = loop {
            match item.and_then(|item| item.node.as_ref()) {
                Some(Kind::JoinExpr(join)) if join.alias.is_none() => item = join.larg.as_deref(),
                Some(Kind::JoinExpr(_)) => {
                    let error = Diagnostic::error("the primary table cannot be inside a join that has an alias");
                    return self.errors.push(error.at(&self.keyword(&[Token::From])).help("remove the join's alias"));
                }
                Some(Kind::RangeTableSample(_)) => {
                    return self.refuse("TABLESAMPLE", &self.keyword(&[Token::Tablesample]), "remove it");
                }
                Some(Kind::RangeVar(table)) if !is_table(table, primary) => break place_at(self.sql, table.location),
                Some(Kind::RangeVar(table)) if table.inh => return,
                Some(Kind::RangeVar(table)) => {
                    let help = "a child table has its parent's rules; remove ONLY";
                    return self.refuse("ONLY", &place_at(self.sql, table.location), help);
                }
                _ => break self.sql.place.clone(),
            }
        };
        let error = Diagnostic::error("the first FROM item must be the primary table").at(&place);
        let help = format!("start each branch of the query with `SELECT * FROM {}`", primary.value);
        self.errors.push(error.related(&primary.place, "the primary table").help(help));
    }

    fn refuse(&mut self, what: &str, place: &Place, help: &str) {
        self.errors
            .push(Diagnostic::error(format!("a policy's query cannot have {what} at its top")).at(place).help(help));
    }

    /// Clauses have no location in the tree. The keyword inside the fewest parentheses is the one at the top.
    fn keyword(&self, keywords: &[Token]) -> Place {
        let tokens = locate::tokens(&self.sql.text);
        let depths = tokens.iter().scan(0, |depth, token| {
            *depth += i32::from(token.token() == Token::Ascii40) - i32::from(token.token() == Token::Ascii41);
            Some((*depth, token))
        });
        let outermost = depths.filter(|(_, token)| keywords.contains(&token.token())).min_by_key(|(depth, _)| *depth);
        outermost.map_or_else(|| self.sql.place.clone(), |(_, token)| self.sql.place_of(locate::range(token).start))
    }
}

fn is_table(written: &RangeVar, table: &TableName) -> bool {
    let schema = if written.schemaname.is_empty() { DEFAULT_SCHEMA } else { &written.schemaname };
    written.catalogname.is_empty() && schema == table.schema && written.relname == table.name
}
