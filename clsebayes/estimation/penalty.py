"""The penalty on the coefficients of smooth terms, and how the solver's equations take it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clsebayes.estimation.points import Point, as_table
from clsebayes.estimation.solver.descent import Linear, Rows, System
from clsebayes.models.evaluation.terms import Array, take


@dataclass(frozen=True, eq=False)
class Penalty:
    """The sum over the smooths of lambda |P u|^2, where P projects the coefficients u.

    It is added to the weighted sum of squares. Each array has the replicates along its first axis.

    Attributes
    ----------
    names
        The parameters along the other axes: all those of the mean when it was chosen.
    projectors, weights
        P and lambda, on (replicate, smooth, name, name) and (replicate, smooth).
    scale
        The variance of a weighted residual. Over lambda, it is that of a penalised coefficient.
    doubt
        What the doubt about the lambdas adds to the covariance of `names`.
    occam
        What the freedom of the smooths adds to a deviance, to make it a restricted likelihood's.
    """

    names: tuple[str, ...]
    projectors: Array
    weights: Array
    scale: Array
    doubt: Array
    occam: Array

    def take(self, rows: Rows) -> "Penalty":
        """Return that of the given replicates."""
        arrays = self.projectors, self.weights, self.scale, self.doubt, self.occam
        return Penalty(self.names, *(take(each, rows) for each in arrays))

    def among(self, matrices: Array, names: Sequence[str]) -> Array:
        """Return matrices on the last two axes for other `names`, with 0 for one that is new."""
        if tuple(names) == self.names:
            return matrices
        chosen = 1.0 * (np.array(names)[:, None] == np.array(self.names))
        return chosen @ matrices @ chosen.T

    def root(self, names: Sequence[str]) -> Array:
        """Return the symmetric root of its matrix, on (replicate, name, name)."""
        whole = np.einsum("rs,rsij->rij", np.sqrt(self.weights), self.projectors)
        return self.among(whole, names)

    def at(self, point: Point) -> Array:
        """Return its value."""
        names = [name for name in self.names if name in point]
        table = as_table(dict(zip(point, np.broadcast_arrays(*point.values()), strict=True)), names)
        return np.sum(np.matvec(self.root(names), table) ** 2, axis=1)

    def reweighted(self, weights: Array) -> "Penalty":
        """Return it with other lambdas."""
        return replace(self, weights=weights)


def penalised(system: System, root: Array) -> System:
    """Return `system` with the equations root @ point = 0 added."""

    def linearise(table: Array, rows: Rows) -> Linear:
        plain, own = system.linearise(table, rows), take(root, rows)
        pulls = -np.matvec(own, table)
        data = np.dstack([plain.root, plain.target])
        added = np.dstack([np.broadcast_to(own, plain.root.shape), np.nan_to_num(pulls)])
        both = np.linalg.qr(np.hstack([data, added]), mode="r")
        memory = (0.5 * np.vecdot(pulls, pulls), *plain.memory)
        return plain._replace(root=both[:, :-1, :-1], target=both[:, :-1, -1], memory=memory)

    def gain(here: Linear, there: Linear) -> Array:
        plain = (each._replace(memory=each.memory[1:]) for each in (here, there))
        return system.gain(*plain) + here.memory[0] - there.memory[0]

    return system._replace(linearise=linearise, gain=gain)
