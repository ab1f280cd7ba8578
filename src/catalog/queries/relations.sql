SELECT c.oid, n.nspname, c.relname, c.relkind, c.reltype,
       ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid) AS parents,
       ARRAY(SELECT inhrelid FROM pg_inherits JOIN pg_class k ON k.oid = inhrelid
             WHERE c.relhassubclass AND inhparent = c.oid AND k.relpersistence <> 't') AS children,
       c.relkind IN ('v', 'm') AND c.oid >= 16384 AS has_definition,
       coalesce((SELECT option_value::boolean FROM pg_options_to_table(c.reloptions)
                 WHERE option_name = 'security_barrier'), false) AS security_barrier,
       (SELECT lower(option_value) FROM pg_options_to_table(c.reloptions)
        WHERE option_name = 'check_option') AS check_option,
       c.relhasrules AND EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid AND ev_type <> '1') AS has_rules,
       -- The bits of tgtype: 1 for each row, 2 before, 4 insert, 8 delete, 16 update, 64 instead of.
       c.relhastriggers AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 19 = 19) AS changes_updates,
       CASE WHEN c.relkind = 'v'
            THEN (SELECT coalesce(bit_or(tgtype::int), 0) FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 64 = 64)
            ELSE 0 END AS instead_of
FROM pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S', 'c') AND c.relpersistence <> 't'
