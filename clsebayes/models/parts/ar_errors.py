"""Autoregressive errors for any model, by conditioning its mean on its own past errors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.data.series.observations import Observations
from clsebayes.errors import DataError, ModelError
from clsebayes.graph.operations import average
from clsebayes.graph.scope import Moment, Past, Values, present
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts import autoregression
from clsebayes.models.parts.named import Autoregression
from clsebayes.models.parts.wrapping import Lowered, own_variance

# The states that are added. The given model's own mean, variance and pre-sample error:
_MEAN, _VARIANCE, _EARLY_ERROR = "base_mu", "base_variance", "base_e"
# Z_{k-1}; the error u_{k-1}; and a constant 1, whose lags are 0 before the start of a run.
_LAST_RESPONSE, _LAST_ERROR, _BEGUN = "last_response", "last_error", "run_begun"
# Across gaps: the mean and sqrt(V), which are missing where a step is no observation.
_LEVEL, _DEVIATION = "<level>", "<deviation>"
# The stationary variance is infinite at a partial autocorrelation of 1.
_LARGEST = 0.999
# The errors should forget their past at least this many times in the course of the series.
_FORGETTING = 3
# Stands in for a column before the first row. It never counts, but a transform must accept it.
_UNSEEN = 0.5
# The mean of a count stays above this share of the given model's.
_FLOOR = 0.01
_SHORT = (
    "The correlation of the errors is underestimated in a short series, and Wald intervals are "
    "then too narrow. Below a few hundred observations, prefer kind='grid' or a posterior."
)
_TRANSFORMED = (
    "The autoregression is in the errors of the transformed response, which for GARCH with a zero "
    "mean is the square. For correlated returns, give AR errors to GARCH(mean='constant')."
)


def lower(model: Model, errors: Autoregression) -> Lowered:
    """Condition the mean and the variance of `model` on its past errors."""
    rhos, structure = errors.names, model._structure
    added = (_MEAN, _VARIANCE, _EARLY_ERROR, _LAST_RESPONSE, _LAST_ERROR, _BEGUN)
    if taken := ({*rhos} & {*model.names}) | ({*added} & {*model.states, *model.covariates}):
        raise ModelError(f"{model.name} already has a {min(taken)!r}, which AR errors add.")
    counts, scaled = model.law().discrete, _is_scaled(model)
    # Where the errors are not scaled, the variance reads the innovations and its own past.
    inner, outer = partial(_as_given, model, ("mu", "e")), partial(_as_given, model, ("mu",))

    def base_variance(p: Values, d: Past) -> Any:
        return own_variance(model, p, outer(d))[0]

    form = (_AcrossGaps if errors.across_gaps else _Unbroken)(model, rhos, scaled)

    def mean(p: Values, d: Past) -> Any:
        value = d[_MEAN] + form.deviation(d, 0)[0] * form.predicted(p, d)
        return np.maximum(value, _FLOOR * d[_MEAN]) if counts else value

    def variance(p: Values, d: Past) -> Any:
        return form.inflated(form.variance(d, 0) if scaled else base_variance(p, d), p, d)

    def doubts(_: Model, p: Values, terms: Terms) -> Iterator[str]:
        persistence = max(abs(each.correlation) for each in form.predictors(p))
        if 1 - persistence <= max(_FORGETTING / len(terms), 2 * (1 - _LARGEST)):
            yield (
                "The errors are not stationary, or forget too slowly for a series of this length, "
                "so the level of the mean is barely identified. Check the mean for a missing "
                "trend, or model the differences of the series."
            )

    base: dict[str, Moment] = {_MEAN: lambda p, d: model.mean(p, inner(d))}
    base |= {_VARIANCE: base_variance} if scaled else {}
    # The CLSE keeps its default weights, 1 / V, where V is free of parameters.
    known = None if structure.in_variance else model.variance
    weights = model.weights or (known and (lambda d: 1 / known(Values({}), d)))
    bounds = [comb(errors.order, lag) * _LARGEST**lag for lag in range(1, errors.order + 1)]
    own = [Parameter(name, 0.0, -most, most) for name, most in zip(rhos, bounds, strict=True)]
    past = " + ".join(f"{name} u[-{lag}]" for lag, name in enumerate(rhos, 1))
    return Lowered(
        {
            "mean": mean,
            "variance": variance,
            "parameters": (*model.parameters, *own),
            "weights": weights,
            "states": {**model.states, **form.states(base)},
            "presample": form.presample() | _presample(model, inner),
            "initial": model.initial and partial(_initial, model.initial),
            "laws": ("poisson", "negative-binomial") if counts else ("normal", "student-t"),
        },
        title=f"AR({errors.order}) errors",
        words=f"errors u = {past} + eps",
        caution=f"{_TRANSFORMED} {_SHORT}" if any(x.untransformed for x in model.laws) else _SHORT,
        doubts=doubts,
    )


@dataclass(frozen=True)
class _Unbroken:
    """Errors that are predicted from the last p of them, and start afresh after a gap."""

    model: Model
    rhos: Sequence[str]
    scaled: bool

    def predictors(self, p: Values) -> list[autoregression.Predictor]:
        return autoregression.predictors(
            [p[name] for name in self.rhos],
            lambda last: np.minimum(np.maximum(last, -_LARGEST), _LARGEST),
        )

    def variance(self, d: Past, lag: int) -> Any:
        return d[_VARIANCE][-lag]

    def deviation(self, d: Past, lag: int) -> tuple[Any, Any]:
        """Return sqrt(V) as a factor and as a divisor, which differ where the variance is 0."""
        if not self.scaled:
            return 1.0, 1.0
        variance = self.variance(d, lag)
        positive = variance > 0
        root = np.sqrt(np.where(positive, variance, 1.0))
        return np.where(positive, root, 0.0), root

    def predicted(self, p: Values, d: Past) -> Any:
        """Return the mean of u_k, given the past."""
        predicted: Any = 0.0
        for lags, (weights, _) in enumerate(reversed(self.predictors(p)), 1):
            longer = sum(each * d[_LAST_ERROR][-at] for at, each in enumerate(weights))
            predicted = longer if lags == 1 else np.where(d[_BEGUN][-lags] > 0, longer, predicted)
        return predicted

    def inflated(self, variance: Any, p: Values, d: Past) -> Any:
        """Return `variance` times that of u_k given the past, in units of an innovation's."""
        for weights, correlation in self.predictors(p):
            variance = variance / (1 - (1 - d[_BEGUN][-len(weights)]) * correlation**2)
        return variance

    def states(self, base: Mapping[str, Moment]) -> dict[str, Moment]:
        model = self.model

        def constant(value: float, p: Values, d: Past) -> float:
            # Reading all that the errors need makes it start afresh with them, after every gap.
            for name, lag in (*model._structure.inputs, (model.response[0], 1)):
                d[name][-max(lag, name in model.response)]
            return value

        def last_error(p: Values, d: Past) -> Any:
            return d[_BEGUN][-1] * (d[_LAST_RESPONSE] - d[_MEAN][-1]) / self.deviation(d, 1)[1]

        return {
            _BEGUN: partial(constant, 1.0),
            _LAST_RESPONSE: lambda p, d: _response(model, d, 1),
            **({_EARLY_ERROR: partial(constant, 0.0)} if "e" in model.presample else {}),
            **base,
            _LAST_ERROR: last_error,
        }

    def presample(self) -> dict[str, Any]:
        """Return the rules that keep the first row."""
        conditioned = {name for name, lag in self.model._structure.inputs if lag}
        return {name: _UNSEEN for name in _response_columns(self.model) if name not in conditioned}


