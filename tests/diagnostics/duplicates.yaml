default_aos_authorization: None
users:
  ann:
tables:
  memo:
server_methods:
  f(int): {checked: true}
  f(int4): {checked: false}
# file: b.yaml
default_aos_authorization: CreateDelete
users:
  ann: {roles: [Clerk]}
tables:
  public.Memo:
privileges:
  P:
    tables: {memo: Read, MEMO: Delete}
