# What a user may do with each table and field. A user has roles, a role has duties, and a duty has privileges.
version: 1

# A table is closed until a privilege grants it. territory_manager decides who sees what, so nothing here grants it.
# A policy's own query needs no grant.
tables:
  customer:
    # These fields need a grant of their own. Without it they read as their mask, or else as NULL, anywhere in a
    # statement, and writing them is an error.
    fields:
      credit_limit: {aos_authorization: true}
      iban:
        aos_authorization: true
        mask: "'**** ' || right(iban, 4)"
  sales_order:
    # Conditions on a single row, whoever the user is.
    aos_validate:
      delete: status <> 'invoiced'

# The levels are NoAccess < Read < Update < Create < Correct < Delete. Each includes those before it, and of all that
# a user is granted the highest wins.
privileges:
  ProductView:
    tables: {product: Read}
  SalesView:
    tables: {territory: Read, customer: Read, sales_order: Read, order_line: Read}
  OrderMaintain:
    tables: {sales_order: Delete, order_line: Delete}
  CreditMaintain:
    tables: {customer: Update}
    fields: {customer.credit_limit: Update, customer.iban: Read}
  PolicyDebug:
    # Allows EXPLAIN and /*+ generateonly */. A plan can tell of hidden rows, so keep this for developers.
    code_permissions: [Debug]

duties:
  TakeOrders:
    privileges: [ProductView, SalesView, OrderMaintain]
  ApproveCredit:
    privileges: [ProductView, SalesView, CreditMaintain]

roles:
  SalesRep:
    duties: [TakeOrders]
  SalesManager:
    duties: [ApproveCredit]
  # A role can also hold privileges directly, and other roles as sub_roles.
  Shopper:
    privileges: [ProductView]
  Developer:
    privileges: [PolicyDebug]
