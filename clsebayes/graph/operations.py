"""What functions may do beyond elementwise NumPy, on arrays and on nodes alike."""

from collections.abc import Callable, Sequence

import numpy as np

from clsebayes.graph.nodes import Value
from clsebayes.graph.program import operate
from clsebayes.graph.scope import present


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
