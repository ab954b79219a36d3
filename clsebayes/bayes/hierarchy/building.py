"""From a fit with random effects to the likelihood given the effects, and their hierarchy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg, special

from clsebayes.bayes.hierarchy.effects import Hierarchy, Layout, Linearisation
from clsebayes.bayes.likelihoods import choice
from clsebayes.bayes.likelihoods.pseudo import pseudo_likelihood
from clsebayes.bayes.likelihoods.summands import LogLikelihood
from clsebayes.bayes.priors import Prior
from clsebayes.errors import ModelError, OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import flat
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups.baseline import group_predictors
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.groups.linear import summing
from clsebayes.estimation.precision.influence import expand
from clsebayes.estimation.solution import Solution
from clsebayes.models import blocks, varying
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter


class _Rows(NamedTuple):
    """The standardised gradients in the mean's parameters and in the effects, by observation."""

    design: Array
    effects: Array
    residual: Array
    groups: Array


@np.errstate(all="ignore")
def build(solution: Solution, name: str, law: Law | str | None) -> tuple[LogLikelihood, Hierarchy]:
    """Return the log-likelihood `name` of a fit with random effects given them, and those."""
    require_convergence(solution, "posterior")
    random = solution.random
    assert random is not None
    rows = _rows(solution, random)
    pull = np.vecdot(np.matvec(random.covariances[rows.groups], rows.effects), rows.effects)
    # The parameters take up one group's worth of that, and are counted on their own.
    leverage = (1 - 1 / len(random.labels)) * np.minimum(pull, 0.99)
    leverage = leverage.reshape(solution.problem.response.shape)
    mode, notes = _given_effects(solution, name, law)
    if mode.law is None:
        likelihood = pseudo_likelihood(name, mode, leverage)
    else:
        likelihood = replace(choice.build(mode, "exact", None), name=name, notes=notes)
    if name == "clse":
        _check_weights(mode)
        likelihood = replace(likelihood, notes=())
    estimate = {
        key: solution.values[key] if key in solution.model.names else each
        for key, each in likelihood.estimate.items()
    }
    if likelihood.normalised and "dispersion" in estimate.keys() - {*solution.model.names}:
        estimate["dispersion"] /= 1 - leverage.sum() / solution.problem.used.sum()
    likelihood = replace(likelihood, estimate=estimate)
    return likelihood, _hierarchy(solution, likelihood, rows)


def _given_effects(
    solution: Solution, name: str, law: Law | str | None
) -> tuple[Solution, tuple[str, ...]]:
    """Return the user's own model, with each varying parameter at its group's value in each term.

    What else the likelihood `name` needs, such as a distribution's own parameters, is estimated
    with the effects taken as known. The notes are those of that step.
    """
    random = solution.random
    assert random is not None
    plain = random.problem.model
    known = replace(
        solution,
        parameters=solution.parameters[: -len(random.members)],
        point={key: x for key, x in solution.point.items() if key not in random.spread_names},
        precision=expand(solution.problem, solution.point),
        random=None,
    )
    laws = dict(zip(solution.model.laws, plain.laws, strict=True))
    if isinstance(law, Law):
        given, law = law, varying.with_effects(replace(plain, laws=(law,)), random.members).laws[0]
        laws[law] = given
    first = choice.build(known, name, law)
    mode = first.solution
    point = {**(mode.point if mode.converged else mode.start), **known.point}
    for listed, effects in zip(random.members.values(), random.modes[random.groups].T, strict=True):
        for each in listed:
            point[each.name] = blocks.shifted(each, point[each.name], effects)
    problem = replace(mode.problem, model=plain, terms=random.problem.terms)
    law = mode.law and laws.get(mode.law, mode.law)
    return replace(mode, problem=problem, point=point, law=law, status=known.status), first.notes


