-- Each new definition of a view or a function is a new row, with a new xmin.
SELECT true AS is_view, ev_class AS oid, xmin::text AS version FROM pg_rewrite WHERE ev_class >= 16384 AND ev_type = '1'
UNION ALL
SELECT false, oid, xmin::text FROM pg_proc WHERE oid >= 16384
