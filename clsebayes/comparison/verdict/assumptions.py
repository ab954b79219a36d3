"""What each method assumes, and what the checks say of each assumption."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from clsebayes.comparison.methods import Method
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import Link, p_text
from clsebayes.diagnostics import checks
from clsebayes.diagnostics.checks import Check
from clsebayes.estimation.residuals import own_lags
from clsebayes.inference.intervals import PLANNED

HOLDS, DOUBTFUL, FAILS, UNCHECKED = "holds", "doubtful", "fails", "unchecked"

MEAN, MEMORY = "the form of the mean", "no further lag or serial errors"
VARIANCE, LAW = "the stated variance", "the distribution"
ALIKE, EXACT = "groups that are alike", "observations without error"
OUTLIERS, UNCENSORED = "no outlying rows", "no censoring"
OPTIMUM, NORMAL = "a single optimum", "estimates that are near normal"

_OF_CHECKS = {
    checks.GROUPS: ALIKE,
    checks.OUTLIERS: OUTLIERS,
    checks.CENSORING: UNCENSORED,
    **dict.fromkeys((checks.NEXT_LAG, checks.SERIAL, checks.LAGS), MEMORY),
}


class Standing(NamedTuple):
    """What the data say of one assumption, and on what evidence."""

    status: str
    evidence: str = ""


Table = Mapping[str, Standing]


def tested_by(check: Check) -> str:
    """Return the assumption that a check tests."""
    return _OF_CHECKS.get(check.kind, VARIANCE if check.kind.startswith("variance") else MEAN)


def assumed_by(method: Method, case: Case) -> set[str]:
    """Return what must be true for the interval of `method` to hold, but for `NORMAL`."""
    own_law = method.estimator == "mle" and case.models_censoring
    spared = {
        MEMORY: method.kind in ("serial", "noise"),
        VARIANCE: method.robust or own_law,
        LAW: method.robust or method.estimator != "mle",
        ALIKE: method.cov == "cluster" or method.kind in PLANNED,
        EXACT: method.kind == "noise",
        UNCENSORED: own_law,
        MEAN: False,
    }
    return {assumption for assumption, is_spared in spared.items() if not is_spared}


def standings(case: Case, links: Sequence[Link], skewed: str) -> Table:
    """Return those of the assumptions that apply. `skewed` says why an estimate is not normal."""
    table = dict.fromkeys((MEAN, VARIANCE), Standing(UNCHECKED))
    if own_lags(case.main) and not case.main.problem.gaussian:
        table |= {MEMORY: Standing(UNCHECKED), EXACT: Standing(UNCHECKED)}
    failed = checks.failures(case.checks or ())
    by_assumption: dict[str, list[Check]] = {}
    for check in case.checks or ():
        by_assumption.setdefault(tested_by(check), []).append(check)
    for assumption, own in by_assumption.items():
        worst = min(own, key=lambda check: check.score.p_value / check.level)
        # A graver fault leaves its mark on other checks, which then say nothing of their own.
        status = FAILS if worst in failed else UNCHECKED if worst.fails else HOLDS
        table[assumption] = Standing(status, f"{worst.label}, {p_text(worst.score.p_value)}")
    for assumption, doubt in ((ALIKE, case.groups_in_doubt), (MEMORY, case.memory_in_doubt)):
        if doubt and table[assumption].status == HOLDS:
            table[assumption] = Standing(DOUBTFUL, f"{doubt.label}, {p_text(doubt.score.p_value)}")
    if any(method.estimator == "mle" for method in case.sound):
        table[LAW] = Standing(HOLDS, "its errors against the robust ones")
    for cause, status in (("doubtful variance", DOUBTFUL), ("variance", FAILS)):
        for link in (link for link in links if link.cause == cause):
            if (
                table.get(assumption := LAW if link.by_law else VARIANCE, Standing("")).status
                != FAILS
            ):
                table[assumption] = Standing(status, f"the robust error of {link.parameter!r}")
    if EXACT in table and case.exact:
        table[EXACT] = Standing(HOLDS, "as you state")
    elif EXACT in table and case.noise_matters:
        table[EXACT] = Standing(DOUBTFUL, "a fit that allows for errors reaches further")
    if case.optima is not None:
        table[OPTIMUM] = Standing(FAILS if len(case.optima) else HOLDS, "other starts")
    if case.main.converged and not case.main.random:
        table[NORMAL] = Standing(FAILS, skewed) if skewed else Standing(HOLDS)
    return table