class _AcrossGaps(_Unbroken):
    """Errors that are predicted from all that were seen. One of infinite variance is not seen."""

    def variance(self, d: Past, lag: int) -> Any:
        return np.where(d[_VARIANCE][-lag] < np.inf, d[_VARIANCE][-lag], 1.0)

    def predicted(self, p: Values, d: Past) -> Any:
        return d[autoregression.mean_state(0)][0]

    def inflated(self, variance: Any, p: Values, d: Past) -> Any:
        return variance * d[autoregression.covariance_state(0, 0)][0]

    def states(self, base: Mapping[str, Moment]) -> dict[str, Moment]:
        def level(p: Values, d: Past) -> Any:
            return np.where(d[_VARIANCE][0] < np.inf, d[_MEAN][0], np.nan)

        def step(p: Values, d: Past) -> dict[str, Any]:
            response = _response(self.model, d, 1)
            seen = 1.0 - np.isnan(response + d[_LEVEL][-1])
            error = np.where(seen > 0, response - d[_LEVEL][-1], 0.0)
            error /= np.where(seen > 0, d[_DEVIATION][-1], 1.0) if self.scaled else 1.0
            known = autoregression.take_in(d, len(self.rhos), seen, error)
            slopes = {lag: p[name] for lag, name in enumerate(self.rhos)}
            return known.predict(sum(slopes[i] * known.means[i] for i in slopes), slopes, 1.0)

        return {
            **base,
            _LEVEL: level if self.scaled else lambda p, d: d[_MEAN][0],
            **({_DEVIATION: lambda p, d: self.deviation(d, 0)[1]} if self.scaled else {}),
            **autoregression.as_states(step),
        }

    def presample(self) -> dict[str, Any]:
        def stationary(lag: int, p: Values, d: Past) -> Any:
            return autoregression.autocovariances(self.predictors(p), 1.0)[lag]

        optional = (*_response_columns(self.model), _LEVEL, *[_DEVIATION] * self.scaled)
        return dict.fromkeys(optional, np.nan) | {
            autoregression.covariance_state(i, j): partial(stationary, j - i)
            for i, j in autoregression.lag_pairs(len(self.rhos))
        }


