"""Timing two ways of doing the same work, in turn, so that a drift in speed falls on both."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any, NamedTuple


class Row(NamedTuple):
    """Median seconds of ours and of the peer for the same work."""

    work: str
    peer: str
    ours: float
    theirs: float

    def markdown(self) -> str:
        cells = (self.work, self.peer, duration(self.ours), duration(self.theirs))
        return f"| {' | '.join(cells)} | {self.theirs / self.ours:.3g} |"


HEADER = "| Work | Peer | Ours | Peer's | Ratio |\n|---|---|---|---|---|"


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = perf_counter()
    result = work()
    return perf_counter() - began, result


def in_turn(rounds: int, *works: Callable[[], Any]) -> tuple[list[float], list[Any]]:
    """Return the median seconds of each piece of work over `rounds`, and its last result."""
    runs = [[timed(work) for work in works] for _ in range(rounds)]
    medians = [
        statistics.median(seconds for seconds, _ in each) for each in zip(*runs, strict=True)
    ]
    return medians, [result for _, result in runs[-1]]


def python(*arguments: str, env: Mapping[str, str] | None = None) -> str:
    """Return what a new Python process prints."""
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout


def agree(work: str, ours: Any, theirs: Any, tolerance: Any) -> None:
    """Stop unless two answers are within `tolerance` of each other."""
    import numpy as np

    if not (np.abs(np.asarray(ours) - np.asarray(theirs)) <= np.asarray(tolerance)).all():
        raise SystemExit(f"{work}: the answers differ, {ours} against {theirs}.")
