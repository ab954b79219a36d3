"""A system of differential equations as the detail of a node, with its solution on arrays.

A "flow" solves it over consecutive intervals. Its arguments have a value for each: the two ends;
each state's value at the start, or NaN where it carries on; what is added to each at the end; and
the inputs of the rates, which hold throughout. Its "path" is on (replicate, interval, state).
"""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from clsebayes.graph.backends import integrator, source
from clsebayes.graph.backends.cache import compiled
from clsebayes.graph.backends.integrator import Array
from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, Node, Value, leaf, leaves, unmoved
from clsebayes.graph.program import substituted

TOLERANCE = 1e-8
_EXPLICIT_STEPS, _IMPLICIT_STEPS = 3_000, 50_000
"""The most of each kind in one solution, beyond twenty for each interval."""

_STIFF = ContextVar("whether SciPy takes what the explicit method cannot finish", default=True)


@contextmanager
def explicit_only() -> Iterator[None]:
    """Leave stiff solutions undefined, as is quicker for the wild trials of a search."""
    token = _STIFF.set(False)
    try:
        yield
    finally:
        _STIFF.reset(token)


@cache
def tableau(steps: int = _EXPLICIT_STEPS) -> Array:
    """Return the weights of the stages and of two errors, the tolerance and limit, and nodes."""
    from scipy.integrate import DOP853 as method

    limits = np.pad([TOLERANCE, steps], (0, 10))
    return np.vstack([method.A, method.B, method.E5[:12], method.E3[:12], limits, method.C])


