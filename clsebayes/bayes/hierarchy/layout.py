"""The levels' effects as a function of latent variables that are nearly standard normal.

The effects themselves are hard to sample when their spread is near zero, and the effects over
their spread are hard to sample when it dwarfs the noise. The linearised mixed model says where a
level's effects lie given the parameters and the coarser factors, and how closely. The latent
variables are the distances from there in those units, which suits both cases and all between. That
changes the geometry and not the posterior.

Small matrices are written out entry by entry, so that PyTensor fuses them into loops over levels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from clsebayes.bayes.coordinates import Coordinates, times
from clsebayes.estimation.groups.incidence import Levels

Triangle = list[dict[int, Any]]
"""The rows of a lower triangular matrix, each with its entries that may differ from 0."""


class Evidence(NamedTuple):
    """What each level's data say of its effects, as arrays or as tensors.

    With u the parameters on the scales where effects add to them, they put the effects at
    ``targets - slopes @ (u - centre)``, with the precision `information`. The coarser factors'
    effects at each of its observations take off so much times `crossing`.

    Attributes
    ----------
    targets, slopes, information
        On (level, effect), (level, effect, parameter) and (level, effect, effect).
    crossing, levels
        On (observation, effect, varying parameter); and the level of each observation.
    """

    targets: Any
    slopes: Any
    information: Any
    crossing: Any
    levels: Any


class Linearisation(NamedTuple):
    """The numbers of the linearised model.

    Attributes
    ----------
    centre
        u at the fit.
    log_scales
        For each carry-over, the mean and the standard deviation of the logarithm of the first
        values' spread in the population, over that among these paths.
    first_values
        On (path, carry-over, column): the first value, and then an orthonormal basis of what was
        taken out of it.
    evidence
        That of each tier.
    """

    centre: Any
    log_scales: Any
    first_values: Any
    evidence: Sequence[Evidence]

    @property
    def arrays(self) -> list[Any]:
        """The arrays in a row. All but the first two run along the levels or the observations."""
        return [*self[:3], *(array for evidence in self.evidence for array in evidence)]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Linearisation":
        """Return the inverse of `arrays`."""
        size = len(Evidence._fields)
        evidence = [Evidence(*arrays[at : at + size]) for at in range(3, len(arrays), size)]
        return cls(arrays[0], arrays[1], arrays[2], evidence)


class Tier(NamedTuple):
    """Where one factor's parameters are. A negative place is that of a held value, from the end.

    Attributes
    ----------
    varying, spreads
        For each effect, its place among the varying parameters, and that of its spread.
    correlations
        Two effects, and the place of their correlation. One that is sampled is partial, given the
        effects before both, so that any values make a covariance (Lewandowski et al. 2009).
    carried
        For each carry-over, its effect and its place.
    """

    varying: tuple[int, ...]
    spreads: tuple[int, ...]
    correlations: tuple[tuple[int, int, int], ...]
    carried: tuple[tuple[int, int], ...]


class Drawn(NamedTuple):
    """What the parameters and the latent variables imply.

    Attributes
    ----------
    log_density
        That of the latent variables given the parameters, less a constant.
    roots, effects
        By tier, the root of the covariance of the levels' own effects, and each effect by level.
    carried
        The standard deviation that each carry-over adds, with its sign.
    values
        Each varying parameter by observation, under its place among the parameters.
    """

    log_density: Any
    roots: list[Triangle]
    effects: list[list[Any]]
    carried: list[Any]
    values: dict[int, Any]


class Layout(NamedTuple):
    """Where things are among the parameters, which end with spreads, correlations and carry-overs.

    The latent variables begin with `columns` for each carry-over, for the spread and the mean of
    the first values, which these paths only estimate. Then each level has one for each effect.
    The methods take values along the last axis, and `numpy` or `pytensor.tensor` as `xp`.

    Attributes
    ----------
    bounds
        For each parameter before the spreads, those that define the scale on which effects add.
    members
        For each varying parameter, the places of the parameters that its effects move.
    tiers, held
        The factors, with the coarsest first; and the spreads and correlations that are fixed.
    """

    bounds: tuple[tuple[float, float], ...]
    members: tuple[tuple[int, ...], ...]
    tiers: tuple[Tier, ...]
    held: tuple[float, ...]
    columns: int

    @property
    def first(self) -> int:
        """The place of the first spread."""
        return len(self.bounds)

    @property
    def spreads(self) -> slice:
        """The places of the spreads that are sampled."""
        count = sum(place >= 0 for tier in self.tiers for place in tier.spreads)
        return slice(self.first, self.first + count)

    @property
    def carried(self) -> list[int]:
        """The places of the carry-overs."""
        return [place for tier in self.tiers for _, place in tier.carried]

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

    def root(self, tier: Tier, theta: Any, carried: Sequence[Any] = (), xp: Any = np) -> Triangle:
        """Return that of a tier's own effects. A held spread leaves them what is not `carried`."""

        def value(place: int) -> Any:
            return self.held[place] if place < 0 else theta[..., place, None]

        unit: Triangle = []
        for row in range(len(tier.spreads)):
            entries: dict[int, Any] = {}
            left = 1.0
            for column, _, place in (pair for pair in tier.correlations if pair[1] == row):
                if place < 0:
                    above = unit[column]
                    entries[column] = (value(place) - dot(entries, above)) / above[column]
                else:
                    entries[column] = value(place) * left**0.5
                left = left - entries[column] ** 2
            unit.append({**entries, row: left**0.5})
        spreads = [value(place) for place in tier.spreads]
        for (effect, _), part in zip(tier.carried, carried, strict=False):
            if tier.spreads[effect] < 0:
                spreads[effect] = xp.sqrt(xp.maximum(spreads[effect] ** 2 - part**2, 1e-300))
        pairs = zip(spreads, unit, strict=True)
        return [{at: spread * entry for at, entry in row.items()} for spread, row in pairs]

    def draw(self, theta: Any, latent: Any, known: Linearisation, xp: Any = np) -> Drawn:
        """Return what the parameters and the latent variables imply."""
        population, first = self.population(latent, known.log_scales, xp), known.first_values
        carry_overs = [theta[..., place, None] for place in self.carried]
        carried = [slope * scale for slope, (scale, _) in zip(carry_overs, population, strict=True)]
        u = self.scales.unconstrain(theta[..., : self.first], xp)
        used: Any = len(carried) * self.columns
        density = -(latent[..., :used] ** 2).sum(axis=-1) / 2 if used else 0.0
        roots, effects, moves = list[Triangle](), [], list[tuple[int, Any, Any]]()
        for tier, evidence in zip(self.tiers, known.evidence, strict=True):
            rank, size = len(tier.varying), evidence.targets.shape[0]
            levels, means = evidence.levels.astype("int64"), [0.0] * rank
            for index, (j, _) in enumerate(tier.carried):
                value = first[:, index, 0] + times(first[:, index, 1:], population[index][1])
                means[j] += carry_overs[index] * value
            gaps = []
            for j in range(rank):
                gap = evidence.targets[:, j] - times(evidence.slopes[:, j], u - known.centre)
                if moves:
                    taken = sum(evidence.crossing[:, j, k] * b[..., at] for k, b, at in moves)
                    gap = gap - _sums(taken, levels, size, xp)
                gaps.append(gap - means[j])
            end = used + rank * size if len(roots) + 1 < len(self.tiers) else None
            noise, used = [latent[..., used + j : end : rank] for j in range(rank)], end
            roots.append(root := self.root(tier, theta, carried, xp))
            standard, logs = _standard_effects(root, evidence.information, gaps, noise, xp)
            density = density + logs.sum(axis=-1)
            effects.append(
                [mean + dot(row, standard) for mean, row in zip(means, root, strict=True)]
            )
            moves += zip(tier.varying, effects[-1], [levels] * rank, strict=True)
        return Drawn(density, roots, effects, carried, self.shifted(u, moves, xp))

    def shifted(
        self, u: Any, moves: Sequence[tuple[int, Any, Any]], xp: Any = np
    ) -> dict[int, Any]:
        """Return `Drawn.values`. A move is a varying parameter, its effects, and rows' levels."""
        values = {}
        for varying, places in enumerate(self.members):
            own = [(effects, levels) for at, effects, levels in moves if at == varying]
            total, rows = own[0] if len(own) == 1 else (sum(b[..., x] for b, x in own), slice(None))
            for at in places:
                scale = Coordinates.within(*np.array(self.bounds[at]))
                values[at] = scale.constrain(u[..., at, None] + total, xp)[..., rows]
        return values


