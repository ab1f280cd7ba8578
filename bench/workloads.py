"""The work that is measured beside PgBouncer and native row security, a function for each kind."""

import functools
import resource
import statistics
import subprocess
import time
from collections.abc import Iterator

import stage
from bench import POLICIES, ROLES, Bench
from measure import Row, alternate, at_least, at_most, faster, ratio, require_same_rows, summary
from pgbench import Load, steady_throughputs
from stage import SERVICE, Login

VISIBLE_ORDER = "\\set id 7 + 200 * random(0, 9999)\n"
BY_KEY = "SELECT sales_id, amount, status FROM sales_table WHERE sales_id = :id"
BY_HAND = (
    f"{BY_KEY} AND EXISTS (SELECT FROM cust_table c JOIN user_cust_group g ON g.cust_group = c.cust_group"
    " WHERE c.account_num = sales_table.cust_account AND g.user_id = 'ann')"
)
ITEM = "SELECT name, price FROM invent_table WHERE item_id = :id"
BY_EXPRESSION = "SELECT sales_id, amount FROM sales_table WHERE lower(ref) = 'ref-1000007'"
FIRST_ROWS = "SELECT sales_id, amount FROM sales_table ORDER BY sales_id LIMIT 50"
REPORTS = {
    "total": "SELECT count(*), sum(amount) FROM sales_table",
    "GROUP BY": "SELECT status, count(*), avg(amount) FROM sales_table GROUP BY status ORDER BY status",
    "three-table join": (
        "SELECT g.name, c.name, sum(s.amount) FROM sales_table s JOIN cust_table c ON c.account_num = s.cust_account"
        " JOIN cust_group g ON g.id = c.cust_group GROUP BY 1, 2 ORDER BY 1, 2"
    ),
    "GROUP BY month": ("SELECT date_trunc('month', delivery_date), sum(amount) FROM sales_table GROUP BY 1 ORDER BY 1"),
}
TPC_B = """\\set aid random(1, 500000)
\\set bid random(1, 5)
\\set tid random(1, 50)
\\set delta random(-5000, 5000)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid;
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :tid;
UPDATE pgbench_branches SET bbalance = bbalance + :delta WHERE bid = :bid;
INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (:tid, :bid, :aid, :delta, CURRENT_TIMESTAMP);
END;
"""


def compare_look_ups(bench: Bench, peer_name: str, peer: Login, peer_by_key: str, target: float) -> Iterator[Row]:
    proxy = Login(bench.proxy, "ann")
    for table, pick, own_sql, peer_sql in [
        ("constrained", VISIBLE_ORDER, BY_KEY, peer_by_key),
        ("no policy", "\\set id random(1, 100000)\n", ITEM, ITEM),
    ]:
        require_same_rows([(proxy, own_sql.replace(":id", "407")), (peer, peer_sql.replace(":id", "407"))])
        for protocol in ("simple", "prepared"):
            for clients in (1, 8):
                loads = [Load(proxy, pick + own_sql, clients, protocol), Load(peer, pick + peer_sql, clients, protocol)]
                ours, theirs = bench.interleaved(loads)
                work = f"by key, {table}, {protocol}, {clients} client{'s' * (clients > 1)}"
                yield at_least(work, ours, peer_name, theirs, target)


def compare_writes(bench: Bench, peer_name: str, peer: Login, target: float) -> Iterator[Row]:
    logins = [Login(bench.proxy, "ann"), peer]
    require_same_rows([(login, "SELECT count(*), max(aid) FROM pgbench_accounts") for login in logins])

    def steady(load: Load) -> float:
        return statistics.mean(steady_throughputs([load], bench.effort.seconds)[0])

    for protocol in ("simple", "prepared"):
        runs = [functools.partial(steady, Load(login, TPC_B, 4, protocol)) for login in logins]
        ours, theirs = alternate(runs, bench.effort.rounds)
        yield at_least(f"TPC-B-like, {protocol}, 4 clients", ours, peer_name, theirs, target)


def look_ups(bench: Bench) -> Iterator[Row]:
    return compare_look_ups(bench, "PgBouncer", Login(bench.pgbouncer, SERVICE), BY_HAND, 1.0)


def writes(bench: Bench) -> Iterator[Row]:
    return compare_writes(bench, "PgBouncer and native", Login(bench.pgbouncer, "ann"), 0.9)


