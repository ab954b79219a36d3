"""How often Wald intervals hold the truth, on paths simulated at the fitted model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from clsebayes.errors import ClseBayesError
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.solution import Solution
from clsebayes.inference import resampling
from clsebayes.inference.rerunning import Rerun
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


class Paths(NamedTuple):
    """Paths of the process at `truth`, with the observed first values, covariates and gaps."""

    truth: Solution
    columns: dict[str, Array]
    failed: Array


def work(solution: Solution) -> int:
    """Return the number of gradient entries in one fit."""
    return solution.problem.response.size * len(solution.names)


@np.errstate(all="ignore")
def simulate(solution: Solution) -> Paths:
    """Draw paths as a smoothed bootstrap does: fewer of them, the longer they are.

    The random numbers are always the same, so that a verdict depends on the data alone.
    """
    solution.require(Feature.COVERAGE)
    count = int(np.clip(_VALUES // solution.problem.response.size, FEWEST_PATHS, MOST_PATHS))
    scheme = resampling.choose(solution, "model", smooth=True)
    drawn = Rerun(solution, "model", count).draw(solution, scheme, generator(0), count)
    return Paths(solution, *drawn)


@np.errstate(all="ignore")
def measure(
    paths: Paths, solution: Solution, covs: Sequence[str], prob: float, most: int = MOST_PATHS
) -> dict[str, Mapping[str, Coverage]]:
    """Return by covariance and parameter the coverage of the estimator behind `solution`.

    It is fitted to the first `most` paths. Those that give no Wald interval are left out, and so is
    a parameter for which that is most of them, or which has no Wald interval in the data.
    """
    skipped = paths.failed | (np.arange(len(paths.failed)) >= most)
    rerun = Rerun(solution, "model", int((~skipped).sum()) or 1, iterations=_ITERATIONS)
    flags = flags_of(solution)
    names = [name for name in solution.names if name in paths.truth.names and not flags[name]]
    counts = {(cov, name): np.zeros(2, dtype=int) for cov in covs for name in names}
    for _, solved, extinct in rerun.batches(solution, paths.columns, skipped):
        known = solved.precision
        for cov in covs:
            for name, half in _half_widths(known, cov, prob).items():
                if name in names:
                    usable = solved.converged & ~extinct & (half > 0)
                    held = np.abs(solved.point[name][:, 0] - paths.truth.values[name]) <= half
                    counts[cov, name] += (held & usable).sum(), usable.sum()
    enough = min(most, len(skipped)) / 2
    return {
        cov: {
            name: Coverage(float(held / count), int(count))
            for name in names
            for held, count in [counts[cov, name]]
            if count > enough
        }
        for cov in covs
    }


def _half_widths(known: Uncertainty, cov: str, prob: float) -> dict[str, Array]:
    try:
        errors = np.sqrt(np.diagonal(known.covariance(cov), axis1=1, axis2=2))
    except ClseBayesError:
        return {}
    own = known.satterthwaite(cov)
    degrees = own.degrees() if own else known.degrees_of_freedom(cov)[:, None]
    return dict(zip(known.names, (errors * critical_value(prob, degrees)).T, strict=True))