def spread_priors(hierarchy: Hierarchy, defaults: Sequence[Prior]) -> dict[str, Prior]:
    """Return the default priors of the spreads and carry-overs, given the other `defaults`.

    Few groups say little of a spread, so its scale is a tenth of that of its parameter's own
    prior. On a log or logit scale it is 1.
    """
    layout, priors = hierarchy.layout, {}
    for each, j in zip(hierarchy.parameters, (*range(layout.rank), *layout.carried), strict=True):
        own = [defaults[at] for at in layout.members[j]]
        scale = (
            1.0
            if np.isfinite([own[0].lower, own[0].upper]).any()
            else min(x.numbers[1] for x in own) / 10
        )
        priors[each.name] = Prior(pm.Cauchy.dist, (0.0, scale), f"Cauchy(0, {scale:.4g})").within(
            each
        )
    return priors


def _rows(solution: Solution, random: RandomEffects) -> _Rows:
    problem, names = solution.problem, solution.problem.mean_names
    block = equations.mean_block(problem, solution.point, names)
    scale = np.sqrt(solution.dispersion)
    design = flat(whitening.apply(block.whitener, block.gradient))[0].T / scale
    effects = [
        sum(design[:, names.index(x.name)] * blocks.slope(x, solution.values[x.name]) for x in xs)
        for xs in random.members.values()
    ]
    residual = flat(whitening.apply(block.whitener, block.residual))[0] / scale
    groups = random.groups.repeat(problem.response.shape[2])
    return _Rows(design, np.column_stack(effects), residual, groups)


def _check_weights(solution: Solution) -> None:
    problem = solution.problem
    block = equations.mean_block(problem, solution.point, problem.mean_names)
    variance = whitening.diagonal_of(equations.stated_variance(problem, block.trace, 1))
    ratio = (variance * whitening.diagonal_of(block.whitener) ** 2)[problem.used]
    if not np.allclose(ratio, ratio.mean(), atol=0):
        raise OptionError(
            "Random effects are told from the noise by its stated variance, and the CLSE's weights "
            "are not 1 / variance. Use likelihood='quasi'."
        )


def _hierarchy(solution: Solution, likelihood: LogLikelihood, rows: _Rows) -> Hierarchy:
    random = solution.random
    assert random is not None
    size, count = random.modes.shape
    pairs = [(int(j), int(r)) for j, r in np.argwhere(random.baseline.any(axis=0))]
    carried = [j for j, _ in pairs]
    own, estimate, errors = _parameters(solution, pairs)
    every = (*likelihood.parameters, *own)
    names = [each.name for each in every]
    mean = [names.index(name) for name in solution.problem.mean_names]

    sums = summing(rows.groups, size)
    information = sums(rows.effects[:, :, None] * rows.effects[:, None])
    inverse = _inverse(information)
    shares = inverse @ sums(rows.effects[:, :, None] * rows.design[:, None])
    scores = sums(rows.effects * rows.residual[:, None])
    targets = random.modes + np.matvec(inverse, scores)
    rest = rows.design - np.vecmat(rows.effects, shares[rows.groups])
    weight = _weight(likelihood, random, information, list(estimate.values())[:count])

    members = tuple(tuple(names.index(x.name) for x in xs) for xs in random.members.values())
    bounds = [(-np.inf, np.inf)] * len(likelihood.parameters)
    for at in (at for places in members for at in places):
        bounds[at] = every[at].lower, every[at].upper
    predictors, moves, log_scales = _first_values(rows, carried, size)
    layout = Layout(tuple(bounds), members, tuple(carried), 1 + predictors.shape[1])
    centre = layout.scales.unconstrain(np.array(list(likelihood.estimate.values())))
    slopes = np.zeros((size, count, layout.first))
    slopes[:, :, mean] = shares * layout.scales.slope(centre)[mean]

    baseline = np.reshape([random.baseline[:, j, r] for j, r in pairs], (len(pairs), size))
    between = np.concatenate([shares, np.zeros((size, count, len(pairs)))], axis=2)
    for index, j in enumerate(carried):
        between[:, j, len(mean) + index] = baseline[index]
    first_values = np.concatenate([baseline[:, None], predictors], axis=1).transpose(2, 0, 1)
    origins = np.zeros((*moves.shape[:2], len(every)))
    origins[:, :, mean] = moves
    return Hierarchy(
        names=tuple(random.members),
        parameters=own,
        estimate=estimate,
        errors=errors,
        layout=layout,
        known=Linearisation(
            centre, log_scales, targets, slopes, weight * information, first_values
        ),
        labels=random.labels,
        groups=random.groups,
        linear=np.array([*mean, *range(len(every) - len(pairs), len(every))]),
        within=linalg.block_diag(weight * rest.T @ rest, np.zeros((len(pairs),) * 2)),
        between=between,
        origins=origins,
    )


