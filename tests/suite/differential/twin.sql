-- What the twin has in every world. world.rs fills in the policies for writes.
--
-- Native row security checks new rows against SELECT policies, and the proxy by design does not. So the twin hides
-- the rows that the Select policies poisoned: no new row is among them.
DO $$
DECLARE
    name text;
BEGIN
    FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'member' LOOP
        EXECUTE format('ALTER TABLE %I ENABLE ROW LEVEL SECURITY', name);
        EXECUTE format('CREATE POLICY readable ON %I USING (divisor <> 0) WITH CHECK (true)', name);
        EXECUTE format('CREATE POLICY inserts ON %I AS RESTRICTIVE FOR INSERT WITH CHECK (false)', name);
        EXECUTE format('CREATE POLICY updates ON %I AS RESTRICTIVE FOR UPDATE USING (false)', name);
        EXECUTE format('CREATE POLICY deletes ON %I AS RESTRICTIVE FOR DELETE USING (false)', name);
    END LOOP;
    FOR name IN SELECT viewname FROM pg_views WHERE schemaname = 'public' LOOP
        EXECUTE format('ALTER VIEW %I SET (security_invoker = true)', name);
    END LOOP;
END $$;
CREATE SCHEMA twin;
GRANT USAGE ON SCHEMA twin TO ann;
GRANT ALL ON ALL TABLES IN SCHEMA public TO ann;
