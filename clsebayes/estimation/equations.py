"""The estimating equations (1.2) for the mean, and those of section 7 for the variance."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from clsebayes.errors import OptionError
from clsebayes.estimation import whitening
from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver import steps
from clsebayes.estimation.solver.algebra import NUMPY, Algebra
from clsebayes.estimation.solver.descent import Linear, Rows
from clsebayes.models import refusals
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace

SCALE = "<dispersion>"
"""The name under which phi joins the variance parameters while they are solved for."""

_EPSILON = float(np.finfo(float).eps)
_UNWEIGHTED = np.ones((1, 1, 1))


class Block(NamedTuple):
    """One set of equations, sum a_k (target_k - fitted_k) = 0, at one point for each replicate."""

    residual: Array  # on (replicate, term, response), and 0 at terms that do not count
    gradient: Array  # of the fitted values, on (replicate, parameter, term, response), likewise
    whitener: Array  # W, with a_k = W^T W g'_k unless there are `instruments`
    instruments: Array | None  # the user's a_k, shaped as `gradient`
    size: Array  # the magnitudes from which the residual is formed, which set its rounding error
    trace: Trace


Equations = Callable[[Problem, Point, Sequence[str]], Block]


def stated_variance(problem: Problem, trace: Trace, count: int) -> Array:
    """Return V_k as (replicate, term, response), with one more axis if it is a full matrix."""
    variance = computed_variance(problem, trace, count)
    return _off_zero(problem, trace, variance) if problem.structure.in_variance else variance


def _off_zero(problem: Problem, trace: Trace, variance: Array) -> Array:
    """Return `variance`, made slightly positive where the mean has rounded to the observed limit.

    A fitted proportion of 1 - 1e-20 has the variance 0 in floating point. If 1 was observed, its
    residual and its gradient vanish faster than its standard deviation, and it adds nothing.
    """
    if variance.ndim == 4 or np.minimum.reduce(variance, None, initial=1.0) > 0:
        return variance
    if not (rounded := (variance <= 0) & problem.used).any():
        return variance
    misses = np.abs(problem.response - stack(trace.means(), *variance.shape[:2]))
    least = _EPSILON * np.where(problem.used, variance, 0.0).max(axis=1, keepdims=True)
    rounded &= (misses <= 2 * _EPSILON * np.abs(problem.response)) & (variance > -1e6 * least)
    return np.where(rounded, least, variance)


def computed_variance(problem: Problem, trace: Trace, count: int) -> Array:
    """Return `stated_variance` with its zeros left as they are."""
    shape = (count, *problem.response.shape[1:])
    if problem.model.variance is None:
        return np.broadcast_to(1.0 if problem.weights is None else 1 / problem.weights, shape)
    variance = stack(trace.read("variance", 0), count, len(problem.terms))
    whole = variance.ndim == 4 or variance.shape == shape
    return variance if whole else np.broadcast_to(variance, shape)


def whitener_at(problem: Problem, trace: Trace, count: int) -> Array:
    """Return W with W^T W = 1 / b_k, for the problem's estimator."""
    estimator = problem.estimator
    if problem.whitener is not None:
        return problem.whitener
    if estimator.divisor is not None:
        divisor = stack(trace.call(estimator.divisor), count, len(problem.terms))
        if divisor.ndim == 3:
            shape = (len(divisor), *problem.response.shape[1:])
            divisor = _off_zero(problem, trace, np.broadcast_to(divisor, shape))
    elif estimator.by_variance and (problem.model.variance or problem.model.correlated):
        divisor = stated_variance(problem, trace, count)
    elif problem.weights is not None:
        divisor = 1 / problem.weights
    else:
        return _UNWEIGHTED
    whitener = whitening.whitener_of(divisor, problem.active)
    if problem.correlation is None:
        return whitener
    if whitener.ndim == 3:
        whitener = whitener[..., None] * np.eye(whitener.shape[-1])
    return whitening.inverse_of(problem.correlation[:, None]) @ whitener


def mean_block(problem: Problem, point: Point, names: Sequence[str]) -> Block:
    """Return the equations (1.2) at `point`, with the gradient in `names`."""
    mean, gradient, trace = problem.differentiate(point, names)
    instruments = None
    if (given := problem.estimator.instruments) is not None:
        if missing := [name for name in problem.mean_names if name not in given]:
            raise OptionError(
                f"instruments needs an entry for each parameter; {missing[0]!r} has none."
            )
        rows = [stack(trace.call(given[name]), *mean.shape[:2]) for name in problem.mean_names]
        instruments = np.stack([np.broadcast_to(row, mean.shape) for row in rows], axis=1)
    residual, whitener = problem.response - mean, whitener_at(problem, trace, len(mean))
    return masked(problem, Block(residual, gradient, whitener, instruments, mean, trace))


