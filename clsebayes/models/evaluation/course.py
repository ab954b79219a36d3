"""All the rows of the data in time order, through which differential equations run.

They need more than the observations: a dose or a change in a covariate has a row of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.series.observations import TIME, Observations
from clsebayes.data.time.index import places
from clsebayes.errors import DataError
from clsebayes.graph.nodes import Value
from clsebayes.graph.operations import take
from clsebayes.graph.program import operate
from clsebayes.graph.scope import Computed, Values
from clsebayes.models.odes.statement import EFFECT
from clsebayes.models.structure import Structure

_Array = NDArray[Any]

Course = Mapping[tuple[str, bool], _Array]
"""Each column on (replicate or 1, row): as it is, and held at its last value over any blank."""


def in_order(structure: Structure, observations: Observations) -> Observations:
    """Return the data sorted by time, in steps that count the rows unless they lie on a grid."""
    assert structure.odes is not None
    times, time = observations.columns[TIME], observations.time
    if np.isnan(times).any():
        row = int(np.isnan(times).any(axis=0).argmax())
        raise DataError(f"The equations need the time of {observations.describe(row)}.")
    order = np.lexsort((times[0], time.path))
    if time.fault or time.uneven or structure.odes.lags or (np.diff(order) < 0).any():
        time = replace(time.take(order), fault=None, uneven=None, step_notes=())
        columns = {name: values[:, order] for name, values in observations.columns.items()}
        describe = partial(_describe, observations.describe, order)
        observations = replace(observations, columns=columns, time=time, describe=describe)
    times, t0 = observations.columns[TIME], structure.odes.t0
    if (np.diff(times)[:, time.pairs] < 0).any():
        raise DataError("The times of every series must be in the same order.")
    wrong = times[:, time.starts] != 0 if t0 is None else times[:, time.starts] < t0
    if wrong.any() and not structure.odes.lags:
        row = int(time.starts[wrong.any(axis=0).argmax()])
        cause = (
            "give t0, the time of the initial values"
            if t0 is None
            else f"that is before t0, {t0:g}"
        )
        raise DataError(
            f"A path begins at {times[0, row]:g}, at {observations.describe(row)}: {cause}."
        )
    return observations


def _describe(describe: Callable[[int], str], order: _Array, row: int) -> str:
    return describe(int(order[row]))


def course_of(structure: Structure, columns: Mapping[str, _Array], path: _Array) -> Course:
    """Return the columns that the equations read, and the responses."""
    assert structure.odes is not None
    course, rows = {}, np.arange(len(path))
    for name in {*structure.odes.columns, *structure.response} & columns.keys():
        course[name, False] = course[name, True] = values = columns[name]
        if name not in structure.response and (blank := np.isnan(values)).any():
            last = np.maximum.accumulate(np.where(blank & (places(path) > 0), 0, rows), axis=1)
            course[name, True] = np.take_along_axis(values, last, axis=1)
    return course


def check_course(structure: Structure, observations: Observations, course: Course) -> None:
    """Refuse a path whose first row lacks a value that the equations need."""
    assert structure.odes is not None
    functions = (*structure.odes.rates.values(), *structure.odes.initial.values())
    for name in {
        x
        for each in functions
        for x, lag in each.series
        if not lag and (x, True) in course and not x.startswith(EFFECT)
    }:
        if (blank := np.isnan(course[name, True]).any(axis=0)).any():
            raise DataError(
                f"The equations need {observations.sources[name]!r} from the start of each path, "
                f"but it is missing at {observations.describe(int(blank.argmax()))}."
            )
    for name, _ in structure.odes.lags:
        if (blank := np.isnan(course[name, False][:, observations.time.starts]).any(axis=0)).any():
            raise DataError(
                f"The equations start from {observations.sources[name]!r}, but it is missing at "
                f"{observations.describe(int(observations.time.starts[blank.argmax()]))}. Begin "
                "each path with a row that has it."
            )


def flow(
    structure: Structure,
    p: Values,
    by_row: Callable[[str, bool], Value],
    by_term: Callable[[str], Value],
    following: Value,
    run: Value,
) -> list[Value]:
    """Return the arguments of the flow. What varies by observation is as at the `following` one."""
    assert structure.odes is not None

    def read(name: str, held: bool) -> Value:
        return take(by_term(name), following) if name.startswith(EFFECT) else by_row(name, held)

    return structure.odes.intervals(Computed(lambda name: take(p[name], following)), read, run)


def path_of(structure: Structure, arguments: list[Value]) -> Value:
    """Return the states on (replicate, row, state)."""
    assert structure.odes is not None
    return operate("path", operate("flow", *arguments, detail=structure.odes.system))
