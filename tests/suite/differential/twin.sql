-- What the twin has in every world. world.rs adds the policies for writes.
--
-- Native row security checks new rows against SELECT policies, and the proxy by design does not. So the twin hides
-- the rows that the Select policies poisoned: no new row is among them.
DO $$
DECLARE
    name text;
BEGIN
    FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'member' LOOP
        EXECUTE format('ALTER TABLE %I ENABLE ROW LEVEL SECURITY', name);
        EXECUTE format('CREATE POLICY reads ON %I FOR SELECT USING (true)', name);
        EXECUTE format('CREATE POLICY readable ON %I AS RESTRICTIVE USING (divisor <> 0) WITH CHECK (true)', name);
    END LOOP;
    FOR name IN SELECT viewname FROM pg_views WHERE schemaname = 'public' LOOP
        EXECUTE format('ALTER VIEW %I SET (security_invoker = true)', name);
    END LOOP;
END $$;
CREATE SCHEMA twin;
CREATE PROCEDURE twin.drop_generated_policies() LANGUAGE plpgsql AS $$
DECLARE
    policy record;
BEGIN
    FOR policy IN SELECT policyname, tablename FROM pg_policies WHERE policyname LIKE 'generated%' LOOP
        EXECUTE format('DROP POLICY %I ON %I', policy.policyname, policy.tablename);
    END LOOP;
END $$;
GRANT USAGE ON SCHEMA twin TO ann;
GRANT ALL ON ALL TABLES IN SCHEMA public TO ann;
