SELECT a.attrelid, a.attname, a.atttypid, a.attgenerated, a.attidentity,
       nullif(a.attcollation, t.typcollation) AS own_collation,
       CASE WHEN a.atttypmod <> -1 THEN format_type(a.atttypid, a.atttypmod) END AS modified_type,
       CASE WHEN c.relkind = 'v' AND a.atthasdef
            THEN (SELECT pg_get_expr(adbin, 0) FROM pg_attrdef WHERE adrelid = c.oid AND adnum = a.attnum)
       END AS view_default
FROM pg_attribute a
JOIN pg_class c ON c.oid = a.attrelid
JOIN pg_type t ON t.oid = a.atttypid
WHERE a.attnum > 0 AND NOT a.attisdropped AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S', 'c')
ORDER BY a.attrelid, a.attnum
