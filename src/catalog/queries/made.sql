-- The tables that this transaction has made or altered, as JSON in a form that no client encoding changes.
-- It runs under the client's search_path.
SELECT pg_catalog.encode(pg_catalog.convert_to(coalesce(pg_catalog.json_agg(t)::pg_catalog.text, '[]'), 'UTF8'), 'base64')
FROM (
    SELECT c.oid::bigint AS oid, n.nspname AS schema, c.relname AS name, c.relkind = 'p' AS is_partitioned,
           c.reltype::bigint AS row_type, c.relhasrules AS has_rules, c.relhastriggers AS has_triggers,
           ARRAY(SELECT i.inhparent::bigint FROM pg_catalog.pg_inherits i WHERE i.inhrelid = c.oid) AS parents,
           ARRAY(SELECT i.inhrelid::bigint FROM pg_catalog.pg_inherits i WHERE i.inhparent = c.oid) AS children,
           ARRAY(SELECT pg_catalog.json_build_object(
                            'name', a.attname, 'type_oid', a.atttypid::bigint, 'collation', a.attcollation::bigint,
                            'generated', a.attgenerated, 'identity', a.attidentity,
                            'is_key', EXISTS (SELECT FROM pg_catalog.pg_constraint k
                                              WHERE k.conrelid = c.oid AND k.contype = 'p' AND a.attnum = ANY (k.conkey)))
                 FROM pg_catalog.pg_attribute a
                 WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
                 ORDER BY a.attnum) AS columns
    FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
      AND c.oid IN (SELECT l.relation FROM pg_catalog.pg_locks l
                    WHERE l.pid = pg_catalog.pg_backend_pid() AND l.mode = 'AccessExclusiveLock')
) AS t
