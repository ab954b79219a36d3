"""A process as it was stated: its functions and settings, before anything is derived from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from clsebayes.models.evaluation.scope import Moment, Past, Values


@dataclass(frozen=True, eq=False)
class Statement:
    """The arguments of `Model` that evaluation and simulation need, in strict form."""

    name: str
    names: tuple[str, ...]
    mean: Moment
    variance: Moment | None
    weights: Callable[[Past], Any] | None
    response: tuple[str, ...]
    transform: Callable[[Past], Any] | None
    inverse: Callable[[Any], Any] | None
    states: Mapping[str, Moment]
    presample: Mapping[str, float | Moment]
    dispersion: float | None
    correlated: bool
    nonnegative: bool
    given: Callable[[Past], Any] | None
    initial: Callable[[Values], Any] | None
