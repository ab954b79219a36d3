"""Which interval to recommend for each parameter, and which method is missing if none will do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clsebayes.comparison.methods import OK, Method
from clsebayes.comparison.pairs import WIDTH
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import FAR, UNSTABLE, Link
from clsebayes.estimation.flags import UNDETERMINED
from clsebayes.estimation.residuals import own_lags

NOT_NORMAL = ("weak information", "bound", "skewness")
_OWN_FAULTS = ("misfit", "weights", "magnitude", "prior", "threshold")

# With this mean of its pivot, a 95% interval misses on one side twice as often as it should. The
# fit understates persistence just where its interval misses, so total coverage shows it too late.
_OFF_CENTRE = 0.3
# The test of groups has little power, so the cluster interval is preferred long before an alarm.
_GROUPS_IN_DOUBT = 0.4

# The QLE needs the fewest assumptions for its efficiency, and the CLSE and the law come after it.
_PREFERENCE = tuple(
    method
    for estimator, posterior in (("qle", "quasi"), ("ee", ""), ("clse", "clse"), ("mle", "exact"))
    for method in (
        *(Method(estimator, x) for x in ("", "profile", "grid", "bootstrap", "robust", "cluster")),
        *(Method(f"bayes-{posterior}", x) for x in ("", "curvature", "sandwich", "cluster")),
    )
)


class Shortfall(NamedTuple):
    """Why the main Wald interval of a parameter does not hold, and the kinds that do.

    The first of `kinds` is the remedy, and "posterior" stands for any posterior. The gravest
    has the lowest `rank`.
    """

    rank: int
    kinds: tuple[str, ...]
    reason: str
    cause: str = "coverage"


class Choice(NamedTuple):
    """The method to believe, or else the one to add. Either may be missing."""

    believed: Method | None = None
    wanted: Method | None = None


def is_biased(case: Case) -> bool:
    """Say whether a check shows that every method estimates the wrong thing."""
    pooled = case.groups_differ and own_lags(case.main)
    return bool(pooled or case.failed_checks("mean"))


def shortfalls(case: Case) -> dict[str, Shortfall]:
    """Return those of each parameter that has one.

    If the mean is wrong, a simulation of it says little, so only an open interval counts.
    """
    if case.outcome(case.root).status != OK or case.groups_differ:
        return {}
    if case.main.random:
        return {}
    found = {name: each for name in case.names if (each := _shortfall(case, name))}
    return {x: each for x, each in found.items() if each.cause != "coverage" or not is_biased(case)}


def _shortfall(case: Case, name: str) -> Shortfall | None:
    if case.flag(case.root, name):
        return None  # it has its profile interval under every name
    by_shape = ("profile", "posterior", "grid")
    if case.main.problem.gaussian:
        return Shortfall(0, by_shape, "the noise in the process and in its observations look alike")
    covered = case.coverage.get(case.root, {}).get(name)
    short = covered is not None and covered.falls_short(case.prob)
    size, profile = 0.0, Method(case.root.base, "profile")
    if short or case.condition(name, "se factor") > UNSTABLE:
        gap = case.gap(profile, case.root, name)
        if gap.width_ratio > FAR:
            reach = "no limit on one side" if np.isinf(gap.width_ratio) else "only a distant limit"
            return Shortfall(0, ("profile", "grid"), f"the data give {reach}", "weak information")
        size = gap.size
    if abs(case.condition(name, "pivot mean")) > _OFF_CENTRE:
        return Shortfall(
            1, ("grid", "serial"), "so persistent or short a series biases the estimate"
        )
    if size > 1:
        return Shortfall(2, by_shape, "the fit worsens faster on one side than on the other")
    if short:
        return Shortfall(3, ("grid", "bootstrap"), "the estimate is not close to normal")
    return None


def choose(case: Case, name: str, links: Sequence[Link], shortfall: Shortfall | None) -> Choice:
    """Return the first method that no finding speaks against, or else one that could be added."""
    for method in case.vouched:
        sound = case.outcome(method).status == OK and name not in case.outcome(method).from_prior
        if sound and np.isfinite(_width(case, method, name)):
            return Choice(method)
    if not case.sound or case.flag(case.root, name) == UNDETERMINED or is_biased(case):
        return Choice()
    if any(link.cause == "misfit" and link.method.base != "mle" for link in links):
        return Choice()
    wrong, doubted = (
        {link.method.estimator == "mle" for link in links if link.cause == cause}
        for cause in ("variance", "doubtful variance")
    )
    curved = {
        link.method.estimator
        for link in links
        if link.cause in NOT_NORMAL and (link.method.bayesian or link.method.option)
    }
    # With no posterior or profile of its own, an estimator takes the shape that another's shows.
    shaped = {x.estimator for x in case.sound if x.bayesian or x.kind not in ("wald", "serial")}
    if curved:
        curved |= {x.estimator for x in case.sound} - shaped
    blamed = {link.method for link in links if link.cause in _OWN_FAULTS}
    few = [link for link in links if link.cause == "few terms"]
    blamed |= {link.parent if link.gap.width_ratio > 1 else link.method for link in few}
    blamed |= {x.method for x in links if x.cause == "weak information" and x.method.bayesian}

    def relies(method: Method, faults: set[bool]) -> bool:
        # A law builds on the stated variance, so it falls with it.
        return not method.robust and bool(faults & {False, method.estimator == "mle"})

    def stands(method: Method) -> bool:
        if (
            method in blamed
            or name in case.outcome(method).from_prior
            or np.isnan(_width(case, method, name))
        ):
            return False
        if case.groups_differ:
            return method.cov == "cluster"
        if relies(method, wrong):
            return False
        if shortfall and ("posterior" if method.bayesian else method.kind) not in shortfall.kinds:
            return False
        if method.bayesian:
            return Method(method.estimator) not in blamed - {case.root}
        covered = case.coverage.get(method, {}).get(name)
        if covered and covered.falls_short(case.prob):
            return False
        symmetric = method.kind == "wald" and not case.flag(method, name)
        return not (method.estimator in curved and symmetric)

    widths = {x: _width(case, x, name) for x in _PREFERENCE if x in case.sound and stands(x)}
    # Where nothing explains a difference, the narrower interval has no claim to be believed.
    unexplained = [widths.get(link.method, 0.0) for link in links if link.cause == "unexplained"]
    standing = [x for x, width in widths.items() if width > max(unexplained, default=0.0) / WIDTH]
    if not standing:
        misstated = bool(wrong - {case.root.base != "mle"})
        wanted = _wanted(case, misstated, bool(curved), shortfall)
        return Choice(None, None if wanted in case.outcomes else wanted)
    best = next((each for each in standing if not relies(each, doubted)), standing[0])
    if case.groups and case.groups.score.p_value < _GROUPS_IN_DOUBT:
        cluster = Method(best.estimator, "cluster")
        if cluster in standing and widths[cluster] > widths[best]:
            return Choice(cluster)
    serial = Method(case.root.base, "serial")
    if case.memory_in_doubt and serial in case.sound and stands(serial):
        symmetric = best.kind in ("wald", "grid") and not best.bayesian
        if symmetric and _width(case, serial, name) > widths[best]:
            return Choice(serial)
    return Choice(best)


def _width(case: Case, method: Method, name: str) -> float:
    found = case.interval(method, name)
    return found.upper - found.lower


def _wanted(
    case: Case, misstated: bool, curved: bool, shortfall: Shortfall | None
) -> Method | None:
    base = case.root.base
    if case.groups_differ:
        return Method(base, "cluster")
    if misstated and (curved or shortfall):
        follows = not shortfall or "posterior" in shortfall.kinds
        return Method("bayes-quasi", "curvature") if follows and base != "mle" else None
    if shortfall:
        return Method(base, shortfall.kinds[0])
    return Method(base, "robust" if misstated else "profile" if curved else "")
