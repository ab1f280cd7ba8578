users:
  ann:
    password: @hunter2
# file: alias.yaml
users:
  ann:
    password: *hunter2
# file: continued.yaml
users:
  ann:
    password:
      "hunter2" hunter3
