"""The results of a study as plain arrays, and the plain description that goes with them."""

from dataclasses import dataclass, field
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
    seed: int | None  # None for estimates that were made elsewhere
    prob: float
    given_survival: bool
    null: dict[str, float] = field(default_factory=dict)

    def members(self, batched: bool) -> list[int]:
        """Return the places of the methods that run in batches, or of the others."""
        return [at for at, method in enumerate(self.methods) if method["batched"] == batched]


class Task(NamedTuple):
    """The replicates from `first` up to `stop` of one scenario, for one group of methods."""

    scenario: int
    batched: bool
    first: int
    stop: int


def blank(methods: int, parameters: int, replicates: int, *lead: int) -> Records:
    """Return records in which every result is pending. `lead` has the sizes of further axes."""
    one, both = (*lead, methods, replicates), (*lead, methods, parameters, replicates)
    return {
        **{name: np.full(both, np.nan) for name in BY_PARAMETER},
        **{name: np.full(one, np.nan) for name in BY_METHOD},
        "flag": np.full(both, np.array("", object)),
        "status": np.full(one, np.array(PENDING, object)),
        "reason": np.full(one, np.array("", object)),
        "truth": np.full((*lead, parameters, replicates), np.nan),
        "extinct": np.zeros((*lead, replicates), dtype=bool),
    }


def spans(marks: NDArray[np.bool_], offset: int) -> list[list[int]]:
    """Return the first and the stop of each run of marks, counted from `offset`."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return (edges.reshape(-1, 2) + offset).tolist()


class Collection:
    """The records of every scenario for the replicates `numbers`, filled in as tasks finish."""

    def __init__(self, layout: Layout, numbers: range) -> None:
        self.layout, self.numbers = layout, numbers
        shape = len(layout.scenarios), len(numbers)
        self.records = blank(len(layout.methods), len(layout.parameters), len(numbers), shape[0])
        self.missing = {x: np.ones(shape, dtype=bool) for x in (True, False) if layout.members(x)}

    def add(self, task: Task, records: Records) -> None:
        """Take what a task gave for those of its replicates that are wanted here."""
        start = self.numbers.start
        first, last = max(task.first, start), min(task.stop, self.numbers.stop)
        here = slice(first - start, last - start)
        there = slice(first - task.first, last - task.first)
        for name, whole in self.records.items():
            whole[task.scenario][..., here][self._rows(task, name)] = records[name][..., there]
        self.missing[task.batched][task.scenario, here] = False

    def of(self, task: Task) -> Records:
        """Return the records of a task's replicates, as it would have given them."""
        here = slice(task.first - self.numbers.start, task.stop - self.numbers.start)
        parts = {name: whole[task.scenario][..., here] for name, whole in self.records.items()}
        return {name: part[self._rows(task, name)] for name, part in parts.items()}

    def _rows(self, task: Task, name: str) -> list[int] | slice:
        return slice(None) if name in ("truth", "extinct") else self.layout.members(task.batched)
