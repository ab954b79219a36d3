"""The groups of a DataTree beside the draws, computed in NumPy from the model's own functions."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.pymc_model import term_labels
from clsebayes.errors import ClseBayesWarning, LimitError, OptionError, check_choice
from clsebayes.estimation.problem import BATCH_VALUES
from clsebayes.limits import SIMULATED_VALUES
from clsebayes.models.evaluation.terms import Array

SMALL = ("prior", "log_prior", "observed_data")
LARGE = ("log_likelihood", "posterior_predictive")
"""These hold a value for each draw and term."""

_MODEST = 2_000_000

SAMPLE = ("chain", "draw")


def choose(groups: str | Iterable[str] | None, posterior: Posterior, draws: int) -> tuple[str, ...]:
    """Return the groups to make. "all" and the default leave out those that are not defined."""
    law = posterior.likelihood.solution.law
    undefined = {}
    if not all(each.proper for each in posterior.priors.values()):
        undefined["prior"] = "a prior is improper"
    if law is not None and law.draw is None:
        undefined["posterior_predictive"] = f"the law {law.name!r} has no `draw`"
    size = draws * posterior.solution.problem.response.size
    if groups is None:
        modest = [each for each in LARGE if each != "log_likelihood" or is_pointwise(posterior)]
        groups = [each for each in (*SMALL, *modest * (size <= _MODEST)) if each not in undefined]
    elif groups == "all":
        groups = [each for each in SMALL + LARGE if each not in undefined]
    chosen = (groups,) if isinstance(groups, str) else tuple(groups)
    for each in chosen:
        check_choice("group", each, ("posterior", "sample_stats", *SMALL, *LARGE))
        if each in undefined:
            raise OptionError(f"There can be no group {each!r}, because {undefined[each]}.")
    if size > SIMULATED_VALUES and set(chosen) & set(LARGE):
        raise LimitError(
            f"A group with a value for each draw and term would hold {size:,} values, past the "
            f"limit of {SIMULATED_VALUES:,}. Ask for fewer draws, or leave that group out."
        )
    return chosen


def by_draw(values: dict[str, Any], coords: Any = None) -> xr.Dataset:
    """Return a Dataset from arrays on (chain, draw), or pairs of further dimensions and arrays."""
    pairs = {name: each if isinstance(each, tuple) else ((), each) for name, each in values.items()}
    shape = next(iter(pairs.values()))[1].shape
    return xr.Dataset(
        {name: ((*SAMPLE, *dims), each) for name, (dims, each) in pairs.items()},
        {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), **(coords or {})},
    )


def by_parameter(posterior: Posterior, theta: Array) -> dict[str, Array]:
    """Return values on (chain, draw, parameter) by name."""
    return {name: theta[..., index].copy() for index, name in enumerate(posterior.names)}


def variables(posterior: Posterior, theta: Array) -> xr.Dataset:
    """Return the parameters at `theta`, with a hierarchy's effects by group."""
    values: dict[str, Any] = by_parameter(posterior, theta)
    if (hierarchy := posterior.hierarchy) is None:
        return by_draw(values)
    totals, effects = hierarchy.reported(*np.split(theta, [len(posterior.names)], axis=2))
    dimension = posterior.group_dimension
    values |= totals | {name: ((dimension,), each) for name, each in effects.items()}
    return by_draw(values, {dimension: term_labels(hierarchy.labels)})


def log_prior(posterior: Posterior, theta: Array) -> xr.Dataset:
    """Return each parameter's log prior density."""
    values = by_parameter(posterior, theta)
    return by_draw(
        {name: each.log_density(values[name]) for name, each in posterior.priors.items()}
    )


