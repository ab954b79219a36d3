"""A posterior's calibrated log-likelihood in PyTensor, for `sample` and `to_pymc` alike."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt

from clsebayes.bayes.calibration import Move
from clsebayes.bayes.coordinates import Coordinates
from clsebayes.bayes.graphs.tensors import translate
from clsebayes.bayes.posterior import Posterior
from clsebayes.models.evaluation.symbols import flatten
from clsebayes.models.evaluation.terms import Array


class Assembly(NamedTuple):
    """A log-likelihood split into its form and its numbers.

    Attributes
    ----------
    graph
        Builds it from the vector of parameters, a tensor for each of `settings` and of `data`, and
        one for each symbol that stands for data.
    settings, data
        The arrays whose shapes belong to the form, and those that run along the observations.
    form
        Equal for two assemblies that differ only in their arrays.
    """

    graph: Callable[[Any, Sequence[Any], Sequence[Any], Mapping[str, Any]], Any]
    settings: Sequence[Any]
    data: Sequence[Array]
    form: Hashable


def assemble(
    posterior: Posterior, datum: Callable[[str, Array], Any] = lambda name, values: values
) -> Assembly:
    """Return `Posterior.pointwise` for tensors. `datum` may put a symbol in place of an array."""
    steps, data = flatten(posterior.likelihood.record(datum))
    names, (power, before, *_) = posterior.names, posterior.calibration

    def graph(
        theta: Any, settings: Sequence[Any], data: Sequence[Any], named: Mapping[str, Any]
    ) -> Any:
        *coordinates, centre, matrix, power = settings
        moved = Move(Coordinates(*coordinates), centre, matrix)(theta, pt)
        inputs = {name: moved[index] for index, name in enumerate(names)}
        return power * translate(steps, {**named, **inputs}, data)

    settings = [*before.coordinates, before.centre, before.matrix, power]
    return Assembly(graph, settings, data, (names, steps))
