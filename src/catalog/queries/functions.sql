SELECT p.oid, n.nspname, p.proname, p.prokind, l.lanname, p.provolatile, p.proleakproof, p.provariadic,
       p.prorettype, p.proretset, p.pronargdefaults,
       coalesce(p.proallargtypes, ARRAY(SELECT unnest(p.proargtypes))) AS types,
       coalesce(p.proargmodes, '{}') AS modes,
       coalesce(p.proargnames, '{}') AS names,
       coalesce(pg_get_expr(p.proargdefaults, 0), '') AS defaults,
       CASE WHEN l.lanname IN ('c', 'internal') THEN p.prosrc
            WHEN p.oid >= 16384 AND p.prosqlbody IS NULL THEN coalesce(pg_get_functiondef(p.oid), '')
            ELSE '' END AS source,
       (SELECT substr(setting, 13) FROM unnest(p.proconfig) AS setting
        WHERE starts_with(setting, 'search_path=')) AS search_path,
       coalesce(array_remove(ARRAY[a.aggtransfn, a.aggfinalfn, a.aggcombinefn, a.aggserialfn, a.aggdeserialfn,
                                   a.aggmtransfn, a.aggminvtransfn, a.aggmfinalfn]::oid[], NULL), '{}') AS parts
FROM pg_proc p
JOIN pg_namespace n ON n.oid = p.pronamespace
JOIN pg_language l ON l.oid = p.prolang
LEFT JOIN pg_aggregate a ON a.aggfnoid = p.oid
WHERE n.nspname !~ '^pg_temp_'
ORDER BY p.oid
