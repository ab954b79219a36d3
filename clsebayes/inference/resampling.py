"""The law from which a bootstrap draws each step."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes.errors import OptionError
from clsebayes.estimation.criteria.likelihood import Likelihood, law_start
from clsebayes.estimation.points import Point
from clsebayes.estimation.precision.uncertainty import TRUSTING
from clsebayes.estimation.residuals import implied_residuals, pearson_residuals
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Past, Values, present
from clsebayes.models.distributions.laws import Law, draw_negative_binomial, lower_root
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model

_TERM = "<term>"
"""The name under which a draw reads the index of its term, as it would a parameter."""
_SMOOTHING = 10
"""The number of residuals that count as much as the normal distribution."""


class Scheme(NamedTuple):
    """A law to draw from, the values of its own parameters, and its name in a sentence."""

    law: Law
    values: Point
    description: str


def choose(solution: Solution, cov: str, *, smooth: bool = False) -> Scheme:
    """Return what the bootstrap of `fit` draws from.

    A refit draws from its law. Counts come from a law of the model's that has the estimated
    dispersion, or else from one matched to the fitted mean and variance. A continuous response is
    the mean plus a resampled standardised residual, as are correlated counts with no such law.
    `smooth` is as in `residual_draws`.
    """
    model = solution.model
    trusted = cov in TRUSTING
    invertible = model.transform is None or model.inverse is not None
    if solution.law and solution.law.draw and (trusted or solution.law.discrete or not invertible):
        return Scheme(solution.law, {}, f"the fitted law {solution.law.name!r}")
    counts = are_counts(solution)
    if counts or not invertible:
        usable = [
            each
            for each in model.laws
            if each.draw and (each.discrete if counts else each.untransformed)
        ]
        misses = [_dispersion_miss(solution, each) for each in usable]
        matching = [source for miss, source in misses if miss <= 3]
        if matching:
            return matching[0]
        if counts and not uncorrelated(model):
            return _residuals(solution, in_place=False)
        if counts:
            law = Law("counts", draw=lambda p, d, rng: _counts(solution, d, rng), discrete=True)
            return Scheme(law, {}, "counts with the fitted mean and variance")
        if not misses:
            raise OptionError(
                "The transform of the response has no known inverse, so the process cannot be run "
                "again. Give Model an `inverse`, or use kind='profile'."
            )
        return min(misses, key=lambda each: each[0])[1]
    return _residuals(solution, in_place=keeps_residuals_in_place(solution, cov), smooth=smooth)


def are_counts(solution: Solution) -> bool:
    """Say whether the responses are counts, and the model allows for that."""
    model, response = solution.model, solution.problem.response
    return bool(
        model.transform is None
        and (not model.laws or any(each.discrete for each in model.laws))
        and ((response >= 0) & (response == np.round(response))).all()
        and not (response[0] < solution.errors()).any()
    )


def keeps_residuals_in_place(solution: Solution, cov: str) -> bool:
    """Say whether each residual stays at its term with a random sign, as a robust `cov` needs."""
    # Random signs would leave the squares as they are, and a variance's estimate with them.
    squares = solution.problem.variance_names or solution.model.nonnegative
    return not (cov in TRUSTING or solution.law or squares)


def largest(counts: bool) -> float:
    """Return the size past which a simulated path has failed."""
    return 1e14 if counts else 1e140


def _dispersion_miss(solution: Solution, law: Law) -> tuple[float, Scheme]:
    """Return how many standard errors the fit's dispersion is from the one that `law` implies."""
    with np.errstate(all="ignore"):
        point = law_start(Likelihood(solution.problem, law), solution.point)
    squares = implied_residuals(solution, law, point) ** 2
    squares, miss = squares[np.isfinite(squares)], np.inf
    if len(squares) and squares.std():
        miss = abs(solution.dispersion - squares.mean()) / squares.std() * np.sqrt(solution.nobs)
    return miss, Scheme(law, point, f"the law {law.name!r}")


def variance_of(solution: Solution, d: Past) -> Any:
    """Return V_k, for which the weights stand in where the model states none."""
    weights = solution.problem.estimator.weights
    if solution.model.variance is not None or weights is None:
        return d.variance[0]
    given = present(weights(d))
    listed = given if isinstance(given, list) else [given] * len(solution.model.response)
    # A term of weight 0 has no stated variance, and takes its mean.
    return [np.where(np.equal(each, 0), 0.0, np.divide(1.0, each)) for each in listed]


def uncorrelated(model: Model) -> bool:
    """Say whether the responses are uncorrelated given the past, so that each is drawn alone."""
    return not model.correlated and len(model._structure.reads["variance"].shape) < 2


