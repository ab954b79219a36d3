"""The law from which a bootstrap draws each step."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import mul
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

COUNTS = "counts with the fitted mean and variance"
_SMOOTHING = 10
"""The number of residuals that count as much as the normal distribution."""

Resampler = Callable[[Generator, tuple[int, ...], Array], Array]
"""From a generator, a shape and the index of each term, to errors with one more axis: response."""


class Scheme(NamedTuple):
    """A law to draw from, the values of its own parameters, and its name in a sentence."""

    law: Law
    values: Point
    description: str


def choose(solution: Solution, cov: str, *, smooth: bool = False) -> Scheme:
    """Return what the bootstrap of a fit draws from. `smooth` is as in `residual_draws`.

    A refit draws from its law. Counts come from a law of the model's that has the estimated
    dispersion, or else from one matched to the fitted mean and variance. A continuous response is
    the mean plus a resampled standardised residual, as are correlated counts with no such law.
    """
    model, law, counts = solution.model, solution.law, are_counts(solution)
    invertible = model.transform is None or model.inverse is not None
    if law and law.draw and (cov in TRUSTING or law.discrete or not invertible):
        return Scheme(law, {}, f"the fitted law {law.name!r}")
    if invertible and not counts:
        return _residuals(solution, cov, smooth)
    laws = [x for x in model.laws if x.draw and (x.discrete if counts else x.untransformed)]
    misses = [_dispersion_miss(solution, law) for law in laws]
    if matching := [scheme for miss, scheme in misses if miss <= 3]:
        return matching[0]
    if counts and not uncorrelated(model):
        return _residuals(solution, "model", smooth=False)
    if counts:
        return Scheme(Law("counts", draw=partial(_counts, solution), discrete=True), {}, COUNTS)
    if not misses:
        raise OptionError(
            "The transform of the response has no known inverse, so the process cannot be run "
            "again. Give Model an `inverse`, or use kind='profile'."
        )
    return min(misses, key=lambda pair: pair[0])[1]


def are_counts(solution: Solution) -> bool:
    """Say whether the responses are counts, and the model allows for that."""
    model, response = solution.model, solution.problem.response
    return bool(
        model.transform is None
        and (not model.laws or any(law.discrete for law in model.laws))
        and ((response >= 0) & (response == np.round(response))).all()
        and not (response[0] < solution.errors()).any()
    )


def _dispersion_miss(solution: Solution, law: Law) -> tuple[float, Scheme]:
    """Return how many standard errors the fit's dispersion is from the one that `law` implies."""
    with np.errstate(all="ignore"):
        point = law_start(Likelihood(solution.problem, law), solution.point)
    squares = implied_residuals(solution, law, point) ** 2
    squares, miss = squares[np.isfinite(squares)], np.inf
    if len(squares) and squares.std():
        miss = abs(solution.dispersion - squares.mean()) / squares.std() * np.sqrt(solution.nobs)
    return miss, Scheme(law, point, f"the law {law.name!r}")


def step_moments(solution: Solution, d: Past) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each response's mean and its row in the root of V_k, or else of 1 / the weights."""
    weights, means = solution.problem.estimator.weights, solution.structure.means
    if solution.model.variance is not None or weights is None:
        variance = d.variance[0]
    else:
        given = present(weights(d))
        listed = given if isinstance(given, list) else [given] * len(means)
        # A term of weight 0 has no stated variance, and takes its mean.
        variance = [np.where(np.equal(x, 0), 0.0, np.divide(1.0, x)) for x in listed]
    return zip((d[name][0] for name in means), lower_root(variance, len(means)), strict=True)


def with_errors(solution: Solution, d: Past, errors: Sequence[Any]) -> list[Any]:
    """Return the responses at a step that has these standardised `errors`."""
    drawn = [mean + sum(map(mul, row, errors)) for mean, row in step_moments(solution, d)]
    return [np.maximum(z, 0.0) for z in drawn] if solution.model.nonnegative else drawn


def uncorrelated(model: Model) -> bool:
    """Say whether the responses are uncorrelated given the past, so that each is drawn alone."""
    return not model.correlated and len(model._structure.reads["variance"].shape) < 2


def draw_count(mean: Array, variance: Array, rng: Generator) -> Array:
    """Draw counts with these moments: negative binomial above Poisson's variance, else binomial."""
    mean = np.maximum(mean, 0.0)
    ratio = np.where(mean > 0, variance / np.where(mean > 0, mean, 1.0), 1.0)
    wide = draw_negative_binomial(mean, mean / np.maximum(ratio - 1, 1e-9), rng)
    trials = np.minimum(mean / np.maximum(1 - ratio, 1e-3), 2.0**62) + rng.random(mean.shape)
    trials = np.maximum(np.floor(trials), np.maximum(np.ceil(mean), 1))
    return np.where(ratio >= 1, wide, rng.binomial(trials.astype(np.int64), mean / trials))


def _counts(solution: Solution, p: Values, d: Past, rng: Generator) -> list[Array]:
    """Draw counts with the fitted moments, and NaN where those are undefined."""
    drawn = []
    for mean, row in step_moments(solution, d):
        variance = solution.dispersion * row[-1] ** 2
        defined = (mean >= 0) & np.isfinite(variance)
        counts = draw_count(np.where(defined, mean, 0.0), variance, rng)
        drawn.append(np.where(defined, counts, np.nan))
    return drawn


def residual_draws(solution: Solution, cov: str, smooth: bool = False) -> tuple[Resampler, str]:
    """Return a function that resamples the standardised residuals, and its name in a sentence.

    For a robust `cov` each term gets its own residual with a random sign, which keeps whatever the
    stated variance misses. `smooth` blends in normal noise of the same variance, the more the fewer
    the residuals, whose ties and gaps would pass for a distribution.
    """
    # Random signs would leave the squares as they are, and a variance's estimate with them.
    squares = solution.problem.variance_names or solution.model.nonnegative
    in_place = not (cov in TRUSTING or solution.law or squares)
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


def _residuals(solution: Solution, cov: str, smooth: bool) -> Scheme:
    """Return the scheme that adds `residual_draws` to the mean."""
    resample, words = residual_draws(solution, cov, smooth)

    def draw(p: Values, d: Past, rng: Generator) -> list[Array]:
        shape = np.shape(d[solution.structure.means[0]][0])
        errors = resample(rng, shape, p["<term>"][0].astype(int))
        return with_errors(solution, d, list(np.moveaxis(errors, -1, 0)))

    # A draw reads the index of its term as it would a parameter.
    index = np.arange(len(solution.problem.terms), dtype=float)[None]
    return Scheme(Law("residuals", draw=draw), {"<term>": index}, words)
