"""What a fit with random effects knows of the levels of its factors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.estimation.groups.design import Design, labels_of
from clsebayes.estimation.groups.incidence import (
    Conditional,
    Effects,
    OneFactor,
    conditional,
    scaled,
)
from clsebayes.estimation.groups.precision import MixedPrecision
from clsebayes.estimation.groups.spreads import Spreads
from clsebayes.estimation.problem import Problem
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping, spreads_of
from clsebayes.models.parameter import Parameter


@dataclass(frozen=True, eq=False)
class FactorEffects:
    """The effects of one factor.

    At level g a parameter is ``blocks.shifted(parameter, value, b[g, j])``, with the effects of all
    the factors added up. Independently among the levels,

        b[g] = (baseline[g] * carry_over).sum(axis=1) + root @ (standard normal variables).

    The first part is there if the mean reads a lagged response whose first value differs among the
    paths: that value has already felt the path's effects, and to ignore it biases the slope
    (Wooldridge 2005). The reported "sd_<name>" is that of both parts together.

    Attributes
    ----------
    members
        By effect, in order, the parameters that it moves: one, or one for each level of `by`.
    labels, groups
        The label of each level, and the place among them of each term's level.
    carry_over, baseline
        On (effect, response or 0); and the first values, centred and of unit variance, on (level,
        effect, response or 0).
    spread_errors, carry_over_errors
        The standard errors of the lengths of the rows of `root`, which are positive even at 0, and
        of `carry_over`.
    modes
        The most probable effects given the data and the estimates, on (level, effect).
    information, covariances
        What each level's data alone say of its effects, Z^T Z / phi; and the covariance of its
        effects given the data, the estimates and the other factors. On (level, effect, effect).
    """

    grouping: Grouping
    members: Mapping[str, tuple[Parameter, ...]]
    labels: pd.Index
    groups: NDArray[np.int64]
    root: Array
    carry_over: Array
    baseline: Array
    spread_errors: Array
    carry_over_errors: Array
    modes: Array
    information: Array
    covariances: Array


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The factors of a fit, and how well their effects are known in the linearised model.

    Attributes
    ----------
    problem
        The user's model and data with no effects. To evaluate it at any effects, give each varying
        parameter a value for each term, of shape (1, term). The solution's own problem is this
        one with the `modes` added, so that its fitted values and residuals are each level's own.
    gradients
        Gives those in `design.names` and in the effects, over the root of the stated variance.
    """

    problem: Problem
    design: Design
    spreads: Spreads
    modes: Effects
    carry_over: Array
    precision: MixedPrecision
    gradients: Callable[[], tuple[Array, Array]]

    @property
    def spread_names(self) -> tuple[str, ...]:
        """The names of the standard deviations and the correlations."""
        return tuple(parameter.name for parameter in spreads_of(self.design.groupings))

    @cached_property
    def _curvatures(self) -> Array:
        effects = self.gradients()[1]
        return (effects[:, :, None] * effects[:, None] / self.spreads.noise)[None]

    @cached_property
    def factors(self) -> list[FactorEffects]:
        """The record of each factor."""
        design, factors = self.design, []
        for at, (grouping, root) in enumerate(
            zip(design.groupings, self.spreads.absolute, strict=True)
        ):
            levels, places = design.incidence.levels[at], design.incidence.places[at]
            curvatures = self._curvatures[:, :, places][..., places]
            spread = root @ OneFactor(levels, root[None], curvatures).root[0]
            parts = self.carry_over, design.baseline.values, self.precision.carry_over_errors
            none = np.zeros((levels.size, len(places), 0))
            carry_over, baseline, errors = (
                parts if at == design.carrier else (none[0], none, none[0])
            )
            factors.append(
                FactorEffects(
                    grouping=grouping,
                    members={name: design.members[name] for name in grouping.names},
                    labels=labels_of(grouping, self.problem.terms.observations),
                    groups=levels.codes[:: self.problem.response.shape[2]],
                    root=root,
                    carry_over=carry_over,
                    baseline=baseline,
                    spread_errors=np.array(
                        [self.precision.own_errors[x] for x in grouping.spreads]
                    ),
                    carry_over_errors=errors,
                    modes=self.modes[at],
                    information=levels.sums(curvatures[0]),
                    covariances=spread @ spread.mT,
                )
            )
        return factors

    @cached_property
    def leverage(self) -> Array:
        """The share of each observation's variance that the effects take up, about.

        The parameters take up one level's worth of it, and are counted on their own.
        """
        effects, left = self.gradients()[1] / np.sqrt(self.spreads.noise), np.ones(())
        by_size = sorted(range(len(self.modes)), key=lambda at: -self.modes[at].size)
        for at in by_size:
            factor, (levels, places) = self.factors[at], self.design.incidence.factors[at]
            rows = effects[:, places] * np.sqrt(left)[..., None]
            known = OneFactor(levels, factor.root[None], (rows[:, :, None] * rows[:, None])[None])
            shares = np.sum(np.vecmat(rows @ factor.root, known.root[0, levels.codes]) ** 2, axis=1)
            left = left * (1 - (1 - 1 / levels.size) * np.minimum(shares, 0.99))
        return 1 - left

    @cached_property
    def _conditional(self) -> Conditional:
        return conditional(
            self.design.incidence, self.spreads.trial(None).absolute, self._curvatures
        )

    def covariance_times(self, vectors: Effects) -> list[Array]:
        """Return the joint covariance of all the effects, given the data, times many `vectors`."""
        roots = self.spreads.absolute
        pairs = zip(vectors, roots, strict=True)
        return scaled(roots, self._conditional.solve([values @ root for values, root in pairs]))

    @cached_property
    def slopes(self) -> list[Array]:
        """By factor, the derivative of `modes` in `design.names`, on (level, effect, parameter)."""
        columns, effects = self.gradients()
        pulls = self.design.incidence.by_level(columns.T[:, :, None] * effects / self.spreads.noise)
        return [-np.moveaxis(slopes, 0, 2) for slopes in self.covariance_times(pulls)]

    def covariance_of(self, chosen: Sequence[tuple[int, int, int]]) -> Array:
        """Return that of some effects given the data, each named by factor, level and effect."""
        if len(self.modes) == 1:
            _, levels, places = np.transpose(chosen)
            own = self.factors[0].covariances[levels[:, None], places[:, None], places]
            return own * (levels[:, None] == levels)
        units = [np.zeros((len(chosen), *modes.shape)) for modes in self.modes]
        for row, (factor, level, effect) in enumerate(chosen):
            units[factor][row, level, effect] = 1.0
        products = self.covariance_times(units)
        return np.array([products[factor][:, level, effect] for factor, level, effect in chosen])

    def variances(self, factor: int) -> Array:
        """Return those of one factor's effects given the data, on (level, effect)."""
        if len(self.modes) == 1:
            return self.factors[0].covariances.diagonal(0, 1, 2)
        every = [(factor, level, effect) for level, effect in np.ndindex(self.modes[factor].shape)]
        parts = (self.covariance_of(every[at : at + 200]) for at in range(0, len(every), 200))
        return np.concatenate([part.diagonal() for part in parts]).reshape(self.modes[factor].shape)
