"""Whether today's design gives the results that are stored in a study's folder.

No fingerprint sees all that a function may read, so stored replicates are always run again. Under
the installation that stored them, any difference is an edit of the design. Under another, the
fingerprints say nothing, and the kind of difference decides. Another model, other data or another
function moves the estimates or their errors in nearly every replicate. An improvement of ours moves
a few estimates, or mends a failure, or changes an interval or a posterior around the same fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clsebayes.comparison.methods import FAILED, Method
from clsebayes.studies.execution import agreement
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import Collection, Records, Task

# A posterior's median that has moved by this many deviations belongs to other data.
_ELSEWHERE = 0.5
# The replicates to run again in a scenario, where they are not solved as a block.
_SAMPLE, _SAMPLE_OF_POSTERIORS = 8, 3
# Where the fingerprints agree, the check may cost this long, or this share of the stored work.
_SECONDS, _SHARE = 3.0, 0.01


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


def edits(design: Design, stored: Collection) -> list[str]:
    """Name the results that differ from those which this installation stored.

    Each method runs again on each generator's data. Then, within a budget that the stored times
    give, so do the other scenarios, last first.

    Parameters
    ----------
    design
        The design as it is stated today, with the same fingerprints as `stored`.
    stored
        The results in the folder.

    Returns
    -------
    list of str
        What differs, in words.
    """
    seconds = np.nan_to_num(stored.records["seconds"])
    budget, seen = max(_SECONDS, _SHARE * seconds.sum()), set()
    for scenario in reversed(range(len(design.scenarios))):
        for batched in stored.missing:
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
                now = agreement.computed(design, tasks)
                if found := agreement.disagreements(design, tasks, before, now):
                    return found
    return []


def replay(design: Design, stored: Collection) -> Replay:
    """Run again some of every scenario's results that another installation stored.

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
            before = agreement.joined([stored.of(task) for task in tasks])
            now, members = agreement.computed(design, tasks), design.members(batched)
            truth, results = agreement.changes(design, tasks, before, now)
            if truth:
                changed.append("the true values")
                outdated.update(range(len(design.arms)))
            for row in np.flatnonzero(results.any(axis=1)).tolist():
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


def _of_method(records: Records, row: int) -> Records:
    return {name: x[[row]] for name, x in records.items() if name not in ("truth", "extinct")}


def _is_another(design: Design, place: int, before: Records, now: Records) -> bool:
    """Return whether a method's results have changed in a way that no improvement of ours would."""
    arm = design.arms[place]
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