def prior(posterior: Posterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """Return one chain of independent draws from the priors."""
    return by_draw({name: each.draw(draws, rng)[None] for name, each in posterior.priors.items()})


def term_coords(posterior: Posterior) -> dict[str, Array]:
    """Return the labels of the terms that count, under a name that no response has."""
    terms = posterior.likelihood.solution.problem.terms
    labels = term_labels(terms.observations.labels[terms.rows])[posterior.likelihood.counted]
    return {"term_" if "term" in response_names(posterior) else "term": labels}


def response_names(posterior: Posterior) -> list[str]:
    """Return the user's name of each response, or the model's where xarray cannot take that."""
    sources = posterior.solution.problem.terms.observations.sources
    names = [str(sources[name]).replace("/", "_") for name in posterior.solution.model.response]
    usable = all(names) and len({*names, *SAMPLE}) == len(names) + 2
    return names if usable else [f"response{index + 1}" for index in range(len(names))]


def observed_data(posterior: Posterior) -> xr.Dataset:
    """Return the responses as the likelihood describes them: transformed, unless its law is not."""
    solution, coords = posterior.likelihood.solution, term_coords(posterior)
    terms = solution.problem.terms
    responses = terms.responses
    if solution.law is not None and solution.law.untransformed:
        responses = tuple(terms.inputs[name, 0] for name in solution.model.response)
    values = [_typed(posterior, each[0, posterior.likelihood.counted]) for each in responses]
    named = zip(response_names(posterior), values, strict=True)
    return xr.Dataset({name: (list(coords), each) for name, each in named}, coords)


def _typed(posterior: Posterior, values: Array) -> Array:
    law = posterior.likelihood.solution.law
    return values.astype(np.int64) if law is not None and law.discrete else values


def _in_batches(posterior: Posterior, theta: Array, function: Callable[[Array], Array]) -> Array:
    rows = theta.reshape(-1, theta.shape[-1])
    size = max(1, BATCH_VALUES // (4 * posterior.solution.problem.response.size))
    with np.errstate(all="ignore"):
        parts = [function(rows[first : first + size]) for first in range(0, len(rows), size)]
    return np.concatenate(parts).reshape(*theta.shape[:2], *parts[0].shape[1:])


def is_pointwise(posterior: Posterior) -> bool:
    """Say whether the terms are log densities, which LOO needs."""
    return posterior.likelihood.normalised and posterior.calibration_name is None


def log_likelihood(posterior: Posterior, theta: Array) -> xr.Dataset:
    """Return the log-likelihood by term, or only its total where LOO would have no meaning."""
    if is_pointwise(posterior):
        return label_likelihood(posterior, _in_batches(posterior, theta, posterior.pointwise))
    totals = _in_batches(posterior, theta, lambda rows: posterior.pointwise(rows).sum(axis=1))
    return label_likelihood(posterior, totals[..., None])


def label_likelihood(posterior: Posterior, values: Array) -> xr.Dataset:
    """Return the group for values on (chain, draw, term). Several responses share one term."""
    name = "_".join(response_names(posterior))
    if not is_pointwise(posterior):
        return by_draw({name: values.sum(axis=2)})
    coords = term_coords(posterior)
    return by_draw({name: (tuple(coords), values)}, coords)


def posterior_predictive(
    posterior: Posterior, theta: Array, rng: np.random.Generator
) -> xr.Dataset | None:
    """Return a draw of each response given the observed past, for each draw of the parameters."""
    likelihood, coords = posterior.likelihood, term_coords(posterior)

    def predict(rows: Array) -> Array:
        return likelihood.predict(likelihood.trace(posterior.named(rows)), len(rows), rng)

    try:
        drawn = _typed(posterior, _in_batches(posterior, theta, predict))
    except ValueError as error:
        warnings.warn(
            f"The law cannot predict at some of the draws ({error}), so there is no group "
            "'posterior_predictive'. Bound the parameters.",
            ClseBayesWarning,
            stacklevel=5,
        )
        return None
    names = enumerate(response_names(posterior))
    return by_draw({name: (tuple(coords), drawn[..., index]) for index, name in names}, coords)
