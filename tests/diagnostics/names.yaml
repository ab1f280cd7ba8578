users:
  Иванов: {roles: [SalesRap, SystemAdministrater, Nobody]}
roles:
  SalesRep: {duties: [Sell], privileges: [Veiw], sub_roles: [SystemAdministrator]}
  SystemAdministrator:
tables:
  Cust Note:
  worker:
    fields:
      salary: {mask: "0"}
    valid_time_state: {from: a.b, to: until}
server_methods:
  total(int): {checked: true}
privileges:
  View:
    tables: {".*": Read, a.b.c: Read}
    fields: {worker.salery: Read, salary: Read}
    server_methods: [total(text), other]
role_assignments:
  A: {role: SystemAdministrator, query: SELECT 1, every: 0s}
  B: {role: SalesRep, query: SELECT 1, every: soon}
