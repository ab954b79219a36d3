"""Grid intervals, after Hansen (1999), with the other parameters estimated at each trial value.

Near a unit root the distribution of t = (estimate - value) / error depends on the value itself. So
it is simulated at each trial value, from the observed start, where a bootstrap simulates it once at
the estimate.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from clsebayes.estimation.solution import Solution
from clsebayes.inference.grid.process import Process
from clsebayes.inference.grid.search import End, find_ends
from clsebayes.inference.grid.targets import Target, moved
from clsebayes.inference.rerunning import Refits, Rerun, check_replicates
from clsebayes.inference.walking import Limits, open_note
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.progress import progress_bar
from clsebayes.seeds import whole_seed

_USUAL_TRIALS = 10
_ITERATIONS = 60

Targets = Mapping[str, Target]


class Grid(NamedTuple):
    """The intervals by name, and how they were made. One whose set is empty is NaN."""

    limits: Mapping[str, Limits]
    attrs: Mapping[str, int]
    account: str


@np.errstate(all="ignore")
def invert(
    solution: Solution, targets: Targets, prob: float, cov: str, replicates: int, seed: Any
) -> Grid:
    """Return the interval of each target. None depends on which others are asked for."""
    check_replicates(replicates, prob)
    rerun = Rerun(solution, cov, replicates, _USUAL_TRIALS * len(solution.names), _ITERATIONS)
    process = Process(rerun, whole_seed(seed))
    at_estimate, trials = process.refits(solution, replicates), 1
    limits: dict[str, Limits] = {}
    with progress_bar("Grid bootstrap") as update:

        def tick(tried: int) -> None:
            done = _USUAL_TRIALS * len(limits) + min(tried, _USUAL_TRIALS - 1)
            update(done, _USUAL_TRIALS * len(targets))

        for name, target in targets.items():
            test = _Test(process, target, at_estimate, (1 - prob) / 2, tick)
            limits[name] = test.limits(name)
            trials += len(test.points) - 1
    account = (
        f"The grid bootstrap tried {trials:,} values, and at each ran the process up to "
        f"{replicates:,} times from {process.description}."
    )
    return Grid(limits, {"replicates": replicates, "trials": trials}, account)


@dataclass
class _Test:
    """The simulated test of each trial value of one target, x errors from its estimate."""

    process: Process
    target: Target
    at_estimate: Refits
    tail: float
    tick: Callable[[int], None]

    def __post_init__(self) -> None:
        solution, cov = self.process.rerun.solution, self.process.rerun.cov
        self.points = {0.0: solution.estimate}
        self.kept: dict[float, float] = {}
        value, error = self.studentise(solution.estimate[None], solution.covariance(cov)[None])
        self.estimate, self.error = float(value[0]), float(error[0])

    def studentise(self, points: Array, covariance: Array) -> tuple[Array, Array]:
        """Return the target's values and errors. A parameter that it does not use needs none."""
        value, slopes = self.target.at(points)
        products = slopes[:, :, None] * slopes[:, None]
        return value, np.sqrt(np.where(products != 0, products * covariance, 0).sum(axis=(1, 2)))

    def value(self, x: float) -> float:
        return float(np.clip(self.estimate + x * self.error, *self.target.bounds))

    def quantiles(self, x: float, rough: bool) -> tuple[float, float]:
        """Return those of t at a trial value, among the paths that have a t as the data do."""
        self.tick(len(self.points))
        refits = self.at_estimate
        if x:
            if x not in self.points:
                known = [tried for tried, point in self.points.items() if np.isfinite(point).all()]
                near = self.points[min(known, key=lambda tried: abs(tried - x))]
                self.points[x] = self.target.given(self.value(x), near)
            if not np.isfinite(self.points[x]).all():
                return np.nan, np.nan
            count = len(refits.extinct)
            count = min(count, round(3 / self.tail)) if rough else count
            refits = self.process.refits(moved(self.process.rerun.solution, self.points[x]), count)
        value, error = self.studentise(refits.estimate, refits.covariance)
        pivots = (value - self.value(x)) / error
        pivots = np.sort(pivots[np.isfinite(pivots)])
        rank = int(self.tail * (len(pivots) + 1) + 1e-9)
        if not rank:
            return np.nan, np.nan
        if not rough:
            self.kept[x] = len(pivots) / np.count_nonzero(~refits.extinct)
        return float(pivots[rank - 1]), float(pivots[-rank])

    def limits(self, name: str) -> Limits:
        bounds = self.target.bounds
        lowest, highest = ((bound - self.estimate) / self.error for bound in bounds)
        ends = find_ends(self.quantiles, lowest, highest)
        if any(end.outcome == "empty" for end in ends) or ends[0].x > ends[1].x:
            note = f"The grid bootstrap rejects every value of {name!r}, so the model is in doubt."
            return Limits(np.nan, np.nan, [note])
        lower, below = self.limit(ends[0], f"The lower limit of {name!r}", bounds[0])
        upper, above = self.limit(ends[1], f"The upper limit of {name!r}", bounds[1])
        notes = [note for note in (below, above) if note]
        if any(end.broken for end in ends):
            notes.append(
                f"The accepted values of {name!r} come in pieces: the interval spans those that "
                "were found, and some values inside it are rejected."
            )
        if not ends[0].x <= 0 <= ends[1].x:
            notes.append(f"The estimate of {name!r} is so biased that its interval leaves it out.")
        return Limits(lower, upper, notes)

    def wall(self, x: float, side: float) -> float | None:
        """Return where the model ends, if that is before the next trial beyond `x`."""
        further = sorted((tried for tried in self.points if (tried - x) * side > 0), key=abs)
        if not (further and self.target.is_undefined(outside := self.value(further[0]))):
            return None
        inside = self.value(x)
        for _ in range(10):
            middle = (inside + outside) / 2
            undefined = self.target.is_undefined(middle)
            inside, outside = (inside, middle) if undefined else (middle, outside)
        return outside

    def limit(self, end: End, which: str, bound: float) -> tuple[float, str]:
        if end.outcome == "crossed":
            kept = self.kept[min(self.kept, key=lambda tried: abs(tried - end.x))]
            rough = f"{which} is rough: {100 - 100 * kept:.0f}% of the paths there had no fit."
            return self.value(end.x), rough if kept < 0.8 else ""
        if end.outcome == "lost":
            if np.isinf(bound) and (wall := self.wall(end.x, bound)) is not None:
                return wall, f"{which} is where the model ceases to be defined."
            return bound, (
                f"{which} was not found: too few paths could be simulated and fitted beyond "
                f"{self.value(end.x):.6g}. The interval is left open to {bound:g}."
            )
        return bound, open_note(which, bound)
