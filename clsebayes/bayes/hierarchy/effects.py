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

from clsebayes.bayes.coordinates import Coordinates, times
from clsebayes.models.blocks import spread_name
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter


class Linearisation(NamedTuple):
    """What each group's data alone say of its effects, as arrays or as tensors.

    With u the parameters on the scales where the effects add to them, they put a group's effects
    at ``targets - slopes @ (u - centre)``, with the precision `information`.

    Attributes
    ----------
    centre
        u at the fit.
    log_scales
        For each carry-over, the mean and the standard deviation of the logarithm of the first
        values' spread in the population, over that among these groups.
    targets, slopes, information
        On (group, effect), (group, effect, parameter) and (group, effect, effect).
    first_values
        On (group, carry-over, column): the first value, and then an orthonormal basis of what was
        taken out of it.
    """

    centre: Any
    log_scales: Any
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
        Each effect's whole standard deviation, and its values by group.
    values
        Each varying parameter by group, under its place among the parameters.
    """

    log_density: Any
    spreads: list[Any]
    effects: list[Any]
    values: dict[int, Any]


class Layout(NamedTuple):
    """Where things are among the parameters, which end with the spreads and the carry-overs.

    The latent variables begin with `columns` for each carry-over, for the spread and the mean of
    the first values, which these groups only estimate. Then each group has one for each effect.
    The methods take values along the last axis, and `numpy` or `pytensor.tensor` as `xp`.

    Attributes
    ----------
    bounds
        For each parameter before the spreads, those that define the scale on which effects add.
    members
        For each effect, the places of the parameters that it moves.
    carried
        The effect of each carry-over.
    """

    bounds: tuple[tuple[float, float], ...]
    members: tuple[tuple[int, ...], ...]
    carried: tuple[int, ...]
    columns: int

    @property
    def first(self) -> int:
        """The place of the first spread."""
        return len(self.bounds)

    @property
    def rank(self) -> int:
        """The number of effects in each group."""
        return len(self.members)

    @property
    def scales(self) -> Coordinates:
        """The scales on which the effects add."""
        return Coordinates.within(*np.transpose(self.bounds))

    def population(self, latent: Any, log_scales: Any, xp: Any = np) -> list[tuple[Any, Any]]:
        """Return for each carry-over the first values' relative spread, and their mean's error."""
        pairs = []
        for index in range(len(self.carried)):
            own = latent[..., index * self.columns : (index + 1) * self.columns]
            scale = xp.exp(log_scales[index, 0] + log_scales[index, 1] * own[..., 0])[..., None]
            pairs.append((scale, scale * own[..., 1:]))
        return pairs

    def draw(self, theta: Any, latent: Any, known: Linearisation, xp: Any = np) -> Drawn:
        """Return what the parameters and the latent variables imply."""
        rank, shared = self.rank, len(self.carried) * self.columns
        own = [theta[..., self.first + j, None] for j in range(rank + len(self.carried))]
        spreads, means, totals = own[:rank], [0.0] * rank, own[:rank]
        for index, (scale, error) in enumerate(self.population(latent, known.log_scales, xp)):
            j, slope, first_values = self.carried[index], own[rank + index], known.first_values
            means[j] += slope * (
                first_values[:, index, 0] + times(first_values[:, index, 1:], error)
            )
            totals[j] = xp.sqrt(totals[j] ** 2 + (slope * scale) ** 2)

        u = self.scales.unconstrain(theta[..., : self.first], xp)
        gaps = [
            known.targets[:, j] - times(known.slopes[:, j], u - known.centre) - means[j]
            for j in range(rank)
        ]
        noise = [latent[..., shared + j :: rank] for j in range(rank)]
        standard, by_group = _standard_effects(spreads, known.information, gaps, noise, xp)
        log_density = by_group.sum(axis=-1)
        if shared:
            log_density -= (latent[..., :shared] ** 2).sum(axis=-1) / 2
        effects = [means[j] + spreads[j] * standard[j] for j in range(rank)]
        values = {
            at: Coordinates.within(*np.array(self.bounds[at])).constrain(
                u[..., at, None] + effect, xp
            )
            for effect, places in zip(effects, self.members, strict=True)
            for at in places
        }
        return Drawn(log_density, [total[..., 0] for total in totals], effects, values)


def _standard_effects(
    spreads: list[Any], information: Any, gaps: list[Any], noise: list[Any], xp: Any
) -> tuple[list[Any], Any]:
    """Return by group the effects over their spreads S, and the log density of their `noise`.

    They have the precision I + S `information` S = L L^T, and the data put the effects at `gaps`.
    L is written out entry by entry, so that PyTensor fuses it all into a loop over the groups.
    """
    order = range(len(spreads))
    root: dict[tuple[int, int], Any] = {}
    half: list[Any] = []
    for i in order:
        for j in range(i + 1):
            rest = spreads[i] * spreads[j] * information[:, i, j]
            rest = rest - sum(root[i, k] * root[j, k] for k in range(j))
            root[i, j] = xp.sqrt(1 + rest) if i == j else rest / root[j, j]
        pull = spreads[i] * sum(information[:, max(i, j), min(i, j)] * gaps[j] for j in order)
        half.append((pull - sum(root[i, k] * half[k] for k in range(i))) / root[i, i])
    standard: list[Any] = [None] * len(order)
    for i in reversed(order):
        later = sum(root[k, i] * standard[k] for k in order[i + 1 :])
        standard[i] = (half[i] + noise[i] - later) / root[i, i]
    return standard, -sum(standard[i] ** 2 / 2 + xp.log(root[i, i]) for i in order)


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

    def reported(self, theta: Any, latent: Any, xp: Any = np) -> dict[str, Any]:
        """Return by name the spreads that are sampled in parts, and the effects by group."""
        known = self.known if xp is np else Linearisation(*map(xp.constant, self.known))
        drawn = self.layout.draw(theta, latent, known, xp)
        totals = {spread_name(self.names[j]): drawn.spreads[j] for j in self.layout.carried}
        return totals | dict(zip(self.effect_names, drawn.effects, strict=True))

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
