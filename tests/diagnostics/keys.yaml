version: 2
polices: {}
users:
  ann: {role: [Clerk], colour: red, enabled: maybe}
  bob:
    roles: Clerk
    context: null
    enabled:
    enabled: true
roles: [Clerk]
privileges:
  P:
    tables: {memo: Reed, note: }
    code_permissions: [Everything, [Debug]]
server_methods:
  f:
policies:
  A:
    PrimaryTable: memo
    query: SELECT * FROM memo
---
just text
