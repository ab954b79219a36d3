"""The named parts of a model, as its wrappers and the options of a fit state them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from clsebayes.graph.nodes import Node
from clsebayes.graph.record import OfData
from clsebayes.graph.splines import Basis
from clsebayes.models.blocks import Block, Members

NOISE, DISPERSION = "observation_variance", "process_dispersion"
"""The parameters that errors of observation may add."""


@dataclass(frozen=True)
class Autoregression:
    """Errors that follow an autoregression."""

    order: int
    of_truncated: bool = False  # whether they are those of the response after truncation
    across_gaps: bool = False  # whether they are predicted across gaps, in a slower form

    @property
    def names(self) -> list[str]:
        """The names of the coefficients."""
        return [f"rho{lag}" for lag in range(1, self.order + 1)]


@dataclass(frozen=True)
class ProductErrors:
    """Innovations that are products of neighbours (section 2.1)."""


@dataclass(frozen=True)
class Truncation:
    """A response that is replaced by the centre where it lies beyond a limit from it."""

    limit: OfData
    centre: OfData


@dataclass(frozen=True)
class Noisy:
    """Errors of observation that stay in the lags. A `variance` of None is a parameter."""

    variance: float | None


@dataclass(frozen=True)
class Filtered:
    """A hidden process that is filtered. The fields are the arguments of `state_space`."""

    variance: float | str | None
    reporting: float
    first_state: str


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth term as stated, with the basis that the data gave it."""

    label: str
    term: Node
    basis: Basis

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of its coefficients."""
        return tuple(f"coef_{self.label}[{place}]" for place in range(self.basis.size))

    @property
    def level(self) -> str:
        """The coefficient of the constant, which is held at 0."""
        return self.names[0]

    @property
    def penalised(self) -> tuple[str, ...]:
        return self.names[self.basis.unpenalised :]

    def __hash__(self) -> int:
        return hash((self.label, self.term, self.basis))

    def __eq__(self, other: Any) -> bool:
        return self.term is other.term and (self.label, self.basis) == (other.label, other.basis)


@dataclass(frozen=True, eq=False)
class Parts:
    """What has been added to a plain model. `models/lower.py` turns it into functions."""

    dynamics: Any = None  # that `Model`, with its distributions; None if there are no parts
    errors: Autoregression | None = None  # how the errors depend on each other
    innovations: ProductErrors | None = None  # how what is new in each is drawn
    observation: Truncation | Noisy | Filtered | None = None  # how the process is seen
    # By name, the parameters that have a value for each level, as "Vm" has "Vm[treated]".
    blocks: Mapping[str, Block] = field(default_factory=dict)
    effects: Members = field(default_factory=dict)  # the parameters that random effects move
