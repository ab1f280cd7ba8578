"""Runs contenders in turn, and turns their samples into rows of the result."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from stage import Login


@dataclass(frozen=True)
class Effort:
    rounds: int
    seconds: int


@dataclass(frozen=True)
class Row:
    work: str
    own: str
    peer_name: str
    peer: str
    result: str
    target: str
    is_met: bool | None
    # For the chart: how many times faster the proxy is.
    speedup: float | None = None


def summary(samples: list[float], unit: str) -> str:
    """The median, and half the range as a share of it."""
    median = statistics.median(samples)
    figure = f"{median:,.0f}" if median >= 100 else f"{median:.3g}"
    return f"{figure} {unit} ±{(max(samples) - min(samples)) / 2 / median:.0%}"


def alternate(contenders: Sequence[Callable[[], float]], rounds: int) -> list[list[float]]:
    """Each round runs every contender once, and starts with the next one."""
    samples: list[list[float]] = [[] for _ in contenders]
    for number in range(rounds):
        for step in range(len(contenders)):
            position = (number + step) % len(contenders)
            samples[position].append(contenders[position]())
    return samples


def ratio(dividends: list[float], divisors: list[float]) -> float:
    """The median of the rounds' ratios, since neighbours in time share the machine's mood."""
    return statistics.median(a / b for a, b in zip(dividends, divisors, strict=True))


def require_same_rows(queries: list[tuple[Login, str]]) -> None:
    answers = {login.psql(sql) for login, sql in queries}
    if len(answers) != 1 or not min(answers).strip():
        raise AssertionError(f"the contenders disagree, or find nothing: {queries[0][1]}")


def at_least(work: str, own: list[float], peer_name: str, peer: list[float], target: float) -> Row:
    share = ratio(own, peer)
    return Row(
        work,
        summary(own, "/s"),
        peer_name,
        summary(peer, "/s"),
        f"{share:.2f}×",
        f"≥ {target}×",
        share >= target,
        share,
    )


def faster(work: str, own: list[float], peer_name: str, peer: list[float], target: float | None) -> Row:
    gain = ratio(peer, own)
    goal, is_met = (f"≥ {target}×", gain >= target) if target else ("", None)
    result = f"{gain:,.0f}× as fast" if gain >= 100 else f"{gain:.3g}× as fast"
    return Row(work, summary(own, "ms"), peer_name, summary(peer, "ms"), result, goal, is_met, gain)


def at_most(work: str, own: list[float], peer_name: str, peer: list[float], target: float, unit: str = "ms") -> Row:
    share = ratio(own, peer)
    result = f"{share:.2f}× its time"
    return Row(work, summary(own, unit), peer_name, summary(peer, unit), result, f"≤ {target}×", share <= target)
