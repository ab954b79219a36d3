"""The one way in for a user's function that cannot be recorded, such as a `draw` or a `start`."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, update_wrapper
from types import CellType, CodeType, FunctionType
from typing import Any, TypeVar

import numpy as np

from clsebayes.graph.scope import Computed, Past, Values
from clsebayes.models.evaluation.terms import Terms

Function = TypeVar("Function", bound=Callable[..., Any] | None)


def gated(function: Function) -> Function:
    """Return `function` behind a `Gate`, unless it is None or one of the package's own."""
    ours = isinstance(function, FunctionType) and str(function.__module__).startswith("clsebayes.")
    if ours or isinstance(function, Gate | np.ufunc) or not callable(function):
        return function
    return Gate(function)  # type: ignore[return-value]


class Gate:
    """Calls a function on copies of the arrays, and with its variables as they were at first.

    So it may work in place, and it keeps the value of a loop's variable when the loop moves on.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function, updated=())
        self.function = function
        self.names: dict[str, Any] = {}
        self.cells: dict[int, Any] = {}
        if not isinstance(function, FunctionType):
            return
        scope, waiting = function.__globals__, list(_names(function.__code__))
        for name in waiting:
            if name in scope and name not in self.names:
                self.names[name] = value = _kept(scope[name])
                waiting += _names(value.__code__) if self._is_helper(value) else ()
        for place, cell in enumerate(function.__closure__ or ()):
            with suppress(ValueError):  # a variable that has no value yet
                self.cells[place] = _kept(cell.cell_contents)

    def _is_helper(self, value: Any) -> bool:
        return isinstance(value, FunctionType) and value.__globals__ is self.function.__globals__

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "frozen"}

    @cached_property
    def frozen(self) -> Callable[..., Any]:
        """The function, with the values that it and its module's helpers read at first."""
        function = self.function
        if not isinstance(function, FunctionType):
            return function
        scope = function.__globals__ | self.names
        for name, value in self.names.items():
            if self._is_helper(value):
                scope[name] = _rebound(value, scope, {})
        return _rebound(function, scope, self.cells)

    def __call__(self, *arguments: Any) -> Any:
        return self.frozen(*map(_copied, arguments))


def _rebound(function: FunctionType, scope: dict[str, Any], cells: dict[int, Any]) -> FunctionType:
    closure = tuple(
        CellType(cells[place]) if place in cells else cell
        for place, cell in enumerate(function.__closure__ or ())
    )
    rebound = FunctionType(function.__code__, scope, None, function.__defaults__, closure)
    rebound.__kwdefaults__ = function.__kwdefaults__
    rebound.__dict__ = function.__dict__
    return rebound


def _kept(value: Any) -> Any:
    """Copy settings that may be changed in place. An empty container is a log or a cache."""
    return _copied(value) if type(value) not in (list, dict) or value else value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _copied(value: Any) -> Any:
    """Return `value` with a copy of each array that a function can reach in it."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Past):
        return Past(lambda name, lag: _copied(value[name][-lag]))
    if isinstance(value, Values):
        return Computed(lambda name: _copied(value[name]))
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if type(value) is dict:
        return {key: _copied(each) for key, each in value.items()}
    if isinstance(value, Terms):
        return replace(value, inputs=_copied(value.inputs), responses=_copied(value.responses))
    return value
