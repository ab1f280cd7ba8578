SELECT pg_catalog.encode(pg_catalog.convert_to(coalesce(pg_catalog.jsonb_agg(pg_catalog.jsonb_concat(
         pg_catalog.to_jsonb(a.*),
         pg_catalog.jsonb_build_object('query', NULL, 'query_id', NULL,
                                       'is_asking', a.pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid())
       ) ORDER BY a.backend_start), '[]')::pg_catalog.text, 'UTF8'), 'base64')
FROM pg_catalog.pg_stat_activity a
WHERE (a.pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() OR a.pid OPERATOR(pg_catalog.=) ANY ($1))
  AND a.usename OPERATOR(pg_catalog.=) SESSION_USER
  AND a.datname OPERATOR(pg_catalog.=) pg_catalog.current_database()
