"""Whether the groups differ in a parameter that the fit takes to be common."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from clsebayes.estimation import equations
from clsebayes.estimation.criteria.integrated import Integrated
from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.equations import flat
from clsebayes.estimation.groups import linear
from clsebayes.estimation.groups.approximation import Approximation
from clsebayes.estimation.groups.baseline import baseline_of, reads_its_past
from clsebayes.estimation.groups.incidence import Incidence, Levels
from clsebayes.estimation.groups.linear import Weighted
from clsebayes.estimation.groups.spreads import Spreads, floors_of
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.estimation.solver import steps
from clsebayes.models.blocks import level_names, slope
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping, as_option, random_names

_MOST_CROSSED = 500
"""With more effects beside those of the largest factor, each test would take seconds."""


class Differences(NamedTuple):
    """The parameter in which levels differ most, and a p-value that allows for the choice.

    `random` is the option of a fit that lets it vary, and `among` the factor's name and size.
    """

    name: str
    p_value: float
    random: tuple[Grouping, ...]
    among: tuple[str, int]

    def option(self, solution: Solution) -> object:
        """Return `random` as a user would give it for the data of `solution`."""
        groups = solution.problem.terms.observations.groups
        return as_option(self.random, groups.labels.name if groups else "")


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
        if name in solution.named:
            found.setdefault(owner.get(name, name), []).append(name)
    return found


@once_each
@np.errstate(all="ignore")
def differences(solution: Solution) -> Differences | None:
    """Test that the levels share each parameter of the mean; None where nothing can be tested.

    For each in turn, this is the likelihood ratio for one more random effect in the linearised
    model, with the first values of a lagged response as its predictors. A variance cannot be
    negative, so the ratio is an even mixture of two chi-squares. The least p-value is multiplied by
    their number.
    """
    tests: list[tuple[Differences, float]] = []
    if solution.converged and (null := _linearised(solution)):
        least = cache(partial(_deviance, solution, null, null.groupings, null.design))
        for at, name in product(range(len(null.groupings)), null.effects):
            tests += filter(None, [_test(solution, null, at, name, least)])
    if not tests:
        return None
    best = min(tests, key=lambda test: (test[0].p_value, -test[1]))[0]
    return best._replace(p_value=float(min(1.0, len(tests) * best.p_value)))


class _Null(NamedTuple):
    """A linear mixed model, in which the fit's groups are a factor even if they have no effects.

    `effects` has the gradient in an effect on each parameter that could vary. `paths` is the place
    of the groups among the factors, and `group` their name.
    """

    design: Array
    effects: dict[str, Array]
    response: Array
    groupings: list[Grouping]
    levels: list[Levels]
    noise: float | None
    paths: int | None
    group: str


def _linearised(solution: Solution) -> _Null | None:
    problem, random, criterion = solution.problem, solution.random, solution.criterion
    groupings, levels, names, noise = [], [], problem.mean_names, None
    if random and isinstance(criterion, Marginal):
        here, names = criterion.linearise(solution.point), random.design.names
        design, response, noise = here.columns, here.response, problem.estimator.dispersion
        groupings, levels = [*random.design.groupings], [*random.design.incidence.levels]
        if sum(sorted(modes.size for modes in random.modes)[:-1]) > _MOST_CROSSED:
            return None
    elif count_groups(solution) > 1 and names:
        (response,), [gradient] = map(flat, equations.standardised(problem, solution.point, names))
        if not np.isfinite(gradient.sum() + response.sum()):
            return None
        # One Gauss-Newton step to the QLE makes the test the same for every estimator.
        design = gradient.T
        response = response - design @ (response @ steps.pseudo_inverse(gradient[None])[0][0].T)
    else:
        return None
    paths, group = None, ""
    if (groups := problem.terms.observations.groups) and count_groups(solution) > 1:
        codes = groups.codes[problem.terms.rows].repeat(problem.response.shape[2])
        own, group = Levels(codes, int(codes.max()) + 1), str(groups.labels.name)
        paths = next((at for at, other in enumerate(levels) if _alike(own, other)), len(levels))
        if paths == len(levels):
            groupings, levels = [*groupings, Grouping(())], [*levels, own]
    # A mixed model takes effects on the log or logit scale of a bounded parameter.
    scales = {
        x.name: slope(x, solution.values[x.name]) if random else 1.0 for x in solution.parameters
    }
    effects = {
        name: design[:, [names.index(x) for x in listed]] @ [scales[x] for x in listed]
        for name, listed in members(solution).items()
        if set(listed) <= set(names)
    }
    if random:
        effects |= dict(zip(random.design.members, here.effects.T, strict=True))
    null = _Null(design, effects, response, groupings, levels, noise, paths, group)
    return null if response.any() else None


def _alike(first: Levels, second: Levels) -> bool:
    pairs = len(np.unique(first.codes * second.size + second.codes))
    return pairs == len(np.unique(first.codes)) == len(np.unique(second.codes))


def _test(
    solution: Solution, null: _Null, at: int, name: str, least: Callable[[], tuple[float, float]]
) -> tuple[Differences, float] | None:
    """Return the test of an effect on `name` for one factor, and its statistic.

    The effect is correlated with the factor's first block, so the origin of a covariate has no say.
    """
    problem, levels, old = solution.problem, null.levels[at], null.groupings[at]
    if name in old.names:
        return None
    effect, design = null.effects[name][:, None], null.design
    block, *rest = old.blocks or [()]
    new = replace(old, blocks=((*block, name), *rest))
    wider = [new if x is old else x for x in null.groupings]
    if at == null.paths and reads_its_past(solution.model):
        first = baseline_of(problem, design, effect, levels).values
        if first.size:
            design = np.column_stack([design, effect * first[levels.codes, 0]])
            least = partial(_deviance, solution, null, null.groupings, design)
    own = np.column_stack([null.effects[x] for x in new.names])
    if not linear.left_over(design, effect, levels)[0] or not _adds(own, len(block), levels):
        return None
    before, explained = least()
    after, _ = _deviance(solution, null, wider, design)
    if not np.isfinite(before + after):
        return None
    ratio = float(np.round((before - after > 1e-6) * (before - after) + explained, 9))
    extra = len(block) + design.shape[1] - null.design.shape[1]
    tails = special.chdtrc(extra, ratio) if extra else float(ratio == 0)
    among = (
        old.title or null.group,
        int(np.count_nonzero(np.bincount(levels.codes, problem.used[0].ravel()))),
    )
    p_value = (tails + special.chdtrc(extra + 1, ratio)) / 2
    if isinstance(solution.criterion, Integrated) and not solution.criterion.integrand.is_normal:
        p_value = max(p_value, _by_products(solution, own, len(block), levels))
    return Differences(name, p_value, tuple(x for x in wider if x.blocks), among), ratio


def _by_products(solution: Solution, effects: Array, place: int, levels: Levels) -> float:
    """Return the p-value for residuals of one level that agree along one of the `effects`.

    The likelihood ratio would take the heavy tails of small counts for such agreement.
    """
    assert isinstance(solution.criterion, Marginal)
    assert solution.random is not None
    own, others = effects[:, place], np.delete(effects, place, 1)
    inverse = np.linalg.pinv(levels.sums(others[:, :, None] * others[:, None]))
    shares = np.matvec(inverse, levels.sums(others * own[:, None]))
    terms = own - np.vecdot(others, shares[levels.codes])
    terms *= solution.criterion.linearise(solution.point).residual
    products = levels.sums(terms) ** 2 - levels.sums(terms**2 / (1 - solution.random.leverage))
    return float(special.ndtr(-np.nan_to_num(products.sum() / np.linalg.norm(products))))


def _adds(effects: Array, place: int, levels: Levels) -> bool:
    """Say whether an effect does more within the levels than the others do."""
    products = levels.sums(effects[:, :, None] * effects[:, None])
    sizes = np.sqrt(products.diagonal(0, 1, 2)) + 1e-150
    products /= sizes[:, :, None] * sizes[:, None]
    others = np.delete(np.delete(products, place, 1), place, 2)
    ranks = (np.linalg.matrix_rank(x, 1e-12).sum() if x.size else 0 for x in (products, others))
    return bool(next(ranks) > next(ranks))


def _deviance(
    solution: Solution, null: _Null, groupings: Sequence[Grouping], design: Array
) -> tuple[float, float]:
    """Return the least restricted deviance, and the squared t of the columns that were added."""
    kept = [at for at, grouping in enumerate(groupings) if grouping.blocks]
    factors = [groupings[at] for at in kept] or [Grouping((tuple(null.effects)[:1],))]
    names = random_names(tuple(factors))
    effects = np.column_stack([null.effects[name] for name in names])
    places = tuple([names.index(name) for name in grouping.names] for grouping in factors)
    incidence = Incidence(tuple(null.levels[at] for at in kept or [0]), places)
    count, nothing = int(solution.problem.used.sum()), np.zeros(0)
    data = linear.rotate(design, effects, null.response, incidence, count, 0.0)
    floors = floors_of(factors, incidence, effects)
    model = Approximation(lambda others: data, factors, floors, estimated=null.noise is None)
    if not kept:
        plain = Weighted(data, [np.zeros((1, 1, 1))])
        noise = plain.squares[0] / (count - plain.standardised.size)
        best = Spreads([np.zeros((1, 1))], np.asarray(noise), nothing)
    elif null.noise is None and count <= data.reached + null.design.shape[1]:
        return np.nan, np.nan
    else:
        start = model.first(design, effects, null.response, nothing, null.noise)
        best = model.maximise(start, restricted=True, tolerance=1e-2).spreads
    explained = 0.0
    if design is not null.design:
        narrow = linear.rotate(null.design, effects, null.response, incidence, count, 0.0)
        squares = [Weighted(x, best.trial(None).roots).squares[0] for x in (narrow, data)]
        explained = (squares[0] - squares[1]) / best.noise
    return model.deviance(best, restricted=True), explained
