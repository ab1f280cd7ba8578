# Which rows a user gets. This folder is the example that `xds demo` serves, on the tables of src/cli/demo/erp.sql.
# Every *.yaml file in a folder is merged into one model, so split yours as you like. After an edit, run
#
#   xds check --policies policies
version: 1

# A policy only takes rows away. The right to use a table at all comes from roles.yaml.
# Where several policies apply to a table, a row must pass all of them.
policies:
  OwnCustomers:
    label: A sales representative works with their own customers
    # The query starts from the primary table and returns its permitted rows. xds.user_id() is the person.
    primary_table: customer
    query: SELECT * FROM customer WHERE sales_rep = xds.user_id()
    # Filter reads and writes, and check new rows. The default, Select, hides rows but checks no new one.
    operation: AllOperations
    # When it applies: here, to every user who has this role.
    context_type: RoleName
    role_name: SalesRep
    # A row of these tables passes if it leads to a permitted customer. Foreign keys give the way. Without one, say
    #   relation: sales_order.customer_id = customer.id
    constrained_tables:
      sales_order:
        constrained_tables:
          order_line: {}

  ManagedTerritories:
    label: A manager sees their territories and all below them
    primary_table: territory
    query: SELECT * FROM territory t JOIN my_territories m ON m.code = t.code
    operation: AllOperations
    context_type: RoleName
    role_name: SalesManager
    constrained_tables:
      customer:
        constrained_tables:
          sales_order:
            constrained_tables:
              order_line: {}

  WebShopRange:
    label: The web shop offers only published products
    primary_table: product
    query: SELECT * FROM product WHERE published
    operation: Select
    # Applies after SET xds.context = 'WebShop', whoever the user is. A client can also clear its context, unless
    # users.yaml pins it.
    context_type: ContextString
    context_string: WebShop

# A construct is a named query that policies use like a table. It saves repeating a join whose result rarely changes.
constructs:
  my_territories:
    # Filled at first use on a connection, and again after SELECT xds.flush_constructs() or a reload.
    # PerInvocation fills it for each statement.
    refresh_frequency: PerSession
    query: |
      WITH RECURSIVE mine AS (
        SELECT territory AS code FROM territory_manager WHERE user_id = xds.user_id()
        UNION
        SELECT t.code FROM territory t JOIN mine ON t.parent = mine.code
      )
      SELECT code FROM mine

# `xds check` warns of what is allowed but likely not meant. These are meant.
silenced_advice:
  # Staff see every product, and a representative sees the name of every territory.
  - unfiltered-reader/public.product
  - unfiltered-reader/public.territory
  # No role can read this table.
  - unconstrained-child/public.territory_manager
