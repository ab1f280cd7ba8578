SELECT t.oid, n.nspname, t.typname, t.typtype, t.typcategory, t.typispreferred, t.typarray, t.typbasetype, t.typrelid,
       nullif(t.typcollation, 0) AS collation,
       CASE WHEN t.typlen = -1 AND t.typelem <> 0 THEN t.typelem
            WHEN t.typtype = 'r' THEN (SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid) END AS element,
       ARRAY(SELECT pg_get_expr(conbin, 0) FROM pg_constraint
             WHERE t.typtype = 'd' AND contypid = t.oid AND contype = 'c') AS checks
FROM pg_type t
JOIN pg_namespace n ON n.oid = t.typnamespace
WHERE n.nspname !~ '^pg_(toast|temp_)'
