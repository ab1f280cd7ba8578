SELECT o.oid, o.oprname, n.nspname, o.oprresult, o.oprcode::oid AS function,
       array_remove(ARRAY[o.oprleft, o.oprright], 0::oid) AS operands
FROM pg_operator o
JOIN pg_namespace n ON n.oid = o.oprnamespace
WHERE o.oprcode <> 0
ORDER BY o.oid
