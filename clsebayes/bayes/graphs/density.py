"""The log density that the samplers see, compiled once for all posteriors of one form.

Everything that differs between data sets, priors of one family, calibrations and whitenings is
data.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from clsebayes.bayes.coordinates import Softened, times
from clsebayes.bayes.graphs.assembly import assemble
from clsebayes.bayes.internals.compiling import (
    Evaluate,
    compile_density,
    without_checks,
)
from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.stationary import Stationary
from clsebayes.models.evaluation.terms import Array

CACHE_SIZE = 16

POSITION = "z"
"""The name of the one variable that PyMC's sampler sees."""

Shape = tuple[int | None, ...]
"""The lengths of an array's axes, with None for one that may differ between data sets."""

_CACHE: OrderedDict[Hashable, Any] = OrderedDict()
_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Density:
    """A log density in unconstrained coordinates u, and in latent variables that are standard.

    Attributes
    ----------
    size, latent
        The numbers of each. Only u is whitened, so that the cost is linear in the others.
    graph
        Builds it from a tensor for each, or None for no latent variables, and one for each of
        `arrays`.
    form
        Equal for two densities that differ only in the values of `arrays`. None equals nothing.
    """

    size: int
    graph: Callable[[Any, Any, Sequence[Any]], Any]
    arrays: Sequence[Array]
    shapes: Sequence[Shape]
    form: Hashable | None
    latent: int = 0

    def model(self, centre: Array, root: Array) -> pm.Model:
        """Return as a PyMC model the density of z and the latent variables: u = centre + root z."""
        values = zip((centre, root, *self.arrays), self._all_shapes(), strict=True)
        inputs = [pytensor.shared(np.array(each, float), shape=shape) for each, shape in values]
        with pm.Model(model=None) as model:
            position = pm.Flat(POSITION, shape=(self.size + self.latent,))
            pm.Potential("density", self._whitened(position, *inputs))
        return model

    def with_arrays(self, leading: Sequence[Array]) -> "Density":
        """Return the density with other values of its first arrays, and no second compile."""
        other = replace(self, arrays=[*leading, *self.arrays[len(leading) :]])
        vars(other)["_function"] = self._function
        return other

    def compiled(self, centre: Array, root: Array) -> Evaluate:
        """Return the same density compiled, with its gradient."""
        return self._function((centre, root, *self.arrays))

    def averaged(self, centre: Array, root: Array) -> Evaluate:
        """Return the density of z alone: its mean over two opposite, typical latent points."""
        whole = self.compiled(centre, root)
        if not self.latent:
            return whole
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.latent)

        def evaluate(z: Array) -> tuple[float, Array]:
            first, second = (whole(np.concatenate([z, each])) for each in (signs, -signs))
            return (first[0] + second[0]) / 2, (first[1] + second[1])[: self.size] / 2

        return evaluate

    @cached_property
    def evaluate(self) -> Evaluate:
        """The density of u itself, with its gradient."""
        return self.averaged(np.zeros(self.size), np.eye(self.size))

    @cached_property
    def _function(self) -> Any:
        with _LOCK:
            if self.form in _CACHE:
                _CACHE.move_to_end(self.form)
                return _CACHE[self.form]
            z = pt.tensor(dtype="float64", shape=(None if self.latent else self.size,))
            inputs = [pt.tensor(dtype="float64", shape=each) for each in self._all_shapes()]
            function = compile_density(self._whitened(z, *inputs), z, inputs)
            if self.form is not None:
                _CACHE[self.form] = function
                if len(_CACHE) > CACHE_SIZE:
                    _CACHE.popitem(last=False)
            return function

    def _all_shapes(self) -> list[Shape]:
        return [(self.size,), (self.size, self.size), *self.shapes]

    def _whitened(self, z: Any, centre: Any, root: Any, *inputs: Any) -> Any:
        latent = None
        if self.latent:
            z, latent = pt.specify_shape(z[: self.size], (self.size,)), z[self.size :]
        return self.graph(centre + times(root, z), latent, inputs)


def of_posterior(posterior: Posterior, coordinates: Softened, stationary: Stationary) -> Density:
    """Return the density of a posterior in `coordinates`, whose fields lead its `arrays`."""
    likelihood, priors = assemble(posterior), posterior.named_priors.values()
    hierarchy = posterior.hierarchy
    families = tuple((each.family, len(each.numbers)) for each in priors)
    settings = [*coordinates, *likelihood.settings, *(x for each in priors for x in each.numbers)]
    # Only the axes that broadcast are fixed in the data, so the number of observations is free.
    shapes = (
        *map(np.shape, settings),
        *(tuple(1 if length == 1 else None for length in each.shape) for each in likelihood.data),
    )

    def graph(u: Any, latent: Any, tensors: Sequence[Any]) -> Any:
        rest = iter(tensors)
        own = Softened(*islice(rest, len(coordinates)))
        given = list(islice(rest, len(likelihood.settings)))
        boxed = own.constrain(u, pt.softplus)
        theta = stationary.outward(boxed, pt)
        total = own.log_slope(u, pt.softplus).sum() + stationary.log_slope(boxed, pt)
        for name, (family, count) in zip(posterior.named_priors, families, strict=True):
            index = posterior.names.index(name)
            total += pm.logp(family(*islice(rest, count)), theta[index], warn_rvs=False)
        terms, effects = likelihood.graph(theta, latent, given, list(rest), {})
        return without_checks(total) + terms.sum() + effects

    arrays: list[Any] = [*settings, *likelihood.data]
    form, count = (
        (likelihood.form, families, shapes, stationary),
        hierarchy.size if hierarchy else 0,
    )
    return Density(len(posterior.names), graph, arrays, shapes, form, count)


def of_model(model: pm.Model, point: Mapping[str, Array], latent: int = 0) -> Density:
    """Return the density of any PyMC model, whose value variables are as in `point`.

    Its last `latent` numbers are nearly standard normal.
    """
    logp = model.logp()

    def graph(u: Any, rest: Any, tensors: Sequence[Any]) -> Any:
        replacements = unravel(model, point, pt.concatenate([u, rest]) if latent else u)
        for data in graph_inputs([logp]):
            if isinstance(data, SharedVariable) and hasattr(data.type, "dtype"):
                replacements[data] = data.type.filter_variable(pt.constant(data.get_value()))
        return graph_replace(logp, replacements, strict=False)

    return Density(sum(map(np.size, point.values())) - latent, graph, (), (), None, latent)


def unravel(model: pm.Model, point: Mapping[str, Array], u: Any) -> dict[Any, Any]:
    """Return each of the model's value variables as its part of `u`, in the order of `point`."""
    variables, parts, first = {each.name: each for each in model.value_vars}, {}, 0
    for name, value in point.items():
        each = variables[name]
        part = u[first : first + value.size].reshape(value.shape).astype(each.dtype)
        parts[each] = each.type.filter_variable(part)
        first += value.size
    return parts
