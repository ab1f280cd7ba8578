SELECT nspname, has_schema_privilege(oid, 'USAGE') AS usable,
       oid IN (SELECT extnamespace FROM pg_extension) AS has_extension
FROM pg_namespace
WHERE nspname !~ '^pg_(toast|temp_)'
