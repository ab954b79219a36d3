"""The option `random`: which parameters vary among the levels of which factors."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.series.categories import Factor
from clsebayes.errors import OptionError
from clsebayes.models.blocks import spread_name
from clsebayes.models.parameter import Parameter


@dataclass(frozen=True)
class Grouping:
    """A factor, and the parameters that have a normal effect for each of its levels.

    Attributes
    ----------
    blocks
        The parameters. Effects are correlated within a block, and independent between blocks.
    columns, factor
        The columns whose values together make the levels, and those levels once the data are
        known. Without columns, the levels are the fit's groups.
    """

    blocks: tuple[tuple[str, ...], ...]
    columns: tuple[str, ...] = ()
    factor: Factor | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters that vary."""
        return tuple(name for block in self.blocks for name in block)

    @property
    def title(self) -> str:
        """The factor as the option names it, as "batch:cask"."""
        return ":".join(map(str, self.columns))

    def titled(self, name: str) -> str:
        """Return the name of a result, with the factor after it if the option names one."""
        return f"{name}[{self.title}]" if self.columns else name

    @cached_property
    def pattern(self) -> NDArray[np.bool_]:
        """Which pairs of effects are in one block."""
        block = np.repeat(np.arange(len(self.blocks)), [len(block) for block in self.blocks])
        return block[:, None] == block

    @cached_property
    def masks(self) -> NDArray[np.bool_]:
        """Which effects are in each block."""
        return self.pattern[np.cumsum([*map(len, self.blocks)]) - 1]

    @cached_property
    def spreads(self) -> tuple[str, ...]:
        """The names of the effects' standard deviations."""
        return tuple(self.titled(spread_name(name)) for name in self.names)

    @property
    def effects(self) -> list[str]:
        """What a posterior calls the effects."""
        return [self.titled(f"effect_{name}") for name in self.names]

    @cached_property
    def correlations(self) -> dict[str, tuple[int, int]]:
        """By name, the places of the two effects of each correlation."""
        return {
            self.titled(f"corr_{first}_{second}"): (i, j)
            for (i, first), (j, second) in combinations(enumerate(self.names), 2)
            if self.pattern[i, j]
        }

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The standard deviations, and then the correlations."""
        return (
            *(Parameter(name, lower=0) for name in self.spreads),
            *(Parameter(name, lower=-1, upper=1) for name in self.correlations),
        )


Varying = str | Sequence[str | Sequence[str]]
Random = Varying | Mapping[str, Varying] | Sequence[Grouping] | None


def groupings_of(random: Random) -> tuple[Grouping, ...]:
    """Return what the option `random` states."""
    if isinstance(random, Mapping):
        named = {
            tuple(key.split(":") if isinstance(key, str) else np.ravel(key).tolist()): varying
            for key, varying in random.items()
        }
        for key in (key for key in random if re.fullmatch(r"\w+/\w+", str(key))):
            outer, inner = key.split("/")
            raise OptionError(f"For nested effects name both {outer!r} and '{outer}:{inner}'.")
        if len({frozenset(columns) for columns in named}) < len(random):
            raise OptionError("random names one factor twice. List its parameters together.")
        groupings = [Grouping(_blocks(varying), columns) for columns, varying in named.items()]
    elif isinstance(random, tuple) and all(isinstance(entry, Grouping) for entry in random):
        groupings = list(random)
    else:
        groupings = [Grouping(_blocks([] if random is None else random))]
    return tuple(grouping for grouping in groupings if grouping.blocks)


def _blocks(varying: object) -> tuple[tuple[str, ...], ...]:
    listed = [varying] if isinstance(varying, str) else varying
    if isinstance(listed, list | tuple) and all(isinstance(entry, str) for entry in listed):
        listed = [list(dict.fromkeys(listed))]
    if not isinstance(listed, list | tuple) or not all(
        isinstance(block, list | tuple) and all(isinstance(name, str) for name in block)
        for block in listed
    ):
        raise OptionError(
            "random takes names of parameters, as in ['a', 'b']; independent blocks of them, as in "
            f"[['a'], ['b']]; or either by factor, as in {{'site': 'a'}}. It has {varying!r:.80}."
        )
    names = [name for block in listed for name in block]
    if twice := [name for name in names if names.count(name) > 1]:
        raise OptionError(f"random has {twice[0]!r} in two blocks. Keep it in one.")
    return tuple(tuple(block) for block in listed if block)


def random_names(random: Random) -> tuple[str, ...]:
    """Return the parameters that vary with any factor, each once."""
    return tuple(dict.fromkeys(name for x in groupings_of(random) for name in x.names))


def spreads_of(random: Random) -> tuple[Parameter, ...]:
    """Return the parameters that the option `random` adds."""
    return tuple(parameter for x in groupings_of(random) for parameter in x.parameters)


def as_option(groupings: Sequence[Grouping], group: object) -> object:
    """Return the option `random` as a user would write it, where `group` names the groups."""
    stated = {
        x.title or str(group): [*x.names] if len(x.blocks) == 1 else [*map(list, x.blocks)]
        for x in groupings
    }
    return stated if any(x.columns for x in groupings) else stated[str(group)]
