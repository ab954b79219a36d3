"""The walk from an estimate out to the limits of its profile, for a batch of series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clsebayes.estimation.points import Point
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.solver.steps import finite
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter

_TRIALS = 120
_ENDLESS = 1e8
"""A limit this many times the estimate's size and error away is infinite."""

Pivot = Callable[[Rows, Array, Point], tuple[Array, Point, Rows]]
"""From each trial's replicate, its value (trial, 1) and starts (trial, candidate) for the other
parameters, to the statistic on the scale of a squared t, the others' estimates, and a `Status`."""


class Limits(NamedTuple):
    """An interval, and what must be said of it."""

    lower: float
    upper: float
    notes: list[str]


class Origin(NamedTuple):
    """Where the walk of one series begins, and how far it goes."""

    value: float  # the parameter's estimate
    error: float
    others: Array  # the other parameters' estimates
    drift: Array  # their regression on this one
    critical: float  # the root of the statistic at a limit


def walk(
    parameter: Parameter,
    others: Sequence[str],
    origins: Sequence[Origin],
    pivot: Pivot,
    *,
    nested: bool,
    resolution: float = 0.0,
) -> list[Limits]:
    """Return the values next to each estimate at which the statistic's root becomes critical.

    A `nested` statistic is a loss of fit, so that a negative one shows a better optimum.
    `resolution` is the precision, in standard errors, of one that is not exact or may jump.
    """
    bounds = parameter.lower, parameter.upper
    sides = [
        Side(sign, abs(bound - origin.value), resolution, *origin)
        for origin in origins
        for sign, bound in zip((-1, 1), bounds, strict=True)
    ]
    least = np.zeros(len(origins))
    for _ in range(_TRIALS):
        going = [side for side in sides if not side.outcome]
        if not going:
            break
        rows = np.flatnonzero([not side.outcome for side in sides]) // 2
        asked = [(side, side.propose()) for side in going]
        trials = np.array([[side.value + side.sign * distance] for side, distance in asked])
        starts = np.stack([side.starts(distance) for side, distance in asked])
        named = {name: starts[:, :, place] for place, name in enumerate(others)}
        statistics, point, status = pivot(rows, np.clip(trials, *bounds), named)
        np.fmin.at(least, rows, statistics)
        for row, (side, distance) in enumerate(asked):
            there = np.array([point[name][row, 0] for name in others])
            side.record(distance, statistics[row], there, Status(status[row]))

    limits = []
    for row, lowest in enumerate(least):
        ends = [_end(sides[2 * row + i], parameter, bound) for i, bound in enumerate(bounds)]
        notes = [note for _, note in ends if note]
        if nested and lowest < -0.01:
            notes.append(
                f"The profile of {parameter.name!r} found a better fit than the estimate, which is "
                "therefore a local optimum. See `rivals`, and fit again from another start."
            )
        limits.append(Limits(ends[0][0], ends[1][0], notes))
    return limits


def open_note(which: str, bound: float) -> str:
    """Say of a limit that no value up to the `bound` is rejected."""
    if np.isinf(bound):
        return f"{which} is infinite: the data rule out no value on that side."
    return f"{which} is its bound, which the data do not rule out."


def _end(side: "Side", parameter: Parameter, bound: float) -> tuple[float, str]:
    which = f"The {'lower' if side.sign < 0 else 'upper'} limit of {parameter.name!r}"
    reached = side.value + side.sign * side.inside
    if side.outcome == "crossed":
        return reached, ""
    if np.isfinite(side.outside):
        return side.value + side.sign * side.outside, (
            f"{which} may be too wide: no fit converged between it and {reached:.6g}."
        )
    if side.outcome == "edge":
        return reached, f"{which} is where the model stops being defined."
    if side.outcome == "open":
        return bound, open_note(which, bound) if side.room else ""
    return bound, (
        f"{which} was not found: no fit converged beyond {reached:.6g}, which the data do not rule "
        f"out. The interval is left open to {bound:g}."
    )


@dataclass
class Side:
    """The search for one limit, by distance from the estimate.

    It walks outwards from solved points, so it follows the estimate's own valley. The root of the
    statistic is close to linear in the distance, and the secant method needs about three trials.
    """

    sign: int
    room: float
    resolution: float
    value: float
    error: float
    others: Array
    drift: Array
    critical: float
    inside: float = 0.0
    outside: float = np.inf
    stride: float = np.inf
    bound_fails: bool = False
    outcome: str = ""

    def __post_init__(self) -> None:
        if not 0 < self.error < np.inf:
            self.error = 0.1 * abs(self.value) or 0.01
        self.drift = self.sign * finite(self.drift)
        self.seen = [(0.0, 0.0)]
        self.outcome = "" if self.room else "open"

    def secant(self) -> float:
        (before, low), (last, high) = self.seen[-2:]
        slope = (high - low) / (last - before) if last != before else 0.0
        return last + (self.critical - high) / slope if slope > 0 else np.inf

    def propose(self) -> float:
        distance = self.secant() if len(self.seen) > 1 else self.critical * self.error
        if np.isfinite(self.outside):
            slow = len(self.seen) > 5 and len(self.seen) % 2
            if slow or not self.inside < distance < self.outside:
                distance = (self.inside + self.outside) / 2
        elif self.inside:
            distance = min(distance, self.inside * (3 if len(self.seen) < 6 else 10))
        room = self.room - 0.1 * (self.room - self.inside) if self.bound_fails else self.room
        return min(distance, room, self.inside + self.stride)

    def starts(self, distance: float) -> Array:
        return np.stack([self.others + self.drift * (distance - self.inside), self.others])

    def record(self, distance: float, statistic: float, others: Array, status: Status) -> None:
        # The criterion is still right where another parameter has run off to infinity.
        if status not in (Status.CONVERGED, Status.RUNAWAY) or np.isnan(statistic):
            if distance >= self.room:
                self.bound_fails = True
                return
            self.stride = (distance - self.inside) / 4
            if self.stride < 1e-5 * (self.inside or self.error):
                undefined = status in (Status.UNDEFINED_AT_START, Status.INVALID_DATA)
                self.outcome = "edge" if undefined else "lost"
            return
        root = float(np.sqrt(np.clip(statistic, 0, 1e300)))
        self.seen.append((distance, root))
        self.stride *= 2
        if root > self.critical:
            self.outside = distance
        elif status == Status.RUNAWAY:
            # No solver comes back from infinity, so the next start is the last finite solution.
            self.inside, self.drift = max(self.inside, distance), 0 * self.drift
        elif distance > self.inside:
            self.drift = (others - self.others) / (distance - self.inside)
            self.inside, self.others = distance, others
        if abs(root - self.critical) < max(1e-5, self.resolution / 2) * self.critical:
            closer = self.secant()
            self.inside = closer if abs(closer - distance) < 1e-3 * distance else distance
            self.inside, self.outcome = min(self.inside, self.room), "crossed"
        elif self.outside - self.inside < self.resolution * min(self.inside, self.error):
            self.inside, self.outcome = self.outside, "crossed"  # the statistic jumps here
        elif self.outside - self.inside < 1e-10 * (self.inside + 1e-3 * self.error):
            self.outcome = "crossed"
        elif np.isinf(self.outside):
            far = _ENDLESS * (abs(self.value) + self.error)
            if self.inside >= min(self.room * (1 - 1e-9 * self.bound_fails), far):
                self.outcome = "open"
