"""A process seen through noise, under-reporting or gaps, by way of the Kalman filter."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, ModelError
from clsebayes.graph.scope import Key, Values
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.gaps import modelled
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts import hidden_step
from clsebayes.models.parts.kalman import Filter
from clsebayes.models.parts.named import DISPERSION, NOISE, Filtered
from clsebayes.models.parts.wrapping import Lowered, first_start, simulate_observed, transform_fault

_NOISE_SHARES = (0.4, 0.02)  # of the one-step variance, at the starting values
_WINDOW = 7
_FEWEST_TO_JUDGE = 10
_AS_QLE = (
    "Least squares on the prediction errors cannot estimate the variances that the filter needs, "
    "so this is the Gaussian quasi-likelihood estimate, the same as the QLE."
)


def lower(model: Model, part: Filtered) -> Lowered:
    """Replace the mean and the variance of `model` by those of its Kalman filter."""
    noise, reporting, first_state = part.variance, part.reporting, part.first_state
    structure = model._structure
    if fault := transform_fault(model):
        raise ModelError(f"{model.name} cannot be the hidden process of state_space: {fault}.")
    if noise in (*model.response, *model.covariates, *structure.defined_by):
        raise ModelError(f"The model already reads {noise!r}. Give the variances their own column.")
    step = hidden_step.record_step(structure)
    if len(step.slopes) > limits.FILTER_LAGS:
        raise LimitError(f"{model.name} has lags past the filter's limit of {limits.FILTER_LAGS}.")
    if first_state == "stationary" and not step.settles:
        raise ModelError(
            f"The stationary distribution of {model.name} is not known: that needs a linear mean "
            "without covariates, and a process that cannot die out. Use first_state='diffuse'."
        )
    dispersion = model.dispersion or (1.0 if step.scaled else None)
    first = first_state if step.settles else "diffuse"
    kalman = Filter(structure, step, dispersion, noise, reporting, first)
    kept = [name for name in model.states if not hidden_step.reads_response(structure, name)]
    lagged = {name for name, lag in step.series if lag}
    lagged |= {name for each in kept for name, lag in structure.reads[each].series if lag}
    own = [DISPERSION] * (dispersion is None) + [NOISE] * (noise is None)
    parameters = [_searching(kalman, parameter) for parameter in model.parameters]
    presample = {name: rule for name, rule in model.presample.items() if name in lagged}
    return Lowered(
        {
            "mean": kalman.mean,
            "variance": kalman.variance,
            "weights": None,
            "states": {name: model.states[name] for name in kept} | kalman.states(),
            "presample": presample | kalman.presample(),
            "parameters": (*parameters, *(Parameter(name, lower=0) for name in own)),
            "dispersion": 1,
            "nonnegative": model.nonnegative and noise == 0,
            "laws": (),
            "start": partial(_start, model, kalman),
            "initial": None,
        },
        {
            "simulator": partial(simulate_observed, model, dispersion, noise, reporting),
            "cautions": {"clse": _AS_QLE},
            "doubts": lambda p, terms: model._traits.doubts(p, _as_seen(kalman, terms)),
            "smoother": kalman.smooth,
        },
        title="hidden",
        words=f"each unit seen with probability {reporting:g}; " * (reporting < 1)
        + f"errors of variance {NOISE if noise is None else noise}",
        doubts=_doubts,
    )


def _as_seen(kalman: Filter, terms: Terms) -> Terms:
    """Return terms for the hidden process's own rules, with observations in place of its values.

    A missing lag takes the value after it.
    """
    [name], inputs = kalman.process.response, dict(terms.inputs)
    values = inputs[name, 0]
    for lag in range(kalman.order + 1):
        values = np.where(np.isnan(inputs[name, lag]), values, inputs[name, lag])
        hidden = values / kalman.reporting
        inputs[name, lag] = np.maximum(hidden, 0) if kalman.process.nonnegative else hidden
    return _with_inputs(kalman, terms, inputs)


def _with_inputs(kalman: Filter, terms: Terms, inputs: dict[Key, Array]) -> Terms:
    return replace(terms, inputs=inputs, responses=modelled(kalman.process, inputs), timeline=None)


def _searching(kalman: Filter, parameter: Parameter) -> Parameter:
    if (candidates := parameter.candidates) is None:
        return parameter
    return replace(parameter, candidates=lambda terms: candidates(_as_seen(kalman, terms)))


def _start(model: Model, kalman: Filter, terms: Terms) -> dict[str, Array]:
    """Return three starts: with some noise, with hardly any, and with hardly anything else.

    Each has the process's own start. For the last it is taken from a moving average of the data.
    """
    from scipy.ndimage import uniform_filter1d

    if isinstance(kalman.noise, str) and (wrong := terms.inputs[kalman.noise, 0] < 0).any():
        raise DataError(
            f"{terms.observations.sources[kalman.noise]!r} is negative at "
            f"{terms.describe(int(np.argwhere(wrong)[0, 1]))}, but it holds the variances of the "
            "observations. Correct the value, or leave it empty to drop the row."
        )
    seen = _as_seen(kalman, terms)
    lags = [key for key in seen.inputs if key[0] in model.response]
    averages = {key: uniform_filter1d(seen.inputs[key], _WINDOW, axis=1) for key in lags}
    smooth = _with_inputs(kalman, seen, {**seen.inputs, **averages})
    plain, calm = (_own_start(model, kalman, each) for each in (seen, smooth))
    scatter = np.mean((seen.responses[0] - smooth.responses[0]) ** 2, axis=1, keepdims=True)
    starts = [
        plain | {NOISE: share * plain[NOISE], DISPERSION: (1 - share) * plain[DISPERSION]}
        for share in _NOISE_SHARES
    ] + [calm | {NOISE: scatter}]
    values = {name: np.hstack(np.broadcast_arrays(*(x[name] for x in starts))) for name in plain}
    values[NOISE] = values[NOISE] * kalman.reporting**2
    for name in (NOISE, DISPERSION):
        values[name] = np.where((values[name] > 0) & (values[name] < np.inf), values[name], 1.0)
    return values


def _own_start(model: Model, kalman: Filter, seen: Terms) -> dict[str, Array]:
    """Return the process's first start, and the value at which either variance explains all."""
    values = first_start(model, seen)
    traced = moments.trace(model._structure, seen, values)
    z = seen.responses[0]
    squares = np.fmin(
        np.mean(traced.read("e", 0) ** 2, axis=1, keepdims=True),
        np.mean(np.diff(z) ** 2, axis=1, keepdims=True) if z.shape[1] > 1 else np.inf,
    )
    stated = traced.call(lambda p, d: kalman.step.variance(p, d, partial(kalman.observed, d)))
    stated = np.mean(stated + 0 * z, axis=1, keepdims=True)
    values = {name: start for name, start in values.items() if not np.isnan(start).all()}
    return values | {NOISE: squares, DISPERSION: squares / stated}


def _doubts(observed: Model, p: Values, terms: Terms) -> Iterator[str]:
    """Say if a variance that is taken as known does not fit the errors."""
    if {NOISE, DISPERSION} <= {*observed.names} or len(terms) < _FEWEST_TO_JUDGE:
        return
    traced = moments.trace(observed._structure, terms, vars(p))
    variance = traced.read("variance", 0)
    squares = (traced.read("e", 0) ** 2 / variance)[variance > 0]
    if len(squares) and abs(np.log(ratio := squares.mean())) > max(0.4, 6 * len(squares) ** -0.5):
        yield (
            f"The squared prediction errors are {ratio:.2g} times their stated variance, so a "
            "variance that is taken as known does not fit the data, and the estimates are biased. "
            "Check it and its scale, or let it be estimated."
        )
