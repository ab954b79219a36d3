"""The prior of smooth terms, which is their penalty; and coordinates in which to sample it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from clsebayes.estimation.solution import Solution
from clsebayes.models.blocks import spread_name
from clsebayes.models.evaluation.terms import Array


class Curve(NamedTuple):
    """One smooth's coefficients among a posterior's parameters.

    Along the orthonormal `directions` they are independent and normal, with the standard deviation
    that is called `spread`. In any other, such as that of a line, their prior is flat.
    """

    label: str
    places: slice
    directions: Array
    estimate: float  # of the spread

    @property
    def spread(self) -> str:
        return spread_name(self.label)


def curves_of(solution: Solution, names: Sequence[str]) -> tuple[Curve, ...]:
    """Return those of a fit whose parameters are `names`. Without a penalty each is flat."""
    curves, penalty = [], solution.problem.penalty
    for at, smooth in enumerate(solution.model._traits.smooths):
        own = [name for name in smooth.names if name in names]
        places, directions, spread = (
            slice(first := names.index(own[0]), first + len(own)),
            np.eye(0),
            0.0,
        )
        if penalty:
            values, vectors = np.linalg.eigh(penalty.among(penalty.projectors[0, at], own))
            directions = vectors[:, values > 0.5]
            spread = float(np.sqrt(penalty.scale[0] / penalty.weights[0, at]))
        curves.append(Curve(smooth.label, places, directions, spread))
    return tuple(curves)


def log_prior(coefficients: Any, directions: Any, spread: Any, xp: Any = np) -> Any:
    """Return the log density of one smooth's coefficients, up to a constant."""
    along = (directions * coefficients[:, None]).sum(axis=0)
    return -(0.5 * (along / spread) ** 2 + xp.log(spread)).sum()
