"""From what was measured to findings in sentences, the gravest first."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from clsebayes.comparison.methods import FAILED, OK, UNSOUND, Method, in_method_terms
from clsebayes.comparison.pairs import SHIFT, WIDTH
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import OF_VARIANCE, Link
from clsebayes.comparison.verdict.choice import Choice, Shortfall
from clsebayes.diagnostics.checks import CENSORING, GROUPS, OUTLIERS, Check
from clsebayes.diagnostics.optima import sentences
from clsebayes.estimation.flags import UNDETERMINED


@dataclass(frozen=True)
class Finding:
    """One cause of disagreement or doubt. `alarm` is false for a difference that is no fault."""

    cause: str
    methods: tuple[str, ...]
    parameters: tuple[str, ...]
    sentence: str
    alarm: bool = True


# A reader meets five headings. The causes under each are for programs.
MODEL, VARIANCE, SHAPE = "The model", "The variance", "Not normal"
METHOD, NO_FAULT = "One method", "No fault"
# The heading and the advice of each cause, the gravest first.
_CAUSES = {
    "groups": (MODEL, ""),
    "mean": (MODEL, ""),
    "censoring": (MODEL, ""),
    "outliers": (MODEL, ""),
    "misfit": (MODEL, "Estimators of a right model differ less: check the mean and the law."),
    "rival": (MODEL, ""),
    "weak information": (SHAPE, "No normal limit holds there, and a posterior leans on its prior."),
    "coverage": (SHAPE, ""),
    "variance": (VARIANCE, "Intervals that rely on it have the wrong width."),
    "bound": (SHAPE, "A symmetric interval does not hold so near a bound."),
    "threshold": (SHAPE, "It has no normal limit, and the other intervals take it as known."),
    "skewness": (SHAPE, "A Wald interval cannot follow that shape."),
    "prior": (METHOD, "Believe that posterior only as far as you believe its prior."),
    "weights": (METHOD, "Use that posterior only with a calibration."),
    "magnitude": (METHOD, "Use the curvature or sandwich calibration."),
    "unexplained": (METHOD, "No measured cause accounts for it. Prefer the wider, or run a study."),
    "external": (METHOD, "It was made elsewhere: look at its data, likelihood, priors and names."),
    "sampling": (METHOD, ""),
    "failure": (METHOD, ""),
    "doubtful variance": (VARIANCE, "An interval that does not rely on it is the safer."),
    "few terms": (NO_FAULT, "The wider interval is the safer."),
    "efficiency": (NO_FAULT, ""),
    "nuisance": (NO_FAULT, "Each interval suits its own procedure."),
    "noise": (NO_FAULT, "Prefer it only if you doubt the variance."),
    "small effects": (NO_FAULT, "Several small differences add up, none of which matters alone."),
}
_HARMLESS = {
    "few terms": "how the error in a variance is allowed for",
    "efficiency": "weighting the observations differently",
    "nuisance": "estimating the nuisance first",
    "noise": "chance",
    "small effects": "several small effects",
}


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """Return the alarms and then the other findings, each in the order of their harm."""
    place = {cause: at for at, cause in enumerate(_CAUSES)}
    return sorted(findings, key=lambda x: (not x.alarm, place.get(x.cause, len(place))))


def for_reading(findings: Iterable[Finding], verdict: str) -> tuple[str, ...]:
    """Return what the `verdict` has not said, the gravest first, with one line for the harmless."""
    ordered = gravest_first(findings)
    texts = (
        re.split(r"(?<=\.) (?=[A-Za-z])", x.sentence) for x in ordered if x.cause not in _HARMLESS
    )
    said = [" ".join(sentence for sentence in text if sentence not in verdict) for text in texts]
    if harmless := [finding for finding in ordered if finding.cause in _HARMLESS]:
        methods = listed(name for finding in harmless for name in finding.methods)
        why = listed(_HARMLESS[finding.cause] for finding in harmless)
        said.append(f"{NO_FAULT}: other differences, in {methods}, come from {why}.")
    return tuple(filter(None, said))


def listed(names: Iterable[str], most: int = 8) -> str:
    """Return names joined as in a sentence."""
    words = list(dict.fromkeys(names))
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quoted(names: Iterable[str]) -> str:
    """Return the names of parameters, joined as in a sentence."""
    return listed(map(repr, names))


def of_links(case: Case, links: Sequence[Link], choices: Mapping[str, Choice]) -> Iterator[Finding]:
    """Yield a finding for each cause of disagreement, and each external posterior that differs."""
    # The stated variance and a law's are separate faults, as are the gains of each estimator.
    apart = (*OF_VARIANCE, "efficiency")
    for cause, by_law in product(_CAUSES, (False, True)):
        own = [x for x in links if x.cause == cause and (cause in apart and x.by_law) == by_law]
        if own and cause == "skewness" and all(choices[x.parameter].believed for x in own):
            yield replace(_finding(case, own), alarm=False)  # the recommendation mends it
        elif own:
            yield _finding(case, own)
    for method, outcome in case.external.items():
        gaps = {name: case.gap(method, case.root, name) for name in case.names}
        own = [Link("external", "", method, case.root, *x) for x in gaps.items() if x[1].size > 1]
        if own and outcome.status == OK:
            yield _finding(case, own)


def of_runs(case: Case) -> Iterator[Finding]:
    """Yield a finding for each reason that a method failed or is unsound."""
    for status, cause, words in (
        (UNSOUND, "sampling", "Sampling trouble: do not use the interval of"),
        (FAILED, "failure", "No result from"),
    ):
        outcomes = {**case.outcomes, **case.external}
        reasons = {method.name: x.reason for method, x in outcomes.items() if x.status == status}
        for reason in dict.fromkeys(reasons.values()):
            methods = tuple(name for name in reasons if reasons[name] == reason)
            yield Finding(cause, methods, case.names, f"{words} {listed(methods)}. {reason}")


def advice_on(case: Case, check: Check) -> str:
    """Say what a failed check shows and, if a remedy has been fitted, what that gives."""
    fault = in_method_terms(check.advice).partition(" Check them")[0]
    if check.kind not in (GROUPS, OUTLIERS, "mean against fitted"):
        fault = fault.partition(": ")[0] + "."
    if (remedy := case.remedies.get(check.label)) is None:
        return fault
    own = remedy.fit.params.reindex(case.main.problem.mean_names).dropna()[:4]
    values = listed(f"{name} = {value:.4g}" for name, value in own.items())
    return f"{fault} The fit {remedy.change} mends that, and gives {values}."


def of_model(case: Case) -> Iterator[Finding]:
    """Yield what casts doubt on every method alike, so that no disagreement would show it."""
    methods, names = tuple(method.name for method in case.sound), case.names
    if case.groups and case.groups.fails:
        pooled = tuple(method.name for method in case.sound if method.cov != "cluster")
        yield Finding("groups", pooled, names, advice_on(case, case.groups))
    if failed := case.failed_checks("mean"):
        fault = f"{MODEL}: the residuals fail the check of {listed(x.label for x in failed)}."
        advice = " ".join(dict.fromkeys(advice_on(case, check) for check in failed[:3]))
        yield Finding("mean", methods, names, f"{fault} {advice}")
    for cause, kind in (("censoring", CENSORING), ("outliers", OUTLIERS)):
        for check in case.failed_checks(kind):
            mended = kind == CENSORING and case.models_censoring
            concerned = tuple(x.name for x in case.sound if not (mended and x.estimator == "mle"))
            yield Finding(cause, concerned, names, advice_on(case, check), not mended)
    if case.optima is not None and len(case.optima):
        yield Finding("rival", methods, names, f"Another optimum. {sentences(case.optima)[0]}")
    if lost := tuple(name for name in names if case.flag(case.root, name) == UNDETERMINED):
        fault = f"{SHAPE}: the data do not determine {quoted(lost)}."
        effect = "The estimators give no interval, and a posterior's comes from its prior."
        yield Finding("weak information", methods, lost, f"{fault} {effect}")


def explain(case: Case, shortfalls: Mapping[str, Shortfall]) -> str:
    """Say why Wald's intervals do not hold, by the gravest reason, and how often they cover."""
    gravest = min(shortfalls.values())
    names = [name for name in shortfalls if shortfalls[name].kinds[0] == gravest.kinds[0]]
    shares = [short.share for name in names if (short := case.short_coverage(case.root, name))]
    measured = f" At the fitted model it covers {min(shares):.0%}." if shares else ""
    return f"Wald's interval does not hold for {quoted(names)}: {gravest.reason}.{measured}"


