-- 2 million orders of 20,000 customers in 200 groups. Each user may see one group, so 0.5% of the orders.
CREATE TABLE cust_group (id text PRIMARY KEY, name text NOT NULL, district int NOT NULL);
CREATE TABLE user_cust_group (user_id text, cust_group text, PRIMARY KEY (user_id, cust_group));
CREATE TABLE cust_table (account_num text PRIMARY KEY, cust_group text, name text NOT NULL);
CREATE TABLE invent_table (item_id int PRIMARY KEY, name text NOT NULL, price numeric(12, 2) NOT NULL);
CREATE TABLE sales_table (
    sales_id int NOT NULL, cust_account text, status text NOT NULL, amount numeric(12, 2), delivery_date date, ref text);

INSERT INTO cust_group SELECT 'G' || g, 'Group ' || g, g FROM generate_series(0, 199) g;
INSERT INTO user_cust_group SELECT 'user' || g, 'G' || g % 200 FROM generate_series(1, 1000) g;
INSERT INTO user_cust_group VALUES ('ann', 'G7'), ('ann_tuned', 'G7'), ('ann_construct', 'G7');
INSERT INTO cust_table SELECT 'C' || g, 'G' || g % 200, 'Customer ' || g FROM generate_series(0, 19999) g;
INSERT INTO invent_table SELECT g, 'Item ' || g, g % 500 FROM generate_series(1, 100000) g;
-- Order n belongs to a customer of group n % 200, so a script can pick visible orders.
INSERT INTO sales_table
SELECT g, 'C' || g % 200 + 200 * (hashint4(g) & 1048575) % 20000, (ARRAY['open', 'shipped', 'invoiced'])[g % 3 + 1],
       g % 9973 / 7.0, date '2024-01-01' + g % 731, 'REF-' || g
FROM generate_series(1, 2000000) g;

ALTER TABLE sales_table ADD PRIMARY KEY (sales_id), ADD FOREIGN KEY (cust_account) REFERENCES cust_table;
ALTER TABLE cust_table ADD FOREIGN KEY (cust_group) REFERENCES cust_group;
CREATE INDEX ON cust_table (cust_group);
CREATE INDEX ON sales_table (cust_account);
CREATE INDEX ON sales_table (lower(ref));

-- An organisation, for the policy of seven joins.
CREATE TABLE worker (id int PRIMARY KEY, user_id text UNIQUE);
CREATE TABLE worker_position (worker int, position int, PRIMARY KEY (worker, position));
CREATE TABLE position (id int PRIMARY KEY, department int);
CREATE TABLE department (id int PRIMARY KEY, active boolean);
CREATE TABLE department_territory (department int, territory int, PRIMARY KEY (department, territory));
CREATE TABLE district (id int PRIMARY KEY, territory int);
INSERT INTO worker SELECT g, 'worker' || g FROM generate_series(1, 10000) g;
INSERT INTO worker VALUES (10007, 'joins'), (10207, 'joins_construct');
INSERT INTO worker_position SELECT id, id FROM worker;
INSERT INTO position SELECT id, id % 200 FROM worker;
INSERT INTO department SELECT g, true FROM generate_series(0, 199) g;
INSERT INTO department_territory SELECT g, g FROM generate_series(0, 199) g;
INSERT INTO district SELECT g, g FROM generate_series(0, 199) g;
CREATE INDEX ON district (territory);
CREATE INDEX ON cust_group (district);

-- pgbench's own tables are there already. The user works in half of the branches.
CREATE TABLE user_branch (user_id text, bid int, PRIMARY KEY (user_id, bid));
INSERT INTO user_branch SELECT 'ann', g FROM generate_series(1, 5) g;

-- The same rules in native row security: for ann as the policy files state them, for ann_tuned as an expert would.
GRANT SELECT, INSERT, UPDATE ON ALL TABLES IN SCHEMA public TO ann, ann_tuned;
ALTER TABLE cust_table ENABLE ROW LEVEL SECURITY;
ALTER TABLE sales_table ENABLE ROW LEVEL SECURITY;
CREATE POLICY same ON cust_table TO ann USING (EXISTS (
    SELECT FROM user_cust_group g WHERE g.cust_group = cust_table.cust_group AND g.user_id = current_user));
CREATE POLICY same ON sales_table TO ann USING (EXISTS (
    SELECT FROM cust_table c WHERE c.account_num = sales_table.cust_account));
CREATE POLICY tuned ON cust_table TO ann_tuned USING (cust_group = ANY (ARRAY(
    SELECT cust_group FROM user_cust_group WHERE user_id = current_user::text COLLATE "default")));
CREATE POLICY tuned ON sales_table TO ann_tuned USING (cust_account = ANY (ARRAY(SELECT account_num FROM cust_table)));
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY '{pgbench_branches,pgbench_tellers,pgbench_accounts,pgbench_history}'::text[] LOOP
        EXECUTE format('ALTER TABLE %I ENABLE ROW LEVEL SECURITY', name);
        EXECUTE format('CREATE POLICY same ON %1$I TO ann USING (EXISTS (SELECT FROM %2$s))', name,
            CASE name WHEN 'pgbench_branches' THEN 'user_branch u WHERE u.bid = pgbench_branches.bid AND u.user_id = current_user'
                      ELSE format('pgbench_branches b WHERE b.bid = %I.bid', name) END);
    END LOOP;
END $$;
SET client_min_messages = error;
VACUUM ANALYZE;
