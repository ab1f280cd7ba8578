"""Measures the proxy beside its peers, and prints a table in Markdown."""

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator

import chart
import stage
import workloads
from baseline import beside_baseline
from bench import Bench
from measure import Effort, Row
from rewriting import cache_miss, long_statements
from tpch import tpch

WORKLOADS: list[Callable[[Bench], Iterator[Row]]] = [
    workloads.look_ups,
    workloads.writes,
    workloads.reports,
    workloads.indexes,
    workloads.constructs,
    workloads.tenants,
    tpch,
    cache_miss,
    long_statements,
    workloads.copy_out,
    workloads.idle_connections,
    workloads.scale,
    beside_baseline,
]


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def program(text: str) -> str:
    if not (os.path.isfile(text) and os.access(text, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{os.path.abspath(text)} is not a program")
    return os.path.abspath(text)


def main() -> None:
    names = ", ".join(workload.__name__ for workload in WORKLOADS)
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    option = parser.add_argument
    option("-k", action="append", metavar="NAME", help=f"only these, of: {names}")
    option("--rounds", type=count, default=5, help="turns for each contender (default: %(default)s)")
    option("--seconds", type=count, default=1, help="the length of a turn (default: %(default)s)")
    option("--jit", choices=["on", "off"], help="PostgreSQL's JIT compilation (default: as PostgreSQL has it)")
    option("--baseline", type=program, metavar="PATH", help="another build of xds, for cache_miss and beside_baseline")
    option("--tpch-scale", type=float, choices=[0.1, 1], default=0.1, help="TPC-H's scale (default: %(default)s)")
    option("--detail", action="store_true", help="a row for each query of tpch, and each shape of long_statements")
    arguments = parser.parse_args()
    for name in arguments.k or []:
        if not any(name in work.__name__ for work in WORKLOADS):
            parser.error(f"-k takes one of: {names}")
    chosen = [work for work in WORKLOADS if any(name in work.__name__ for name in arguments.k or [""])]
    if chosen == [beside_baseline] and not arguments.baseline:
        parser.error("beside_baseline needs --baseline")

    rows = []
    with stage.postgresql(arguments.jit) as cluster, contextlib.ExitStack() as servers:
        effort = Effort(arguments.rounds, arguments.seconds)
        bench = Bench(servers, cluster, effort, arguments.baseline, arguments.tpch_scale, arguments.detail)
        print("| work | xds | peer | its figure | ratio | target | verdict |\n" + "| --- " * 7 + "|")
        for row in (row for workload in chosen for row in workload(bench)):
            verdict = {True: "met", False: "**missed**", None: ""}[row.is_met]
            cells = [row.work, row.own, row.peer_name, row.peer, row.result, row.target, verdict]
            print(f"| {' | '.join(cells)} |", flush=True)
            rows.append(row)
    if not arguments.k and not arguments.jit:
        (stage.HERE.parent / "docs" / "performance.svg").write_text(chart.draw(rows))


if __name__ == "__main__":
    main()
