"""Whether a solution looks like the optimum, from what its covariance has already computed."""

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation import whitening
from clsebayes.estimation.equations import flat
from clsebayes.estimation.points import Point, as_table
from clsebayes.estimation.precision.influence import Influence
from clsebayes.estimation.problem import Problem
from clsebayes.models.evaluation.terms import Array

Mask = NDArray[np.bool_]

_INFLATION = 1e7
"""A variance inflation factor beyond which parameters do little but cancel each other."""

_VAGUE = 15.0
"""An error of this many times the estimate, for each parameter there is, marks a plateau."""

_FEW_DEGREES = 20
"""So few residuals seldom show the smooth run that a wrong optimum leaves."""

_MOST_ORDERS = 3


def symptoms(
    problem: Problem, start: Point, point: Point, influence: Influence
) -> tuple[Mask, Mask]:
    """Mark the replicates at a nearly degenerate point, and those that leave a signal unexplained.

    Neither holds for an exact fit.
    """
    responses, gradient = len(problem.model.response), influence.hats[0].gradient
    root = whitening.diagonal_of(influence.root)[..., :responses]
    errors = influence.residuals[..., :responses] / root
    squares = np.vecdot(flat(errors), flat(errors))
    level = flat(problem.response / root)
    if problem.active is not None:
        level = level * flat(problem.active)
    total = np.vecdot(level, level)
    inexact = ~(squares <= 1e-26 * total)

    deviations = flat(np.broadcast_to(root, errors.shape))
    variances, slopes = (
        problem.algebra.gram(flat(rows), scale).diagonal(0, 1, 2)
        for rows, scale in ((influence.hats[0].loadings, deviations), (gradient, 1 / deviations))
    )
    values = as_table(point, problem.mean_names)
    vague = variances * influence.pearson[:, None] > (_VAGUE * values.shape[1] * values) ** 2
    degenerate = vague | (variances * slopes > _INFLATION)

    count, rank = influence.count, influence.rank
    # A short series can show only a weak sign. In a longer one, chance must seldom give it.
    limit = np.maximum(2.6 / np.sqrt(count) - rank / count, np.clip(4 / np.sqrt(count), 0.2, 0.5))
    unexplained = _roughness(problem, errors) < 2 * squares * (1 - limit)
    if not any(lag for _, lag in problem.structure.inputs) and not problem.structure.remembered:
        # A curve that is hardly better than a constant may have missed the signal altogether.
        ones = flat(problem.used / root)
        level = level - ones * (np.vecdot(level, ones) / np.vecdot(ones, ones))[:, None]
        gain = np.vecdot(level, level) - squares
        unexplained |= (gain < (14 + 1.5 * rank) * influence.pearson) & (gain < 2 * squares)
        # One through few points may, if it began on another scale and leaves a tenth unexplained.
        ratios = np.abs(values / as_table(start, problem.mean_names))
        far = ((ratios < 0.01) | ((ratios > 100) & (ratios < np.inf))).any(axis=1)
        unexplained |= far & (count - rank <= _FEW_DEGREES) & (gain < 9 * squares)
    return degenerate.any(axis=1) & inexact, unexplained & inexact


def _roughness(problem: Problem, errors: Array) -> Array:
    """Return the least sum of squared steps between residuals, in the order of each input.

    Noise gives twice the sum of squares, and what is left of a smooth signal gives less.
    """
    response = problem.model.response
    keys = [key for key in problem.structure.inputs if key[1] or key[0] not in response]
    count, length, responses = errors.shape
    least = np.full(count, np.inf)
    for values in [problem.terms.inputs[key] for key in keys[:_MOST_ORDERS]] or [np.zeros((1, 1))]:
        ordered = errors
        if not (values[:, 1:] >= values[:, :-1]).all():
            order = values.argsort(axis=1, kind="stable") + length * np.arange(count)[:, None]
            ordered = errors.reshape(-1, responses).take(order, axis=0)
        steps = flat(ordered[:, 1:] - ordered[:, :-1])
        least = np.fmin(least, np.vecdot(steps, steps))
    return least
