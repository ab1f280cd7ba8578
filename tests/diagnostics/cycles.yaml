roles:
  A: {sub_roles: [B]}
  B: {sub_roles: [C]}
  C: {sub_roles: [B, D]}
  D: {sub_roles: [D]}
constructs:
  mine:
    query: SELECT * FROM t WHERE id IN (TABLE ours)
  ours:
    query: WITH mine AS (TABLE mine) TABLE mine
