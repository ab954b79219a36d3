"""The sums along a path on which the conditions of Jacob (2010) turn, and their evidence."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.diagnostics import growth
from clsebayes.diagnostics.growth import GROWS, LEVELS_OFF, UNCLEAR
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.two_stage import criterion_of
from clsebayes.estimation.equations import SCALE, Block, Equations, flat
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array

FOR, AGAINST, NOT_NEEDED = "for", "against", "not needed"


@dataclass(frozen=True, eq=False)
class NormalisedRegression:
    """The normalised regression (1.5) of the response, or that of section 7, along a whole path.

    Its arrays have the terms in order of time, with several paths interleaved, and ignore a window.
    The weights stay as they are at the estimate, and a term that holds no information is 0.
    """

    solution: Solution
    problem: Problem
    point: Mapping[str, Array]
    order: NDArray[np.int64] | slice
    equations: Equations
    names: tuple[str, ...]  # the parameters that this regression estimates
    smooth: tuple[str, ...]  # those among them that have a derivative

    @cached_property
    def block(self) -> Block:
        return self.equations(self.problem, self.point, self.smooth)

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """Which terms and responses have a weight, in the order of the problem."""
        weight = whitening.diagonal_of(self.block.whitener)
        return np.isfinite(weight + self.block.residual)[0]

    @cached_property
    def residual(self) -> Array:
        """eta_k, of shape (term, response)."""
        return self._normalised(self.block.residual)

    @cached_property
    def gradient(self) -> Array:
        """f'_k, of shape (parameter, term, response)."""
        return self._normalised(self.block.gradient)

    @cached_property
    def ends(self) -> NDArray[np.int64]:
        return growth.block_ends(len(self.residual))

    @cached_property
    def own(self) -> Array:
        """The squared gradient by parameter and term: the information if the others were known."""
        return np.vecdot(self.gradient, self.gradient)

    @cached_property
    def partial(self) -> Array:
        """1 / M_n[j, j] by parameter at the end of each block: the information net of the rest."""
        count = len(self.smooth)
        roots, gradient = [np.zeros((count, count))], np.nan_to_num(self.gradient, posinf=0)
        for first, last in zip(np.append(0, self.ends[:-1]), self.ends, strict=True):
            rows = np.vstack([roots[-1], flat(gradient[:, first:last]).T])
            roots.append(np.linalg.qr(rows, mode="r"))
        return np.maximum.accumulate(partial_information(np.array(roots[1:])).T, axis=1)

    def moved(self, values: Mapping[str, float], names: Sequence[str] = ()) -> tuple[Array, Array]:
        """Return d_k = f_k(values) - f_k(estimate) of (1.8), and the gradient in `names` there."""
        point = {**self.point, **{name: np.full((1, 1), value) for name, value in values.items()}}
        there = self.equations(replace(self.problem, whitener=self.block.whitener), point, names)
        return self._normalised(there.size - self.block.size), self._normalised(there.gradient)

    def distances(self, name: str) -> Iterator[Array]:
        """Yield d_k^2 by term at values of one parameter far from its estimate, where defined."""
        solution, place = self.solution, self.solution.names.index(name)
        parameter, value = solution.parameters[place], solution.values[name]
        if name in self.smooth:
            reach = np.fmax(abs(value), solution.standard_errors("model")[place])
            values = [
                max(value - 3 * reach, value - 0.75 * (value - parameter.lower)),
                min(value + 3 * reach, value + 0.75 * (parameter.upper - value)),
            ]
        else:
            assert parameter.candidates is not None
            offered = np.unique(parameter.candidates(self.problem.terms))
            steps_away = np.abs(np.arange(len(offered)) - offered.searchsorted(value))
            values = [offered[steps_away.argmax()]]
        for far in values:
            if abs(far - value) > 1e-6 * abs(value):
                difference = self.moved({name: far})[0]
                squares = np.vecdot(difference, difference)
                if 0 < squares.sum() < np.inf:
                    yield squares

    def _normalised(self, values: Array) -> Array:
        white = whitening.apply(self.block.whitener, values)[0]
        if not self.usable.all():
            white = np.where(self.usable, white, 0.0)
        return white[..., self.order, :]


def regressions(solution: Solution) -> list[NormalisedRegression]:
    """Return the regression for the mean and, if there are any, for the variance parameters."""
    solved = solution.problem
    estimator, whitener = solved.estimator, solved.whitener
    if solution.method == "mle" or (whitener is not None and estimator.window is not None):
        estimator, whitener = replace(estimator, by_variance=True, divisor=None), None
    problem = replace(solved, estimator=estimator, active=None, whitener=whitener)
    terms = problem.terms
    order: Any = slice(None)
    if terms.observations.path[-1]:
        order = np.argsort(terms.observations.step[terms.rows], kind="stable")
    if isinstance(estimator.window, tuple | list) and solved.active is not None:
        last = np.flatnonzero(solved.active[0].any(axis=1)[order])[-1]
        order = np.arange(len(terms))[order][: last + 1]
    point = {SCALE: np.full((1, 1), estimator.dispersion or 1.0), **solution.point}
    regression = functools.partial(NormalisedRegression, solution, problem, point, order)
    smooth, own = problem.mean_names, problem.variance_names
    mean = regression(criterion_of(problem).block, (*smooth, *problem.searched), smooth)
    return [part for part in (mean, regression(equations.variance_block, own, own)) if part.names]


