"""The mean of the pivot (estimate - truth) / se, which a persistent or short series shifts.

The pivot is sum w_k eps_k in the standardised errors, so by Stein's identity its mean is
sum dw_k / d eps_k. A weight depends on its own error only through the information. So the process
is run again with its own errors, moved by one standard deviation along each direction of the score,
and the change in the information gives that mean. No random numbers are needed.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from clsebayes.errors import ClseBayesError
from clsebayes.estimation import equations
from clsebayes.estimation.equations import flat
from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.estimation.solver.steps import finite
from clsebayes.graph.scope import Past, Values
from clsebayes.inference.rerunning import process_at
from clsebayes.models.distributions.laws import Law, lower_root
from clsebayes.models.evaluation.stepping import run_forward
from clsebayes.models.evaluation.terms import Array, align

# The information has plainly settled if each tenth of the path adds its part, within this factor.
_PARTS, _EVEN = 10, 3.0
LONG = 1000
"""Past this many observations, settled information saves running the process."""
_MOST_VALUES = 20_000_000


@once_each
def of_fit(solution: Solution) -> dict[str, float]:
    """Return it for each parameter of the mean for which it can be worked out."""
    problem = solution.smooth.problem
    names, used = problem.mean_names, problem.used[0].any(axis=1)
    if names and solution.nobs > LONG and problem.terms.groups is None:
        factors = orthonormal(_standardised(problem, solution.point, names)[1][0] * problem.used[0])
        if factors and is_even(factors[0].reshape(len(names), len(used), -1)[:, used]):
            return {}
    return dict(zip(names, pivot_means(solution, names) if names else (), strict=True))


def pivot_means(solution: Solution, names: tuple[str, ...]) -> Array:
    """Return the mean of the QLE's pivot for each of `names`, or NaN if the process cannot run."""
    problem, unknown = solution.problem, np.full(len(names), np.nan)
    if 2 * len(names) ** 2 * problem.response.size > _MOST_VALUES:
        return unknown
    try:
        residuals, gradient = _standardised(problem, solution.point, names)
        counted = residuals[0][problem.used[0].any(axis=1)]
        spread = np.linalg.cholesky(counted.T @ counted / len(counted))
        unit = np.linalg.inv(spread).T
        if (factors := orthonormal((gradient[0] * problem.used[0]) @ unit)) is None:
            return unknown
        basis, to_basis, directions = factors
        moves = basis.reshape(gradient.shape[1:]) @ spread.T
        moved = _run(solution, residuals + np.concatenate([moves, -moves]))
        slopes = _standardised(moved, solution.point, names)[1] * problem.used[0]
        rotated = to_basis @ flat(slopes @ unit)
        weights = np.linalg.solve(rotated @ rotated.mT, directions)
    except (ClseBayesError, np.linalg.LinAlgError):
        return unknown
    weights /= np.sqrt((weights * directions).sum(axis=1, keepdims=True))
    up, down = np.split(weights, 2)
    return np.einsum("iij->j", up - down) / 2


def orthonormal(gradient: Array) -> tuple[Array, Array, Array] | None:
    """Return orthonormal rows that span a gradient's, or None if it is singular.

    With them come the matrix that takes the gradient to them and, in a column for each parameter,
    the combination of them that gives its weights w_k.
    """
    rows = flat(gradient) if gradient.size else np.zeros((0, 0))
    lengths = np.linalg.norm(rows, axis=1)
    if not (rows.shape[1] > len(rows) and np.isfinite(lengths).all() and lengths.all()):
        return None
    left, singular, basis = np.linalg.svd(rows / lengths[:, None], full_matrices=False)
    if singular[-1] < 1e-10 * singular[0]:
        return None
    to_basis = (left / singular).T / lengths
    return basis, to_basis, to_basis / np.linalg.norm(to_basis, axis=0)


def is_even(basis: Array) -> bool:
    """Return whether every part of the path adds about as much information in every direction."""
    parts = (part.reshape(len(basis), -1) for part in np.array_split(basis, _PARTS, axis=1))
    shares = _PARTS * np.linalg.eigvalsh([part @ part.T for part in parts])
    return bool(((shares > 1 / _EVEN) & (shares < _EVEN)).all())


def _standardised(problem: Problem, point: Point, names: tuple[str, ...]) -> tuple[Array, Array]:
    """Return the errors and the gradient over the stated deviation, and 0 where that is 0."""
    every = replace(problem.using(instruments=None), active=None, whitener=np.ones((1, 1, 1)))
    errors, gradient = equations.standardised(every, point, names)
    return finite(errors), finite(gradient)


def _run(solution: Solution, errors: Array) -> Problem:
    """Return the problem of the paths that the fitted process takes with these scaled errors."""
    problem, structure, terms = solution.problem, solution.structure, solution.problem.terms
    if structure.variance is None and problem.weights is not None:
        errors = finite(errors / np.sqrt(problem.weights))
    noise = {f"<error {at}>": errors[..., at] for at in range(len(structure.response))}
    floor = 0.0 if structure.nonnegative else -np.inf

    def draw(p: Values, d: Past, rng: Generator) -> list[Array]:
        given, roots = [p[name] for name in noise], lower_root(d.variance[0], len(noise))
        return [
            np.maximum(d[mean] + np.nan_to_num(sum(map(np.multiply, row, given))), floor)
            for mean, row in zip(structure.means, roots, strict=True)
        ]

    law, rng = Law("given errors", draw=draw), np.random.default_rng(0)
    columns = run_forward(*process_at(solution, noise), law, rng, len(errors))
    moved = align(structure, replace(terms.observations, columns=columns), terms.inputs)
    return replace(problem, terms=moved.where(np.isin(moved.rows, terms.rows)))