def of_shortfalls(
    case: Case, shortfalls: Mapping[str, Shortfall], choices: Mapping[str, Choice]
) -> Iterator[Finding]:
    """Yield a finding for each remedy of Wald's intervals that fall short.

    One that a recommended interval mends is no alarm, unless the data leave a parameter open.
    """
    for kind in dict.fromkeys(shortfall.kinds[0] for shortfall in sorted(shortfalls.values())):
        own = {name: fault for name, fault in shortfalls.items() if fault.kinds[0] == kind}
        gravest = min(own.values())
        methods = tuple(method.name for method in case.sound if not gravest.spares(method))
        alarm = gravest.cause != "coverage" or not all(choices[name].believed for name in own)
        yield Finding(gravest.cause, methods, tuple(own), explain(case, own), alarm)


def _finding(case: Case, links: Sequence[Link]) -> Finding:
    """Describe the largest of the links that share a cause, and name the others."""
    worst = max(links, key=lambda x: (bool(x.evidence), x.method in case.outcomes, x.gap.size))
    heading, advice = _CAUSES[worst.cause]
    ratio, shift, parts = float(worst.gap.width_ratio), float(worst.gap.shift), []
    if np.isinf(ratio) or ratio == 0:
        parts.append("is far wider" if ratio else "is far narrower")
    elif abs(np.log(ratio)) > np.log(WIDTH) / 2:
        parts.append(f"is {ratio:,.{2 if ratio < 10 else 0}f} times as wide")
    if np.isfinite(shift) and abs(shift) > SHIFT / 2:
        parts.append(f"lies {abs(shift):,.1f} standard errors {'higher' if shift > 0 else 'lower'}")
    differs = listed(parts) or ("is lopsided" if worst.gap.size > 0.5 else "is much the same")
    subject = f"the {worst.method.name} interval of {worst.parameter!r}"
    sentence = f"{heading}: against {worst.parent.name}, {subject} {differs}."
    names = tuple(dict.fromkeys(link.parameter for link in links))
    methods = tuple(method.name for method in _concerned(case, links))
    extent = [listed(methods)] * (methods != (worst.method.name,))
    extent += [quoted(names)] * (len(names) > 1 or bool(extent[:1]))
    also = f"This concerns {', for '.join(filter(None, extent))}." * any(extent)
    words = " ".join(filter(None, [sentence, worst.evidence, advice, also]))
    alarm = heading != NO_FAULT and worst.cause != "doubtful variance"
    return Finding(worst.cause, methods, names, words, alarm)


def _concerned(case: Case, links: Sequence[Link]) -> list[Method]:
    """Return the methods that were asked for and that the cause of `links` bears on."""
    direct, sound = {link.method for link in links}, case.sound
    if links[0].cause in OF_VARIANCE:
        relying = {x for x in sound if not x.robust and (x.estimator == "mle") == links[0].by_law}
        return [x for x in sound if x in relying or (x.bayesian and x in direct)]
    asked = [method for method in (*sound, *case.external) if method in direct]
    return asked or [method for method in sound if direct & {*case.lineage(method)}]
