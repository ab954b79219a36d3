"""What a built-in model or a wrapper may know of a process beyond its two moments."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from clsebayes.data.series.categories import Factor
from clsebayes.graph.scope import Values
from clsebayes.models.blocks import for_each_level
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.parts.named import DISPERSION, NOISE, Filtered, Parts, Smooth
from clsebayes.models.simulation import Simulator


@dataclass(frozen=True)
class Setting:
    """What a limit law may use of a fit, over the terms that entered it."""

    p: Values  # the estimate of every parameter
    dispersion: float
    steps: Array  # each term's step in its path, k
    gradient: Mapping[str, Array]  # g'_k, by each parameter that is neither fixed nor a nuisance


class Limit(NamedTuple):
    """The covariance that a limit law gives the estimates, the law in words, and its quantities."""

    covariance: Array
    statement: str
    facts: Mapping[str, float]


class Smoothed(NamedTuple):
    """A hidden process given all the data, at the terms and in the gaps that it crosses."""

    rows: Array  # in the terms' timeline, or in their observations if they have none
    run: Array  # how many steps lead up to each since the process last started afresh
    mean: Array  # on the scale of the modelled response
    sd: Array
    reporting: float  # the expected observation, as a multiple of the hidden value


@dataclass(frozen=True, eq=False)
class Traits:
    """The hooks through which a model speaks to the methods, which never ask for its type.

    A family gives the first five, and `models/lower.py` sets the rest.
    """

    limit_law: Callable[[Setting], Limit] | None = None  # for `Fit.limit_law`
    cautions: Mapping[str, str] = field(default_factory=dict)  # a sentence for each fit, by method
    # The reasons to distrust an estimate on these data.
    doubts: Callable[[Values, Terms], Iterable[str]] = lambda values, terms: ()
    # Coefficients that must sum to less than 1, and then the intercept that sets the level.
    stationary: tuple[str, ...] = ()
    # Marks the terms that a fit may use, on (replicate or 1, term).
    usable: Callable[[Terms], Array] | None = None
    smooths: tuple[Smooth, ...] = ()
    stated: Any = None  # the plain model before it met the data
    parts: Parts = field(default_factory=Parts)
    simulator: Simulator | None = None  # for a process with an unobserved part
    smoother: Callable[[Trace, Terms], Smoothed] | None = None  # of one series

    @cached_property
    def by(self) -> Mapping[str, Factor]:
        """The factor of each parameter that has a value for each level."""
        return {name: block.factor for name, block in self.parts.blocks.items()}

    @cached_property
    def coefficients(self) -> frozenset[str]:
        """The parameters of the smooths, which no result lists."""
        return frozenset(name for smooth in self.smooths for name in smooth.names)

    @property
    def gaussian(self) -> bool:
        """Whether the mean alone cannot identify the parameters, as it cannot a filter's."""
        return isinstance(self.parts.observation, Filtered)

    @property
    def rival_variances(self) -> Collection[str]:
        """The names that a filter may give to variances that can stand in for each other."""
        return for_each_level(dict.fromkeys((DISPERSION, NOISE) * self.gaussian), self.by).keys()

    @property
    def reach(self) -> int:
        """How many steps back the mean reads the response, where AR errors hide that; else 0."""
        errors = self.parts.errors
        return self.parts.dynamics._structure.mean_lags + errors.order if errors else 0
