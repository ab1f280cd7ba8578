-- Who sees which nations. The single nation is Germany, which queries 7 and 22 ask for.
CREATE TABLE user_nation (user_id text, nation int REFERENCES nation, PRIMARY KEY (user_id, nation));
INSERT INTO user_nation VALUES ('one', 7), ('one_tuned', 7);
INSERT INTO user_nation SELECT name, g FROM unnest('{twelve,twelve_tuned}'::text[]) name, generate_series(0, 11) g;

-- The rule of policies/tpch.yaml in native row security: as that file states it, and as an expert would.
GRANT SELECT ON ALL TABLES IN SCHEMA public TO one, twelve, one_tuned, twelve_tuned;
ALTER TABLE customer ENABLE ROW LEVEL SECURITY;
ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
ALTER TABLE lineitem ENABLE ROW LEVEL SECURITY;
CREATE POLICY same ON customer TO one, twelve USING (EXISTS (
    SELECT FROM user_nation u WHERE u.nation = c_nationkey AND u.user_id = current_user));
CREATE POLICY same ON orders TO one, twelve USING (EXISTS (SELECT FROM customer WHERE c_custkey = o_custkey));
CREATE POLICY same ON lineitem TO one, twelve USING (EXISTS (SELECT FROM orders WHERE o_orderkey = l_orderkey));
CREATE POLICY tuned ON customer TO one_tuned, twelve_tuned USING (c_nationkey = ANY (ARRAY(
    SELECT nation FROM user_nation WHERE user_id = current_user::text COLLATE "default")));
CREATE POLICY tuned ON orders TO one_tuned, twelve_tuned USING (o_custkey = ANY (ARRAY(SELECT c_custkey FROM customer)));
CREATE POLICY tuned ON lineitem TO one_tuned, twelve_tuned USING (l_orderkey = ANY (ARRAY(SELECT o_orderkey FROM orders)));
SET client_min_messages = error;
VACUUM ANALYZE;
