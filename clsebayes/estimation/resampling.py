"""The law from which a bootstrap draws each step, and the residuals that a law implies."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes.errors import OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import Point
from clsebayes.estimation.likelihood import Likelihood, law_start
from clsebayes.estimation.uncertainty import TRUSTING
from clsebayes.models.laws import Law, draw_negative_binomial, lower_root
from clsebayes.models.model import Model
from clsebayes.models.moments import stack
from clsebayes.models.scope import Past, Values, present
from clsebayes.models.terms import Array

if TYPE_CHECKING:
    from clsebayes.estimation.result import Fit

_TERM = "<term>"
"""The name under which a draw reads the index of its term, as it would a parameter."""

_DRAWS = 20_000


class Source(NamedTuple):
    """A law to draw from, the values of its own parameters, and its name in a sentence."""

    law: Law
    values: Point
    description: str


@np.errstate(all="ignore")
def pearson_residuals(fit: "Fit", response: Array) -> Array:
    """Return (Z_k - g_k) / sqrt(V_k) on (replicate, term, response), and NaN where not counted."""
    problem = fit._problem
    variance = equations.stated_variance(problem, fit._trace(), 1)
    whitener = whitening.inverse_of(whitening.root_of(variance, problem.active))
    standard = whitening.apply(whitener, response - problem.response + fit._errors())
    return standard if problem.active is None else np.where(problem.active, standard, np.nan)


@np.errstate(all="ignore")
def implied_residuals(fit: "Fit", law: Law, point: Point) -> Array:
    """Return `pearson_residuals` for responses drawn from `law`, each given the observed past."""
    model, terms = fit.model, fit._problem.terms
    shape = (-(-_DRAWS // fit.nobs), len(terms))
    if law.draw is None:
        return np.full((1, 1, 1), np.nan)
    likelihood = Likelihood(fit._problem, law)
    trace = likelihood.trace(point)
    past = likelihood.past(trace)

    def read(name: str, lag: int) -> Any:
        value = past[name][-lag]
        return np.broadcast_to(value, shape) if name in model._structure.means else value

    try:
        drawn = stack(present(law.draw(trace.p, Past(read), np.random.default_rng(0))), *shape)
    except ValueError:
        return np.full((1, 1, 1), np.nan)
    if law.untransformed and model.transform is not None:
        fresh = {(name, 0): drawn[:, :, index] for index, name in enumerate(model.response)}
        inputs = {**terms.inputs, **fresh}
        drawn = stack(present(model.transform(Past(lambda *key: inputs[key]))), *shape)
    return pearson_residuals(fit, drawn)


def choose(fit: "Fit", cov: str) -> Source:
    """Return what the bootstrap of `fit` draws from.

    A refit draws from its law. Counts come from a law of the model's that has the estimated
    dispersion, or else from one matched to the fitted mean and variance. A continuous response is
    the mean plus a resampled standardised residual, as are correlated counts with no such law.
    """
    model, response = fit.model, fit._problem.response
    trusted = cov in TRUSTING
    invertible = model.transform is None or model.inverse is not None
    if fit.law and fit.law.draw and (trusted or fit.law.discrete or not invertible):
        return Source(fit.law, {}, f"the fitted law {fit.law.name!r}")
    counts = (
        model.transform is None
        and (not model.laws or any(each.discrete for each in model.laws))
        and ((response >= 0) & (response == np.round(response))).all()
        and not (response[0] < fit._errors()).any()
    )
    if counts or not invertible:
        usable = [
            each
            for each in model.laws
            if each.draw and (each.discrete if counts else each.untransformed)
        ]
        misses = [_dispersion_miss(fit, each) for each in usable]
        matching = [source for miss, source in misses if miss <= 3]
        if matching:
            return matching[0]
        if counts and not uncorrelated(model):
            return _residuals(fit, in_place=False)
        if counts:
            law = Law("counts", draw=lambda p, d, rng: _counts(fit, d, rng), discrete=True)
            return Source(law, {}, "counts with the fitted mean and variance")
        if not misses:
            raise OptionError(
                "The transform of the response has no known inverse, so the process cannot be run "
                "again. Give Model an `inverse`, or use kind='profile'."
            )
        return min(misses, key=lambda each: each[0])[1]
    # Random signs would leave the squares as they are, and a variance's estimate with them.
    signs = not (trusted or fit.law or fit._problem.variance_names or model.nonnegative)
    return _residuals(fit, in_place=signs)


def _dispersion_miss(fit: "Fit", law: Law) -> tuple[float, Source]:
    """Return how many standard errors the fit's dispersion is from the one that `law` implies."""
    with np.errstate(all="ignore"):
        point = law_start(Likelihood(fit._problem, law), fit._point)
    squares = implied_residuals(fit, law, point) ** 2
    squares, miss = squares[np.isfinite(squares)], np.inf
    if len(squares) and squares.std():
        miss = abs(fit.dispersion - squares.mean()) / squares.std() * np.sqrt(fit.nobs)
    return miss, Source(law, point, f"the law {law.name!r}")


