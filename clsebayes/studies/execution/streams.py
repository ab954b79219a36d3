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


class Inseparable(Exception):
    """A draw cannot be told apart by path, so the paths must be simulated one at a time."""


class Streams:
    """Stands in for a `Generator` where arrays have a path in each row.

    Row i of a draw is what ``generators[i]`` would have given to that path alone.
    """

    def __init__(self, generators: Sequence[Generator]) -> None:
        self._generators = generators

    def __getattr__(self, name: str) -> Callable[..., Any]:
        draw = partial(self._draw, name, [getattr(each, name) for each in self._generators])
        setattr(self, name, draw)
        return draw

    def _draw(self, name: str, calls: list[Any], *arguments: Any, **options: Any) -> Any:
        count = len(calls)

        def is_size(value: Any) -> bool:
            return isinstance(value, tuple) and len(value) > 1 and value[0] == count

        def by_path(value: Any) -> bool:
            return isinstance(value, np.ndarray) and value.ndim > 1 and len(value) == count

        given = (*arguments, *options.values())
        if not any(is_size(each) or by_path(each) for each in given):
            raise Inseparable
        shapes = {each if is_size(each) else np.shape(each) for each in given}
        if name in _ELEMENTWISE and set(options) <= {"size"} and shapes <= {(), (1, 1), (count, 1)}:
            columns = [
                each.ravel().tolist() if by_path(each) else [np.asarray(each).item()] * count
                for each in given
                if not is_size(each)
            ]
            drawn = [call(*row) for call, *row in zip(calls, *columns, strict=True)]
            return np.array(drawn)[:, None]
        if name not in (*_ELEMENTWISE, "multinomial", "random", "beta", "chisquare", "integers"):
            raise Inseparable

        def own(value: Any, row: int) -> Any:
            if is_size(value):
                return (1, *value[1:])
            return value[row : row + 1] if by_path(value) else value

        return np.concatenate(
            [
                call(
                    *(own(x, row) for x in arguments),
                    **{k: own(x, row) for k, x in options.items()},
                )
                for row, call in enumerate(calls)
            ]
        )
