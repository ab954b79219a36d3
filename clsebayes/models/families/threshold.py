"""Autoregressions that switch between two regimes at a threshold in their own past (section 1)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from clsebayes.errors import OptionError
from clsebayes.graph.operations import lagged
from clsebayes.graph.scope import Past, Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.families import linear
from clsebayes.models.families.arguments import check_order, entries
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.traits import Traits

_REGIMES = ("low_", "high_")
_SPREAD, _PROMISING = 100, 400
_HOPELESS, _NEIGHBOURS = 40.0, 5
_CAUTIONS = dict.fromkeys(
    ("clse", "qle", "ee", "mle"),
    "The standard errors take the threshold as known. Where it was searched, they are too small "
    "unless the mean jumps clearly; the default intervals and a posterior allow for that.",
)


def SETAR(p: int = 1, *, delay: int | Sequence[int] | None = None, trim: float = 0.15) -> Model:
    """Return the self-exciting threshold autoregression with two regimes and one variance.

    The mean is low_intercept + sum low_ar_j y[-j] where y[-delay] <= threshold, and the same with
    ``high_`` elsewhere. The threshold is searched over the observed values. It has no standard
    error, and those of the coefficients take it as known. Their default intervals and their
    posterior allow for its doubt. Fix the threshold or the delay with ``fit(..., fixed=...)``.

    A fit conditions on as many rows as p or the longest delay. A simulation starts from 0.

    Parameters
    ----------
    p
        The number of past responses in each regime.
    delay
        The delays to search, by default 1 to p. With only one, ``delay`` is no parameter.
    trim
        The share of the observed values that is left out of the search at each end.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.SETAR(1)
    >>> truth = {"low_intercept": 2, "low_ar1": 0.3, "high_intercept": -2, "high_ar1": 0.3}
    >>> data = model.simulate(truth | {"threshold": 0.5}, n=1000, seed=1)
    >>> round(float(cb.fit(model, data).params["threshold"]), 1)
    0.5
    """
    return replace(TARMA(p, 0, delay=delay, trim=trim), name=f"SETAR({p})")


def TARMA(
    p: int = 1, q: int = 1, *, delay: int | Sequence[int] | None = None, trim: float = 0.15
) -> Model:
    """Return `SETAR` with q past errors in each regime, ``low_ma1`` .. and ``high_ma1`` ..

    The errors before the first observation are 0, and a fit warns if the fitted errors do not
    forget that value along the observed path. Each ``ma`` is bounded as in `ARMAX`. The search
    leaves out the ends of the range at which long autoregressions lose over 40 in deviance.

    Parameters
    ----------
    p, q
        The number of past responses and of past errors in each regime.
    delay, trim
        The search, as in `SETAR`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.TARMA(1, 1)
    >>> low = {"low_intercept": 2, "low_ar1": 0.3, "low_ma1": 0.4}
    >>> high = {"high_intercept": -2, "high_ar1": 0.3, "high_ma1": -0.2}
    >>> data = model.simulate(low | high | {"threshold": 0}, n=5000, seed=1)
    >>> fit = cb.fit(model, data, fixed={"threshold": 0})
    >>> fit.params[["low_ma1", "high_ma1"]].round(1).to_dict()
    {'low_ma1': 0.4, 'high_ma1': -0.2}
    """
    regressors = linear.arma_regressors(p, q, intercept=True)
    given = range(1, max(p, 1) + 1) if delay is None else delay
    delays = sorted({check_order("A delay", lag, 1) for lag in entries(given)})
    if not delays:
        raise OptionError("delay is empty. Give one delay, or a list of those to search.")
    if not (isinstance(trim, Real) and 0 < trim < 0.5):
        raise OptionError(f"trim must lie between 0 and 0.5, as in 0.15, but it is {trim!r:.80}.")

    def is_low(values: Values, d: Past) -> Any:
        switch = d.y[-delays[0]]
        for shorter, longer in pairwise(delays):
            switch = np.where(values.delay > (shorter + longer) / 2, d.y[-longer], switch)
        return switch <= values.threshold

    def mean(values: Values, d: Past) -> Any:
        low, high = (linear.linear_sum(regressors, values, d, each) for each in _REGIMES)
        return np.where(is_low(values, d), low, high)

    def start(terms: Terms) -> dict[str, Array]:
        # The search takes the first candidate, in which the errors have no effect.
        common = linear.regression_start(regressors, terms)
        return {regime + name: each for regime in _REGIMES for name, each in common.items()}

    def doubts(values: Values, terms: Terms) -> Iterator[str]:
        if len(delays) > 1 and values.delay not in delays:
            yield f"The delay {values.delay:g} is not one of {delays}, so the nearest was used."
        low = is_low(values, terms.past)
        varying = {
            name: np.where(low, *(values[regime + name] for regime in _REGIMES))
            for name in regressors
        }
        yield from linear.invertibility(regressors, Values(varying), terms)

    def thresholds(terms: Terms) -> Array:
        return np.unique(np.concatenate([_thresholds(terms, p, q, lag, trim) for lag in delays]))

    searched = [Parameter("threshold", candidates=thresholds)]
    if len(delays) > 1:
        # Half a step of room makes each delay the nearest one over an equal range.
        bounds = delays[0] - 0.5, delays[-1] + 0.5
        searched.append(Parameter("delay", None, *bounds, candidates=lambda _: delays))
    low, high = (linear.in_words(regressors, each) for each in _REGIMES)
    return Model(
        mean=mean,
        parameters=[*(regime + name for regime in _REGIMES for name in regressors), *searched],
        bounds=linear.moving_average_bounds(q, "low_") | linear.moving_average_bounds(q, "high_"),
        start=start,
        initial=lambda values: 0.0,
        laws=("normal", "student-t"),
        name=f"TARMA({p}, {q})",
        description=f"mean = {low} if y[-{'delay' if delays[1:] else delays[0]}] <= threshold, "
        f"else {high}",
        _traits=Traits(doubts=doubts, cautions=_CAUTIONS),
    )


def _thresholds(terms: Terms, p: int, q: int, delay: int, trim: float) -> Array:
    """Return the observed values within the trimmed range that are worth a fit.

    Running sums give the fit of two autoregressions at every split at once. With a moving average,
    whose fits are costly, longer autoregressions rule out the ends of the range where they fit far
    worse. A long series is thinned to the best splits and an even spread, so that the search grows
    with n and not with its square.
    """
    order = np.argsort(terms.inputs["y", delay][0])
    ranked, below = terms.inputs["y", delay][0, order], np.arange(1, len(terms))
    roomy = np.minimum(below, below[::-1]) >= max(trim * len(terms), p + q + 1)
    splits = np.flatnonzero((ranked[:-1] < ranked[1:]) & roomy)
    if len(splits) <= (2 * _NEIGHBOURS if q else _SPREAD + _PROMISING):
        return ranked[splits]
    loss = _deviances(terms, p + 3 * q, order, splits)
    if q:
        near = np.flatnonzero(~(loss > loss.min() + _HOPELESS))
        kept = slice(max(near[0] - _NEIGHBOURS, 0), near[-1] + _NEIGHBOURS + 1)
        splits, loss = splits[kept], loss[kept]
    spread = np.linspace(0, len(splits) - 1, _SPREAD).astype(int)
    return ranked[splits[np.r_[np.argsort(loss)[:_PROMISING], spread]]]


def _deviances(terms: Terms, depth: int, order: Array, splits: Array) -> Array:
    """Return n log(sum of squares) for two autoregressions, at each split of the sorted terms."""
    response = terms.responses[0]
    lags = [
        terms.inputs.get(("y", lag), lagged(response, lag, response.mean(), terms.run))
        for lag in range(1, depth + 1)
    ]
    series = np.vstack([*lags, response]).T[order]
    rows = np.column_stack([np.ones(len(order)), (series - series.mean()) / (series.std() or 1)])
    sums = np.cumsum(rows[:, :, None] * rows[:, None], axis=0)
    both = np.stack([sums[splits], sums[-1] - sums[splits]])
    cross, ridge = both[..., :-1, -1], 1e-10 * np.eye(depth + 1)
    solved = np.linalg.solve(both[..., :-1, :-1] + ridge, cross[..., None])[..., 0]
    squares = sums[-1, -1, -1] - np.vecdot(cross, solved).sum(axis=0)
    return len(order) * np.log(np.maximum(squares, 1e-300))
