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
from clsebayes.models.evaluation.terms import check_responses


def estimate(problem: Problem, start: Mapping[str, Any] | None = None) -> Estimates:
    """Solve each problem of the batch, from the values in `start` and otherwise the model's own."""
    solve = solve_stage if problem.estimator.nuisance is None else nuisance.solve
    return solve(problem, start or {})


def solve_series(problem: Problem, start: Mapping[str, Any] | None = None) -> Solution:
    """Solve a batch of one, without warnings, or raise the error that says why it has no fit."""
    check_responses(problem.structure, problem.terms)
    if not len(problem.terms):
        screening.too_few(problem)
    return _as_solution(estimate(problem, start))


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
    )
