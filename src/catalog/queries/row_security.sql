-- For each table with row security, the roles that a rule may read it as and that may not see all its rows.
WITH readers AS (
    SELECT oid, rolname FROM pg_roles
    WHERE NOT rolsuper AND NOT rolbypassrls
      AND (rolname = current_user
           OR oid IN (SELECT relowner FROM pg_class WHERE oid >= 16384 AND relkind = 'v')
           OR oid IN (SELECT proowner FROM pg_proc WHERE oid >= 16384 AND prosecdef))
)
SELECT c.oid, row_security_active(c.oid) AS active,
       ARRAY(SELECT r.rolname FROM readers r
             WHERE (c.relforcerowsecurity OR NOT pg_has_role(r.oid, c.relowner, 'USAGE'))
               -- Every row is seen if one permissive policy is `true`, and each restrictive one is.
               AND (SELECT bool_or(p.polpermissive AND q.is_true) AND bool_and(p.polpermissive OR q.is_true)
                    FROM pg_policy p,
                         LATERAL (SELECT CASE WHEN starts_with(p.polqual::text, '{CONST ')
                                              THEN pg_get_expr(p.polqual, 0) = 'true' ELSE false END) AS q (is_true)
                    WHERE p.polrelid = c.oid AND p.polcmd IN ('r', '*') AND p.polqual IS NOT NULL
                      AND EXISTS (SELECT FROM unnest(p.polroles) AS role
                                  WHERE CASE WHEN role = 0 THEN true ELSE pg_has_role(r.oid, role, 'USAGE') END)
                   ) IS NOT TRUE
             ORDER BY 1) AS limited
FROM pg_class c
WHERE c.relrowsecurity AND c.relpersistence <> 't'
