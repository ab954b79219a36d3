"""From a fit with random effects to their hierarchy in a posterior."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special

from clsebayes.bayes.hierarchy.effects import Hierarchy
from clsebayes.bayes.hierarchy.layout import Evidence, Layout, Linearisation, Tier
from clsebayes.bayes.likelihoods.summands import LogLikelihood
from clsebayes.bayes.priors import Prior
from clsebayes.errors import ModelError
from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.groups.baseline import group_predictors
from clsebayes.estimation.groups.design import Linearised
from clsebayes.estimation.groups.effects import FactorEffects, RandomEffects
from clsebayes.estimation.groups.incidence import Levels
from clsebayes.estimation.groups.linear import Weighted
from clsebayes.estimation.groups.spreads import lower_root
from clsebayes.estimation.solution import Solution
from clsebayes.models import blocks
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter


class _Sampled(NamedTuple):
    """A parameter of the hierarchy, with a value well inside its range, and an error."""

    parameter: Parameter
    value: float
    error: float


@np.errstate(all="ignore")
def build(solution: Solution, likelihood: LogLikelihood) -> Hierarchy:
    """Return the hierarchy that goes with the `likelihood` given the effects."""
    random, criterion = solution.random, solution.criterion
    assert random is not None
    assert isinstance(criterion, Marginal)
    design, here = random.design, criterion.linearise(solution.point)
    order = np.argsort([factor.modes.size for factor in random.factors], kind="stable").tolist()
    factors = [random.factors[at] for at in order]
    sampled = _parameters(solution, factors)
    own = tuple(entry.parameter for entry in sampled.values())
    names = [*(parameter.name for parameter in likelihood.parameters), *sampled]
    held = [name for name in random.spread_names if name not in sampled]
    places = {name: at for at, name in (*enumerate(names), *enumerate(held, -len(held)))}

    members = tuple(tuple(places[x.name] for x in listed) for listed in design.members.values())
    bounds = [(-np.inf, np.inf)] * len(likelihood.parameters)
    for member in (member for listed in design.members.values() for member in listed):
        bounds[places[member.name]] = member.lower, member.upper
    tiers = tuple(_tier(random.factors[at], design.incidence.places[at], places) for at in order)
    carrier = random.factors[design.carrier]
    carry_overs = _carry_overs(carrier)
    kept = [at for at, name in enumerate(design.names) if name in places]
    mean = [places[design.names[at]] for at in kept]
    effects = here.effects[:, [design.carried_places[j] for j, _ in carry_overs.values()]]
    bases, moves, log_scales = _first_values(here.columns[:, kept], effects, design.baseline.levels)
    values = tuple(solution.values[name] for name in held)
    layout = Layout(tuple(bounds), members, tiers, values, 1 + bases.shape[1])

    centre = layout.scales.unconstrain(np.array(list(likelihood.estimate.values())))
    columns = np.zeros((len(here.columns), layout.first))
    columns[:, mean] = here.columns[:, kept] * layout.scales.slope(centre)[mean]
    noise = float(random.spreads.noise) / _weight(likelihood, random)
    first = [carrier.baseline[:, j, r] for j, r in carry_overs.values()]
    first_values = np.hstack([np.reshape(first, (len(first), 1, bases.shape[2])), bases])
    origins = np.zeros((*moves.shape[:2], len(names)))
    origins[:, :, mean] = moves

    data = criterion.rotate(here)
    kept += [len(design.names) + j * carrier.baseline.shape[2] + r for j, r in carry_overs.values()]
    coordinates = (here.columns @ data.basis).T @ here.columns[:, kept]

    def information(roots: Sequence[Array]) -> Array:
        relative = [roots[order.index(at)][None] / np.sqrt(noise) for at in range(len(roots))]
        half = np.linalg.solve(Weighted(data, relative).root[0], coordinates)
        return half.T @ half / noise

    return Hierarchy(
        factors=factors,
        parameters=own,
        estimate={x.parameter.name: x.value for x in sampled.values()},
        errors={x.parameter.name: x.error for x in sampled.values()},
        parts={name: x.parameter.name for name, x in sampled.items() if name != x.parameter.name},
        layout=layout,
        known=Linearisation(
            centre,
            log_scales,
            first_values.transpose(2, 0, 1),
            [_evidence(random, order, tier, here, columns, noise) for tier in range(len(order))],
        ),
        linear=np.array([*mean, *layout.carried]),
        information=information,
        origins=origins,
    )


def priors_of(hierarchy: Hierarchy, defaults: Sequence[Prior]) -> dict[str, Prior]:
    """Return the default priors of the hierarchy's parameters, given the other `defaults`.

    Few groups say little of a spread, so its scale is a tenth of that of its parameter's own
    prior. On a log or logit scale it is 1. A correlation is uniform.
    """
    layout, priors = hierarchy.layout, {}
    for tier in layout.tiers:
        for effect, place in (*enumerate(tier.spreads), *tier.carried):
            own = [defaults[at] for at in layout.members[tier.varying[effect]]]
            bounded = np.isfinite([own[0].lower, own[0].upper]).any()
            scale = 1.0 if bounded else min(prior.numbers[1] for prior in own) / 10
            priors[place] = Prior(pm.Cauchy.dist, (0.0, scale), f"Cauchy(0, {scale:.4g})")
    uniform = Prior(pm.Uniform.dist, (-1.0, 1.0), "Uniform(-1, 1)", -1.0, 1.0)
    parameters = enumerate(hierarchy.parameters, layout.first)
    return {x.name: priors.get(place, uniform).within(x) for place, x in parameters}


def _carry_overs(factor: FactorEffects) -> dict[str, tuple[int, int]]:
    """Return by name the effect and the response of each."""
    pairs, names = np.argwhere(factor.baseline.any(axis=0)).tolist(), factor.grouping.names
    several = factor.baseline.any(axis=0).sum(axis=1) > 1
    return {f"carry_over_{names[j]}" + f"_{r + 1}" * int(several[j]): (j, r) for j, r in pairs}


def _parameters(solution: Solution, factors: Sequence[FactorEffects]) -> dict[str, _Sampled]:
    """Return what is sampled for each free spread, correlation and carry-over, in that order."""
    spreads, correlations, carry_overs = {}, {}, {}
    for factor in factors:
        grouping, carried, errors = factor.grouping, set[int](), factor.spread_errors
        for name, at in _carry_overs(factor).items():
            value, error = factor.carry_over[at], factor.carry_over_errors[at]
            whole = grouping.spreads[at[0]]
            reach = solution.values[whole] if whole in solution.problem.fixed else np.inf
            carry_overs[name] = _Sampled(Parameter(name, lower=-reach, upper=reach), value, error)
            carried.add(at[0])
        # Effects that are nearly collinear have small errors across their ridge, and must keep it.
        unsure = np.diag(np.linalg.norm(factor.root, axis=1) < 2 * errors) * errors
        spread = lower_root(np.sqrt(np.diag(errors**2 * 1e-4)), unsure, factor.root)
        for j, name in enumerate(grouping.spreads):
            value = np.hypot(np.linalg.norm(factor.root[j]), errors[j])
            parameter = Parameter("own_" * (j in carried) + name, lower=0)
            spreads[name] = _Sampled(parameter, value, errors[j])
        for name, (i, j) in grouping.correlations.items():
            value = np.nan_to_num(spread[j, i] / np.linalg.norm(spread[j, i:])) * (1 - 1e-4)
            prefix = "own_" * bool(carried & {i, j}) + "partial_" * int(
                grouping.pattern[i, :i].any()
            )
            error = (1 - value**2) / np.sqrt(len(factor.labels))
            correlations[name] = _Sampled(Parameter(prefix + name, lower=-1, upper=1), value, error)
    every = spreads | correlations | carry_overs
    free = {name: entry for name, entry in every.items() if name not in solution.problem.fixed}
    effects = (name for factor in factors for name in factor.grouping.effects)
    for name in (*(entry.parameter.name for entry in free.values()), *effects):
        if name in (*solution.model.names, *solution.model._traits.by):
            raise ModelError(f"The posterior needs the name {name!r}. Rename that parameter.")
    return free


def _tier(factor: FactorEffects, varying: Sequence[int], places: Mapping[str, int]) -> Tier:
    return Tier(
        tuple(varying),
        tuple(places[name] for name in factor.grouping.spreads),
        tuple((i, j, places[name]) for name, (i, j) in factor.grouping.correlations.items()),
        tuple((j, places[name]) for name, (j, _) in _carry_overs(factor).items()),
    )


def _evidence(
    random: RandomEffects,
    order: list[int],
    tier: int,
    here: Linearised,
    columns: Array,
    noise: float,
) -> Evidence:
    """Return that of one tier, less what the finer ones would take up of it at their spreads."""
    incidence, factor = random.design.incidence, random.factors[order[tier]]
    levels, places = incidence.factors[order[tier]]
    effects, responses = here.effects / noise**0.5, len(levels.codes) // len(factor.groups)
    pulls = own = effects[:, places]
    for at in reversed(order[tier + 1 :]):
        finer, theirs = incidence.levels[at], effects[:, incidence.places[at]]
        codes = np.unique(levels.codes * finer.size + finer.codes, return_inverse=True)[1]
        shared = Levels(codes, codes.max() + 1).sums(theirs[:, :, None] * pulls[:, None])[codes]
        spread = random.factors[at].covariances[finer.codes] * np.fmin(
            noise / random.spreads.noise, 1
        )
        pulls = pulls - np.vecmat(theirs, spread @ shared)
    information = levels.sums(pulls[:, :, None] * own[:, None])
    values, vectors = np.linalg.eigh(information + information.mT)
    if (values < 0).any():
        information = vectors * np.abs(values[:, None]) @ vectors.mT / 2
    inverse = _inverse(information)
    shares = np.matvec(inverse[levels.codes], pulls)
    crossing = shares[:, :, None] * effects[:, None]
    coarser = [modes * (at in order[:tier]) for at, modes in enumerate(random.modes)]
    targets = factor.modes + levels.sums(np.matvec(crossing, incidence.by_row(coarser)))
    targets += np.matvec(inverse, levels.sums(own * here.residual[:, None])) / noise**0.5
    crossing = crossing.reshape(-1, responses, *crossing.shape[1:]).sum(axis=1)
    slopes = levels.sums(shares[:, :, None] * columns[:, None]) / noise**0.5
    return Evidence(
        targets, slopes, information, crossing if tier else crossing[:1], 1.0 * factor.groups
    )


def _inverse(information: Array) -> Array:
    """Return a generalised inverse of each group's information, whatever the effects' units."""
    norms = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    norms = np.where(norms > 0, norms, 1.0)
    outer = norms[:, :, None] * norms[:, None]
    return np.linalg.pinv(information / outer, 1e-10, hermitian=True) / outer


def _weight(likelihood: LogLikelihood, random: RandomEffects) -> float:
    """Return the likelihood's curvature in the effects, as a multiple of the fit's information.

    They differ if a distribution has another variance than the one that the fit found.
    """
    design, factor = random.design, random.factors[0]
    spreads = np.hypot(np.linalg.norm(factor.root, axis=1), factor.spread_errors)
    step = 0.1 / np.sqrt(factor.information.diagonal(0, 1, 2) + spreads**-2)
    effects = [np.repeat(modes[None], 3, axis=0) for modes in random.modes]
    effects[0] += np.multiply.outer([-1, 0, 1], step)
    by_row = design.incidence.by_row(effects)[:, :: random.problem.response.shape[2]]
    values = {name: np.full((1, 1), value) for name, value in likelihood.estimate.items()}
    for at, listed in enumerate(design.members.values()):
        values |= {x.name: blocks.shifted(x, values[x.name], by_row[..., at]) for x in listed}
    below, middle, above = likelihood.pointwise(values).sum(axis=1)
    expected = np.vecdot(np.matvec(factor.information, step), step).sum()
    ratio = (2 * middle - below - above) / expected
    return float(ratio) if 0 < ratio < np.inf else 1.0


def _first_values(columns: Array, effects: Array, levels: Levels) -> tuple[Array, Array, Array]:
    """Return the bases of `Linearisation.first_values`, the parameters behind each, and log scales.

    The first values were centred and scaled among these paths. In a normal population their
    squares are chi-square, whose logarithm is taken as normal with the same two moments.
    """
    bases, moves, log_scale = [], [], np.zeros((effects.shape[1], 2))
    for index, effect in enumerate(effects.T):
        predictors = group_predictors(columns, effect, levels)
        norms = np.linalg.norm(predictors, axis=0)
        norms = np.where(norms > 0, norms, 1.0)
        left, values, right = np.linalg.svd(predictors / norms, full_matrices=False)
        kept = values > 1e-10 * values[0]
        bases.append(left.T[kept])
        moves.append(right[kept] / values[kept, None] / norms)
        informed = predictors.any(axis=1).sum()
        half = (informed - kept.sum()) / 2
        mean = np.log(informed / 2) - special.digamma(half)
        log_scale[index] = mean / 2, np.sqrt(special.polygamma(1, half)) / 2
    most = max(map(len, bases), default=0)

    def padded(arrays: list[Array], width: int) -> Array:
        whole = [np.pad(array, ((0, most - len(array)), (0, 0))) for array in arrays]
        return np.reshape(whole, (len(arrays), most, width))

    return padded(bases, levels.size), padded(moves, columns.shape[1]), log_scale
