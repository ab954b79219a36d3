"""Running a model's equations over all terms at once, in any arithmetic."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from clsebayes.models.evaluation.dual import average, plain
from clsebayes.models.evaluation.scope import Key, Moment, Past, Values, present
from clsebayes.models.structure import Structure

Step = Callable[[Mapping[Key, Any], Mapping[int, Any]], Any]
"""One step of a recursion, from its inputs and from its own past by lag."""


class History(Protocol):
    """The two operations that look along time, which each arithmetic provides."""

    def lagged(self, value: Any, lag: int, fill: Any) -> Any:
        """Return `value` as it was `lag` terms before, or `fill` before the start of a run."""

    def solve(self, step: Step, inputs: Mapping[Key, Any], lags: Sequence[int], fill: Any) -> Any:
        """Return x such that ``x = step(inputs, {lag: lagged(x, lag, fill)})``.

        `step` is elementwise, so it may be given one term of each input or all of them.
        """


class Trace:
    """A model's series at given parameter values, each computed when it is first read."""

    def __init__(
        self,
        structure: Structure,
        values: Mapping[str, Any],
        inputs: Mapping[Key, Any],
        responses: Sequence[Any],
        history: History,
    ) -> None:
        self.structure = structure
        self.p = Values(values)
        self.inputs = inputs
        self.responses = responses
        self.history = history
        self.known: dict[Key, Any] = {}
        self._presample: dict[str, Any] = {}

    def call(self, function: Moment) -> Any:
        """Return a function of the parameters and the past at every term."""
        return present(function(self.p, Past(self.read)))

    def means(self) -> list[Any]:
        """Return the conditional mean of each response."""
        return [self.read(name, 0) for name in self.structure.means]

    def read(self, name: str, lag: int) -> Any:
        """Return a column or a computed series, `lag` steps back."""
        if (name, lag) not in self.known:
            self.known[name, lag] = self._compute(name, lag)
        return self.known[name, lag]

    def presample(self, name: str) -> Any:
        """Return the value of a series before the start of a run."""
        if name not in self._presample:
            structure = self.structure
            if name in self.structure.presample:
                rule = self.structure.presample[name]
                value = self.call(rule) if callable(rule) else rule
            elif name in structure.means:
                value = average(self.responses[structure.means.index(name)])
            elif name == "variance":
                value = average(self.read(structure.errors[0], 0) ** 2)
            else:
                value = 0.0
            self._presample[name] = value
        return self._presample[name]

    def drop_derivatives(self, values: Mapping[str, Any]) -> None:
        """Go on at the plain `values`, keeping what is known so far."""
        self.p = Values(values)
        for known in (self.known, self._presample):
            for key, each in known.items():
                known[key] = plain(each)  # type: ignore[index]

    def _compute(self, name: str, lag: int) -> Any:
        structure = self.structure
        if name not in structure.defined_by:
            value = self.inputs[name, lag]
            if lag and name in self.structure.presample:
                return np.where(np.isnan(value), self.presample(name), value)
            return value
        if lag:
            return self.history.lagged(self.read(name, 0), lag, self.presample(name))
        if name in structure.errors:
            index = structure.errors.index(name)
            return self.responses[index] - self.read(structure.means[index], 0)
        if name not in structure.equations:
            return self.read_equation("mu")[structure.means.index(name)]
        return self.read_equation(name)

    def read_equation(self, name: str) -> Any:
        """Return what an equation defines, solving it if it reads its own past."""
        key = (f"equation {name}", 0)
        if key not in self.known:
            structure = self.structure
            own = structure.own_past[name]
            self.known[key] = (
                self._recurse(name, own) if own else self.call(structure.equations[name])
            )
        return self.known[key]

    def _recurse(self, name: str, own: Sequence[Key]) -> Any:
        structure = self.structure
        inputs = {key: self.read(*key) for key in structure.reads[name].series if key not in own}
        for series, lag in own:
            if series != name:
                # A past error is this, less the past mean, at the start of a run as well.
                fill = self.presample(name) + self.presample(series)
                inputs[series, lag] = self.history.lagged(self.responses[0], lag, fill)

        def step(given: Mapping[Key, Any], past: Mapping[int, Any]) -> Any:
            def read(series: str, lag: int) -> Any:
                if series == name:
                    return past[lag]
                return (
                    given[series, lag] - past[lag] if (series, lag) in own else given[series, lag]
                )

            return present(structure.equations[name](self.p, Past(read)))

        lags = sorted({lag for _, lag in own})
        return self.history.solve(step, inputs, lags, self.presample(name))
