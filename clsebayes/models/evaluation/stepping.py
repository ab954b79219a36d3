"""Running a process forward over the terms of a series, for simulation, bootstrap and forecast."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes import limits
from clsebayes.errors import LimitError, ModelError, OptionError
from clsebayes.graph.scope import Past, Values, present
from clsebayes.models import refusals
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation import course
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import fetch
from clsebayes.models.structure import Structure


def run_forward(
    structure: Structure,
    terms: Terms,
    values: Mapping[str, Any],
    presample: Mapping[str, Any],
    law: Law,
    rng: Generator,
    replicates: int,
    first: int = 0,
) -> dict[str, Array]:
    """Draw the response anew at each term from `first` on, and keep every other row as it is.

    `values` are the parameters of the model and of the law, as numbers or on (replicate, 1 or
    term). `presample` has, likewise, the value before a run of each series that is remembered.
    Every column is returned, the responses on (replicate, row).
    """
    if law.draw is None:
        raise OptionError(f"The law {law.name!r} has no `draw`, so it cannot simulate.")
    transformed = structure.transform is not None and not law.untransformed
    inverse = structure.inverse if transformed else None
    if transformed and inverse is None:
        refusals.check([refusals.Feature.SIMULATION, refusals.Feature.NO_INVERSE])
    timeline = terms.timeline
    observations = timeline.observations if timeline else terms.observations
    columns = dict(observations.columns)
    for name in structure.response:
        given = terms.observations.columns[name]
        columns[name] = np.full((replicates, len(observations.step)), np.nan)
        columns[name][:, timeline.rows if timeline else slice(None)] = given
    earlier = cache(observations.time.earlier)
    history: dict[str, dict[int, Any]] = defaultdict(dict)
    runs = _runs(structure, terms, len(observations.step))

    def read(name: str, lag: int) -> Any:
        if name not in columns:
            if name not in structure.defined_by:
                raise ModelError(f"The law reads the column {name!r}, which the model does not.")
            inside = not lag or runs[name][row] >= lag
            return history[name][row - lag] if inside else _at(presample[name], span)
        source = earlier(lag)[rows] if lag else rows
        value = columns[name][:, source]
        if (name, lag) in structure.summed:
            return np.where(source < 0, np.nan, value)
        if lag and name in presample:
            return np.where((source < 0) | np.isnan(value), _at(presample[name], span), value)
        return value

    p, d = Values(values), Past(read)
    varying = {name: each for name, each in values.items() if np.shape(each)[1:] > (1,)}
    errors = any(name in structure.remembered for name in structure.errors)
    solver, solved = structure.odes and _Solver(structure, terms, values), dict[str, Array]()
    with np.errstate(all="ignore"):
        for span, rows, in_gap in _steps(structure, terms, first):
            term, row, shape = span.start, int(rows[0]), (replicates, len(rows))
            vars(p).update((name, each[:, span]) for name, each in varying.items())
            if solver:
                solved = solver.at(span, columns) if not in_gap else solved
            for name in in_gap or structure.equations:
                if name in solved:
                    history[name][row] = solved[name]
                    continue
                value = present(structure.equations[name](p, d))
                if name != "mu":
                    history[name][row] = value
                    continue
                for mean, each in zip(structure.means, _listed(value), strict=True):
                    history[mean][row] = each + np.zeros(shape)
            if term >= first and not in_gap:
                drawn = _draw(structure, law, p, d, rng, terms, term)
                for name, response in zip(structure.response, drawn, strict=True):
                    new = inverse(response) if inverse else response
                    columns[name][:, rows] = (
                        np.where(np.isnan(columns[name][:, rows]), np.nan, new) if solver else new
                    )
            if errors and "mu" in (in_gap or structure.equations):
                z = _listed(present(structure.transform(d))) if structure.transform else None
                for at, (error, mean) in enumerate(structure.mean_of.items()):
                    observed = z[at] if z else read(structure.response[at], 0)
                    history[error][row] = observed - history[mean][row]
    return {name: each[:, timeline.rows] for name, each in columns.items()} if timeline else columns


class _Solver:
    """Gives the states of differential equations at each step, as the responses are drawn."""

    def __init__(self, structure: Structure, terms: Terms, values: Mapping[str, Any]) -> None:
        assert structure.odes is not None
        self.structure, self.odes, self.terms, self.p = (
            structure,
            structure.odes,
            terms,
            Values(values),
        )
        self.run, self.following = (fetch(terms, (None, "rows", x)) for x in ("run", "following"))
        self.path: Any = None
        self.first = 0

    def at(self, span: slice, columns: Mapping[str, Array]) -> dict[str, Array]:
        """Return them at some terms. Those that start again are solved since the term before."""
        rows = self.terms.rows[span]
        if self.path is None or self.odes.lags:
            done = 0 if self.path is None else self.first + self.path.shape[1] - 1
            part = slice(done, rows[-1] + 1 if self.odes.lags else None)
            arguments = course.flow(
                self.structure,
                self.p,
                lambda *key: self._column(key, columns)[:, part],
                lambda name: self.terms.inputs[name, 0],
                self.following[part],
                self.run[:, part],
            )
            if self.path is not None:
                arguments = [x[..., 1:] if np.shape(x)[-1:] > (1,) else x for x in arguments]
                for at, last in enumerate(self.path[:, -1].T, 2):
                    carried = np.isnan(arguments[at]) & (np.arange(part.stop - done - 1) == 0)
                    arguments[at] = np.where(carried, last[:, None], arguments[at])
            self.first, self.path = (
                done + (self.path is not None),
                course.path_of(self.structure, arguments),
            )
        return dict(
            zip(self.odes.rates, self.path[:, rows - self.first].transpose(2, 0, 1), strict=True)
        )

    def _column(self, key: tuple[str, bool], columns: Mapping[str, Array]) -> Array:
        assert self.terms.course is not None
        if key[0] not in self.structure.response:
            return self.terms.course[key]
        return (
            columns[key[0]][:, self.terms.timeline.rows] if self.terms.timeline else columns[key[0]]
        )


def _steps(
    structure: Structure, terms: Terms, first: int
) -> Iterator[tuple[slice, Array, list[str]]]:
    """Yield the terms of each step, its rows, and in a gap the equations that run there.

    The term of a step in a gap is the next one. Without feedback, all the terms are one step.
    """
    timeline = terms.timeline
    rows = timeline.terms if timeline else terms.rows
    dynamic = any(lag and name not in structure.covariates for name, lag in structure.inputs)
    if not (dynamic or any(name in structure.defined_by for name in structure.remembered)):
        yield slice(first, len(terms)), rows[first:], []
        return
    running: dict[int, set[str]] = defaultdict(set)
    for bridge in set(timeline.bridges.values()) if timeline else ():
        for row in np.setdiff1d(bridge.rows, rows).tolist():
            running[row] |= bridge.equations
    gaps = sorted(running, reverse=True)
    for term, row in enumerate(rows.tolist()):
        span = slice(term, term + 1)
        while gaps and gaps[-1] < row:
            gap = gaps.pop()
            yield span, np.array([gap]), [x for x in structure.equations if x in running[gap]]
        yield span, rows[span], []


def _runs(structure: Structure, terms: Terms, length: int) -> dict[str, Array]:
    """Return by row how many steps each computed series has taken since it last started afresh."""
    timeline = terms.timeline
    plain = np.bincount(timeline.terms if timeline else terms.rows, terms.run, length)
    runs: dict[str, Array] = dict.fromkeys(structure.defined_by, plain)
    if not timeline:
        return runs
    after_term = np.isin(timeline.observations.time.earlier(1), timeline.terms)
    runs |= dict.fromkeys(structure.at_terms, np.maximum(plain, after_term))
    return runs | {name: np.bincount(x.rows, x.run, length) for name, x in timeline.bridges.items()}


def _at(value: Any, span: slice) -> Any:
    return value[..., span] if np.shape(value)[-1:] > (1,) else value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _draw(
    structure: Structure, law: Law, p: Values, d: Past, rng: Generator, terms: Terms, term: int
) -> list[Any]:
    """Draw one step, or say why the process cannot go on."""
    assert law.draw is not None
    largest = max(np.abs(d[name][0]).max() for name in structure.means)
    if largest > (limits.COUNT if law.discrete else 1e150):
        raise LimitError(
            f"The simulation overflows at {terms.describe(term)}: the mean is {largest:.3g}"
            + (", past the largest exact count, 2**53" if law.discrete else "")
            + ". Simulate fewer steps, or a process that grows more slowly."
        )
    try:
        drawn = _listed(present(law.draw(p, d, rng)))
        if all(np.isfinite(each).all() for each in drawn):
            return drawn
        cause = "its mean or variance is undefined or negative"
    except ValueError as error:
        cause = f"its moments are out of range ({error})"
    raise ModelError(
        f"The law {law.name!r} cannot be drawn from {terms.describe(term)} on: {cause}. Check the "
        "parameters and the initial values, or choose another law, such as 'poisson' for counts."
    )
