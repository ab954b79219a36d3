"""The compiled forms of `moments.differentiate` and `stepping.run_forward`."""

import threading
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.data.series.lags import earlier_rows
from clsebayes.errors import ClseBayesWarning
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.compiled.cache import compiled
from clsebayes.models.evaluation.compiled.graph import Graph, NotCompilable
from clsebayes.models.evaluation.compiled.source import loop
from clsebayes.models.evaluation.scope import Moment, Past, present
from clsebayes.models.evaluation.symbols import Symbol
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.structure import Structure


class Kernels:
    """The kernels of one job. Each method returns None where NumPy must do the work.

    A job records its model anew, since a function may read a global that has changed. The recorded
    text then finds the code that is already compiled.
    """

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
        outputs: Callable[[Trace], Any] = Trace.means,
    ) -> tuple[Array, Array, Trace] | None:
        """As `moments.differentiate`. `outputs` must read nothing but its trace."""
        if terms.timeline:
            return None
        given = _Given(values, _columns(structure, terms))
        key = (structure, outputs, tuple(names), given.layout)
        found = self.get(key, lambda: _moments(structure, given, names, outputs))
        if found is None:
            return None
        kernel, width, series = found
        count, length = given.count, len(terms)
        # With the terms last, a kernel writes several of them at once.
        value = np.empty((count, width, length))
        gradient = np.empty((count, len(names), width, length))
        others = np.empty((len(_leaves(list(series.values()))), count, length))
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
        if terms.timeline:
            return None
        values = {**values, **{f"<before {name}>": each for name, each in presample.items()}}
        drawn = np.arange(len(terms))[None] >= first
        given = _Given({**values, "<drawn>": drawn}, _columns(structure, terms))
        found = self.get(
            (structure, step, given.layout), lambda: _process(structure, given, [*presample], step)
        )
        if found is None:
            return None
        kernel, lags = found
        observations = terms.observations
        rows = np.array([earlier_rows(observations, lag) if lag else None for lag in lags[1:]], int)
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
        warnings.warn(
            f"Numba could not compile the model ({type(error).__name__}: {error!s:.200}). "
            "NumPy does the same work, more slowly. Give backend='numpy' not to try.",
            ClseBayesWarning,
            stacklevel=3,
        )
        return None


def _columns(structure: Structure, terms: Terms) -> dict[Any, Array]:
    """Return the inputs by column and lag, and the modelled responses by their place."""
    return {**terms.inputs, **dict(enumerate(terms.responses))}


class _Given:
    """What a kernel reads: numbers by replicate in one table, and an array for each series."""

    def __init__(self, values: Mapping[str, Any], columns: Mapping[Any, Array]) -> None:
        arrays = {name: np.atleast_2d(np.asarray(each, float)) for name, each in values.items()}
        self.numbers = {name: each for name, each in sorted(arrays.items()) if each.shape[1] == 1}
        self.series = {**{x: arrays[x] for x in sorted(arrays.keys() - self.numbers)}, **columns}
        self.count = max(len(each) for each in (*arrays.values(), *columns.values()))
        self.layout = (tuple(self.numbers), tuple(self.series))

    def symbols(self) -> dict[Any, Any]:
        numbers = [Symbol("given", detail=f"numbers[r, {i}]") for i in range(len(self.numbers))]
        series = [Symbol("read", detail=f"x{i}[r{i}, k]") for i in range(len(self.series))]
        return dict(zip((*self.numbers, *self.series), (*numbers, *series), strict=True))

    def arrays(self) -> list[Array]:
        table = np.empty((self.count, len(self.numbers)))
        for index, each in enumerate(self.numbers.values()):
            table[:, index] = each[:, 0]
        return [table, *(np.ascontiguousarray(each, float) for each in self.series.values())]

    def kernel(self, graph: Graph, others: Mapping[str, str], stores: Mapping[str, Any]) -> Any:
        """Compile a loop that takes `arrays`, and then the `others`, with their types by name."""
        places = range(len(self.series))
        arguments = {"numbers": "f2", **{f"x{i}": "f2" for i in places}, **others}
        shared = [f"r{i} = r * (len(x{i}) > 1)" for i in places]
        source = loop(graph, list(arguments), shared, stores, repeatable="paths" not in others)
        return compiled(source, " ".join(["i1 i1", *arguments.values()]))


def _moments(
    structure: Structure, given: _Given, names: Sequence[str], outputs: Callable[[Trace], Any]
) -> tuple[Any, int, dict[Any, Any]]:
    """Return the kernel, its number of outputs, and the other series that it writes."""
    graph, symbols = Graph(), given.symbols()
    values = {name: each for name, each in symbols.items() if isinstance(name, str)}
    responses = [symbols[index] for index in range(len(structure.response))]
    traced = Trace(structure, values, symbols, responses, graph)
    results = _leaves(outputs(traced))
    wanted = ["variance"] * (structure.variance is not None)
    wanted += [] if outputs is Trace.means else structure.means
    series = {(name, 0): traced.read(name, 0) for name in wanted}
    stores = {f"value[r, {i}, k]": each for i, each in enumerate(results)}
    for j, name in enumerate(names):
        slopes = graph.derivatives(results, symbols[name])
        stores |= {f"gradient[r, {j}, {i}, k]": each for i, each in enumerate(slopes)}
    stores |= {f"others[{i}, r, k]": x for i, x in enumerate(_leaves(list(series.values())))}
    kernel = given.kernel(graph, {"value": "o3", "gradient": "o4", "others": "o3"}, stores)
    return kernel, len(results), series


def _process(
    structure: Structure, given: _Given, remembered: Sequence[str], step: Moment
) -> tuple[Any, list[int]]:
    """Return the kernel that runs the process, and the lags of the responses that it reads."""
    graph, symbols = Graph(), given.symbols()
    values = {name: each for name, each in symbols.items() if isinstance(name, str)}
    own = [key for key in given.series if isinstance(key, tuple) and key[0] in structure.response]
    lags, inputs = sorted({lag for _, lag in own}), dict(symbols)
    for name, lag in own:
        row, index = f"rows[{lags.index(lag)}, k]", structure.response.index(name)
        text = f"select({row} < 0, np.nan, paths[{index}, r, {row}])"
        inputs[name, lag] = Symbol("read", detail=text) if lag else Symbol("later")
    past = Past(lambda name, lag: inputs[name, lag])
    responses = [inputs[name, 0] for name in structure.response]
    if structure.transform is not None:
        responses = _leaves(present(structure.transform(past)))
    rules = {name: (lambda p, d, key=f"<before {name}>": p[key]) for name in remembered}
    traced = Trace(replace(structure, presample=rules), values, inputs, responses, graph)
    stores = {}
    drawn = zip(structure.response, _leaves(traced.call(step)), strict=True)
    for index, (name, each) in enumerate(drawn):
        seen = symbols[name, 0]
        value = np.where((values["<drawn>"] > 0) & ~np.isnan(seen), each, seen)
        stores[f"paths[{index}, r, rows[0, k]]"] = graph.bind(inputs[name, 0], value)
    return given.kernel(graph, {"rows": "i2", "paths": "o3"}, stores), lags


def _leaves(value: Any) -> list[Any]:
    return [x for each in value for x in _leaves(each)] if isinstance(value, list) else [value]


def _filled(like: Any, arrays: Any) -> Any:
    """Return nested lists in the shape of `like`, with the next of `arrays` at each leaf."""
    return [_filled(each, arrays) for each in like] if isinstance(like, list) else next(arrays)
