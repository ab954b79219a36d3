"""Standardised residuals, of the data and of draws from a distribution."""

from typing import Any

import numpy as np

from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.likelihood import Likelihood
from clsebayes.estimation.points import Point
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Past, present
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.terms import Array, Terms

_DRAWS = 20_000


def noise(solution: Solution) -> tuple[Array, Array]:
    """Return L_k with L_k L_k^T = V_k (see `whitening`), and the dispersion as a matrix."""
    problem, used = solution.problem, solution.problem.used[0]
    variance = equations.stated_variance(problem, solution.trace(), 1)
    if solution.method != "mle" and not solution.model.correlated:
        return whitening.root_of(variance), solution.dispersion * np.eye(used.shape[1])
    whitener = whitening.whitener_of(variance, used[None])
    white = whitening.apply(whitener, np.where(used, solution.errors(), 0.0)[None])[0]
    moments = white.T @ white * used.shape[1] / max(used.sum() - solution.spent, 1)
    if not solution.model.correlated:
        known = problem.estimator.dispersion
        moments = (known or np.trace(moments) / len(moments)) * np.eye(len(moments))
    return whitening.root_of(variance), moments


def spread(solution: Solution) -> Array:
    """Return the conditional standard deviation, of shape (term, response)."""
    root, moments = noise(solution)
    if root.ndim == 3:
        return root[0] * np.sqrt(np.diagonal(moments))
    return np.sqrt(np.vecdot(root[0] @ moments, root[0]))


@np.errstate(all="ignore")
def standardised(solution: Solution) -> Array:
    """Return (Z_k - g_k) / sqrt(phi V_k), and NaN at a term that did not enter the estimate."""
    return np.where(solution.problem.used[0], solution.errors() / spread(solution), np.nan)


def own_lags(solution: Solution) -> int:
    """Return how many steps back the model reads its responses or their errors."""
    structure = solution.structure
    own = (*structure.response, *structure.errors)
    read = (key for each in structure.reads.values() for key in each.series)
    return max((lag for name, lag in (*read, *structure.inputs) if name in own), default=0)


def mean_reach(solution: Solution) -> int:
    """Return the longest lag of the response that the mean depends on, through its states too."""
    return solution.model._traits.reach or solution.structure.mean_lags


def lagged(terms: Terms, values: Array, lag: int) -> Array:
    """Return what each term's value was `lag` terms before, or NaN across a gap."""
    shifted = np.full(len(values), np.nan)
    shifted[lag:] = values[:-lag]
    return np.where(terms.run >= lag, shifted, np.nan)


@np.errstate(all="ignore")
def pearson_residuals(solution: Solution, response: Array) -> Array:
    """Return (Z_k - g_k) / sqrt(V_k) on (replicate, term, response), and NaN where not counted."""
    problem = solution.problem
    variance = equations.stated_variance(problem, solution.trace(), 1)
    whitener = whitening.whitener_of(variance, problem.active)
    standard = whitening.apply(whitener, response - problem.response + solution.errors())
    return standard if problem.active is None else np.where(problem.active, standard, np.nan)


@np.errstate(all="ignore")
def implied_residuals(solution: Solution, law: Law, point: Point) -> Array:
    """Return `pearson_residuals` for responses drawn from `law`, each given the observed past."""
    model, terms = solution.model, solution.problem.terms
    shape = (-(-_DRAWS // solution.nobs), len(terms))
    if law.draw is None:
        return np.full((1, 1, 1), np.nan)
    likelihood = Likelihood(solution.problem, law)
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
    return pearson_residuals(solution, drawn)
