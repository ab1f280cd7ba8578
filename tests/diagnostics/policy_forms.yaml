policies:
  NoCondition: {tables_with_column: tenant, context_type: Always}
  NoColumn: {where: tenant = 1, context_type: Always}
  Both:
    tables_with_column: tenant
    where: tenant = 1
    primary_table: quote
    constrained_tables: {line: }
    context_type: Always
  Dotted: {tables_with_column: quote.tenant, where: SELECT * FROM quote, context_type: Always}
  Misspelt: {table_with_column: tenant, where: tenant = 1, context_type: Always}
  OnlyReads:
    primary_table: claim
    query: SELECT * FROM claim
    new_rows: SELECT * FROM claim WHERE sent
    context_type: Always
  OtherTable:
    primary_table: claim
    query: SELECT * FROM claim
    new_rows: SELECT * FROM quote LIMIT 1
    operation: Update
    alternatives: [One, Two]
    follow_foreign_keys: all
    context_type: Always
