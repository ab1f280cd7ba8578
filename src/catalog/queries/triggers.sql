-- A partition's copy of its parent's trigger is left out.
SELECT t.tgrelid, t.tgname, t.tgfoid
FROM pg_trigger t
WHERE NOT t.tgisinternal AND t.tgparentid = 0 AND t.tgenabled <> 'D'
