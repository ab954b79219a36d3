"""Whether today's code gives the results that other code stored in a study's folder.

A fingerprint follows the code of the built-in models, so it changes with any edit of this package
or of Python, and then cannot tell whether the user changed the design. Running some of the stored
replicates again can. Another model, other data or another function moves the estimates or their
errors in nearly every replicate. An improvement of ours moves a few estimates, or mends a failure,
or changes an interval or a posterior around the same fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clsebayes.comparison.methods import FAILED, Method
from clsebayes.studies.execution.work import perform
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import Collection, Records, Task

Marks = NDArray[np.bool_]

# Two paths of the solver to one optimum end far closer than this many standard errors.
_CLOSE = 1e-3
# The same, in parts of the estimate, for a method that gives no error.
_DIGITS = 1e-6
# Other draws from one posterior move an end of its interval by about 3 / sqrt(ESS) deviations.
_SAMPLING_ERRORS = 4 * 3.0
# A posterior's median that has moved by this many deviations belongs to other data.
_ELSEWHERE = 0.5
# The replicates to run again in a scenario, where they are not solved as a block.
_SAMPLE, _SAMPLE_OF_POSTERIORS = 8, 3


@dataclass(frozen=True)
class Replay:
    """What running stored replicates again has shown.

    Attributes
    ----------
    changed
        The parts of the design that are not those of the stored results, in words.
    outdated
        The places of the methods for which any result has changed.
    """

    changed: tuple[str, ...]
    outdated: tuple[int, ...]


def replay(design: Design, stored: Collection) -> Replay:
    """Run some stored replicates of every scenario and method again, and compare the results.

    Parameters
    ----------
    design
        The design as it is stated today, with the same arrangement as `stored`.
    stored
        The results in the folder.

    Returns
    -------
    Replay
        What differs, if anything.
    """
    changed: list[str] = []
    outdated: set[int] = set()
    for scenario in range(len(design.scenarios)):
        for batched in stored.missing:
            if not (tasks := list(_sample(design, stored, scenario, batched))):
                continue
            before = _joined([stored.of(task) for task in tasks])
            now = _joined([perform(design, task) for task in tasks])
            members = design.members(batched)
            if not np.allclose(before["truth"], now["truth"], rtol=1e-9, atol=0, equal_nan=True):
                changed.append("the true values")
                outdated.update(range(len(design.arms)))
            differs = _differs(before, now)
            if differs.any() and not batched:
                # A function that draws without a seed never repeats itself, so it shows nothing.
                differs &= ~_differs(now, _joined([perform(design, task) for task in tasks]))
            for row in np.flatnonzero(differs.any(axis=1)).tolist():
                old, new = (_of_method(each, row) for each in (before, now))
                outdated.add(members[row])
                if _is_another(design, members[row], old, new):
                    changed.append(f"the results of {design.arms[members[row]].label!r:.80}")
    return Replay(tuple(dict.fromkeys(changed)), tuple(sorted(outdated)))


def _sample(design: Design, stored: Collection, scenario: int, batched: bool) -> Iterator[Task]:
    """Yield the first stored replicates with results, and the first in which a method failed."""
    members, size = design.members(batched), design.block_size(scenario)
    present = ~stored.missing[batched][scenario]
    fitted = np.isfinite(stored.records["estimate"][scenario, members]).any(axis=1)
    failed = stored.records["status"][scenario, members] == FAILED
    slow = any(design.arms[at].bayesian for at in members)
    count = _SAMPLE_OF_POSTERIORS if slow else _SAMPLE
    marked = (present, *fitted, failed.any(axis=0))
    numbers = sorted({x for marks in marked for x in np.flatnonzero(marks)[:count].tolist()})
    if not batched:
        yield from (Task(scenario, False, each, each + 1) for each in numbers)
        return
    for block in sorted({each // size for each in numbers}):
        inside = present[block * size : (block + 1) * size]
        edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)) + block * size
        yield from (Task(scenario, True, *ends) for ends in edges.reshape(-1, 2).tolist())


def _joined(parts: list[Records]) -> Records:
    return {name: np.concatenate([each[name] for each in parts], axis=-1) for name in parts[0]}


def _of_method(records: Records, row: int) -> Records:
    return {name: x[[row]] for name, x in records.items() if name not in ("truth", "extinct")}


def _differs(before: Records, now: Records) -> Marks:
    """Mark, on (method, replicate), the results that are not the same."""
    moved = _moved(before, now, ("estimate", "se", "lower", "upper"))
    return moved | ((before["status"] == FAILED) != (now["status"] == FAILED))


@np.errstate(all="ignore")
def _moved(before: Records, now: Records, names: tuple[str, ...], least: float = _CLOSE) -> Marks:
    """Mark where one of `names` has moved by over `least` errors, and more than sampling would."""
    size = np.minimum(*(np.minimum(x["ess_bulk"], x["ess_tail"]) for x in (before, now)))
    share = np.fmax(_SAMPLING_ERRORS / np.sqrt(size), least)[:, None]
    allowed = np.fmax(
        share * np.where(np.isfinite(before["se"]), before["se"], 0),
        _DIGITS * np.abs(before["estimate"]),
    )
    same = [np.isclose(before[x], now[x], rtol=0, atol=allowed, equal_nan=True) for x in names]
    return ~np.all(same, axis=(0, 2))


def _is_another(design: Design, place: int, before: Records, now: Records) -> bool:
    """Return whether a method's results have changed in a way that no improvement of ours would."""
    arm = design.arms[place]
    if not isinstance(arm.method, Method):
        moved = _differs(before, now)
        counted = moved | np.isfinite(before["estimate"]).any(axis=1)
        return bool(2 * moved.sum() > counted.sum())
    if not arm.bayesian:
        moved = _moved(before, now, ("estimate", "se"))
    elif any(
        isinstance(x.method, Method) and not x.bayesian and x.model is arm.model
        for x in design.arms
    ):
        return False  # that estimator is the better witness
    else:
        moved = _moved(before, now, ("estimate",), _ELSEWHERE)
    counted = np.isfinite(before["estimate"]).any(axis=1) & (before["flag"] == "").all(axis=1)
    return bool(2 * (moved & counted).sum() > counted.sum())