def draw_count(mean: Array, variance: Array, rng: Generator) -> Array:
    """Draw counts with these moments: negative binomial above Poisson's variance, else binomial."""
    mean = np.maximum(mean, 0.0)
    ratio = np.where(mean > 0, variance / np.where(mean > 0, mean, 1.0), 1.0)
    wide = draw_negative_binomial(mean, mean / np.maximum(ratio - 1, 1e-9), rng)
    trials = np.floor(
        np.minimum(mean / np.maximum(1 - ratio, 1e-3), 2.0**62) + rng.random(mean.shape)
    )
    trials = np.maximum(trials, np.maximum(np.ceil(mean), 1))
    return np.where(ratio >= 1, wide, rng.binomial(trials.astype(np.int64), mean / trials))


def _counts(solution: Solution, d: Past, rng: Generator) -> list[Array]:
    """Draw counts with the fitted moments, and NaN where those are undefined."""
    names = solution.structure.means
    drawn = []
    for name, row in zip(names, lower_root(variance_of(solution, d), len(names)), strict=True):
        mean, variance = d[name][0], solution.dispersion * row[-1] ** 2
        defined = (mean >= 0) & np.isfinite(variance)
        counts = draw_count(np.where(defined, mean, 0.0), variance, rng)
        drawn.append(np.where(defined, counts, np.nan))
    return drawn


def residual_draws(
    solution: Solution, *, in_place: bool, smooth: bool = False
) -> tuple[Callable[[Generator, tuple[int, ...], Array], Array], str]:
    """Return a function that resamples the standardised residuals, and its name in a sentence.

    It takes a generator, a shape and the index of each term, and adds an axis for the response.
    `in_place` gives each term its own residual with a random sign. That keeps whatever the stated
    variance misses, so it serves a robust covariance. `smooth` blends in normal noise of the same
    variance, the more the fewer the residuals, whose ties and gaps would pass for a distribution.
    """
    by_term = pearson_residuals(solution, solution.problem.response)[0]
    pool = by_term[np.isfinite(by_term).all(axis=1)]
    if len(pool) < 2:
        raise OptionError("There are too few residuals to resample. Use a longer series.")
    if solution.law is None:
        pool = pool - pool.mean(axis=0)
        pool = pool * np.sqrt(solution.dispersion / max(np.mean(pool**2), 1e-300))

    def draw(rng: Generator, shape: tuple[int, ...], terms: Array) -> Array:
        errors = pool[rng.integers(len(pool), size=shape)]
        if smooth:
            share = _SMOOTHING / (_SMOOTHING + len(pool))
            noise = rng.normal(0, np.sqrt(np.mean(pool**2, axis=0)), errors.shape)
            errors = np.sqrt(1 - share) * errors + np.sqrt(share) * noise
        if not in_place:
            return errors
        own = by_term[terms] * rng.choice([-1.0, 1.0], (*shape, 1))
        return np.where(np.isnan(own), errors, own)

    words = "each residual with a random sign" if in_place else "resampled standardised residuals"
    return draw, words


def _residuals(solution: Solution, *, in_place: bool, smooth: bool = False) -> Scheme:
    """Return the scheme that adds `residual_draws` to the mean."""
    resample, words = residual_draws(solution, in_place=in_place, smooth=smooth)
    floor = 0.0 if solution.model.nonnegative else -np.inf

    def draw(p: Values, d: Past, rng: Generator) -> list[Array]:
        means = [d[name][0] for name in solution.structure.means]
        errors = resample(rng, np.shape(means[0]), p[_TERM][0].astype(int))
        root = lower_root(variance_of(solution, d), len(means))
        return [
            np.maximum(mean + sum(each * errors[..., j] for j, each in enumerate(row)), floor)
            for mean, row in zip(means, root, strict=True)
        ]

    return Scheme(Law("residuals", draw=draw), {}, words)


def guarded(solution: Solution, law: Law, failed: Array) -> Law:
    """Return `law`, such that a replicate that cannot go on is marked and the others continue."""
    means, draw = solution.structure.means, law.draw
    assert draw is not None
    highest = largest(law.discrete)
    lowest = 0.0 if law.discrete else -highest

    def safely(p: Values, d: Past, rng: Generator) -> list[Any]:
        for name in means:
            failed[~((d[name][0] >= lowest) & (d[name][0] <= highest)).all(axis=1)] = True
        if failed.all():
            return [np.ones(np.shape(d[name][0])) for name in means]
        donors = np.where(failed, failed.argmin(), np.arange(len(failed)))

        def mended(value: Any) -> Any:
            if isinstance(value, list):
                return [mended(each) for each in value]
            return value[donors] if np.shape(value)[:1] == donors.shape else value

        past = Past(lambda name, lag: mended(d[name][-lag])) if failed.any() else d
        drawn = present(draw(p, past, rng))
        drawn = drawn if isinstance(drawn, list) else [drawn]
        for each in drawn:
            failed[~np.isfinite(each).all(axis=1)] = True
        return [np.where(failed[:, None], 1.0, each) for each in drawn]

    return replace(law, draw=safely)


def values_of(solution: Solution, source: Scheme) -> Mapping[str, Array]:
    """Return the parameters that the process runs with."""
    index = np.arange(len(solution.problem.terms), dtype=float)[None]
    return {**source.values, **solution.problem.fixed, **solution.point, _TERM: index}
