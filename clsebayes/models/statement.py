"""A process as it was stated: its functions and settings, before anything is derived from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from clsebayes.graph.record import OfData, Recorded
from clsebayes.graph.scope import Values


@dataclass(frozen=True, eq=False)
class Statement:
    """The arguments of `Model` that evaluation and simulation need, with its functions recorded."""

    name: str
    names: tuple[str, ...]
    mean: Recorded
    variance: Recorded | None
    weights: OfData | None
    response: tuple[str, ...]
    transform: OfData | None
    inverse: Callable[[Any], Any] | None
    states: Mapping[str, Recorded]
    presample: Mapping[str, float | Recorded]
    dispersion: float | None
    correlated: bool
    nonnegative: bool
    given: OfData | None
    initial: Callable[[Values], Any] | None
