"""What the workloads share. Data is loaded, and a server started, when the first of them asks for it."""

import contextlib
import functools
import subprocess
from dataclasses import dataclass

import stage
from measure import Effort, alternate, require_same_rows
from pgbench import Load, steady_throughputs, throughput
from stage import SERVICE, Login

ROLES = {
    "ann": "SalesRep",
    "ann_construct": "RepWithConstruct",
    "joins": "Manager",
    "joins_construct": "ManagerWithConstruct",
    "exporter": "Exporter",
}
POLICIES = (stage.HERE / "policies" / "bench.yaml").read_text()


@dataclass(frozen=True)
class Bench:
    # Stops the servers when the run ends.
    servers: contextlib.ExitStack
    # The port of PostgreSQL.
    cluster: int
    effort: Effort
    # Another build of xds to compare with.
    baseline: str | None
    tpch_scale: float
    # Whether a row that sums up several statements comes with a row for each.
    detail: bool

    @functools.cached_property
    def database(self) -> int:
        """The port of PostgreSQL, once it holds the ERP's data."""
        owner = stage.create_database(self.cluster, "erp", ["ann", "ann_tuned"])
        subprocess.run([stage.tool("pgbench"), "-iq", "-s10", owner.url()], check=True, capture_output=True)
        owner.psql((stage.HERE / "data.sql").read_text())
        return self.cluster

    @functools.cached_property
    def pgbouncer(self) -> int:
        return self.servers.enter_context(stage.pgbouncer(self.database)).port

    @functools.cached_property
    def proxy(self) -> int:
        return self.servers.enter_context(stage.proxy(Login(self.database, SERVICE), POLICIES, ROLES)).port

    def milliseconds(self, logins: list[Login], sql: str, preamble: str = "") -> list[list[float]]:
        require_same_rows([(login, sql.replace(":id", "407")) for login in logins])
        runs = [functools.partial(throughput, Load(login, preamble + sql), self.effort.seconds) for login in logins]
        return [[1000 / rate for rate in rates] for rates in alternate(runs, self.effort.rounds)]

    def interleaved(self, loads: list[Load]) -> list[list[float]]:
        """For reads whose throughputs are close."""
        return steady_throughputs(loads, self.effort.rounds * self.effort.seconds * len(loads))
