"""The log density that the samplers see, compiled once for all posteriors of one form.

Everything that differs between data sets, priors of one family, calibrations and whitenings is
data. It travels in a few packed arrays, since nutpie's compile time grows with their number.
"""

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

_CACHE: OrderedDict[Hashable, Any] = OrderedDict()
_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Density:
    """A log density in unconstrained coordinates u.

    Attributes
    ----------
    graph
        Builds it from a tensor u and a tensor for each entry of `data`.
    form
        Equal for two densities that differ only in `data`. None is equal to nothing.
    """

    size: int
    graph: Callable[[Any, Mapping[str, Any]], Any]
    data: Mapping[str, Array]
    form: Hashable | None

    def whitened(self, centre: Array, root: Array) -> dict[str, Array]:
        """Return the data of the density of z, where u = centre + root z."""
        return {**self.data, "whitening": np.vstack([centre, root])}

    def model(self, centre: Array, root: Array) -> pm.Model:
        """Return the density of z as a PyMC model."""
        shared = {
            name: pytensor.shared(each, name, shape=_pattern(each))
            for name, each in self.whitened(centre, root).items()
        }
        whitening = pt.specify_shape(shared["whitening"], (self.size + 1, self.size))
        with pm.Model(model=None, check_bounds=False) as model:
            z = pm.Flat(POSITION, shape=(self.size,))
            u = whitening[0] + (whitening[1:] * z).sum(axis=1)
            pm.Potential("density", self.graph(u, shared))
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


def _pack(arrays: Sequence[Array]) -> tuple[dict[str, Array], tuple[tuple[str, int], ...]]:
    """Stack the arrays of each shape, and return the stacks and where each array went."""
    groups: dict[tuple[int, ...], list[Array]] = {}
    places = []
    for each in arrays:
        groups.setdefault(each.shape, []).append(each)
        places.append((f"stack{list(groups).index(each.shape)}", len(groups[each.shape]) - 1))
    return {f"stack{i}": np.array(each) for i, each in enumerate(groups.values())}, tuple(places)


def of_posterior(posterior: Posterior) -> Density:
    """Return the density of a posterior in its own coordinates."""
    steps, arrays = flatten(posterior.likelihood.record())
    names, size, before = posterior.names, len(posterior.names), posterior.calibration.before
    families = tuple((each.family, len(each.numbers)) for each in posterior.priors.values())
    numbers = [number for each in posterior.priors.values() for number in each.numbers]
    data, places = _pack([*map(np.array, (posterior.calibration.power, *numbers)), *arrays])
    data["maps"] = np.vstack(
        [*posterior.coordinates, *before.coordinates, before.centre, before.matrix]
    )

    def graph(u: Any, shared: Mapping[str, Any]) -> Any:
        unpacked = iter([shared[name][index] for name, index in places])
        power, maps = next(unpacked), pt.specify_shape(shared["maps"], (size + 9, size))
        rows = [maps[index] for index in range(9)]
        coordinates = Coordinates(*rows[:4])
        theta = coordinates.constrain(u, pt)
        total = coordinates.log_slope(u, pt).sum()
        for index, (family, count) in enumerate(families):
            prior = family(*(next(unpacked) for _ in range(count)))
            total += pm.logp(prior, theta[index], warn_rvs=False)
        moved = Move(Coordinates(*rows[4:8]), rows[8], maps[9:])(theta, pt)
        inputs = {name: moved[index] for index, name in enumerate(names)}
        return total + power * translate(steps, inputs, list(unpacked)).sum()

    form = names, steps, families, places, tuple(map(_pattern, data.values()))
    return Density(size, graph, data, form)


def of_model(model: pm.Model, point: Mapping[str, Array]) -> Density:
    """Return the density of any PyMC model, whose value variables have the shapes in `point`."""
    logp = model.logp()

    def graph(u: Any, shared: Mapping[str, Any]) -> Any:
        replacements = unravel(model, point, u)
        for each in graph_inputs([logp]):
            if isinstance(each, pt.sharedvar.TensorSharedVariable):
                replacements[each] = pt.constant(each.get_value())
        return graph_replace(logp, replacements, strict=False)

    return Density(sum(np.size(each) for each in point.values()), graph, {}, None)


def unravel(model: pm.Model, point: Mapping[str, Array], u: Any) -> dict[Any, Any]:
    """Return each of the model's value variables as its part of the vector `u`."""
    parts, first = {}, 0
    for each in model.value_vars:
        value = point[each.name]
        parts[each] = u[first : first + value.size].reshape(value.shape).astype(each.dtype)
        first += value.size
    return parts
