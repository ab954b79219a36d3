"""The p-value of a Wald statistic from paths simulated under the hypothesis.

Near a unit root the statistic is far from its usual distribution. It is too where a threshold was
searched for, since under equal regimes the search picks the largest of many (Hansen 1996).
"""

from collections.abc import Callable

import numpy as np

from clsebayes.estimation.solution import Solution
from clsebayes.inference.grid.process import Process
from clsebayes.inference.grid.targets import moved
from clsebayes.inference.rerunning import Rerun
from clsebayes.models.evaluation.terms import Array

Restrictions = Callable[[Array], tuple[Array, Array]]
"""From points on (path, parameter) to the restrictions' values and their gradients."""


@np.errstate(all="ignore")
def p_value(solution: Solution, at: Restrictions, cov: str, replicates: int, seed: int) -> float:
    """Return it, or NaN if too few paths have a fit. One restriction has two equal tails."""
    covariance, null = np.nan_to_num(solution.covariance(cov)), solution.estimate
    lower, upper = np.array([(x.lower, x.upper) for x in solution.parameters]).T
    for _ in range(8):
        [value], [gradient] = at(null[None])
        pull = covariance @ gradient.T
        null = np.clip(null - pull @ np.linalg.solve(gradient @ pull, value), lower, upper)

    def statistics(points: Array, covariances: Array) -> Array:
        values, gradients = at(points)
        variances = gradients @ np.nan_to_num(covariances) @ gradients.mT
        if values.shape[1] == 1 and not solution.problem.searched:
            return values[:, 0] / np.sqrt(variances[:, 0, 0])
        usable = np.isfinite(variances).all(axis=(1, 2))[:, None, None]
        return np.vecdot(
            values, np.matvec(np.linalg.pinv(np.where(usable, variances, 0.0), 0), values)
        )

    rerun = Rerun(solution, cov, replicates, 1, 60, searching=True)
    refits = Process(rerun, seed).refits(moved(solution, null), replicates)
    drawn = statistics(refits.estimate, refits.covariance)
    [observed], drawn = (
        statistics(solution.estimate[None], covariance[None]),
        drawn[np.isfinite(drawn)],
    )
    if 2 * len(drawn) < replicates:
        return np.nan
    above, below = (
        (1 + np.sum(x)) / (1 + len(drawn)) for x in (drawn >= observed, drawn <= observed)
    )
    signed = len(value) == 1 and not solution.problem.searched
    return float(min(1.0, 2 * min(above, below)) if signed else above)
