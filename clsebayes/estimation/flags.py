"""The ways in which an estimate can be irregular, so that no normal limit describes it."""

from dataclasses import replace

import numpy as np

from clsebayes.estimation.equations import computed_variance
from clsebayes.estimation.likelihood.observed_information import ObservedInformation
from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Values
from clsebayes.models.evaluation import moments
from clsebayes.models.families.linear import NOT_INVERTIBLE

ON_LOWER, ON_UPPER = "on lower bound", "on upper bound"
UNBOUNDED = "at infinity"
UNDETERMINED, SEARCHED, FAILED = "undetermined", "searched", "not converged"


def flags_of(solution: Solution) -> dict[str, str]:
    """Return for each parameter why its estimate is not asymptotically normal, or ""."""
    if not solution.converged:
        return dict.fromkeys(solution.names, FAILED)
    determined = dict(zip(solution.precision.names, solution.precision.determined[0], strict=True))
    flags, errors = dict.fromkeys(solution.names, ""), solution.standard_errors("model")
    for parameter, value, error in zip(solution.parameters, solution.estimate, errors, strict=True):
        name, hair = parameter.name, 1e-5 * error if 0 < error < np.inf else 0.0
        if name in solution.problem.searched:
            flags[name] = SEARCHED
        elif name in unbounded(solution):
            flags[name] = UNBOUNDED
        elif unbounded(solution) and value - parameter.lower < 1e-3 * abs(parameter.lower) < np.inf:
            flags[name] = ON_LOWER  # as Student's df is, when the tails leave no finite variance
        elif not determined[name]:
            flags[name] = UNDETERMINED
        elif min(value - parameter.lower, parameter.upper - value) <= hair:
            flags[name] = ON_LOWER if value - parameter.lower <= hair else ON_UPPER
    return flags


def unbounded(solution: Solution) -> list[str]:
    known = solution.precision
    if not isinstance(known, ObservedInformation):
        return []
    return [name for name, far in zip(known.names, known.unbounded[0], strict=True) if far]


def extinction(solution: Solution) -> int | None:
    """Return the term at which a single path reaches 0 for good, if the model cannot leave 0."""
    model, terms = solution.model, solution.problem.terms
    if solution.problem.response[0, -1].any() or terms.observations.path[-1]:
        return None
    if not any(lag and name in model.response for name, lag in solution.structure.inputs):
        return None
    reach = max(lag for _, lag in solution.structure.inputs)
    if any(terms.inputs[key][0, -1] > 0 for key in solution.structure.summed if key[1] < reach):
        return None  # earlier cases can still infect
    alive = solution.problem.response[0].any(axis=1)
    empty = {key: each * (key[0] not in model.response) for key, each in terms.inputs.items()}
    with np.errstate(all="ignore"):
        traced = moments.trace(model._structure, replace(terms, inputs=empty), solution.values)
        variance = computed_variance(solution.problem, traced, 1)
        if moments.stack(traced.means(), 1, len(terms))[0, -1].any() or variance[0, -1].any():
            return None
    return int(np.flatnonzero(alive)[-1]) + 1 if alive.any() else 0


def fits_exactly(solution: Solution, errors: np.ndarray) -> bool:
    """Say whether `errors` are no more than the rounding of the fit's response."""
    return bool(np.abs(errors).max() <= 2e-15 * np.abs(solution.problem.response).max())


def explosive(problem: Problem, point: Point) -> np.ndarray:
    """Mark the replicates that lie past invertibility, where no interval holds.

    One that stopped at its edge, on a bound, has a profile interval.
    """
    count = max(map(len, point.values()), default=1)
    marks, model = np.zeros(count, dtype=bool), problem.model
    for row in (
        range(count) if {*problem.structure.remembered} & {*problem.structure.errors} else ()
    ):
        own = problem.take(np.array([row]))
        values = {x: float(y[row % len(y), -1]) for x, y in {**problem.fixed, **point}.items()}
        inside = all(
            x.lower < values[x.name] < x.upper for x in model.parameters if x.name in point
        )
        marks[row] = inside and NOT_INVERTIBLE in model._traits.doubts(Values(values), own.terms)
    return marks
