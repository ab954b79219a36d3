"""Running a model's equations over all terms at once, in any arithmetic."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from clsebayes.models.evaluation.dual import average, plain
from clsebayes.models.evaluation.gaps import Bridge, Timeline
from clsebayes.models.evaluation.scope import Key, Moment, Past, Values, present
from clsebayes.models.structure import Recursion, Structure

Step = Callable[[Mapping[Any, Any], Mapping[Key, Any]], Mapping[str, Any]]
"""One step of a recursion: from its inputs and the past of its series, to each series by name."""


class History(Protocol):
    """The operations that look along time, which each arithmetic provides."""

    def lagged(self, value: Any, lag: int, fill: Any) -> Any:
        """Return `value` as it was `lag` terms before, or `fill` before the start of a run."""

    def solve(
        self, step: Step, inputs: Mapping[Any, Any], lags: Sequence[Key], fills: Mapping[str, Any]
    ) -> Mapping[str, Any]:
        """Return x by name, such that ``x = step(inputs, past)``.

        ``past[name, lag]`` is ``lagged(x[name], lag, fills[name])``. `step` is elementwise, so it
        may be given one term of each input or all of them. The parameters are among the inputs.
        """

    def take(self, value: Any, terms: NDArray[np.int64]) -> Any:
        """Return `value` at the given terms, unless it is the same at all."""

    def along(self, run: NDArray[np.int64]) -> "History":
        """Return the same arithmetic for terms in other runs."""


class Trace:
    """A model's series at given parameter values, each computed when it is first read.

    A series that runs through gaps is computed on its bridge in the `timeline`, by another trace.
    Traces of the same data may share `steady`, which keeps what no parameter changes.
    """

    def __init__(
        self,
        structure: Structure,
        values: Mapping[str, Any],
        inputs: Mapping[Key, Any],
        responses: Sequence[Any],
        history: History,
        timeline: Timeline | None = None,
        steady: dict[Any, Any] | None = None,
    ) -> None:
        self.structure = structure
        self.p = Values(values)
        self.inputs = inputs
        self.responses = responses
        self.history = history
        self.timeline = timeline
        self.steady = {} if steady is None else steady
        self.known: dict[Key, Any] = {}
        self._presample: dict[str, Any] = {}
        self._bridged: dict[Bridge, Trace] = {}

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
        structure = self.structure
        kept = self.steady if name in structure.steady else self._presample
        if name not in kept:
            if name in self.structure.presample:
                rule = self.structure.presample[name]
                value = self.call(rule) if callable(rule) else rule
            elif name in structure.means:
                value = average(self.responses[structure.means.index(name)])
            elif name == "variance" and name in structure.upstream["mu"]:
                value = average((self.responses[0] - average(self.responses[0])) ** 2)
            elif name == "variance":
                value = average(self.read(structure.errors[0], 0) ** 2)
            else:
                value = 0.0
            kept[name] = value
        return kept[name]

    def drop_derivatives(self, values: Mapping[str, Any]) -> None:
        """Go on at the plain `values`, keeping what is known so far."""
        self.p = Values(values)
        for known in (self.known, self._presample):
            for key, each in known.items():
                known[key] = plain(each)  # type: ignore[index]
        for trace in self._bridged.values():
            trace.drop_derivatives({name: plain(each) for name, each in vars(trace.p).items()})

    def on(self, bridge: Bridge) -> "Trace":
        """Return the trace along one of the timeline's bridges."""
        if bridge not in self._bridged:
            self._bridged[bridge] = _BridgeTrace(self, bridge)
        return self._bridged[bridge]

    def _elsewhere(self, name: str, lag: int) -> Any:
        """Return a series from the longer path on which it runs, or None if it runs here."""
        bridge = self.timeline and self.timeline.bridges.get(name)
        if not (self.timeline and bridge):
            return None
        return self.history.take(self.on(bridge).read(name, lag), bridge.find(self.timeline.terms))

    def _compute(self, name: str, lag: int) -> Any:
        structure = self.structure
        if name not in structure.defined_by:
            value = self.inputs[name, lag]
            if not lag or name not in structure.presample or name in structure.optional:
                return value
            kept = self.steady if name in structure.steady else {}
            if (name, lag) not in kept:
                kept[name, lag] = np.where(np.isnan(value), self.presample(name), value)
            value = kept[name, lag]
            return value.copy() if type(value) is np.ndarray else value  # its reader may write
        if (value := self._elsewhere(name, lag)) is not None:
            return value
        if lag:
            return self.history.lagged(self.read(name, 0), lag, self.presample(name))
        if name in structure.errors:
            index = structure.errors.index(name)
            return self.responses[index] - self.read(structure.means[index], 0)
        if name in structure.recursions:
            solved = self._solve(structure.recursions[name])
            self.known |= {(series, 0): each for series, each in solved.items()}
            return solved[name]
        if name in structure.equations:
            return self.call(structure.equations[name])
        if _MEANS not in self.known:
            self.known[_MEANS] = self.call(structure.mean)
        return self.known[_MEANS][structure.means.index(name)]

    def _solve(self, recursion: Recursion) -> Mapping[str, Any]:
        structure = self.structure
        fills = {name: self.presample(name) for name, _ in recursion.lags}
        inputs: dict[Any, Any] = {key: self.read(*key) for key in recursion.inputs}
        inputs |= {name: self.p[name] for name in recursion.parameters}
        for name, lag in recursion.errors:
            # A past error is this, less the past mean, at the start of a run as well.
            response = self.responses[structure.errors.index(name)]
            fill = fills[structure.mean_of[name]] + self.presample(name)
            inputs[name, lag] = self.history.lagged(response, lag, fill)

        def step(given: Mapping[Any, Any], past: Mapping[Key, Any]) -> Mapping[str, Any]:
            one = _OneStep(structure, recursion, given, past)
            return {name: one.read(name, 0) for name in fills}

        return self.history.solve(step, inputs, recursion.lags, fills)


