"""Each group's own value of the parameters that vary at random, and intervals for their spreads."""

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups.precision import MixedPrecision
from clsebayes.estimation.points import Point
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.descent import Rows
from clsebayes.inference.wald import critical_value
from clsebayes.inference.walking import Origin, walk
from clsebayes.models import blocks
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter


def table(solution: Solution) -> pd.DataFrame:
    """Do the work of `Fit.group_effects`."""
    effects = solution.random
    if effects is None:
        raise OptionError(
            "This fit has no random effects. Give fit group= and random=, as in random=['a']."
        )
    require_convergence(solution, "group effects")
    names = effects.problem.mean_names
    columns: dict[str, np.ndarray] = {}
    places = [solution.names.index(name) for name in names]
    covariance = np.nan_to_num(solution.covariance("model")[np.ix_(places, places)])
    factors, terms = solution.model._traits.by, solution.problem.terms
    for index, (name, listed) in enumerate(effects.members.items()):
        modes, value = effects.modes[:, index], np.full(len(effects.labels), np.nan)
        error, only = value.copy(), np.zeros(len(value))
        if name in factors:
            # A group that is seen at several levels has no one value.
            level = terms.inputs[factors[name].covariate, 0][0]
            only = value.copy()
            only[effects.groups] = level
            only[effects.groups[only[effects.groups] != level]] = np.nan
        for at, each in enumerate(listed):
            rows, centre = only == at, solution.values[each.name]
            value[rows] = blocks.constrained(each, blocks.unconstrained(each, centre) + modes[rows])
            moves = effects.slopes[rows, index].copy()
            moves[:, names.index(each.name)] += 1 / blocks.slope(each, centre)
            variance = effects.covariances[rows, index, index] + np.vecdot(
                moves @ covariance, moves
            )
            error[rows] = np.sqrt(variance) * blocks.slope(each, value[rows])
        columns |= {name: value, f"se_{name}": error, f"effect_{name}": modes}
    return pd.DataFrame(columns, effects.labels)


@np.errstate(all="ignore")
def spread_limits(solution: Solution, parameter: Parameter, prob: float) -> tuple[float, float]:
    """Return the profile interval of the standard deviation of an effect.

    The distances to the limits of its two parts are added in squares (Zou and Donner 2008).
    """
    precision, normal = solution.precision, float(critical_value(prob, np.inf))
    assert solution.random is not None
    assert isinstance(precision, MixedPrecision)
    index = solution.random.spread_names.index(parameter.name)

    def pivot(rows: Rows, values: Array, starts: Point) -> tuple[Array, Point, Rows]:
        return np.array([precision.spread_profile(index, x) for x in values[:, 0]]), {}, 0 * rows

    own, error, low, high = (
        precision.fit.variances[index],
        precision.spread_errors[index],
        0.0,
        np.inf,
    )
    if error > 0:
        origin = Origin(np.sqrt(own), error, np.empty(0), np.empty(0), normal)
        low, high = np.square(walk(parameter, [], [origin], pivot, nested=False)[0][:2])
    carried = np.linalg.norm(precision.carry_over[index])
    half = normal * np.linalg.norm(precision.carry_over_errors[index])
    below = np.hypot(own - low, carried**2 - max(carried - half, 0) ** 2)
    above = np.hypot(high - own, (carried + half) ** 2 - carried**2)
    total = own + carried**2
    lower = 0.0 if low == 0 and carried <= half else np.sqrt(max(total - below, 0))
    return min(lower, solution.values[parameter.name]), np.sqrt(total + above)
