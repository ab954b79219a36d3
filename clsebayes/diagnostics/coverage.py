"""How often Wald intervals hold the truth, on paths simulated at the fitted model."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from clsebayes.errors import ClseBayesError
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.solution import Solution
from clsebayes.inference import resampling
from clsebayes.inference.rerunning import Paths, Rerun
from clsebayes.inference.wald import critical_value
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.refusals import Feature
from clsebayes.seeds import generator

FEWEST_PATHS, MOST_PATHS = 200, 1000
MOST_WORK = 40_000
"""The observations times the parameters, past which nothing is simulated."""

_VALUES = 50_000
_ITERATIONS = 60


class Coverage(NamedTuple):
    """The share of simulated intervals that held the truth, and their number."""

    share: float
    paths: int

    def falls_short(self, prob: float) -> bool:
        """Say whether it misses half as often again as it should, and beyond Monte Carlo error."""
        return prob - self.share > max((1 - prob) / 2, 3 * np.sqrt(prob * (1 - prob) / self.paths))


def work(solution: Solution) -> int:
    """Return the number of gradient entries in one fit."""
    return solution.problem.response.size * len(solution.names)


@np.errstate(all="ignore")
def simulate(solution: Solution) -> tuple[Solution, Paths]:
    """Return the fit, and paths as a smoothed bootstrap draws them: fewer, the longer they are.

    The random numbers are always the same, so that a verdict depends on the data alone.
    """
    solution.require(Feature.COVERAGE)
    count = int(np.clip(_VALUES // solution.problem.response.size, FEWEST_PATHS, MOST_PATHS))
    scheme = resampling.choose(solution, "model", smooth=True)
    return solution, Rerun(solution, "model", count).draw(solution, scheme, generator(0), count)


@np.errstate(all="ignore")
def measure(
    drawn: tuple[Solution, Paths], solution: Solution, covs: Sequence[str], prob: float, most: int
) -> dict[str, dict[str, Coverage]]:
    """Return by covariance and parameter the coverage of the estimator behind `solution`.

    It is fitted to the first `most` paths. Those that give no Wald interval are left out, and so is
    a parameter for which that is most of them, or which has no Wald interval in the data.
    """
    truth, (columns, failed) = drawn
    skipped = failed | (np.arange(len(failed)) >= most)
    rerun = Rerun(solution, "model", int((~skipped).sum()) or 1, iterations=_ITERATIONS)
    names = [name for name, flag in flags_of(solution).items() if name in truth.names and not flag]
    hits: dict[tuple[str, str], list[bool]] = {key: [] for key in product(covs, names)}
    for _, solved, extinct in rerun.batches(solution, columns, skipped):
        for cov in covs:
            for name, half in _half_widths(solved.precision, cov, prob).items():
                if name in names:
                    held = np.abs(solved.point[name][:, 0] - truth.values[name]) <= half
                    hits[cov, name] += held[solved.converged & ~extinct & (half > 0)].tolist()
    coverages: dict[str, dict[str, Coverage]] = {cov: {} for cov in covs}
    for (cov, name), marks in hits.items():
        if len(marks) > min(most, len(skipped)) / 2:
            coverages[cov][name] = Coverage(sum(marks) / len(marks), len(marks))
    return coverages


def _half_widths(known: Uncertainty, cov: str, prob: float) -> dict[str, Array]:
    try:
        errors = np.sqrt(np.diagonal(known.covariance(cov), axis1=1, axis2=2))
    except ClseBayesError:
        return {}
    own = known.satterthwaite(cov)
    degrees = own.degrees() if own else known.degrees_of_freedom(cov)[:, None]
    return dict(zip(known.names, (errors * critical_value(prob, degrees)).T, strict=True))
