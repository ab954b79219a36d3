"""The steps between a series' terms, through which a recursion runs if it needs nothing missing."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes import limits
from clsebayes.data.series.foreseen import foreseen
from clsebayes.data.series.observations import STEP, Observations
from clsebayes.errors import DataError, LimitError
from clsebayes.graph.scope import Key, Past, Values, present
from clsebayes.models.structure import Structure

_Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Bridge:
    """The terms, with the steps of each gap that some series cross."""

    rows: NDArray[np.int64]  # in the timeline
    inputs: Mapping[Key, _Array]  # as in `Terms`, with NaN where a value is missing
    responses: tuple[_Array, ...]
    run: NDArray[np.int64]
    equations: frozenset[str]  # those that the series depend on

    def find(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return where some of its rows stand among all."""
        return np.searchsorted(self.rows, rows)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The data with a row for each absent time that a series might cross, and those that do."""

    observations: Observations
    rows: NDArray[np.int64]  # the place there of each row of the data
    terms: NDArray[np.int64]  # and of each term
    bridges: Mapping[str, Bridge]  # by series, for those whose past is read and that cross a gap

    def following(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the index of the first term at or after each of `rows`, or else of the last."""
        return np.minimum(np.searchsorted(self.terms, rows), len(self.terms) - 1)

    def map(self, function: Callable[[_Array], _Array]) -> "Timeline":
        """Apply `function` to the data of each bridge, which are on (replicate or 1, step)."""
        changed = {
            each: replace(
                each,
                inputs={key: function(values) for key, values in each.inputs.items()},
                responses=tuple(map(function, each.responses)),
            )
            for each in set(self.bridges.values())
        }
        return replace(self, bridges={name: changed[x] for name, x in self.bridges.items()})


def shifted_columns(observations: Observations, keys: Iterable[Key]) -> dict[Key, _Array]:
    """Return each column at its lag for every row, with NaN where no row lies so far back."""
    earlier, shifted = cache(observations.time.earlier), {}
    for name, lag in keys:
        values = observations.columns[name]
        if lag:
            values = np.where(earlier(lag) < 0, np.nan, values.take(earlier(lag), axis=1))
        shifted[name, lag] = values
    return shifted


def modelled(structure: Structure, inputs: Mapping[Key, _Array]) -> tuple[_Array, ...]:
    """Return Z_k for each response, from the columns and their lags."""
    if structure.transform is None:
        return tuple(inputs[name, 0] for name in structure.response)
    with np.errstate(all="ignore"):
        transformed = present(structure.transform(Past(lambda name, lag: inputs[name, lag])))
    return tuple(transformed) if isinstance(transformed, list) else (transformed,)


def counts_steps(structure: Structure, extra: Iterable[Key] = ()) -> bool:
    """Say whether a model, which also reads `extra`, needs to know how many steps part its rows."""
    lagged = any(lag or name == STEP for name, lag in (*structure.inputs, *extra))
    return lagged or bool(structure.remembered)


def on_grid(structure: Structure, observations: Observations, keys: Iterable[Key]) -> Observations:
    """Return the data in whole steps. A model that runs through gaps needs no neighbouring rows."""
    time = observations.time
    finest = not any(lag and name not in structure.optional for name, lag in keys)
    if finest and time.calendar and time.spacing and time.spacing.refined():
        known = foreseen(observations, time, structure.response)
        crossing = _crossing(structure)
        return observations.on_grid(not crossing or _any_crosses(structure, crossing, known))
    return observations.on_grid()


def _crossing(structure: Structure) -> list[str]:
    """Return the computed series that have to be carried from one step to the next."""
    computed = [name for name in structure.remembered if name in structure.defined_by]
    return [name for name in computed if name not in structure.at_terms]


def _any_crosses(structure: Structure, series: Iterable[str], known: Container[str]) -> bool:
    """Say whether one of `series` can be computed at a time for which there is no row."""
    return any(
        all(name in known or (lag and name in structure.optional) for name, lag in keys)
        for keys in (_needs(structure, name) for name in series)
    )


