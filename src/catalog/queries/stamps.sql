-- The definitions that are stored as trees. Each stamp changes with the tree, and with the name of anything in it.
SELECT is_view, oid,
       hashtextextended(concat(version, ARRAY(SELECT pg_describe_object(refclassid, refobjid, refobjsubid)
                                              FROM pg_depend WHERE classid = class AND objid = object ORDER BY 1)),
                        0) AS stamp
FROM (SELECT true, c.oid, 'pg_rewrite'::regclass, r.oid, r.xmin
      FROM pg_class c JOIN pg_rewrite r ON r.ev_class = c.oid AND r.ev_type = '1'
      WHERE c.oid >= 16384 AND c.relpersistence <> 't'
      UNION ALL
      SELECT false, oid, 'pg_proc'::regclass, oid, xmin FROM pg_proc WHERE oid >= 16384 AND prosqlbody IS NOT NULL
     ) AS stored (is_view, oid, class, object, version)
