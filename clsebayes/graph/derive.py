"""Exact derivatives of a graph, as more of the same graph, by the forward mode.

A complex step would need less code, but it is silently wrong for ``abs`` and hides the square
root of a negative number. Here a function either has a rule or is refused when it is recorded.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.backends.recursions import Couplings, Step
from clsebayes.graph.functions import SLOPES, STEPWISE, Slope
from clsebayes.graph.nodes import (
    ONE,
    ZERO,
    Node,
    Operation,
    Value,
    as_node,
    as_number,
    node,
    ordered,
)
from clsebayes.graph.operations import lagged
from clsebayes.graph.program import substituted

Partials = dict[Node, Node]
"""A derivative by variable, for those variables in which it is not plainly 0."""

_RULES: dict[Operation, tuple[Slope, ...]] = {**SLOPES, "chain": SLOPES[np.multiply]}  # type: ignore[dict-item]
_DIFFERENCE = 1e-4
_LINEAR = ("shift", "take", "average", "sum", "row", "column")


def derivatives(roots: Sequence[Node], variables: Iterable[Node]) -> list[Partials]:
    """Return the partial derivatives of each of `roots`."""
    known: dict[Node, Partials] = {variable: {variable: ONE} for variable in variables}
    for each in ordered(roots, known):
        if each.operation == "linear" and each not in known:
            slopes, sources = each.arguments[0].arguments, each.arguments[1:]
            known[each] = _of_linear(each, *([known[x] for x in y] for y in (slopes, sources)))
        elif each.operation in ("path", "tangent") and each not in known:
            of = _of_path if each.operation == "path" else _of_tangent
            known[each] = of(
                each, [known[x] for x in (*each.arguments[0].arguments, *each.arguments[1:])]
            )
        elif each not in known:
            partials = [known[argument] for argument in each.arguments]
            known[each] = _of_operation(each, partials) if any(partials) else {}
    return [known[root] for root in roots]


def _of_operation(result: Node, partials: Sequence[Partials]) -> Partials:
    operation, arguments = result.operation, result.arguments
    if operation in STEPWISE or operation in ("index", "band", "flow"):
        return {}
    if operation in _LINEAR:
        return {
            variable: node(operation, partial, *arguments[1:], detail=result.detail)
            for variable, partial in partials[0].items()
        }
    if operation == "where":
        _, then, otherwise = partials
        return {
            variable: node("where", arguments[0], *(x.get(variable, ZERO) for x in partials[1:]))
            for variable in then | otherwise
        }
    if operation == "pick":
        return _total((arguments[0] == at, x) for at, x in enumerate(partials[1:]) if x)
    if operation in ("smooth", "basis"):
        raise ModelError("The argument of a smooth must be known: it cannot be a hidden response.")
    if operation == "spline":
        slopes = ((node("column", arguments[0], detail=at), x) for at, x in enumerate(partials[1:]))
        return _total(pair for pair in slopes if pair[1])
    if operation == "loop":
        return _of_loop(result, partials)
    return _total(
        (rule(result, *arguments) if callable(rule) else rule, partial)
        for rule, partial in zip(_RULES[operation], partials, strict=True)
        if partial
    )


def _total(terms: Iterable[tuple[Value, Partials]]) -> Partials:
    """Add up slopes times partial derivatives."""
    total: Partials = {}
    for given, partials in terms:
        slope = as_number(given)
        negated = slope.operation == "number" and slope.detail == -1
        for variable, partial in partials.items() if slope is not ZERO else ():
            if variable not in total:
                total[variable] = _chain(slope, partial)
            elif negated:
                total[variable] = node(np.subtract, total[variable], partial)
            else:
                total[variable] = node(np.add, total[variable], _chain(slope, partial))
    return total


def _chain(slope: Node, partial: Node) -> Node:
    if slope is ONE:
        return partial
    plain = any(x.operation == "number" and 0 < abs(x.detail) < np.inf for x in (slope, partial))
    return node(np.multiply if plain else "chain", slope, partial)


def _of_linear(
    paths: Node, of_slopes: Sequence[Partials], of_sources: Sequence[Partials]
) -> Partials:
    """Differentiate x = A x + s: the derivative solves the same band, for the source A' x + s'."""
    band = paths.arguments[0]
    terms: list[list[tuple[Value, Partials]]] = [[(ONE, partials)] for partials in of_sources]
    for (row, column, lag), partials in zip(band.detail.entries, of_slopes, strict=True):
        terms[row].append((node("shift", node("row", paths, detail=column), detail=lag), partials))
    return _solved(band, [_total(each) for each in terms])


def _of_path(path: Node, partials: Sequence[Partials]) -> Partials:
    """Differentiate a flow in all the variables at once, by the slopes that it keeps."""
    [flow], variables = path.arguments, dict.fromkeys(x for each in partials for x in each)
    moves = {
        (direction, place): each[variable]
        for direction, variable in enumerate(variables)
        for place, each in enumerate(partials)
        if variable in each
    }
    tangent = node("tangent", flow, *moves.values(), detail=(flow.detail, tuple(moves)))
    return {variable: node("column", tangent, detail=at) for at, variable in enumerate(variables)}


def _of_tangent(tangent: Node, partials: Sequence[Partials]) -> Partials:
    """Return a flow's second derivatives, by central differences of the exact first ones."""
    flow, *moves = tangent.arguments
    count, result = len(flow.arguments), {}

    def size(value: Node) -> Value:
        return np.sqrt(node("average", np.square(np.where(np.isnan(value), 0.0, value))))

    for variable in dict.fromkeys(x for each in partials for x in each):
        slopes = [each.get(variable, ZERO) for each in partials]
        pairs = [pair for pair in zip(flow.arguments, slopes, strict=False) if pair[1] is not ZERO]
        rate = sum(size(slope) / np.where(size(x) > 0, size(x), 1.0) for x, slope in pairs)
        step, sides = _DIFFERENCE / np.where(as_node(rate) > 0, rate, 1.0), []
        for sign in (step, -step):
            given = zip((*flow.arguments, *moves), slopes, strict=True)
            moved = [x if slope is ZERO else x + sign * slope for x, slope in given]
            other = node("flow", *moved[:count], detail=flow.detail)
            sides.append(node("tangent", other, *moved[count:], detail=tangent.detail))
        result[variable] = (sides[0] - sides[1]) / (2 * node("by state", step))
    return result