def bridge_gaps(
    structure: Structure, observations: Observations, terms: NDArray[np.int64], warm_up: int
) -> Timeline | None:
    """Return the bridges over the gaps between the rows `terms`, or None if nothing crosses one.

    A series crosses a gap if all that it reads is there at each step of it, and at the next term.
    The steps from `warm_up` to a path's first term are a gap like any other.
    """
    names = _crossing(structure)
    if not (names and len(terms)):
        return None
    if not observations.path[-1] and observations.step[terms[-1]] < warm_up + len(terms):
        return None  # one path, with a term at every step
    step, path = observations.step[terms], observations.path[terms]
    opens = np.append(True, path[1:] != path[:-1])
    begins = np.where(opens, warm_up, np.append(0, step[:-1]) + 1)
    if (step <= begins).all():
        return None

    padded, rows = observations, np.arange(len(observations.step))
    if _any_crosses(structure, names, foreseen(observations, padded.time, structure.response)):
        padded, rows = _padded(observations, structure.response)
    terms, shifted = rows[terms], shifted_columns(padded, structure.inputs)
    every = np.arange(terms[-1] + 1)
    following = np.searchsorted(terms, every)
    # The rows that lead up to each term, with the term itself.
    leading = (padded.path[every] == path[following]) & (padded.step[every] >= begins[following])

    crossings: dict[bytes, tuple[_Array, list[str]]] = {}
    for name in names:
        known = leading.copy()
        for column, lag in _needs(structure, name):
            if lag and column in structure.optional:
                known &= ~opens[following]  # before the first term, there is nothing to carry
            else:
                known &= ~np.isnan(shifted[column, lag][:, every]).any(axis=0)
        crossed = np.bincount(following[known], minlength=len(terms)) == step - begins + 1
        if not (crossed | opens).all() and never_forgets(structure, name):
            raise _cannot_cross(structure, name, padded, int(terms[np.argmin(crossed | opens) - 1]))
        steps = np.union1d(terms, every[leading & crossed[following]])
        if len(steps) > len(terms):
            crossings.setdefault(steps.tobytes(), (steps, []))[1].append(name)

    bridges: dict[str, Bridge] = {}
    for steps, series in crossings.values():
        inputs = {key: each.take(steps, axis=1) for key, each in shifted.items()}
        run = padded.time.run_lengths(steps)
        bridge = Bridge(
            steps, inputs, modelled(structure, inputs), run, _stepped(structure, series)
        )
        bridges |= dict.fromkeys(series, bridge)
    return Timeline(padded, rows, terms, bridges) if bridges else None


@np.errstate(all="ignore")
def never_forgets(structure: Structure, name: str) -> bool:
    """Say whether the user's state `name` would be wrong for good if it started afresh.

    That holds of a running total, and of a state that follows from its stated initial value with
    no response to correct it.
    """
    if name not in structure.states or name not in structure.recursions or not name.isidentifier():
        return False
    if not any(column in structure.response for column, _ in _needs(structure, name)):
        reads = structure.reads.get(f"presample {name}")
        if name in structure.presample and not (reads and reads.averages):
            return True

    def after(last: float) -> Any:
        values = Values(dict.fromkeys(structure.reads[name].parameters, np.float64(0.6)))
        past = Past(lambda series, lag: np.float64(last if series == name else 0.3))
        return present(structure.equations[name](values, past))

    return bool(np.isclose(after(2.0) - after(1.0), 1.0, rtol=1e-9))


def _cannot_cross(structure: Structure, name: str, data: Observations, row: int) -> DataError:
    known = foreseen(data, data.time, structure.response)
    columns = {data.sources[column] for column, _ in _needs(structure, name) if column not in known}
    return DataError(
        f"The state {name!r} needs {' and '.join(map(repr, sorted(columns)))} at every step, but a "
        f"value is missing after {data.describe(row)}, and the state cannot start afresh there. "
        "Give each step a row with that value (a response that the state does not read may stay "
        "empty), or make each stretch a path of its own with group= / --group."
    )


def _stepped(structure: Structure, series: Iterable[str]) -> frozenset[str]:
    """Return the equations that have to run in a gap for some computed series to cross it."""
    equations: set[str] = set()
    waiting = [(name, 0) for name in series]
    while waiting:
        name, lag = waiting.pop()
        equation = structure.defined_by.get(name)
        if equation and equation not in equations and not (lag == 1 and name in structure.at_terms):
            equations.add(equation)
            waiting += structure.reads[equation].series
    return frozenset(equations)


def _needs(structure: Structure, series: str) -> set[Key]:
    """Return the columns and lags that one step of a computed series depends on."""
    stepped = _stepped(structure, [series])
    keys = {(series, 0), *(key for equation in stepped for key in structure.reads[equation].series)}
    solved = structure.odes and not stepped.isdisjoint(structure.odes.rates)
    if solved or any(name in structure.errors for name, _ in keys):
        keys.update(structure.inputs if structure.transform else ())
        keys.update((name, 0) for name in structure.response)
    return set(structure.columns_in(keys)) & set(structure.inputs)


def _padded(observations: Observations, responses: Sequence[str]) -> tuple[Observations, _Array]:
    """Return the data with a row for each absent time, and the new place of each row."""
    step, path = observations.step, observations.path
    strides = np.where(path[1:] == path[:-1], np.diff(step), 1)
    rows = np.append(0, np.cumsum(strides))
    if rows[-1] >= len(step) + limits.ABSENT_STEPS:
        raise LimitError(
            f"The recursion would run through {rows[-1] + 1 - len(step):,} absent times, past the "
            f"limit of {limits.ABSENT_STEPS:,}; the longest gap follows "
            f"{observations.describe(int(strides.argmax()))}. Check the times, or make each "
            "stretch a path of its own with group=."
        )
    every = np.arange(rows[-1] + 1)
    before = np.searchsorted(rows, every, side="right") - 1
    time = observations.time
    time = time if len(every) == len(rows) else time.shifted(before, every - rows[before])
    known, columns = foreseen(observations, time, responses), {}
    for name, values in observations.columns.items():
        columns[name] = np.full((len(values), len(every)), np.nan)
        columns[name][:, rows] = values
        if name in known:
            columns[name] = np.where(np.isnan(columns[name]), known[name], columns[name])
    describe = partial(_describe, observations.describe, before)
    return replace(observations, columns=columns, time=time, describe=describe), rows


def _describe(describe: Callable[[int], str], before: NDArray[np.int64], row: int) -> str:
    return describe(int(before[row]))
