"""Throughput, as pgbench measures it."""

import contextlib
import itertools
import re
import signal
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from stage import Login, folder, tool

# Seconds that are not counted, in which a new backend fills its caches.
WARM_UP = 2
TURNS_PER_SECOND = 10


@dataclass(frozen=True)
class Load:
    login: Login
    script: str
    clients: int = 1
    protocol: str = "simple"

    @contextlib.contextmanager
    def running(self, home: Path, seconds: int, *options: str) -> Iterator[subprocess.Popen[bytes]]:
        """Leaves pgbench's report in `home`."""
        (home / "script").write_text(self.script.rstrip(";\n") + ";\n")
        flags = ["-n", f"-T{seconds}", f"-c{self.clients}", f"-M{self.protocol}", "-fscript", *options]
        with (
            (home / "report").open("w") as report,
            subprocess.Popen([tool("pgbench"), *flags, self.login.url()], stdout=report, cwd=home) as process,
        ):
            try:
                yield process
            finally:
                process.send_signal(signal.SIGCONT)
        if process.returncode:
            raise ChildProcessError(f"pgbench failed on: {self.script}")


def throughput(load: Load, seconds: int) -> float:
    """Over a whole run, which suits statements of any length."""
    with folder() as home:
        with load.running(home, seconds):
            pass
        found = re.search(r"tps = ([\d.]+)", (home / "report").read_text())
    if not found:
        raise ChildProcessError(f"pgbench gave no result for: {load.script}")
    return float(found[1])


def steady_throughputs(loads: list[Load], seconds: int) -> list[list[float]]:
    """A sample for each second after the warm-up.

    Several loads take turns many times a second, so that a machine whose speed wanders treats them alike. One that is
    stopped keeps its locks, so they must not write.
    """
    length = WARM_UP + seconds + 1
    with contextlib.ExitStack() as folders:
        homes = [folders.enter_context(folder()) for _ in loads]
        with contextlib.ExitStack() as runs:
            options = ("--log", "--aggregate-interval=1")
            processes = [
                runs.enter_context(load.running(home, length, *options))
                for load, home in zip(loads, homes, strict=True)
            ]
            if len(processes) > 1:
                take_turns(processes, length)
        logs = [next(home.glob("pgbench_log.*")).read_text().splitlines() for home in homes]
    if any(len(log) < WARM_UP + seconds for log in logs):
        raise ChildProcessError("pgbench did not run for its whole time, as happens on a machine that is too busy")
    return [[int(line.split()[1]) * len(loads) for line in log[WARM_UP : WARM_UP + seconds]] for log in logs]


def take_turns(processes: list[subprocess.Popen[bytes]], seconds: int) -> None:
    start, turn = time.monotonic(), 1 / TURNS_PER_SECOND / len(processes)
    turns = itertools.islice(itertools.cycle(processes), round(seconds / turn))
    for number, current in enumerate(turns, 1):
        for process in processes:
            process.send_signal(signal.SIGCONT if process is current else signal.SIGSTOP)
        time.sleep(max(0, start + number * turn - time.monotonic()))
