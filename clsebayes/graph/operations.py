"""What functions may do beyond elementwise NumPy, on arrays and on nodes alike."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.nodes import Value, as_node, leaves
from clsebayes.graph.program import operate
from clsebayes.graph.scope import Column, present
from clsebayes.graph.splines import Request


def average(value: Value) -> Value:
    """Return a mean over the observations of the sample, for use in a pre-sample rule.

    Parameters
    ----------
    value
        An expression in the parameters and the data, such as ``d.y**2``.

    Returns
    -------
    array-like
        One mean for each series.
    """
    return operate("average", present(value))


def s(x: Value, k: int | None = None, period: float | None = None) -> Value:
    """Return an unknown smooth function of `x`, which averages 0 over the data.

    Parameters
    ----------
    x
        A column, a lag or an expression in those, with no parameter.
    k
        The number of cubic B-splines, which caps how much it can bend. By default 30, up to 60 for
        many distinct values, and no more than those or than a third of the observations.
    period
        The length after which it repeats, in the units of `x`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> cb.Model(lambda p, d: p.a + cb.math.s(d.day, period=365.25), parameters={"a": 0}).names
    ('a',)
    """
    if k is not None and not (isinstance(k, Real) and k >= 5 and k % 1 == 0):
        raise ModelError(f"k must be a whole number of B-splines, at least 5, not {k!r:.40}.")
    if period is not None and not (isinstance(period, Real) and 0 < period < np.inf):
        raise ModelError(f"The period of a smooth must be a number above 0, not {period!r:.40}.")
    return smooth(x, Request(k and int(k), period and float(period)))


def smooth(x: Value, request: Request) -> Value:
    """Do the work of `s`."""
    x = as_node(present(x))
    if leaves([x], "parameter", "smooth") or not leaves([x], "series"):
        raise ModelError("The argument of a smooth must come from the data, with no parameter.")
    return operate("smooth", x, detail=request)


def lagsum(series: Any, weights: Mapping[int, Value]) -> Value:
    """Return the sum over lags of a weight times the series at that lag.

    Before its first row the series counts as 0, so a fit uses it from the start. A missing value
    still rules out the rows that need it.

    Parameters
    ----------
    series
        A column, such as ``d.cases``.
    weights
        By lag, from 1 up: numbers, or expressions in the parameters.

    Examples
    --------
    >>> import clsebayes as cb
    >>> weights = {1: 0.5, 2: 0.5}
    >>> model = cb.Model(lambda p, d: p.R * cb.math.lagsum(d.y, weights), parameters={"R": 1})
    >>> cb.fit(model, [4, 5, 8, 13]).nobs
    3
    """
    if not (isinstance(series, Column) and hasattr(weights, "items") and len(weights)):
        raise ModelError("lagsum takes a column and its weights by lag, as in {1: 0.6, 2: 0.4}.")
    total = 0.0
    for lag, weight in weights.items():
        if not (isinstance(lag, Real) and lag >= 1 and lag % 1 == 0):
            raise ModelError(
                f"The lags of lagsum are whole numbers from 1, but one is {lag!r:.40}."
            )
        earlier = series[-int(lag)]
        total = total + present(weight) * np.where(np.isnan(earlier), 0.0, earlier)
    return total


def pick(index: Value, values: Sequence[Value]) -> Value:
    """Return ``values[index]`` at each observation, or 0 where the index is none of theirs."""
    return operate("pick", *present([index, *values]))


def sum_over(term: Callable[[Value], Value], count: int, like: Value) -> Value:
    """Return the sum of the elementwise ``term(j)`` for j below `count`.

    `term` gets every j at once, on a leading axis. `like` is any value of the shape of one term.
    """
    index = operate("index", like, detail=count)
    return operate("sum", term(index), index)


def lagged(value: Value, lag: int, fill: Value, run: Value) -> Value:
    """Return `value` as it was `lag` observations before, or `fill` where the `run` is shorter."""
    return np.where(run < lag, fill, operate("shift", value, detail=lag))


def take(value: Value, places: Value) -> Value:
    """Return `value` at the given observations, unless it is the same at all."""
    return operate("take", value, places)
