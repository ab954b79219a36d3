"""The stationary autoregression: its predictors, and its prediction across missing values."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from clsebayes.graph.scope import Moment, Past, Values


class Predictor(NamedTuple):
    """The best linear predictor from the last few values, and the partial autocorrelation."""

    weights: Sequence[Any]
    correlation: Any


def predictors(coefficients: Sequence[Any], limited: Callable[[Any], Any]) -> list[Predictor]:
    """Return the predictors from the last p, p - 1, ..., 1 values.

    This is the Durbin-Levinson recursion, run backwards. `limited` keeps each partial
    autocorrelation inside (-1, 1), as it is for a stationary process.
    """
    shorter = []
    while coefficients:
        last = limited(coefficients[-1])
        shorter.append(Predictor(coefficients, last))
        pairs = zip(coefficients[:-1], coefficients[-2::-1], strict=True)
        coefficients = [(weight + last * mirror) / (1 - last**2) for weight, mirror in pairs]
    return shorter


def autocovariances(longest_first: Sequence[Predictor], innovation: Any) -> list[Any]:
    """Return those from lag 0 to p - 1, for innovations of the given variance."""
    covariances = [innovation]
    for _, correlation in longest_first:
        covariances[0] = covariances[0] / (1 - correlation**2)
    for weights, correlation in longest_first[:0:-1]:
        pairs = zip((*weights[:-1], correlation), covariances[::-1], strict=True)
        covariances.append(sum(weight * covariance for weight, covariance in pairs))
    return covariances


def _mean(lag: int) -> str:
    return f"<error {lag}>"


def _covariance(first: int, second: int) -> str:
    return f"<errors {min(first, second)} {max(first, second)}>"


PREDICTED, UNCERTAINTY = _mean(0), _covariance(0, 0)
"""The states that hold the mean and the variance of the next error, given all that were seen."""


def across_gaps(names: Sequence[str], seen: str, last: str) -> Iterator[tuple[str, Moment]]:
    """Yield the states of the Kalman filter for errors that are seen exactly, or not at all.

    The filter holds the moments of the present error and of the p - 1 before it. `names` are the
    coefficients. The state `seen` is 1 if the last error is known, and `last` is then its value.
    """
    lags = range(len(names))

    def gain(lag: int, p: Values, d: Past) -> Any:
        return d[seen][0] * d[_covariance(0, lag)][-1] / d[UNCERTAINTY][-1] if lag else d[seen][0]

    def known(lag: int, d: Past) -> Any:
        """Return the mean of the error `lag` steps before the last, once that is taken in."""
        return d[_mean(lag)][-1] + d[f"<gain {lag}>"][0] * (d[last][0] - d[PREDICTED][-1])

    def remaining(first: int, second: int, p: Values, d: Past) -> Any:
        taken = d[f"<gain {first}>"][0] * d[_covariance(0, second)][-1]
        return d[_covariance(first, second)][-1] - taken

    def carried(lag: int, p: Values, d: Past) -> Any:
        return sum(p[names[i]] * d[f"<remaining {min(i, lag)} {max(i, lag)}>"][0] for i in lags)

    for lag in lags:
        yield f"<gain {lag}>", partial(gain, lag)
        for later in lags[lag:]:
            yield f"<remaining {lag} {later}>", partial(remaining, lag, later)
    for lag in lags:
        yield f"<shared {lag}>", partial(carried, lag)
    yield PREDICTED, lambda p, d: sum(p[names[lag]] * known(lag, d) for lag in lags)
    yield UNCERTAINTY, lambda p, d: 1 + sum(p[names[lag]] * d[f"<shared {lag}>"][0] for lag in lags)
    for lag in lags[:-1]:
        yield _mean(lag + 1), partial(lambda lag, p, d: known(lag, d), lag)
        yield _covariance(0, lag + 1), _copy(f"<shared {lag}>")
        for later in lags[lag:-1]:
            yield _covariance(lag + 1, later + 1), _copy(f"<remaining {lag} {later}>")


def first_moments(order: int, covariances: Callable[[Values], Sequence[Any]]) -> dict[str, Moment]:
    """Return the pre-sample rules that start the filter from the stationary `covariances`."""
    return {
        _covariance(first, second): partial(lambda lag, p, d: covariances(p)[lag], second - first)
        for second in range(order)
        for first in range(second + 1)
    }


def _copy(state: str) -> Moment:
    return lambda p, d: d[state][0]
