"""A posterior's calibrated log-likelihood in PyTensor, for `sample` and `to_pymc` alike."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import pytensor.tensor as pt

from clsebayes.bayes.calibration import Move
from clsebayes.bayes.coordinates import Coordinates
from clsebayes.bayes.graphs.tensors import translate
from clsebayes.bayes.likelihoods.summands import Integrated, combine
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
    blocks = [flatten(each) for each in posterior.likelihood.record(datum)]
    names, (power, before, *_) = posterior.names, posterior.calibration
    dispersion = posterior.likelihood.dispersion

    def graph(
        theta: Any, settings: Sequence[Any], data: Sequence[Any], named: Mapping[str, Any]
    ) -> Any:
        move, power = Move(Coordinates(*settings[:4]), *settings[4:6]), settings[6]
        moved, rest = move(theta, pt), iter(data)
        inputs = {**named, **{name: moved[index] for index, name in enumerate(names)}}
        terms = [translate(steps, inputs, list(islice(rest, len(own)))) for steps, own in blocks]
        return combine(terms, power, dispersion and Integrated(*settings[7:]), pt)

    settings = [*before.coordinates, before.centre, before.matrix, power, *(dispersion or ())]
    data = [each for _, own in blocks for each in own]
    return Assembly(graph, settings, data, (names, len(settings), *(each for each, _ in blocks)))
