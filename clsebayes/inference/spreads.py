"""Intervals and tests for the spreads of random effects, whose estimates are far from normal."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.groups.precision import DISPERSION, SpreadTest
from clsebayes.estimation.points import Point
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.descent import Rows
from clsebayes.inference.wald import critical_value
from clsebayes.inference.walking import Origin, walk
from clsebayes.models import blocks
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter

_PRECISE, _LOOSE = 0.05, 1.0
"""With a smaller error on its log or logit scale, the profile of a spread or of a correlation is as
good as a parabola there."""


@np.errstate(all="ignore")
def spread_limits(solution: Solution, prob: float) -> dict[str, tuple[float, float]]:
    """Return the profile interval of each standard deviation and correlation of the effects.

    The distances to the limits of a spread's two parts add in squares (Zou and Donner 2008).
    """
    effects, criterion, normal = solution.random, solution.criterion, critical_value(prob, np.inf)
    if effects is None or not solution.converged:
        return {}
    assert isinstance(criterion, Marginal)
    known, design = effects.precision, effects.design
    test, carried = (
        criterion.spread_test(solution.point, known),
        design.carried_spreads(effects.carry_over),
    )
    degrees = dict(zip(known.names, known.most_degrees, strict=True))
    errors = design.carried_spreads(known.carry_over_errors)
    [centres] = design.spreads(known.spreads.trial(None), 0 * effects.carry_over[None])
    limits = {}
    for name, centre in zip(effects.spread_names, centres, strict=True):
        if name not in solution.names:
            continue
        parameter = solution.parameters[solution.names.index(name)]
        low, high = _profile(test, parameter, centre, known.own_errors[name], prob, degrees[name])
        if part := carried.get(name):
            half, total = normal * errors[name], centre**2 + part**2
            # The first values' own spread is that of a sample, and multiplies the carry-over.
            tails = special.chdtri(degrees[name], [(1 - prob) / 2, (1 + prob) / 2])
            ratios = (
                np.maximum([1 - half / part, 1 + half / part], 0) ** 2,
                (degrees[name] + 1) / tails,
            )
            drop, rise = part**2 * np.expm1([-1, 1] * np.hypot(*np.log(ratios)))
            below, above = np.hypot(centre**2 - low**2, drop), np.hypot(high**2 - centre**2, rise)
            low = 0.0 if low == 0 and part <= half else np.sqrt(max(total - below, 0))
            high = np.sqrt(total + above)
        limits[name] = min(low, solution.values[name]), max(high, solution.values[name])
    return limits


def _profile(
    test: SpreadTest, parameter: Parameter, centre: float, error: float, prob: float, degrees: float
) -> tuple[float, float]:
    if not error > 0:
        return parameter.lower, parameter.upper
    relative = error / blocks.slope(parameter, centre)
    if relative < _PRECISE or (parameter.lower and relative < _LOOSE):
        half = critical_value(prob, degrees) * relative
        return blocks.shifted(parameter, centre, -half), blocks.shifted(parameter, centre, half)

    def pivot(rows: Rows, values: Array, starts: Point) -> tuple[Array, Point, Rows]:
        return np.array([test(parameter.name, value) for value in values[:, 0]]), {}, 0 * rows

    origin = Origin(centre, error, np.empty(0), np.empty(0), float(critical_value(prob, np.inf)))
    return walk(parameter, [], [origin], pivot, nested=False, resolution=1e-4)[0][:2]


def are_in(solution: Solution, names: list[str]) -> bool:
    """Say whether a variance of a fit with random effects is among `names`."""
    return bool(solution.random and {*names} & {*solution.random.spread_names, DISPERSION})


def propagated(
    solution: Solution,
    function: Callable[[Mapping[str, float]], float],
    names: list[str],
    limits: pd.DataFrame,
    prob: float,
    cov: str,
) -> tuple[float, float]:
    """Return the limits of a `function` of some parameters, from each one's own `limits`.

    They are its extremes where the parameters' shares of the way to their limits lie within the
    ellipsoid of their correlations (Newcombe 2011). So they never leave its range.
    """
    places, errors = [solution.names.index(name) for name in names], solution.standard_errors(cov)
    centre, ends = solution.estimate[places], limits.reindex(names).to_numpy().T.copy()
    if DISPERSION in names and DISPERSION not in limits.index:
        count = 2 * (solution.dispersion / errors[solution.names.index(DISPERSION)]) ** 2
        tails = special.chdtri(count, [(1 - prob) / 2, (1 + prob) / 2])
        ends[:, names.index(DISPERSION)] = solution.dispersion * count / tails
    correlation = solution.covariance(cov)[np.ix_(places, places)] / np.outer(*[errors[places]] * 2)
    correlation = np.where(np.eye(len(names)), 1.0, np.nan_to_num(correlation))

    def at_shares(shares: Array) -> float:
        values = centre + np.abs(shares) * (np.where(shares < 0, *ends) - centre)
        return function(dict(zip(names, np.nan_to_num(values, posinf=1e100), strict=True)))

    limits, units = [], np.eye(len(names))
    for sign in (-1, 1):
        shares, reached = np.zeros(len(names)), [at_shares(0 * centre)]
        for step in (1.0, 0.3, 0.1, 0.1):
            rises = [at_shares(np.clip(shares + x, -1, 1)) for x in (*step * units, *-step * units)]
            widths = np.minimum(shares + step, 1) - np.maximum(shares - step, -1)
            slopes = sign * np.nan_to_num(np.subtract(*np.split(np.array(rises), 2)) / widths)
            shares = correlation @ slopes / np.sqrt(slopes @ correlation @ slopes + 1e-300)
            reached.append(at_shares(shares))
        limits.append(sign * np.nanmax(sign * np.array(reached)))
    return limits[0], limits[1]


@np.errstate(all="ignore")
def likelihood_ratio(solution: Solution, name: str, value: float) -> tuple[float, float] | None:
    """Return the statistic and the p-value for a spread or a correlation, where there is one."""
    effects, criterion = solution.random, solution.criterion
    assert effects is not None
    assert isinstance(criterion, Marginal)
    design, known = effects.design, effects.precision
    carried = design.carried_spreads(effects.carry_over).get(name, 0.0)
    if carried and value:
        return None
    ratio = max(criterion.spread_test(solution.point, known)(name, value), 0.0)
    grouping = next((x for x in design.groupings if name in x.spreads), None)
    if value or grouping is None:
        return ratio, special.chdtrc(1, ratio)
    # An effect that does not vary has no correlations and no carry-over, and is on its bound.
    lost = int(grouping.pattern[grouping.spreads.index(name)].sum()) - 1 + bool(carried)
    if carried:
        ratio += (carried / design.carried_spreads(known.carry_over_errors)[name]) ** 2
    fewer = special.chdtrc(lost, ratio) if lost else float(ratio < 1e-6)
    return ratio, (fewer + special.chdtrc(lost + 1, ratio)) / 2
