attributes:
  org: {type: uuid, claim: app_metadata..org, set_by: [Aplication]}
  Org: {type: int}
  regions: {type: "text[]", directory: "department number"}
  cost centre: {type: int}
  level: {type: int OR true}
  untyped: {claim: sub}
roles:
  Application:
users:
  ann:
    attributes: {org: [1, 2], regions: east, region: [east], level: }
constructs:
  mine: {query: "SELECT xds.attribute('orgs'), xds.attribute(lower('org')), xds.has_role('SystemAdministrator')"}
tables:
  worker:
    fields:
      phone: {aos_authorization: true, mask: "CASE WHEN xds.has_role('application') THEN phone END"}
    aos_validate: {read: xds.has_role(role)}
role_assignments:
  Staff: {role: Application, every: 1m, query: SELECT login FROM worker WHERE org = xds.attribute('org')}
