-- In Base64, since the client's encoding may lack a character of a name.
SELECT pg_catalog.encode(pg_catalog.convert_to(coalesce(pg_catalog.json_agg(t)::pg_catalog.text, '[]'), 'UTF8'), 'base64')
FROM (
    SELECT c.oid::pg_catalog.int8, c.relname AS name, coalesce(a.columns, '[]') AS columns,
           coalesce(a.has_domain_default, false) AS has_domain_default,
           coalesce(a.collations, '{}') AS collations,
           ARRAY(SELECT k.relname FROM pg_catalog.pg_index i JOIN pg_catalog.pg_class k ON k.oid = i.indexrelid
                 WHERE i.indrelid = c.oid ORDER BY 1) AS indexes
    FROM pg_catalog.pg_class c, LATERAL (
        SELECT pg_catalog.json_agg(
                   pg_catalog.json_build_array(attname, atttypid::pg_catalog.int8,
                                               pg_catalog.concat(attgenerated, attidentity))
                   ORDER BY attnum) AS columns,
               pg_catalog.bool_or(NOT pg_catalog.starts_with(typdefaultbin::pg_catalog.text, '{CONST '))
                   AS has_domain_default,
               pg_catalog.array_agg(attcollation::pg_catalog.int8 ORDER BY attnum) AS collations
        FROM pg_catalog.pg_attribute JOIN pg_catalog.pg_type y ON y.oid = atttypid
        WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    ) AS a
    WHERE c.relnamespace = pg_catalog.pg_my_temp_schema() AND c.relkind IN ('r', 'p', 'v')
) AS t
