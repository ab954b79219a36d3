"""From one step of series that read their own past to the nodes of their whole paths."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from clsebayes.graph.analyse import CONSTANT, Powers, affine
from clsebayes.graph.backends.recursions import Couplings, Step
from clsebayes.graph.derive import band_of, derivatives, slot_values
from clsebayes.graph.nodes import ZERO, Node, leaf, node, unmoved
from clsebayes.graph.operations import lagged
from clsebayes.graph.program import Program, substituted

Taps = Mapping[tuple[int, int], Node]
"""By series and lag, the leaf that stands for that past value."""


def solve(results: Sequence[Node], past: Taps, starts: Sequence[Node], run: Node) -> list[Node]:
    """Return the path of each series whose step is in `results`.

    Where a lag reaches out of the `run`, it reads that series' entry of `starts`.
    """
    variables = list(past.values())
    forms = [form for result in results if (form := affine(result, variables)) is not None]
    if len(forms) == len(results):
        paths = _linear(forms, list(past), starts, run)
    else:
        # What does not wait for the past is computed for all steps at once, outside the loop.
        inputs = unmoved(results, variables)
        slots = {each: leaf("slot", place) for place, each in enumerate((*inputs, *variables))}
        step = _step(tuple(past), tuple(slots.values()), tuple(substituted(results, slots)))
        paths = node("loop", run, *starts, *inputs, detail=step)
    return [node("row", paths, detail=index) for index in range(len(results))]


def _linear(
    forms: Sequence[Powers], taps: Sequence[tuple[int, int]], starts: Sequence[Node], run: Node
) -> Node:
    sources, slopes = [form.get(CONSTANT, ZERO) for form in forms], {(0, *taps[0]): ZERO}
    for row, form in enumerate(forms):
        for place, (series, lag) in enumerate(taps):
            if (slope := form.get((place, 1.0))) is None:
                continue
            slopes[row, series, lag] = slope
            if starts[series] is not ZERO:
                sources[row] = sources[row] + slope * lagged(0.0, lag, starts[series], run)
    return node("linear", band_of(len(forms), slopes, run), *sources)


@lru_cache(maxsize=128)
def _step(
    taps: tuple[tuple[int, int], ...], slots: tuple[Node, ...], results: tuple[Node, ...]
) -> Step:
    past = dict(zip(slots[-len(taps) :], taps, strict=True))
    slopes = {(0, *taps[0]): ZERO}  # a band needs an entry
    for row, partials in enumerate(derivatives(results, past)):
        slopes |= {(row, *past[slot]): slope for slot, slope in partials.items()}
    values, linearised = Program(slots, results), Program(slots, (*results, *slopes.values()))
    return Step(taps, slots, results, Couplings(len(results), tuple(slopes)), values, linearised)


def one_step(paths: Node) -> list[Node]:
    """Return each series of a "linear" or a "loop" in terms of the shifted rows of `paths`."""
    if paths.operation == "loop":
        return substituted(paths.detail.results, slot_values(paths))
    band, *series = paths.arguments
    for (row, column, lag), slope in zip(band.detail.entries, band.arguments, strict=True):
        earlier = node("shift", node("row", paths, detail=column), detail=lag)
        series[row] = node(np.add, series[row], node("chain", slope, earlier))
    return series
