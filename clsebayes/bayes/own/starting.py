"""Where the chains of a PyMC model begin, and the coordinates in which they move."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from scipy import linalg

from clsebayes.bayes.graphs import density
from clsebayes.bayes.internals import recurrence
from clsebayes.bayes.own.groups import evaluate
from clsebayes.bayes.own.matching import initial_point, match_fit, raveled
from clsebayes.bayes.pymc_model import Origin
from clsebayes.bayes.sampler import approximation
from clsebayes.bayes.sampler.parameterisation import Parameterisation, hierarchical, whitened
from clsebayes.errors import ModelError, OptionError, check_count
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.progress import with_progress
from clsebayes.seeds import whole_seed

MOST_WHITENED = 200
"""Whitening costs the square of this at each step. Further coordinates get a banded map."""


class Located(NamedTuple):
    """A model's value variables in the order in which they are sampled, and how they are."""

    point: dict[str, Array]
    parameterisation: Parameterisation
    notes: list[str]


def check_model(model: Any) -> None:
    """Raise an error unless NUTS can sample `model`."""
    if not isinstance(model, pm.Model):
        raise OptionError(f"This needs a pm.Model, but was given {model!r:.80}.")
    if not model.free_RVs:
        raise OptionError("The model has no free variable, so there is nothing to sample.")
    if model.discrete_value_vars:
        raise OptionError(
            f"The variable {model.discrete_value_vars[0].name!r} is discrete, which NUTS cannot "
            "sample. Use pm.sample, or marginalise it."
        )


def locate_extended(model: pm.Model, origin: Origin, seed: int) -> Located:
    """Start a model from `to_pymc` at its own fit, with a hierarchy's latent variables last."""
    posterior, initial = origin.posterior, initial_point(model, seed, {})
    order = sorted(model.free_RVs, key=lambda variable: variable is origin.latent)
    point = {name: initial[name] for name in (model.rvs_to_values[x].name for x in order)}
    own = density.of_model(model, point, posterior.hierarchy.size if posterior.hierarchy else 0)
    start, scales = raveled(point)[: own.size], posterior.conditional_errors
    if posterior.hierarchy or posterior.curves:
        return Located(point, hierarchical(posterior, own, start, scales), [])
    # The first variables are those of `to_pymc`, each in units of its error given the others.
    root = linalg.block_diag(posterior.start[1] / scales[:, None], np.eye(own.size - len(scales)))
    return Located(point, whitened(own, start, root), [])


@np.errstate(all="ignore")
def locate(model: pm.Model, start: Any, match: Any, seed: int) -> Located:
    """Match the model to the fit `start`, and find a normal approximation from there."""
    point, placed, notes = match_fit(model, solution_of(start, "start"), match, seed)
    if sum(each.size for each in point.values()) > MOST_WHITENED:
        point = dict(sorted(point.items(), key=lambda pair: pair[1].size))
    ends = np.cumsum([each.size for each in point.values()])
    size = int(max(ends[ends <= MOST_WHITENED], default=MOST_WHITENED))
    u = raveled(point)
    own = _rescaled(density.of_model(model, point, len(u) - size), u[size:])
    try:
        whole = own.compiled(np.zeros(size), np.eye(size))
    except (NotImplementedError, NullTypeGradError) as error:
        raise ModelError(
            f"The model has no gradient, which NUTS needs ({error!s:.200}). Use pm.sample, with "
            "the starting values of the fit."
        ) from error
    first = np.append(u[:size], np.zeros(len(u) - size))
    if not np.isfinite(whole(first)[0]):
        raise _undefined(model, point, notes)

    scales = np.empty(len(u))
    scales[:size] = [approximation.scale_along(whole, first, x) for x in np.eye(size, len(u))]
    for begin, end in zip((0, *ends), ends, strict=False):
        if end > (begin := max(begin, size)):
            signs = np.zeros(len(u))
            signs[begin:end] = np.random.default_rng(0).choice([-1.0, 1.0], end - begin)
            scales[begin:end] = approximation.scale_along(whole, first, signs, end - begin)
    if own.latent:
        own = own.with_arrays([scales[size:], own.arrays[1]])
    centre, root = u[:size], np.diag(scales[:size])
    # The matched variables wait, or a poor start of a scale would let them drift to their priors.
    rest = np.concatenate([np.full(x.size, name not in placed) for name, x in point.items()])[:size]
    if rest.any() and not rest.all():
        centre, root[:, rest] = approximation.settle(own.evaluate, centre, root[:, rest])
    centre, root = approximation.settle(own.evaluate, centre, root)
    if not own.latent:
        return Located(point, Parameterisation(own, centre, root), notes)
    for _ in range(2):
        band = approximation.banded_root(whole, np.append(centre, first[size:]), scales[size:])
        slopes = [-band[-1 - lag] / np.roll(band[-1], lag) for lag in approximation.LAGS]
        own = own.with_arrays([1 / band[-1], np.array(slopes)])
        centre, root = approximation.settle(own.evaluate, centre, root)

    def opened(points: Array) -> Array:
        standard = points[..., size:].reshape(-1, own.latent)
        latent = linalg.solve_banded((0, len(band) - 1), band, standard.T).T + u[size:]
        return np.concatenate([points[..., :size], latent.reshape(*points.shape[:-1], -1)], axis=-1)

    notes.append(
        f"Only the first {size} of {len(u):,} coordinates are whitened in full; the rest are "
        "whitened against their neighbours."
    )
    return Located(point, Parameterisation(own, centre, root, opened=opened), notes)


