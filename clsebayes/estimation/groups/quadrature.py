"""The integral of a likelihood over normal random effects, for a batch of trial parameters.

With one factor and up to three effects it is adaptive Gauss-Hermite quadrature, about each level's
mode and on the scale of its curvature. Otherwise it is Laplace's approximation, which is the same
with one node.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from clsebayes.estimation.groups.incidence import (
    Conditional,
    Effects,
    Incidence,
    OneFactor,
    conditional,
    scaled,
)
from clsebayes.estimation.points import Point, rows_of
from clsebayes.estimation.problem import Problem, in_parts
from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, Node, Value, as_node, leaves
from clsebayes.graph.scope import Computed
from clsebayes.models.blocks import shifted
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace, crossings_of
from clsebayes.models.parameter import Parameter

NODES = {1: 17, 2: 9, 3: 5}
"""The number of nodes along each effect, by the number of effects."""

_ROUNDS, _HALVINGS = 100, 30
_TOLERANCE = 1e-5


def _effect_names(count: int) -> tuple[str, ...]:
    return tuple(f"<effect {place}>" for place in range(count))


@dataclass(frozen=True)
class _Shifted:
    """One output of a model whose `members` are moved by effects, and perhaps its scores."""

    output: moments.Outputs
    members: tuple[tuple[Parameter, ...], ...]
    scores: bool

    def __call__(self, trace: Trace) -> list[Node]:
        effects = [trace.p[name] for name in _effect_names(len(self.members))]
        moved: dict[str, Value] = {
            member.name: shifted(member, trace.p[member.name], effect)
            for members, effect in zip(self.members, effects, strict=True)
            for member in members
        }
        p = Computed(lambda name: moved[name] if name in moved else trace.p[name])
        value = as_node(self.output(Trace(trace.structure, p, trace.data, trace.crossings)))
        [slopes] = derivatives([value], effects)
        return [value, *(slopes.get(effect, ZERO) for effect in effects if self.scores)]


class Trials(NamedTuple):
    """The parameters, each factor's root, and the part of its effects that is known, by trial."""

    values: Point
    roots: Sequence[Array]
    means: Effects

    def take(self, rows: Array) -> "Trials":
        """Return some of the trials, which may repeat."""
        roots, means = [root[rows] for root in self.roots], [mean[rows] for mean in self.means]
        return Trials(rows_of(self.values, rows), roots, means)


class Modes(NamedTuple):
    """The most probable standard effects, with their precision and the log of the integrand."""

    standard: list[Array]
    known: Conditional
    height: Array


