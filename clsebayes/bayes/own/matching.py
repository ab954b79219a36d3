"""Which variables of a user's PyMC model a fit has values for, and the point that they give."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy import optimize

from clsebayes.bayes.graphs.density import unravel
from clsebayes.bayes.internals.distributions import UNCOMPILED, plain
from clsebayes.errors import OptionError, suggestion
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.solution import Solution
from clsebayes.graph.parse import parse
from clsebayes.graph.scope import Past, Values
from clsebayes.inference import derived, group_effects
from clsebayes.models.blocks import level_names
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import listed

_NUDGES = (0.0, 0.05, -0.05, 1.0, -1.0)
"""In standard errors: the moves by which an estimate on a bound may get inside the support."""


class Target(NamedTuple):
    """What the fit says of one variable, and where that comes from, in words."""

    value: Array
    error: Array
    source: str


class Matched(NamedTuple):
    """The model's value variables by name, the names of those that the fit set, and notes."""

    point: dict[str, Array]
    placed: set[str]
    notes: list[str]


def initial_point(model: pm.Model, seed: int, given: Mapping[Any, Any]) -> dict[str, Array]:
    """Return PyMC's own starting point on the transformed scales, given some variables' values."""
    with pytensor.config.change_flags(mode=UNCOMPILED), np.errstate(all="ignore"):
        make = pm.initial_point.make_initial_point_fn(model=model, overrides=dict(given))
        return {name: np.asarray(each, dtype=float) for name, each in make(seed).items()}


def raveled(point: Mapping[str, Array]) -> Array:
    """Return a point as one vector."""
    return np.concatenate([values.ravel() for values in point.values()])


def match_fit(model: pm.Model, solution: Solution, match: Any, seed: int) -> Matched:
    """Put the variables that the fit has values for at those, and the rest at PyMC's start."""
    require_convergence(solution, "start for a PyMC model")
    free = {each.name: each for each in model.free_RVs}
    named = free | {each.name: each for each in model.deterministics}
    if not isinstance(match := {} if match is None else match, Mapping):
        raise OptionError("Give match by the model's variables, as in match={'log_K': 'log(K)'}.")
    for name in match:
        if name not in named:
            raise OptionError(
                f"match names {name!r}, which is no free or deterministic variable of the model. "
                + suggestion(str(name), named)
            )
    first, graphs = initial_point(model, seed, {}), model.replace_rvs_by_values([*named.values()])
    shapes = _function(model, first, [plain(graph).shape for graph in graphs])(raveled(first))
    targets = {}
    for name, shape in zip(named, shapes, strict=True):
        find = _Finder(solution, _labels(model, name), tuple(map(int, shape)))
        if name not in match:
            # A nested model puts its own name before those of its variables.
            found = find.by_name(name.rpartition("::")[2])
        else:
            found = None if match[name] is None else find.as_told(name, match[name])
        if found is not None:
            targets[name] = found
    if not targets:
        raise OptionError(
            f"No variable of the model ({listed(list(free))}) has the name of a parameter of the "
            f"fit ({listed(solution.names)}). Say which is which, as in "
            f"match={{{next(iter(free))!r}: {solution.names[0]!r}}}."
        )

    direct = {name: each for name, each in targets.items() if name in free}
    given, point = _inside(model, direct, seed)
    placed = {model.rvs_to_values[free[name]].name for name in given}
    indirect = {name: each for name, each in targets.items() if name not in free}
    reached, moved = _reach(model, indirect, point, placed)
    notes = []
    if used := [*given, *reached]:
        pairs = [x if x == targets[x].source else f"{x} = {targets[x].source}" for x in used]
        notes.append(f"Started at the fit: {', '.join(pairs)}.")
    placed |= moved
    if rest := [name for name, x in free.items() if model.rvs_to_values[x].name not in placed]:
        notes.append(f"Not matched, so started where the model puts them: {listed(rest)}.")
    if outside := [name for name in direct if name not in given]:
        notes.append(f"The fit's value lies outside the prior of: {listed(outside)}.")
    return Matched(point, placed, notes)


def _labels(model: pm.Model, name: str) -> list[str] | None:
    """Return the coordinate of a variable with one dimension, as text."""
    dims = model.named_vars_to_dims.get(name, ())
    labels = model.coords.get(dims[0]) if len(dims) == 1 else None
    return None if labels is None else [str(each) for each in labels]


def _function(model: pm.Model, point: Mapping[str, Array], graphs: Sequence[Any]) -> Callable:
    u = pt.dvector()
    graphs = graph_replace(list(graphs), unravel(model, point, u), strict=False)
    function = pm.compile([u], graphs, mode=UNCOMPILED, on_unused_input="ignore")
    return np.errstate(all="ignore")(function)


