"""What the count families share: their lags, and a linear fit to start from."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError
from clsebayes.models.linear import least_squares
from clsebayes.models.terms import Array


def chosen_lags(name: str, order: int | Iterable[int]) -> tuple[int, ...]:
    """Return the lags 1 to `order`, or those that it lists."""
    if isinstance(order, int | np.integer) and not isinstance(order, bool) and order >= 0:
        if order >= limits.PARAMETERS:
            raise LimitError(
                f"{name} = {order:,} is past the limit of {limits.PARAMETERS:,} parameters. To use "
                f"that lag alone, give a list: {name}=[{order}]."
            )
        return tuple(range(1, order + 1))
    lags = list(order) if isinstance(order, Iterable) and not isinstance(order, str) else [None]
    whole = all(isinstance(each, int | np.integer) and each > 0 for each in lags)
    if not whole or len(set(lags)) < len(lags):
        raise OptionError(
            f"{name} must be a number of lags, or a list of different lags from 1 up such as "
            f"[1, 12], but it is {order!r:.80}."
        )
    return tuple(sorted(int(each) for each in lags if each))


def slopes(response: Array, columns: Sequence[Any]) -> Array:
    """Return each replicate's least squares slopes, with an intercept: (replicate, column)."""
    centred = [
        each - each.mean(axis=1, keepdims=True) for each in np.broadcast_arrays(response, *columns)
    ]
    return least_squares(centred[1:], centred[0])[0]
