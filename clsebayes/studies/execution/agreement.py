"""Whether results that were made elsewhere, or earlier, are those that this process gives."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from clsebayes.comparison.methods import FAILED
from clsebayes.comparison.outcome import NUMBERS
from clsebayes.studies.execution import paths
from clsebayes.studies.execution.work import perform
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import ANCHOR, Records, Task

Marks = NDArray[np.bool_]

# Two paths of the solver to one optimum end far closer than this many standard errors.
_CLOSE = 1e-3
# The same, in parts of the estimate, for a method that gives no error.
_DIGITS = 1e-6
# An end of an interval with Student's tails has a Monte Carlo error of about 3.5 / sqrt(ESS)
# deviations, and both runs have one.
_SAMPLING_ERRORS = 4 * 3.5 * np.sqrt(2)
_REPEATS = 2


def joined(parts: Sequence[Records]) -> Records:
    """Return the records of several tasks of one group as one."""
    return {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}


def computed(design: Design, tasks: Sequence[Task]) -> Records:
    """Return the records of tasks of one group, from data that are simulated anew."""
    paths.block.cache_clear()
    return joined([perform(design, task) for task in tasks])


def changes(
    design: Design, tasks: Sequence[Task], theirs: Records, ours: Records
) -> tuple[bool, Marks]:
    """Return whether the true values differ, and on (method, replicate) which results do.

    A function that draws without a seed never repeats itself, so it shows nothing.
    """
    truth, results = _other_truth(theirs, ours), differs(theirs, ours)
    for _ in range(_REPEATS):
        if truth or results.any():
            again = computed(design, tasks)
            truth = truth and not _other_truth(ours, again)
            results &= ~differs(ours, again).any(axis=1, keepdims=True)
    return truth, results


def disagreements(
    design: Design, tasks: Sequence[Task], theirs: Records, ours: Records
) -> list[str]:
    """Name what shows that the same clsebayes made `theirs` from another design.

    Another processor may tip a fit that fails or is flagged, so those count only as a majority.
    """
    truth, results = changes(design, tasks, theirs, ours)
    settled = results & (theirs["status"] != FAILED) & (theirs["flag"] == "").all(axis=1)
    shown = settled.any(axis=1) | (2 * results.sum(axis=1) > results.shape[1])
    arms = compress(design.members(tasks[0].batched), shown)
    return ["the true values"] * truth + [f"the results of {arm.label!r:.80}" for arm in arms]


def differs(before: Records, now: Records) -> Marks:
    """Mark, on (method, replicate), the results that are not the same."""
    # Draws are compared loosely, but the fit that they start from need not be.
    shifted = np.abs(_finite(before[ANCHOR]) - now[ANCHOR]) > _allowed(before, _CLOSE)
    tipped = (before["status"] == FAILED) != (now["status"] == FAILED)
    return moved(before, now, NUMBERS) | shifted.any(axis=1) | tipped


@np.errstate(all="ignore")
def moved(before: Records, now: Records, names: Sequence[str], least: float = _CLOSE) -> Marks:
    """Mark where one of `names` has moved by over `least` errors, and more than sampling would."""
    size = np.minimum(*(np.minimum(x["ess_bulk"], x["ess_tail"]) for x in (before, now)))
    allowed = _allowed(before, np.fmax(_SAMPLING_ERRORS / np.sqrt(size), least)[:, None])
    same = [np.isclose(before[x], now[x], rtol=0, atol=allowed, equal_nan=True) for x in names]
    return ~np.all(same, axis=(0, 2))


def _allowed(records: Records, errors: NDArray[np.float64] | float) -> NDArray[np.float64]:
    by_error = errors * _finite(records["se"])
    return np.nan_to_num(np.fmax(by_error, _DIGITS * np.abs(_finite(records["estimate"]))))


def _finite(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.isfinite(values), values, np.nan)


def _other_truth(before: Records, now: Records) -> bool:
    return not np.allclose(before["truth"], now["truth"], rtol=1e-9, atol=0, equal_nan=True)