class _Finder(NamedTuple):
    """Finds the fit's values for a variable with these labels and this shape."""

    solution: Solution
    labels: list[str] | None
    shape: tuple[int, ...]

    def by_name(self, name: str) -> Target | None:
        """Return those of a parameter, of its levels, or of its groups."""
        solution = self.solution
        if solution.random is not None and name in (table := group_effects.table(solution)):
            values = self._in_order(table.index, table[name].to_numpy())
            if values is not None and np.isfinite(values).all():
                return Target(values, np.full(self.shape, np.std(values) or 1.0), name)
        if factor := solution.model._traits.by.get(name):
            members = self._in_order(factor.levels, np.array(level_names(name, factor)))
            if members is None:
                return None
            value, error = np.transpose([self._number(each) for each in members])
            return Target(value, error, name)
        if name not in self._values():
            return None
        value, error = (np.full(self.shape, each) for each in self._number(name))
        return Target(value, error, name)

    def as_told(self, name: str, told: Any) -> Target:
        """Return those of a name, an expression, numbers, or a list of these."""
        if isinstance(told, str) and (found := self.by_name(told)):
            return found
        if callable(told) or (isinstance(told, str) and parse(told, self._values()).series):
            return self._derived(name, told)
        parts = np.array(told, dtype=object)
        try:
            numbers = np.array([self._number(each) for each in parts.ravel()], dtype=float)
            value, error = (np.broadcast_to(x.reshape(parts.shape), self.shape) for x in numbers.T)
        except (TypeError, ValueError) as cause:
            if isinstance(cause, OptionError):
                raise
            raise OptionError(
                f"The match of {name!r} must be an expression in the fit's parameters, a number, "
                f"or a list of these with the shape {self.shape}, but it is {told!r:.80}."
            ) from cause
        if not np.isfinite(value).all():
            raise OptionError(f"The match of {name!r}, {told!r:.80}, has no value at the fit.")
        source = told if isinstance(told, str) else f"[{listed(list(map(str, parts.ravel())), 6)}]"
        return Target(value, error, source)

    def _derived(self, name: str, told: Any) -> Target:
        """Return those of a function, or of an expression that reads the data or the states."""
        table = derived.derive(self.solution, told, 0.95, "model", "wald", None, None)
        value, error = table[["estimate", "se"]].ffill().bfill().to_numpy().T
        # The first rows of a series are only lags, and so take the value of the first fitted one.
        short = (self.shape or (1,))[-1] - len(value)
        if short < 0 or (len(value) > 1 and short > len(value)) or not np.isfinite(value).all():
            raise OptionError(
                f"The match of {name!r} has {len(value):,} values at the fit, but the variable has "
                f"the shape {self.shape}."
            )
        error = np.where(error > 0, error, 0.1 * np.abs(value) + 0.1 * (value == 0))
        value, error = (
            np.broadcast_to(np.pad(x, (short, 0), "edge"), self.shape or 1).reshape(self.shape)
            for x in (value, error)
        )
        return Target(value, error, told if isinstance(told, str) else "a function")

    def _values(self) -> dict[str, float]:
        return {"dispersion": self.solution.dispersion, **self.solution.values}

    def _in_order(self, labels: Any, values: Array) -> Array | None:
        """Return `values` in the order of the variable's labels, or as they are if it has none."""
        known = [str(each) for each in labels]
        if self.labels and set(self.labels) <= set(known):
            return values[[known.index(each) for each in self.labels]]
        return values if self.shape == (len(known),) else None

    @np.errstate(all="ignore")
    def _number(self, told: Any) -> tuple[float, float]:
        """Return the value of an expression, and its standard error or a stand-in."""
        solution, values, error = self.solution, self._values(), 0.0
        if not isinstance(told, str):
            return float(told), 0.1 * abs(float(told)) or 0.1

        def unknown(name: str, lag: int) -> None:
            raise OptionError(f"The fit has no parameter {name!r}. {suggestion(name, values)}")

        if told in values:
            value = values[told]
            if told in solution.names:
                error = solution.standard_errors("model")[solution.names.index(told)]
        else:
            value = float(parse(told, values)(Values(values), Past(unknown)))
        return value, error if 0 < error < np.inf else 0.1 * abs(value) or 0.1


def _inside(
    model: pm.Model, targets: Mapping[str, Target], seed: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the values that the variables' transforms allow, and the point with those."""
    tries = dict.fromkeys(targets, 0)
    while True:
        given = {
            name: targets[name].value + _NUDGES[at] * targets[name].error
            for name, at in tries.items()
            if at < len(_NUDGES)
        }
        point = initial_point(model, seed, {model[name]: each for name, each in given.items()})
        lost = [
            x for x in given if not np.isfinite(point[model.rvs_to_values[model[x]].name]).all()
        ]
        if not lost:
            return given, point
        tries[lost[0]] += 1  # the support of a later one may depend on it


def _reach(
    model: pm.Model, targets: Mapping[str, Target], point: dict[str, Array], placed: set[str]
) -> tuple[list[str], set[str]]:
    """Move the variables behind some deterministics, in `point`, until those are at the fit.

    Return the deterministics that could be moved, and the value variables that were.
    """
    graphs = dict(
        zip(targets, model.replace_rvs_by_values([model[x] for x in targets]), strict=True)
    )
    behind = {
        x: {str(y.name) for y in ancestors([graph])} & set(point) for x, graph in graphs.items()
    }
    names = [name for name in targets if behind[name] - placed]
    moved = set().union(*(behind[name] for name in names)) - placed
    chosen = np.concatenate([np.full(each.size, name in moved) for name, each in point.items()])
    if not names or chosen.sum() > 200:
        return [], set()
    function = _function(model, point, [plain(graphs[name]) for name in names])
    u = raveled(point)
    first = u[chosen]

    def misses(values: Array) -> Array:
        u[chosen] = values
        pairs = zip((targets[name] for name in names), function(u), strict=True)
        # The inverse sine keeps a start that is orders of magnitude off from looking flat.
        gaps = [np.arcsinh(y / x.error) - np.arcsinh(x.value / x.error) for x, y in pairs]
        return np.nan_to_num(np.concatenate([each.ravel() for each in gaps]), False, 1e3, 1e3, -1e3)

    # Where several variables serve, as a spread and its standard effects do, this moves the least.
    found = optimize.least_squares(lambda step: misses(first + step), 0 * first, max_nfev=100)
    misses(first + found.x)
    ends = np.cumsum([each.size for each in point.values()])
    for name, part in zip(list(point), np.split(u, ends[:-1]), strict=True):
        point[name] = part.reshape(point[name].shape)
    return names, moved
