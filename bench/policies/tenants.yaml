version: 1
default_aos_authorization: None

attributes:
  tenant: {type: int, set_by: [Application]}

roles:
  Application: {}

policies:
  OwnTenant:
    primary_table: ticket
    query: SELECT * FROM ticket WHERE tenant = xds.attribute('tenant')
    context_type: Always
