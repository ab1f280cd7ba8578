license_codes:
  A: {expires: 31-12-30, prerequisites: [B]}
  B: {prerequisites: [A, C, C, C, C, C]}
  C: {expires: 2030-02-30}
configuration_keys:
  Trade: {parent: Trade, license_code: D}
tables:
  t: {configuration_key: Trad}
entry_points:
  Form:
    statements: [DROP TABLE t]
    associated: [Forms]
privileges:
  P: {entry_points: {From: Read}}
tests:
  two expectations: {user: ann, statement: SELECT 1, count: 1, refused: true}
  no number: {user: ann, statement: SELECT 1, count: few}
  flat rows: {user: ann, statement: SELECT 1, rows: [1]}