def partial_information(roots: Array) -> Array:
    """Return 1 / diag((R^T R)^-1) for a stack of square R, and 0 for an undetermined parameter."""
    lengths = steps.lengths(roots.mT)
    _, values, right = np.linalg.svd(roots / np.where(lengths > 0, lengths, 1.0)[:, None])
    inflation = ((right / np.maximum(values, steps.RANK_TOLERANCE)[:, :, None]) ** 2).sum(axis=1)
    return np.where(inflation < 1e20, lengths**2 / inflation, 0.0)


class Identification(NamedTuple):
    """What the path says on SI for one parameter. The arrays are cumulative, by block."""

    verdict: str
    exponent: float
    own: Array
    partial: Array
    terms: Array


def identification(regression: NormalisedRegression, name: str) -> Identification:
    """Judge whether D_n of (1.8) grows in every direction that moves the parameter.

    SI takes an infimum, so the slowest of three sums decides: the squared gradient; D_n at distant
    values, which is free of the logarithms that derivatives of powers bring; and the information
    net of the other parameters.
    """
    ends, series = regression.ends, list(regression.distances(name))
    if name in regression.smooth:
        series.insert(0, regression.own[regression.smooth.index(name)])
    series = series or [np.zeros(ends[-1])]
    sums = [growth.block_sums(each, ends) for each in series]
    judged = [growth.judge(each, ends) for each in sums]
    own = partial = np.cumsum(sums[0])
    verdicts = [verdict for verdict, _ in judged]
    exponent = float(np.fmin.reduce([each for _, each in judged]))
    if name in regression.smooth and len(regression.smooth) > 1:
        partial = regression.partial[regression.smooth.index(name)]
        gains = np.diff(partial, prepend=0)
        verdict, net = growth.judge(gains, ends)
        # What a term adds net of the others can pass through 0, so a fall must have been steady.
        recent, lasting = (growth.trend(growth.block_means(gains, ends), ends, k) for k in (1, 3))
        steady = lasting.below(-1.3, 5) and abs(recent.slope - lasting.slope) < 0.3
        steady &= recent.error < 0.05
        spent = growth.late_share(gains, ends, 0.75) < 1e-4
        if not partial[-1] > 0 or (verdict == LEVELS_OFF and (steady or spent)):
            verdicts.append(LEVELS_OFF)
            exponent = float(np.fmin(exponent, net))
    verdict = UNCLEAR
    if LEVELS_OFF in verdicts:
        verdict = LEVELS_OFF
    elif verdicts[0] == GROWS and all(each == GROWS or power > 0.2 for each, power in judged):
        verdict = GROWS
    return Identification(verdict, exponent, own, partial, series[0])


def variance_ratio(regression: NormalisedRegression) -> tuple[str, float, Array]:
    """Judge (1.4), and return the power of k that sigma_k^2 / lambda_k follows, and its terms.

    Where the stated variance makes the ratio constant, the squared residuals stand in for it.
    """
    block, ends = regression.block, regression.ends
    stated = whitening.diagonal_of(equations.stated_variance(regression.problem, block.trace, 1))
    if regression.equations is equations.variance_block:
        stated = stated**2
    ratio = (stated * whitening.diagonal_of(block.whitener) ** 2)[0]
    ratio = np.where(regression.usable, ratio, 0.0).sum(axis=1)[regression.order]
    counts = regression.usable.sum(axis=1)[regression.order]
    alive = counts > 0
    level = ratio[alive] / counts[alive]
    observed = block.whitener.ndim == 4 or not np.ptp(level) > 1e-6 * level.max()
    if observed:
        ratio = np.vecdot(regression.residual, regression.residual)
    if len(level) < growth.FEWEST_TERMS:
        return UNCLEAR, np.nan, ratio
    ends = growth.block_ends(len(level))
    means = growth.block_means(growth.block_sums(ratio[alive] / counts[alive], ends), ends)
    recent, lasting = growth.trend(means, ends, 1), growth.trend(means, ends, 3)
    if not observed and abs(recent.slope) + 2 * recent.error < 0.25:
        return FOR, recent.slope, ratio
    rises = lasting.above(0.3, 5) and recent.slope > 0.5
    falls = lasting.below(-0.3, 5) and recent.slope < -0.5
    if (rises or falls) and (observed or abs(recent.slope) > abs(lasting.slope) / 2):
        return AGAINST, lasting.slope, ratio
    steady = abs(lasting.slope) < max(0.25, 3 * lasting.error)
    return (FOR if steady else UNCLEAR), lasting.slope, ratio


