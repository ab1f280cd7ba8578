//! A policy as a reviewer reads it: the tables of its tree, and whom it is for.

use crate::policy::{ConstrainedTable, Context, Placed, Policy, Sql, TableName};
use crate::sql::{Kind, Layout, build, identifier, print};

/// A table of a policy's tree.
pub struct TreeNode<'a> {
    pub table: &'a Placed<TableName>,
    pub constrained: bool,
    pub has_children: bool,
    /// The nodes from this one up to the primary table, without that.
    pub chain: Vec<&'a ConstrainedTable>,
}

/// The primary table first, and each node before those below it. A policy with `tables_with_column` has none.
pub fn nodes(policy: &Policy) -> Vec<TreeNode<'_>> {
    let Some(table) = policy.primary() else { return Vec::new() };
    let has_children = !policy.constrained_tables.is_empty();
    let mut found = vec![TreeNode { table, constrained: policy.constrained_table, has_children, chain: Vec::new() }];
    let mut open: Vec<_> = policy.constrained_tables.iter().rev().map(|node| (node, Vec::new())).collect();
    while let Some((node, mut chain)) = open.pop() {
        chain.insert(0, node);
        open.extend(node.constrained_tables.iter().rev().map(|child| (child, chain.clone())));
        let has_children = !node.constrained_tables.is_empty();
        found.push(TreeNode { table: &node.table, constrained: node.constrained, has_children, chain });
    }
    found
}

/// All the SQL of a policy.
pub fn sql_of(policy: &Policy) -> impl Iterator<Item = &Sql> {
    nodes(policy).into_iter().filter_map(|node| node.chain.first()?.relation.as_ref()).chain(policy.queries())
}

/// The tables that a policy covers besides those that it names, in words.
pub fn search(policy: &Policy) -> Option<String> {
    let column = policy.tables_with_column.as_ref().map(|it| format!("every table with the column {}", identifier(it)));
    let keys = policy.follow_foreign_keys.then(|| "every table whose foreign keys lead there".to_owned());
    Some(Vec::from_iter(column.into_iter().chain(keys)).join(", and ")).filter(|words| !words.is_empty())
}

/// When a policy applies, in words.
pub fn audience(policy: &Policy) -> String {
    match &policy.context {
        Context::RoleName(role) => format!("role {}", role.value),
        Context::RoleProperty(property) => format!("roles with the context string {}", property.value),
        Context::ContextString(context) => format!("context {}", context.value),
        Context::Always => "everyone".into(),
    }
}

/// The SQL without its author's layout, comments and letter case.
pub fn normal(sql: &Sql) -> String {
    let (tree, prefix) = match sql.tree.node {
        Some(Kind::SelectStmt(_)) => (sql.tree.clone(), ""),
        _ => (build::statement(build::select(vec![build::target(sql.tree.clone(), "")], vec![], vec![])), "SELECT "),
    };
    let printed = print(tree, Layout::Compact).ok();
    printed.as_ref().and_then(|printed| printed.text.strip_prefix(prefix)).unwrap_or(&sql.text).into()
}
