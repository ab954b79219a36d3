"""Studentised bootstrap intervals, from the process run again at the estimate."""

from typing import Any, NamedTuple

import numpy as np

from clsebayes.estimation.solution import Solution
from clsebayes.inference import resampling
from clsebayes.inference.rerunning import Rerun
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import counted
from clsebayes.seeds import generator


class Replicates(NamedTuple):
    """Estimates and errors on (replicate, parameter of the fit), NaN where a replicate has none."""

    estimate: Array
    se: Array
    extinct: Array
    source: str


@np.errstate(all="ignore")
def rerun(solution: Solution, cov: str, replicates: int, seed: Any) -> Replicates:
    """Simulate and fit `replicates` paths at the estimate."""
    job, rng = Rerun(solution, cov, replicates), generator(seed)
    scheme = resampling.choose(solution, cov)
    found = [job.fit(solution, *job.draw(solution, scheme, rng, count)) for count in job.parts]
    estimate, covariance, extinct = map(np.concatenate, zip(*found, strict=True))
    estimate[:, np.isin(solution.names, solution.problem.searched)] = np.nan
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return Replicates(estimate, errors, extinct, scheme.description)


@np.errstate(all="ignore")
def half_widths(solution: Solution, found: Replicates, prob: float, cov: str) -> Array:
    """Return the standard errors times the bootstrap's quantile of |t|; NaN if too few remain.

    An estimate that has no error is an extreme one, so it counts as a miss and is not dropped.
    """
    errors = np.nan_to_num(found.se, nan=0.0)
    pivots = np.sort(np.abs(found.estimate - solution.estimate) / errors, axis=0)
    counts = np.count_nonzero(~np.isnan(pivots), axis=0)
    ranks = np.ceil(prob * (counts + 1) - 1e-9).astype(int)
    quantiles = pivots[np.minimum(ranks, len(pivots)) - 1, np.arange(len(ranks))]
    return np.where(ranks <= counts, quantiles, np.nan) * solution.standard_errors(cov)


def account(found: Replicates) -> tuple[dict[str, int], str]:
    """Count what became of the replicates, and say it in a sentence."""
    total, extinct = len(found.extinct), int(found.extinct.sum())
    used = int(np.isfinite(found.estimate).any(axis=1).sum())
    counts = {"replicates": total, "extinct": extinct, "failed": total - used - extinct}
    text = f"The bootstrap ran the process {total:,} times from {found.source}."
    if used < total:
        text += (
            f" {counted(extinct, 'path')} died out and {counts['failed']:,} could not be "
            f"simulated or fitted; the intervals rest on the other {used:,}."
        )
    return counts, text
