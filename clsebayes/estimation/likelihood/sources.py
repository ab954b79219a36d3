"""Whether the data tell apart two sources of variance, such as the process and its observation."""

import numpy as np

from clsebayes.estimation.solution import Solution, once_each

_CRITICAL = 2.71
"""The 95% point of the likelihood ratio for a parameter on its bound."""

STEER = (
    "With both variances estimated the likelihood is far from normal, and Wald intervals may be "
    "too short or lopsided. Report the profile intervals, from kind='profile'."
)


@once_each
def remarks(solution: Solution) -> list[str]:
    """Say which variance the data cannot tell from 0, and that the profile is the safer interval.

    It takes a fit with each on its bound, so it is worked out only when it is read.
    """
    names = rivals(solution)
    if not (names and solution.converged):
        return []
    needless = [repr(name) for name in names if _loss_without(solution, name) < _CRITICAL]
    untold = (
        f"The data cannot tell the two variances apart: they fit about as well with "
        f"{' or '.join(needless)} at 0. That is no reason to drop one, since the other "
        "estimates depend on the split. A known observation_variance would narrow them."
    )
    return [untold, STEER] if needless else [STEER]


def rivals(solution: Solution) -> list[str]:
    """Return the sources of variance that the fit estimated, if there are several."""
    names = [x for x in solution.model._traits.rival_variances if x in solution.problem.free]
    return names if len(names) > 1 else []


@np.errstate(all="ignore")
def _loss_without(solution: Solution, name: str) -> float:
    """Return twice the loss of quasi-likelihood from holding one variance at 0."""
    criterion, variances = solution.smooth.hurried(60, retry=False), rivals(solution)
    # The model's own rule starts the variance that is left.
    start = {other: values for other, values in solution.point.items() if other not in variances}
    without = criterion.pilot.fix({name: 0.0}).solve(start)
    return float((without.deviance - criterion.pilot.deviance(solution.point))[0])
