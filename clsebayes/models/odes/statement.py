"""A model's differential equations, and the intervals between rows over which they are solved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from clsebayes.data.series.observations import TIME
from clsebayes.errors import ModelError, suggestion
from clsebayes.graph.flows import System, system_of
from clsebayes.graph.functions import STEPWISE, TESTS
from clsebayes.graph.nodes import Node, Value, leaf, leaves, node, ordered
from clsebayes.graph.operations import lagged
from clsebayes.graph.record import Recorded
from clsebayes.graph.scope import Key, Moment, Past, Values

EFFECT = "effect on "
"""How the covariate of a random effect begins. It has values only at the observations."""


@dataclass(frozen=True, eq=False)
class Odes:
    """By state: its rate of change, its initial value, and what each row adds to it.

    A path begins at `t0`, or else at its first row. An initial value that reads the row before
    holds again after every row at which it is known.
    """

    rates: Mapping[str, Recorded]
    initial: Mapping[str, Recorded]
    jumps: Mapping[str, Recorded]
    t0: float | None

    @cached_property
    def read(self) -> tuple[Node, ...]:
        """The parameters and the columns that they read."""
        functions = (*self.rates.values(), *self.initial.values(), *self.jumps.values())
        every = dict.fromkeys([leaf("series", (TIME, 0)), *(x for f in functions for x in f.read)])
        return tuple(x for x in every if x.operation != "series" or x.detail[0] not in self.rates)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of those columns."""
        return tuple(dict.fromkeys(x.detail[0] for x in self.read if x.operation == "series"))

    @cached_property
    def lags(self) -> tuple[Key, ...]:
        """What the initial values read of the row before."""
        return tuple(x.detail for x in self.read if x.operation == "series" and x.detail[1])

    def restarts(self, state: str) -> bool:
        """Say whether a state starts again from the data at each row."""
        return any(lag for _, lag in self.initial[state].series)

    @cached_property
    def equations(self) -> dict[str, Recorded]:
        """For each state, a stand-in that reads all that its solution does."""
        return {name: Recorded(self.read, (node("flow", *self.read),)) for name in self.rates}

    @cached_property
    def _system(self) -> tuple[System, list[Recorded]]:
        time, *states = (leaf("series", (name, 0)) for name in (TIME, *self.rates))
        system, inputs = system_of([each.outputs[0] for each in self.rates.values()], time, states)
        return system, [Recorded.of(each) for each in inputs]

    @property
    def system(self) -> System:
        return self._system[0]

    def map(self, change: Callable[[Recorded], Any]) -> "Odes":
        """Return them with each function changed."""
        parts = (self.rates, self.initial, self.jumps)
        return Odes(*({x: change(y) for x, y in part.items()} for part in parts), self.t0)  # type: ignore[call-arg, arg-type]

    def intervals(self, p: Values, read: Callable[[str, bool], Value], run: Value) -> list[Value]:
        """Return the arguments of the "flow" up to each row, whose place in its path is `run`.

        `read` gives a column by row. If it is to be `held`, a blank has the last value before it.
        """
        held = Past(lambda name, lag: read(name, True))
        added = Past(lambda name, lag: np.where(np.isnan(x := read(name, False)), 0.0, x))

        def before(value: Value, first: Value) -> Value:
            return lagged(value, 1, first, run)

        starts = []
        for name, function in self.initial.items():
            if self.restarts(name):
                value = function(p, Past(lambda x, lag: read(x, (x, 1) not in self.lags)))
                starts.append(before(value, value))
            else:
                starts.append(np.where(run < 1, function(p, held), np.nan))
        jumps = [self.jumps[x](p, added) if x in self.jumps else 0.0 for x in self.rates]
        inputs = [function(p, held) for function in self._system[1]]
        steady = [not function.series for function in self._system[1]]
        inputs = [x if same else before(x, x) for x, same in zip(inputs, steady, strict=True)]
        time = read(TIME, False)
        return [before(time, time if self.t0 is None else self.t0), time, *starts, *jumps, *inputs]


def _constant(value: Any, p: Values, d: Past) -> Any:
    return value