def summability(
    regression: NormalisedRegression, squares: Array, ratio: tuple[str, float, Array]
) -> str:
    """Judge VAR (1.10): that sum sigma_k^2 d_k^2 / D_k^2 is finite."""
    verdict, power, variance = ratio
    if verdict == FOR or power < 0:
        return FOR  # Proposition 5.2
    total, ends = np.cumsum(squares), regression.ends
    terms = np.where(total > 0, variance * (squares / total) / total, 0.0)
    series = growth.judge(growth.block_sums(terms, ends), ends)[0]
    return {LEVELS_OFF: FOR, GROWS: verdict}.get(series, UNCLEAR)


def smoothness(regression: NormalisedRegression, name: str) -> tuple[str, str, float]:
    """Judge LIP and UNC one standard error from the estimate, the other parameters following.

    LIP compares the change in f_k with what the gradient allows. For UNC, the last value is the
    largest factor by which the standard error changes between there and the estimate.
    """
    smooth, solution = regression.smooth, regression.solution
    if name not in smooth:
        return AGAINST, AGAINST, np.nan
    if not np.isfinite(regression.own).all():
        return AGAINST, UNCLEAR, np.nan
    index, places = smooth.index(name), [solution.names.index(other) for other in smooth]
    column = np.nan_to_num(solution.covariance("model")[places, places[index]])
    if not column[index] > 0:
        return (FOR if regression.own[index].any() else UNCLEAR), UNCLEAR, np.nan
    here = np.array([solution.values[other] for other in smooth])
    lower, upper = regression.problem.bounds(smooth)
    lipschitz, factors = FOR, []
    # On a long path the two sides differ by a second-order amount, so one is enough.
    for sign in (1, -1) if regression.ends[-1] < 50_000 else (1,):
        there = here + sign * column / np.sqrt(column[index])
        there = np.clip(there, here - 0.9 * (here - lower), here + 0.9 * (upper - here))
        difference, gradient = regression.moved(dict(zip(smooth, there, strict=True)), smooth)
        gradient = flat(gradient)
        if not np.isfinite(difference.sum() + gradient.sum()):
            return UNCLEAR, UNCLEAR, np.nan
        slopes = np.maximum(steps.lengths(gradient), np.sqrt(regression.own.sum(axis=1)))
        rounding = 1e-10 * steps.lengths(here * slopes)
        if steps.lengths(difference.ravel()) > 2 * slopes @ np.abs(there - here) + rounding:
            lipschitz = AGAINST
        root = steps.triangle(gradient[None], np.zeros((1, gradient.shape[1])))[0]
        ratio = partial_information(root)[0, index] / regression.partial[index, -1]
        factors.append(np.sqrt(max(ratio, 1 / ratio)))
    factor = float(max(factors))
    return lipschitz, (FOR if factor < 1.25 else AGAINST if factor > 3 else UNCLEAR), factor


def negligibility(regression: NormalisedRegression, name: str, squares: Array) -> str:
    """Judge AN (section 4): that the terms of each nuisance parameter fade beside `squares`."""
    nuisance = regression.problem.estimator.nuisance
    if not (nuisance and regression.solution.second_stage) or name in nuisance.names:
        return NOT_NEEDED
    ends, verdicts = regression.ends, set()
    for terms in regression.own[[other in nuisance.names for other in regression.smooth]]:
        theirs = growth.block_sums(terms, ends)
        ratio = theirs / growth.block_sums(squares, ends)
        recent, lasting = growth.trend(ratio, ends, 1), growth.trend(ratio, ends, 3)
        fades = recent.below(-0.1, 6) if recent.falling else lasting.below(-0.2, 5)
        if fades or growth.late_share(theirs, ends, 0.5) < 1e-6:
            verdicts.add(FOR)
        else:
            stays = lasting.above(-0.2, -2) and not recent.below(-0.2, 3)
            verdicts.add(AGAINST if stays else UNCLEAR)
    return next((terms for terms in (AGAINST, UNCLEAR) if terms in verdicts), FOR)


def window_share(regression: NormalisedRegression, squares: Array) -> tuple[str, float]:
    """Judge RAT (Proposition 3.2), and return the window's share of D_n, D_{h,n} / D_n."""
    window, active = regression.problem.estimator.window, regression.solution.problem.active
    if window is None or active is None:
        return NOT_NEEDED, np.nan
    inside, sliding = active[0].any(axis=1)[regression.order], not isinstance(window, tuple | list)
    share, width, count = squares[inside].sum() / squares.sum(), inside.sum(), len(squares)
    if sliding and count >= max(4 * width, growth.FEWEST_TERMS):
        total = np.append(0, np.cumsum(squares))
        shares = np.append(np.ones(width), 1 - total[:-width] / total[width:])
        early = np.nanmedian(shares[count // 4 : count // 2])
        late = np.median(shares[-count // 4 :])
        if late < 0.6 * early:
            return AGAINST, share
        if late > 0.8 * early and share > 2 * width / count:
            return FOR, share
    return (FOR if share >= 0.2 else AGAINST if share < 0.01 else UNCLEAR), share
