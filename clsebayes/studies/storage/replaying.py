"""Whether today's design gives the results that are stored in a study's folder.

No fingerprint sees all that a function may read, so stored replicates are always run again. Under
the installation that stored them, any difference is an edit of the design. Under another, the
fingerprints say nothing, and the kind of difference decides. Another model, other data or another
function moves the estimates or their errors in nearly every replicate. An improvement of ours moves
a few estimates, or mends a failure, or changes an interval or a posterior around the same fit.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from clsebayes.comparison.methods import FAILED, Method
from clsebayes.studies.execution import agreement
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import Collection, Records, Task

# A posterior's median that has moved by this many deviations belongs to other data.
_ELSEWHERE = 0.5
# The replicates to run again in a scenario, where they are not solved as a block.
_SAMPLE, _SAMPLE_OF_POSTERIORS = 8, 3
# Where the fingerprints agree, the check may cost this long, or this share of the stored work.
_SECONDS, _SHARE = 3.0, 0.01


def edits(design: Design, stored: Collection) -> list[str]:
    """Name the results that differ from those which this installation stored."""
    budget = max(_SECONDS, _SHARE * np.nansum(stored.records["seconds"]))
    differences = (agreement.disagreements(design, *x) for x in _run_again(design, stored, budget))
    return next(filter(None, differences), [])


def replay(design: Design, stored: Collection) -> tuple[list[str], list[Arm]]:
    """Run again some of every scenario's results that another installation stored.

    Return in words the parts of the design that are not those of the stored results, and the
    methods for which any result has changed.
    """
    changed: list[str] = []
    outdated: set[Arm] = set()
    for tasks, before, now in _run_again(design, stored, np.inf):
        truth, results = agreement.changes(design, tasks, before, now)
        if truth:
            changed.append("the true values")
            outdated.update(design.arms)
        for row in np.flatnonzero(results.any(axis=1)).tolist():
            outdated.add(arm := design.arms[design.members(tasks[0].batched)[row]])
            if _is_another(design, arm, _of_method(before, row), _of_method(now, row)):
                changed.append(f"the results of {arm.label!r:.80}")
    return list(dict.fromkeys(changed)), [arm for arm in design.arms if arm in outdated]


def _run_again(
    design: Design, stored: Collection, budget: float
) -> Iterator[tuple[list[Task], Records, Records]]:
    """Yield some tasks of a scenario, with their stored records and today's.

    Each method runs on each generator's data. Then, within a `budget` of stored seconds, so do the
    other scenarios, last first.
    """
    seconds, seen = np.nan_to_num(stored.records["seconds"]), set()
    for scenario, batched in product(reversed(range(len(design.scenarios))), stored.missing):
        members, kind = design.members(batched), (design.first_alike[scenario], batched)
        if budget <= 0 and kind in seen:
            continue
        tasks: list[Task] = []
        shown = np.zeros(len(members), dtype=bool)
        for task in _sample(design, stored, scenario, batched):
            fitted = np.isfinite(stored.of(task)["estimate"]).any(axis=(1, 2))
            if budget > 0 or not tasks or (fitted & ~shown).any():
                tasks.append(task)
                shown |= fitted
                budget -= seconds[scenario, members, task.first : task.stop].sum()
        if tasks:
            seen.add(kind)
            before = agreement.joined([stored.of(task) for task in tasks])
            yield tasks, before, agreement.computed(design, tasks)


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


def _of_method(records: Records, row: int) -> Records:
    return {name: x[[row]] for name, x in records.items() if name not in ("truth", "extinct")}


def _is_another(design: Design, arm: Arm, before: Records, now: Records) -> bool:
    """Return whether a method's results have changed in a way that no improvement of ours would."""
    if not isinstance(arm.method, Method):
        moved = agreement.differs(before, now)
        counted = moved | np.isfinite(before["estimate"]).any(axis=1)
        return bool(2 * moved.sum() > counted.sum())
    if not arm.bayesian:
        moved = agreement.moved(before, now, ("estimate", "se"))
    elif any(
        isinstance(x.method, Method) and not x.bayesian and x.model is arm.model
        for x in design.arms
    ):
        return False  # that estimator is the better witness
    else:
        moved = agreement.moved(before, now, ("estimate",), _ELSEWHERE)
    counted = np.isfinite(before["estimate"]).any(axis=1) & (before["flag"] == "").all(axis=1)
    return bool(2 * (moved & counted).sum() > counted.sum())
