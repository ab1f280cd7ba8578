//! A policy as a reviewer reads it: the tables of its tree, and whom it is for.

use crate::policy::{ConstrainedTable, Context, Placed, Policy, TableName};

/// A table of a policy's tree.
pub struct TreeNode<'a> {
    pub table: &'a Placed<TableName>,
    pub constrained: bool,
    pub has_children: bool,
    /// The nodes from this one up to the primary table, without that.
    pub chain: Vec<&'a ConstrainedTable>,
}

/// The primary table first, and each node before those below it.
pub fn nodes(policy: &Policy) -> Vec<TreeNode<'_>> {
    let (table, has_children) = (&policy.primary_table, !policy.constrained_tables.is_empty());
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

/// When a policy applies, in words.
pub fn audience(policy: &Policy) -> String {
    match &policy.context {
        Context::RoleName(role) => format!("role {}", role.value),
        Context::RoleProperty(property) => format!("roles with the context string {}", property.value),
        Context::ContextString(context) => format!("context {}", context.value),
        Context::Always => "everyone".into(),
    }
}
