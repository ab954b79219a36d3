"""A process seen through noise, under-reporting or gaps, by way of the Kalman filter."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, ModelError, check_choice
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.scope import Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter, check_value
from clsebayes.models.parts import hidden_step
from clsebayes.models.parts.kalman import Filter
from clsebayes.models.parts.wrapping import (
    DISPERSION,
    NOISE,
    hidden_paths,
    moved,
    transform_fault,
)
from clsebayes.models.simulation import Request, covariate_column

_FIRST_STATES = ("auto", "stationary", "diffuse")
_NOISE_SHARES = (0.4, 0.02)
"""The shares of the one-step variance that the starting values put down to noise."""

_WINDOW = 7
_FEWEST_TO_JUDGE = 10

_AS_QLE = (
    "Least squares on the prediction errors cannot estimate the variances that the filter needs, "
    "so this is the Gaussian quasi-likelihood estimate, the same as the QLE."
)


def state_space(
    model: Model,
    observation_variance: float | str | None = None,
    *,
    reporting: float = 1.0,
    first_state: str = "auto",
) -> Model:
    """Return the model of noisy observations of a hidden process that follows `model`.

    A Kalman filter on the stated mean and variance gives the best linear predictor of the next
    observation, and the variance of its error. Those two are the mean and the variance of the new
    model. The filter is exact for a linear mean, and extended for any other. It predicts across a
    missing observation.

    All parameters are estimated together, by Gaussian quasi-likelihood. The two sources of
    variance are often hard to tell apart, so prefer ``conf_int(kind="profile")`` to Wald intervals.
    `Fit.states` gives the hidden process.

    Parameters
    ----------
    model
        The hidden process: one response, whose mean and variance read finitely many of its lags.
        Unless it fixes its dispersion, that becomes the parameter ``process_dispersion``.
    observation_variance
        The variance of the errors of observation: a number, or the name of a column that has one
        for each row. None estimates it, as the parameter ``observation_variance``. Where the model
        transforms the response, the error is on that scale, so that with ``log(y)`` it is a factor.
    reporting
        For counts, the known probability that each unit is seen. Its binomial variance comes on
        top of `observation_variance`, which may then be 0.
    first_state
        "stationary" starts the process from its stationary distribution, which needs a linear mean
        and no covariates. "diffuse" assumes nothing, and conditions on the first observations.
        "auto" takes the first where it can, unless the series drifts or starts far from its level.

    Returns
    -------
    Model
        It has no exact distribution. A simulation runs `model` by its first one, thins the counts
        and adds normal errors.

    Raises
    ------
    ModelError
        If `model` has several responses, or is a recursion in its own errors, mean or variance.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.state_space(cb.models.ARMAX(1, 0))
    >>> model.names
    ('intercept', 'ar1', 'process_dispersion', 'observation_variance')
    >>> truth = dict(zip(model.names, (0.0, 0.8, 1.0, 1.0)))
    >>> fit = cb.fit(model, model.simulate(truth, 2000, seed=1))
    >>> round(float(fit.params["ar1"]), 1)
    0.8
    """
    _check(model)
    noise = _known_noise(model, observation_variance)
    reporting = _probability(model, reporting)
    structure = model._structure
    step = hidden_step.record_step(structure)
    if len(step.slopes) > limits.FILTER_LAGS:
        raise LimitError(
            f"{model.name} reads {len(step.slopes):,} steps back, past the filter's limit of "
            f"{limits.FILTER_LAGS}."
        )
    check_choice("first_state", first_state, _FIRST_STATES)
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
    words = f"errors of variance {NOISE if noise is None else noise}"
    words = f"each unit seen with probability {reporting:g}; " * (reporting < 1) + words
    result = replace(
        model,
        mean=kalman.mean,
        variance=kalman.variance,
        weights=None,
        states={**{name: model.states[name] for name in kept}, **kalman.states()},
        presample={x: rule for x, rule in model.presample.items() if x in lagged}
        | kalman.presample(),
        parameters=(
            *(_searching(kalman, each) for each in model.parameters),
            *(Parameter(name, lower=0) for name in own),
        ),
        dispersion=1,
        nonnegative=model.nonnegative and noise == 0,
        laws=(),
        start=partial(_start, model, kalman),
        initial=None,
        name=f"{model.name}, hidden",
        description="; ".join(filter(None, [model.description, words])),
        _traits=replace(
            model._traits,
            simulator=partial(_simulate, model, kalman),
            limit_law=None,
            cautions={"clse": _AS_QLE},
            doubts=lambda p, terms: _doubts(model, kalman, own, result, p, terms),
            gaussian=True,
            rival_variances=tuple(own),
            smoother=kalman.smooth,
        ),
    )
    return result


def _check(model: Model) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"state_space applies to a Model, but this is {model!r:.80}.")
    structure = model._structure
    endless = [
        name
        for name, behind in structure.upstream.items()
        if name in behind
        and (name not in model.states or hidden_step.reads_response(structure, name))
    ]
    reason = None
    if len(model.response) > 1:
        reason = "it has several responses. Filter each alone, or use with_observation_error"
    elif taken := {NOISE, DISPERSION} & set(model.names) or model._traits.smoother:
        reason = "it already allows for errors of observation" + (
            f", or needs another name for {min(taken)!r}" if isinstance(taken, set) else ""
        )
    elif endless:
        reason = (
            "it reads its own past errors, mean or variance, and so infinitely many lags. State "
            "the process in lags of the response, as in ARMAX(p, 0) or INGARCH(p, 0)"
        )
    elif model.given is not None:
        reason = "its moments are conditioned on the present response. Use the plain model"
    if reason := reason or transform_fault(model):
        raise ModelError(f"{model.name} cannot be the hidden process of state_space: {reason}.")


def _known_noise(model: Model, given: Any) -> float | str | None:
    if isinstance(given, str):
        if given in (*model.response, *model.covariates, *model._structure.defined_by):
            raise ModelError(
                f"The model already reads {given!r}, so it cannot also hold the variances of the "
                "observations. Give them a column of their own."
            )
        return given
    if np.ndim(given):
        raise ModelError(
            "observation_variance must be one number, or the name of a column that has a variance "
            "for each row."
        )
    return None if given is None else check_value(Parameter(NOISE, lower=0), given, "known value")


def _probability(model: Model, given: Any) -> float:
    value = check_value(Parameter("reporting", lower=0, upper=1), given, "value")
    if value == 0:
        raise ModelError("With a reporting probability of 0 nothing is seen. Give one above 0.")
    if value < 1 and model.transform is not None:
        raise ModelError(
            "A reporting probability applies to counts, but the model transforms its response. On "
            "the log scale it only shifts the level, so leave it out."
        )
    return value


def _simulate(model: Model, kalman: Filter, request: Request) -> Mapping[str, Array]:
    columns = hidden_paths(model, request, kalman.dispersion)
    [name], rng, share = model.response, request.rng, kalman.reporting
    paths = np.broadcast_to(columns[name], (request.replicates, columns[name].shape[1]))
    if share < 1:
        if (paths < 0).any() or (paths % 1).any():
            raise ModelError(
                "Only counts can be under-reported, but the simulated process has other values. "
                "Simulate it by a distribution of counts, such as law='poisson'."
            )
        paths = rng.binomial(paths.astype(np.int64), share).astype(float)
    size: Any = request.values[NOISE] if kalman.noise is None else kalman.noise
    if isinstance(size, str):
        length = paths.shape[1]
        early = length - (request.n or length)
        given = {} if request.covariates is None else request.covariates
        values = covariate_column(size, given, length, early, True, request)
        values = np.where(np.arange(length) < early, values[:, [early]], values)
        if not (values >= 0).all():
            raise ModelError(f"The variances in {size!r} must be numbers of at least 0.")
        columns[size] = size = values
    errors = rng.normal(0, np.sqrt(size), paths.shape)
    return columns | {name: moved(model, paths, lambda z: z + errors)}


def _as_seen(kalman: Filter, terms: Terms) -> Terms:
    """Return terms for the hidden process's own rules, with observations in place of its values.

    A missing lag takes the value after it.
    """
    [name], inputs = kalman.process.response, dict(terms.inputs)
    values = [inputs[name, 0] / kalman.reporting]
    for lag in range(1, kalman.order + 1):
        values.append(inputs[name, lag] / kalman.reporting)
        values[-1] = np.where(np.isnan(values[-1]), values[-2], values[-1])
    for lag, each in enumerate(values):
        inputs[name, lag] = np.maximum(each, 0) if kalman.process.nonnegative else each
    seen = replace(terms, inputs=inputs, timeline=None)
    return replace(seen, responses=(kalman.observed(seen.past, 0),))


def _searching(kalman: Filter, parameter: Parameter) -> Parameter:
    if (candidates := parameter.candidates) is None:
        return parameter
    return replace(parameter, candidates=lambda terms: candidates(_as_seen(kalman, terms)))


def _start(model: Model, kalman: Filter, terms: Terms) -> dict[str, Array]:
    """Return three starts: with some noise, with hardly any, and with hardly anything else.

    Each has the process's own start. For the last it is taken from a moving average of the data.
    """
    if isinstance(kalman.noise, str) and (wrong := terms.inputs[kalman.noise, 0] < 0).any():
        raise DataError(
            f"{terms.observations.sources[kalman.noise]!r} is negative at "
            f"{terms.describe(int(np.argwhere(wrong)[0, 1]))}, but it holds the variances of the "
            "observations. Correct the value, or leave it empty to drop the row."
        )
    seen = _as_seen(kalman, terms)
    smooth = _smoothed(kalman, seen)
    plain, calm = (_own_start(model, kalman, each) for each in (seen, smooth))
    scatter = np.mean((seen.responses[0] - smooth.responses[0]) ** 2, axis=1, keepdims=True)
    starts = [
        plain | {NOISE: share * plain[NOISE], DISPERSION: (1 - share) * plain[DISPERSION]}
        for share in _NOISE_SHARES
    ] + [calm | {NOISE: scatter}]
    found = {name: np.hstack(np.broadcast_arrays(*(x[name] for x in starts))) for name in plain}
    found[NOISE] = found[NOISE] * kalman.reporting**2
    for name in (NOISE, DISPERSION):
        found[name] = np.where((found[name] > 0) & (found[name] < np.inf), found[name], 1.0)
    return found


def _own_start(model: Model, kalman: Filter, seen: Terms) -> dict[str, Array]:
    """Return the process's first start, and the value at which either variance explains all."""
    given = dict(model.start(seen)) if model.start else {}
    values = {}
    for each in model.parameters:
        if (value := given.get(each.name, each.start)) is not None:
            array = np.asarray(value, dtype=float)
            values[each.name] = array.reshape(len(array) if array.ndim else 1, -1)[:, :1]
    traced = moments.trace(model._structure, seen, dict.fromkeys(model.names, np.nan) | values)
    z = seen.responses[0]
    squares = np.fmin(
        np.mean(traced.read("e", 0) ** 2, axis=1, keepdims=True),
        np.mean(np.diff(z) ** 2, axis=1, keepdims=True) if z.shape[1] > 1 else np.inf,
    )
    stated = traced.call(lambda p, d: kalman.step.variance(p, d, partial(kalman.observed, d)))
    stated = np.mean(stated + 0 * z, axis=1, keepdims=True)
    return values | {NOISE: squares, DISPERSION: squares / stated}


def _smoothed(kalman: Filter, seen: Terms) -> Terms:
    """Return the terms with a moving average in place of the response and of each of its lags."""
    from scipy.ndimage import uniform_filter1d

    inputs = {
        key: uniform_filter1d(each, _WINDOW, axis=1) if key[0] in kalman.process.response else each
        for key, each in seen.inputs.items()
    }
    smooth = replace(seen, inputs=inputs)
    return replace(smooth, responses=(kalman.observed(smooth.past, 0),))


def _doubts(
    model: Model, kalman: Filter, own: Sequence[str], observed: Model, p: Values, terms: Terms
) -> Iterator[str]:
    """Add to the process's own doubts that a variance taken as known does not fit the errors."""
    yield from model._traits.doubts(p, _as_seen(kalman, terms))
    if len(own) > 1 or len(terms) < _FEWEST_TO_JUDGE:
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
