"""The evidence that one path gives on each condition of Jacob (2010), by parameter."""

from typing import Any, NamedTuple

import numpy as np

from clsebayes.diagnostics import growth
from clsebayes.diagnostics.growth import GROWS, LEVELS_OFF, UNCLEAR
from clsebayes.diagnostics.information import NormalisedRegression, partial_information
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import flat
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter

FOR, AGAINST, NOT_NEEDED = "for", "against", "not needed"


class Identification(NamedTuple):
    """What the path says on SI for one parameter. The arrays are cumulative, by block."""

    verdict: str
    exponent: float
    own: Array
    partial: Array
    terms: Array


def identification(
    regression: NormalisedRegression, parameter: Parameter, error: float
) -> Identification:
    """Judge whether D_n of (1.8) grows in every direction that moves `parameter`.

    SI takes an infimum, so the slowest of three sums decides: the squared gradient; D_n at distant
    values, which is free of the logarithms that derivatives of powers bring; and the information
    net of the other parameters.
    """
    ends, name = regression.ends, parameter.name
    series = list(regression.distances(parameter, error))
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


def smoothness(
    regression: NormalisedRegression, solution: Solution, name: str
) -> tuple[str, str, float]:
    """Judge LIP and UNC one standard error from the estimate, the other parameters following.

    LIP compares the change in f_k with what the gradient allows. For UNC, the last value is the
    largest factor by which the standard error changes between there and the estimate.
    """
    smooth = regression.smooth
    if name not in smooth:
        return AGAINST, AGAINST, np.nan
    if not np.isfinite(regression.own).all():
        return AGAINST, UNCLEAR, np.nan
    index, places = smooth.index(name), [solution.names.index(each) for each in smooth]
    column = np.nan_to_num(solution.covariance("model")[places, places[index]])
    if not column[index] > 0:
        return (FOR if regression.own[index].any() else UNCLEAR), UNCLEAR, np.nan
    here = np.array([solution.values[each] for each in smooth])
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


def negligibility(regression: NormalisedRegression, squares: Array, nuisance: Array) -> str:
    """Judge AN (section 4): that each of the `nuisance` terms fades beside `squares`."""
    ends, verdicts = regression.ends, set()
    for each in nuisance:
        theirs = growth.block_sums(each, ends)
        ratio = theirs / growth.block_sums(squares, ends)
        recent, lasting = growth.trend(ratio, ends, 1), growth.trend(ratio, ends, 3)
        fades = recent.below(-0.1, 6) if recent.falling else lasting.below(-0.2, 5)
        if fades or growth.late_share(theirs, ends, 0.5) < 1e-6:
            verdicts.add(FOR)
        else:
            stays = lasting.above(-0.2, -2) and not recent.below(-0.2, 3)
            verdicts.add(AGAINST if stays else UNCLEAR)
    return next((each for each in (AGAINST, UNCLEAR) if each in verdicts), FOR)


def window_share(squares: Array, inside: Any, sliding: bool) -> tuple[str, float]:
    """Judge RAT (Proposition 3.2), and return the window's share of D_n, D_{h,n} / D_n."""
    share, width, count = squares[inside].sum() / squares.sum(), inside.sum(), len(squares)
    if sliding and count >= max(4 * width, growth.FEWEST_TERMS):
        total = np.append(0, np.cumsum(squares))
        shares = np.append(np.ones(width), 1 - total[:-width] / total[width:])
        early, late = (
            np.nanmedian(shares[count // 4 : count // 2]),
            np.median(shares[-count // 4 :]),
        )
        if late < 0.6 * early:
            return AGAINST, share
        if late > 0.8 * early and share > 2 * width / count:
            return FOR, share
    return (FOR if share >= 0.2 else AGAINST if share < 0.01 else UNCLEAR), share
