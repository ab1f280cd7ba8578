roles:
  Vendor: {context_string: ForVendors}
policies:
  A: &policy {primary_table: t, query: TABLE t, context_type: RoleName}
  B: {<<: *policy, context_type: Always, role_name: Vendor}
  C: {<<: *policy, context_type: RoleProperty, context_string: ForVendor}
  D: {<<: *policy, context_type: ContextString}
  E: {<<: *policy, role_name: SystemAdministrator}
  F: *policy
