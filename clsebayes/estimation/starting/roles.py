"""What each parameter does in the mean: whether it is linear, and what its unit is.

If multiplying a covariate x by c can be undone by multiplying each parameter by c^u, then
x dg/dx + sum u theta dg/dtheta = 0 at every row. So a regression on the gradient, on made-up
data, gives the unit of each parameter for any function that a user may write.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from clsebayes.estimation.problem import Problem
from clsebayes.graph.nodes import ZERO, leaves
from clsebayes.models.evaluation.moments import differentiate, differentiated
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.structure import Structure

_MOST_FOR_UNITS = 40
_STEP = 1e-6


class Intercept(NamedTuple):
    """A parameter that enters only as ``name + sign * slope * column``, or with the log of it."""

    name: str
    slope: str
    column: str
    logged: bool
    sign: float


class Roles(NamedTuple):
    """The parts that a problem's free parameters play in its mean."""

    linear: tuple[str, ...]  # those in which the mean is jointly linear, given the others
    nonlinear: tuple[str, ...]
    units: Mapping[str, Mapping[str, float]]  # for each that has a unit, the power of each column
    intercepts: tuple[Intercept, ...]


_KNOWN: "WeakKeyDictionary[Structure, dict[tuple[str, ...], Roles]]" = WeakKeyDictionary()


def roles_of(problem: Problem) -> Roles:
    """Return the roles of `problem.mean_names`, which depend on the model and not on the data."""
    known, names = _KNOWN.setdefault(problem.structure, {}), problem.mean_names
    if names not in known:
        linear = _linear(problem)
        nonlinear = tuple(name for name in names if name not in linear)
        small = nonlinear and not problem.model.odes and len(problem.model.names) <= _MOST_FOR_UNITS
        intercepts = _intercepts(problem, nonlinear) if small else ()
        known[names] = Roles(linear, nonlinear, _units(problem) if small else {}, intercepts)
    return known[names]


def _factors(problem: Problem) -> dict[str, int]:
    """Return the number of levels of each column that only holds their codes."""
    return {each.covariate: len(each.levels) for each in problem.model._traits.by.values()}


def _made_up(problem: Problem, count: int, seed: int) -> tuple[Terms, dict[str, Array]]:
    """Return `count` rows and a value of every parameter, all near 1 so that nothing overflows.

    A factor takes each of its levels, in more rows if it needs them.
    """
    rng, terms, factors = np.random.default_rng(seed), problem.terms, _factors(problem)
    count = max([count, *(6 * levels for levels in factors.values())])
    inputs = {key: rng.uniform(0.1, 2.0, (1, count)) for key in terms.inputs}
    for name, levels in factors.items():
        inputs[name, 0] = rng.permutation(np.arange(count, dtype=float) % levels)[None]
    responses = tuple(inputs[name, 0] for name in problem.model.response)
    rows = np.arange(count)
    values = {name: rng.uniform(0.4, 0.9, (1, 1)) for name in problem.model.names}
    made = replace(terms, rows=rows, run=rows, inputs=inputs, responses=responses, timeline=None)
    return made, values


def _evaluate(
    problem: Problem, terms: Terms, values: Mapping[str, Array], names: tuple[str, ...]
) -> tuple[Array, Array]:
    """Return the means as one vector, and their gradient on (parameter, entry)."""
    mean, gradient, _ = differentiate(problem.structure, terms, values, names)
    return mean[0].ravel(), gradient[0].reshape(len(names), mean[0].size)


def _linear(problem: Problem) -> tuple[str, ...]:
    """Collect the parameters on which neither their own nor each other's gradient depends."""
    names = problem.mean_names
    gradient = differentiated(problem.structure, (), Trace.means, names).gradient
    chosen: dict[str, set[str]] = {}
    for name, slopes in zip(names, gradient, strict=True):
        among = {**chosen, name: {parameter.detail for parameter in leaves(slopes, "parameter")}}
        felt = any(slope is not ZERO for slope in slopes)
        if felt and all(read.isdisjoint(among) for read in among.values()):
            chosen = among
    return tuple(chosen)


def _units(problem: Problem) -> dict[str, dict[str, float]]:
    """Return the powers that are the same at two unrelated points, for every column."""
    structure = problem.structure
    names = tuple(name for name in problem.model.names if name in structure.in_mean)
    columns = list(dict.fromkeys(x for x, _ in structure.inputs if x not in _factors(problem)))
    first, second = (_powers(problem, names, columns, seed) for seed in (2, 3))
    # Where no change of the parameters undoes a change of a column, nothing is known of it.
    steady = (np.abs(first - second) < 0.01).all(axis=0)
    return {
        name: {column: power for column, power in zip(columns, powers, strict=True) if power}
        for name, powers, known in zip(names, first.T.round(2).tolist(), steady, strict=True)
        if known
    }


def _powers(problem: Problem, names: tuple[str, ...], columns: list[str], seed: int) -> Array:
    """Return the power of each column in the unit of each parameter, or NaN if it has none."""
    terms, values = _made_up(problem, 40 + 4 * len(names), seed)
    response = problem.model.response
    mean, gradient = _evaluate(problem, terms, values, names)
    design = (gradient * np.array([values[name][0] for name in names])).T
    table = np.full((len(columns), len(names)), np.nan)
    for index, column in enumerate(columns):
        inputs = {key: x * (1 + _STEP * (key[0] == column)) for key, x in terms.inputs.items()}
        moved = replace(terms, inputs=inputs, responses=tuple(inputs[x, 0] for x in response))
        target = (mean - _evaluate(problem, moved, values, ())[0]) / _STEP
        if problem.structure.transform is None:
            target += mean * np.tile([name == column for name in response], len(terms))
        defined = np.isfinite(target + design.sum(axis=1))
        if defined.sum() > len(names):
            powers = np.linalg.lstsq(design[defined], target[defined], rcond=1e-10)[0]
            miss = np.abs(design[defined] @ powers - target[defined])
            if np.median(miss) <= 1e-4 * np.median(np.abs(target[defined])) + 1e-9:
                table[index] = np.where(design[defined].any(axis=0), powers, np.nan)
    return table


def _intercepts(problem: Problem, names: tuple[str, ...]) -> tuple[Intercept, ...]:
    """Find the pairs in which one gradient is the other times a column."""
    terms, values = _made_up(problem, 16, 4)
    gradient = _evaluate(problem, terms, values, names)[1]
    ratios = gradient[None] / gradient[:, None]
    intercepts = []
    for (column, _), series in terms.inputs.items():
        series = np.repeat(series[0], len(problem.model.response))
        for logged in (False, True):
            factors = ratios / (np.log(series) if logged else series)
            highest, lowest = np.fmax.reduce(factors, axis=2), np.fmin.reduce(factors, axis=2)
            constant = (highest - lowest < 1e-8 * np.abs(highest)) & (np.abs(highest) < np.inf)
            intercepts += [
                Intercept(names[i], names[j], column, logged, float(highest[i, j]))
                for i, j in np.argwhere(constant & (np.isfinite(factors).sum(axis=2) > 2))
                if abs(abs(highest[i, j]) - 1) < 1e-8
            ]
    return tuple(intercepts)