def _of_loop(paths: Node, partials: Sequence[Partials]) -> Partials:
    """Differentiate a nonlinear recursion, which along its own path is a linear one."""
    step: Step = paths.detail
    run, size = paths.arguments[0], step.couplings.size
    of_starts, of_inputs = partials[1 : 1 + size], partials[1 + size :]
    of_slots = dict(zip(step.slots, of_inputs, strict=False))
    for slot, (series, lag) in zip(step.slots[len(of_inputs) :], step.taps, strict=True):
        of_slots[slot] = {x: lagged(0.0, lag, y, run) for x, y in of_starts[series].items()}
    slopes = step_slopes(paths, [slot for slot, each in of_slots.items() if each])
    sources = [_total((x, of_slots[slot]) for slot, x in row.items()) for row in slopes]
    return _solved(linearised(paths), sources)


def _solved(band: Node, sources: Sequence[Partials]) -> Partials:
    variables = dict.fromkeys(variable for partials in sources for variable in partials)
    return {x: node("linear", band, *(row.get(x, ZERO) for row in sources)) for x in variables}


def slot_values(paths: Node) -> dict[Node, Node]:
    """Return what each slot of a loop's step holds along the loop's own path."""
    step: Step = paths.detail
    run, *arguments = paths.arguments
    past = [lagged(node("row", paths, detail=i), lag, arguments[i], run) for i, lag in step.taps]
    return dict(zip(step.slots, (*arguments[step.couplings.size :], *past), strict=True))


def step_slopes(paths: Node, slots: Iterable[Node]) -> list[Partials]:
    """Return for each series of a loop the slopes of one step in some slots, along the path."""
    rows = derivatives(paths.detail.results, slots)
    slopes = iter(substituted([x for row in rows for x in row.values()], slot_values(paths)))
    return [{slot: next(slopes) for slot in row} for row in rows]


def linearised(paths: Node) -> Node:
    """Return the band of a loop's slopes in its own past."""
    step: Step = paths.detail
    past = dict(zip(step.taps, step.slots[-len(step.taps) :], strict=True))
    slopes = step_slopes(paths, past.values())
    entries = {
        (row, series, lag): slopes[row].get(past[series, lag], ZERO)
        for row, series, lag in step.couplings.entries
    }
    return band_of(step.couplings.size, entries, paths.arguments[0])


def band_of(size: int, slopes: Mapping[tuple[int, int, int], Node], run: Node) -> Node:
    """Return the band of slopes by series, series read and lag. None reaches out of a `run`."""
    inside = (np.where(run < lag, 0.0, slope) for (_, _, lag), slope in slopes.items())
    return node("band", *inside, detail=Couplings(size, tuple(slopes)))
