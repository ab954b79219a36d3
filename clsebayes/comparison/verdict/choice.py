"""Which interval to recommend for each parameter, and which method is missing if none will do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clsebayes.comparison.methods import OK, Method
from clsebayes.comparison.pairs import WIDTH
from clsebayes.comparison.verdict.assumptions import (
    DOUBTFUL,
    FAILS,
    LAW,
    MEMORY,
    VARIANCE,
    Table,
    assumed_by,
)
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import FAR, Link
from clsebayes.estimation.flags import UNDETERMINED
from clsebayes.inference import bootstrap, default, thresholds
from clsebayes.inference.intervals import PLANNED
from clsebayes.models.refusals import Feature

NOT_NORMAL = ("weak information", "bound", "skewness")
_SLIGHT = 0.25
"""In standard errors: a shift that takes about one point from the coverage."""
_OWN_FAULTS = ("misfit", "weights", "magnitude", "prior", "threshold")

# The QLE needs the fewest assumptions for its efficiency, and the CLSE and the law come after it.
_PREFERENCE = tuple(
    method
    for estimator, posterior in (("qle", "quasi"), ("ee", ""), ("clse", "clse"), ("mle", "exact"))
    for method in (
        *(Method(estimator, x) for x in ("", "profile", "grid", "bootstrap", "robust")),
        *(Method(estimator, x) for x in ("auto", "cluster", "serial", "noise")),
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
        kind = "posterior" if method.bayesian else method.kind
        return kind in self.kinds or kind in PLANNED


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
    main, (_, error, lower, upper) = case.main, case.interval(case.root, name)
    if abs(bootstrap.bias_beside_smooths(main)[main.names.index(name)]) > _SLIGHT * error:
        return Shortfall(1, ("auto",), "a smooth biases the coefficient of a lag")
    if main.problem.searched:
        names, least, most = thresholds.span(main, case.prob, "model")
        at = names.index(name)
        if max(lower - least[at], most[at] - upper) > 2 * _SLIGHT * error:
            return Shortfall(0, ("auto", "posterior"), "it takes the threshold as known")
    by_shape = ("profile", "posterior", "grid")
    if case.main.model._traits.gaussian:
        return Shortfall(0, by_shape, default.TWO_NOISES)
    short, size = case.short_coverage(case.root, name), 0.0
    if short or case.condition(name, "se factor") > default.UNSTABLE:
        gap = case.gap(Method(case.root.base, "profile"), case.root, name)
        if gap.width_ratio > FAR:
            reach = "no limit on one side" if np.isinf(gap.width_ratio) else "only a distant limit"
            return Shortfall(0, ("profile", "grid"), f"the data give {reach}", "weak information")
        size = gap.size
    if default.plan_of(case.main, "model").reasons.get(name) == default.BIASED:
        return Shortfall(1, ("grid", "serial"), default.BIASED)
    if size > 1:
        return Shortfall(2, by_shape, default.CURVED)
    return Shortfall(3, ("grid", "bootstrap"), "the estimate is not near normal") if short else None


def choose(
    case: Case, name: str, links: Sequence[Link], table: Table, shortfall: Shortfall | None
) -> Choice:
    """Return the method that assumes nothing that fails and least in doubt, or else one to add."""
    sound = case.sound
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
    failing, doubted = ({x for x in table if table[x].status == y} for y in (FAILS, DOUBTFUL))
    if not sound or case.flag(case.root, name) == UNDETERMINED or case.bias or misfit:
        return Choice()
    doubted -= {VARIANCE, LAW} - {
        LAW if x.by_law else VARIANCE for x in links if x.cause == "doubtful variance"
    }
    skewed = [link.method for link in links if link.cause in NOT_NORMAL]
    if curved := {method.estimator for method in skewed if method.bayesian or method.option}:
        # With no posterior or profile of its own, an estimator takes the shape of another's.
        shaped = {x.estimator for x in sound if x.bayesian or x.kind not in ("wald", "serial")}
        curved |= {method.estimator for method in sound} - shaped
    blamed = {link.method for link in links if link.cause in _OWN_FAULTS}
    few = [link for link in links if link.cause == "few terms"]
    blamed |= {link.parent if link.gap.width_ratio > 1 else link.method for link in few}
    blamed |= {x.method for x in links if x.cause == "weak information" and x.method.bayesian}

    def stands(method: Method) -> bool:
        if np.isnan(widths.get(method, np.nan)) or assumed_by(method, case) & failing:
            return False
        if case.groups_differ or case.models_censoring:
            return True
        if method in blamed or (shortfall and not shortfall.spares(method)):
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
        wanted = _wanted(
            case,
            bool(failing & assumed_by(case.root, case) & {VARIANCE, LAW}),
            bool(curved),
            shortfall,
        )
        return Choice(None, None if wanted in case.outcomes else wanted)
    # A doubt is a reason to be safer, and never to be narrower.
    safer = [x for x in standing if x.kind != "serial" or MEMORY in doubted]
    safer = [x for x in safer if x is standing[0] or widths[x] > widths[standing[0]]] or standing
    fewest = min(len(assumed_by(method, case) & doubted) for method in safer)
    best = [method for method in safer if len(assumed_by(method, case) & doubted) == fewest]
    kinds = {frozenset(assumed_by(method, case) & doubted): method for method in reversed(best)}
    return Choice(max(kinds.values(), key=widths.__getitem__))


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
