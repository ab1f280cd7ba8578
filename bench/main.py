"""Measures the proxy beside its peers, and prints a table in Markdown."""

import argparse

import chart
import stage
from measure import Effort
from workloads import POLICIES, ROLES, WORKLOADS, Bench


def main() -> None:
    names = ", ".join(workload.__name__ for workload in WORKLOADS)
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("-k", action="append", metavar="NAME", help=f"only these, of: {names}")
    parser.add_argument("--rounds", type=int, default=5, help="turns for each contender (default: %(default)s)")
    parser.add_argument("--seconds", type=int, default=1, help="the length of a turn (default: %(default)s)")
    arguments = parser.parse_args()
    chosen = [work for work in WORKLOADS if any(name in work.__name__ for name in arguments.k or [""])]
    if not chosen:
        parser.error(f"-k takes one of: {names}")

    rows = []
    with (
        stage.postgresql() as database,
        stage.pgbouncer(database) as pgbouncer,
        stage.proxy(stage.Login(database, stage.SERVICE), POLICIES, ROLES) as proxy,
    ):
        bench = Bench(database, pgbouncer.port, proxy.port, Effort(arguments.rounds, arguments.seconds))
        print("| work | xds | peer | its figure | ratio | target | verdict |\n" + "| --- " * 7 + "|")
        for row in (row for workload in chosen for row in workload(bench)):
            verdict = {True: "met", False: "**missed**", None: ""}[row.is_met]
            cells = [row.work, row.own, row.peer_name, row.peer, row.result, row.target, verdict]
            print(f"| {' | '.join(cells)} |", flush=True)
            rows.append(row)
    if not arguments.k:
        (stage.HERE.parent / "docs" / "performance.svg").write_text(chart.draw(rows))


if __name__ == "__main__":
    main()
