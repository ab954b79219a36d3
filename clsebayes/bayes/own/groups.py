"""The groups of a DataTree for any PyMC model, computed from the model's own graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import find_constants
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
from clsebayes.bayes.pymc_model import origin_of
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
    loops = _has_loop(graphs)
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


def _has_loop(graphs: Sequence[Any]) -> bool:
    """Say whether there is a loop in the graphs, or within an operation of theirs."""
    return any(isinstance(op, Scan) or _is_stepwise(op) for op in _operations(graphs))


def _is_stepwise(operation: Any) -> bool:
    """Say whether it loops over a series within, as `pm.AR` does. A loop until success is short."""
    inner = _operations(getattr(operation, "inner_outputs", []))
    return any((isinstance(op, Scan) and not op.info.as_while) or _is_stepwise(op) for op in inner)


def _operations(graphs: Sequence[Any]) -> list[Any]:
    return [variable.owner.op for variable in ancestors(graphs) if variable.owner]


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


def _dataset(model: pm.Model, variables: Sequence[Any], values: Sequence[Array]) -> xr.Dataset:
    """Return values on (chain, draw, ...) under the model's names, dimensions and coordinates."""
    named = {}
    coords: dict[str, Array] = {}
    for name, array in zip((variable.name for variable in variables), values, strict=True):
        given = (*model.named_vars_to_dims.get(name, ()), *[None] * array.ndim)
        dims = tuple(given[axis] or f"{name}_dim_{axis}" for axis in range(array.ndim - 2))
        named[name] = dims, array
        for dim in (dim for dim in dims if model.coords.get(dim)):
            coords[dim] = coordinate(pd.Index(list(model.coords[dim])), unique=False)
    return labelled(tree.by_draw(named, coords)) if named else xr.Dataset()


def _data(model: pm.Model, variables: Sequence[Any]) -> xr.Dataset:
    """Return the values of observed variables, or of data containers."""
    sources = (plain(model.rvs_to_values.get(variable, variable)) for variable in variables)
    values = [np.array(source.eval(mode=UNCOMPILED))[None, None] for source in sources]
    dataset = _dataset(model, variables, values)
    return dataset.isel(chain=0, draw=0, drop=True, missing_dims="ignore")


def _users(model: pm.Model, variables: Sequence[Any]) -> list[Any]:
    """Return those that `to_pymc` did not add for a fit's response and hierarchy."""
    origin = origin_of(model)
    ours = (origin.response, origin.latent, *origin.potentials) if origin else ()
    return [variable for variable in variables if variable not in ours]


def limits_of(model: pm.Model) -> tree.Limits:
    """Return those of the groups that follow from the user's variables."""
    free, observed = _users(model, model.free_RVs), _users(model, model.observed_RVs)
    undefined, slow = {}, {}
    if not model.observed_RVs:
        undefined = dict.fromkeys(("observed_data", *tree.LARGE), "no variable is observed")
    if any("Flat" in type(variable.owner.op).__name__ for variable in free):
        undefined |= dict.fromkeys(("prior", "prior_predictive"), "a prior is improper")
    for group, variables in (("prior", free), ("posterior_predictive", observed)):
        if looped := [variable.name for variable in variables if _is_stepwise(variable.owner.op)]:
            slow[group] = f"{looped[0]!r} is drawn step by step, which is slow"
    return tree.Limits(sum(x.size for x in _data(model, observed).values()), undefined, slow)


@dataclass(frozen=True, eq=False)
class ModelGroups:
    """The groups of a model, whose value variables are as in `point` and were drawn as `points`.

    The response of a model from `to_pymc` is left to `FitGroups`.
    """

    model: pm.Model
    point: Mapping[str, Array]
    points: Array
    seed: int
    wanted: tree.Wanted

    @property
    def notes(self) -> list[str]:
        """What to say of the potentials."""
        names = ", ".join(repr(x.name) for x in _users(self.model, self.model.potentials))
        sentence = f"The posterior includes the potentials ({names}), and no other group does."
        return [sentence] if names else []

    def variables(self) -> xr.Dataset:
        """Return the free variables and the deterministics."""
        drawn = [*self._free, *self.model.deterministics]
        return self._evaluated(drawn, self.model.replace_rvs_by_values(drawn))

    def constant_data(self) -> xr.Dataset:
        """Return the data containers. Without them PyMC takes the data to have changed."""
        return _data(self.model, [self.model[name] for name in find_constants(self.model)])

    def prior(self) -> xr.Dataset:
        """Return one chain of draws from the priors."""
        return self._from_prior[[variable.name for variable in self._free]]

    def prior_predictive(self) -> xr.Dataset:
        """Return the observed variables in the same draws."""
        return self._from_prior[[variable.name for variable in self._observed]]

    def observed_data(self) -> xr.Dataset:
        """Return the data of the observed variables."""
        return _data(self.model, self._observed)

    def log_prior(self) -> xr.Dataset:
        """Return the log density of each free variable, by element."""
        return self._log_density(self._free)

    def log_likelihood(self) -> xr.Dataset:
        """Return the same of each observed variable."""
        return self._log_density(self._observed)

    def posterior_predictive(self) -> xr.Dataset:
        """Return a draw of the observed variables for each draw of the free ones."""
        model = self.model
        graphs = replace_rvs_by_values(
            self._observed,
            rvs_to_values={variable: model.rvs_to_values[variable] for variable in model.free_RVs},
            rvs_to_transforms=model.rvs_to_transforms,
        )
        return self._evaluated(self._observed, graphs, np.random.default_rng([self.seed, 1]))

    @property
    def _free(self) -> list[Any]:
        return _users(self.model, self.model.free_RVs)

    @property
    def _observed(self) -> list[Any]:
        return _users(self.model, self.model.observed_RVs)

    @cached_property
    @np.errstate(all="ignore")
    def _from_prior(self) -> xr.Dataset:
        variables = self._free + self._observed * ("prior_predictive" in self.wanted.groups)
        count, mode = self.points.shape[1], None if _has_loop(variables) else UNCOMPILED
        rng = np.random.default_rng([self.seed, 2])
        drawn = pm.draw(_copied(variables), max(count, 2), rng, mode=mode)
        return _dataset(self.model, variables, [draws[None, :count] for draws in drawn])

    def _log_density(self, variables: Sequence[Any]) -> xr.Dataset:
        return self._evaluated(variables, self.model.logp(variables, jacobian=False, sum=False))

    def _evaluated(
        self, variables: Sequence[Any], graphs: Any, rng: np.random.Generator | None = None
    ) -> xr.Dataset:
        values = evaluate(self.model, self.point, graphs, self.points, rng) if variables else []
        return _dataset(self.model, variables, values)
