"""Intervals that allow for one more step of memory than the model states.

They come from the linearised fit, r = X (theta - estimate) + errors, with the residuals r and the
gradient X over the stated standard deviation. A mean with lags of its response gets the next one.
Any other gets AR(1) errors, and its t intervals are averaged over their correlation by the
restricted likelihood, since a short series underestimates it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from clsebayes.errors import OptionError
from clsebayes.estimation import residuals
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation.terms import Array

_CORRELATIONS = np.linspace(-0.99, 0.99, 397)
_FEWEST_SPARE = 3
_SINGULAR = 1e-12


@np.errstate(all="ignore")
def limits(solution: Solution, names: Sequence[str], prob: float) -> tuple[Array, str]:
    """Return the limits of the mean's parameters `names` on (side, name), and what they allow."""
    problem = solution.problem
    spread, standard = residuals.spread(solution)[:, 0], residuals.standardised(solution)[:, 0]
    gradient = problem.differentiate(solution.point, tuple(names))[1]
    rows = np.column_stack([(gradient[0, :, :, 0] / spread).T, standard])
    if order := residuals.mean_reach(solution):
        further = residuals.lagged(problem.terms, problem.response[0, :, 0], order + 1) / spread
        rows = np.insert(rows, -1, further, axis=1)
    known = np.isfinite(rows).all(axis=1)
    spare = int(known.sum()) - rows.shape[1] + 1
    if spare < _FEWEST_SPARE:
        raise OptionError("There are too few observations in a row for kind='serial'.")
    # In an orthonormal basis the sums of squares lose no digits.
    rows[known], triangle = np.linalg.qr(rows[known])
    rows[~known] = np.nan
    if (np.abs(np.diagonal(triangle)) <= _SINGULAR * np.linalg.norm(triangle, axis=0))[:-1].any():
        raise OptionError(
            "There is no serial interval: with one more step of memory, the data cannot tell the "
            "parameters apart. State the longer memory in the model."
        )
    grams, heights = (np.eye(len(triangle))[None], 0.0) if order else _whitened(solution, rows)

    inverse, crossed = np.linalg.inv(grams[:, :-1, :-1]), grams[:, :-1, -1:]
    steps = inverse @ crossed
    squares = grams[:, -1, -1] - (steps * crossed).sum(axis=(1, 2))
    heights = heights + (np.linalg.slogdet(inverse)[1] - spare * np.log(squares)) / 2
    back = np.linalg.pinv(triangle[:-1, :-1], rcond=0)[: len(names)]
    centres = (back @ (steps * triangle[-1, -1] + triangle[:-1, -1:]))[..., 0]
    variances = np.diagonal(back @ inverse @ back.T, axis1=1, axis2=2) * squares[:, None] / spare
    errors = np.abs(triangle[-1, -1]) * np.sqrt(variances)
    moves = _quantiles(special.softmax(heights), centres, errors, spare, prob)
    allowed = f"a lag of {order + 1} in the mean" if order else "AR(1) errors"
    return np.array([solution.values[name] for name in names]) + moves, allowed


def _whitened(solution: Solution, rows: Array) -> tuple[Array, Array]:
    """Return by correlation the sums of products after Prais and Winsten's transform.

    With them comes the logarithm of its Jacobian.
    """
    before = np.column_stack([residuals.lagged(solution.problem.terms, x, 1) for x in rows.T])
    known = np.isfinite(rows[:, 0])
    linked = known & np.isfinite(before[:, 0])
    now, last, first = rows[linked], before[linked], rows[known & ~linked]
    rho = _CORRELATIONS[:, None, None]
    grams = now.T @ now - rho * (now.T @ last + last.T @ now) + rho**2 * (last.T @ last)
    return grams + (1 - rho**2) * (first.T @ first), len(first) / 2 * np.log1p(-(_CORRELATIONS**2))


def _quantiles(weights: Array, centres: Array, errors: Array, degrees: int, prob: float) -> Array:
    """Return the central interval of each mixture of t distributions, by bisection."""
    tails = np.array([[1 - prob], [1 + prob]]) / 2
    own = centres[:, None] + errors[:, None] * special.stdtrit(degrees, tails)
    below, above = own.min(axis=0), own.max(axis=0)
    for _ in range(40):
        middle = (below + above) / 2
        shares = special.stdtr(degrees, (middle - centres[:, None]) / errors[:, None])
        short = np.tensordot(weights, shares, 1) < tails
        below, above = np.where(short, middle, below), np.where(short, above, middle)
    return (below + above) / 2
