"""Whether a design may continue the study in a folder.

No fingerprint sees all that a function may read, so stored replicates are always run again. Under
the installation that stored them, any difference is an edit of the design. Under another, the
fingerprints say nothing, and the kind of difference decides. Another model, other data or another
function moves the estimates or their errors in nearly every replicate. An improvement of ours moves
a few estimates, or mends a failure, or changes an interval or a posterior around the same fit.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from clsebayes.comparison.methods import FAILED
from clsebayes.reporting.output import OutputError, PathName
from clsebayes.studies.execution import agreement, work
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.fingerprint import of_installation
from clsebayes.studies.records import Collection, Layout, Records, Task, spans
from clsebayes.studies.storage import store

# A posterior's median that has moved by this many deviations belongs to other data.
_ELSEWHERE = 0.5
# The replicates to run again in a scenario, where they are not solved as a block.
_SAMPLE, _SAMPLE_OF_POSTERIORS = 8, 3
# Under the same installation, the check may cost this long, or this share of the stored work.
_SECONDS, _SHARE = 3.0, 0.01


def check_design(folder: PathName, header: store.Header, design: Design) -> list[Arm]:
    """Refuse a folder of another design, and return the methods whose results are outdated."""

    def refuse(changes: list[str], when: str = "") -> None:
        if changes:
            raise OutputError(
                f"{folder} holds a study of another design. What differs: "
                f"{', '.join(dict.fromkeys(changes))}{when}. Choose another folder, or restore the "
                "design and all that its functions read; only the number of replicates may change."
            )

    upgraded = header.installation != of_installation()
    edited = [name for name, x in design.fingerprints.items() if header.fingerprints.get(name) != x]
    before, now = _stated(header.layout), _stated(design.layout)
    changes = [name for name in now if before[name] != now[name]]
    refuse(changes + (_changed_options(header.layout, design) if upgraded and edited else edited))
    with work.isolated():  # a damaged file is reported when the study reads it
        stored = store.read_collection(folder, header)
    budget = np.inf if upgraded else max(_SECONDS, _SHARE * np.nansum(stored.records["seconds"]))
    outdated: set[Arm] = set()
    for tasks in _samples(design, stored, budget):
        old = agreement.joined([stored.of(task) for task in tasks])
        new = agreement.computed(design, tasks)
        if not upgraded:
            refuse(agreement.disagreements(design, tasks, old, new), ", when they are run again")
            continue
        truth, results = agreement.changes(design, tasks, old, new)
        if truth:
            changes.append("the true values")
            outdated.update(design.arms)
        for row, arm in enumerate(design.members(tasks[0].batched)):
            if results[row].any():
                outdated.add(arm)
                if _is_another(design, arm, row, old, new):
                    changes.append(f"the results of {arm.label!r:.80}")
    refuse(changes if edited else [])
    return [arm for arm in design.arms if arm in outdated]


def _stated(layout: Layout) -> dict[str, object]:
    """Return the parts of a design that any version can compare. Labels may change."""
    return {
        "the seed": layout.seed,
        "prob": layout.prob,
        "given_survival": layout.given_survival,
        "n": {settings.get("n") for settings in layout.scenarios},
        "the settings or the arrangement of the scenarios, methods or parameters": [
            [settings | {"name": ""} for settings in layout.scenarios],
            [(method["label"], method["batched"]) for method in layout.methods],
            layout.parameters,
        ],
    }


def _changed_options(before: Layout, design: Design) -> list[str]:
    """Name the built-in methods whose options read differently, as a new prior's would.

    Earlier releases also listed options that the method did not use. They left out the study's own
    `by`, which shows in the names of the parameters.
    """
    stored = {method["label"]: method["about"] for method in before.methods}

    def in_effect(arm: Arm, about: str) -> set[str]:
        names = {part: part.partition(" = ")[0] for part in about.split("; ")}
        return {part for part, name in names.items() if name != "by" and arm.uses(name)}

    return [
        f"the model or the options of {arm.label!r:.80}"
        for arm in design.arms
        if in_effect(arm, stored.get(arm.label, arm.describe())) != in_effect(arm, arm.describe())
    ]


def _samples(design: Design, stored: Collection, budget: float) -> Iterator[list[Task]]:
    """Yield the tasks to run again, for one scenario and group of methods at a time.

    Each method runs on each generator's data. Then, within a `budget` of stored seconds, so do the
    other scenarios, last first.
    """
    seen = set()
    for scenario, batched in product(reversed(range(len(design.scenarios))), stored.missing):
        kind = design.first_alike[scenario], batched
        if budget <= 0 and kind in seen:
            continue
        tasks: list[Task] = []
        shown = np.zeros(len(design.members(batched)), dtype=bool)
        for task in _telling(design, stored, scenario, batched):
            records = stored.of(task)
            fitted = np.isfinite(records["estimate"]).any(axis=(1, 2))
            if budget > 0 or not tasks or (fitted & ~shown).any():
                tasks.append(task)
                shown |= fitted
                budget -= np.nansum(records["seconds"])
        if tasks:
            seen.add(kind)
            yield tasks


def _telling(design: Design, stored: Collection, scenario: int, batched: bool) -> Iterator[Task]:
    """Yield the first stored replicates with results, and the first in which a method failed."""
    members, present = design.layout.members(batched), ~stored.missing[batched][scenario]
    fitted = np.isfinite(stored.records["estimate"][scenario, members]).any(axis=1)
    failed = (stored.records["status"][scenario, members] == FAILED).any(axis=0)
    slow = any(arm.bayesian for arm in design.members(batched))
    count = _SAMPLE_OF_POSTERIORS if slow else _SAMPLE
    numbers = [x for marks in (present, *fitted, failed) for x in np.flatnonzero(marks)[:count]]
    size = design.block_size(scenario) if batched else 1
    for first in sorted({int(number - number % size) for number in numbers}):
        for span in spans(present[first : first + size], first):
            yield Task(scenario, batched, *span)


def _is_another(design: Design, arm: Arm, row: int, old: Records, new: Records) -> bool:
    """Return whether a method's results have changed in a way that no improvement of ours would."""
    counted = np.isfinite(old["estimate"][row]).any(axis=0)
    if callable(arm.method):
        moved = agreement.differs(old, new)[row]
        return bool(2 * moved.sum() > (moved | counted).sum())
    if arm.groupings:
        return False  # earlier releases estimated random effects in another way
    if not arm.bayesian:
        moved = agreement.moved(old, new, ("estimate", "se"))[row]
    elif any(x.model is arm.model and not (callable(x.method) or x.bayesian) for x in design.arms):
        return False  # that estimator is the better witness
    else:
        moved = agreement.moved(old, new, ("estimate",), _ELSEWHERE)[row]
    counted &= (old["flag"][row] == "").all(axis=0)
    return bool(2 * (moved & counted).sum() > counted.sum())
