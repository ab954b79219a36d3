"""From posed problems to their solutions, in one stage or with a nuisance in two."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from clsebayes.estimation import nuisance
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.stage import Estimates, solve_stage
from clsebayes.estimation.starting import screening
from clsebayes.estimation.starting.search import solve_widely
from clsebayes.models.support import check_responses


def estimate(
    problem: Problem, start: Mapping[str, Any] | None = None, *, search: bool = False
) -> Estimates:
    """Solve each problem of the batch, from the values in `start` and otherwise the model's own.

    With `search`, a replicate whose solution is suspect is tried from other starts. A refit that
    begins at an earlier solution has no need of that.
    """
    solve = solve_widely if search else solve_stage
    if problem.estimator.nuisance is None:
        return solve(problem, start or {})
    return nuisance.solve(problem, start or {}, solve)


def solve_series(
    problem: Problem, start: Mapping[str, Any] | None = None, *, search: bool = True
) -> Solution:
    """Solve a batch of one, without warnings, or raise the error that says why it has no fit."""
    check_responses(problem.model, problem.terms, problem.active)
    if not len(problem.terms):
        screening.too_few(problem)
    return _as_solution(estimate(problem, start, search=search))


def _as_solution(found: Estimates) -> Solution:
    if found.stages:
        nuisance.require_settled(found)
    problem, status = found.problem, Status(found.status[0])
    if status > Status.RUNAWAY:
        with np.errstate(all="ignore"):
            screening.explain(found.problem, found.start, status)
    return Solution(
        method=problem.estimator.method,
        evaluations=int(found.evaluations[0]),
        problem=found.problem,
        parameters=tuple(each for each in problem.model.parameters if each.name in problem.free),
        start=found.start,
        point=found.point,
        status=status,
        precision=found.influence(),
        second_stage=_as_solution(found.stages.given) if found.stages else None,
        search=found.search,
    )
