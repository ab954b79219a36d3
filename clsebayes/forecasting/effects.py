"""The parameters in a forecast of some levels, old or new, with the doubt about their effects."""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.groups.spreads import symmetric_root
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.models.blocks import shifted, slope, unconstrained
from clsebayes.models.evaluation.terms import Array

NEW = -1
"""In place of a level's position, for one that the data do not have."""


def errors_of(
    solution: Solution, levels: Array, values: Mapping[str, Array], scale: Array, rng: Generator
) -> list[Array]:
    """Return by factor the effects of `levels` less their estimates, on (draw, step, effect).

    `levels` are on (factor, step). Given the common parameters an old level's error is normal, and
    its mean makes up for theirs as far as the level's own data reach. A new level has the
    restricted spread, drawn with the degrees of freedom that the old ones leave.
    """
    effects = solution.random
    assert effects is not None
    old = [
        (factor, int(level), effect)
        for factor, row in enumerate(levels)
        for level in np.unique(row[row != NEW])
        for effect in range(effects.modes[factor].shape[1])
    ]
    drawn = dict(zip(old, _of_old(solution, effects, old, values, scale, rng).T, strict=True))
    errors = []
    for factor, (row, root) in enumerate(
        zip(levels, effects.precision.spreads.absolute, strict=True)
    ):
        if NEW in row:
            degrees = effects.precision.sizes[factor] - 1
            new = root @ rng.standard_normal((len(root), len(scale)))
            new *= np.sqrt(degrees / rng.chisquare(degrees, len(scale)))
            drawn |= {(factor, NEW, effect): draws for effect, draws in enumerate(new)}
        errors.append(np.transpose([[drawn[factor, x, j] for x in row] for j in range(len(root))]))
    return errors


def _of_old(
    solution: Solution,
    effects: RandomEffects,
    chosen: list[tuple[int, int, int]],
    values: Mapping[str, Array],
    scale: Array,
    rng: Generator,
) -> Array:
    if not chosen:
        return np.zeros((len(scale), 0))
    centre, design = solution.values, effects.design
    moves = {name: values[name] - centre[name] for name in design.names}
    for member in (member for members in design.members.values() for member in members):
        name = member.name
        moved = unconstrained(member, values[name]) - unconstrained(member, centre[name])
        moves[name] = moved * slope(member, centre[name])
    covariance = effects.covariance_of(chosen)
    sizes = np.sqrt(covariance.diagonal()) + 1e-150
    root = symmetric_root(covariance / np.outer(sizes, sizes)) * sizes
    slopes = np.array([effects.slopes[factor][level, effect] for factor, level, effect in chosen])
    noise = np.sqrt(scale) * rng.standard_normal((len(scale), len(chosen))) @ root
    return noise + np.hstack(list(moves.values())) @ slopes.T


def with_errors(
    effects: RandomEffects, values: Mapping[str, Array], errors: list[Array], known: int
) -> dict[str, Array]:
    """Return `values` moved by the `errors` at each future step and the `known` terms before."""
    total = np.zeros((*errors[0].shape[:2], effects.design.incidence.width))
    for places, draws in zip(effects.design.incidence.places, errors, strict=True):
        total[..., places] += draws
    if total.shape[1] > 1:
        total = np.pad(total, ((0, 0), (known, 0), (0, 0)), mode="edge")
    moved = dict(values)
    for members, draws in zip(
        effects.design.members.values(), np.moveaxis(total, 2, 0), strict=True
    ):
        moved |= {member.name: shifted(member, values[member.name], draws) for member in members}
    return moved


@once_each
def noise_degrees(solution: Solution) -> float:
    """Return the observations less the parameters, and less what the levels' effects use up."""
    spent = float(len(solution.problem.mean_names))
    for factor in solution.random.factors if solution.random else ():
        spent += np.einsum("gij,gji->", factor.covariances, factor.information)
    return max(solution.problem.used.sum() - spent, 1.0)
