"""A response that is observed with error, which enters the variance (section 2.5)."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, leaf
from clsebayes.graph.record import Recorded
from clsebayes.graph.scope import Key, Moment, Past, Values
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.families import linear
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts import wrapping
from clsebayes.models.parts.named import DISPERSION, NOISE, Noisy
from clsebayes.models.parts.wrapping import Lowered, modelled, own_variance

_BIASED = "Errors of observation in the lags bias the estimates"
_NOISY_LAGS = (
    "Observed lags stand in for the true ones. That biases the estimates unless the series varies "
    "far more than its errors of observation, as on a growing path."
)


def with_noise(model: Model, part: Noisy) -> Lowered:
    """Add the errors of observation to the variance of `model`."""
    if fault := wrapping.transform_fault(model):
        raise ModelError(f"Observation error cannot be added to {model.name}: {fault}.")
    variance, count = part.variance, len(model.response)
    own = [DISPERSION] * (model.dispersion is None) + [NOISE] * (variance is None)

    def size(p: Values) -> Any:
        return p[NOISE] if variance is None else variance

    def observed(function: Moment) -> Moment:
        return lambda p, d: function(p, _in_range(model, d))

    def total_variance(p: Values, d: Past) -> Any:
        past = _in_range(model, d)
        process, slopes = own_variance(model, p, past), _slopes(model, p, past).values()
        phi = model.dispersion or p[DISPERSION]
        parts = [
            phi * process[i] + size(p) * (1 + sum(each[i] ** 2 for each in slopes))
            for i in range(count)
        ]
        return parts if count > 1 else parts[0]

    def doubts(noisy: Model, p: Values, terms: Terms) -> Iterator[str]:
        if (bias := _relative_bias(noisy, model, p, terms, size(p))) > 1 / 3:
            yield (
                f"{_BIASED}, by roughly {bias:.1f} standard errors, and a longer series of the "
                "same size makes that worse. Filter the errors out with state_space."
            )

    weights = model.weights
    return Lowered(
        {
            "mean": observed(model.mean),
            "variance": total_variance,
            "states": {name: observed(each) for name, each in model.states.items()},
            "weights": weights and (lambda d: weights(_in_range(model, d))),
            "parameters": (*model.parameters, *(Parameter(name, lower=0) for name in own)),
            "dispersion": 1,
            "nonnegative": False,
            "laws": (),
            "start": partial(_start, model),
        },
        {"simulator": partial(wrapping.simulate_observed, model, model.dispersion, variance, 1.0)},
        title="observed with error",
        words=f"errors of variance {variance or NOISE}",
        caution=_NOISY_LAGS if _lags(model) else "",
        doubts=doubts,
    )


def is_biased(noisy: Model, values: Mapping[str, float], terms: Terms) -> bool:
    """Say whether the errors in the lags bias a fit of a model that has this part."""
    return any(text.startswith(_BIASED) for text in noisy._traits.doubts(Values(values), terms))


def _lags(model: Model) -> list[Key]:
    """Return the lags of the responses that the mean reads."""
    return [key for key in model._structure.reads["mu"].series if key[0] in model.response]


def _in_range(model: Model, d: Past) -> Past:
    """Return the past with no count below 0."""
    counts = model.response if model.nonnegative else ()
    return Past(lambda name, lag: np.maximum(d[name][-lag], 0) if name in counts else d[name][-lag])


def _slopes(model: Model, p: Values, d: Past) -> dict[Key, list[Any]]:
    """Return the slope of each mean in each lag, on the scale on which that is modelled."""
    errors, slopes = dict(zip(model.response, model._structure.errors, strict=True)), {}
    for name, lag in _lags(model):
        value, error = leaf("series", (name, lag)), leaf("series", (errors[name], lag))
        [scale] = derivatives([modelled(model, value)], [value])
        slopes[name, lag] = [
            Recorded.of(partials.get(value, ZERO) / scale[value] + partials.get(error, ZERO))(p, d)
            for partials in derivatives(model.mean.outputs, [value, error])
        ]
    return slopes


def _start(model: Model, terms: Terms) -> dict[str, Any]:
    """Return the model's own starts, and share the squared residuals between the two sources."""
    if model.nonnegative:
        past = _in_range(model, terms.past)
        inputs = {(name, lag): past[name][-lag] for name, lag in terms.inputs}
        terms = replace(terms, inputs=inputs, responses=tuple(inputs[n, 0] for n in model.response))
    values = dict(model.start(terms)) if model.start else {}
    traced = moments.trace(model._structure, terms, wrapping.first_start(model, terms))
    squares = traced.read(model._structure.errors[0], 0) ** 2
    process = traced.call(lambda p, d: own_variance(model, p, d))[0] + 0 * squares
    whole = {NOISE: np.median(squares, axis=1), DISPERSION: squares.sum(1) / process.sum(1)}
    return values | {name: np.where(size > 0, size / 2, 1.0) for name, size in whole.items()}


def _relative_bias(noisy: Model, model: Model, p: Values, terms: Terms, noise: float) -> float:
    """Return about how many standard errors the coefficient of a lag is attenuated by.

    With weights w_k = 1 / variance, the error in a lag x_k shifts the equation of its coefficient
    by var(u) sum w_k g_j, and that equation has the variance sum w_k (x_k - c)^2. The centre c is
    the weighted mean of x if a parameter can move the level, and otherwise 0.
    """
    values, names = vars(p), [each.name for each in model.parameters if not each.candidates]
    _, gradient, traced = moments.differentiate(noisy._structure, terms, values, names)
    weights = 1 / moments.stack(traced.read("variance", 0), 1, len(terms))[0]
    slopes = _slopes(model, traced.p, _in_range(model, Past(traced.read)))
    worst = 0.0
    for (name, lag), each in slopes.items():
        lagged = modelled(model, traced.read(name, lag))
        for index, slope in enumerate(each):
            root = np.sqrt(weights[:, index])[None]
            columns = list(root * gradient[0, :, :, index])
            explained = root - linear.least_squares(columns, root)[1]
            level = np.sum(explained**2) > 0.99 * np.sum(root**2) and len(columns) > 1
            spread = linear.least_squares([root] * bool(level), root * lagged)[1]
            worst = max(worst, noise * abs(np.sum(root**2 * slope)) / np.linalg.norm(spread))
    return float(worst)
