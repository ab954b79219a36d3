"""From measured causes to sentences, and to the interval that is to be believed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from clsebayes.comparison import causes
from clsebayes.comparison.causes import Case, Link
from clsebayes.comparison.methods import FAILED, OK, UNSOUND, Method, parse_method
from clsebayes.comparison.pairs import SHIFT, WIDTH
from clsebayes.diagnostics.optima import sentences
from clsebayes.estimation import flags


@dataclass(frozen=True)
class Finding:
    """One cause of disagreement or doubt. `alarm` is false for a difference that is no fault."""

    cause: str
    methods: tuple[str, ...]
    parameters: tuple[str, ...]
    sentence: str
    alarm: bool = True


class Judgement(NamedTuple):
    """The verdict, what it rests on, and by parameter the method to believe or an empty string."""

    verdict: str
    findings: tuple[Finding, ...]
    recommended: dict[str, str]


class _Cause(NamedTuple):
    heading: str
    advice: str
    alarm: bool = True


# In the order of the report.
_CAUSES = {
    "misfit": _Cause(
        "Misfit",
        "Estimators of one right model do not differ so much: check the mean and the law.",
    ),
    "variance": _Cause("Wrong variance", "Intervals that rely on it have the wrong width."),
    "doubtful variance": _Cause(
        "Doubtful variance", "An interval that does not rely on it is the safer."
    ),
    "weights": _Cause("Wrong weights", "Use that posterior only with a calibration."),
    "magnitude": _Cause("One factor", "Use the curvature or sandwich calibration."),
    "prior": _Cause("The prior", "Believe that posterior only as far as you believe its prior."),
    "weak information": _Cause(
        "Weak information",
        "The normal approximation fails there, and a posterior leans on its prior.",
    ),
    "bound": _Cause("A bound", "A symmetric interval does not hold so near a bound."),
    "threshold": _Cause(
        "A threshold",
        "No normal limit holds for it, and the estimators' other intervals take it as known.",
    ),
    "skewness": _Cause("Skewness", "A Wald interval cannot follow that shape."),
    "unexplained": _Cause(
        "Unexplained", "No measured cause accounts for it. Prefer the wider, or run a study."
    ),
    "few terms": _Cause("Few terms", "The wider interval is the safer.", alarm=False),
    "efficiency": _Cause("Efficiency", "That alone is no fault.", alarm=False),
    "nuisance": _Cause("The nuisance", "Each interval suits its own procedure.", alarm=False),
    "noise": _Cause("Chance", "Prefer it only if you doubt the variance.", alarm=False),
    "small effects": _Cause(
        "Small effects",
        "Several small differences add up, none of which matters alone.",
        alarm=False,
    ),
}
_OWN_FAULTS = ("misfit", "weights", "magnitude", "prior", "threshold")
_NOT_NORMAL = ("weak information", "bound", "skewness")

# The QLE needs the fewest assumptions for its efficiency, and the CLSE and the law come after it.
_PREFERENCE = tuple(
    parse_method(name)
    for estimator, posterior in (("qle", "quasi"), ("ee", ""), ("clse", "clse"), ("mle", "exact"))
    for name in (
        *(estimator + option for option in ("", "+profile", "+grid", "+bootstrap", "+robust")),
        *(f"bayes-{posterior}{x}" for x in ("", "+curvature", "+sandwich") if posterior),
    )
)


def listed(names: Iterable[str], most: int = 8) -> str:
    """Return names joined as in a sentence."""
    words = list(dict.fromkeys(names))
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _quoted(names: Iterable[str]) -> str:
    return listed(map(repr, names))


def judge(case: Case, optima: pd.DataFrame | None) -> Judgement:
    """Explain each disagreement, and choose an interval for each parameter."""
    links = list(causes.links(case)) if case.sound else []
    shown = {link.method.estimator == "mle" for link in links if link.cause == "variance"}
    # Once a variance is shown to be wrong, it and not chance explains the robust intervals.
    links = [
        link._replace(cause="variance", evidence="")
        if link.cause in ("doubtful variance", "noise")
        and (link.method.estimator == "mle") in shown
        else link
        for link in links
    ]
    doubts = list(_doubts(case, optima))
    found = [*_troubles(case), *doubts, *_undetermined(case)]
    for cause in _CAUSES:
        own = [link for link in links if link.cause == cause]
        # The stated variance and a law's are separate faults, as are the gains of each estimator.
        apart = cause in (*causes.OF_VARIANCE, "efficiency")
        for by_law in (False, True):
            group = [x for x in own if (apart and x.method.estimator == "mle") == by_law]
            found += [_finding(case, group)] if group else []
    recommended, wanted = {}, {}
    for name in case.runner.names:
        # A variance that fails for one parameter is not to be relied on for another.
        own = [x for x in links if x.parameter == name or x.cause in causes.OF_VARIANCE]
        recommended[name], wanted[name] = _choose(case, name, own)
    verdict = _verdict(case, found, recommended, wanted)
    if doubts and any(recommended.values()):
        verdict += " All of them assume the stated mean and this optimum, which are in doubt."
    return Judgement(verdict, tuple(found), recommended)


def _troubles(case: Case) -> Iterator[Finding]:
    """Yield a finding for each reason that a method failed or is unsound."""
    groups: dict[tuple[str, str], list[str]] = {}
    for found in case.outcomes.values():
        if found.status != OK:
            groups.setdefault((found.status, found.reason), []).append(found.method)
    for (status, reason), methods in groups.items():
        if status == FAILED:
            cause, sentence = "failure", f"No result from {listed(methods)}. {reason}"
        else:
            cause = "sampling"
            sentence = f"Sampling trouble: do not use the interval of {listed(methods)}. {reason}"
        yield Finding(cause, tuple(methods), case.runner.names, sentence)


def _doubts(case: Case, optima: pd.DataFrame | None) -> Iterator[Finding]:
    """Yield what casts doubt on every method alike, so that no disagreement would show it."""
    methods, names = tuple(each.name for each in case.sound), case.runner.names
    if failed := case.failed_checks("mean"):
        sentence = (
            f"Wrong mean: the residuals fail the check of {listed(failed)}. That biases every "
            "method alike, and no robust error or calibration repairs it."
        )
        yield Finding("mean", methods, names, sentence)
    if optima is not None and len(optima):
        yield Finding("rival", methods, names, f"Another optimum. {sentences(optima)[0]}")


def _undetermined(case: Case) -> Iterator[Finding]:
    names = tuple(x for x in case.runner.names if case.flag(case.root, x) == flags.UNDETERMINED)
    if names:
        sentence = (
            f"Weak information: the data do not determine {_quoted(names)}. The estimators give no "
            "interval, and a posterior's comes from its prior."
        )
        yield Finding("weak information", tuple(x.name for x in case.sound), names, sentence)


def _finding(case: Case, links: Sequence[Link]) -> Finding:
    """Describe the largest of the links that share a cause, and name the others."""
    worst = max(links, key=lambda x: (bool(x.evidence), x.method in case.outcomes, x.gap.size))
    cause, gap = _CAUSES[worst.cause], worst.gap
    ratio, shift = float(gap.width_ratio), float(gap.shift)
    parts = []
    if np.isinf(ratio) or ratio == 0:
        parts.append("is far wider" if ratio else "is far narrower")
    elif abs(np.log(ratio)) > np.log(WIDTH) / 2:
        parts.append(f"is {ratio:,.{2 if ratio < 10 else 0}f} times as wide")
    if np.isfinite(shift) and abs(shift) > SHIFT / 2:
        parts.append(f"lies {abs(shift):,.1f} standard errors {'higher' if shift > 0 else 'lower'}")
    sentence = (
        f"{cause.heading}: against {worst.parent.name}, the {worst.method.name} interval of "
        f"{worst.parameter!r} {' and '.join(parts) or 'is lopsided'}."
    )
    names = tuple(dict.fromkeys(link.parameter for link in links))
    methods = tuple(each.name for each in _concerned(case, links))
    extent = [listed(methods)] * (methods != (worst.method.name,))
    extent += [_quoted(names)] * (len(names) > 1)
    also = f"This concerns {', for '.join(filter(None, extent))}." * any(extent)
    words = " ".join(filter(None, [sentence, worst.evidence, cause.advice, also]))
    return Finding(worst.cause, methods, names, words, cause.alarm)


def _concerned(case: Case, links: Sequence[Link]) -> list[Method]:
    """Return the methods that were asked for and that the cause of `links` bears on."""
    direct = {link.method for link in links}
    if links[0].cause in causes.OF_VARIANCE:
        by_law = links[0].method.estimator == "mle"
        trusting = {x for x in case.sound if not x.robust and (x.estimator == "mle") == by_law}
        return [x for x in case.sound if x in trusting or (x.bayesian and x in direct)]
    return [x for x in case.sound if x in direct] or [
        x for x in case.sound if direct & {*case.lineage(x)}
    ]


def _choose(case: Case, name: str, links: Sequence[Link]) -> tuple[str, str]:
    """Return the first method that no finding speaks against, or else one that could be added."""
    if not case.sound or case.flag(case.root, name) == flags.UNDETERMINED:
        return "", ""
    if any(link.cause == "misfit" and link.method.base != "mle" for link in links):
        return "", ""
    wrong = {link.method.estimator == "mle" for link in links if link.cause in causes.OF_VARIANCE}
    curved = {
        link.method.estimator
        for link in links
        if link.cause in _NOT_NORMAL and (link.method.bayesian or link.method.option)
    }
    # With no posterior or profile of its own, an estimator takes the shape that another's shows.
    shaped = {x.estimator for x in case.sound if x.bayesian or x.kind != "wald"}
    if curved:
        curved |= {x.estimator for x in case.sound} - shaped
    blamed = {link.method for link in links if link.cause in _OWN_FAULTS}
    few = [link for link in links if link.cause == "few terms"]
    blamed |= {link.parent if link.gap.width_ratio > 1 else link.method for link in few}
    blamed |= {x.method for x in links if x.cause == "weak information" and x.method.bayesian}

    def stands(method: Method) -> bool:
        # A law builds on the stated variance, so it falls with it.
        if not method.robust and wrong & {False, method.estimator == "mle"}:
            return False
        if method.bayesian:
            return method not in blamed and Method(method.estimator) not in blamed - {case.root}
        # A flagged parameter has its profile interval under every name.
        symmetric = method.kind == "wald" and not case.flag(method, name)
        return method not in blamed and not (method.estimator in curved and symmetric)

    standing = {x: case.interval(x, name) for x in _PREFERENCE if x in case.sound and stands(x)}
    widths = {method: each.upper - each.lower for method, each in standing.items()}
    # Where nothing explains a difference, the narrower interval has no claim to be believed.
    unexplained = [widths.get(link.method, 0.0) for link in links if link.cause == "unexplained"]
    for method, width in widths.items():
        if width > max(unexplained, default=0.0) / WIDTH:
            return method.name, ""
    option = "robust" if wrong - {case.root.base != "mle"} else "profile" if curved else ""
    wanted = Method(case.root.base, option)
    if False in wrong and curved:
        wanted = Method("bayes-quasi", "curvature")
    return "", wanted.name * (wanted not in case.outcomes)


def _verdict(
    case: Case, found: Sequence[Finding], recommended: dict[str, str], wanted: dict[str, str]
) -> str:
    statuses = [each.status for each in case.outcomes.values()]
    if not case.sound:
        return "No method gave a sound interval."
    differences = [each for each in found if each.cause in _CAUSES]
    sound = f"{len(case.sound)}{' sound' * (len(case.sound) < len(statuses))} methods"
    if len(case.sound) == 1:
        parts = [f"There is no second sound method to compare with {case.sound[0].name}."]
    elif not differences:
        parts = [f"The {sound} agree."]
    elif not any(each.alarm for each in differences):
        parts = [f"The {sound} differ only in ways that are no fault."]
    else:
        headings = [_CAUSES[each.cause].heading.lower() for each in differences if each.alarm]
        parts = [f"The choice of method matters here ({listed(headings)})."]
    for status, words in ((UNSOUND, "failed the sampling diagnostics"), (FAILED, "gave no result")):
        if status in statuses:
            parts.append(f"{statuses.count(status)} of {len(statuses)} {words}.")

    def grouped(choice: dict[str, str]) -> str:
        methods = [each for each in dict.fromkeys(choice.values()) if each]
        if len(set(choice.values())) == 1:
            return "".join(methods)
        return "; ".join(f"{x} for {_quoted(n for n in choice if choice[n] == x)}" for x in methods)

    if chosen := grouped(recommended):
        parts.append(f"Believe {chosen}.")
    if lost := [name for name, method in recommended.items() if not method]:
        parts.append(f"No interval here can be trusted for {_quoted(lost)}.")
    if more := grouped({name: wanted[name] for name in lost}):
        parts.append(f"Add the method {more}.")
    if any(case.outcomes[method].warnings for method in case.sound):
        parts.append("The notes hold warnings.")
    return " ".join(parts)
