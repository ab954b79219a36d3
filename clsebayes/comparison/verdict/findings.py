"""From what was measured to findings in sentences, the gravest first."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clsebayes.comparison.methods import FAILED, OK, Method, in_method_terms
from clsebayes.comparison.pairs import SHIFT, WIDTH
from clsebayes.comparison.verdict import causes
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import Link
from clsebayes.comparison.verdict.choice import Choice, Shortfall
from clsebayes.diagnostics.growth import LEVELS_OFF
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


class _Cause(NamedTuple):
    heading: str
    advice: str = ""
    alarm: bool = True


# A reader meets five headings. The causes under each are for programs.
MODEL, VARIANCE, SHAPE, METHOD, NO_FAULT = (
    "The model",
    "The variance",
    "Not normal",
    "One method",
    "No fault",
)
# The gravest first.
_CAUSES = {
    "groups": _Cause(MODEL),
    "mean": _Cause(MODEL),
    "misfit": _Cause(
        MODEL, "Estimators of one right model do not differ so much: check the mean and the law."
    ),
    "rival": _Cause(MODEL),
    "weak information": _Cause(
        SHAPE, "The normal approximation fails there, and a posterior leans on its prior."
    ),
    "coverage": _Cause(SHAPE),
    "variance": _Cause(VARIANCE, "Intervals that rely on it have the wrong width."),
    "bound": _Cause(SHAPE, "A symmetric interval does not hold so near a bound."),
    "threshold": _Cause(
        SHAPE, "No normal limit holds for it, and the estimators' other intervals take it as known."
    ),
    "skewness": _Cause(SHAPE, "A Wald interval cannot follow that shape."),
    "prior": _Cause(METHOD, "Believe that posterior only as far as you believe its prior."),
    "weights": _Cause(METHOD, "Use that posterior only with a calibration."),
    "magnitude": _Cause(METHOD, "Use the curvature or sandwich calibration."),
    "unexplained": _Cause(
        METHOD, "No measured cause accounts for it. Prefer the wider, or run a study."
    ),
    "external": _Cause(
        METHOD, "It was made elsewhere: look at its data, likelihood and priors, and its names."
    ),
    "sampling": _Cause(METHOD),
    "failure": _Cause(METHOD),
    "doubtful variance": _Cause(
        VARIANCE, "An interval that does not rely on it is the safer.", alarm=False
    ),
    "few terms": _Cause(NO_FAULT, "The wider interval is the safer.", alarm=False),
    "efficiency": _Cause(NO_FAULT, alarm=False),
    "nuisance": _Cause(NO_FAULT, "Each interval suits its own procedure.", alarm=False),
    "noise": _Cause(NO_FAULT, "Prefer it only if you doubt the variance.", alarm=False),
    "small effects": _Cause(
        NO_FAULT, "Several small differences add up, none of which matters alone.", alarm=False
    ),
}
_HARMLESS = {
    "few terms": "how the error in a variance is allowed for",
    "efficiency": "weighting the observations differently",
    "nuisance": "estimating the nuisance first",
    "noise": "chance",
    "small effects": "several small effects",
}


def heading(cause: str) -> str:
    """Return the heading that a cause comes under."""
    return _CAUSES[cause].heading if cause in _CAUSES else METHOD


def gravest_first(found: Iterable[Finding]) -> list[Finding]:
    """Return the alarms and then the other findings, each in the order of their harm."""
    place = {cause: at for at, cause in enumerate(_CAUSES)}
    return sorted(found, key=lambda each: (not each.alarm, place.get(each.cause, len(place))))


def for_reading(found: Sequence[Finding]) -> tuple[str, ...]:
    """Return the sentences, the gravest first, with one in all for what is no fault."""
    ordered = gravest_first(found)
    harmless = [each for each in ordered if heading(each.cause) == NO_FAULT]
    said = [each.sentence for each in ordered if each not in harmless]
    if harmless:
        methods = listed(name for each in harmless for name in each.methods)
        why = listed(_HARMLESS[each.cause] for each in harmless)
        said.append(f"{NO_FAULT}: other differences, in {methods}, come from {why}.")
    return tuple(said)


def listed(names: Iterable[str], most: int = 8) -> str:
    """Return names joined as in a sentence."""
    words = list(dict.fromkeys(names))
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quoted(names: Iterable[str]) -> str:
    """Return the names of parameters, joined as in a sentence."""
    return listed(map(repr, names))


def of_links(case: Case, links: Sequence[Link]) -> Iterator[Finding]:
    """Yield a finding for each cause of disagreement."""
    for cause in _CAUSES:
        own = [link for link in links if link.cause == cause]
        # The stated variance and a law's are separate faults, as are the gains of each estimator.
        apart = cause in (*causes.OF_VARIANCE, "efficiency")
        for by_law in (False, True):
            if group := [x for x in own if (apart and x.method.estimator == "mle") == by_law]:
                yield _finding(case, group)


def of_runs(case: Case) -> Iterator[Finding]:
    """Yield a finding for each reason that a method failed or is unsound."""
    groups: dict[tuple[str, str], list[str]] = {}
    for method, outcome in {**case.outcomes, **case.external}.items():
        if outcome.status != OK:
            groups.setdefault((outcome.status, outcome.reason), []).append(method.name)
    for (status, reason), methods in groups.items():
        if status == FAILED:
            cause, sentence = "failure", f"No result from {listed(methods)}. {reason}"
        else:
            cause = "sampling"
            sentence = f"Sampling trouble: do not use the interval of {listed(methods)}. {reason}"
        yield Finding(cause, tuple(methods), case.names, sentence)


def of_external(case: Case) -> Iterator[Finding]:
    """Yield a finding for each sound posterior made elsewhere that differs from the main fit."""
    for method, found in case.external.items():
        gaps = {name: case.gap(method, case.root, name) for name in case.names}
        links = [Link("external", "", method, case.root, *x) for x in gaps.items() if x[1].size > 1]
        if links and found.status == OK:
            yield _finding(case, links)


def of_model(case: Case) -> Iterator[Finding]:
    """Yield what casts doubt on every method alike, so that no disagreement would show it."""
    methods, names = tuple(each.name for each in case.sound), case.names
    if case.groups and case.groups.fails:
        pooled = tuple(each.name for each in case.sound if each.cov != "cluster")
        yield Finding("groups", pooled, names, in_method_terms(case.groups.advice))
    if failed := case.failed_checks("mean"):
        sentence = (
            f"{MODEL}: the residuals fail the check of {listed(each.label for each in failed)}. "
            "No robust error or posterior repairs a wrong mean. "
        )
        advice = dict.fromkeys(each.advice for each in failed[:3])
        yield Finding("mean", methods, names, sentence + " ".join(advice))
    if case.optima is not None and len(case.optima):
        yield Finding("rival", methods, names, f"Another optimum. {sentences(case.optima)[0]}")
    if lost := tuple(x for x in names if case.flag(case.root, x) == flags.UNDETERMINED):
        sentence = (
            f"{SHAPE}: the data do not determine {quoted(lost)}. The estimators give no "
            "interval, and a posterior's comes from its prior."
        )
        yield Finding("weak information", methods, lost, sentence)


def stalled(case: Case) -> tuple[str, ...]:
    """Return the parameters on which more data would add nothing, though they are determined."""
    known = {} if case.conditions is None else case.conditions.table["information"]
    return tuple(
        name
        for name in case.names
        if known.get(name) == LEVELS_OFF and case.flag(case.root, name) != flags.UNDETERMINED
    )


def explain(case: Case, shortfalls: Mapping[str, Shortfall]) -> str:
    """Say why Wald's intervals do not hold, by the gravest reason, and how often they cover."""
    gravest = min(shortfalls.values())
    names = [name for name, each in shortfalls.items() if each.kinds[0] == gravest.kinds[0]]
    reason = gravest.reason
    covered, prob = case.coverage.get(case.root, {}), case.prob
    shares = [covered[x].share for x in names if x in covered and covered[x].falls_short(prob)]
    measured = f" At the fitted model it covers {min(shares):.0%}." if shares else ""
    return f"Wald's interval does not hold for {quoted(names)}: {reason}.{measured}"