@dataclass(frozen=True, eq=False)
class Integrand:
    """The likelihood of one series given its effects, times their density.

    It is summed over each level of a single factor, or else over all the observations.

    Attributes
    ----------
    density, constants
        The log density of each observation, and values that it reads as if they were parameters.
    """

    problem: Problem
    incidence: Incidence
    members: tuple[tuple[Parameter, ...], ...]
    density: moments.Outputs
    constants: Mapping[str, Array]

    @cached_property
    def is_normal(self) -> bool:
        """Whether its curvature is the same at all effects, so that one node is exact."""
        problem, names = self.problem, _effect_names(len(self.members))
        outputs, crossings = _Shifted(self.density, self.members, True), crossings_of(problem.terms)
        graph = moments.differentiated(problem.structure, crossings, outputs, names)
        curvatures = [slope for row in graph.gradient for slope in row[1:]]
        return not any(parameter.detail in names for parameter in leaves(curvatures, "parameter"))

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The nodes on (node, effect), and the logs of their weights over the normal density."""
        width, several = len(self.members), len(self.incidence.levels) > 1
        count = 1 if several or self.is_normal else NODES.get(width, 1)
        points, weights = special.roots_hermitenorm(count)
        logs = np.log(weights / weights.sum()) + points**2 / 2
        grid = np.array(list(product(range(count), repeat=width)))
        return points[grid], logs[grid].sum(axis=1)

    def _evaluate(
        self, output: moments.Outputs, trials: Trials, standard: Effects, scores: bool
    ) -> tuple[Array, Array]:
        """Return `output` and any scores on (trial, term, output), with their slopes in effects."""
        problem, names = self.problem, _effect_names(len(self.members))
        effects = [x + y for x, y in zip(scaled(trials.roots, standard), trials.means, strict=True)]
        by_term = dict(zip(names, np.moveaxis(self.incidence.by_row(effects), 2, 0), strict=True))
        values = {**problem.fixed, **self.constants, **trials.values, **by_term}
        outputs = _Shifted(output, self.members, scores)
        value, slopes, _ = moments.differentiate(
            problem.structure, problem.terms, values, names * scores, outputs
        )
        if problem.active is None:
            return value, slopes
        counted = problem.active.any(axis=2, keepdims=True)
        return np.where(counted, value, 0.0), np.where(counted, slopes, 0.0)

    def _total(self, by_term: Array) -> Array:
        if len(self.incidence.levels) == 1:
            return self.incidence.levels[0].sums(by_term, axis=1)
        return by_term.sum(axis=1, keepdims=True)

    def _product(self, first: Effects, second: Effects) -> Array:
        products = [np.vecdot(x, y) for x, y in zip(first, second, strict=True)]
        return products[0] if len(products) == 1 else np.hstack(products).sum(axis=1, keepdims=True)

    def _height(self, value: Array, standard: Effects) -> Array:
        height = self._total(value[..., 0]) - self._product(standard, standard) / 2
        return np.where(np.isnan(height), -np.inf, height)

    def modes(self, trials: Trials, start: Effects, fewest: int = 0) -> Modes:
        """Climb to the modes by at least so many of Newton's steps, from `start` or else from 0."""

        def at(standard: Effects) -> tuple[Array, Array, Array]:
            value, slopes = self._evaluate(self.density, trials, standard, True)
            curvatures = -np.moveaxis(slopes[..., 1:], 1, 2)
            return self._height(value, standard), value[..., 1:], curvatures

        standard = [np.repeat(values, len(trials.roots[0]), axis=0) for values in start]
        height, scores, curvatures = at(standard)
        if np.isinf(height).any():
            standard = [np.where(np.isinf(height)[..., None], 0.0, values) for values in standard]
            height, scores, curvatures = at(standard)
        for taken in range(_ROUNDS):
            parts = zip(self.incidence.by_level(scores), trials.roots, standard, strict=True)
            gradient = [score @ root - values for score, root, values in parts]
            known = conditional(self.incidence, trials.roots, curvatures)
            step = known.solve(gradient)
            gain = self._product(step, gradient) / 2
            if self.is_normal or (taken >= fewest and not (gain > _TOLERANCE**2).any()):
                break
            share, least = np.ones(height.shape), height - 1e-10 * (1 + np.abs(height))
            for _ in range(_HALVINGS):
                moved = [x + share[..., None] * y for x, y in zip(standard, step, strict=True)]
                height, scores, curvatures = at(moved)
                if not (height < least).any():
                    break
                share[height < least] /= 4
            standard = moved
        return Modes([x + y for x, y in zip(standard, step, strict=True)], known, height + gain)

    def _at_nodes(self, trials: Trials, modes: Modes, output: moments.Outputs) -> Array:
        """Return the height, or the total of another `output`, on (trial, node, level)."""
        assert isinstance(modes.known, OneFactor)
        [centre], points = modes.standard, self.nodes[0]
        standard = centre[:, None] + np.moveaxis(modes.known.root @ points.T, 3, 1)
        standard, parts = standard.reshape(-1, *centre.shape[1:]), []
        for rows in in_parts(np.arange(len(standard)), 4 * len(self.problem.terms)):
            own = [standard[rows]]
            value = self._evaluate(output, trials.take(rows // len(points)), own, False)[0]
            is_height = output is self.density
            parts.append(self._height(value, own) if is_height else self._total(value[..., 0]))
        return np.concatenate(parts).reshape(len(centre), len(points), -1)

    def logs(self, trials: Trials, start: Effects) -> Array:
        """Return the log of each integral, by trial."""
        parts, size = [], len(self.problem.terms) * (1 + len(self.members)) ** 2
        for rows in in_parts(np.arange(len(trials.roots[0])), size):
            # Differences between the trials need the curvature to many more digits than the mode.
            modes = self.modes(own := trials.take(rows), start, fewest=2)
            height = modes.height
            if len(weights := self.nodes[1]) > 1:
                heights = (
                    self._at_nodes(own, modes, self.density) + weights[:, None] - height[:, None]
                )
                height = height + np.log(np.exp(heights).sum(axis=1))
            parts.append(height - modes.known.logs / 2)
        return np.concatenate(parts)

    def expected(self, trials: Trials, modes: Modes, output: moments.Outputs) -> float:
        """Return the mean of the sum of `output`, given the data, at a single trial."""
        heights = self._at_nodes(trials, modes, self.density) + self.nodes[1][:, None]
        weights = special.softmax(heights, axis=1)
        totals = self._at_nodes(trials, modes, output)
        return float(np.sum(weights * totals, where=np.isfinite(totals)))
