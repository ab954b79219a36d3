"""The arguments that the built-in models share, checked in one way: orders, names and switches."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError
from clsebayes.graph.scope import Key
from clsebayes.models.parameter import check_size

Covariates = str | Iterable[str] | Mapping[str, int | Iterable[int]] | None


def check_switch(name: str, value: Any) -> None:
    """Raise an `OptionError` unless `value` is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, but it is {value!r:.80}.")


def check_order(name: str, order: Any, least: int = 0) -> int:
    """Return an order or a lag as an int, or say why it cannot be one."""
    if not _whole(order) or order < least:
        raise OptionError(f"{name} must be a whole number from {least} up, not {order!r:.80}.")
    if order > limits.PARAMETERS:
        raise LimitError(f"{name} is {order:,}, past the limit of {limits.PARAMETERS:,}.")
    return int(order)


def chosen_lags(name: str, order: Any) -> tuple[int, ...]:
    """Return the lags 1 to `order`, or those that it lists."""
    if _whole(order) and order >= 0:
        advice = f"To use that lag alone, give a list: {name}=[{order}]."
        check_size(order + 1, f"A model with {name} = {order:,}", advice)
        return tuple(range(1, order + 1))
    lags = entries(order)
    if not all(_whole(each) and each > 0 for each in lags) or len(set(lags)) < len(lags):
        raise OptionError(
            f"{name} must be a number of lags, or a list of different lags from 1 up such as "
            f"[1, 12], but it is {order!r:.80}."
        )
    return tuple(sorted(int(each) for each in lags))


def order_in_words(lags: Iterable[int]) -> str:
    """Return the shortest argument for which `chosen_lags` gives `lags`."""
    lags = list(lags)
    return str(len(lags) if max(lags, default=0) == len(lags) else lags)


def response_names(response: Any) -> list[str]:
    """Return two or more responses, from their names or from their number: y1, y2 and so on."""
    if _whole(response) and response >= 2:
        return [f"y{index + 1}" for index in range(check_order("response", response))]
    names = entries(response)
    if len(names) < 2 or not all(isinstance(each, str) for each in names):
        raise OptionError(
            "response must be a number from 2 up, or two or more names of columns as in "
            f"['a', 'b'], but it is {response!r:.80}."
        )
    return names


def covariate_regressors(
    covariates: Covariates, taken: Iterable[str]
) -> dict[str, tuple[Key, ...]]:
    """Return a regressor for each column and lag, named ``x`` at lag 0 and else ``x_lag1`` .."""
    columns = [] if covariates is None else entries(covariates)
    if not all(isinstance(each, str) for each in columns):
        raise OptionError(
            "covariates must be names of columns, as in 'x', ['x', 'z'] or {'x': [1, 2]}, but it "
            f"is {covariates!r:.80}."
        )
    given: Any = covariates if isinstance(covariates, Mapping) else dict.fromkeys(columns, 0)
    regressors: dict[str, tuple[Key, ...]] = {}
    used = {"mu", "e", "variance", *taken}
    for column, lags in given.items():
        what = f"A lag of {column!r}"
        listed = list(lags if isinstance(lags, Iterable) else range(check_order(what, lags) + 1))
        if not listed:
            raise OptionError(f"{column!r} has no lags. Give [0] for its present value.")
        for lag in dict.fromkeys(check_order(what, each) for each in listed):
            name = f"{column}_lag{lag}" if lag else column
            if column in used or name in regressors:
                raise OptionError(f"The model already uses the name {column!r}. Rename the column.")
            regressors[name] = ((column, lag),)
    return regressors


def _whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def entries(given: Any) -> list[Any]:
    """Return the entries of a collection, or a list of the one value."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
