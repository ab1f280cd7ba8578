"""The cost of a rewrite, as the proxy's CPU time for statements that its cache does not have."""

import contextlib
import functools
import itertools
import re
import time
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import psycopg
from psycopg.rows import TupleRow

import stage
from bench import POLICIES, ROLES, Bench
from measure import Row, alternate, at_most, ratio, summary
from stage import SERVICE, Login
from workloads import BY_KEY

# Stands for an alias that no statement had before. Other literals would not do, since the cache looks past them.
FRESH = "@"


@dataclass(frozen=True)
class Rewriter:
    """A proxy with one client."""

    server: stage.Server
    monitor: int
    client: psycopg.Connection[TupleRow]
    numbers: Iterator[int] = field(default_factory=itertools.count)

    def milliseconds(self, sql: str, seconds: float) -> float:
        """The main thread is left out: it compares the schema with the database's, whenever a miss finds it rested."""
        misses, count, end = self.misses(), 0, time.monotonic() + seconds
        start = self.server.cpu_seconds_off_main_thread()
        while not count or time.monotonic() < end:
            self.parse(sql)
            count += 1
        spent = self.server.cpu_seconds_off_main_thread() - start
        if self.misses() - misses < count:
            raise AssertionError(f"the cache had some of these statements: {sql[:200]}")
        return spent * 1000 / count

    def parse(self, sql: str) -> None:
        """The database neither plans nor runs it, which for a long statement would take most of the turn."""
        result = self.client.pgconn.prepare(b"", sql.replace(FRESH, f"fresh{next(self.numbers)}").encode())
        if result.status != psycopg.pq.ExecStatus.COMMAND_OK:
            raise AssertionError(f"{result.error_message.decode()}in: {sql[:200]}")

    def misses(self) -> int:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{self.monitor}/metrics") as answer:
            found = re.search(rb"^xds_rewrites_total (\d+)", answer.read(), re.MULTILINE)
        if not found:
            raise LookupError("the proxy does not report xds_rewrites_total")
        return int(found[1])


@contextlib.contextmanager
def rewriter(bench: Bench, binary: str) -> Iterator[Rewriter]:
    upstream, monitor = Login(bench.database, SERVICE), stage.free_port()
    with (
        stage.proxy(upstream, POLICIES, ROLES, binary, ["--monitor", f"127.0.0.1:{monitor}"]) as server,
        Login(server.port, "ann").connect() as client,
    ):
        yield Rewriter(server, monitor, client)


def take_turns(bench: Bench, contenders: list[tuple[Rewriter, str]]) -> list[list[float]]:
    """Short turns, so that a machine whose speed wanders treats the contenders alike."""
    turns = 4
    runs = [functools.partial(proxy.milliseconds, sql, bench.effort.seconds / turns) for proxy, sql in contenders]
    # The first round is a warm-up.
    return [samples[1:] for samples in alternate(runs, bench.effort.rounds * turns + 1)]


def cache_miss(bench: Bench) -> Iterator[Row]:
    work, sql = "a cache miss on a look-up, CPU time", BY_KEY.replace(":id", "407").replace("status", f"status {FRESH}")
    with contextlib.ExitStack() as stack:
        proxies = [stack.enter_context(rewriter(bench, binary)) for binary in (stage.XDS, bench.baseline) if binary]
        ours, *theirs = take_turns(bench, [(proxy, sql) for proxy in proxies])
    if theirs:
        yield at_most(work, ours, "baseline", theirs[0], 2)
    else:
        yield Row(work, summary(ours, "ms"), "", "", "", "", None)


def conditions(count: int) -> str:
    """Every other one can fail on a row's value."""
    parts = (f"amount * {n} > 10" if n % 2 else f"ref <> 'R{n}'" for n in range(count))
    return f"SELECT sales_id {FRESH} FROM sales_table WHERE {' AND '.join(parts)}"


def joins(count: int) -> str:
    parts = (
        f"{'LEFT ' * (n % 4 == 3)}JOIN sales_table s{n} ON s{n}.sales_id = s{n - 1}.sales_id{' + 200' * (n % 2)}"
        for n in range(1, count)
    )
    return f"SELECT s0.amount {FRESH} FROM sales_table s0 {' '.join(parts)}"


def union_branches(count: int) -> str:
    parts = (f"SELECT sales_id {FRESH} FROM sales_table WHERE amount * {n} > 10" for n in range(count))
    return " UNION ALL ".join(parts)


def columns(count: int) -> str:
    parts = (f"amount * {n} AS c{n}" for n in range(count))
    return f"SELECT sales_id {FRESH}, {', '.join(parts)} FROM sales_table WHERE amount * 2 > 10"


def nested_in_where(count: int) -> str:
    parts = (f"SELECT sales_id {FRESH} FROM sales_table WHERE amount * {n} > 10" for n in range(count))
    return " AND sales_id IN (".join(parts) + ")" * (count - 1)


def nested_in_from(count: int) -> str:
    ends = (f") s{n} WHERE amount * {n} > 10" for n in range(1, count))
    head = "SELECT sales_id, amount FROM (" * (count - 1)
    return f"{head}SELECT sales_id, amount, ref {FRESH} FROM sales_table{''.join(ends)}"


# Each with the size of its short form, which is large enough that what every statement costs is a small part of it.
SHAPES: list[tuple[str, Callable[[int], str], int]] = [
    ("conditions", conditions, 100),
    ("joins", joins, 20),
    ("UNION branches", union_branches, 20),
    ("columns", columns, 150),
    ("sub-selects nested in WHERE", nested_in_where, 15),
    ("sub-selects nested in FROM", nested_in_from, 15),
]


def long_statements(bench: Bench) -> Iterator[Row]:
    measured = []
    with rewriter(bench, stage.XDS) as proxy:
        for name, shape, count in SHAPES:
            long, short = take_turns(bench, [(proxy, shape(10 * count)), (proxy, shape(count))])
            measured.append((f"{10 * count:,} {name}", long, short))
            if bench.detail:
                yield at_most(f"rewriting {10 * count:,} {name}", long, "a tenth of them", short, 15)
    name, long, short = max(measured, key=lambda samples: ratio(samples[1], samples[2]))
    yield at_most(f"rewriting, the worst of {len(SHAPES)} shapes: {name}", long, "a tenth of them", short, 15)