@dataclass(frozen=True, eq=False)
class System:
    """The `rates` of the states, in slots that are numbered: the time, the states, the inputs.

    Only the first `moving` inputs depend on parameters.
    """

    rates: tuple[Node, ...]
    moving: int

    @property
    def shape(self) -> tuple[int, int]:
        """The states, and for each its value and then its derivatives."""
        return len(self.rates), 1 + len(self.rates) + self.moving

    @cached_property
    def source(self) -> str:
        """The text of the module that has its `integrator.rates`."""
        size, width = self.shape
        slots = [leaf("slot", place) for place in range(1, width)]
        reads = {x: f"u[{x.detail - 1 - size}]" for x in leaves(self.rates, "slot")}
        reads |= {
            leaf("slot", 0): "t",
            **{x: f"z[{i * width}]" for i, x in enumerate(slots[:size])},
        }
        carried = [[leaf("slot", (i, j)) for j in range(1, width)] for i in range(size)]
        reads |= {x: f"z[{i * width + x.detail[1]}]" for i, row in enumerate(carried) for x in row}
        stores: dict[str, Value] = {}
        for i, slopes in enumerate(derivatives(self.rates, slots)):
            # The slope of a root at 0 is infinite, and must carry nothing from a value that stays.
            finite = {
                x: y if y.operation in ("number", "slot") else np.where(abs(y) == np.inf, 0.0, y)
                for x, y in slopes.items()
            }
            stores[f"out[{i * width}]"] = self.rates[i]
            for j, slot in enumerate(slots):
                own = finite.get(slot, ZERO) if j >= size else ZERO
                through = (
                    finite[x] * row[j]
                    for x, row in zip(slots, carried, strict=False)
                    if x in finite
                )
                stores[f"out[{i * width + 1 + j}]"] = sum(through, own)
        return source.straight("rates", ["t", "z", "u", "out"], reads, stores)

    @cached_property
    def kernel(self) -> Callable[..., None]:
        """`integrator.solve`, compiled."""
        loops: Any = (integrator.error_of, integrator.advance, integrator.solve)
        return compiled("\n".join([self.source, *map(inspect.getsource, loops)]), "f3 f2 o4 o1")

    def __reduce__(self) -> tuple[Any, ...]:
        return _system, (self.rates, self.moving)

    def __call__(self, *arguments: Value) -> tuple[Array, Array, Array]:
        """Return the arguments as one array, the solution, and where the explicit method failed."""
        count = max(len(each) for each in arguments if np.ndim(each))
        given = np.empty((count, arguments[1].shape[1], len(arguments)))
        for place, values in enumerate(arguments):
            given[..., place] = values
        return given, *self.solve(given)

    def solve(self, given: Array) -> tuple[Array, Array]:
        """Return the solution for arguments on (replicate, interval, argument), and that status."""
        solved, status = np.empty((*given.shape[:2], *self.shape)), np.empty(len(given))
        self.kernel(given, tableau(), solved, status)
        if status.any() and _STIFF.get():
            for row in np.flatnonzero(status == integrator.TOO_LONG):
                solved[row] = self._implicit(given[row])
        return solved, status

    def _implicit(self, given: Array) -> Array:
        """Solve one replicate by LSODA, up to where it fails or has used its steps."""
        from scipy.integrate import ODEintWarning, odeint

        (size, width), left = self.shape, _IMPLICIT_STEPS + 20 * len(given)
        wrapper = "def kernel(t, z, u, out):\n    rates(t[0], z, u, out)\n"
        kernel, out, now = (
            compiled(self.source + wrapper, "f1 f1 f1 o1"),
            np.empty(size * width),
            np.empty(1),
        )

        def rates(z: Array, t: float, inputs: Array) -> Array:
            now[0] = t
            kernel(now, z, inputs, out)
            return out

        solved = np.full((len(given), size, width), np.nan)
        for k, row in enumerate(given):
            (values, jumps), inputs = row[2 : 2 + 2 * size].reshape(2, size), row[2 + 2 * size :]
            z = np.eye(size, width, 1)
            z[:, 0] = np.where(np.isnan(values), solved[k - 1, :, 0], values)
            if not (np.isfinite(z).all() and left > 0):
                continue
            largest = np.abs(z[:, 0]).max() or 1.0
            units = [
                1e-5 * largest,
                *[10.0] * size,
                *largest / (np.abs(inputs[: self.moving]) + 1e-30),
            ]
            options = {"rtol": TOLERANCE, "atol": TOLERANCE * np.tile(units, size), "mxstep": left}
            with warnings.catch_warnings(action="ignore", category=ODEintWarning):
                ends, told = odeint(
                    rates, z.ravel(), row[:2], (inputs,), full_output=True, **options
                )
            if row[0] == row[1] or told["message"].endswith("successful."):
                solved[k] = ends[-1].reshape(size, width)
                solved[k, :, 0] += jumps
                left -= int(told["nst"][0]) * (row[0] < row[1])
            else:
                break
        return solved

    def tangent(self, flow: tuple[Array, ...], moves: Sequence[Value], places: Any) -> Array:
        """Return the derivatives of the path in each direction, given `moves` at their `places`."""
        given, solved, _ = flow
        count = max([len(given), *(len(each) for each in moves if np.ndim(each))])
        if count > len(given):
            given, solved = given.repeat(count, axis=0), solved.repeat(count, axis=0)
        table = np.zeros((places[-1][0] + 1, *given.shape))
        for (direction, argument), values in zip(places, moves, strict=True):
            table[direction, ..., argument] = values
        out = np.empty((len(table), *solved.shape[:3]))
        chain_kernel(integrator.chain, "f3 f4 f4 o4")(given, solved, table, out)
        return out


@cache
def chain_kernel(loop: Callable[..., None], signature: str) -> Callable[..., None]:
    """Return one of the integrator's loops that serve every system, compiled."""
    return compiled(inspect.getsource(loop), signature)


@lru_cache(maxsize=128)
def _system(rates: tuple[Node, ...], moving: int) -> System:
    return System(rates, moving)


def system_of(
    rates: Sequence[Node], time: Node, states: Sequence[Node]
) -> tuple[System, list[Node]]:
    """Return the system of some `rates`, and its inputs: their parts that hold in an interval."""
    inputs = sorted(unmoved(rates, [time, *states]), key=lambda x: not leaves([x], "parameter"))
    slots = {each: leaf("slot", place) for place, each in enumerate((time, *states, *inputs))}
    moving = sum(bool(leaves([each], "parameter")) for each in inputs)
    return _system(tuple(substituted(rates, dict(slots))), moving), inputs
