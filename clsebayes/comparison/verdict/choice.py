"""Which interval to recommend for each parameter, and which method is missing if none will do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clsebayes.comparison.methods import OK, Method
from clsebayes.comparison.pairs import WIDTH
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import FAR, OF_VARIANCE, UNSTABLE, Link
from clsebayes.estimation.flags import UNDETERMINED
from clsebayes.models.refusals import Feature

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

    def spares(self, method: Method) -> bool:
        """Say whether `method` is of a kind that holds."""
        return ("posterior" if method.bayesian else method.kind) in self.kinds


class Choice(NamedTuple):
    """The method to believe, or else the one to add. Either may be missing."""

    believed: Method | None = None
    wanted: Method | None = None


def shortfalls(case: Case) -> dict[str, Shortfall]:
    """Return those of each parameter that has one.

    If the mean is wrong, a simulation of it says little, so only an open interval counts.
    """
    if case.outcome(case.root).status != OK or case.groups_differ or case.main.random:
        return {}
    faults = {name: fault for name in case.names if (fault := _shortfall(case, name))}
    return {name: x for name, x in faults.items() if x.cause != "coverage" or not case.bias}


def _shortfall(case: Case, name: str) -> Shortfall | None:
    if case.flag(case.root, name):
        return None  # it has its profile interval under every name
    by_shape = ("profile", "posterior", "grid")
    if case.main.problem.gaussian:
        return Shortfall(0, by_shape, "the noise in the process and in its observations look alike")
    short, size = case.short_coverage(case.root, name), 0.0
    if short or case.condition(name, "se factor") > UNSTABLE:
        gap = case.gap(Method(case.root.base, "profile"), case.root, name)
        if gap.width_ratio > FAR:
            reach = "no limit on one side" if np.isinf(gap.width_ratio) else "only a distant limit"
            return Shortfall(0, ("profile", "grid"), f"the data give {reach}", "weak information")
        size = gap.size
    if abs(case.condition(name, "pivot mean")) > _OFF_CENTRE:
        return Shortfall(1, ("grid", "serial"), "a persistent or short series biases the estimate")
    if size > 1:
        return Shortfall(2, by_shape, "the fit worsens faster on one side than on the other")
    return Shortfall(3, ("grid", "bootstrap"), "the estimate is not near normal") if short else None


def choose(case: Case, name: str, links: Sequence[Link], shortfall: Shortfall | None) -> Choice:
    """Return the first method that no finding speaks against, or else one that could be added."""
    sound, base = case.sound, case.root.base
    widths = {
        method: case.interval(method, name).width
        for method in (*case.vouched, *sound)
        if case.outcome(method).status == OK and name not in case.outcome(method).from_prior
    }
    for method in case.vouched:
        if np.isfinite(widths.get(method, np.nan)):
            return Choice(method)
    if case.groups_differ and name in case.spreads:
        return Choice()  # no cluster interval mends a spread
    misfit = any(link.cause == "misfit" and link.method.base != "mle" for link in links)
    if not sound or case.flag(case.root, name) == UNDETERMINED or case.bias or misfit:
        return Choice()
    wrong, doubted = ({x.by_law for x in links if x.cause == cause} for cause in OF_VARIANCE)
    skewed = [link.method for link in links if link.cause in NOT_NORMAL]
    if curved := {method.estimator for method in skewed if method.bayesian or method.option}:
        # With no posterior or profile of its own, an estimator takes the shape of another's.
        shaped = {x.estimator for x in sound if x.bayesian or x.kind not in ("wald", "serial")}
        curved |= {method.estimator for method in sound} - shaped
    blamed = {link.method for link in links if link.cause in _OWN_FAULTS}
    few = [link for link in links if link.cause == "few terms"]
    blamed |= {link.parent if link.gap.width_ratio > 1 else link.method for link in few}
    blamed |= {x.method for x in links if x.cause == "weak information" and x.method.bayesian}

    def relies(method: Method, faults: set[bool]) -> bool:
        # A law builds on the stated variance, so it falls with it.
        return not method.robust and bool(faults & {False, method.estimator == "mle"})

    def stands(method: Method) -> bool:
        if method in blamed or np.isnan(widths.get(method, np.nan)):
            return False
        if case.groups_differ:
            return method.cov == "cluster"
        if relies(method, wrong) or (shortfall and not shortfall.spares(method)):
            return False
        if method.bayesian:
            return Method(method.estimator) not in blamed - {case.root}
        symmetric = method.kind == "wald" and not case.flag(method, name)
        return not (case.short_coverage(method, name) or (method.estimator in curved and symmetric))

    standing = list(filter(stands, _PREFERENCE))
    # Where nothing explains a difference, the narrower interval has no claim to be believed.
    odd = [widths[x.method] for x in links if x.cause == "unexplained" and x.method in standing]
    standing = [method for method in standing if widths[method] > max(odd, default=0.0) / WIDTH]
    if not standing:
        wanted = _wanted(case, bool(wrong - {base != "mle"}), bool(curved), shortfall)
        return Choice(None, None if wanted in case.outcomes else wanted)
    best = next((method for method in standing if not relies(method, doubted)), standing[0])
    cluster, serial = Method(best.estimator, "cluster"), Method(base, "serial")
    in_doubt = case.groups and case.groups.score.p_value < _GROUPS_IN_DOUBT
    if in_doubt and cluster in standing and widths[cluster] > widths[best]:
        return Choice(cluster)
    plain = best.kind in ("wald", "grid") and not best.bayesian
    if case.memory_in_doubt and plain and stands(serial) and widths[serial] > widths[best]:
        return Choice(serial)
    return Choice(best)


def _wanted(case: Case, misstated: bool, curved: bool, fault: Shortfall | None) -> Method | None:
    base = case.root.base
    if case.groups_differ:
        return Method(base, "cluster") if case.main.allows(Feature.CLUSTER) else None
    if misstated and (curved or fault):
        follows = not fault or "posterior" in fault.kinds
        return Method("bayes-quasi", "curvature") if follows and base != "mle" else None
    if fault:
        return Method(base, fault.kinds[0])
    return Method(base, "robust" if misstated else "profile" if curved else "")
