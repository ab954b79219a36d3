"""A model's series at all its observations at once, as arrays or as nodes of the graph."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from clsebayes.data.time.index import places
from clsebayes.graph.nodes import Node, Value, as_node, leaf
from clsebayes.graph.operations import average, lagged, take
from clsebayes.graph.program import Program, operate
from clsebayes.graph.recursion import solve
from clsebayes.graph.scope import Computed, Key, Moment, Past, Values, present
from clsebayes.models.evaluation import course
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.structure import Recursion, Structure

Datum = tuple[str | None, str, Any]
"""Names an array of the data: a bridge or None for the observations, a kind, and which one."""

Crossings = tuple[tuple[str, str], ...]
"""Each series that runs through a gap, with its bridge, which is named after its first series."""


def crossings_of(terms: Terms) -> Crossings:
    """Return the series that cross a gap in `terms`."""
    bridges = terms.timeline.bridges if terms.timeline else {}
    first = {bridge: name for name, bridge in reversed(list(bridges.items()))}
    return tuple((name, first[bridge]) for name, bridge in bridges.items())


def fetch(terms: Terms, datum: Datum) -> Array:
    """Return an array of the data, along the observations or along the steps of a bridge."""
    (bridge, kind, which), timeline = datum, terms.timeline
    steps = timeline.bridges[bridge] if timeline and bridge else terms
    if kind == "input":
        return steps.inputs[which]
    if kind == "response":
        return steps.responses[which]
    if kind == "run":
        return steps.run[None]
    if kind == "course":
        assert terms.course is not None
        return terms.course[which]
    if kind == "rows":
        every, path = np.arange(len(terms.observations.path)), terms.observations.path
        following = np.minimum(np.searchsorted(terms.rows, every), len(terms) - 1)
        return {"of terms": terms.rows, "following": following, "run": places(path)[None]}[which]
    assert timeline is not None
    rows = steps.rows if bridge else timeline.terms
    if kind == "place on":
        return timeline.bridges[which].find(rows)
    following = timeline.following(rows)
    if kind == "next observation":
        return following
    return (steps.run * np.append(False, np.diff(following) > 0))[None]  # "run after one"


class Trace:
    """A model's series at the parameters `p`, each computed when it is first read.

    Parameters and data may be arrays or nodes. A series that runs through gaps is computed on its
    bridge, by another trace.
    """

    bridge: str | None = None

    def __init__(
        self, structure: Structure, p: Values, data: Callable[[Datum], Value], crossings: Crossings
    ) -> None:
        self.structure, self.p, self.data, self.crossings = structure, p, data, crossings
        self.known: dict[Key, Any] = {}
        self._presample: dict[str, Value] = {}
        self._bridged: dict[str, Trace] = {}

    @cached_property
    def responses(self) -> list[Value]:
        """Z_k for each response."""
        return [self._datum("response", index) for index in range(len(self.structure.response))]

    def call(self, function: Moment) -> Any:
        """Return a function of the parameters and the past at every observation."""
        return present(function(self.p, Past(self.read)))

    def means(self) -> list[Value]:
        """Return the conditional mean of each response."""
        return [self.read(name, 0) for name in self.structure.means]

    def read(self, name: str, lag: int) -> Any:
        """Return a column or a computed series, `lag` steps back."""
        if (name, lag) not in self.known:
            self.known[name, lag] = self._compute(name, lag)
        return self.known[name, lag]

    def presample(self, name: str) -> Value:
        """Return the value of a series before the start of a run."""
        structure = self.structure
        if name not in self._presample:
            if name in structure.presample:
                rule = structure.presample[name]
                value = self.call(rule) if callable(rule) else rule
            elif name in structure.means:
                value = average(self.responses[structure.means.index(name)])
            elif name == "variance" and name in structure.upstream["mu"]:
                value = average((self.responses[0] - average(self.responses[0])) ** 2)
            elif name == "variance":
                value = average(self.read(structure.errors[0], 0) ** 2)
            else:
                value = 0.0
            self._presample[name] = value
        return self._presample[name]

    def on(self, series: str) -> "Trace":
        """Return the trace along the steps on which `series` runs."""
        bridge = dict(self.crossings).get(series)
        if bridge is None:
            return self
        if bridge not in self._bridged:
            self._bridged[bridge] = _BridgeTrace(self, bridge)
        return self._bridged[bridge]

    def _datum(self, kind: str, which: Any = None) -> Value:
        return self.data((self.bridge, kind, which))

    def _lagged(self, value: Value, lag: int, fill: Value) -> Value:
        return lagged(value, lag, fill, self._datum("run"))

    def _compute(self, name: str, lag: int) -> Any:
        structure = self.structure
        if name not in structure.defined_by:
            value = self._datum("input", (name, lag))
            if not lag or name not in structure.presample or name in structure.optional:
                return value
            return np.where(np.isnan(value), self.presample(name), value)
        if self.crossings and (longer := self.on(name)) is not self:
            return take(longer.read(name, lag), self._datum("place on", longer.bridge))
        if lag:
            return self._lagged(self.read(name, 0), lag, self.presample(name))
        if name in structure.errors:
            index = structure.errors.index(name)
            return self.responses[index] - self.read(structure.means[index], 0)
        if structure.odes and name in structure.odes.rates:
            state = operate("row", self._path, detail=list(structure.odes.rates).index(name))
            return take(state, self.data((None, "rows", "of terms")))
        if name in structure.recursions:
            solved = self._solve(structure.recursions[name])
            self.known |= {(series, 0): path for series, path in solved.items()}
            return solved[name]
        if name in structure.equations:
            return self.call(structure.equations[name])
        for series, mean in zip(structure.means, self.call(structure.mean), strict=True):
            self.known.setdefault((series, 0), mean)
        return self.known[name, 0]

    @cached_property
    def _path(self) -> Value:
        """The solution of the differential equations, at every row of the data."""
        rows = (self._datum("rows", which) for which in ("following", "run"))
        by_row, by_term = (lambda *key: self._datum("course", key)), lambda name: self.read(name, 0)
        return course.path_of(
            self.structure, course.flow(self.structure, self.p, by_row, by_term, *rows)
        )

    def _solve(self, recursion: Recursion) -> dict[str, Value]:
        structure = self.structure
        starts = {name: self.presample(name) for name, _ in recursion.lags}
        given = [self.p[name] for name in sorted(recursion.parameters)]
        given += [self.read(*key) for key in recursion.inputs]
        for name, lag in recursion.errors:
            # A past error is this, less the past mean, at the start of a run as well.
            response = self.responses[structure.errors.index(name)]
            fill = starts[structure.mean_of[name]] + self.presample(name)
            given.append(self._lagged(response, lag, fill))
        paths = _solver(structure, recursion)(*given, *starts.values(), self._datum("run"))
        return dict(zip(starts, paths, strict=True))


@lru_cache(maxsize=256)
def _solver(structure: Structure, recursion: Recursion) -> Program:
    """Return the paths of a recursion as a function of what `Trace._solve` gathers."""
    names = list(dict.fromkeys(name for name, _ in recursion.lags))
    p = {name: leaf("parameter", name) for name in sorted(recursion.parameters)}
    given = {key: leaf("series", key) for key in (*recursion.inputs, *recursion.errors)}
    past = {key: leaf("series", key) for key in recursion.lags}
    now: dict[str, Any] = {}

    def read(name: str, lag: int) -> Node:
        equation = structure.defined_by.get(name)
        if equation not in recursion.equations:
            return given[name, lag]
        if name in structure.mean_of:
            return given[name, lag] - past[structure.mean_of[name], lag]
        if lag:
            return past[name, lag]
        if equation not in now:
            now[equation] = structure.equations[equation](Values(p), Past(read))
        value = now[equation]
        return as_node(value if name == equation else value[structure.means.index(name)])

    slots, run = {name: leaf("slot", name) for name in names}, leaf("slot", None)
    from_zero = structure.states.keys() - structure.presample.keys()
    paths = solve(
        [read(name, 0) for name in names],
        {(names.index(name), lag): value for (name, lag), value in past.items()},
        [as_node(0.0) if name in from_zero else slots[name] for name in names],
        run,
    )
    return Program([*p.values(), *given.values(), *slots.values(), run], paths)


class _BridgeTrace(Trace):
    """The series along a bridge. In a gap, what varies by observation is as at the next one."""

    def __init__(self, parent: Trace, bridge: str) -> None:
        self.parent, self.bridge = parent, bridge
        self.following = following = parent.data((bridge, "next observation", None))
        p = Computed(lambda name: take(parent.p[name], following))
        super().__init__(parent.structure, p, parent.data, parent.crossings)

    def presample(self, name: str) -> Value:
        return take(self.parent.presample(name), self.following)

    def on(self, series: str) -> Trace:
        longer = self.parent.on(series)
        return self if longer is self.parent else longer

    def _compute(self, name: str, lag: int) -> Any:
        if not lag and self.structure.odes and name in self.structure.odes.rates:
            return take(self.parent.read(name, 0), self.following)
        if lag == 1 and name in self.structure.at_terms:
            value = take(self.parent.read(name, 0), self.following)
            return lagged(value, 1, np.nan, self._datum("run after one"))
        return super()._compute(name, lag)


def symbolic(
    structure: Structure, crossings: Crossings = (), data: Mapping[Datum, Node] | None = None
) -> Trace:
    """Return the trace of nodes, whose leaves are the parameters and a "slot" for each `Datum`.

    `data` has other nodes for some of those.
    """
    p, given = Computed(lambda name: leaf("parameter", name)), data or {}
    return Trace(structure, p, lambda datum: given.get(datum, leaf("slot", datum)), crossings)
