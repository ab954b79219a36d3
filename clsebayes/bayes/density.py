"""The log density that the samplers see, compiled once for all posteriors of one form.

Everything that differs between data sets, priors of one family, calibrations and whitenings is
data. It travels in a few packed arrays, since nutpie's compile time grows with their number.
"""

import math
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from clsebayes.bayes.calibration import Move
from clsebayes.bayes.coordinates import Coordinates
from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.priors import UNCOMPILED
from clsebayes.bayes.symbols import flatten
from clsebayes.bayes.tensors import translate
from clsebayes.models.terms import Array

POSITION = "z"
CACHE_SIZE = 16

Place = tuple[str, int, tuple[int | None, ...]]
"""The packed array that holds an array, its position there, and its static shape."""

_CACHE: OrderedDict[Hashable, Any] = OrderedDict()
_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Density:
    """A log density in unconstrained coordinates u.

    Attributes
    ----------
    graph
        Builds it from a tensor u and a tensor for each of `arrays`.
    form
        Equal for two densities that differ only in `arrays`. None is equal to nothing.
    """

    size: int
    graph: Callable[[Any, Sequence[Any]], Any]
    arrays: Sequence[Array]
    form: Hashable | None

    def whitened(self, centre: Array, root: Array) -> dict[str, Array]:
        """Return the data of the density of z, where u = centre + root z."""
        return _pack([centre, root, *self.arrays])[0]

    def model(self, centre: Array, root: Array) -> pm.Model:
        """Return the density of z as a PyMC model."""
        data, places = _pack([centre, root, *self.arrays])
        shared = {
            name: pytensor.shared(each, name, shape=_pattern(each)) for name, each in data.items()
        }
        offset, matrix, *tensors = (_unpack(shared, *place) for place in places)
        with pm.Model(model=None, check_bounds=False) as model:
            z = pm.Flat(POSITION, shape=(self.size,))
            pm.Potential("density", self.graph(offset + (matrix * z).sum(axis=1), tensors))
        return model

    def compiled(self) -> Any:
        """Return nutpie's compiled model, which holds the data of whichever density came first."""
        with _LOCK:
            if self.form in _CACHE:
                _CACHE.move_to_end(self.form)
                return _CACHE[self.form]
            model = self.model(np.zeros(self.size), np.eye(self.size))
            # The flag spares nutpie's helper functions a compile; the density names its own mode.
            with warnings.catch_warnings(), pytensor.config.change_flags(mode=UNCOMPILED):
                warnings.filterwarnings("ignore", module="numba|pytensor")
                compiled = nutpie.compile_pymc_model(model, var_names=[])
            if self.form is not None:
                _CACHE[self.form] = compiled
                if len(_CACHE) > CACHE_SIZE:
                    _CACHE.popitem(last=False)
            return compiled


def _pattern(array: Array) -> tuple[int | None, ...]:
    """Return the static shape: only the axes that broadcast, so the number of terms is free."""
    return tuple(1 if length == 1 else None for length in array.shape)


class Series(np.ndarray):
    """Marks an array whose length may differ between the data sets that share a density."""


def _pack(arrays: Sequence[Array]) -> tuple[dict[str, Array], tuple[Place, ...]]:
    """Join the small arrays in one vector and stack the series by shape; say where each went."""
    numbers: list[float] = []
    stacks: dict[tuple[int, ...], list[Array]] = {}
    places: list[Place] = []
    for each in arrays:
        if isinstance(each, Series):
            stack = stacks.setdefault(each.shape, [])
            places.append((f"series{list(stacks).index(each.shape)}", len(stack), _pattern(each)))
            stack.append(each)
        else:
            places.append(("numbers", len(numbers), np.shape(each)))
            numbers += np.ravel(each).tolist()
    data = {f"series{index}": np.array(each) for index, each in enumerate(stacks.values())}
    return {"numbers": np.array(numbers), **data}, tuple(places)


def _unpack(shared: Mapping[str, Any], name: str, first: int, shape: tuple[Any, ...]) -> Any:
    if name != "numbers" or not shape:
        return shared[name][first]
    return shared[name][first : first + math.prod(shape)].reshape(shape)


def of_posterior(posterior: Posterior) -> Density:
    """Return the density of a posterior in its own coordinates."""
    steps, data = flatten(posterior.likelihood.record())
    names, before = posterior.names, posterior.calibration.before
    families = tuple((each.family, len(each.numbers)) for each in posterior.priors.values())
    arrays: list[Any] = [
        *posterior.coordinates,
        *before.coordinates,
        before.centre,
        before.matrix,
        posterior.calibration.power,
        *(number for each in posterior.priors.values() for number in each.numbers),
        *(each.view(Series) if each.ndim else each for each in data),
    ]

    def graph(u: Any, tensors: Sequence[Any]) -> Any:
        coordinates = Coordinates(*tensors[:4])
        move = Move(Coordinates(*tensors[4:8]), *tensors[8:10])
        power, rest = tensors[10], iter(tensors[11:])
        theta = coordinates.constrain(u, pt)
        total = coordinates.log_slope(u, pt).sum()
        for index, (family, count) in enumerate(families):
            prior = family(*(next(rest) for _ in range(count)))
            total += pm.logp(prior, theta[index], warn_rvs=False)
        moved = move(theta, pt)
        inputs = {name: moved[index] for index, name in enumerate(names)}
        return total + power * translate(steps, inputs, list(rest)).sum()

    return Density(len(names), graph, arrays, (names, steps, families, _pack(arrays)[1]))


def of_model(model: pm.Model, point: Mapping[str, Array]) -> Density:
    """Return the density of any PyMC model, whose value variables have the shapes in `point`."""
    logp = model.logp()

    def graph(u: Any, tensors: Sequence[Any]) -> Any:
        replacements = unravel(model, point, u)
        for each in graph_inputs([logp]):
            if isinstance(each, pt.sharedvar.TensorSharedVariable):
                replacements[each] = pt.constant(each.get_value())
        return graph_replace(logp, replacements, strict=False)

    return Density(sum(np.size(each) for each in point.values()), graph, (), None)


def unravel(model: pm.Model, point: Mapping[str, Array], u: Any) -> dict[Any, Any]:
    """Return each of the model's value variables as its part of the vector `u`."""
    parts, first = {}, 0
    for each in model.value_vars:
        value = point[each.name]
        parts[each] = u[first : first + value.size].reshape(value.shape).astype(each.dtype)
        first += value.size
    return parts
