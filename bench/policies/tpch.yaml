version: 1
default_aos_authorization: None

roles:
  Analyst: {}

policies:
  CustomersOfNations:
    primary_table: customer
    query: |
      SELECT * FROM customer c
      JOIN user_nation u ON u.nation = c.c_nationkey
      WHERE u.user_id = xds.user_id()
    context_type: RoleName
    role_name: Analyst
    constrained_tables:
      orders:
        constrained_tables:
          lineitem: {}
