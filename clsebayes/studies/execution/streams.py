"""Many paths stepped together, each drawing from its own generator."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

# For these, a call with numbers draws what a call with arrays of one element would, and sooner.
_ELEMENTWISE = (
    *("binomial", "gamma", "normal", "poisson", "negative_binomial"),
    *("standard_normal", "standard_t", "uniform", "exponential", "lognormal"),
)


class Streams:
    """Stands in for a `Generator` where arrays have a path in each row.

    Row i of a draw is what ``generators[i]`` would have given to that path alone. A draw that
    cannot be told apart by path is an error, and the paths are then simulated one at a time.
    """

    def __init__(self, generators: Sequence[Generator]) -> None:
        self._generators = generators

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in (*_ELEMENTWISE, "multinomial", "random", "beta", "chisquare", "integers"):
            raise AttributeError(name)
        draw = partial(_draw, name, [getattr(rng, name) for rng in self._generators])
        setattr(self, name, draw)
        return draw


def _draw(name: str, calls: list[Callable[..., Any]], *arguments: Any, **options: Any) -> Any:
    count = len(calls)

    def is_size(value: object) -> bool:
        return isinstance(value, tuple) and len(value) > 1 and value[0] == count

    def by_path(value: object) -> bool:
        return isinstance(value, np.ndarray) and value.ndim > 1 and len(value) == count

    def own(value: Any, row: int) -> Any:
        if is_size(value):
            return (1, *value[1:])
        return value[row : row + 1] if by_path(value) else value

    given = (*arguments, *options.values())
    if not any(is_size(value) or by_path(value) for value in given):
        raise ValueError("one draw would serve every path")
    shapes = {value if is_size(value) else np.shape(value) for value in given}
    if name in _ELEMENTWISE and set(options) <= {"size"} and shapes <= {(), (1, 1), (count, 1)}:
        columns = [np.broadcast_to(x, (count, 1)).ravel().tolist() for x in given if not is_size(x)]
        return np.array([call(*row) for call, *row in zip(calls, *columns, strict=True)])[:, None]
    drawn = [
        call(*(own(x, row) for x in arguments), **{k: own(x, row) for k, x in options.items()})
        for row, call in enumerate(calls)
    ]
    return np.concatenate(drawn)
