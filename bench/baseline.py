"""The work of workloads.py beside another build of the proxy, which shows what a change did to it."""

import dataclasses
from collections.abc import Iterator

import stage
from bench import POLICIES, ROLES, Bench
from measure import Row, faster
from stage import SERVICE, Login
from workloads import BY_EXPRESSION, BY_KEY, FIRST_ROWS, REPORTS, VISIBLE_ORDER, compare_look_ups, compare_writes

# Two runs of one build differ by about a tenth.
WITHIN_NOISE = 0.9

# The name, the user, pgbench's preamble and the statement.
READS = [
    *((f"report: {name}", "ann", "", sql) for name, sql in REPORTS.items()),
    ("by lower(ref), indexed", "ann", "", BY_EXPRESSION),
    ("first 50 by key, with a construct", "ann_construct", "", FIRST_ROWS),
    ("seven joins: by key", "joins", VISIBLE_ORDER, BY_KEY),
    ("seven joins: total", "joins", "", REPORTS["total"]),
    ("seven joins, four in a construct: by key", "joins_construct", VISIBLE_ORDER, BY_KEY),
    ("seven joins, four in a construct: total", "joins_construct", "", REPORTS["total"]),
]


def beside_baseline(bench: Bench) -> Iterator[Row]:
    if bench.baseline:
        with stage.proxy(Login(bench.database, SERVICE), POLICIES, ROLES, bench.baseline) as baseline:
            # The chart is about other products.
            yield from (dataclasses.replace(row, speedup=None) for row in compare(bench, baseline.port))


def compare(bench: Bench, baseline: int) -> Iterator[Row]:
    yield from compare_look_ups(bench, "baseline", Login(baseline, "ann"), BY_KEY, WITHIN_NOISE)
    yield from compare_writes(bench, "baseline", Login(baseline, "ann"), WITHIN_NOISE)
    for name, user, preamble, sql in READS:
        ours, theirs = bench.milliseconds([Login(bench.proxy, user), Login(baseline, user)], sql, preamble)
        yield faster(name, ours, "baseline", theirs, WITHIN_NOISE)
