"""The verdict: which interval to believe and why, what was checked, and what is only assumed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from clsebayes.comparison.methods import FAILED, UNSOUND, Method, in_method_terms
from clsebayes.comparison.verdict import causes, choice, findings
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import Link
from clsebayes.comparison.verdict.choice import Choice, Shortfall
from clsebayes.comparison.verdict.findings import Finding, listed, quoted
from clsebayes.comparison.verdict.sensitivity import Alternative
from clsebayes.estimation.residuals import own_lags

# A sensitivity interval matters if it passes the recommended one by this much of that one's width.
_FURTHER = 0.5
_NO_DIFFERENCES = ("rival", "sampling", "failure", "external")


class Judgement(NamedTuple):
    """The verdict, what it rests on, and by parameter the method to believe or an empty string.

    The verdict begins with the `answer`: what to believe, and why.
    """

    answer: str
    verdict: str
    findings: tuple[Finding, ...]
    recommended: dict[str, str]


def judge(case: Case, alternatives: Sequence[Alternative]) -> Judgement:
    """Explain each disagreement, and choose an interval for each parameter."""
    shortfalls = choice.shortfalls(case)
    links = _links(case, shortfalls)
    choices = {}
    for name in case.names:
        # A variance that fails for one parameter is not to be relied on for another.
        own = [x for x in links if x.parameter == name or x.cause in causes.OF_VARIANCE]
        choices[name] = choice.choose(case, name, own, shortfalls.get(name))
    told = {x.parameter for x in links if x.cause in choice.NOT_NORMAL and x.method.kind != "wald"}
    untold = {name: each for name, each in shortfalls.items() if name not in told}
    found = findings.gravest_first(
        [
            *findings.of_model(case),
            *findings.of_shortfalls(case, untold, choices),
            *findings.of_links(case, links),
            *findings.of_runs(case),
            *findings.of_external(case),
        ]
    )
    answer = verdict = "No method gave a sound interval."
    if case.sound:
        reservations = _reservations(case, alternatives, choices)
        answer = " ".join([*_answer(case, found, shortfalls, choices), *reservations])
        verdict = " ".join([answer, *_scope(case), *_mishaps(case)])
    recommended = {name: x.believed.name if x.believed else "" for name, x in choices.items()}
    return Judgement(answer, verdict, tuple(found), recommended)


def _links(case: Case, shortfalls: Mapping[str, Shortfall]) -> list[Link]:
    """Return the disagreements that no finding about the model or a shortfall accounts for."""
    if not case.sound:
        return []
    links = [
        link
        for link in causes.links(case)
        if link.cause != "groups"
        and "serial" not in (link.method.kind, link.parent.kind)
        and not (link.method in case.added and link.method.kind != "wald")
        and not (link.method.kind == "grid" and link.parameter in shortfalls)
    ]
    shown = {link.method.estimator == "mle" for link in links if link.cause == "variance"}
    if False not in shown and (failed := case.failed_checks("variance")):
        robust = Method(case.root.base, "robust")
        name = max(case.names, key=lambda x: np.nan_to_num(case.gap(robust, case.root, x).size))
        evidence = f"The residuals fail the check of {failed[0].label}."
        gap = case.gap(robust, case.root, name)
        links.append(Link("variance", evidence, robust, case.root, name, gap))
        shown.add(case.root.base == "mle")
    # Once a variance is shown to be wrong, it and not chance explains the robust intervals.
    return [
        link._replace(cause="variance", evidence="")
        if link.cause in ("doubtful variance", "noise")
        and (link.method.estimator == "mle") in shown
        else link
        for link in links
    ]


def _answer(
    case: Case,
    found: Sequence[Finding],
    shortfalls: Mapping[str, Shortfall],
    choices: Mapping[str, Choice],
) -> Iterator[str]:
    believed = {name: each.believed for name, each in choices.items()}
    vouched = listed(each.name for each in believed.values() if each and each.external)
    advice = f"Believe {_grouped(believed)}." + f" You vouch for {vouched}." * bool(vouched)
    if choice.is_biased(case):
        fault = case.groups if case.groups_differ else case.failed_checks("mean")[0]
        assert fault is not None
        p_value = fault.score.p_value
        evidence = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
        whose = "of ours" if vouched else "here"
        yield f"No interval {whose} can be trusted, because the model fails a check ({evidence})."
        yield in_method_terms(fault.advice)
        yield from [advice] * bool(vouched)
        if shortfalls:
            yield findings.explain(case, shortfalls)
            yield f"If you keep the model, use {Method(case.root.base, 'profile').name} there."
        return
    yield _reason(case, found, shortfalls, believed)
    if chosen := _grouped(believed):
        yield advice
    if lost := [name for name, method in believed.items() if not method]:
        yield f"No interval here can be trusted for {quoted(lost)}."
    if more := _grouped({name: choices[name].wanted for name in lost}):
        yield f"Add the method {more}."
    wary = [shortfalls[name].kinds[0] for name in lost if name in shortfalls]
    if wary and not more and any(each.cause == "variance" for each in found):
        yield f"The variance is wrong too: use conf_int(kind={wary[0]!r}, cov='hc3') on the fit."
    if chosen and any(each.cause == "rival" for each in found):
        yield "Another optimum fits about as well, so all of them are in doubt."


def _reason(
    case: Case,
    found: Sequence[Finding],
    shortfalls: Mapping[str, Shortfall],
    believed: Mapping[str, Method | None],
) -> str:
    """Return the one sentence that accounts for the recommendation."""
    clustered = any(each and each.cov == "cluster" for each in believed.values())
    if case.groups and (case.groups.fails or clustered):
        groups = case.main.problem.terms.observations.groups
        assert groups is not None
        differ = "differ" if case.groups.fails else "may differ"
        return (
            f"The groups of {groups.labels.name!r} {differ} (p = {case.groups.score.p_value:.2g}), "
            "and only a cluster interval allows for that."
        )
    if (doubt := case.memory_in_doubt) and any(x and x.kind == "serial" for x in believed.values()):
        return (
            f"There is a hint of {doubt.subject} (p = {doubt.score.p_value:.2g}), too weak for an "
            "alarm, and only the serial interval allows for that."
        )
    if shortfalls:
        return findings.explain(case, shortfalls)
    differences = [each for each in found if each.cause not in _NO_DIFFERENCES]
    sound = f"{len(case.sound)}{' sound' * (len(case.sound) < len(case.outcomes))} methods"
    if faults := [each.cause for each in differences if each.alarm]:
        return f"The choice of method matters here ({listed(faults)})."
    if any(x.cause == "doubtful variance" and case.root.name in x.methods for x in differences):
        return "The stated variance is in some doubt, though no test rejects it."
    if len(case.sound) == 1:
        return f"There is no second sound method to compare with {case.sound[0].name}."
    if differences:
        return f"The {sound} differ only in ways that are no fault."
    return f"The {sound} agree."


def _grouped(chosen: Mapping[str, Method | None]) -> str:
    methods = [each for each in dict.fromkeys(chosen.values()) if each]
    if len(set(chosen.values())) == 1:
        return "".join(each.name for each in methods)
    return "; ".join(f"{x.name} for {quoted(n for n in chosen if chosen[n] == x)}" for x in methods)


def _reservations(
    case: Case, alternatives: Sequence[Alternative], choices: Mapping[str, Choice]
) -> Iterator[str]:
    """Say which assumptions the conclusion rests on, and where more data would not help."""
    for alternative in () if case.groups_differ else alternatives:
        reaches = {}
        for name, found in alternative.intervals.items():
            if (method := choices[name].believed) is not None:
                own = case.interval(method, name)
                past = max(own.lower - found.lower, found.upper - own.upper, 0.0)
                size = past / (own.upper - own.lower) if np.isfinite(own.upper - own.lower) else 0.0
                loses_sign = own.lower * own.upper > 0 and found.lower < 0 < found.upper
                if size > _FURTHER or loses_sign:
                    reaches[name] = (loses_sign, size)
        if reaches:
            ranges = [
                f"{name!r} could be from {_limits(*alternative.intervals[name][2:])}"
                for name in sorted(reaches, key=reaches.__getitem__, reverse=True)[:2]
            ]
            yield f"With {alternative.assumption} the conclusion would change: {listed(ranges)}."
    if own_lags(case.main) and (names := findings.stalled(case)):
        yield f"The information on {quoted(names)} levels off, so a longer series will not help."


def _limits(lower: float, upper: float) -> str:
    size = max(abs(lower), abs(upper)) / (upper - lower)
    digits = int(np.clip(np.log10(size) + 3, 3, 10)) if np.isfinite(size) else 3
    return f"{lower:.{digits}g} to {upper:.{digits}g}"


def _scope(case: Case) -> Iterator[str]:
    """Say what was checked, and what is only assumed."""
    solution, checks = case.main, case.checks or ()
    if not solution.converged:
        return
    checked = [each.subject for each in checks]
    checked += ["the paper's conditions"] * (case.conditions is not None)
    checked += ["coverage at the fitted model"] * bool(case.coverage.get(case.root))
    assumed = ["the stated mean and variance"] * all(each is case.groups for each in checks)
    if own_lags(solution) and not solution.problem.gaussian:
        assumed.append("observations without error")
    if set(solution.structure.covariates) - {"step"}:
        assumed.append("exact covariates, unrelated to the errors")
    if solution.problem.terms.groups is not None:
        assumed.append("independent groups")
    assumed = assumed or ["that the model holds beyond what these tests can see"]
    yield f"Checked: {listed(checked, 12) or 'nothing'}. Only assumed: {'; '.join(assumed)}."


def _mishaps(case: Case) -> Iterator[str]:
    statuses = [each.status for each in (*case.outcomes.values(), *case.external.values())]
    if others := [each.name for each in case.external if each not in case.vouched]:
        yield f"Made elsewhere, and so not recommended unless you vouch for it: {listed(others)}."
    for status, words in ((UNSOUND, "failed the sampling diagnostics"), (FAILED, "gave no result")):
        if status in statuses:
            yield f"{statuses.count(status)} of {len(statuses)} {words}."
    if any(case.outcomes[method].warnings for method in case.sound):
        yield "The notes hold warnings."
