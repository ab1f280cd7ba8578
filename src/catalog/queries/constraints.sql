SELECT k.conrelid, k.conname, k.contype, k.confrelid, k.conpfeqop, k.convalidated AND NOT k.condeferrable AS firm,
       k.confdeltype IN ('c', 'n', 'd') OR k.confupdtype IN ('c', 'n', 'd') AS cascades,
       ARRAY(SELECT a.attname
             FROM unnest(CASE WHEN k.contype <> 'x' THEN k.conkey
                              -- An exclusion constraint's index records the columns inside its expressions.
                              ELSE k.conkey || ARRAY(SELECT refobjsubid::smallint FROM pg_depend
                                                     WHERE classid = 'pg_class'::regclass AND objid = k.conindid)
                         END) WITH ORDINALITY AS u (number, place)
             JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = u.number
             ORDER BY u.place) AS columns,
       ARRAY(SELECT a.attname
             FROM unnest(k.confkey) WITH ORDINALITY AS u (number, place)
             JOIN pg_attribute a ON a.attrelid = k.confrelid AND a.attnum = u.number
             ORDER BY u.place) AS referenced
FROM pg_constraint k
WHERE k.contype IN ('p', 'f', 'x')
ORDER BY k.conname