@np.errstate(all="ignore")
def without_unweighted(
    model: Model, terms: Terms, weights: Callable[[Past], Any]
) -> Observations | None:
    """Return the data with no response where the weight is 0, so that no error is read there.

    Returns None if there is no such row, or if the model reads those responses as lags anyway.
    """
    [name], observations = model.response, terms.observations
    unweighted = np.atleast_2d(present(weights(terms.past))) + np.zeros(len(terms)) == 0
    if not unweighted.any() or _has_feedback(model._traits.parts.dynamics):
        return None
    if (differs := (unweighted != unweighted[0]).any(axis=0)).any():
        raise DataError(
            f"Only some series have a weight of 0 at {terms.describe(int(differs.argmax()))}. With "
            "AR errors, leave those responses empty instead."
        )
    response = observations.columns[name].copy()
    response[:, terms.rows[unweighted[0]]] = np.nan
    return replace(observations, columns={**observations.columns, name: response})


@np.errstate(all="ignore")
def meet_gaps(model: Model, terms: Terms) -> tuple[bool, Array | None]:
    """Say whether the errors of `model` must be carried across gaps, and which terms then count.

    They cannot be where the step after a gap depends on an error that is not seen: in a model that
    reads its past response, or whose innovations vary in size. Its terms are left out until the
    errors that they need are known.
    """
    parts = model._traits.parts
    assert parts.errors is not None
    plain, path = parts.dynamics, terms.observations.path[terms.rows]
    opens = np.append(True, path[1:] != path[:-1])
    resumes = (terms.run == 0) & ~opens
    weighted = np.ones((1, len(terms)), dtype=bool)
    if model.weights and _is_scaled(plain) and not (plain.variance and plain.weights):
        weighted = weighted & (present(model.weights(terms.past)) != 0)
    if weighted.all() and not resumes.any():
        return False, None
    variance = plain._structure.reads["variance"].series
    unknown = _has_feedback(plain) or (variance and not _is_scaled(plain))
    if not (unknown or parts.errors.of_truncated or parts.errors.order > limits.FILTER_LAGS):
        return True, None if weighted.all() else weighted
    if not weighted.all():
        raise DataError(
            f"The weight is 0 at {terms.describe(int(np.argwhere(~weighted)[0, 1]))}, which gives "
            f"an error of infinite variance to the autoregression of {model.name}. Leave that "
            "response empty instead."
        )
    after_gap = resumes[np.arange(len(terms)) - terms.run]
    needed = parts.errors.order + max((lag for name, lag in variance if name == "e"), default=0)
    return False, ~(after_gap & (terms.run < needed))[None]


def _is_scaled(model: Model) -> bool:
    """Say whether the errors are scaled by a variance without parameters or a past of its own."""
    structure = model._structure
    return (model.variance is not None or model.weights is not None) and not (
        structure.in_variance - structure.in_mean
        or any(name in ("e", "variance") for name, _ in structure.reads["variance"].series)
    )


def _has_feedback(model: Model) -> bool:
    """Say whether the past response reaches the model, but for the past errors in its variance."""
    reads, columns = model._structure.reads, _response_columns(model)
    return (
        any(lag and name in columns for name, lag in model._structure.inputs)
        or any(name in ("e", "variance") for name, _ in reads["mu"].series)
        or any(name in ("mu", "e", "variance") for x in model.states for name, _ in reads[x].series)
    )


def _response_columns(model: Model) -> list[str]:
    """Return the columns from which Z is computed."""
    return [name for name, _ in model.transform.series] if model.transform else [*model.response]


def _response(model: Model, d: Past, lag: int) -> Any:
    """Return Z as it was `lag` steps back."""
    earlier = Past(lambda name, further: d[name][-lag - further])
    return model.transform(earlier) if model.transform else earlier[model.response[0]][0]


def _as_given(model: Model, own: Sequence[str], d: Past) -> Past:
    """Return the past in which the series `own` are those of `model`, without AR errors."""

    def read(name: str, lag: int) -> Any:
        if name not in own:
            return d[name][-lag]
        if name == "mu":
            return d[_MEAN][-lag]
        if not lag:  # only a pre-sample rule may ask
            return _response(model, d, 0) - d[_MEAN][0]
        error = d[_BEGUN][-lag] * (d[_LAST_RESPONSE][1 - lag] - d[_MEAN][-lag])
        return error + d[_EARLY_ERROR][-lag] if "e" in model.presample else error

    return Past(read)


def _presample(model: Model, as_given: Callable[[Past], Past]) -> dict[str, Any]:
    """Return the rules of `model` under the new names."""

    def translated(rule: Any) -> Any:
        return (lambda p, d: rule(p, as_given(d))) if callable(rule) else rule

    given: Mapping[str, Any] = model.presample
    rules = {name: rule for name, rule in given.items() if name not in ("mu", "e")}
    if "mu" in model._structure.remembered:
        rules[_MEAN] = given.get("mu", lambda p, d: average(_response(model, d, 0)))
    for name, reader in ((_EARLY_ERROR, "mu"), ("e", "variance")):
        if "e" in given and "e" in dict(model._structure.reads[reader].series):
            rules[name] = given["e"]
    return {name: translated(rule) for name, rule in rules.items()}


def _initial(initial: Callable[[Values], Any], p: Values) -> Any:
    values = initial(p)
    if not isinstance(values, Mapping):
        return values
    return {_MEAN if name == "mu" else name: value for name, value in values.items()}
