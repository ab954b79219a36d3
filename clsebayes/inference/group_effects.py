"""Each level's own value of the parameters that vary at random, and intervals for their spreads."""

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError
from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.groups.precision import SpreadTest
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


def table(solution: Solution) -> pd.DataFrame:
    """Do the work of `Fit.group_effects`."""
    effects = solution.random
    if effects is None:
        raise OptionError(
            "This fit has no random effects. Give fit group= and random=, as in random=['a']."
        )
    require_convergence(solution, "group effects")
    tables = [_of_factor(solution, effects, at) for at in range(len(effects.factors))]
    if len(tables) == 1:
        return tables[0]
    return pd.concat(tables, keys=[x.index.name for x in tables], names=["factor", "level"])


def _of_factor(solution: Solution, effects: RandomEffects, place: int) -> pd.DataFrame:
    factor, names, variances = (
        effects.factors[place],
        effects.design.names,
        effects.variances(place),
    )
    places = [solution.names.index(name) for name in names]
    covariance = np.nan_to_num(solution.covariance("model")[np.ix_(places, places)])
    by, terms, columns = solution.model._traits.by, solution.problem.terms, dict[str, Array]()
    for index, (name, members) in enumerate(factor.members.items()):
        modes, value = factor.modes[:, index], np.full(len(factor.labels), np.nan)
        error, only = value.copy(), np.zeros(len(value))
        if name in by:
            # A group that is seen at several levels has no one value.
            level = terms.inputs[by[name].covariate, 0][0]
            only = value.copy()
            only[factor.groups] = level
            only[factor.groups[only[factor.groups] != level]] = np.nan
        for at, member in enumerate(members):
            rows, centre = only == at, solution.values[member.name]
            value[rows] = blocks.shifted(member, centre, modes[rows])
            moves = effects.slopes[place][rows, index]
            moves[:, names.index(member.name)] += 1 / blocks.slope(member, centre)
            variance = variances[rows, index] + np.vecdot(moves @ covariance, moves)
            error[rows] = np.sqrt(variance) * blocks.slope(member, value[rows])
        columns |= {name: value, f"se_{name}": error, f"effect_{name}": modes}
    return pd.DataFrame(columns, factor.labels)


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
            below = np.hypot(centre**2 - low**2, part**2 - max(part - half, 0) ** 2)
            above = np.hypot(high**2 - centre**2, (part + half) ** 2 - part**2)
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