def _rescaled(inner: density.Density, offset: Array) -> density.Density:
    """Return the density with its latent variables about `offset`, by a map that leads `arrays`."""
    if not inner.latent:
        return inner

    def graph(u: Any, latent: Any, tensors: Any) -> Any:
        moves = recurrence.backward(tensors[0] * latent, tensors[1], approximation.LAGS)
        return inner.graph(u, pt.constant(offset) + moves, ())

    arrays = [np.ones(len(offset)), np.zeros((len(approximation.LAGS), len(offset)))]
    return replace(inner, graph=graph, arrays=arrays, shapes=[each.shape for each in arrays])


def _undefined(model: pm.Model, point: dict[str, Array], notes: list[str]) -> ModelError:
    terms = [*model.basic_RVs, *model.potentials]
    graphs, points = model.logp(terms, sum=False), raveled(point)[None, None]
    values = evaluate(model, point, graphs, points, checked=True)
    lost = [x.name for x, each in zip(terms, values, strict=True) if not np.isfinite(each).all()]
    what = f"log density of {', '.join(map(repr, lost))}" if lost else "gradient of the model"
    return ModelError(
        f"The {what} is undefined where the chains would begin. {' '.join(notes)} Check that the "
        "names mean the same in both, and give other values with match=."
    )


@with_progress("Finding the starts")
def initvals(
    model: pm.Model,
    start: Fit,
    *,
    match: Any = None,
    chains: int | None = None,
    seed: Any = None,
) -> dict[str, Array] | list[dict[str, Array]]:
    """Return starting values for your own PyMC model, in the form that `pymc.sample` takes.

    The variables that match the fit begin at its estimates, and all then move to the middle of the
    posterior nearby. PyMC adds a jitter of 1 on the transformed scales, which undoes a precise
    start; to keep it, give ``nuts_sampler="pymc", init="adapt_diag"`` as well.

    Parameters
    ----------
    model
        Any `pymc.Model` whose free variables are continuous. It is not changed.
    start, match
        As in `sample`.
    chains
        A number of points to spread about as widely as the posterior, in place of the central one.
    seed
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    dict or list of dict
        The value of each free variable by name, on its own scale; with `chains`, a list of these.

    Examples
    --------
    >>> import clsebayes as cb
    >>> import pymc as pm
    >>> counts = [20, 24, 31, 35, 44, 50, 63, 71]
    >>> with pm.Model() as mine:
    ...     m = pm.LogNormal("m", 0, 1)
    ...     _ = pm.Poisson("y", m * counts[:-1], observed=counts[1:])
    >>> round(float(cb.initvals(mine, cb.fit(cb.models.GaltonWatson(), counts))["m"]), 1)
    1.2
    """
    if chains is not None:
        check_count("chains", chains)
    check_model(model)
    seed = whole_seed(seed)
    point, chosen, _ = locate(model, start, match, seed)
    own = chosen.density
    z = np.zeros((chains or 1, own.size + own.latent))
    if chains:
        z = np.array([chosen.start(each) for each in np.random.SeedSequence(seed).spawn(chains)])
    graphs = model.replace_rvs_by_values(model.free_RVs)
    values = evaluate(model, point, graphs, chosen.values(chosen.points(z))[None])
    named = dict(zip((each.name for each in model.free_RVs), values, strict=True))
    found = [{name: np.array(x[0, at]) for name, x in named.items()} for at in range(len(z))]
    return found if chains else found[0]
