"""The compiled forms of `moments.differentiate` and `stepping.run_forward`."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from clsebayes.errors import warn
from clsebayes.graph.backends.cache import compiled
from clsebayes.graph.backends.source import NotCompilable, loop
from clsebayes.graph.nodes import Node, leaf
from clsebayes.graph.record import Recorded, flattened
from clsebayes.graph.scope import Moment, Past
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Datum, Trace, symbolic
from clsebayes.models.structure import Structure

_MOST_LINES = 3_000
"""Past this, compiling takes longer than NumPy would."""


class Kernels:
    """The kernels of one job. Each method returns None where NumPy must do the work."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}
        self._recording = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Kernels, ()

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """Return what `build` gives, once for each key, or None if that cannot be compiled."""
        with self._recording:
            if key not in self._known:
                self._known[key] = _attempted(build)
        return self._known[key]

    def differentiate(
        self,
        structure: Structure,
        terms: Terms,
        values: Mapping[str, Any],
        names: Sequence[str],
        outputs: moments.Outputs = Trace.means,
    ) -> tuple[Array, Array, Trace] | None:
        """As `moments.differentiate`."""
        if terms.timeline or structure.odes:
            return None
        given = _Given(values, terms)
        key = (structure, outputs, tuple(names), given.layout)
        if not (built := self.get(key, lambda: _moments(structure, given, names, outputs))):
            return None
        kernel, width, series = built
        count, length = given.count, len(terms)
        # With the terms last, a kernel writes several of them at once.
        value = np.empty((count, width, length))
        gradient = np.empty((count, len(names), width, length))
        others = np.empty((len(flattened(list(series.values()))), count, length))
        kernel(np.arange(count), terms.run, *given.arrays(), value, gradient, others)
        traced = moments.trace(structure, terms, values)
        traced.known.update(zip(series, _filled(list(series.values()), iter(others)), strict=True))
        return value.mT, gradient.mT, traced

    def run_forward(
        self,
        structure: Structure,
        terms: Terms,
        values: Mapping[str, Any],
        presample: Mapping[str, Any],
        step: Moment,
        first: int = 0,
    ) -> dict[str, Array] | None:
        """As `stepping.run_forward`, for a `step` whose noise is among the `values`.

        `step` gives the responses as they are observed. A path that fails goes on as NaN.
        """
        if terms.timeline or structure.odes:
            return None
        values = {**values, **{f"<before {name}>": each for name, each in presample.items()}}
        drawn = np.arange(len(terms))[None] >= first
        given = _Given({**values, "<drawn>": drawn}, terms)
        key = (structure, step, given.layout)
        if not (built := self.get(key, lambda: _process(structure, given, [*presample], step))):
            return None
        kernel, lags = built
        observations = terms.observations
        rows = np.array([observations.time.earlier(lag) if lag else None for lag in lags[1:]], int)
        rows = np.vstack([terms.rows, rows.reshape(-1, len(observations.step))[:, terms.rows]])
        paths = np.empty((len(structure.response), given.count, len(observations.step)))
        for index, name in enumerate(structure.response):
            paths[index] = observations.columns[name]
        kernel(np.arange(given.count), terms.run, *given.arrays(), rows.copy(), paths)
        return {**observations.columns, **dict(zip(structure.response, paths, strict=True))}