def dot(row: dict[int, Any], other: dict[int, Any]) -> Any:
    """Return the product of two vectors, each given by its entries that may differ from 0."""
    return sum(entry * other[at] for at, entry in row.items() if at in other)


def _sums(values: Any, levels: Any, size: Any, xp: Any) -> Any:
    if xp is np:
        return Levels(levels, size).sums(values, values.ndim - 1)
    return xp.inc_subtensor(xp.zeros((size,))[levels], values)


def _standard_effects(
    root: Triangle, information: Any, gaps: list[Any], noise: list[Any], xp: Any
) -> tuple[dict[int, Any], Any]:
    """Return by level the effects over their `root` R, and the log density of their `noise`.

    They have the precision I + R^T `information` R = L L^T, and the data put the effects at `gaps`.
    """
    order = range(len(root))
    columns = [{i: root[i][j] for i in order if j in root[i]} for j in order]
    rows = [{j: information[:, max(i, j), min(i, j)] for j in order} for i in order]
    lower: Triangle = [{} for _ in order]
    half: dict[int, Any] = {}
    for i in order:
        weighted = {j: dot(columns[i], rows[j]) for j in order}
        for j in range(i + 1):
            rest = dot(columns[j], weighted) - dot(lower[i], lower[j])
            lower[i][j] = xp.sqrt(1 + rest) if i == j else rest / lower[j][j]
        half[i] = (dot(weighted, dict(enumerate(gaps))) - dot(half, lower[i])) / lower[i][i]
    standard: dict[int, Any] = {}
    for i in reversed(order):
        later = sum(lower[k][i] * standard[k] for k in standard)
        standard[i] = (half[i] + noise[i] - later) / lower[i][i]
    return standard, -sum(standard[i] ** 2 / 2 + xp.log(lower[i][i]) for i in order)
