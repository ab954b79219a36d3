"""The observations that a posterior describes: their labels, values, densities and predictions."""

from collections.abc import Mapping

import numpy as np

from clsebayes.bayes.levels import RESERVED
from clsebayes.bayes.likelihoods.summands import LEAST_SHARE
from clsebayes.bayes.posterior import Posterior
from clsebayes.errors import ModelError
from clsebayes.inference.draws import coordinate
from clsebayes.models.evaluation.terms import Array


def term_coords(posterior: Posterior) -> dict[str, Array]:
    """Return the labels of the terms that count, under a name that no variable has."""
    terms = posterior.likelihood.solution.problem.terms
    labels = coordinate(terms.observations.labels[terms.rows])[posterior.likelihood.counted]
    taken = "term" in (*response_names(posterior), *posterior.names)
    return {"term_" if taken else "term": labels}


def response_names(posterior: Posterior) -> list[str]:
    """Return the user's name of each response, or another where xarray or PyMC cannot take that."""
    sources = posterior.solution.problem.terms.observations.sources
    names = [str(sources[name]).replace("/", "_") for name in posterior.solution.model.response]
    taken = {*RESERVED, *posterior.names}
    usable = all(names) and len({*names, *taken}) == len(names) + len(taken)
    return names if usable else [f"response{index + 1}" for index in range(len(names))]


def is_pointwise(posterior: Posterior) -> bool:
    """Say whether the terms are log densities as they stand."""
    return posterior.likelihood.normalised and posterior.calibration_name is None


def log_densities(posterior: Posterior, theta: Array, rng: np.random.Generator) -> Array:
    """Return a log density of each observation, on (replicate, term that counts).

    A likelihood that is no density gives the change in it since the estimate, where the density is
    taken as normal. An integrated dispersion is drawn again, which unties the observations. So the
    sum is the posterior's log-likelihood, and a linear model gets its normal densities.
    """
    likelihood, blocks = posterior.likelihood, posterior.blocks(theta)
    if is_pointwise(posterior):
        return blocks[0]
    estimate = {name: np.full((1, 1), value) for name, value in likelihood.estimate.items()}
    fitted, power = (
        likelihood.blocks(estimate | dict(likelihood.solution.point)),
        posterior.calibration.power,
    )
    first, *rest = (power * (now - then) for now, then in zip(blocks, fitted, strict=True))
    if likelihood.normalised or likelihood.fitted_density is None:
        return fitted[0] + first
    precision = np.ones((1, 1))
    if dispersion := likelihood.dispersion:
        squares = dispersion.degrees - 2 * first.sum(axis=1, keepdims=True)
        squares = np.maximum(squares, LEAST_SHARE * dispersion.degrees)
        precision = rng.chisquare(dispersion.count, squares.shape) / squares
    return sum(
        rest, likelihood.fitted_density(precision)[:, likelihood.counted] + precision * first
    )


def observed(posterior: Posterior) -> Array:
    """Return the responses on (term that counts, response): transformed, unless the law is not."""
    solution = posterior.likelihood.solution
    terms = solution.problem.terms
    responses = terms.responses
    if solution.law is not None and solution.law.untransformed:
        responses = tuple(terms.inputs[name, 0] for name in solution.model.response)
    values = np.stack([each[0, posterior.likelihood.counted] for each in responses], axis=1)
    return _typed(posterior, values)


def _typed(posterior: Posterior, values: Array) -> Array:
    law = posterior.likelihood.solution.law
    whole = law is not None and law.discrete and np.isfinite(values).all()
    return values.astype(np.int64) if whole else values


@np.errstate(all="ignore")
def predict(posterior: Posterior, named: Mapping[str, Array], rng: np.random.Generator) -> Array:
    """Draw the responses given the observed past, on (replicate, term that counts, response).

    `named` has each parameter on (replicate, 1 or term).
    """
    likelihood, count = posterior.likelihood, max(map(len, named.values()))
    try:
        trace = likelihood.trace({**likelihood.parts[0].fixed, **named})
        return _typed(posterior, likelihood.predict(trace, count, rng))
    except ValueError as error:
        raise ModelError(
            f"The law cannot predict at some values of the parameters ({error}). Bound them, or "
            "give them priors under which the mean and the variance are possible."
        ) from error
