-- A change to a catalog row gives it a new xmin. Temporary objects come and go, and are left out.
WITH temporary AS (SELECT oid FROM pg_catalog.pg_class WHERE oid >= 16384 AND relpersistence = 't'),
     secured AS (SELECT FROM pg_catalog.pg_class WHERE oid >= 16384 AND relrowsecurity LIMIT 1)
SELECT pg_catalog.concat_ws(' ', pg_catalog.count(*), pg_catalog.sum(pg_catalog.hashtext(xmin::pg_catalog.text)),
                            pg_catalog.current_setting('TimeZone'),
                            (SELECT pg_catalog.sum(pg_catalog.hashtext(
                                        pg_catalog.concat(oid, rolname, rolsuper, rolbypassrls, rolinherit)))
                             FROM pg_catalog.pg_roles WHERE rolname = current_user OR EXISTS (TABLE secured)))
FROM (
    SELECT xmin FROM pg_catalog.pg_class WHERE oid >= 16384 AND relpersistence <> 't'
    UNION ALL SELECT xmin FROM pg_catalog.pg_attribute
        WHERE attrelid >= 16384 AND attnum > 0 AND attrelid NOT IN (TABLE temporary)
    UNION ALL SELECT xmin FROM pg_catalog.pg_attrdef WHERE adrelid NOT IN (TABLE temporary)
    UNION ALL SELECT xmin FROM pg_catalog.pg_constraint WHERE oid >= 16384 AND conrelid NOT IN (TABLE temporary)
    UNION ALL SELECT xmin FROM pg_catalog.pg_inherits WHERE inhrelid NOT IN (TABLE temporary)
    UNION ALL SELECT xmin FROM pg_catalog.pg_trigger WHERE tgrelid NOT IN (TABLE temporary)
    UNION ALL SELECT xmin FROM pg_catalog.pg_rewrite WHERE oid >= 16384 AND ev_class NOT IN (TABLE temporary)
    UNION ALL SELECT xmin FROM pg_catalog.pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_'
    UNION ALL SELECT xmin FROM pg_catalog.pg_type
        WHERE oid >= 16384 AND typtype <> 'c' AND typelem = 0
    UNION ALL SELECT xmin FROM pg_catalog.pg_proc WHERE oid >= 16384
    UNION ALL SELECT xmin FROM pg_catalog.pg_operator WHERE oid >= 16384
    UNION ALL SELECT xmin FROM pg_catalog.pg_cast WHERE oid >= 16384
    UNION ALL SELECT xmin FROM pg_catalog.pg_policy WHERE polrelid NOT IN (TABLE temporary)
    -- Roles decide whom row security applies to. They are shared by all databases, and only matter if a table has it.
    UNION ALL SELECT xmin FROM pg_catalog.pg_auth_members WHERE EXISTS (TABLE secured)
) AS rows