def _variance(fit: "Fit", d: Past) -> Any:
    weights = fit._problem.estimator.weights
    if fit.model.variance is not None or weights is None:
        return d.variance[0]
    given = present(weights(d))
    listed = given if isinstance(given, list) else [given] * len(fit.model.response)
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


def _counts(fit: "Fit", d: Past, rng: Generator) -> list[Array]:
    """Draw counts with the fitted moments, and NaN where those are undefined."""
    names = fit.model._structure.means
    drawn = []
    for name, row in zip(names, lower_root(_variance(fit, d), len(names)), strict=True):
        mean, variance = d[name][0], fit.dispersion * row[-1] ** 2
        defined = (mean >= 0) & np.isfinite(variance)
        counts = draw_count(np.where(defined, mean, 0.0), variance, rng)
        drawn.append(np.where(defined, counts, np.nan))
    return drawn


def _residuals(fit: "Fit", *, in_place: bool) -> Source:
    """Return the law that adds resampled residuals, or each term's own with a random sign.

    The second keeps whatever the stated variance misses, so it serves a robust covariance.
    """
    model, names = fit.model, fit.model._structure.means
    by_term = pearson_residuals(fit, fit._problem.response)[0]
    pool = by_term[np.isfinite(by_term).all(axis=1)]
    if len(pool) < 2:
        raise OptionError("There are too few residuals to resample. Use a longer series.")
    if fit.law is None:
        pool = pool - pool.mean(axis=0)
        pool = pool * np.sqrt(fit.dispersion / max(np.mean(pool**2), 1e-300))
    floor = 0.0 if model.nonnegative else -np.inf

    def draw(p: Values, d: Past, rng: Generator) -> list[Array]:
        means = [d[name][0] for name in names]
        shape = np.shape(means[0])
        errors = pool[rng.integers(len(pool), size=shape)]
        if in_place:
            own = by_term[p[_TERM][0].astype(int)] * rng.choice([-1.0, 1.0], (*shape, 1))
            errors = np.where(np.isnan(own), errors, own)
        root = lower_root(_variance(fit, d), len(names))
        return [
            np.maximum(mean + sum(each * errors[..., j] for j, each in enumerate(row)), floor)
            for mean, row in zip(means, root, strict=True)
        ]

    words = "each residual with a random sign" if in_place else "resampled standardised residuals"
    return Source(Law("residuals", draw=draw), {}, words)


def guarded(fit: "Fit", law: Law, failed: Array) -> Law:
    """Return `law`, such that a replicate that cannot go on is marked and the others continue."""
    means, draw = fit.model._structure.means, law.draw
    assert draw is not None
    lowest, highest = (0.0, 1e14) if law.discrete else (-1e140, 1e140)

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


def values_of(fit: "Fit", source: Source) -> Mapping[str, Array]:
    """Return the parameters that the process runs with."""
    index = np.arange(len(fit._problem.terms), dtype=float)[None]
    return {**source.values, **fit._problem.fixed, **fit._point, _TERM: index}
