"""Evidence on the martingale central limit theorem, which Proposition 6.1 leaves to be checked.

The pivot (estimate - truth) / se is sum w_k eps_k, with standardised errors eps_k and weights whose
squares add up to 1. It tends to a standard normal if no observation dominates, and if the normed
information settles to a limit that the errors in that sum do not move. The limit may be random, as
in explosive branching, where the first generations set it and the last ones make the sum. In a
random walk the same errors do both.

How far they do is measured by the pivot's mean: see `inference/pivots.py`.
"""

from typing import NamedTuple

import numpy as np

from clsebayes.diagnostics.evidence import AGAINST, FOR, NormalisedRegression
from clsebayes.diagnostics.growth import FEWEST_TERMS, UNCLEAR
from clsebayes.estimation import equations
from clsebayes.estimation.residuals import own_lags
from clsebayes.inference import pivots

# With the larger mean, a 95% interval covers under 93%. The fitted process of a random walk is less
# persistent than the true one, so its mean reads about 0.6 where it is 1.5.
SMALL_SHIFT, LARGE_SHIFT = 0.35, 0.45
# The share of one observation in the variance of the estimate.
SMALL_SHARE, LARGE_SHARE = 0.25, 0.9


class Normality(NamedTuple):
    """For one parameter: the verdict, the mean of its pivot, and the largest share in it."""

    verdict: str
    shift: float
    share: float


def assess(regression: NormalisedRegression) -> dict[str, Normality]:
    """Judge whether the pivot of each parameter of a regression is close to a standard normal.

    A searched one has no normal limit, and no pivot.
    """
    names, problem, solution = regression.smooth, regression.problem, regression.solution
    verdicts = dict.fromkeys(regression.names, Normality(AGAINST, np.nan, np.nan))
    verdicts |= dict.fromkeys(names, Normality(UNCLEAR, np.nan, np.nan))
    used = solution.problem.used[0][regression.order]
    if (factors := pivots.orthonormal(regression.gradient * used)) is None:
        return verdicts
    basis, _, directions = factors
    of_mean = regression.equations is equations.mean_block
    squares = (directions.T @ basis) ** 2
    if of_mean and problem.model.law().discrete:
        # A count is itself a sum over about as many individuals as its mean.
        squares = squares / np.fmax(regression.block.size[0][regression.order].ravel(), 1)

    length = int(used.any(axis=1).sum())
    settled = pivots.is_even(basis.reshape(len(names), len(used), -1)[:, used.any(axis=1)])
    shifts = np.full(len(names), np.nan)
    if not own_lags(solution):
        shifts[:] = 0.0
    elif of_mean and not (settled and length > pivots.LONG):
        shifts = pivots.pivot_means(solution, names)
    for name, shift, share in zip(names, shifts, squares.max(axis=1), strict=True):
        steady = settled if np.isnan(shift) else abs(shift) < SMALL_SHIFT
        verdict = FOR if steady and share < SMALL_SHARE else UNCLEAR
        if abs(shift) > LARGE_SHIFT or share > LARGE_SHARE:
            verdict = AGAINST
        verdicts[name] = Normality(verdict if length >= FEWEST_TERMS else UNCLEAR, shift, share)
    return verdicts
