users:
  ann:
    password: hunter2 and hunter3
  bob: {roles: [Clerk], password: "hunter, hunter", enabled: perhaps}
  cy:
    pasword: hunter2
  di:
    password: >
      hunter2
  ed: {password:hunter2}
  fay:
    password: [hunter2]
  gus: {secret: SCRAM-SHA-256$4096:c2FsdA==$hunterAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=:hunterAA=}
  hal: {roles: [SCRAM-SHA-256$4096:c2FsdA==$hunter=:hunter=]}
tables:
  account:
    fields:
      password: {aos_authorization: ture}
