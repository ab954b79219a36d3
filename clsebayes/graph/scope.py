"""What a model's functions are given: the parameters ``p`` and the past ``d``."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from clsebayes.errors import ModelError, suggestion
from clsebayes.graph.nodes import Arithmetic

Key = tuple[str, int]
"""A series and how many steps back it is read."""

Reader = Callable[[str, int], Any]

_WHOLE, _SEQUENCES = (int, np.integer), (list, tuple)


class Values:
    """Parameter values, read as ``p.K`` or ``p["K"]``."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise ModelError(f"The model has no parameter {name!r}. {suggestion(name, self.__dict__)}")


class Computed(Values):
    """Parameter values, each of which `compute` gives when it is first read."""

    def __init__(self, compute: Callable[[str], Any]) -> None:
        self.__dict__["<compute>"] = compute

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__dict__.setdefault(name, self.__dict__["<compute>"](name))


class Column(Arithmetic):
    """A series that acts as its present value, and gives its past as ``column[-lag]``."""

    __slots__ = ("_name", "_read")

    def __init__(self, read: Reader, name: str) -> None:
        self._read = read
        self._name = name

    def __getitem__(self, offset: int) -> Any:
        if not isinstance(offset, _WHOLE) or offset > 0:
            raise ModelError(
                f"{self._name}[{offset!r}] is no lag. Write {self._name}[-1] for one step back."
            )
        return self._read(self._name, -int(offset))

    def __iter__(self) -> Any:
        raise ModelError(f"{self._name!r} is one value at each step, so it cannot be looped over.")

    def __bool__(self) -> bool:
        return bool(self[0])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self[0], dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Arithmetic) for target in options.pop("out", ())):
            raise TypeError("it writes into its data with out=; assign the result to a name")
        return getattr(ufunc, method)(*present(inputs), **options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return function(*present(inputs), **{key: present(each) for key, each in options.items()})


class Past:
    """The data and the model's own history, read as ``d.y[-1]``, ``d.x`` or ``d["x"]``."""

    __slots__ = ("_read",)

    def __init__(self, read: Reader) -> None:
        self._read = read

    def __getitem__(self, name: str) -> Any:
        return Column(self._read, name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return Column(self._read, name)


Moment = Callable[[Values, Past], Any]
"""A function of the parameters and the past, written for one step in elementwise NumPy."""


def present(value: Any) -> Any:
    """Replace each `Column` in `value`, which may be a nested sequence, by its present value."""
    if type(value) is Column:
        return value[0]
    if isinstance(value, _SEQUENCES):
        return [present(each) for each in value]
    return value
