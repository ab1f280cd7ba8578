constructs:
  block:
    query: |
      SELECT a, b
      FROM t
      WHERE a IN (SELECT c FROM FROM u) AND b IN (SELECT c FROM v)
  cut:
    query: SELECT * FROM t WHERE a = 'order #5'
  short: {query: SELECT a FROM t WHERE}
  unterminated:
    query: |
      SELECT 'a
      FROM t
  nothing: {query: -- later}
  two: {query: TABLE t; TABLE u}
  parameter: {query: SELECT $1}
  write: {query: DELETE FROM t}
  inner_write:
    query: SELECT (WITH gone AS (DELETE FROM t RETURNING id) TABLE gone)
tables:
  t:
    aos_validate:
      read: a = = 1
      insert: a FROM t
      update: a = $2