def variance_block(problem: Problem, point: Point, names: Sequence[str]) -> Block:
    """Return the regression of the squared residuals on phi V_k, with the gradient in `names`.

    Each term has the square of its weight in the mean's equations. For the CLSE that is section 7,
    without the unknown d_k^2. For the QLE it is the Gaussian score of the variance.
    """
    if problem.model.correlated and problem.variance_names:
        refusals.check([refusals.Feature.CORRELATED, refusals.Feature.VARIANCE_PARAMETER])
    values: dict[str, Any] = {SCALE: problem.estimator.dispersion, **problem.fixed, **point}
    fitted, gradient, trace = problem.differentiate(values, names, _scaled_variances)
    squares = (problem.response - stack(trace.means(), *fitted.shape[:2])) ** 2
    whitener = whitening.diagonal_of(whitener_at(problem, trace, len(fitted))) ** 2
    if problem.estimator.by_variance and problem.whitener is None:
        whitener = whitener / np.reshape(values[SCALE], (-1, 1, 1))
    return masked(problem, Block(squares - fitted, gradient, whitener, None, fitted, trace))


def _scaled_variances(trace: Trace) -> Any:
    variance = trace.read("variance", 0)
    if not isinstance(variance, list):
        variance = [variance] * len(trace.structure.response)
    if isinstance(variance[0], list):
        raise OptionError("Parameters that only a full covariance matrix uses must be fixed.")
    return [trace.p[SCALE] * each for each in variance]


def masked(problem: Problem, block: Block) -> Block:
    """Return `block` with 0 at the observations that do not count."""
    if (active := problem.active) is None:
        return block
    residual, gradient, whitener, instruments, size, trace = block
    if instruments is not None:
        instruments = np.where(active[:, None], instruments, 0.0)
    residual, size = np.where(active, residual, 0.0), np.where(active, size, 0.0)
    gradient = np.where(active[:, None], gradient, 0.0)
    return Block(residual, gradient, whitener, instruments, size, trace)


def flat(values: Array) -> Array:
    """Join the last two axes, term and response."""
    shape = values.shape
    return values[..., 0] if shape[-1] == 1 else values.reshape(*shape[:-2], shape[-2] * shape[-1])


def projection(block: Block) -> Array:
    """Return an orthonormal basis of the normalised instruments, continuous in the parameters."""
    assert block.instruments is not None
    # a^T e = (W^-T a)^T (W e)
    root = whitening.inverse_of(block.whitener)
    spanning = flat(whitening.apply(root, block.instruments, transposed=True))
    basis, triangle = np.linalg.qr(np.nan_to_num(spanning, posinf=0, neginf=0).swapaxes(1, 2))
    pivots = np.diagonal(triangle, axis1=1, axis2=2)
    signs = np.sign(pivots) * (np.abs(pivots) > steps.RANK_TOLERANCE * steps.lengths(spanning))
    return (basis * signs[:, None]).swapaxes(1, 2) + 0 * spanning.sum(axis=2, keepdims=True)


def linearise(block: Block, algebra: Algebra = NUMPY) -> Linear:
    """Reduce a block to the small least squares problem that the solver steps on."""
    parts = (block.residual, block.gradient, block.size)
    white, gradient, size = (flat(whitening.apply(block.whitener, part)) for part in parts)
    memory: tuple[Array, ...] = (block.residual, block.whitener)
    rounding = 4 * _EPSILON * steps.lengths(size)
    if block.instruments is None:
        root, target, length = steps.triangle(gradient, white, algebra)
        if block.whitener is _UNWEIGHTED:
            # The gain is then a difference of two sums of squares, which has its own rounding.
            memory = (0.5 * length * length,)
            rounding += _EPSILON * white.shape[1] ** 0.5 * length
    else:
        basis = projection(block)
        root, target, length = steps.triangle(gradient @ basis.mT, np.matvec(basis, white))
        length, memory = steps.lengths(white) + 0 * length, (*memory, basis)
    return Linear(root, target, length * white.shape[1] ** -0.5, rounding, memory)


def gain(here: Linear, there: Linear) -> Array:
    """Return the quasi-score integrated from `here` to `there`, by the midpoint rule."""
    if len(here.memory) == 1:
        return here.memory[0] - there.memory[0]
    (before, first, *basis), (after, second, *_) = here.memory, there.memory
    change, middle = before - after, before + after
    if first.ndim == 3 and not basis:
        change *= first * second
        return 0.5 * np.vecdot(flat(change), flat(middle))

    def normalised(linear: Linear, values: Array) -> Array:
        white = flat(whitening.apply(linear.memory[1], values))
        return np.matvec(linear.memory[2], white) if basis else white

    forth = np.vecdot(normalised(here, change), normalised(there, middle))
    back = np.vecdot(normalised(there, change), normalised(here, middle))
    return (forth + back) / 4


def standardised(problem: Problem, point: Point, names: Sequence[str] = ()) -> tuple[Array, Array]:
    """Return the mean's residuals, and its gradient in `names`, over the stated deviation."""
    block = mean_block(problem, point, names)
    variance = stated_variance(problem, block.trace, len(block.residual))
    whitener = whitening.whitener_of(variance, problem.active)
    return whitening.apply(whitener, block.residual), whitening.apply(whitener, block.gradient)


def term_counts(problem: Problem, count: int) -> Rows:
    """Return the number of residuals that count in each replicate."""
    if problem.active is None:
        return np.full(count, problem.response[0].size)
    return np.broadcast_to(problem.active.sum(axis=(1, 2)), count)
