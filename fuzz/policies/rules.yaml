version: 1
default_aos_authorization: None

tables:
  hcm_worker:
    fields:
      salary: {aos_authorization: true}
      iban: {aos_authorization: true, mask: "right(iban, 4)"}

policies:
  Orders:
    primary_table: sales_table
    query: SELECT * FROM sales_table WHERE status = 'open'
    operation: AllOperations
    context_type: Always
    constrained_tables:
      sales_line: {}
  Customers:
    primary_table: cust_table
    query: SELECT * FROM cust_table WHERE cust_group = 'retail'
    operation: AllOperations
    context_type: Always
    constrained_tables:
      cust_trans:
        relation: cust_trans.account_num = cust_table.account_num
  Memos:
    primary_table: memo
    query: SELECT * FROM memo WHERE owner = xds.user_id()
    operation: AllOperations
    context_type: Always
  Workers:
    primary_table: hcm_worker
    query: SELECT * FROM hcm_worker WHERE name <> 'director'
    operation: AllOperations
    context_type: Always

roles:
  Anyone: {}

users:
  ann:
    roles: [Anyone]
