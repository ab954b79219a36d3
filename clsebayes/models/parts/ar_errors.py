"""Autoregressive errors for any model, by conditioning its mean on its own past errors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import comb
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.models.distributions.laws import stated_variance
from clsebayes.models.evaluation.dual import average
from clsebayes.models.evaluation.scope import Moment, Past, Values, present
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.families.arguments import check_order
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts.wrapping import cautioned
from clsebayes.models.probe import probe

# The states that are added. The given model's own mean, variance and pre-sample error:
_MEAN, _VARIANCE, _EARLY_ERROR = "base_mu", "base_variance", "base_e"
# Z_{k-1}; the error u_{k-1}; and a constant 1, whose lags are 0 before the start of a run.
_LAST_RESPONSE, _LAST_ERROR, _BEGUN = "last_response", "last_error", "run_begun"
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


def with_ar_errors(model: Model, order: int = 1) -> Model:
    """Return `model` with errors that follow an autoregression.

    The response is Z_k = g_k + sqrt(V_k) u_k, where g_k and V_k are those of `model`, and
    u_k = rho1 u_{k-1} + ... + eps_k. So the new conditional mean is
    g_k + sqrt(V_k) (rho1 u_{k-1} + ...), and the dispersion is the variance of the innovations
    eps_k. For a regression, the QLE is the iterated Prais-Winsten estimator.

    The errors are stationary from the start: each of the first `order` observations of a path, or
    after a gap, is predicted from those before it, with the larger variance that this leaves. The
    lags count rows, so the observations should be evenly spaced.

    A variance that has parameters or a recursion of its own, as in GARCH, is that of the
    innovations, and the autoregression is in the unscaled errors Z_k - g_k. The exact distributions
    of `model` no longer hold. The result has "normal" and "student-t", or for counts "poisson" and
    "negative-binomial", with a mean that is kept above g_k / 100.

    Parameters
    ----------
    model
        Any model with one response.
    order
        The number of past errors.

    Returns
    -------
    Model
        With the parameters of `model`, and then ``rho1`` and so on.

    Examples
    --------
    >>> import clsebayes as cb
    >>> trend = cb.Model.from_formula("y ~ a + b * step", {"a": 0, "b": 0})
    >>> model = cb.models.with_ar_errors(trend)
    >>> data = model.simulate({"a": 2, "b": 0.1, "rho1": 0.6}, n=5000, seed=1)
    >>> cb.fit(model, data).params[["b", "rho1"]].round(1).to_dict()
    {'b': 0.1, 'rho1': 0.6}
    """
    order = check_order("order", order, 1)
    rhos = [f"rho{lag}" for lag in range(1, order + 1)]
    _check(model, rhos)
    structure = model._structure
    scaled = not (
        structure.in_variance - structure.in_mean
        or any(name in ("e", "variance") for name, _ in structure.reads["variance"].series)
    )
    weighted = model.variance is not None or model.weights is not None
    counts = model.law().discrete
    # Where the errors are not scaled, the variance reads the innovations and its own past.
    inner, outer = partial(_as_given, model, ("mu", "e")), partial(_as_given, model, ("mu",))

    def base_variance(p: Values, d: Past) -> Any:
        variance = structure.equations["variance"](p, outer(d))
        return stated_variance(structure, Past(_reader(d, {("variance", 0): variance})))

    def deviation(d: Past, lag: int) -> tuple[Any, Any]:
        """Return sqrt(V) as a factor and as a divisor, which differ where the variance is 0."""
        if not (scaled and weighted):
            return 1.0, 1.0
        positive = d[_VARIANCE][-lag] > 0
        root = np.sqrt(np.where(positive, d[_VARIANCE][-lag], 1.0))
        return np.where(positive, root, 0.0), root

    def constant(value: float, p: Values, d: Past) -> float:
        # Reading all that the errors need makes it start afresh with them, after every gap.
        for name, lag in (*structure.inputs, (model.response[0], 1)):
            d[name][-max(lag, name in model.response)]
        return value

    def last_error(p: Values, d: Past) -> Any:
        return d[_BEGUN][-1] * (d[_LAST_RESPONSE] - d[_MEAN][-1]) / deviation(d, 1)[1]

    def mean(p: Values, d: Past) -> Any:
        predicted: Any = 0.0
        for lags, (weights, _) in enumerate(reversed(_predictors([p[x] for x in rhos])), 1):
            longer = sum(each * d[_LAST_ERROR][-at] for at, each in enumerate(weights))
            predicted = longer if lags == 1 else np.where(d[_BEGUN][-lags] > 0, longer, predicted)
        value = d[_MEAN] + deviation(d, 0)[0] * predicted
        return np.maximum(value, _FLOOR * d[_MEAN]) if counts else value

    def variance(p: Values, d: Past) -> Any:
        value = d[_VARIANCE][0] if scaled and weighted else base_variance(p, d)
        for weights, explained in _predictors([p[name] for name in rhos]):
            value = value / (1 - (1 - d[_BEGUN][-len(weights)]) * explained)
        return value

    def doubts(p: Values, terms: Terms) -> Iterator[str]:
        yield from model._traits.doubts(p, terms)
        persistence = max(each for _, each in _predictors([p[name] for name in rhos])) ** 0.5
        if 1 - persistence <= max(_FORGETTING / len(terms), 2 * (1 - _LARGEST)):
            yield (
                "The errors are not stationary, or forget too slowly for a series of this length, "
                "so the level of the mean is barely identified. Check the mean for a missing "
                "trend, or model the differences of the series."
            )

    states: dict[str, Moment] = {
        **model.states,
        _BEGUN: partial(constant, 1.0),
        _LAST_RESPONSE: lambda p, d: _response(model, d, 1),
        **({_EARLY_ERROR: partial(constant, 0.0)} if "e" in model.presample else {}),
        _MEAN: lambda p, d: model.mean(p, inner(d)),
        **({_VARIANCE: base_variance} if scaled and weighted else {}),
        _LAST_ERROR: last_error,
    }
    weights = model.weights
    if weights is None and model.variance is not None and not structure.in_variance:
        weights = _inverse_variance(model)
    transformed = any(each.untransformed for each in model.laws)
    cautions = cautioned(model, f"{_TRANSFORMED} {_SHORT}" if transformed else _SHORT)
    laws: Any = ("poisson", "negative-binomial") if counts else ("normal", "student-t")
    bounds = [comb(order, lag) * _LARGEST**lag for lag in range(1, order + 1)]
    past = " + ".join(f"{name} u[-{lag}]" for lag, name in enumerate(rhos, 1))
    return replace(
        model,
        mean=mean,
        variance=variance,
        parameters=(
            *model.parameters,
            *(Parameter(name, 0.0, -most, most) for name, most in zip(rhos, bounds, strict=True)),
        ),
        weights=weights,
        states=states,
        presample=_presample(model, inner),
        initial=model.initial and partial(_initial, model.initial),
        laws=laws,
        _traits=replace(
            model._traits,
            simulator=None,
            limit_law=None,
            cautions=cautions,
            doubts=doubts,
            reach=structure.mean_lags + order,
        ),
        name=f"{model.name}, AR({order}) errors",
        description="; ".join(filter(None, [model.description, f"errors u = {past} + eps"])),
    )


def _check(model: Model, rhos: Sequence[str]) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"with_ar_errors applies to a Model, but this is {model!r:.80}.")
    if len(model.response) > 1:
        raise ModelError(
            f"AR errors need one response, but {model.name} has {len(model.response)}. Model each "
            "response alone, or put lags of the responses in the means."
        )
    if model._traits.gaussian:
        raise ModelError(
            f"{model.name} is a filter, whose errors cannot have an autoregression. Give the AR "
            "errors to the hidden process: state_space(with_ar_errors(model))."
        )
    added = (_MEAN, _VARIANCE, _EARLY_ERROR, _LAST_RESPONSE, _LAST_ERROR, _BEGUN)
    taken = [name for name in rhos if name in model.names]
    taken += [name for name in added if name in (*model.states, *model.covariates)]
    if taken:
        raise ModelError(
            f"{model.name} already has a {taken[0]!r}, which AR errors add. Rename it; or, if the "
            "model has AR errors, give the plain model a higher order."
        )


def _predictors(rho: list[Any]) -> list[tuple[list[Any], Any]]:
    """Return the best linear predictors of u from its last p, p - 1, ..., 1 values.

    Each comes with its squared partial autocorrelation. This is the Durbin-Levinson recursion, run
    backwards.
    """
    found = []
    while rho:
        last = np.minimum(np.maximum(rho[-1], -_LARGEST), _LARGEST)
        found.append((rho, last**2))
        pairs = zip(rho[:-1], rho[-2::-1], strict=True)
        rho = [(each + last * mirror) / (1 - last**2) for each, mirror in pairs]
    return found


def _reader(d: Past, known: Mapping[tuple[str, int], Any]) -> Callable[[str, int], Any]:
    return lambda name, lag: present(known[name, lag]) if (name, lag) in known else d[name][-lag]


def _response(model: Model, d: Past, lag: int) -> Any:
    """Return Z as it was `lag` steps back."""
    earlier = Past(lambda name, further: d[name][-lag - further])
    return present(model.transform(earlier) if model.transform else earlier[model.response[0]])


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


def _inverse_variance(model: Model) -> Callable[[Past], Any]:
    """Return the weights that the CLSE of `model` has by default, where V is free of parameters."""
    return lambda d: 1 / model._structure.equations["variance"](Values({}), d)


def _presample(model: Model, as_given: Callable[[Past], Past]) -> dict[str, Any]:
    """Return the rules of `model` under the new names, and rules that keep the first row."""

    def translated(rule: Any) -> Any:
        return (lambda p, d: rule(p, as_given(d))) if callable(rule) else rule

    structure = model._structure
    lagged = {
        equation: {name for name, lag in reads.series if lag}
        for equation, reads in structure.reads.items()
    }
    rules = {name: rule for name, rule in model.presample.items() if name not in ("mu", "e")}
    if "mu" in structure.remembered:
        rules[_MEAN] = model.presample.get("mu", lambda p, d: average(_response(model, d, 0)))
    if "e" in model.presample:
        readers = {_EARLY_ERROR: "mu", "e": "variance"}
        rules |= {name: model.presample["e"] for name, by in readers.items() if "e" in lagged[by]}
    conditioned = {name for name, lag in structure.inputs if lag}
    needed = probe("transform", lambda p, d: _response(model, d, 1), ()).series
    unseen = {name: _UNSEEN for name, _ in needed if name not in conditioned}
    return unseen | {name: translated(rule) for name, rule in rules.items()}


def _initial(initial: Callable[[Values], Any], p: Values) -> Any:
    found = initial(p)
    if not isinstance(found, Mapping):
        return found
    return {_MEAN if name == "mu" else name: each for name, each in found.items()}