def _parameters(
    solution: Solution, pairs: list[tuple[int, int]]
) -> tuple[tuple[Parameter, ...], dict[str, float], dict[str, float]]:
    """Return the spreads and the carry-overs, with a value well inside its range, and an error."""
    random = solution.random
    assert random is not None
    names, carried, found = list(random.members), [j for j, _ in pairs], {}
    for j, (name, error) in enumerate(zip(random.spread_names, random.spread_errors, strict=True)):
        parameter = Parameter(f"own_{name}" if j in carried else name, lower=0)
        found[parameter.name] = parameter, np.hypot(random.spreads[j], error), error
    for j, r in pairs:
        name = f"carry_over_{names[j]}" + f"_{r + 1}" * (carried.count(j) > 1)
        found[name] = Parameter(name), random.carry_over[j, r], random.carry_over_errors[j, r]
    for name in (*found, *(f"effect_{each}" for each in names)):
        if name in (*solution.model.names, *solution.model._traits.by):
            raise ModelError(f"The posterior needs the name {name!r}. Rename that parameter.")
    parameters, values, errors = zip(*found.values(), strict=True)
    return parameters, dict(zip(found, values, strict=True)), dict(zip(found, errors, strict=True))


def _inverse(information: Array) -> Array:
    """Return a generalised inverse of each group's information, whatever the effects' units."""
    norms = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    norms = np.where(norms > 0, norms, 1.0)
    outer = norms[:, :, None] * norms[:, None]
    return np.linalg.pinv(information / outer, 1e-10, hermitian=True) / outer


def _weight(
    likelihood: LogLikelihood, random: RandomEffects, information: Array, spreads: Any
) -> float:
    """Return the likelihood's curvature in the effects, as a multiple of the fit's `information`.

    They differ if a distribution has another variance than the one that the fit found.
    """
    own = np.diagonal(information, axis1=1, axis2=2)
    step = 0.1 / np.sqrt(own + np.power(spreads, -2.0))
    values = {name: np.full((1, 1), each) for name, each in likelihood.estimate.items()}
    for j, listed in enumerate(random.members.values()):
        effects = (random.modes[:, j] + np.outer([-1, 0, 1], step[:, j]))[:, random.groups]
        for each in listed:
            values[each.name] = blocks.shifted(each, values[each.name], effects)
    below, middle, above = likelihood.pointwise(values).sum(axis=1)
    ratio = (2 * middle - below - above) / np.vecdot(np.matvec(information, step), step).sum()
    return float(ratio) if 0 < ratio < np.inf else 1.0


def _first_values(rows: _Rows, carried: list[int], size: int) -> tuple[Array, Array, Array]:
    """Return the bases of `Linearisation`, the parameters that make each, and the log scales.

    The first values were centred and scaled among these groups. In a normal population their
    squares are chi-square, whose logarithm is taken as normal with the same two moments.
    """
    bases, moves, log_scale = [], [], np.zeros((len(carried), 2))
    for index, j in enumerate(carried):
        predictors = group_predictors(rows.design, rows.effects[:, j], rows.groups, size)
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
    columns = max(map(len, bases), default=0)

    def padded(arrays: list[Array], width: int) -> Array:
        whole = [np.pad(each, ((0, columns - len(each)), (0, 0))) for each in arrays]
        return np.reshape(whole, (len(arrays), columns, width))

    return padded(bases, size), padded(moves, rows.design.shape[1]), log_scale
