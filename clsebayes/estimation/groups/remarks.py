"""What a summary says of the groups, and what to do where they differ."""

import numpy as np

from clsebayes.estimation.groups.differences import count_groups, differences, members
from clsebayes.estimation.precision.clusters import CLUSTER, FEWEST_GROUPS
from clsebayes.estimation.solution import Solution
from clsebayes.models.blocks import scale_name
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import listed

LEVEL = 0.05
_FEW_DEGREES = 3.5
_SHORT_SERIES = 15
_UNEVEN = 0.6
"""The deviation among groups of the log of what one observation says of a random effect."""


def describe(solution: Solution) -> str:
    """Say how many groups there are and what they are taken to share, or "" without groups."""
    groups, effects = solution.problem.terms.observations.groups, solution.random
    if groups is None and effects is None:
        return ""
    parts = [f"{count_groups(solution):,} by {groups.labels.name}"] if groups else []
    for grouping, size in (
        zip(effects.design.groupings, effects.precision.sizes, strict=True) if effects else ()
    ):
        among = f" among {size:,} by {grouping.title}" * bool(grouping.columns)
        parts.append(f"random{among}: {', '.join(grouping.names)}")
    varying = (*(effects.design.members if effects else ()), *solution.model._traits.by)
    common = [name for name in members(solution) if name not in varying]
    parts += [f"common to all: {', '.join([*common, *solution.problem.variance_names])}"] * bool(
        common or solution.problem.variance_names
    )
    if found := differences(solution):
        parts.append(f"test that they are alike: p = {found.p_value:.2g}")
    return "; ".join(parts)


def advice(solution: Solution) -> list[str]:
    """Say that the groups differ, if the test finds so, and name the options that allow for it."""
    found = differences(solution)
    if found is None or found.p_value >= LEVEL:
        return []
    (column, count), name = found.among, found.name
    option = f"random={found.option(solution)!r}"
    harm = "Wald's intervals have the wrong width"
    remedy = f"Let it vary with {option}" + ", or use cov='cluster'" * (len(found.random) < 2) + "."
    if _lags(solution):
        harm += ", and the estimates of a model with lags are biased"
        remedy = f"Let it vary with {option}; cov='cluster' would mend only the width."
    if count < FEWEST_GROUPS + 1:
        remedy = f"With so few, give each its own value: by={{{name!r}: {column!r}}}."
    return [
        f"The groups of {column!r} differ, most clearly in {name!r} (p = {found.p_value:.2g}), "
        f"which this fit takes to be common. So {harm}. {remedy}"
    ]


def biased_by_levels(solution: Solution) -> list[str]:
    """Return the common parameters, where paths have a lagged response and one of their own.

    A path's own parameter is estimated from the same errors that drive its later values, which
    biases the common slope by about (1 + slope) / T for T observations a path (Nickell 1981). The
    bias does not fall as paths are added, and the standard error does.
    """
    problem, factors = solution.problem, solution.model._traits.by
    if not (factors and _lags(solution)) or problem.penalty:  # its intervals allow for any bias
        return []
    listed, path = members(solution), problem.terms.observations.path[problem.terms.rows]
    for name, factor in factors.items():
        level: Array = problem.terms.inputs[factor.covariate, 0][0]
        size = len(listed.get(name, ()))
        changes = (np.diff(level) != 0) & (np.diff(path) == 0)
        shared = [member for own in listed.values() if 2 * len(own) <= size for member in own]
        # The bias is about sqrt(3 size / T) standard errors, for a slope of a half.
        if shared and size > 2 and 40 * size**2 > solution.nobs and not changes.any():
            return shared
    return []