def reports(bench: Bench) -> Iterator[Row]:
    proxy, expert = Login(bench.proxy, "ann"), Login(bench.database, "ann_tuned")
    for name, sql in REPORTS.items():
        ours, native = bench.milliseconds([proxy, Login(bench.database, "ann")], sql)
        yield faster(f"report: {name}", ours, "native", native, 12)
        ours, tuned = bench.milliseconds([proxy, expert], sql)
        yield at_most(f"report: {name}", ours, "native, tuned", tuned, 1.1)


def indexes(bench: Bench) -> Iterator[Row]:
    native = Login(bench.database, "ann")
    ours, theirs = bench.milliseconds([Login(bench.proxy, "ann"), native], BY_EXPRESSION)
    yield faster("by lower(ref), indexed", ours, "native", theirs, 100)
    ours, theirs = bench.milliseconds([Login(bench.proxy, "ann_construct"), native], FIRST_ROWS)
    yield faster("first 50 by key, with a construct", ours, "native", theirs, 1)


def constructs(bench: Bench) -> Iterator[Row]:
    logins = [Login(bench.proxy, "joins_construct"), Login(bench.proxy, "joins")]
    for name, preamble, sql in [("by key", VISIBLE_ORDER, BY_KEY), ("total", "", REPORTS["total"])]:
        ours, theirs = bench.milliseconds(logins, sql, preamble)
        yield faster(f"seven joins, four in a construct: {name}", ours, "without the construct", theirs, None)


def tenants(bench: Bench) -> Iterator[Row]:
    """An application names the tenant before each look-up. The one tenant has as many rows as the 10,000 together."""
    owner = stage.create_database(bench.cluster, "tenants")
    owner.psql(
        "CREATE TABLE ticket (id int PRIMARY KEY, tenant int NOT NULL, title text);"
        "INSERT INTO ticket SELECT g, CASE WHEN g < 100000 THEN g % 10000 + 1 ELSE 10001 END, 'Ticket ' || g"
        " FROM generate_series(0, 199999) g; VACUUM ANALYZE ticket;"
    )
    policies = (stage.HERE / "policies" / "tenants.yaml").read_text()
    look_up = "SELECT set_config('xds.attribute.tenant', {}, true); SELECT title FROM ticket WHERE id = {}".format
    script = f"BEGIN; {look_up('CAST(:tenant AS text)', ':id')}; END".replace("; ", ";\n")
    picks = [
        "\\set id random(0, 99999)\n\\set tenant :id % 10000 + 1\n",
        "\\set id random(100000, 199999)\n\\set tenant 10001\n",
    ]
    with stage.proxy(owner, policies, {"app": "Application"}) as proxy:
        login = Login(proxy.port, "app", owner.database)
        for tenant, expected in [("'8'", ["8", "Ticket", "7"]), ("'9'", ["9"])]:
            if login.psql(f"BEGIN; {look_up(tenant, 7)}; END").split() != expected:
                raise ValueError(f"tenant {tenant} does not get just its own ticket")
        for protocol in ("simple", "prepared"):
            many, one = bench.interleaved([Load(login, pick + script, 8, protocol) for pick in picks])
            yield at_least(f"by key, 10,000 tenants, {protocol}, 8 clients", many, "one tenant", one, 0.9)


def copy_out(bench: Bench) -> Iterator[Row]:
    rows = "SELECT * FROM sales_table, generate_series(1, 11)"

    def seconds(login: Login) -> float:
        start = time.monotonic()
        command = [stage.tool("psql"), "-Xq", "-c", f"COPY ({rows}) TO STDOUT", login.url()]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        return time.monotonic() - start

    direct = Login(bench.database, SERVICE)
    with stage.proxy(direct, POLICIES, ROLES) as proxy:
        logins = [Login(proxy.port, "exporter"), direct]
        require_same_rows([(login, "SELECT count(*), sum(amount) FROM sales_table") for login in logins])
        ours, theirs = alternate([functools.partial(seconds, login) for login in logins], min(bench.effort.rounds, 3))
        peak = proxy.kilobytes("VmHWM") / 1024
    share = ratio(theirs, ours)
    yield Row(
        "COPY out of 1 GB",
        summary(ours, "s"),
        "direct",
        summary(theirs, "s"),
        f"{share:.2f}×",
        "≥ 0.9×",
        share >= 0.9,
        share,
    )
    yield Row("COPY out of 1 GB: peak memory", f"{peak:.0f} MB", "", "", "", "< 50 MB", peak < 50)


