"""Trial values of the parameters, in the units of the data.

The random numbers are fixed and shared by all replicates, so a series always gets the same trials.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.starting.roles import Roles
from clsebayes.models.blocks import level_names
from clsebayes.models.evaluation.terms import Array

_MOST_COLUMNS = 4


class _Column:
    """Draws of a column's values and of its scales, each of shape (replicate or 1, draw)."""

    def __init__(self, values: Array, is_response: bool, rng: np.random.Generator) -> None:
        self.is_response, self.rng = is_response, rng
        self.ordered = np.sort(np.nan_to_num(values), axis=1)
        span = self.ordered[:, -1:] - self.ordered[:, :1]
        size = np.abs(self.ordered).max(axis=1, keepdims=True)
        self.size = np.where(size > 0, size, 1.0)
        self.span = np.where(span > 0, span, self.size)

    def place(self, count: int) -> Array:
        """Return values among those observed."""
        at = self.rng.random(count) * (self.ordered.shape[1] - 1)
        below = self.ordered[:, at.astype(int)]
        return below + at % 1 * (self.ordered[:, np.ceil(at).astype(int)] - below)

    def magnitude(self, count: int) -> Array:
        """Return the sizes of values among those observed, none of them 0."""
        size = np.abs(self.place(count))
        return np.where(size > 0, size, self.span)

    def length(self, count: int) -> Array:
        """Return distances over which a curve may change: mostly a share of the span."""
        rng, rows = self.rng, self.ordered.shape[1]
        options = [
            self.span * _decades(rng, count, -np.log10(max(rows, 30)), 0.5),
            self.span / rng.uniform(1, max(rows, 30) * 2, count),
            self.magnitude(count) * _decades(rng, count, -0.5, 0.5),
            self.size * _decades(rng, count, -1, 2),
        ]
        return _one_of(rng, options, [0.45, 0.2, 0.25, 0.1])


def _decades(rng: np.random.Generator, count: int, low: float, high: float) -> Array:
    return 10 ** rng.uniform(low, high, count)


def _one_of(rng: np.random.Generator, options: Sequence[Array], shares: Sequence[float]) -> Array:
    picks = rng.choice(len(options), options[0].shape[-1], p=np.divide(shares, sum(shares)))
    return np.choose(picks, options)


def draw(
    problem: Problem, roles: Roles, names: Sequence[str], start: Point, count: int, seed: int
) -> Array:
    """Return `count` trials of `names` within their bounds, on (replicate, trial, parameter)."""
    rng, terms, response = np.random.default_rng(seed), problem.terms, problem.model.response
    data = {name: terms.inputs[name, lag] for name, lag in reversed(problem.structure.inputs)}
    if len(response) == len(terms.responses):
        data |= dict(zip(response, terms.responses, strict=True))
    columns = {name: _Column(series, name in response, rng) for name, series in data.items()}
    values = {}
    for name in names:
        sign = np.where(start[name] < 0, -1.0, 1.0) * rng.choice([1.0, 1.0, -1.0], count)
        options = [
            start[name] * _decades(rng, count, -1, 1),
            _without_unit(list(columns.values()), sign, rng),
        ]
        if name in roles.units:
            options.append(_with_unit(roles.units[name], columns, sign, rng))
        values[name] = _one_of(rng, options, [0.05, 0.1, 0.85][: len(options)])
    for name, slope, source, logged, direction in roles.intercepts:
        if name in values and slope in values:
            column = columns[source]
            centre = np.log(column.magnitude(count)) if logged else column.place(count)
            shift = direction * values[slope] * centre
            values[name] = values[name] - shift * (rng.random(count) < 0.75)
    for shared, factor in problem.model._traits.by.items():
        # Levels are mostly alike, and separate draws would seldom suit them all at once.
        levels = [name for name in level_names(shared, factor) if name in values]
        alike = np.arange(count) % 4 > 0
        for name in levels[1:]:
            values[name] = np.where(alike, values[levels[0]], values[name])
    trials = np.stack([values[name] for name in names], axis=2)
    return _inside(trials, *problem.bounds(names), rng.random(trials.shape[1:]))


def _with_unit(
    unit: Mapping[str, float], columns: Mapping[str, _Column], sign: Array, rng: np.random.Generator
) -> Array:
    count = sign.shape[1]
    if not unit:
        return sign * _decades(rng, count, -1, 1)
    value = sign
    for name, power in unit.items():
        column = columns[name]
        scale = column.length(count)
        if column.is_response:
            level = column.magnitude(count) * _decades(rng, count, -0.5, 0.5)
            scale = _one_of(rng, [scale, level], [1, 2])
        value = value * scale**power
    if list(unit.values()) != [1.0]:
        return value
    place = columns[next(iter(unit))].place(count)
    return _one_of(rng, [value, place, -place, place + value], [0.5, 0.35, 0.05, 0.1])


def _without_unit(columns: Sequence[_Column], sign: Array, rng: np.random.Generator) -> Array:
    """Return a mixture of all that a parameter of unknown meaning might be."""
    count = sign.shape[1]
    if len(columns) > _MOST_COLUMNS:
        columns = [columns[index] for index in rng.choice(len(columns), _MOST_COLUMNS, False)]
    options, shares = [sign * _decades(rng, count, -1, 1)], [3.0 * len(columns)]
    for column in columns:
        logs = np.log(column.magnitude(count))
        options += [
            column.place(count),
            sign * column.length(count),
            sign / column.length(count),
            sign * logs * rng.choice([1, 1 / np.log(10)], count),
            sign * np.exp(logs * rng.uniform(-4, 4, count)),
        ]
        shares += [1.0] * 5
    return _one_of(rng, options, shares)


def _inside(trials: Array, lower: Array, upper: Array, shares: Array) -> Array:
    """Reflect trials in a single bound, and spread those outside two bounds between them."""
    outside = ~((trials > lower) & (trials < upper))
    mirrored = np.where(np.isfinite(lower), 2 * lower - trials, 2 * upper - trials)
    moved = np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), mirrored)
    return np.where(outside, moved, trials)
