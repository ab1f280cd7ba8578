-- The views and functions that read tables as their owners.
SELECT true AS is_view, oid, pg_get_userbyid(relowner) AS owner
FROM pg_class
WHERE oid >= 16384 AND relkind = 'v'
  AND NOT EXISTS (SELECT FROM pg_options_to_table(reloptions)
                  WHERE CASE WHEN option_name = 'security_invoker' THEN option_value::boolean END)
UNION ALL
SELECT false, oid, pg_get_userbyid(proowner) FROM pg_proc WHERE oid >= 16384 AND prosecdef
