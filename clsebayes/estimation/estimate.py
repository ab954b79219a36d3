"""From posed problems to their solutions, by the criterion that their estimator names."""

from clsebayes.estimation import smoothness
from clsebayes.estimation.criteria.criterion import Estimates, Start
from clsebayes.estimation.criteria.two_stage import criterion_of, require_settled
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.restarts import solve_past_restarts
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import screening
from clsebayes.models.support import check_responses


def estimate(problem: Problem, start: Start | None = None, *, search: bool = False) -> Estimates:
    """Solve each problem of the batch, from the values in `start` and otherwise the model's own.

    With `search`, a replicate whose solution is suspect is tried from other starts, and the
    observations that a gap spoils are left out. A refit of an earlier solution needs neither.
    """
    if not search:
        return criterion_of(problem).solve(start or {})
    return solve_past_restarts(problem, lambda kept: criterion_of(kept).solve_widely(start or {}))


def solve_series(problem: Problem, start: Start | None = None, *, search: bool = True) -> Solution:
    """Solve a batch of one, without warnings, or raise the error that says why it has no fit."""
    check_responses(problem.model, problem.terms, problem.active)
    if not len(problem.terms):
        screening.too_few(problem)
    estimates = estimate(problem, start, search=search)
    require_settled(estimates)
    if problem.model._traits.smooths and estimates.status[0] <= Status.RUNAWAY:
        smoothness.check_terms(estimates.problem, estimates.point)
    for stage in filter(None, (estimates, estimates.given)):
        if stage.status[0] > Status.RUNAWAY:
            screening.explain(stage.problem, stage.start, Status(stage.status[0]))
    return Solution.of(estimates)
