-- The columns by which each index or partition key finds rows, in its order. An expression counts for each of its columns.
SELECT k.relation,
       ARRAY(SELECT coalesce(a.attname, '')
             FROM unnest(k.numbers) WITH ORDINALITY AS u (number, place)
             LEFT JOIN pg_attribute a ON a.attrelid = k.relation AND a.attnum = u.number
             ORDER BY u.place) AS columns
FROM (
    SELECT indrelid, (indkey::smallint[])[0:indnkeyatts - 1] FROM pg_index WHERE indisvalid AND indrelid >= 16384
    UNION ALL
    SELECT i.indrelid, ARRAY[d.refobjsubid::smallint]
    FROM pg_index i
    JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid AND d.refobjsubid > 0
    WHERE i.indisvalid AND i.indexprs IS NOT NULL
    UNION ALL
    SELECT partrelid, partattrs::smallint[] FROM pg_partitioned_table
) AS k (relation, numbers)
