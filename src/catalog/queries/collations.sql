SELECT c.oid, n.nspname, c.collname, c.collisdeterministic
FROM pg_collation c
JOIN pg_namespace n ON n.oid = c.collnamespace
WHERE c.collencoding IN (-1, pg_char_to_encoding(current_setting('server_encoding')))
