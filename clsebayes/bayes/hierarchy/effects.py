"""The random effects of a posterior, and what its results show of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from clsebayes.bayes.hierarchy.layout import Layout, Linearisation, dot
from clsebayes.estimation.groups.effects import FactorEffects
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The parameters and the latent variables that random effects add to a posterior.

    Attributes
    ----------
    factors
        The fit's record of each tier.
    parameters, estimate, errors
        The spreads, the correlations and the carry-overs, with a central value and an error.
    parts
        For each spread or correlation that is worked out, the part of it that is sampled.
    linear
        The places of the parameters that are coefficients of the linearised model.
    information
        Gives their precision, over all the effects, from a root of each tier's covariance.
    origins
        The change in the parameters that each column of the first values' basis amounts to.
    """

    factors: Sequence[FactorEffects]
    parameters: tuple[Parameter, ...]
    estimate: Mapping[str, float]
    errors: Mapping[str, float]
    parts: Mapping[str, str]
    layout: Layout
    known: Linearisation
    linear: NDArray[np.intp]
    information: Callable[[Sequence[Array]], Array]
    origins: Array

    @property
    def size(self) -> int:
        """The number of latent variables."""
        return self.known.first_values[0].size + sum(x.modes.size for x in self.factors)

    @property
    def spreads(self) -> Array:
        """The central values of the spreads that are sampled."""
        return self._centre[self.layout.spreads]

    @property
    def _centre(self) -> Array:
        return np.append(np.zeros(self.layout.first), list(self.estimate.values()))

    def precision(self, spreads: Array) -> Array:
        """Return that of the `linear` parameters, given the spreads that are sampled."""
        theta, roots = self._centre, []
        theta[self.layout.spreads] = spreads
        for tier in self.layout.tiers:
            roots.append(np.zeros((len(tier.varying),) * 2))
            for at, row in enumerate(self.layout.root(tier, theta)):
                roots[-1][at, list(row)] = np.hstack(list(row.values()))
        return self.information(roots)

    def reported(self, theta: Any, latent: Any, xp: Any = np) -> dict[str, Any]:
        """Return by name what is sampled in `parts`, and the effects by level."""
        known = self.known if xp is np else Linearisation.of([*map(xp.constant, self.known.arrays)])
        drawn, values = self.layout.draw(theta, latent, known, xp), dict[str, Any]()
        first = self.known.first_values[:, :, 0] / np.linalg.norm(
            self.known.first_values[:, :, 0], axis=0
        )
        tiers = zip(self.factors, self.layout.tiers, drawn.roots, drawn.effects, strict=True)
        for factor, tier, root, effects in tiers:
            # The carry-overs add columns to the root, as alike as their first values are.
            whole, grouping = [dict(row) for row in root], factor.grouping
            for index, (effect, _) in enumerate(tier.carried):
                for at, share in enumerate(np.linalg.qr(first, mode="r")[:, index], len(root)):
                    whole[effect][at] = whole[effect].get(at, 0.0) + share * drawn.carried[index]
            sizes = [dot(row, row) ** 0.5 for row in whole]
            described = dict(zip(grouping.spreads, sizes, strict=True))
            for name, (i, j) in grouping.correlations.items():
                described[name] = dot(whole[i], whole[j]) / (sizes[i] * sizes[j] + 1e-300)
            values |= {name: x[..., 0] for name, x in described.items() if name in self.parts}
            values |= dict(zip(grouping.effects, effects, strict=True))
        return values

    def with_new_effects(self, theta: Array, rng: Generator) -> dict[int, Array]:
        """Return `Drawn.values` for effects that owe nothing to the data."""
        layout, moves = self.layout, []
        for tier, factor in zip(layout.tiers, self.factors, strict=True):
            noise = dict(
                enumerate(rng.standard_normal((len(tier.varying), len(theta), len(factor.labels))))
            )
            for varying, row in zip(tier.varying, layout.root(tier, theta), strict=True):
                moves.append((varying, dot(row, noise), factor.groups))
        return layout.shifted(layout.scales.unconstrain(theta[:, : layout.first]), moves)
