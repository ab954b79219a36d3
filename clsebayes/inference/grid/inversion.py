"""Grid intervals, after Hansen (1999), with the other parameters estimated at each trial value.

Near a unit root the distribution of t = (estimate - value) / error depends on the value itself. So
it is simulated at each trial value, from the observed start, where a bootstrap simulates it once at
the estimate.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from clsebayes.estimation.solution import Solution
from clsebayes.inference.grid.process import Process
from clsebayes.inference.grid.search import End, find_ends
from clsebayes.inference.grid.targets import Target, moved
from clsebayes.inference.rerunning import Refits, Rerun, check_replicates
from clsebayes.inference.walking import Limits
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.progress import progress_if_slow
from clsebayes.seeds import whole_seed

_USUAL_TRIALS = 10
_ITERATIONS = 60


class Grid(NamedTuple):
    """The intervals by name, and how they were made. One whose set is empty is NaN."""

    limits: Mapping[str, Limits]
    attrs: Mapping[str, int]
    account: str


@np.errstate(all="ignore")
def invert(
    solution: Solution,
    targets: Mapping[str, Target],
    prob: float,
    cov: str,
    replicates: int,
    seed: Any,
) -> Grid:
    """Return the interval of each target. None depends on which others are asked for."""
    check_replicates(replicates, prob)
    rerun = Rerun(solution, cov, replicates, _USUAL_TRIALS * len(solution.names), _ITERATIONS)
    process = Process(rerun, whole_seed(seed))
    at_estimate = _simulate(process, solution.estimate, replicates)
    limits, trials = {}, 1
    with progress_if_slow("Grid bootstrap") as update:
        for index, (name, target) in enumerate(targets.items()):

            def tick(tried: int, index: int = index) -> None:
                done = _USUAL_TRIALS * index + min(tried, _USUAL_TRIALS - 1)
                update(done, _USUAL_TRIALS * len(targets))

            test = _Test(process, target, at_estimate, prob, tick)
            limits[name] = test.limits(name)
            trials += len(test.points) - 1
    account = (
        f"The grid bootstrap tried {trials:,} values, and at each ran the process up to "
        f"{replicates:,} times from {process.description}."
    )
    return Grid(limits, {"replicates": replicates, "trials": trials}, account)


def _simulate(process: Process, point: Array, count: int) -> Refits:
    """Return the fits to the first `count` paths of the process at `point`."""
    rerun, found = process.rerun, []
    trial = moved(rerun.solution, point)
    for part, size in enumerate(rerun.parts):
        if count > 0:
            found.append(rerun.fit(trial, *process.paths(trial, part, min(size, count))))
        count -= size
    return Refits(*map(np.concatenate, zip(*found, strict=True)))


class _Test:
    """The simulated test of each trial value of one target."""

    def __init__(
        self,
        process: Process,
        target: Target,
        at_estimate: Refits,
        prob: float,
        tick: Callable[[int], None],
    ) -> None:
        self.process, self.target, self.at_estimate, self.tick = process, target, at_estimate, tick
        solution, cov = process.rerun.solution, process.rerun.cov
        self.tail = (1 - prob) / 2
        self.points = {0.0: solution.estimate}
        self.kept: dict[float, float] = {}
        found = self.studentise(solution.estimate[None], solution.covariance(cov)[None])
        self.estimate, self.error = (float(each[0]) for each in found)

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
        found = self.at_estimate
        if x:
            if x not in self.points:
                known = [each for each, point in self.points.items() if np.isfinite(point).all()]
                near = self.points[min(known, key=lambda each: abs(each - x))]
                self.points[x] = self.target.given(self.value(x), near)
            if not np.isfinite(self.points[x]).all():
                return np.nan, np.nan
            count = len(found.extinct)
            count = min(count, round(3 / self.tail)) if rough else count
            found = _simulate(self.process, self.points[x], count)
        value, error = self.studentise(found.estimate, found.covariance)
        pivots = (value - self.value(x)) / error
        pivots = np.sort(pivots[np.isfinite(pivots)])
        rank = int(self.tail * (len(pivots) + 1) + 1e-9)
        if not rank:
            return np.nan, np.nan
        if not rough:
            self.kept[x] = len(pivots) / np.count_nonzero(~found.extinct)
        return float(pivots[rank - 1]), float(pivots[-rank])

    def limits(self, name: str) -> Limits:
        bounds = self.target.bounds
        ends = find_ends(self.quantiles, *((each - self.estimate) / self.error for each in bounds))
        if any(end.outcome == "empty" for end in ends) or ends[0].x > ends[1].x:
            note = f"The grid bootstrap rejects every value of {name!r}, so the model is in doubt."
            return Limits(np.nan, np.nan, [note])
        found = [
            self.limit(end, f"The {side} limit of {name!r}", bound)
            for end, side, bound in zip(ends, ("lower", "upper"), bounds, strict=True)
        ]
        notes = [note for _, note in found if note]
        if any(end.broken for end in ends):
            notes.append(
                f"The accepted values of {name!r} come in pieces: the interval spans those that "
                "were found, and some values inside it are rejected."
            )
        if not ends[0].x <= 0 <= ends[1].x:
            notes.append(f"The estimate of {name!r} is so biased that its interval leaves it out.")
        return Limits(found[0][0], found[1][0], notes)

    def wall(self, x: float, side: float) -> float | None:
        """Return where the model ends, if that is before the next trial beyond `x`."""
        further = sorted((each for each in self.points if (each - x) * side > 0), key=abs)
        if not (further and self.target.is_undefined(outside := self.value(further[0]))):
            return None
        inside = self.value(x)
        for _ in range(10):
            middle = (inside + outside) / 2
            inside, outside = (
                (inside, middle) if self.target.is_undefined(middle) else (middle, outside)
            )
        return outside

    def limit(self, end: End, which: str, bound: float) -> tuple[float, str]:
        if end.outcome == "crossed":
            kept = self.kept[min(self.kept, key=lambda each: abs(each - end.x))]
            rough = f"{which} is rough: {100 - 100 * kept:.0f}% of the paths there had no fit."
            return self.value(end.x), rough if kept < 0.8 else ""
        if end.outcome == "lost":
            if np.isinf(bound) and (wall := self.wall(end.x, bound)) is not None:
                return wall, f"{which} is where the model ceases to be defined."
            return bound, (
                f"{which} was not found: too few paths could be simulated and fitted beyond "
                f"{self.value(end.x):.6g}. The interval is left open to {bound:g}."
            )
        if np.isinf(bound):
            return bound, f"{which} is infinite: the data rule out no value on that side."
        return bound, f"{which} is its bound, which the data do not rule out."
