"""Each level's own value of the parameters that vary at random."""

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.solution import Solution
from clsebayes.models import blocks
from clsebayes.models.evaluation.terms import Array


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
