"""The groups' effects as a function of latent variables that are nearly standard normal.

The effects themselves are hard to sample when their spread is near zero, and the effects over
their spread are hard to sample when it dwarfs the noise. The linearised mixed model says where a
group's effects lie given the parameters, and how closely. The latent variables are the distances
from there in those units, which suits both cases and all between. That changes the geometry and
not the posterior.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.bayes.hierarchy.maps import EFFECTS
from clsebayes.models.blocks import spread_name
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter


class Linearisation(NamedTuple):
    """What each group's data alone say of its effects, as arrays or as tensors.

    With u the parameters on the scales where the effects add to them, they put a group's effects
    at ``targets - slopes @ (u - u at the fit)``, with the precision `information`.

    Attributes
    ----------
    scales
        For each parameter, the two bounds that define its scale, and its u at the fit.
    members
        For each parameter that varies, its place and that of its effect.
    carried
        For each carry-over, its effect. Then the mean and the standard deviation of the logarithm
        of the first values' spread in the population, over that among these groups.
    targets, slopes, information
        On (group, effect), (group, effect, parameter) and (group, effect, effect).
    first_values
        On (group, carry-over, column): the first value, and then an orthonormal basis of what was
        taken out of it.
    """

    scales: Any
    members: Any
    carried: Any
    targets: Any
    slopes: Any
    information: Any
    first_values: Any


class Drawn(NamedTuple):
    """What the parameters and the latent variables imply.

    Attributes
    ----------
    log_density
        That of the latent variables given the parameters, less a constant.
    spreads, effects
        Each effect's whole standard deviation, and its values in the groups asked for.
    values
        Each varying parameter in those groups, under its place among the parameters.
    """

    log_density: Any
    spreads: list[Any]
    effects: list[Any]
    values: dict[int, Any]


class Layout(NamedTuple):
    """Where things are among the parameters, which end with the spreads and the carry-overs.

    Attributes
    ----------
    first
        The place of the first spread.
    members
        For each effect, the places of the parameters that it moves.
    carried
        The effect of each carry-over.
    """

    first: int
    members: tuple[tuple[int, ...], ...]
    carried: tuple[int, ...]

    @property
    def rank(self) -> int:
        """The number of effects in each group."""
        return len(self.members)

    def draw(self, theta: Any, latent: Any, known: Linearisation, groups: Any) -> Drawn:
        """Return what holds in `groups`, for values along the last axis of arrays or of tensors."""
        places, rank = [at for each in self.members for at in each], self.rank
        width = rank + len(places)
        out = EFFECTS(theta, latent, [*known, groups], 1 + rank + groups.shape[0] * width)
        columns = [out[..., 1 + rank + column :: width] for column in range(width)]
        spreads = [out[..., 1 + j] for j in range(rank)]
        values = dict(zip(places, columns[rank:], strict=True))
        return Drawn(out[..., 0], spreads, columns[:rank], values)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The random effects of a posterior.

    Attributes
    ----------
    names
        The parameters that vary, as `random` names them.
    parameters, estimate, errors
        The spreads and the carry-overs, with a central value and an error of each.
    labels, groups
        The label of each group, and the place among them of each term's group.
    linear
        The places of the parameters that are coefficients of the linearised model.
    within, between
        Their information within the groups, and how far each acts as each effect does, on
        (group, effect, coefficient). Both are in the parameters' own units.
    origins
        The change in the parameters that each column of the first values' basis amounts to.
    """

    names: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    estimate: Mapping[str, float]
    errors: Mapping[str, float]
    layout: Layout
    known: Linearisation
    labels: pd.Index
    groups: NDArray[np.int64]
    linear: NDArray[np.intp]
    within: Array
    between: Array
    origins: Array

    @property
    def size(self) -> int:
        """The number of latent variables."""
        return self.known.first_values[0].size + self.known.targets.size

    @property
    def spreads(self) -> Array:
        """The central values of the spreads."""
        return np.array([self.estimate[each.name] for each in self.parameters[: len(self.names)]])

    def reported(self, theta: Any, latent: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return by name the spreads that are sampled in parts, and the effects by group."""
        drawn = self.layout.draw(
            theta, latent, self.known, np.arange(len(self.labels), dtype=float)
        )
        totals = {spread_name(self.names[j]): drawn.spreads[j].copy() for j in self.layout.carried}
        return totals, {x: y.copy() for x, y in zip(self.effect_names, drawn.effects, strict=True)}

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The names under which results show the effects, as `Fit.group_effects` does."""
        return tuple(f"effect_{name}" for name in self.names)

    @property
    def parts(self) -> dict[str, str]:
        """For each spread with a carry-over, the name of the rest of it, which is sampled."""
        return {spread_name(self.names[j]): self.parameters[j].name for j in self.layout.carried}

    def precision(self, spreads: Array) -> Array:
        """Return that of the `linear` parameters given `spreads`, over all the effects."""
        information = self.known.information
        weights = np.linalg.solve(np.eye(len(spreads)) + information * spreads**2, information)
        return self.within + np.tensordot(self.between, weights @ self.between, ([0, 1], [0, 1]))
