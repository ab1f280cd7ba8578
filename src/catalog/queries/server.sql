SELECT current_database() AS database, current_user AS account,
       current_setting('is_superuser')::boolean AS superuser,
       (SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE rolname = current_user) AS bypasses_row_security,
       current_setting('server_version_num')::int AS version,
       current_setting('server_encoding') AS encoding,
       current_setting('TimeZone') AS time_zone,
       (SELECT reset_val FROM pg_settings WHERE name = 'search_path') AS search_path,
       ARRAY(SELECT lower(name) FROM pg_settings WHERE name LIKE '%.%' AND context <> 'user') AS reserved_settings,
       ARRAY(SELECT oid FROM pg_class
             WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm', 'f') AND relpersistence <> 't'
               AND NOT has_table_privilege(oid, 'SELECT')) AS unreadable
