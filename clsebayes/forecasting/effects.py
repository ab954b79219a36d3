"""Each group's own parameters in a forecast, with the error of its estimated effects."""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from clsebayes.estimation.solution import Solution
from clsebayes.models.blocks import constrained, slope, unconstrained
from clsebayes.models.evaluation.terms import Array


def of_group(
    solution: Solution, group: int, values: Mapping[str, Array], scale: Array, rng: Generator
) -> Mapping[str, Array]:
    """Return the draws `values`, moved by a draw of the error in the effects of one group.

    The solution's problem already adds their estimates. Given the common parameters the error is
    normal, and its mean makes up for theirs as far as the group's own data reach.
    """
    effects = solution.random
    if effects is None:
        return values
    centre, names = solution.values, effects.problem.mean_names
    moves = {name: values[name] - centre[name] for name in names}
    for each in (each for listed in effects.members.values() for each in listed):
        moved = unconstrained(each, values[each.name]) - unconstrained(each, centre[each.name])
        moves[each.name] = moved * slope(each, centre[each.name])
    spectrum, vectors = np.linalg.eigh(effects.covariances[group])
    noise = rng.standard_normal((len(scale), len(spectrum))) * np.sqrt(np.maximum(spectrum, 0))
    errors = np.sqrt(scale) * noise @ vectors.T
    errors += np.hstack([moves[name] for name in names]) @ effects.slopes[group].T
    own = {
        each.name: constrained(each, unconstrained(each, values[each.name]) + error[:, None])
        for listed, error in zip(effects.members.values(), errors.T, strict=True)
        for each in listed
    }
    return {**values, **own}


def noise_degrees(solution: Solution) -> float:
    """Return the observations less the parameters, and less what the groups' effects use up."""
    spent = float(len(solution.problem.mean_names))
    if effects := solution.random:
        spent += np.einsum("gij,gji->", effects.covariances, effects.information)
    return max(solution.problem.used.sum() - spent, 1.0)
