version: 1

tables:
  shop_customer:
    fields:
      iban: {aos_authorization: true, mask: "'****' || right(iban, 4)", ignore_unchanged: true}

privileges:
  Selling:
    tables:
      shop_customer: Delete
      shop_order: Delete
      shop_order_samples: Delete
      shop_line: Delete
      shop_product: Read
  UsingDjango:
    tables:
      auth_user: Update
      auth_user_groups: Read
      auth_user_user_permissions: Read
      auth_group: Read
      auth_group_permissions: Read
      auth_permission: Read
      django_admin_log: Create
      django_content_type: Read
      django_migrations: Read
      django_session: Delete

roles:
  Seller: {privileges: [Selling, UsingDjango]}

policies:
  OwnCustomers:
    primary_table: shop_customer
    query: SELECT * FROM shop_customer WHERE keeper = xds.user_id()
    operation: AllOperations
    context_type: Always
    constrained_tables:
      shop_order:
        constrained_tables:
          shop_line: {}
          shop_order_samples: {}

users:
  ann:
    roles: [Seller]
    password: SCRAM-SHA-256$4096:SZFeDX1LQC4wF9AQvBwOgw==$w4YP68gfr7BPeLAxHbIAzjqSDFsTxmWAUYAb2SdoLKk=:JUlc0Wtf8XcEAYc1JUx9iSx/oRKBzUBO3JoLmBSeHWw=
