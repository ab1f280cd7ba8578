SELECT is_view, oid,
       coalesce(CASE WHEN is_view THEN pg_get_viewdef(oid) ELSE pg_get_functiondef(oid) END, ''),
       ARRAY(SELECT (regexp_matches(ev_action::text, ':row_format \d+ :colnames \(([^)]*)\)', 'g'))[1] FROM pg_rewrite
             WHERE is_view AND ev_class = asked.oid AND strpos(ev_action::text, ':join_using_alias {') > 0) AS row_names
FROM ROWS FROM (pg_catalog.unnest($1), pg_catalog.unnest($2)) AS asked (is_view, oid)