def of_shortfalls(
    case: Case, shortfalls: Mapping[str, Shortfall], choices: Mapping[str, Choice]
) -> Iterator[Finding]:
    """Yield a finding for each remedy of Wald's intervals that fall short.

    One that a recommended interval mends is no alarm, unless the data leave a parameter open.
    """
    for kind in dict.fromkeys(each.kinds[0] for each in sorted(shortfalls.values())):
        own = {name: each for name, each in shortfalls.items() if each.kinds[0] == kind}
        shortfall = min(own.values())
        mended = all(choices[name].believed for name in own)
        methods = tuple(
            each.name
            for each in case.sound
            if ("posterior" if each.bayesian else each.kind) not in shortfall.kinds
        )
        remedy = Method(case.root.base, shortfall.kinds[0]).name
        sentence = f"{explain(case, own)} {remedy} allows for that."
        if methods:
            sentence += f" The same fault is in {listed(methods)}."
        alarm = not mended or shortfall.cause != "coverage"
        yield Finding(shortfall.cause, methods, tuple(own), sentence, alarm)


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
    differs = "is lopsided" if gap.size > 0.5 else "is much the same"
    sentence = (
        f"{heading(worst.cause)}: against {worst.parent.name}, the {worst.method.name} interval of "
        f"{worst.parameter!r} {' and '.join(parts) or differs}."
    )
    names = tuple(dict.fromkeys(link.parameter for link in links))
    methods = tuple(each.name for each in _concerned(case, links))
    extent = [listed(methods)] * (methods != (worst.method.name,))
    extent += [quoted(names)] * (len(names) > 1)
    also = f"This concerns {', for '.join(filter(None, extent))}." * any(extent)
    words = " ".join(filter(None, [sentence, worst.evidence, cause.advice, also]))
    return Finding(worst.cause, methods, names, words, cause.alarm)


def _concerned(case: Case, links: Sequence[Link]) -> list[Method]:
    """Return the methods that were asked for and that the cause of `links` bears on."""
    direct = {link.method for link in links}
    if links[0].method.external:
        return [*direct]
    if links[0].cause in causes.OF_VARIANCE:
        by_law = links[0].method.estimator == "mle"
        trusting = {x for x in case.sound if not x.robust and (x.estimator == "mle") == by_law}
        return [x for x in case.sound if x in trusting or (x.bayesian and x in direct)]
    return [x for x in case.sound if x in direct] or [
        x for x in case.sound if direct & {*case.lineage(x)}
    ]