def stated_odes(
    given: Any, initial: Any, jumps: Any, t0: Any, recorded: Callable[[str, Moment], Recorded]
) -> Odes | None:
    """Return the arguments of `Model` that state differential equations, checked."""
    if isinstance(given, Odes):
        return given.map(lambda function: recorded("equations", function))
    if given is None:
        if isinstance(initial, Mapping) or jumps is not None or t0 is not None:
            raise ModelError("Initial values by state, jumps and t0 belong to a model with odes.")
        return None
    if not (isinstance(given, Mapping) and given and isinstance(initial, Mapping)):
        raise ModelError("Give the rates (odes) and the initial values, each by state.")
    if not (t0 is None or (isinstance(t0, Real) and np.isfinite(float(t0)))):
        raise ModelError(f"t0 must be a number, in days if the times are dates, not {t0!r:.60}.")
    if missing := [name for name in given if name not in initial]:
        raise ModelError(f"The state {missing[0]!r} needs an initial value.")
    for name in (*initial, *(jumps or {})):
        if name not in given:
            raise ModelError(f"{name!r} is no state of the equations. {suggestion(name, given)}")

    def functions(role: str, values: Mapping[str, Any]) -> dict[str, Recorded]:
        listed = ((name, values[name]) for name in given if name in values)
        return {
            x: recorded(f"{role} {x!r}", y if callable(y) else partial(_constant, y))
            for x, y in listed
        }

    parts = {"rate of": given, "initial value of": initial, "jump in": jumps or {}}
    odes = Odes(*(functions(*part) for part in parts.items()), None)  # type: ignore[call-arg, arg-type]
    if odes.lags and t0 is not None:
        raise ModelError("Equations that start again begin at each path's first row. Leave out t0.")
    return replace(odes, t0=None if t0 is None else float(t0))


def check_odes(odes: Odes, responses: Sequence[str], computed: Any, names: Sequence[str]) -> None:
    """Refuse equations that read what is not known between two rows."""
    if clash := [name for name in (*odes.rates, TIME) if name in names]:
        raise ModelError(f"{clash[0]!r} is a state or the time, so no parameter can have its name.")
    _check_switches(odes)
    for role, part in (
        ("rate of", odes.rates),
        ("initial value of", odes.initial),
        ("jump in", odes.jumps),
    ):
        for state, function in part.items():
            subject = f"The {role} {state!r}"
            if function.shape or leaves(function.outputs, "average", "smooth"):
                raise ModelError(f"{subject} must be one value, with no average or smooth.")
            for name, lag in function.series:
                if lag > (part is odes.initial):
                    raise ModelError(
                        f"{subject} cannot read {name}[-{lag}]: the time is continuous."
                    )
                own = name in odes.rates and part is odes.rates
                if not own and (name in computed or (name in responses and not lag)):
                    raise ModelError(
                        f"{subject} cannot read {name!r}. It may read parameters and covariates; a "
                        "rate also the states and t; an initial value also a response's last value."
                    )


def _check_switches(odes: Odes) -> None:
    """Refuse rates that jump within an interval, unless just once and at a known time.

    The integrator may step over a pulse, and its sensitivities do not see a jump that moves.
    """
    time, *states = (leaf("series", (name, 0)) for name in (TIME, *odes.rates))
    switches = [
        each
        for each in ordered([x for rate in odes.rates.values() for x in rate.outputs])
        if (each.operation in STEPWISE or each.operation is np.remainder)
        and {time, *states} & set(leaves([each], "series"))
    ]
    if len(switches) == 1 and switches[0].operation in TESTS:
        moving = [x for x in switches[0].arguments if x is not time]
        if len(moving) == 1 and not {time, *states} & set(leaves(moving, "series")):
            switches = switches if leaves(moving, "parameter") else []
    if switches:
        raise ModelError(
            "A rate may switch just once, and at a known time, as in where(t > 20, a, b). For a "
            "schedule, such as an infusion, read a column that has a row at each change. For a "
            "switch that depends on a state or a parameter, write a smooth one, as in "
            "expit((t - c) / w), or use max and min."
        )
