"""The groups of a DataTree beside the draws, computed in NumPy from the model's own functions."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from clsebayes.bayes import observations
from clsebayes.bayes.observations import is_pointwise, response_names, term_coords
from clsebayes.bayes.posterior import Posterior
from clsebayes.errors import ClseBayesWarning, LimitError, OptionError, check_choice
from clsebayes.estimation.problem import BATCH_VALUES
from clsebayes.inference.draws import coordinate
from clsebayes.limits import SIMULATED_VALUES
from clsebayes.models.blocks import constrained, unconstrained
from clsebayes.models.evaluation.terms import Array

SMALL = ("prior", "log_prior", "observed_data")
LARGE = ("log_likelihood", "posterior_predictive", "prior_predictive")
"""These hold a value for each draw and term."""

_MODEST = 2_000_000

SAMPLE = ("chain", "draw")


class Wanted(NamedTuple):
    """The groups to make, and those of them that were asked for by name.

    `totals` says that the log-likelihood is to be summed over the observations, as it is large.
    """

    groups: tuple[str, ...]
    named: tuple[str, ...]
    totals: bool


def undefined(posterior: Posterior) -> dict[str, str]:
    """Return why a posterior can have no such group, by group."""
    law, found = posterior.likelihood.solution.law, {}
    if not all(each.proper for each in posterior.priors.values()):
        found["prior"] = found["prior_predictive"] = "a prior is improper"
    if posterior.hierarchy and posterior.hierarchy.parts:
        found["prior_predictive"] = "the groups' effects depend on their observed first values"
    if law is not None and law.draw is None:
        reason = f"the law {law.name!r} has no `draw`"
        found["posterior_predictive"] = found["prior_predictive"] = reason
    return found


def choose(groups: str | Iterable[str] | None, undefined: Mapping[str, str], size: int) -> Wanted:
    """Return the groups to make, where one of `LARGE` would hold `size` values.

    "all" and the default leave out those that are `undefined`.
    """
    if groups is None:
        listed = (*SMALL, *LARGE[: 2 if size <= _MODEST else 1])
        return Wanted(tuple(x for x in listed if x not in undefined), (), size > _MODEST)
    named = () if groups == "all" else (groups,) if isinstance(groups, str) else tuple(groups)
    for each in named:
        check_choice("group", each, ("posterior", "sample_stats", *SMALL, *LARGE))
        if each in undefined:
            raise OptionError(f"There can be no group {each!r}, because {undefined[each]}.")
    chosen = tuple(x for x in SMALL + LARGE if x not in undefined) if groups == "all" else named
    if size > SIMULATED_VALUES and set(chosen) & set(LARGE):
        raise LimitError(
            f"A group with a value for each draw and term would hold {size:,} values, past the "
            f"limit of {SIMULATED_VALUES:,}. Ask for fewer draws, or leave that group out."
        )
    return Wanted(chosen, named, False)


def make(
    makers: Mapping[str, Callable[[], xr.Dataset | None]], wanted: Wanted
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return the `wanted` groups, and a note on each that fails: the chains are worth keeping."""
    found: dict[str, xr.Dataset] = {}
    notes = []
    for name in (each for each in makers if each in wanted.groups):
        try:
            made = makers[name]()
        except Exception as error:  # a user's distribution may raise anything
            cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
            notes.append(f"The group {name!r} is left out: {cause:.300}.")
            if name in wanted.named or name == "posterior_predictive":
                warnings.warn(notes[-1], ClseBayesWarning, stacklevel=4)
        else:
            found |= {name: made} if made is not None and made.data_vars else {}
    return found, notes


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
    return by_draw(values, {dimension: coordinate(hierarchy.labels)})


def log_prior(posterior: Posterior, theta: Array) -> xr.Dataset:
    """Return each parameter's log prior density."""
    values = by_parameter(posterior, theta)
    return by_draw(
        {name: each.log_density(values[name]) for name, each in posterior.priors.items()}
    )


def draw_priors(posterior: Posterior, draws: int, rng: np.random.Generator) -> Array:
    """Return one chain of independent draws from the priors, on (chain, draw, parameter)."""
    return np.stack([each.draw(draws, rng) for each in posterior.priors.values()], axis=1)[None]


def observed_data(posterior: Posterior) -> xr.Dataset:
    """Return the responses as the likelihood describes them."""
    coords, values = term_coords(posterior), observations.observed(posterior)
    named = zip(response_names(posterior), values.T, strict=True)
    return xr.Dataset({name: (list(coords), each) for name, each in named}, coords)


def _in_batches(posterior: Posterior, theta: Array, function: Callable[[Array], Array]) -> Array:
    rows = theta.reshape(-1, theta.shape[-1])
    size = max(1, BATCH_VALUES // (4 * posterior.solution.problem.response.size))
    with np.errstate(all="ignore"):
        parts = [function(rows[first : first + size]) for first in range(0, len(rows), size)]
    return np.concatenate(parts).reshape(*theta.shape[:2], *parts[0].shape[1:])


def log_likelihood(
    posterior: Posterior, theta: Array, totals: bool, known: Array | None = None
) -> xr.Dataset:
    """Return the log-likelihood by term, or else its total, which may be `known` already.

    The total serves prior sensitivity, where the terms are too many or LOO would have no meaning.
    Several responses share one term.
    """
    name = "_".join(response_names(posterior))
    if is_pointwise(posterior) and not totals:
        coords, values = term_coords(posterior), _in_batches(posterior, theta, posterior.pointwise)
        return by_draw({name: (tuple(coords), values)}, coords)
    if known is None:
        known = _in_batches(posterior, theta, lambda rows: posterior.pointwise(rows).sum(axis=1))
    return by_draw({name: known})


def _by_response(posterior: Posterior, drawn: Array) -> xr.Dataset:
    coords, names = term_coords(posterior), enumerate(response_names(posterior))
    return by_draw({name: (tuple(coords), drawn[..., index]) for index, name in names}, coords)


def posterior_predictive(
    posterior: Posterior, theta: Array, rng: np.random.Generator
) -> xr.Dataset:
    """Return a draw of each response given the observed past, for each draw of the parameters."""

    def predict(rows: Array) -> Array:
        return observations.predict(posterior, posterior.named(rows), rng)

    return _by_response(posterior, _in_batches(posterior, theta, predict))


def prior_predictive(posterior: Posterior, theta: Array, rng: np.random.Generator) -> xr.Dataset:
    """Return the same for draws from the priors, with new effects for a hierarchy's groups."""
    hierarchy = posterior.hierarchy

    def predict(rows: Array) -> Array:
        named = {name: rows[:, at, None] for at, name in enumerate(posterior.names)}
        for at, places in enumerate(hierarchy.layout.members if hierarchy else ()):
            assert hierarchy is not None
            spread = rows[:, hierarchy.layout.first + at, None]
            effects = spread * rng.standard_normal((len(rows), len(hierarchy.labels)))
            for each in (posterior.likelihood.parameters[place] for place in places):
                moved = unconstrained(each, named[each.name]) + effects[:, hierarchy.groups]
                named[each.name] = constrained(each, moved)
        return observations.predict(posterior, named, rng)

    return _by_response(posterior, _in_batches(posterior, theta, predict))
