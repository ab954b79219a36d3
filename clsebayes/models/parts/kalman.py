"""The Kalman filter, written as the states of a model, and the smoother that reads them.

A nonlinear mean is linearised at the filtered values, which makes this the extended filter.

A diffuse start conditions on the first p observations. Each is its own prediction, with variance 0,
which leaves it out of the fit as one that the past settles.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from clsebayes.graph.scope import Moment, Past, Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.parts import autoregression, hidden_step
from clsebayes.models.parts.autoregression import covariance_state, lag_pairs, mean_state, take_in
from clsebayes.models.parts.hidden_step import HiddenStep, OfHidden
from clsebayes.models.parts.named import DISPERSION, NOISE
from clsebayes.models.parts.wrapping import modelled
from clsebayes.models.structure import Structure
from clsebayes.models.traits import Smoothed

_DIFFUSE, _SEEN, _LAST, _ERROR = "<diffuse>", "<seen>", "<last>", "<error variance>"
# These are 0, so that their past shows a pre-sample value during the first steps of a run.
_EARLY, _PRESENT, _SPREAD, _CALM = "<early>", "<present>", "<spread>", "<calm>"


@dataclass(frozen=True, eq=False)
class Filter:
    """The filter of a hidden process. Its methods take ``p`` and ``d``, as a model's do."""

    process: Structure
    step: HiddenStep
    dispersion: float | None  # the process's phi, or None if it is a parameter
    noise: float | str | None  # the variance of an observation, its column, or None likewise
    reporting: float  # the probability that each hidden unit is counted
    first: str  # "stationary", "diffuse", or "auto" to let the series decide

    @property
    def order(self) -> int:
        """The number of lags."""
        return len(self.step.slopes)

    def mean(self, p: Values, d: Past) -> Any:
        """Return the best linear predictor of the observation."""
        predicted = self.reporting * d[mean_state(0)][0]
        return np.where(d[_DIFFUSE][0] > 0, d[_PRESENT][-self.order], predicted)

    def variance(self, p: Values, d: Past) -> Any:
        """Return the variance of that predictor's error."""
        total = self.reporting**2 * d[covariance_state(0, 0)][0] + d[_ERROR][0]
        if self.process.nonnegative:
            d.mu[0]  # a variance that follows the level tells a forecast to stay above 0
        return total * (1 - d[_DIFFUSE][0])

    def error_variance(self, p: Values, d: Past, lag: int = 0) -> Any:
        """Return the variance of an observation given the hidden process, `lag` steps back."""
        noise: Any = p[NOISE] if self.noise is None else self.noise
        if isinstance(noise, str):
            noise = np.where(np.isnan(d[noise][-lag]), 0.0, d[noise][-lag])
        if self.reporting == 1:
            return noise
        units = np.maximum(d[mean_state(0)][-lag], 0.0)
        return noise + self.reporting * (1 - self.reporting) * units

    def states(self) -> dict[str, Moment]:
        """Return the filter's equations, in the order in which one step evaluates them."""
        moments = autoregression.as_states(self._step)
        return {**dict(self._bookkeeping()), **moments, _ERROR: self.error_variance}

    def presample(self) -> dict[str, float | Moment]:
        """Return the values before a run. NaN lets the filter see what is missing."""
        rules: dict[str, float | Moment] = {self.process.response[0]: np.nan, _EARLY: 1.0}
        if isinstance(self.noise, str):
            rules[self.noise] = np.nan
        rules[_PRESENT] = lambda p, d: self.observed(d, 0)
        rules[_SPREAD] = lambda p, d: hidden_step.spread(self.observed(d, 0))
        if self.first == "diffuse":
            rules[covariance_state(0, 0)] = rules[_SPREAD]
            means = map(mean_state, range(self.order))
            return rules | dict.fromkeys(means, lambda p, d: self._guess(self.observed(d, 0)))
        rules[_CALM] = self._calm if self.first == "auto" else 1.0
        for i, j in lag_pairs(self.order):
            rules[mean_state(i)] = partial(self._first_moment, 0)
            rules[covariance_state(i, j)] = partial(self._first_moment, 1 + j - i)
        return rules

    def observed(self, d: Past, lag: int) -> Any:
        """Return the response `lag` steps back, on the scale on which it is modelled."""
        return modelled(self.process, d[self.process.response[0]][-lag])

    def _bookkeeping(self) -> Iterator[tuple[str, Moment]]:
        response = self.process.response[0]

        def seen(p: Values, d: Past) -> Any:
            last = d[response][-1]
            return 1.0 - np.isnan(last + d[self.noise][-1] if isinstance(self.noise, str) else last)

        def marker(p: Values, d: Past) -> float:
            # By reading what the filter reads, it starts afresh at the same gaps.
            for name, lag in (*self.step.series, *((response, x + 1) for x in range(self.order))):
                d[name][-lag]
            return 0.0

        def held(p: Values, d: Past) -> float:
            # Every moment crosses gaps for the smoother, also one that the next step ignores.
            for i, j in lag_pairs(self.order):
                d[mean_state(i)][-1], d[covariance_state(i, j)][-1]
            return 0.0

        def diffuse(p: Values, d: Past) -> Any:
            early = d[_EARLY][-self.order]
            return early if self.first == "diffuse" else early - d[_CALM][-self.order]

        yield _SEEN, seen
        yield _LAST, lambda p, d: np.where(d[_SEEN][0] > 0, self.observed(d, 1), 0.0)
        for name in (_EARLY, _PRESENT, _SPREAD, *[_CALM] * (self.first != "diffuse")):
            yield name, marker
        yield _DIFFUSE, diffuse
        yield "<held>", held

    def _step(self, p: Values, d: Past) -> dict[str, Any]:
        """Take in the last observation, and predict. A diffuse step looks at the present one."""
        step, order, share = self.step, self.order, self.reporting
        noise, diffuse = self.error_variance(p, d, 1), d[_DIFFUSE][0] > 0
        known = take_in(d, order, d[_SEEN][0], d[_LAST][0], noise, share, d[_DIFFUSE][-1])

        def at_known(function: OfHidden) -> Any:
            return function(p, d, lambda lag: known.means[lag - 1])

        slopes = {i: np.where(diffuse, 0.0, at_known(x)) for i, x in enumerate(step.slopes) if x}
        mean = np.where(diffuse, self._guess(d[_PRESENT][-order]), at_known(step.mean))
        vague = d[_SPREAD][-order] / share**2
        added = np.where(diffuse, vague, self._scale(p) * at_known(step.variance))
        return {f"<slope {i}>": slopes[i] for i in slopes} | known.predict(mean, slopes, added)

    def _scale(self, p: Values) -> Any:
        return p[DISPERSION] if self.dispersion is None else self.dispersion

    def _first_moment(self, index: int, p: Values, d: Past) -> Any:
        z = self.observed(d, 0) / self.reporting
        return hidden_step.first_moments(self.step, p, d, self._scale(p), z)[index]

    def _guess(self, observed: Any) -> Any:
        """Return the hidden value that an observation suggests. Unseen units may remain after 0."""
        return observed if self.reporting == 1 else np.maximum(observed, 1.0) / self.reporting

    def _calm(self, p: Values, d: Past) -> Any:
        z = self.observed(d, 0)
        return hidden_step.looks_stationary(z, d[_LAST][0], d[_SEEN][0], d[_EARLY][-1])

    def smooth(self, trace: Trace, terms: Terms) -> Smoothed:
        """Return the hidden process given all the observations, by Rauch, Tung and Striebel."""
        timeline, order, share = terms.timeline, self.order, self.reporting
        bridge = timeline.bridges.get(mean_state(0)) if timeline else None
        rows, run, whole = timeline.terms if timeline else terms.rows, terms.run, trace
        seen = np.ones(len(rows), dtype=bool)
        if bridge:
            rows, run, whole = bridge.rows, bridge.run, trace.on(mean_state(0))
            seen = np.isin(rows, timeline.terms if timeline else ())
        length, every = len(rows), range(order)

        def table(*names: str) -> Array:
            return np.stack([(whole.read(x, 0) + np.zeros((1, length)))[0] for x in names], axis=1)

        predicted, diffuse = table(*map(mean_state, every)), table(_DIFFUSE)[:, 0] > 0
        spread = np.stack([table(*(covariance_state(i, j) for j in every)) for i in every], axis=1)
        z, noise = np.zeros((2, length))
        z[seen], noise[seen] = trace.responses[0][0], np.ravel(trace.read(_ERROR, 0))
        gain = share * spread[:, 0] / (share**2 * spread[:, :1, 0] + noise[:, None])
        gain[diffuse] = np.eye(order)[0] / share
        gain[~seen] = 0.0
        mean = predicted + gain * np.where(seen, z - share * predicted[:, 0], 0.0)[:, None]
        covariance = spread - share * gain[:, :, None] * spread[:, None, 0]
        covariance[seen, 0, 0] = (gain[:, 0] * noise / share)[seen]

        transition = np.tile(np.eye(order, k=-1), (length, 1, 1))
        for i in every:
            if self.step.slopes[i]:
                transition[:, 0, i] = table(f"<slope {i}>")[:, 0]
        back = covariance[:-1] @ transition[1:].mT @ np.linalg.pinv(spread[1:], hermitian=True)
        back[run[1:] == 0] = 0.0
        for k in range(length - 2, -1, -1):
            mean[k] += back[k] @ (mean[k + 1] - predicted[k + 1])
            covariance[k] += back[k] @ (covariance[k + 1] - spread[k + 1]) @ back[k].T
        sd = np.sqrt(np.maximum(covariance[:, 0, 0], 0.0))
        return Smoothed(rows, run, mean[:, 0], sd, share)
