"""The terms of a model's sums: each usable row with the lags that it needs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.series.observations import Observations
from clsebayes.data.time.index import places
from clsebayes.graph.scope import Key, Past
from clsebayes.models.evaluation import gaps
from clsebayes.models.evaluation.course import Course, check_course, course_of, in_order
from clsebayes.models.structure import Structure

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Terms:
    """The rows that a model can use, for one series or a batch that share their missing values."""

    observations: Observations  # the data that the terms come from, which `take` leaves whole
    rows: NDArray[np.int64]  # each term's row there
    # By column and lag, on (replicate or 1, term). NaN stands where the pre-sample rule applies.
    inputs: Mapping[Key, Array]
    responses: tuple[Array, ...]  # Z_k for each response, of the same shape
    # How many terms lead up to each with no gap. A recursion starts afresh where this is 0, unless
    # it has a bridge in `timeline`. Where the model counts no steps and the times are uneven or
    # sparse, each term is the neighbour of the last in its path.
    run: NDArray[np.int64]
    conditioned: int  # the number of rows at the start of a path that only serve as lags
    lost: int  # the number of other rows left out, because they or their lags are missing
    timeline: gaps.Timeline | None = None  # if any series that the model computes crosses a gap
    course: Course | None = None  # all the rows, for differential equations

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def replicates(self) -> int:
        """The number of series in the batch."""
        return max(len(each) for each in (*self.inputs.values(), *(self.course or {}).values()))

    @property
    def groups(self) -> NDArray[np.int64] | None:
        """Each term's place among the labels of the data's groups, or None if they have none."""
        groups = self.observations.groups
        return None if groups is None else groups.codes[self.rows]

    @property
    def past(self) -> Past:
        """The data as a model's functions read them, as in ``terms.past.y[-1]``."""
        return Past(lambda name, lag: self.inputs[name, lag])

    def take(self, replicates: NDArray[np.int64]) -> "Terms":
        """Return the terms of the given replicates, which may repeat."""
        # An untransformed response is one of the inputs.
        distinct = {id(each): each for each in (*self.inputs.values(), *self.responses)}
        taken = {key: take(each, replicates) for key, each in distinct.items()}
        return replace(
            self,
            inputs={key: taken[id(each)] for key, each in self.inputs.items()},
            responses=tuple(taken[id(each)] for each in self.responses),
            timeline=self.timeline and self.timeline.map(lambda each: take(each, replicates)),
            course=self.course and {x: take(y, replicates) for x, y in self.course.items()},
        )

    def first(self, count: int) -> "Terms":
        """Return the first `count` terms."""
        timeline = self.timeline and replace(self.timeline, terms=self.timeline.terms[:count])
        return self._part(slice(count), self.run[:count], timeline)

    def where(self, kept: NDArray[np.bool_]) -> "Terms":
        """Return the terms that are `kept`, with a new run after each that is not."""
        return self._part(kept, self.observations.time.run_lengths(self.rows[kept]), None)

    def _part(self, kept: slice | Array, run: Array, line: gaps.Timeline | None) -> "Terms":
        inputs = {key: values[:, kept] for key, values in self.inputs.items()}
        responses = tuple(values[:, kept] for values in self.responses)
        rows = self.rows[kept]
        return replace(self, rows=rows, inputs=inputs, responses=responses, run=run, timeline=line)

    def seen(self, responses: Iterable[str]) -> Array | None:
        """Mark on (1, term, response) the observed values, or return None if all are."""
        if self.course is None:
            return None
        blank = np.dstack(
            [np.isnan(self.course[x, False][:, self.rows]).any(axis=0) for x in responses]
        )
        return ~blank if blank.any() else None

    def describe(self, term: int) -> str:
        """Name the row of a term in a message."""
        return self.observations.describe(int(self.rows[term]))


def take(values: Any, replicates: NDArray[np.int64]) -> Any:
    """Index an array by replicate, unless it is None or all replicates share it."""
    return values if values is None or len(values) == 1 else values.take(replicates, axis=0)


def align(structure: Structure, observations: Observations, extra: Iterable[Key] = ()) -> Terms:
    """Return the terms of `model` in `observations`, with the `extra` columns and lags too.

    A row is a term if nothing that it needs is missing, so a transition across a gap never is.
    """
    keys = dict.fromkeys((*structure.inputs, *extra))
    course, lenient = None, set[Key]()
    if structure.odes:
        observations = in_order(structure, observations)
        course, lenient = (
            course_of(structure, observations.columns, observations.path),
            {*structure.odes.lags},
        )
        check_course(structure, observations, course)
    if in_steps := gaps.counts_steps(structure, keys):
        observations = gaps.on_grid(structure, observations, keys)
    shifted = gaps.shifted_columns(observations, keys)
    warm_up = structure.warm_up
    usable = observations.step >= warm_up * bool(structure.summed or lenient)
    if structure.odes and len(structure.response) > 1:
        # A row counts if it has any response. A stand-in for another is left out by `seen`.
        blank = [np.isnan(shifted[name, 0]) for name in structure.response]
        usable &= ~np.all([each.any(axis=0) for each in blank], axis=0)
        for name, marks in zip(structure.response, blank, strict=True):
            shifted[name, 0] = np.where(
                marks, np.fmax.reduce(shifted[name, 0], None, initial=1.0), shifted[name, 0]
            )
    for (name, lag), values in shifted.items():
        if (name, lag) in structure.summed:
            usable &= ~np.isnan(values).any(axis=0) | (observations.step < lag)
        elif not (lag and name in structure.presample) and (name, lag) not in lenient:
            usable &= ~np.isnan(values).any(axis=0)
            warm_up = max(warm_up, lag)
    (rows,) = usable.nonzero()
    inputs = {key: values.take(rows, axis=1) for key, values in shifted.items()}
    conditioned = int(np.count_nonzero(observations.step < warm_up))
    time = observations.time
    run = time.run_lengths(rows)
    if not in_steps and (time.uneven or 2 * np.count_nonzero(run) < len(run)):
        run = places(time.path[rows])
    lost = len(usable) - len(rows) - conditioned
    responses = gaps.modelled(structure, inputs)
    timeline = gaps.bridge_gaps(structure, observations, rows, warm_up)
    return Terms(observations, rows, inputs, responses, run, conditioned, lost, timeline, course)
