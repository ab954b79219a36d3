"""Whether the groups differ in a parameter that the fit takes to be common, and what to do."""

from typing import NamedTuple

import numpy as np
from scipy import special

from clsebayes.estimation import equations
from clsebayes.estimation.equations import flat
from clsebayes.estimation.groups import linear
from clsebayes.estimation.groups.approximation import Approximation
from clsebayes.estimation.groups.baseline import baseline_of
from clsebayes.estimation.groups.incidence import Incidence, Levels
from clsebayes.estimation.groups.linear import Rotated, Weighted
from clsebayes.estimation.groups.spreads import floors_of
from clsebayes.estimation.precision.clusters import FEWEST_GROUPS
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.estimation.solver import steps
from clsebayes.models.blocks import level_names
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping

LEVEL = 0.05


class Differences(NamedTuple):
    """The parameter in which the groups differ most, and a p-value that allows for the choice."""

    name: str
    p_value: float


def count_groups(solution: Solution) -> int:
    """Return the number of groups that have an observation in the fit, or 0 without groups."""
    groups = solution.problem.terms.groups
    return 0 if groups is None else len(np.unique(groups[solution.problem.used[0].any(axis=1)]))


def members(solution: Solution) -> dict[str, list[str]]:
    """Return the mean's estimated parameters by the name that they had before `by` split them."""
    factors = solution.model._traits.by
    owner = {each: name for name, factor in factors.items() for each in level_names(name, factor)}
    found: dict[str, list[str]] = {}
    for name in solution.problem.mean_names:
        found.setdefault(owner.get(name, name), []).append(name)
    return found


@once_each
@np.errstate(all="ignore")
def differences(solution: Solution) -> Differences | None:
    """Test that the groups share each parameter of the mean; None where nothing can be tested.

    For each in turn, this is the likelihood ratio for a random effect in the linearised model, with
    the first values of a lagged response as its predictors. A variance cannot be negative, so the
    ratio is an even mixture of two chi-squares. The least p-value is multiplied by their number.
    """
    problem, names, groups = (
        solution.problem,
        solution.problem.mean_names,
        solution.problem.terms.groups,
    )
    if groups is None or solution.random or not solution.converged or count_groups(solution) < 2:
        return None
    (residual,), design = map(flat, equations.standardised(problem, solution.point, names))
    if not names or not np.isfinite(design.sum() + residual.sum()):
        return None
    design, inverse = design[0].T, steps.pseudo_inverse(design)[0][0].T
    # One Gauss-Newton step to the QLE makes the test the same for every estimator.
    residual = residual - design @ (residual @ inverse)
    levels = Levels(groups.repeat(problem.response.shape[2]), int(groups.max()) + 1)
    incidence, count, tests = Incidence((levels,), ([0],)), int(problem.used.sum()), {}
    for name, listed in members(solution).items():
        effect = design[:, [names.index(each) for each in listed]].sum(axis=1, keepdims=True)
        first = baseline_of(problem, design, effect, levels).values
        wider = np.column_stack([design, effect * first[levels.codes, 0]])
        data = linear.rotate(wider, effect, residual, incidence, count, 0.0)
        spare = count > data.reached + len(names) and residual.any()
        if spare and linear.left_over(wider, effect, levels)[0]:
            ratio, extra = _likelihood_ratio(data, wider, effect, residual), first.shape[2]
            tails = special.chdtrc(extra, ratio) if extra else float(ratio == 0)
            tests[name] = ((tails + special.chdtrc(extra + 1, ratio)) / 2, -ratio)
    if not tests:
        return None
    name = min(tests, key=lambda each: tests[each])
    return Differences(name, float(min(1.0, len(tests) * tests[name][0])))


def _likelihood_ratio(data: Rotated, design: Array, effect: Array, residual: Array) -> float:
    """Return the restricted ratio for the one effect, plus the squared t of the first values."""
    groupings, nothing = [Grouping((("",),))], np.zeros(0)
    floors = floors_of(groupings, data.incidence, effect)
    model = Approximation(lambda others: data, groupings, floors, estimated=True)
    plain = Weighted(data, [np.zeros((1, 1, 1))])
    noise = plain.squares / (data.count - plain.standardised.size)
    start = model.first(design, effect, residual, nothing, None)
    best = model.maximise(start, restricted=True, tolerance=1e-2).spreads
    gain = plain.deviance(noise, restricted=True)[0] - model.deviance(best, restricted=True)
    explained = np.sum(plain.standardised**2) / noise[0]
    return float(np.round(max(gain, 0.0) * best.roots[0].any() + explained, 9))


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
    groups = solution.problem.terms.observations.groups
    assert groups is not None
    column, name = groups.labels.name, found.name
    harm = "intervals that take the observations as independent have the wrong width"
    remedy = f"Let it vary with random=[{name!r}], or use cov='cluster'."
    if _lags(solution):
        harm += ", and the estimates of a model with lags are biased"
        remedy = f"Let it vary with random=[{name!r}]; cov='cluster' would mend only the width."
    if count_groups(solution) < FEWEST_GROUPS + 1:
        remedy = f"With so few, give each its own value: by={{{name!r}: {column!r}}}."
    return [
        f"The groups of {column!r} differ, most clearly in {name!r} (p = {found.p_value:.2g}), "
        f"which this fit takes to be common. So {harm}. {remedy}"
    ]


def short_panel(solution: Solution) -> list[str]:
    """Warn where groups have a lagged response, a common parameter, and one of their own.

    A group's own parameter is estimated from the same errors that drive its later values, which
    biases the common slope by about (1 + slope) / T for T observations a group (Nickell 1981). The
    bias does not fall as groups are added, and the standard error does.
    """
    problem, factors = solution.problem, solution.model._traits.by
    if not (factors and _lags(solution)):
        return []
    listed, path = members(solution), problem.terms.observations.path[problem.terms.rows]
    for name, factor in factors.items():
        level: Array = problem.terms.inputs[factor.covariate, 0][0]
        size = len(listed.get(name, ()))
        changes = (np.diff(level) != 0) & (np.diff(path) == 0)
        shared = [each for each, own in listed.items() if 2 * len(own) <= size]
        # The bias is about sqrt(3 size / T) standard errors, for a slope of a half.
        if shared and size > 2 and 20 * size**2 > solution.nobs and not changes.any():
            return [
                f"Each of the {size:,} levels of {factor.name!r} has its own {name!r}, from about "
                f"{solution.nobs / size:.0f} observations, and the model reads its own past. That "
                f"biases {', '.join(map(repr, shared))}, a slope downwards, by more than the Wald "
                f"interval allows for. Use random=[{name!r}] in place of by=, which is free of the "
                "bias, or kind='grid' for the interval."
            ]
    return []


def _lags(solution: Solution) -> bool:
    structure = solution.structure
    own = (*structure.response, *structure.errors)
    return any(
        name in own and lag for each in structure.reads.values() for name, lag in each.series
    )
