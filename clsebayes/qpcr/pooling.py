"""The wells of many targets side by side, so that a whole plate is worked on at once."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Rows = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class ByWell:
    """A record whose arrays have a row a well, unless their field is marked as shared."""

    def take(self, wells: Any) -> Self:
        """Return the record of some wells."""
        taken = {}
        for each in fields(self):
            value = getattr(self, each.name)
            if not each.metadata.get("shared"):
                taken[each.name] = value.take(wells) if isinstance(value, ByWell) else value[wells]
        return replace(self, **taken)


SHARED = {"shared": True}


@dataclass(frozen=True, eq=False)
class Pools(ByWell):
    """The target of each well, as a number. The wells of a target are neighbours."""

    target: Rows

    @cached_property
    def first(self) -> Rows:
        """The first well of each target."""
        return np.flatnonzero(np.diff(self.target, prepend=-1))

    @cached_property
    def member(self) -> Rows:
        """Each well's target, as a position in `first`."""
        return np.cumsum(np.diff(self.target, prepend=-1) != 0) - 1

    @cached_property
    def slices(self) -> list[slice]:
        """The wells of each target."""
        return list(map(slice, self.first, [*self.first[1:], len(self.target)]))

    def total(self, values: NDArray[Any]) -> Floats:
        """Return, for each well, the sum of `values` over its target's wells."""
        return np.add.reduceat(values, self.first, axis=0, dtype=float)[self.member]

    def median(self, values: Floats, mask: Flags) -> Floats:
        """Return, for each well, its target's lower median within `mask`, or else infinity."""
        values = np.where(mask, values, np.inf)
        ordered = values[np.lexsort((values, self.member))]
        middle = (self.total(mask).astype(int) - 1).clip(min=0) // 2
        return ordered[self.first[self.member] + middle]
