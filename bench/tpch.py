"""TPC-H's queries under a policy on customers, beside the same policy in native row security."""

import contextlib
import functools
import importlib.resources
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import duckdb
import psycopg
from psycopg.rows import TupleRow

import stage
from bench import Bench
from measure import Row, alternate, ratio, summary
from stage import Login

# Each user, with what they see and how many times as fast as native row security the proxy is to be.
USERS = {"one": ("1 nation", 2.2), "twelve": ("12 nations", 1.5)}
# How many times the native time any one query may take.
WORST = 1.6
# These queries read none of customer, orders and lineitem.
UNFILTERED = {2, 11, 16}
# A statement is cancelled after this many seconds at scale 1, and in proportion at another.
LIMIT = 100


@dataclass
class Contender:
    name: str
    connection: psycopg.Connection[TupleRow]
    # The numbers of the queries that ran into the time limit.
    cancelled: set[int] = field(default_factory=set)

    def run(self, number: int, sql: str) -> tuple[float, list[TupleRow] | None]:
        """The milliseconds, and the rows unless the query was cancelled."""
        start, rows = time.monotonic(), None
        try:
            rows = self.connection.execute(sql).fetchall()
        except psycopg.errors.QueryCanceled:
            self.cancelled.add(number)
        return (time.monotonic() - start) * 1000, rows


@dataclass(frozen=True)
class Race:
    """One query's samples for the proxy and for the better native policy."""

    number: int
    own: list[float]
    peer_name: str
    peer: list[float]

    @property
    def share(self) -> float:
        return ratio(self.own, self.peer)

    def row(self, work: str, is_cancelled: bool) -> Row:
        figures = summary(self.own, "ms"), self.peer_name, summary(self.peer, "ms")
        is_met = self.share <= WORST and not is_cancelled
        return Row(work, *figures, f"{self.share:.2f}× its time", f"≤ {WORST}×", is_met)


def tpch(bench: Bench) -> Iterator[Row]:
    natives = [user + suffix for user in USERS for suffix in ("", "_tuned")]
    owner = stage.create_database(bench.cluster, "tpch", natives)
    queries = load(owner, bench.tpch_scale)
    policies = (stage.HERE / "policies" / "tpch.yaml").read_text()
    with stage.proxy(owner, policies, dict.fromkeys(USERS, "Analyst")) as proxy:
        for user in USERS:
            yield from compare(bench, proxy.port, user, queries)


def load(owner: Login, scale: float) -> dict[int, str]:
    """Fills the database, and returns the queries over filtered tables by their numbers."""
    files = stage.HERE / "tpc-h"
    extension = f"extensions/v{duckdb.__version__}/tpch.duckdb_extension"
    with duckdb.connect() as duck, stage.folder() as home:
        duck.load_extension(str(importlib.resources.files("duckdb_extension_tpch") / extension))
        duck.execute(f"CALL dbgen(sf = {scale})")
        owner.psql((files / "schema.sql").read_text())
        for (table,) in duck.execute("SHOW TABLES").fetchall():
            duck.table(table).write_csv(str(home / "rows.csv"), header=False)
            owner.psql(f"\\copy {table} FROM '{home}/rows.csv' CSV")
        queries = duck.execute("SELECT query_nr, query FROM tpch_queries() ORDER BY 1").fetchall()
    owner.psql((files / "keys.sql").read_text() + (files / "users.sql").read_text())
    return {number: sql for number, sql in queries if number not in UNFILTERED}


def compare(bench: Bench, proxy: int, user: str, queries: dict[int, str]) -> Iterator[Row]:
    (sight, target), limit = USERS[user], round(LIMIT * bench.tpch_scale)
    work = f"TPC-H at scale {bench.tpch_scale:g}, {sight}"
    with contextlib.ExitStack() as connections:

        def connect(name: str, port: int, login: str) -> Contender:
            connection = connections.enter_context(Login(port, login, "tpch").connect())
            connection.execute(f"SET statement_timeout = '{limit}s'")
            return Contender(name, connection)

        own = connect("xds", proxy, user)
        peers = [connect("native", bench.cluster, user), connect("native, tuned", bench.cluster, f"{user}_tuned")]
        races = []
        for number, sql in queries.items():
            races.append(race(number, sql, own, peers, bench.effort.rounds))
            if bench.detail:
                yield races[-1].row(f"{work}: query {number}", number in own.cancelled)

    gain = 1 / statistics.geometric_mean(race.share for race in races)
    yield Row(
        f"{work}: geometric mean of {len(races)} queries",
        summary(means([race.own for race in races]), "ms"),
        "the better native for each",
        summary(means([race.peer for race in races]), "ms"),
        f"{gain:.2f}× as fast",
        f"≥ {target}×",
        gain >= target and not own.cancelled,
        gain,
    )
    worst = max(races, key=lambda race: race.share)
    yield worst.row(f"{work}: the worst, query {worst.number}", bool(own.cancelled))
    for contender in (own, *peers):
        if contender.cancelled:
            note = f"query {', '.join(map(str, sorted(contender.cancelled)))}"
            cells = (note, "", "") if contender is own else ("", contender.name, note)
            yield Row(f"{work}: cancelled after {limit} s, rows not compared", *cells, "", "", None)


def race(number: int, sql: str, own: Contender, peers: list[Contender], rounds: int) -> Race:
    """The run that compares the rows is also the warm-up."""
    first = {contender.name: contender.run(number, sql) for contender in (own, *peers)}
    answers = [rows for _, rows in first.values() if rows is not None]
    if any(rows != answers[0] for rows in answers):
        raise AssertionError(f"the contenders disagree on TPC-H's query {number}")

    def milliseconds(contender: Contender) -> float:
        # The limit is less than the query would take, and waiting for it again would tell no more.
        return first[contender.name][0] if first[contender.name][1] is None else contender.run(number, sql)[0]

    # Most of the time would go to a policy that cannot turn out the better one.
    hopeless = 3 * min(first[peer.name][0] for peer in peers) + 200
    hopeful = [peer for peer in peers if first[peer.name][0] < hopeless]
    ours, *theirs = alternate([functools.partial(milliseconds, contender) for contender in (own, *hopeful)], rounds)
    peer, samples = min(zip(hopeful, theirs, strict=True), key=lambda pair: statistics.median(pair[1]))
    return Race(number, ours, peer.name, samples)


def means(queries: list[list[float]]) -> list[float]:
    """For each round, the geometric mean of the queries' samples."""
    return [statistics.geometric_mean(samples) for samples in zip(*queries, strict=True)]
