"""Each group's own value of the parameters that vary at random, and intervals for their spreads."""

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups.precision import MixedPrecision
from clsebayes.estimation.solution import Solution
from clsebayes.inference.wald import critical_value
from clsebayes.models import blocks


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


def spread_limits(solution: Solution, name: str, prob: float) -> tuple[float, float]:
    """Return the profile interval of the standard deviation `name`."""
    assert solution.random is not None
    assert isinstance(solution.precision, MixedPrecision)
    index = solution.random.spread_names.index(name)
    with np.errstate(all="ignore"):
        lower, upper = solution.precision.spread_limits(index, float(critical_value(prob, np.inf)))
    return min(lower, solution.values[name]), upper
