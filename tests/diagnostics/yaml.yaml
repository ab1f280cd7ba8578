users:
  ann: {roles: [DeclaredInABrokenFile], enable: true}
# file: tab.yaml
roles:
	DeclaredInABrokenFile:
# file: tab_later.yaml
roles:
  A:
    label: x
	duties: []
# file: tab_after_spaces.yaml
roles:
  A:
  	label: x
# file: colon.yaml
roles:
  A:
    label: Sales: north
# file: bracket.yaml
roles:
  A: {duties: [B
# file: tag.yaml
users: !include users.yaml