def idle_connections(bench: Bench) -> Iterator[Row]:
    count, direct = 1000, Login(bench.database, SERVICE)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    served = "SELECT count(*) FROM pg_stat_activity WHERE state = 'idle' AND query LIKE '%sales_id = 407%'"
    with stage.proxy(direct, POLICIES, ROLES) as proxy:
        login, sql = Login(proxy.port, "ann"), BY_KEY.replace(":id", "407")
        login.psql(sql)
        before = proxy.kilobytes()
        command = [stage.tool("pgbench"), "-n", "-t1", f"-c{count}", "-f-", login.url()]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as clients:
            try:
                if clients.stdin:
                    clients.stdin.write(f"{sql};\n\\sleep 300 s\n")
                    clients.stdin.close()
                while int(direct.psql(served)) < count:
                    if clients.poll() is not None:
                        raise ChildProcessError("pgbench could not hold its connections")
                    time.sleep(0.5)
                each = (proxy.kilobytes() - before) / count
            finally:
                clients.kill()
    yield Row("1,000 idle connections", f"{each:.0f} KB each", "", "", "", "< 64 KB", each < 64)


def scale(bench: Bench) -> Iterator[Row]:
    """Each policy has a primary table and nine constrained ones."""

    def prepare(tables: int) -> tuple[Login, str, dict[str, str]]:
        owner = stage.create_database(bench.cluster, f"scale{tables}")
        parent = "REFERENCES t{}".format
        owner.psql(
            "".join(
                f"CREATE TABLE t{n} (id int {parent(n - n % 10) if n % 10 else 'PRIMARY KEY'},"
                " owner text, amount numeric);"
                for n in range(tables)
            )
            + "INSERT INTO t0 VALUES (1, 'u0', 1); INSERT INTO t1 VALUES (1, 'u0', 1); ANALYZE t0, t1;"
        )
        roles = "".join(f"  R{n}: {{}}\n" for n in range(tables // 10))
        policies = "".join(
            f"  P{n}: {{primary_table: t{n * 10}, query: SELECT * FROM t{n * 10} WHERE owner = xds.user_id(),"
            f" context_type: RoleName, role_name: R{n},"
            f" constrained_tables: {{{', '.join(f't{n * 10 + k}: {{}}' for k in range(1, 10))}}}}}\n"
            for n in range(tables // 10)
        )
        text = f"default_aos_authorization: None\nroles:\n{roles}policies:\n{policies}"
        return owner, text, {f"u{n}": f"R{n // 10}" for n in range(tables)}

    def start(setup: tuple[Login, str, dict[str, str]]) -> float:
        with stage.proxy(*setup) as proxy:
            return proxy.seconds_to_start

    whole, tenth = prepare(10_000), prepare(1_000)
    ours, small = alternate([functools.partial(start, setup) for setup in (whole, tenth)], bench.effort.rounds)
    work, growth = "1,000 policies, 10,000 tables and users", ratio(ours, small)
    is_met = statistics.median(ours) <= 2 and growth <= 12
    yield Row(
        f"{work}: ready",
        summary(ours, "s"),
        "a tenth of each",
        summary(small, "s"),
        f"{growth:.1f}× its time",
        "≤ 2 s, ≤ 12×",
        is_met,
    )
    with stage.proxy(*whole) as large, stage.proxy(*tenth) as little:
        logins = [Login(large.port, "u0", whole[0].database), Login(little.port, "u0", tenth[0].database)]
        sql = "SELECT amount FROM t1 WHERE id = 1"
        require_same_rows([(login, sql) for login in logins])
        rates = bench.interleaved([Load(login, sql) for login in logins])
    ours, small = ([1000 / rate for rate in own] for own in rates)
    growth = ratio(ours, small)
    yield Row(
        f"{work}: a statement",
        summary(ours, "ms"),
        "a tenth of each",
        summary(small, "ms"),
        f"{growth:.2f}× its time",
        "the same, within 5%",
        growth <= 1.05,
    )
