SELECT nspname, has_schema_privilege(oid, 'USAGE') AS usable
FROM pg_namespace
WHERE nspname !~ '^pg_(toast|temp_)'
