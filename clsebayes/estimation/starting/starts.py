"""Where the solver starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.estimation import equations
from clsebayes.estimation.problem import Problem
from clsebayes.models.evaluation.terms import Array


def candidates(problem: Problem, given: Mapping[str, Any], count: int) -> list[dict[str, Array]]:
    """Return the starting points: the values `given`, and the model's own for the rest.

    A given value is a number, or has shape (replicate,) or (replicate, candidate).
    """
    model = problem.model
    values: dict[str, Any] = {each.name: each.start for each in model.parameters}
    if model.start is not None and any(name not in given for name in problem.free):
        values |= model.start(problem.terms)
    values |= given
    arrays = {}
    for each in model.parameters:
        if each.name in problem.fixed:
            continue
        value = values[each.name]
        if value is None and each.candidates is None:
            raise ModelError(
                f"{each.name!r} has no starting value. Give one: start={{{each.name!r}: 1.0}}."
            )
        array = np.asarray(np.nan if value is None else value, float)
        arrays[each.name] = array.reshape(len(array) if array.ndim else 1, -1)
    table = np.empty((max(each.shape[1] for each in arrays.values()), len(arrays), count, 1))
    for index, array in enumerate(arrays.values()):
        table[:, index, :, 0] = array.T
    lower, upper = problem.bounds(problem.free)
    table = np.minimum(np.maximum(table, lower[:, None, None]), upper[:, None, None])
    return [dict(zip(arrays, each, strict=True)) for each in table]


def best_of(problem: Problem, points: list[dict[str, Array]]) -> dict[str, Array]:
    """Return for each replicate the point among `points` that fits best."""
    if len(points) == 1:
        return points[0]
    best = np.argmin([equations.criterion(problem, each) for each in points], axis=0)
    every = np.arange(len(best))
    return {name: np.stack([each[name] for each in points])[best, every] for name in points[0]}
