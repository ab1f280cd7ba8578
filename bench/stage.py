"""The servers that are measured: PostgreSQL, PgBouncer and the proxy."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import psycopg
from psycopg.rows import TupleRow

HERE = Path(__file__).resolve().parent
# Absolute, since servers start in another folder.
XDS = os.path.abspath(os.environ.get("XDS_BINARY") or HERE.parent / "target" / "release" / "xds")
SERVICE = "xds_service"
PASSWORD = "bench"
# PostgreSQL and PgBouncer refuse to run as root.
OWNER = "nobody" if os.geteuid() == 0 else None


def tool(name: str) -> str:
    folder = os.environ.get("PG_BINDIR") or subprocess.check_output(["pg_config", "--bindir"], text=True).strip()
    return str(Path(folder, name))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@dataclass(frozen=True)
class Login:
    port: int
    user: str
    database: str = "erp"

    def url(self) -> str:
        return f"postgresql://{self.user}:{PASSWORD}@127.0.0.1:{self.port}/{self.database}?sslmode=disable"

    def psql(self, sql: str) -> str:
        command = [tool("psql"), "-XAtq", "-v", "ON_ERROR_STOP=1", self.url()]
        return subprocess.run(command, input=sql, text=True, stdout=subprocess.PIPE, check=True).stdout

    def connect(self) -> psycopg.Connection[TupleRow]:
        """Prepares nothing by itself, so each statement is planned whenever it runs."""
        return psycopg.connect(self.url(), autocommit=True, prepare_threshold=None)


@dataclass(frozen=True)
class Server:
    port: int
    pid: int
    seconds_to_start: float

    def kilobytes(self, field: str = "VmRSS") -> int:
        found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())
        if not found:
            raise LookupError(f"the kernel does not report {field}")
        return int(found[1])

    def cpu_seconds_off_main_thread(self) -> float:
        # Linux's number for a process's CPU clock, as in clock_getcpuclockid. It also counts threads that have ended.
        whole = time.clock_gettime(~self.pid << 3 | 2)
        return whole - int(Path(f"/proc/{self.pid}/schedstat").read_text().split()[0]) / 1e9


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="xds-bench-") as name:
        if OWNER:
            shutil.chown(name, OWNER)
        yield Path(name)


@contextlib.contextmanager
def listening(command: list[str], port: int, user: str | None = None) -> Iterator[Server]:
    start = time.monotonic()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, user=user, cwd="/")
        try:
            while True:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                if process.poll() is not None or time.monotonic() - start > 120:
                    log.seek(0)
                    raise ChildProcessError(f"{command[0]} did not start: {log.read()}")
                time.sleep(0.002)
            yield Server(port, process.pid, time.monotonic() - start)
        finally:
            process.kill()
            process.wait()


@contextlib.contextmanager
def postgresql(jit: str | None) -> Iterator[int]:
    """Yields the port of a cluster that has the service account and no data."""
    with folder() as home:
        port = free_port()

        def control(name: str, *arguments: str) -> None:
            command = [tool(name), "-D", str(home / "data"), *arguments]
            subprocess.run(command, user=OWNER, cwd=home, check=True, stdout=subprocess.DEVNULL)

        control("initdb", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync")
        settings = (
            f"port={port} listen_addresses=127.0.0.1 unix_socket_directories={home} shared_buffers=1GB "
            "max_connections=1100 max_wal_size=8GB fsync=off synchronous_commit=off"
        ) + (f" jit={jit}" if jit else "")
        control("pg_ctl", "-w", "-l", str(home / "log"), "-o", " ".join(f"-c {s}" for s in settings.split()), "start")
        try:
            Login(port, "postgres", "postgres").psql(f"CREATE ROLE {SERVICE} LOGIN")
            yield port
        finally:
            control("pg_ctl", "-m", "immediate", "stop")


def create_database(cluster: int, name: str, native_users: Iterable[str] = ()) -> Login:
    """Returns the login of its owner, the service account."""
    roles = "".join(f"CREATE ROLE {user} LOGIN;" for user in native_users)
    Login(cluster, "postgres", "postgres").psql(f"{roles} CREATE DATABASE {name} OWNER {SERVICE};")
    return Login(cluster, SERVICE, name)


@contextlib.contextmanager
def pgbouncer(upstream: int) -> Iterator[Server]:
    """In session mode, which like the proxy gives each client a connection of its own."""
    with folder() as home:
        port = free_port()
        (home / "users").write_text("".join(f'"{name}" "{PASSWORD}"\n' for name in (SERVICE, "ann")))
        (home / "ini").write_text(
            f"[databases]\nerp = host=127.0.0.1 port={upstream}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = trust\n"
            f"auth_file = {home}/users\npool_mode = session\n"
        )
        with listening([shutil.which("pgbouncer") or "/usr/sbin/pgbouncer", str(home / "ini")], port, OWNER) as server:
            yield server


@contextlib.contextmanager
def proxy(
    upstream: Login, policies: str, roles: dict[str, str], binary: str = XDS, flags: Iterable[str] = ()
) -> Iterator[Server]:
    """`roles` has each user's one role."""
    verifier = subprocess.check_output([binary, "password"], input=PASSWORD, text=True).strip()
    users = "".join(f"  {user}: {{roles: [{role}], password: '{verifier}'}}\n" for user, role in roles.items())
    with folder() as home:
        (home / "policies.yaml").write_text(policies)
        (home / "users.yaml").write_text(f"users:\n{users}")
        port = free_port()
        places = ["--policies", str(home), "--upstream", upstream.url(), "--listen", f"127.0.0.1:{port}"]
        with listening([binary, "serve", *places, *flags], port) as server:
            yield server