def _attempted(build: Callable[[], Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return build()
    except NotCompilable:
        return None
    except Exception as error:
        warn(
            f"Numba could not compile the model ({type(error).__name__}: {error!s:.200}). "
            "NumPy does the same work, more slowly. Give backend='numpy' not to try."
        )
        return None


class _Given:
    """What a kernel reads: numbers by replicate in one table, and an array for each series."""

    def __init__(self, values: Mapping[str, Any], terms: Terms) -> None:
        arrays = {name: np.atleast_2d(np.asarray(each, float)) for name, each in values.items()}
        self.numbers = {name: each for name, each in sorted(arrays.items()) if each.shape[1] == 1}
        self.series: dict[str | Datum, Array] = {
            **{name: arrays[name] for name in sorted(arrays.keys() - self.numbers)},
            **{(None, "input", key): each for key, each in terms.inputs.items()},
            **{(None, "response", index): each for index, each in enumerate(terms.responses)},
        }
        self.count = max(len(each) for each in (*arrays.values(), *self.series.values()))
        self.layout = (tuple(self.numbers), tuple(self.series))

    def arrays(self) -> list[Array]:
        table = np.empty((self.count, len(self.numbers)))
        for index, each in enumerate(self.numbers.values()):
            table[:, index] = each[:, 0]
        return [table, *(np.ascontiguousarray(each, float) for each in self.series.values())]

    def kernel(
        self, others: Mapping[str, str], stores: Mapping[str, Any], more: Mapping[Node, str | Node]
    ) -> Callable[..., None]:
        """Compile a loop that takes the run, `arrays`, and the `others`, whose types are by name.

        `more` says how to read any further leaves.
        """
        reads = {leaf("slot", (None, "run", None)): "float(run[k])"}
        reads |= {leaf("parameter", x): f"numbers[r, {i}]" for i, x in enumerate(self.numbers)}
        for i, key in enumerate(self.series):
            reads[leaf("parameter" if isinstance(key, str) else "slot", key)] = f"x{i}[r{i}, k]"
        places = range(len(self.series))
        arguments = {"run": "i1", "numbers": "f2", **{f"x{i}": "f2" for i in places}, **others}
        shared = [f"r{i} = r * (len(x{i}) > 1)" for i in places]
        parts = arguments, {**reads, **more}.items(), stores.items(), shared
        source = _source(*map(tuple, parts), not more)
        if source.count("\n") > _MOST_LINES:
            raise NotCompilable("the graph is too large")
        return compiled(source, " ".join(["i1", *arguments.values()]))


@lru_cache(maxsize=32)
def _source(arguments: Any, reads: Any, stores: Any, opening: Any, repeatable: bool) -> str:
    return loop(arguments, "len(run)", dict(reads), dict(stores), opening, repeatable)


def _moments(
    structure: Structure, given: _Given, names: Sequence[str], outputs: moments.Outputs
) -> tuple[Callable[..., None], int, dict[Any, Any]]:
    """Return the kernel, its number of outputs, and the other series that it writes."""
    graph = moments.differentiated(structure, (), outputs, tuple(names))
    traced = symbolic(structure)
    wanted = ["variance"] * (structure.variance is not None)
    wanted += [] if outputs is Trace.means else structure.means
    series = {(name, 0): traced.read(name, 0) for name in wanted}
    stores = {f"value[r, {i}, k]": each for i, each in enumerate(graph.values)}
    for j, slopes in enumerate(graph.gradient):
        stores |= {f"gradient[r, {j}, {i}, k]": each for i, each in enumerate(slopes)}
    stores |= {f"others[{i}, r, k]": x for i, x in enumerate(flattened(list(series.values())))}
    kernel = given.kernel({"value": "o3", "gradient": "o4", "others": "o3"}, stores, {})
    return kernel, len(graph.values), series


def _process(
    structure: Structure, given: _Given, remembered: Sequence[str], step: Moment
) -> tuple[Callable[..., None], list[int]]:
    """Return the kernel that runs the process, and the lags of the responses that it reads."""
    columns = [key[2] for key in given.series if not isinstance(key, str) and key[1] == "input"]
    # The responses are read from the paths that the kernel writes, and not from the data.
    own = {key: leaf("series", key) for key in columns if key[0] in structure.response}
    lags, reads = sorted({lag for _, lag in own}), dict[Node, str | Node]()
    for (name, lag), value in own.items():
        row, index = f"rows[{lags.index(lag)}, k]", structure.response.index(name)
        reads[value] = f"select({row} < 0, np.nan, paths[{index}, r, {row}])"
    data: dict[Datum, Node] = {(None, "input", key): value for key, value in own.items()}
    rules = {name: Recorded.of(leaf("parameter", f"<before {name}>")) for name in remembered}
    traced = symbolic(replace(structure, presample=rules), data=data)
    past = Past(lambda name, lag: traced.data((None, "input", (name, lag))))
    traced.responses = [own[name, 0] for name in structure.response]
    if structure.transform is not None:
        traced.responses = flattened(structure.transform(past))
    stores = {}
    drawn = zip(structure.response, flattened(traced.call(step)), strict=True)
    for index, (name, each) in enumerate(drawn):
        seen = leaf("slot", (None, "input", (name, 0)))
        kept: Any = np.where((traced.p["<drawn>"] > 0) & ~np.isnan(seen), each, seen)
        stores[f"paths[{index}, r, rows[0, k]]"] = reads[own[name, 0]] = kept
    return given.kernel({"rows": "i2", "paths": "o3"}, stores, reads), lags


def _filled(like: Any, arrays: Any) -> Any:
    """Return nested lists in the shape of `like`, with the next of `arrays` at each leaf."""
    return [_filled(each, arrays) for each in like] if isinstance(like, list) else next(arrays)
