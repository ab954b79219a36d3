"""An autoregression: its stationary moments, and one step of its Kalman filter.

With p lags the filter holds the means and covariances of (x_k, ..., x_{k-p+1}), as states of a
model. A state may read only past observations, so step k first takes in observation k - 1, and
then predicts x_k.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from clsebayes.graph.nodes import Value, as_node, leaf
from clsebayes.graph.record import Recorded
from clsebayes.graph.scope import Computed, Past, Values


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


def mean_state(lag: int) -> str:
    """Return the name of the predicted mean of x, `lag` steps back."""
    return f"<predicted {lag}>"


def covariance_state(first: int, second: int) -> str:
    """Return the name of the predicted covariance of x at two lags."""
    return f"<predicted {min(first, second)} {max(first, second)}>"


def lag_pairs(order: int) -> list[tuple[int, int]]:
    """Return the lags of each covariance that the filter holds."""
    return [(first, second) for second in range(order) for first in range(second + 1)]


class Updated(NamedTuple):
    """The moments of the last p values of x, given the observations up to the last."""

    means: list[Value]
    covariances: dict[tuple[int, int], Value]

    def predict(self, mean: Value, slopes: Mapping[int, Value], added: Value) -> dict[str, Value]:
        """Return the states, from the next `mean`, its slopes in `means` and the new variance."""
        shared = [
            sum(slope * self.covariances[min(i, j), max(i, j)] for i, slope in slopes.items())
            for j in range(len(self.means))
        ]
        states = {mean_state(lag): value for lag, value in enumerate([mean, *self.means[:-1]])}
        states[covariance_state(0, 0)] = sum(slopes[j] * shared[j] for j in slopes) + added
        for i, j in lag_pairs(len(self.means))[1:]:
            states[covariance_state(i, j)] = self.covariances[i - 1, j - 1] if i else shared[j - 1]
        return states


def take_in(
    d: Past,
    order: int,
    seen: Value,
    last: Value,
    noise: Value = 0.0,
    share: float = 1.0,
    diffuse: Value = 0.0,
) -> Updated:
    """Correct the last prediction by an observation, `last`, of share x plus an error.

    `seen` is 1 if there is one, and else 0, as `last` is then. `noise` is the error's variance.
    Where `diffuse` is 1, the observation replaces its prediction outright.
    """
    means = [d[mean_state(lag)][-1] for lag in range(order)]
    prior = {lags: d[covariance_state(*lags)][-1] for lags in lag_pairs(order)}
    # With nothing seen these are 0 and 1, so that the prediction stands.
    loading, kept = share**2 * seen, seen * noise + (1 - seen)
    total = loading * prior[0, 0] + kept * (1 - seen * diffuse)
    ratios = [prior[0, lag] / total for lag in range(order)]
    innovation = share * last - loading * means[0]
    return Updated(
        [mean + ratio * innovation for mean, ratio in zip(means, ratios, strict=True)],
        {
            # The second form does not cancel where the noise is small.
            (i, j): prior[i, j] - ratios[j] * loading * prior[0, i] if i else ratios[j] * kept
            for i, j in prior
        },
    )


def as_states(step: Callable[[Values, Past], Mapping[str, Value]]) -> dict[str, Recorded]:
    """Return a function for each value that `step` gives, which reads only what that one needs."""
    p = Computed(lambda name: leaf("parameter", name))
    values = step(p, Past(lambda name, lag: leaf("series", (name, lag))))
    return {name: Recorded.of(as_node(value)) for name, value in values.items()}
