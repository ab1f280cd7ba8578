-- The schema of the non-interference test. Every table and view has the same columns, so any can stand in for any other.
-- rows.rs says what they hold.
CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE DOMAIN positive AS int CHECK (VALUE > 0);

CREATE TABLE team (
    id int PRIMARY KEY, up int DEFAULT 1, owner text DEFAULT 'ann', tenant int NOT NULL DEFAULT 1,
    n int DEFAULT 1, divisor int DEFAULT 1, zero int DEFAULT 0, grade positive DEFAULT 1, weight numeric DEFAULT 1,
    body text DEFAULT '1', mail text COLLATE loose, title text COLLATE "POSIX", label text COLLATE "C", nick citext,
    day date, doc json, tree jsonb, tags int[], span int4range, words tsvector, extent numrange,
    born date DEFAULT '2030-01-02', seen timestamptz DEFAULT '2030-01-01 23:00+00',
    ratio int {ratio},
    CHECK (n <> 13));
CREATE TABLE note (LIKE team INCLUDING ALL);
CREATE TABLE part (LIKE team INCLUDING ALL) PARTITION BY RANGE (id);
CREATE TABLE part_low PARTITION OF part FOR VALUES FROM (MINVALUE) TO (6);
CREATE TABLE part_high PARTITION OF part FOR VALUES FROM (6) TO (MAXVALUE);
CREATE TABLE item (LIKE team INCLUDING ALL);
CREATE TABLE item_high (own int DEFAULT 1, PRIMARY KEY (id)) INHERITS (item);
-- No policy filters this one.
CREATE TABLE colour (LIKE team INCLUDING ALL);

-- Only policies read these two.
CREATE TABLE member (user_id text, id int);
INSERT INTO member SELECT CASE WHEN id % 2 = 1 THEN 'ann' ELSE 'bob' END, id FROM generate_series(1, 16) id;
INSERT INTO member SELECT 'ann', id FROM generate_series(101, 111, 2) id;
CREATE TABLE barred (name text COLLATE loose);
INSERT INTO barred VALUES ('BOB');
ANALYZE member, barred;

CREATE VIEW small_notes AS SELECT * FROM note WHERE n < 4 OR n > 50;
CREATE VIEW checked_teams AS SELECT * FROM team WHERE n <> 3 WITH CHECK OPTION;
CREATE VIEW barred_notes WITH (security_barrier) AS SELECT * FROM note WHERE up IS NOT NULL;
CREATE VIEW numbered_parts AS SELECT * FROM part WHERE body::int > 0;
CREATE VIEW barred_items WITH (security_barrier) AS SELECT * FROM item WHERE 10 / divisor > 0;
CREATE VIEW papers AS SELECT * FROM note UNION ALL SELECT * FROM colour;
CREATE VIEW team_notes AS SELECT note.* FROM team LEFT JOIN note ON note.up = team.id;
CREATE VIEW computed_notes AS
    SELECT id, up, owner, tenant, body::int AS n, 10 / divisor AS divisor, zero, grade, weight,
           body, mail, title, label, nick, day + 1 AS day, doc, tree, tags, span, words, extent, born, seen,
           1 / zero AS ratio
    FROM note;

-- A trusted view. Its condition is dear, so the planner would rather test any other first.
CREATE VIEW trusted_notes AS
    SELECT id, up, owner, tenant, n, divisor, zero, grade, 1::numeric AS weight, replace(body, 'SECRET9-', '') AS body,
           mail, title, label, nick, NULL::date AS day, NULL::json AS doc, tree, NULL::int[] AS tags, span, words,
           extent, born, seen, 1 AS ratio
    FROM note WHERE (SELECT count(*) FROM member WHERE member.id = note.id AND user_id = 'ann') > 0;
CREATE FUNCTION write_note() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE public.note SET n = coalesce(NEW.n, 0) WHERE id = OLD.id;
    RETURN CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
