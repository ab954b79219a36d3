"""Draws with a given mean and variance that stay within the range of the response."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.estimation.likelihood.quasi import variance_at
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.graph.scope import Past, Values
from clsebayes.inference import resampling
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model

Marginal = Callable[[Array, Array, Values, Past, Generator], Array]
"""From the mean, the variance and what the model's functions are given, to a draw."""

_Ceiling = Callable[[Values, Past], Any]
_NEAR_ZERO = 3
"""Within so many standard deviations of 0, a normal distribution would leave the counts' range."""


@once_each
def kind_of(solution: Solution) -> tuple[bool, bool]:
    """Say whether the responses are never negative, and whether they are counts."""
    model, response = solution.model, solution.problem.response
    read = model._structure.reads["variance"].series
    by_level = any(name in (*model._structure.means, *model.response) for name, _ in read)
    positive = model.nonnegative or (
        by_level and not _signed(model) and bool((response >= 0).all())
    )
    positive &= model.transform is None
    return positive, (model.law().discrete or positive) and not (response % 1).any()


def _signed(model: Model) -> bool:
    return bool(model.laws) and model.law().name in ("normal", "student-t")


@once_each
def observed_range(solution: Solution) -> tuple[float, float]:
    """Return the range of data that are counts, unless the model names a signed distribution.

    Data of 0 and 1 are taken as binary if the model says nothing of their range.
    """
    model, inputs = solution.model, solution.problem.terms.inputs
    observed = np.array([inputs[name, 0] for name in model.response])
    # A family that offers several distributions has not said which the data follow.
    if (_signed(model) and len(model.laws) == 1) or (observed < 0).any() or (observed % 1).any():
        return -np.inf, np.inf
    return 0.0, 1.0 if observed.max() == 1 and not any(kind_of(solution)) else np.inf


@once_each
def marginal(solution: Solution) -> Marginal | None:
    """Return how to draw one response, or None where its range is not known to have an end.

    Counts are binomial, Poisson or negative binomial, and other positive values gamma. Below a
    ceiling they are beta-binomial or beta.
    """
    positive, counts = kind_of(solution)
    ceiling = _ceiling(solution)
    if ceiling is None:
        draw = resampling.draw_count if counts else _draw_gamma
        if not (positive or counts):
            lowest, highest = observed_range(solution)
            if solution.model.transform is not None or lowest < 0:
                return None
            draw = _draw_binary if highest == 1 else _draw_near_zero
        return lambda mean, variance, p, d, rng: draw(mean, variance, rng)

    def bounded(mean: Array, variance: Array, p: Values, d: Past, rng: Generator) -> Array:
        mean, variance, top = np.broadcast_arrays(mean, variance, ceiling(p, d))
        return _draw_below(mean, variance, top, counts, rng)

    return bounded


@np.errstate(all="ignore")
def _ceiling(solution: Solution) -> _Ceiling | None:
    """Return the mean above the data at which the stated variance falls to 0, if there is one."""
    model, trace, response = solution.model, solution.trace(), solution.problem.response[..., 0]
    if len(model.response) > 1 or model.variance is None or response.min() < 0:
        return None
    if (model._structure.means[0], 0) not in model._structure.reads["variance"].series:
        return None

    def root(p: Values, d: Past) -> Any:
        """Return n, if the variance is a multiple of mu (1 - mu / n)."""
        first, second = (
            variance_at(model._structure, p, d, 0, each) / each for each in np.array([0.25, 0.5])
        )
        found = 0.25 + 0.25 * first / (first - second)
        return np.where(np.abs(found - np.round(found)) < 1e-6 * found, np.round(found), found)

    for ceiling in (lambda p, d: 1.0, lambda p, d: 100.0, root):
        top, past = ceiling(trace.p, Past(trace.read)), Past(trace.read)
        end, middle = (
            variance_at(model._structure, trace.p, past, 0, top * each) for each in (1.0, 0.5)
        )
        if np.all((response <= top) & np.isfinite(top) & (np.abs(end) <= 1e-6 * middle)):
            return ceiling
    return None


def _draw_below(mean: Array, variance: Array, top: Array, counts: bool, rng: Generator) -> Array:
    top = np.where(top > 0, top, 0.0)
    share = np.clip(np.nan_to_num(mean / top), 0.0, 1.0)
    # The variance as a part of the greatest that this mean allows: all at the two ends.
    part = np.nan_to_num(variance / (top**2 * share * (1 - share)))
    mixing = (part * top - 1) / np.maximum(top - 1, 1e-9) if counts else part
    size = 1 / np.clip(mixing, 1e-12, 1 - 1e-6) - 1
    chance = rng.beta(np.maximum(share * size, 1e-300), np.maximum((1 - share) * size, 1e-300))
    chance = np.where((share > 0) & (share < 1), chance, share)
    if not counts:
        return top * chance
    narrow = np.minimum(resampling.draw_count(top * share, np.maximum(variance, 0), rng), top)
    return np.where((mixing < 0) & (top > 1), narrow, rng.binomial(top.astype(np.int64), chance))


def _draw_binary(mean: Array, variance: Array, rng: Generator) -> Array:
    return (rng.random(np.broadcast(mean, variance).shape) < mean).astype(float)


def _draw_near_zero(mean: Array, variance: Array, rng: Generator) -> Array:
    """Draw counts near 0, and else as normal: whole numbers may also be rounded measurements."""
    mean, sd = np.broadcast_arrays(mean, np.sqrt(variance))
    drawn, near = np.maximum(rng.normal(mean, sd), 0.0), mean < _NEAR_ZERO * sd
    drawn[near] = resampling.draw_count(mean[near], sd[near] ** 2, rng)
    return drawn


def _draw_gamma(mean: Array, variance: Array, rng: Generator) -> Array:
    varies = (mean > 0) & (variance > 0)
    spread = np.where(varies, variance / mean, 1.0)
    return np.where(varies, rng.gamma(np.maximum(mean, 0) / spread, spread), np.maximum(mean, 0))
