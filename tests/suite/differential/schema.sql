-- The schema of the differential test. Every table and view has the same columns, so any can stand in for any other.
--
-- Policies look at id, up, n and kind. The last three columns are poisoned in each row that the user may not read, so
-- that `ref::int`, `1 / divisor` and `weight::float8` fail on those rows and on no others.
CREATE TABLE region (
    id int PRIMARY KEY, up int, n int DEFAULT 3, kind text DEFAULT 'a',
    ref text DEFAULT '1', divisor int NOT NULL DEFAULT 1, weight numeric DEFAULT 1);
CREATE TABLE customer (LIKE region INCLUDING ALL, FOREIGN KEY (up) REFERENCES region ON DELETE SET NULL ON UPDATE CASCADE);
CREATE TABLE orders (LIKE region INCLUDING ALL, FOREIGN KEY (up) REFERENCES customer ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE line (LIKE region INCLUDING ALL, FOREIGN KEY (up) REFERENCES orders ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE note (LIKE region INCLUDING ALL);
CREATE TABLE payment (LIKE region INCLUDING ALL) PARTITION BY RANGE (id);
CREATE TABLE payment_low PARTITION OF payment FOR VALUES FROM (MINVALUE) TO (5);
CREATE TABLE payment_high PARTITION OF payment FOR VALUES FROM (5) TO (MAXVALUE);
CREATE INDEX ON orders (up);
CREATE INDEX ON line (up);
CREATE INDEX ON customer (ref);

-- Only policies read this.
CREATE TABLE member (user_id text, id int, kind text);

-- A new row must be checked as the trigger leaves it.
CREATE FUNCTION adopt() RETURNS trigger LANGUAGE plpgsql AS
    'BEGIN IF NEW.n = 4 THEN NEW.up := 1; NEW.kind := ''b''; END IF; RETURN NEW; END';
CREATE TRIGGER adopt BEFORE INSERT OR UPDATE ON note FOR EACH ROW EXECUTE FUNCTION adopt();

CREATE VIEW open_orders AS SELECT * FROM orders WHERE kind <> 'c';
CREATE VIEW small_lines AS SELECT * FROM line WHERE n < 7 WITH CHECK OPTION;
CREATE VIEW known_customers WITH (security_barrier) AS SELECT * FROM customer WHERE up IS NOT NULL;
CREATE VIEW order_lines AS
    SELECT o.id, o.up, l.ref::int AS n, o.kind, l.ref, o.divisor, l.weight FROM orders o LEFT JOIN line l ON l.up = o.id;
CREATE VIEW totals AS
    SELECT up AS id, min(id) AS up, count(*)::int AS n, max(kind) AS kind, ref, min(divisor) AS divisor, max(weight) AS weight
    FROM order_lines GROUP BY up, ref;
CREATE VIEW papers AS SELECT * FROM note UNION ALL SELECT * FROM payment;

-- Shows what a write has stored, hidden rows too, before its transaction is rolled back. It takes off the disguises
-- that field.rs puts on.
CREATE FUNCTION stored_rows() RETURNS SETOF text LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    RETURN QUERY
        SELECT format('%s %s', tableoid::regclass,
                      (id, up, n, kind, replace(ref, 'SECRET9-', ''), abs(divisor), least(weight, 99)))
        FROM (SELECT tableoid, * FROM public.region UNION ALL SELECT tableoid, * FROM public.customer
            UNION ALL SELECT tableoid, * FROM public.orders UNION ALL SELECT tableoid, * FROM public.line
            UNION ALL SELECT tableoid, * FROM public.note UNION ALL SELECT tableoid, * FROM public.payment) AS stored;
END $$;