END $$;
CREATE TRIGGER write_note INSTEAD OF UPDATE OR DELETE ON trusted_notes FOR EACH ROW EXECUTE FUNCTION write_note();

-- Checked server methods. The proxy puts their bodies in the place of their calls.
CREATE FUNCTION notes_from(first int DEFAULT 0) RETURNS SETOF note LANGUAGE sql STABLE AS
    'SELECT * FROM public.note WHERE id >= first AND body::int > 0';
CREATE FUNCTION shares(int) RETURNS SETOF int LANGUAGE sql STRICT AS 'SELECT 10 / divisor FROM public.part WHERE up = $1';
CREATE FUNCTION largest(id int) RETURNS int LANGUAGE sql STABLE
    RETURN (SELECT max(body::int) FROM item WHERE item.up = largest.id);

-- The planner puts the bodies of these in the place of their calls.
CREATE FUNCTION as_number(text) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $1::int';
CREATE FUNCTION positives(text) RETURNS SETOF int LANGUAGE sql STABLE AS 'SELECT $1::int WHERE $1::int > 0';

CREATE FUNCTION is_known(text) RETURNS boolean LANGUAGE sql STABLE AS
    'SELECT $1 IS NULL OR EXISTS (SELECT FROM public.note WHERE title = $1)';
CREATE DOMAIN known AS text CHECK (is_known(VALUE));
CREATE FUNCTION takes_known(known) RETURNS int LANGUAGE sql AS 'SELECT length($1)';
CREATE TYPE mood AS ENUM ('calm');
CREATE FUNCTION mood_json(mood) RETURNS json LANGUAGE sql AS 'SELECT to_json(max(title)) FROM public.note';
CREATE CAST (mood AS json) WITH FUNCTION mood_json;
CREATE TABLE link (one known, many known[]);
INSERT INTO link DEFAULT VALUES;

CREATE SEQUENCE ticks;

-- For a policy. Without `public` on the path, it tells the cases of letters apart.
CREATE FUNCTION is_mine(owner text) RETURNS boolean LANGUAGE plpgsql STABLE AS
    $$ BEGIN RETURN owner::public.citext <> 'BOB'; END $$;

-- It needs no grant.
CREATE FUNCTION is_plain(word text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE COST 0.0001 AS
    $$ BEGIN IF word LIKE 'S%' THEN RAISE 'saw %', left(word, 20); END IF; RETURN true; END $$;

-- The planner runs the cheapest condition first.
CREATE FUNCTION tell(text) RETURNS boolean LANGUAGE plpgsql STABLE COST 0.0001 AS
    $$ BEGIN RAISE NOTICE 'saw %', left($1, 20); RETURN true; END $$;

-- The rows that this transaction has stored or locked, hidden ones too, and the permitted ones that are left.
CREATE FUNCTION stored_rows() RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
    me xid := xid(pg_current_xact_id_if_assigned());
BEGIN
    RETURN QUERY
        SELECT format('%s %s', tableoid::regclass, (id, up, owner, n, grade, xmin = me, xmax = me))
        FROM (SELECT tableoid, xmin, xmax, * FROM public.team UNION ALL SELECT tableoid, xmin, xmax, * FROM public.note
            UNION ALL SELECT tableoid, xmin, xmax, * FROM public.part UNION ALL SELECT tableoid, xmin, xmax, * FROM public.item
            UNION ALL SELECT tableoid, xmin, xmax, * FROM public.colour) AS stored
        WHERE me IS NOT NULL AND (tenant = 1 OR xmin = me OR xmax = me);
END $$;

CREATE FUNCTION advisory_locks() RETURNS SETOF oid LANGUAGE plpgsql AS
    $$ BEGIN RETURN QUERY SELECT objid FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid(); END $$;

-- What `currval` would say, for a sequence that the next statement must find unused.
CREATE FUNCTION rewind_ticks() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    used bigint := nextval('public.ticks') - 1;
BEGIN
    PERFORM setval('public.ticks', 1, false);
    RETURN used;
END $$;
