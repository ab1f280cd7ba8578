duties: {Order: , Pay: }
roles:
  Buyer: {duties: [Order]}
  Payer: {duties: [Pay]}
  Senior: {sub_roles: [Payer]}
  Both: {duties: [Order], sub_roles: [Senior]}
  AboveBoth: {sub_roles: [Both]}
  Owner: {duties: [Order, Pay]}
users:
  ann: {roles: [Buyer, Senior]}
  bob: {roles: [Buyer, Payer]}
  cora: {roles: [Owner, Buyer]}
segregation_of_duties:
  OrderAndPay:
    duties: [Order, Pay]
    approved: {bob: Works alone, Owner: Owns the firm, Ownr: A slip, Buyer: }
  Half: {duties: [Pay, Pay]}
