policies:
  P0:
    <<: &policy {primary_table: t, context_type: Always}
    query: SELECT * FROM u JOIN t USING (id)
  P1:
    <<: *policy
    query: TABLE t UNION SELECT * FROM other.t
  P2:
    <<: *policy
    query: SELECT * FROM (TABLE t) s
  P3:
    <<: *policy
    query: SELECT * FROM ONLY t
  P4:
    <<: *policy
    query: SELECT * FROM t TABLESAMPLE system (1)
  P5:
    <<: *policy
    query: SELECT * FROM (t JOIN u USING (id)) j
  P6:
    <<: *policy
    query: WITH t AS (TABLE u) TABLE t
  P7:
    <<: *policy
    query: SELECT * FROM t WHERE id IN (TABLE u LIMIT 1) LIMIT 5 OFFSET 1
  P8:
    <<: *policy
    query: SELECT DISTINCT ON (a) * FROM t FOR UPDATE
  P9:
    <<: *policy
    query: SELECT max(a) + 1 FROM t GROUP BY b HAVING true
  P10:
    <<: *policy
    query: SELECT json_arrayagg(a), mine(*) FROM t ORDER BY rank() OVER ()
  P11:
    <<: *policy
    query: TABLE t EXCEPT (TABLE t INTERSECT TABLE t)
  P12:
    <<: *policy
    query: SELECT * INTO copy FROM t
  Itself:
    <<: *policy
    query: TABLE t
    constrained_tables:
      t: {relation: t.parent = t.id}
  OnConstruct: {<<: *policy, primary_table: mine, query: TABLE mine}
constructs:
  mine: {query: TABLE u}
