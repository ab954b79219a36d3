"""The results of a study as plain arrays, and the plain description that goes with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.comparison.methods import DIAGNOSTICS

PENDING, EXTINCT, NOT_SIMULATED = "pending", "extinct", "not simulated"
RANK_DRAWS = 99
"""A rank counts the draws below the truth among this many, evenly spaced along the chains."""

ANCHOR = "anchor"
"""The estimate plus one error of the fit behind a posterior, by which a change of model shows."""

BY_PARAMETER = ("estimate", "se", "lower", "upper", "rank", ANCHOR)
BY_METHOD = ("seconds", "evaluations", "degrees_of_freedom", *DIAGNOSTICS)

Records = dict[str, NDArray[Any]]
"""Arrays by name, with the replicate as the last axis. Text is held as objects, which is small."""


@dataclass(frozen=True)
class Layout:
    """A design without its code: the settings of each scenario, and a few words on each method."""

    scenarios: list[dict[str, Any]]
    methods: list[dict[str, Any]]
    parameters: list[str]
    seed: int
    prob: float
    given_survival: bool

    def members(self, batched: bool) -> list[int]:
        """Return the places of the methods that run in batches, or of the others."""
        return [at for at, each in enumerate(self.methods) if each["batched"] == batched]


class Task(NamedTuple):
    """The replicates from `first` up to `stop` of one scenario, for one group of methods."""

    scenario: int
    batched: bool
    first: int
    stop: int


def blank(methods: int, parameters: int, replicates: int, lead: Sequence[int] = ()) -> Records:
    """Return records in which every result is pending."""
    each, both = (*lead, methods, replicates), (*lead, methods, parameters, replicates)

    def text(shape: tuple[int, ...], value: str) -> NDArray[Any]:
        found = np.empty(shape, dtype=object)
        found.fill(value)
        return found

    return {
        **{name: np.full(both, np.nan) for name in BY_PARAMETER},
        **{name: np.full(each, np.nan) for name in BY_METHOD},
        "flag": text(both, ""),
        "status": text(each, PENDING),
        "reason": text(each, ""),
        "truth": np.full((*lead, parameters, replicates), np.nan),
        "extinct": np.zeros((*lead, replicates), dtype=bool),
    }


class Collection:
    """The records of every scenario for the replicates `numbers`, filled in as tasks finish."""

    def __init__(self, layout: Layout, numbers: range) -> None:
        self.layout, self.numbers = layout, numbers
        self.records = blank(
            len(layout.methods), len(layout.parameters), len(numbers), [len(layout.scenarios)]
        )
        self.missing = {
            batched: np.ones((len(layout.scenarios), len(numbers)), dtype=bool)
            for batched in (True, False)
            if layout.members(batched)
        }

    def add(self, task: Task, records: Records) -> None:
        """Take what a task gave for the replicates that are wanted here."""
        start, stop = self.numbers.start, self.numbers.stop
        first, last = max(task.first, start), min(task.stop, stop)
        if first >= last:
            return
        here, members = slice(first - start, last - start), self.layout.members(task.batched)
        for name, whole in self.records.items():
            part = records[name][..., first - task.first : last - task.first]
            rows = ... if name in ("truth", "extinct") else members
            whole[task.scenario][..., here][rows] = part
        self.missing[task.batched][task.scenario, here] = False

    def of(self, task: Task) -> Records:
        """Return the records of a task's replicates, as it would have given them."""
        here = slice(task.first - self.numbers.start, task.stop - self.numbers.start)
        members = self.layout.members(task.batched)
        return {
            name: whole[task.scenario][..., here][... if name in ("truth", "extinct") else members]
            for name, whole in self.records.items()
        }
