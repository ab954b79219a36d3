"""Sampling a model that came from `to_pymc`, whatever the user has added to it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace
from scipy import linalg

from clsebayes.bayes import tree
from clsebayes.bayes.graphs import density
from clsebayes.bayes.internals.distributions import UNCOMPILED
from clsebayes.bayes.pymc_model import Origin
from clsebayes.bayes.sampler import chains, parameterisation
from clsebayes.errors import OptionError
from clsebayes.models.evaluation.terms import Array


def origin_of(model: pm.Model) -> Origin:
    """Return what `model` was made from, or say why `sample` cannot take it."""
    origin = getattr(model, "clsebayes_origin", None)
    if origin is None:
        raise OptionError("This PyMC model did not come from cb.to_pymc. Use pm.sample for it.")
    if model.discrete_value_vars:
        raise OptionError(
            f"The variable {model.discrete_value_vars[0].name!r} is discrete, which NUTS cannot "
            "sample. Use pm.sample, or marginalise it."
        )
    for name, values in origin.data.items():
        if not np.array_equal(model[name].get_value(), values, equal_nan=True):
            raise OptionError(
                f"The data {name!r} were changed, but the lags, weights, calibration and priors "
                "belong to the old ones. Fit the new data, and pass that fit."
            )
    return origin


def sample_model(
    model: pm.Model, settings: chains.Settings, wanted: Collection[str], rng: np.random.Generator
) -> tuple[chains.Chains, dict[str, xr.Dataset]]:
    """Return the chains and the groups, which here come from the model's own graph."""
    posterior, potential, _, latent = origin_of(model)
    with pytensor.config.change_flags(mode=UNCOMPILED):
        initial = model.initial_point(settings.seed)
    free = [each for each in model.free_RVs if each is not latent]
    order = [model.rvs_to_values[each].name for each in (*free, latent) if each is not None]
    point = {name: initial[name] for name in order}
    start = np.concatenate([np.ravel(point[name]) for name in order[: len(free)]])
    # The first variables are those of `to_pymc`, each in units of its spread given the others.
    known = posterior.start[1]
    scales = 1 / np.linalg.norm(np.linalg.inv(known), axis=0)
    if posterior.hierarchy:
        own = density.of_model(model, point, posterior.hierarchy.size)
        chosen = parameterisation.hierarchical(posterior, own, start, scales)
    else:
        root = linalg.block_diag(known / scales[:, None], np.eye(len(start) - len(known)))
        chosen = parameterisation.whitened(density.of_model(model, point), start, root)
    run = chains.run(chosen, settings)
    points = run.parameterisation.values(run.points)

    variables = [*free, *model.deterministics]
    outputs = {"posterior": _named(variables, model.replace_rvs_by_values(variables))}
    if "log_prior" in wanted:
        densities = model.logp(free, jacobian=False, sum=False)
        outputs["log_prior"] = _named(free, densities)
    if "log_likelihood" in wanted:
        observed = [potential, *model.observed_RVs]
        outputs["log_likelihood"] = _named(observed, model.logp(observed, sum=False))
    values = _evaluate(model, point, outputs, points)
    terms = values.get("log_likelihood", {}).pop(potential.name, None)
    found = {group: _dataset(model, each) for group, each in values.items() if each}

    def add(group: str, dataset: xr.Dataset) -> None:
        found[group] = xr.merge([dataset, found[group]]) if group in found else dataset

    if terms is not None:
        add("log_likelihood", tree.label_likelihood(posterior, terms))
    if "observed_data" in wanted:
        add("observed_data", tree.observed_data(posterior))
        for each in model.observed_RVs:
            data = model.rvs_to_values[each].eval(mode=UNCOMPILED)
            added = _dataset(model, {each.name: data[None, None]})
            add("observed_data", added.isel(chain=0, draw=0, drop=True))
    if "posterior_predictive" in wanted:
        theta = np.stack([values["posterior"][name] for name in posterior.names], axis=2)
        theta = np.concatenate([theta, points[..., len(start) :]], axis=2)
        if (predicted := tree.posterior_predictive(posterior, theta, rng)) is not None:
            add("posterior_predictive", predicted)
    if "prior" in wanted and not any(
        "Flat" in type(each.owner.op).__name__ for each in model.free_RVs
    ):
        drawn = pm.draw(free, settings.draws, random_seed=rng, mode=UNCOMPILED)
        add("prior", _dataset(model, _named(free, [each[None] for each in drawn])))
    return run, found


def _named(variables: Sequence[Any], values: Any) -> dict[str, Any]:
    return {each.name: value for each, value in zip(variables, values, strict=True)}


def _evaluate(
    model: pm.Model, point: Mapping[str, Array], outputs: Mapping[str, Any], points: Array
) -> dict[str, dict[str, Array]]:
    """Return the value of each graph in `outputs` at each draw."""
    u = pt.dvector()
    graphs = [graph for each in outputs.values() for graph in each.values()]
    graphs = graph_replace(graphs, density.unravel(model, point, u), strict=False)
    function = pm.compile([u], graphs, on_unused_input="ignore")
    rows = [function(each) for each in points.reshape(-1, points.shape[2])]
    columns = (
        np.reshape(each, points.shape[:2] + each[0].shape) for each in zip(*rows, strict=True)
    )
    return {group: {name: next(columns) for name in each} for group, each in outputs.items()}


def _dataset(model: pm.Model, values: Mapping[str, Array]) -> xr.Dataset:
    labelled = {}
    coords: dict[str, Array] = {}
    for name, each in values.items():
        given = (*model.named_vars_to_dims.get(name, ()), *[None] * each.ndim)
        dims = tuple(given[axis] or f"{name}_dim_{axis}" for axis in range(each.ndim - 2))
        labelled[name] = dims, each
        coords |= {dim: np.array(model.coords[dim]) for dim in dims if model.coords.get(dim)}
    return tree.by_draw(labelled, coords)
