"""Autoregressions that switch between two regimes at a threshold in their own past (section 1)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.models import linear
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.scope import Past, Values
from clsebayes.models.terms import Array, Terms

_REGIMES = ("low_", "high_")
_SPREAD, _PROMISING = 100, 400


def SETAR(p: int = 1, delay: int | Sequence[int] | None = None, *, trim: float = 0.15) -> Model:
    """Return the self-exciting threshold autoregression with two regimes and one variance.

    The mean is low_intercept + sum low_ar_j y[-j] where y[-delay] <= threshold, and the same with
    ``high_`` elsewhere. The threshold is searched over the observed values. It has no standard
    error, and the errors of the coefficients take it as known, which holds in the limit if the mean
    jumps there. Hold the threshold or the delay with ``fit(..., fixed=...)``.

    A fit conditions on the first rows, as many as p or the longest delay. A simulation starts
    from 0.

    Parameters
    ----------
    p
        The number of past responses in each regime.
    delay
        The delays to search, by default 1 to p. With only one, ``delay`` is no parameter.
    trim
        The share of the observed values that is left out of the search at each end.
    """
    return replace(TARMA(p, 0, delay, trim=trim), name=f"SETAR({p})")


def TARMA(
    p: int = 1, q: int = 1, delay: int | Sequence[int] | None = None, *, trim: float = 0.15
) -> Model:
    """Return `SETAR` with q past errors in each regime, ``low_ma1`` .. and ``high_ma1`` ..

    The errors before the first term are 0, and a fit warns if the fitted errors do not forget that
    value along the observed path. One regime alone need not be invertible.
    """
    regressors = linear.arma_regressors(p, q, None, intercept=True)
    given = range(1, max(p, 1) + 1) if delay is None else delay
    listed = given if isinstance(given, Iterable) else [given]
    delays = sorted({linear.check_order("A delay", each, 1) for each in listed})
    if not delays:
        raise ModelError("delay is empty. Give one delay, or a list of those to search.")
    if not (isinstance(trim, Real) and 0 < trim < 0.5):
        raise ModelError(f"trim must lie between 0 and 0.5, as in 0.15, but it is {trim!r:.80}.")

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

    searched = [
        Parameter("threshold", candidates=lambda terms: _thresholds(terms, p, delays, trim))
    ]
    if len(delays) > 1:
        # Half a step of room makes each delay the nearest one over an equal range.
        searched.append(
            Parameter("delay", None, delays[0] - 0.5, delays[-1] + 0.5, lambda _: delays)
        )
    low, high = (linear.in_words(regressors, each) for each in _REGIMES)
    caution = (
        "The errors of the coefficients take the threshold as known. Where it was searched, that "
        "needs a clear jump in the mean: on a series without regimes they are too small."
    )
    return Model(
        mean=mean,
        parameters=[*(regime + name for regime in _REGIMES for name in regressors), *searched],
        start=start,
        initial=lambda values: 0.0,
        laws=("normal", "student-t"),
        doubts=doubts,
        name=f"TARMA({p}, {q})",
        description=f"mean = {low} if y[-{'delay' if delays[1:] else delays[0]}] <= threshold, "
        f"else {high}",
        cautions=dict.fromkeys(("clse", "qle", "ee", "mle"), caution),
    )


def _thresholds(terms: Terms, p: int, delays: Sequence[int], trim: float) -> Array:
    """Return the observed values within the trimmed range.

    For a long series they are thinned, to an even spread and those at which the two
    autoregressions fit best, so that the search grows with n and not with its square.
    """
    found = []
    for delay in delays:
        switch = terms.inputs["y", delay][0]
        order = np.argsort(switch)
        ranked, counts = switch[order], np.arange(1, len(switch))
        least = max(trim * len(switch), p + 1)
        splits = np.flatnonzero(
            (ranked[:-1] < ranked[1:]) & (counts >= least) & (counts[::-1] >= least)
        )
        if len(splits) > _SPREAD + _PROMISING:
            best = np.argsort(-_explained(terms, p, order, splits))[:_PROMISING]
            splits = splits[np.r_[best, np.linspace(0, len(splits) - 1, _SPREAD).astype(int)]]
        found.append(ranked[splits])
    return np.unique(np.concatenate(found))


def _explained(terms: Terms, p: int, order: Array, splits: Array) -> Array:
    """Return the sum of squares that the two regimes explain at each split of the sorted terms."""
    series = np.stack([terms.inputs["y", lag][0, order] for lag in (*range(1, p + 1), 0)], axis=1)
    rows = np.column_stack([np.ones(len(order)), (series - series.mean()) / series.std()])
    sums = np.cumsum(rows[:, :, None] * rows[:, None], axis=0)
    both = np.stack([sums[splits], sums[-1] - sums[splits]])
    cross = both[..., :-1, -1]
    solved = np.matvec(np.linalg.pinv(both[..., :-1, :-1], hermitian=True), cross)
    return np.vecdot(cross, solved).sum(axis=0)
