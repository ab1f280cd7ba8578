version: 1
default_aos_authorization: None

roles:
  SalesRep: {}
  RepWithConstruct: {}
  Manager: {}
  ManagerWithConstruct: {}
  Exporter: {}

constructs:
  my_customers:
    query: |
      SELECT c.account_num FROM cust_table c
      JOIN user_cust_group g ON g.cust_group = c.cust_group
      WHERE g.user_id = xds.user_id()
  my_territories:
    query: |
      SELECT t.territory FROM department_territory t
      JOIN department d ON d.id = t.department AND d.active
      JOIN position p ON p.department = d.id
      JOIN worker_position h ON h.position = p.id
      JOIN worker w ON w.id = h.worker
      WHERE w.user_id = xds.user_id()

policies:
  CustomersOfRep:
    primary_table: cust_table
    query: |
      SELECT * FROM cust_table c
      JOIN user_cust_group g ON g.cust_group = c.cust_group
      WHERE g.user_id = xds.user_id()
    operation: AllOperations
    context_type: RoleName
    role_name: SalesRep
    constrained_tables:
      sales_table: {}

  BranchesOfRep:
    primary_table: pgbench_branches
    query: SELECT * FROM pgbench_branches b JOIN user_branch u USING (bid) WHERE u.user_id = xds.user_id()
    operation: AllOperations
    context_type: RoleName
    role_name: SalesRep
    constrained_tables:
      pgbench_tellers: {relation: pgbench_tellers.bid = pgbench_branches.bid}
      pgbench_accounts: {relation: pgbench_accounts.bid = pgbench_branches.bid}
      pgbench_history: {relation: pgbench_history.bid = pgbench_branches.bid}

  CustomersInConstruct:
    primary_table: cust_table
    query: SELECT * FROM cust_table c JOIN my_customers m ON m.account_num = c.account_num
    context_type: RoleName
    role_name: RepWithConstruct
    constrained_tables:
      sales_table: {}

  SevenJoins:
    primary_table: cust_table
    query: |
      SELECT * FROM cust_table c
      JOIN cust_group g ON g.id = c.cust_group
      JOIN district i ON i.id = g.district
      JOIN department_territory t ON t.territory = i.territory
      JOIN department d ON d.id = t.department AND d.active
      JOIN position p ON p.department = d.id
      JOIN worker_position h ON h.position = p.id
      JOIN worker w ON w.id = h.worker
      WHERE w.user_id = xds.user_id()
    context_type: RoleName
    role_name: Manager
    constrained_tables:
      sales_table: {}

  ThreeJoinsAndConstruct:
    primary_table: cust_table
    query: |
      SELECT * FROM cust_table c
      JOIN cust_group g ON g.id = c.cust_group
      JOIN district i ON i.id = g.district
      JOIN my_territories t ON t.territory = i.territory
    context_type: RoleName
    role_name: ManagerWithConstruct
    constrained_tables:
      sales_table: {}