def short_panel(solution: Solution) -> list[str]:
    """Warn of the estimates that are `biased_by_levels`."""
    if not (shared := biased_by_levels(solution)):
        return []
    name, factor = max(solution.model._traits.by.items(), key=lambda pair: len(pair[1].levels))
    size = len(factor.levels)
    return (20 * size**2 > solution.nobs) * [
        f"Each of the {size:,} levels of {factor.name!r} has its own {name!r}, from about "
        f"{solution.nobs / size:.0f} observations, and the model reads its own past. That biases "
        f"the estimate of {', '.join(map(repr, shared))}, a slope downwards. The default interval "
        f"allows for it. For an estimate without the bias, use random=[{name!r}] in place of by=."
    ]


def _lags(solution: Solution) -> bool:
    structure = solution.structure
    own = (*structure.response, *structure.errors)
    return any(
        name in own and lag for each in structure.reads.values() for name, lag in each.series
    )


@np.errstate(all="ignore")
def uneven_panel(solution: Solution) -> list[str]:
    """Warn where the first values are far noisier in some groups, which the fit takes as alike."""
    random, problem = solution.random, solution.problem
    assert random is not None
    common = members(solution).keys() - random.design.members.keys()
    if not (random.carry_over.size and common):
        return []
    effects = random.factors[random.design.carrier]
    counts = np.bincount(effects.groups, problem.used[0].any(axis=1), len(effects.labels))
    logs = np.log(np.diagonal(effects.information, axis1=1, axis2=2) / counts[:, None])
    uneven = max(each[np.isfinite(each)].std() for each in logs.T) > _UNEVEN
    if not (uneven and (length := counts[counts > 0].mean()) < _SHORT_SERIES):
        return []
    return [
        f"The series have only about {length:.0f} steps, and some are far noisier than others. "
        "Their first values then correct only part of the bias in the coefficients of the lags, "
        "and the intervals may miss. State the model on a scale with an even variance, such as "
        "log(y), or use by= with kind='grid'."
    ]


def about_spreads(solution: Solution) -> list[str]:
    """Say on which scale each random effect acts, and where the data show none."""
    effects = solution.random
    if effects is None or not solution.converged:
        return []
    found = []
    for name, levels in effects.design.members.items():
        if scale := scale_name(levels[0]):
            found.append(
                f"{name!r} is bounded, so it varies on the {scale} scale: its spread is on that "
                f"scale, and the estimate of {name!r} is the median group's."
            )
    for grouping in effects.design.groupings:
        found += [
            f"The groups differ in {name!r} no more than the noise explains, so {spread!r} is "
            "estimated as 0. Its interval shows how large it could still be."
            for name, spread in zip(grouping.names, grouping.spreads, strict=True)
            if spread in solution.names and not solution.values[spread]
        ]
        found += [
            f"{name!r} is estimated as {solution.values[name]:.0f}: the data show the two effects "
            "varying only together. Its interval shows how loosely they could still be tied."
            for name in grouping.correlations
            if name in solution.names and abs(solution.values[name]) > 1 - 1e-9
        ]
    if effects.carry_over.size:
        found.append(
            "The groups start from different values of the response, so their effects are allowed "
            "to depend on those values. Otherwise the coefficients of the lags would be biased."
        )
    return found


def about_errors(solution: Solution, cov: str) -> list[str]:
    """Say which parameters have no cluster error, and which have one from too few groups."""
    if cov != CLUSTER or not solution.converged:
        return []
    names, errors = np.array([*map(repr, solution.names)]), solution.standard_errors(cov)
    found = []
    if lost := names[np.isnan(errors) & (solution.standard_errors("model") > 0)].tolist():
        found.append(
            f"There is no cluster error for {listed(lost)}: it rests on a single group, with no "
            "other to show how groups differ. The model's error holds for that group alone."
        )
    if thin := names[(solution.degrees(cov) < _FEW_DEGREES) & (errors > 0)].tolist():
        found.append(
            f"The cluster error of {listed(thin)} has fewer than 4 degrees of freedom: too few "
            "groups inform it, or one outweighs the rest. Its interval is wide, and only rough."
        )
    return found
