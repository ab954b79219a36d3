"""The groups of a DataTree for any PyMC model, computed from the model's own graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import replace_rng_nodes
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable

from clsebayes.bayes import tree
from clsebayes.bayes.graphs.density import unravel
from clsebayes.bayes.internals.distributions import UNCOMPILED, is_random, plain
from clsebayes.inference.draws import coordinate, labelled
from clsebayes.models.evaluation.terms import Array

_BATCH = 200


def evaluate(
    model: pm.Model,
    point: Mapping[str, Array],
    graphs: Sequence[Any],
    points: Array,
    rng: np.random.Generator | None = None,
    *,
    checked: bool = False,
) -> list[Array]:
    """Return each graph of the value variables at `points`, on (chain, draw, ...).

    They run in NumPy on many draws at once, which takes less time than a compile. A loop in the
    graph is compiled. `checked` keeps PyMC's checks of parameters, which every draw has passed.
    """
    u, rows = pt.dvector(), points.reshape(-1, points.shape[2])
    graphs = graph_replace(_copied(graphs), unravel(model, point, u), strict=False)
    loops = any(each.owner and isinstance(each.owner.op, Scan) for each in ancestors(graphs))
    options: dict[str, Any] = {"on_unused_input": "ignore", "mode": None if loops else UNCOMPILED}
    options["random_seed"] = rng and int(rng.integers(2**63))
    # A draw that is an input of another, or is no plain generator's, is not repeated in a batch.
    batched = not (loops or checked) and all(
        each in graphs and isinstance(each.owner.op, RandomVariable)
        for each in filter(is_random, ancestors(graphs))
        if isinstance(each, pt.TensorVariable)
    )
    with np.errstate(all="ignore"):
        columns = _at_once(graphs, u, rows, options) if batched else None
        if columns is None:
            function = pm.compile([u], graphs, **options)
            # A compiled function may write into the same array at each call.
            found = ([np.array(each) for each in function(row)] for row in rows)
            columns = [np.array(each) for each in zip(*found, strict=True)]
    return [each.reshape(*points.shape[:2], *each.shape[1:]) for each in columns]


def _copied(graphs: Sequence[Any]) -> list[Any]:
    """Return graphs that share no step and no generator with the user's model."""
    return replace_rng_nodes(clone_replace([plain(each) for each in graphs]))


def _at_once(graphs: Any, u: Any, rows: Array, options: Any) -> list[Array] | None:
    """Return the graphs at each of `rows`, or None if one of their operations has no batch form."""
    many = pt.dmatrix()
    try:
        if not any(map(is_random, graphs)):
            rules = ["local_remove_check_parameter", "canonicalize", "stabilize"]
            graphs = rewrite_graph(_copied(graphs), include=rules)
        wide: Any = vectorize_graph(list(graphs), {u: many})
        if any(is_random(x) and x.ndim == y.ndim for x, y in zip(graphs, wide, strict=True)):
            return None
        function = pm.compile([many], wide, **options)
        parts = []
        for batch in np.array_split(rows, -(-len(rows) // _BATCH)):
            pairs = zip(graphs, function(batch), strict=True)
            shapes = ((y, (len(batch), *y.shape[y.ndim - x.ndim :])) for x, y in pairs)
            parts.append([np.array(np.broadcast_to(*each)) for each in shapes])
    except Exception:  # one draw at a time meets the error again, if it is the model's own
        return None
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def dataset(model: pm.Model, variables: Sequence[Any], values: Sequence[Array]) -> xr.Dataset:
    """Return values on (chain, draw, ...) under the model's names, dimensions and coordinates."""
    named = {}
    coords: dict[str, Array] = {}
    for variable, each in zip(variables, values, strict=True):
        name = variable.name
        given = (*model.named_vars_to_dims.get(name, ()), *[None] * each.ndim)
        dims = tuple(given[axis] or f"{name}_dim_{axis}" for axis in range(each.ndim - 2))
        named[name] = dims, each
        for dim in (dim for dim in dims if model.coords.get(dim)):
            coords[dim] = coordinate(pd.Index(list(model.coords[dim])), unique=False)
    return labelled(tree.by_draw(named, coords))


def observed_data(model: pm.Model, observed: Sequence[Any]) -> xr.Dataset:
    """Return the data of the `observed` variables."""
    values = [plain(model.rvs_to_values[x]).eval(mode=UNCOMPILED)[None, None] for x in observed]
    return dataset(model, observed, values).isel(chain=0, draw=0, drop=True)


def variables(
    model: pm.Model, point: Mapping[str, Array], points: Array, free: Sequence[Any]
) -> xr.Dataset:
    """Return the `free` variables and the deterministics at `points`."""
    drawn = [*free, *model.deterministics]
    return dataset(model, drawn, evaluate(model, point, model.replace_rvs_by_values(drawn), points))


def log_density(
    model: pm.Model, point: Mapping[str, Array], points: Array, chosen: Sequence[Any], totals: bool
) -> xr.Dataset:
    """Return the log density of each `chosen` variable at `points`, by element or in total."""
    graphs = [plain(each) for each in model.logp(chosen, jacobian=False, sum=False)]
    graphs = [each.sum() for each in graphs] if totals else graphs
    return dataset(model, chosen, evaluate(model, point, graphs, points))


def predictive(
    model: pm.Model,
    point: Mapping[str, Array],
    points: Array,
    observed: Sequence[Any],
    rng: np.random.Generator,
) -> xr.Dataset:
    """Return a draw of the `observed` variables at each of `points`."""
    graphs = replace_rvs_by_values(
        list(observed),
        rvs_to_values={each: model.rvs_to_values[each] for each in model.free_RVs},
        rvs_to_transforms=model.rvs_to_transforms,
    )
    return dataset(model, observed, evaluate(model, point, graphs, points, rng))


def from_prior(
    model: pm.Model, variables: Sequence[Any], draws: int, rng: np.random.Generator
) -> xr.Dataset:
    """Return one chain of draws of `variables` from the model's priors."""
    with np.errstate(all="ignore"):
        drawn = pm.draw(_copied(variables), max(draws, 2), rng, mode=UNCOMPILED)
    return dataset(model, variables, [each[None, :draws] for each in drawn])
