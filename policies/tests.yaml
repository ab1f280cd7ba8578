# What the policies must do, on the demo's data. Each test runs as its user and is rolled back. The proxy ignores them.
#
#   xds test --policies policies --upstream URL
version: 1

tests:
  A representative sees their own customers, without closed fields:
    user: alice
    statement: SELECT name, iban, credit_limit FROM customer ORDER BY id
    rows:
      - [Fjord Cycles, "**** 4821", null]
      - [Aurora Bikes, "**** 7730", null]

  Order lines follow their customer:
    user: bruno
    statement: SELECT DISTINCT order_id FROM order_line ORDER BY 1
    rows: [[104], [105], [106]]

  An update finds no hidden order:
    user: alice
    statement: UPDATE sales_order SET status = 'cancelled'
    count: 3

  No order can be added for another's customer:
    user: alice
    statement: INSERT INTO sales_order (id, customer_id) VALUES (999, 3)
    # `true` accepts any refusal. Text must be part of its message.
    refused: OwnCustomers

  A manager sees the territories below theirs:
    user: carmen
    statement: SELECT code FROM territory ORDER BY 1
    rows: [[Europe], [Iberia], [Nordics]]

  A manager cannot take more territories:
    user: carmen
    statement: INSERT INTO territory_manager VALUES ('carmen', 'World')
    refused: true

  The web shop's context hides unpublished products:
    user: bruno
    context: WebShop
    statement: SELECT name FROM product ORDER BY id
    rows: [[Chain], [Wheel]]
