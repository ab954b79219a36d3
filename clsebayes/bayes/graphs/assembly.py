"""A posterior's calibrated log-likelihood in PyTensor, for `sample` and `to_pymc` alike."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy.special import log_softmax

from clsebayes.bayes.calibration import Move
from clsebayes.bayes.coordinates import Coordinates
from clsebayes.bayes.curves import log_prior
from clsebayes.bayes.graphs.tensors import translate, without_arrays
from clsebayes.bayes.hierarchy.layout import Linearisation
from clsebayes.bayes.likelihoods.summands import Integrated, combine
from clsebayes.bayes.posterior import Posterior
from clsebayes.models.evaluation.terms import Array


class Assembly(NamedTuple):
    """A log-likelihood split into its form and its numbers.

    Attributes
    ----------
    graph
        Builds it, and the log density of any latent variables or smooths, from the vector of the
        parameters and that of those, a tensor for each of `settings` and of `data`, and one for
        each node that stands for data.
    settings, data
        The arrays whose shapes belong to the form, and those that run along the observations or
        the groups.
    form
        Equal for two assemblies that differ only in their arrays.
    """

    graph: Callable[[Any, Any, Sequence[Any], Sequence[Any], Mapping[str, Any]], tuple[Any, Any]]
    settings: Sequence[Any]
    data: Sequence[Array]
    form: Hashable


def assemble(
    posterior: Posterior, datum: Callable[[str, Array], Any] = lambda name, values: values
) -> Assembly:
    """Return `Posterior.pointwise` for tensors. `datum` may put a node in place of an array."""
    blocks = [without_arrays(each) for each in posterior.likelihood.record(datum)]
    names, (power, before, *_) = posterior.names, posterior.calibration
    before = before if before.acts else Move.none(len(names))
    dispersion, hierarchy = posterior.likelihood.dispersion, posterior.hierarchy
    layout, careful = hierarchy and hierarchy.layout, posterior.likelihood.meets_infinity()
    stiff = posterior.likelihood.is_stiff()
    along = hierarchy.known.arrays[2:] if hierarchy else []

    def graph(
        theta: Any, latent: Any, settings: Sequence[Any], data: Sequence[Any], named: Mapping
    ) -> tuple[Any, Any]:
        given, rest, power, density = iter(settings), iter(data), 1.0, 0.0
        varying: Mapping[int, Any] = {}
        if layout:
            known = Linearisation.of([*islice(given, 2), *islice(rest, len(along))])
            density, *_, varying = layout.draw(theta, latent, known, pt)
        else:
            coordinates, (centre, matrix, metric) = Coordinates(*islice(given, 4)), islice(given, 3)
            move = Move(coordinates, centre, matrix, metric, before.stationary)
            theta, power = move(theta, pt), next(given)
        inputs = {**named, **{name: varying.get(i, theta[i]) for i, name in enumerate(names)}}
        for curve in posterior.curves:
            inputs[curve.label] = pt.specify_shape(
                theta[curve.places], curve.places.stop - curve.places.start
            )
            if curve.estimate:
                spread = theta[names.index(curve.spread)]
                density += log_prior(inputs[curve.label], next(given), spread, pt)
        inputs |= (searched := {name: pt.dscalar() for name in posterior.searched})
        terms = [
            translate(root, inputs, list(islice(rest, len(own))), careful, stiff)
            for root, own in blocks
        ]
        total = combine(terms, power, dispersion and Integrated(*given), pt)
        if candidates := posterior.candidates:
            columns: Any = zip(
                searched.values(), map(pt.constant, candidates.values.T), strict=True
            )
            totals = vectorize_graph(total.sum(), dict(columns))
            total = pt.logsumexp(totals + log_softmax(candidates.log_prior))[None]
        return total, density

    settings, data = [*before.coordinates, *before[1:4], power], []
    if hierarchy:
        settings, data = [*hierarchy.known[:2]], [*along]
    settings += [curve.directions for curve in posterior.curves if curve.estimate]
    settings += dispersion or ()
    data += [each for _, own in blocks for each in own]
    form = (
        names,
        len(settings),
        layout,
        before.stationary,
        careful,
        stiff,
        *(each for each, _ in blocks),
    )
    return Assembly(graph, settings, data, form)
