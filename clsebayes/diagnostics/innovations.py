"""The residuals of a fit with random effects, each against what the earlier ones predicted.

Residuals about a level's fitted effects are too small and depend on each other, since the effects
were fitted to them. These innovations are uncorrelated with unit variance, as any fit's residuals
are. They are taken for the factor with most effects, with the others at their estimates.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation.terms import Array


@dataclass(frozen=True, eq=False)
class Filter:
    """The prediction of each row from the earlier rows of its level, in the linearised model.

    Attributes
    ----------
    loadings, gains
        The gradient in the standard effects, and that over their precision so far.
    """

    codes: Array
    loadings: Array
    gains: Array

    @classmethod
    def of(cls, codes: Array, loadings: Array) -> "Filter":
        """Return it for whitened `loadings` on (row, effect)."""
        precision = np.eye(loadings.shape[1]) + _before(
            codes, loadings[..., None] * loadings[:, None]
        )
        return cls(codes, loadings, np.linalg.solve(precision, loadings[..., None])[..., 0])

    @property
    def variance(self) -> Array:
        """That of each innovation, over that of the noise."""
        return 1 + np.vecdot(self.gains, self.loadings)

    def __call__(self, values: Array) -> Array:
        """Return the standardised innovations of `values`, which are on (row, column)."""
        sums = _before(self.codes, self.loadings[..., None] * values[:, None])
        return (values - np.vecmat(self.gains, sums)) / np.sqrt(self.variance)[:, None]


def _before(codes: Array, values: Array) -> Array:
    """Return the sum of `values` over the earlier rows of each row's level."""
    table = pd.DataFrame(values.reshape(len(values), -1)).groupby(codes).shift(fill_value=0.0)
    return table.groupby(codes).cumsum().to_numpy().reshape(values.shape)


def innovations(solution: Solution) -> tuple[Filter, Array, Array]:
    """Return the filter, and by row the innovations of the response and of any first values."""
    criterion, random = solution.criterion, solution.random
    assert isinstance(criterion, Marginal)
    assert random is not None
    here, design = criterion.linearise(solution.point), random.design
    lead = int(np.argmax([modes.size for modes in random.modes]))
    (levels, places), scale = design.incidence.factors[lead], np.sqrt(random.spreads.noise)
    effects = here.effects[:, places]
    response = here.residual + np.vecdot(effects, criterion.own[lead][levels.codes])
    forward = Filter.of(levels.codes, effects @ random.precision.spreads.absolute[lead] / scale)
    white = forward(np.column_stack([response, here.columns[:, len(design.names) :]]) / scale)
    return forward, white[:, 0], white[:, 1:]