_MEANS = ("<means>", 0)


class _OneStep:
    """The equations of a recursion, from what is `given` and from their own `past`.

    As a closure, `read` would refer to itself, and hold its arrays until a garbage collection.
    """

    def __init__(
        self,
        structure: Structure,
        recursion: Recursion,
        given: Mapping[Any, Any],
        past: Mapping[Key, Any],
    ) -> None:
        self.structure, self.equations = structure, recursion.equations
        self.given, self.past = given, past
        self.p = Values({name: given[name] for name in recursion.parameters})
        self.now: dict[str, Any] = {}

    def read(self, name: str, lag: int) -> Any:
        structure = self.structure
        equation = structure.defined_by.get(name)
        if equation not in self.equations:
            return self.given[name, lag]
        if name in structure.mean_of:
            return self.given[name, lag] - self.past[structure.mean_of[name], lag]
        if lag:
            return self.past[name, lag]
        if equation not in self.now:
            self.now[equation] = present(structure.equations[equation](self.p, Past(self.read)))
        value = self.now[equation]
        return value if name == equation else value[structure.means.index(name)]


class _BridgeTrace(Trace):
    """The series along a bridge. In a gap, what varies by term is as at the next term."""

    def __init__(self, parent: Trace, bridge: Bridge) -> None:
        assert parent.timeline is not None
        self.parent, self.bridge, self.bridges = parent, bridge, parent.timeline.bridges
        self.following = parent.timeline.following(bridge.rows)
        values = {
            name: parent.history.take(parent.p[name], self.following) for name in bridge.parameters
        }
        history = parent.history.along(bridge.run)
        super().__init__(parent.structure, values, bridge.inputs, bridge.responses, history)

    def presample(self, name: str) -> Any:
        return self.history.take(self.parent.presample(name), self.following)

    def _elsewhere(self, name: str, lag: int) -> Any:
        if lag == 1 and name in self.structure.at_terms:
            value = self.history.take(self.parent.read(name, 0), self.following)
            after_term = np.append(False, np.diff(self.following) > 0)
            return self.history.along(self.bridge.run * after_term).lagged(value, 1, np.nan)
        longer = self.bridges.get(name, self.bridge)
        if longer is self.bridge:
            return None
        value = self.parent.on(longer).read(name, lag)
        return self.history.take(value, longer.find(self.bridge.rows))
