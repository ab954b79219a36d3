"""The true spreads of a simulation, named as a fit names them, and effects drawn from them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes import limits
from clsebayes.errors import LimitError, ModelError
from clsebayes.models.blocks import Members, shifted, spread_name
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping
from clsebayes.models.parameter import Parameter
from clsebayes.models.simulation import GROUP
from clsebayes.models.variation import codes_in


@dataclass(frozen=True)
class Population:
    """What the `names` of some true values say about the parameters that could vary, `members`."""

    members: Members
    names: Collection[str]

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The factors that have a spread, with the simulation's own groups first."""
        plain = {spread_name(name) for name in self.members}
        varying: dict[tuple[str, ...], list[str]] = {}
        for name in self.members:
            for given in map(str, self.names):
                rest = given.removeprefix(spread_name(name))
                if not rest or (rest[0] + rest[-1] == "[]" and rest != given not in plain):
                    varying.setdefault(tuple(filter(None, rest[1:-1].split(":"))), []).append(name)
        return [Grouping((tuple(varying[columns]),), columns) for columns in sorted(varying)]

    def _correlations(self, grouping: Grouping) -> dict[str, tuple[int, int]]:
        """Return those that are given, whichever effect their names put first."""
        last, backwards = (
            len(grouping.names) - 1,
            Grouping((grouping.names[::-1],), grouping.columns),
        )
        turned = {name: (last - j, last - i) for name, (i, j) in backwards.correlations.items()}
        return {x: at for x, at in (grouping.correlations | turned).items() if x in self.names}

    @property
    def parameters(self) -> list[Parameter]:
        """The spreads and the correlations that are given."""
        spreads = [Parameter(name, lower=0) for x in self.groupings for name in x.spreads]
        correlations = (name for x in self.groupings for name in self._correlations(x))
        return [*spreads, *(Parameter(name, lower=-1, upper=1) for name in correlations)]

    def correlation(self, grouping: Grouping, values: Mapping[str, float]) -> Array:
        """Return the matrix of one of `groupings`. A correlation that is not given is 0."""
        matrix = np.eye(len(grouping.names))
        for name, (i, j) in self._correlations(grouping).items():
            matrix[i, j] = matrix[j, i] = values[name]
        if np.linalg.eigvalsh(matrix)[0] < -1e-9:
            names = ", ".join(map(repr, self._correlations(grouping)))
            raise ModelError(f"No effects can have all of {names} at once. Give smaller values.")
        return matrix

    def truth(self, fitted: Grouping, values: Mapping[str, float]) -> dict[str, float]:
        """Return that of a fit's spreads and correlations. Effects that do not vary have none."""
        spreads, pairs = dict.fromkeys(fitted.names, 0.0), dict[tuple[str, str], float]()
        for own in self.groupings:
            if set(own.columns or [GROUP]) == set(fitted.columns or [GROUP]):
                spreads |= {x: values[name] for x, name in zip(own.names, own.spreads, strict=True)}
                matrix = np.ndenumerate(self.correlation(own, values))
                pairs |= {(own.names[i], own.names[j]): value for (i, j), value in matrix}
        truth = dict(zip(fitted.spreads, spreads.values(), strict=False))
        for name, (i, j) in fitted.correlations.items():
            first, second = fitted.names[i], fitted.names[j]
            truth[name] = pairs[first, second] if spreads[first] * spreads[second] else np.nan
        return truth

    def draw(
        self,
        values: Mapping[str, float],
        covariates: Any,
        groups: int | None,
        replicates: int,
        rng: Generator,
    ) -> dict[str, Any]:
        """Return `values`, with each parameter that varies on (path, row or 1)."""
        if groups and groups > limits.SIMULATED_GROUPS:
            raise LimitError(
                f"{groups:,} groups are past the limit of {limits.SIMULATED_GROUPS:,}."
            )
        own: dict[str, Any] = dict(values)
        for grouping in self.groupings:
            codes = codes_in(covariates, grouping.columns or [GROUP], groups)
            noise = rng.standard_normal((len(grouping.names), replicates, codes.max() + 1))
            sizes, axes = np.linalg.eigh(self.correlation(grouping, values))
            standard = np.tensordot(axes * np.sqrt(np.abs(sizes)) @ axes.T, noise, 1)[..., codes]
            for name, spread, draws in zip(grouping.names, grouping.spreads, standard, strict=True):
                effects = values[spread] * draws.reshape(-1, codes.shape[1])
                effects = np.broadcast_to(effects, (groups or replicates, codes.shape[1]))
                for member in self.members[name] if values[spread] else ():
                    if values[member.name] in (member.lower, member.upper):
                        raise ModelError(
                            f"{member.name!r} is on a bound, so it cannot vary. Give a value "
                            f"inside its bounds, or leave out {spread!r}."
                        )
                    own[member.name] = shifted(member, own[member.name], effects)
        return own
