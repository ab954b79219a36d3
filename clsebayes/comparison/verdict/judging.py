"""The verdict: what is recommended and why, and what was checked, unchecked or assumed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from clsebayes.comparison.display.tables import span
from clsebayes.comparison.methods import FAILED, UNSOUND, Method
from clsebayes.comparison.verdict import assumptions, choice, findings
from clsebayes.comparison.verdict.assumptions import (
    ALIKE,
    DOUBTFUL,
    EXACT,
    FAILS,
    LAW,
    MEMORY,
    UNCENSORED,
    UNCHECKED,
    VARIANCE,
    Table,
    assumed_by,
)
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import Link, disagreements, p_text
from clsebayes.comparison.verdict.choice import Choice, Shortfall
from clsebayes.comparison.verdict.findings import Finding, listed, quoted
from clsebayes.comparison.verdict.sensitivity import Alternative
from clsebayes.diagnostics.checks import CENSORING
from clsebayes.diagnostics.growth import LEVELS_OFF
from clsebayes.estimation.flags import UNDETERMINED
from clsebayes.estimation.groups.differences import differences
from clsebayes.estimation.residuals import own_lags

# A sensitivity interval matters if it passes the recommended one by this much of that one's width.
_FURTHER = 0.5
_NO_DIFFERENCES = ("rival", "sampling", "failure", "external", "outliers")
# What it means that an assumption fails or, with "may" in place of the braces, is in doubt.
_FACTS = {
    MEMORY: "The series {}have a longer memory than the model states",
    VARIANCE: "The residuals {}depart from the stated variance",
    LAW: "The residuals {}depart from the distribution",
    UNCENSORED: "The response is censored, which only the likelihood allows for",
    EXACT: "Error in the observations would change the answer, and the data cannot rule it out. "
    "If there is none, say so with exact=True",
}


class Verdict(NamedTuple):
    """The answer, the text that begins with it, and what it was drawn from."""

    answer: str
    text: str
    findings: list[Finding]
    recommended: dict[str, str]
    assumptions: Table


def judge(case: Case, alternatives: Sequence[Alternative]) -> Verdict:
    """Return the verdict on all that was measured."""
    shortfalls = choice.shortfalls(case)
    links, choices = _links(case, shortfalls) if case.sound else [], {}
    table = assumptions.standings(
        case, links, min(shortfalls.values()).reason if shortfalls else ""
    )
    for name in case.names:
        own = [link for link in links if link.parameter == name]
        choices[name] = choice.choose(case, name, own, table, shortfalls.get(name))
    told = {x.parameter for x in links if x.cause in choice.NOT_NORMAL and x.method.kind != "wald"}
    untold = {name: shortfall for name, shortfall in shortfalls.items() if name not in told}
    faults = [*findings.of_model(case), *findings.of_shortfalls(case, untold, choices)]
    faults += [*findings.of_links(case, links, choices), *findings.of_runs(case)]
    faults = findings.gravest_first(faults)
    answer = text = "No method gave a sound interval."
    if case.sound:
        reservations = _reservations(case, alternatives, choices)
        answer = " ".join([*_answer(case, faults, table, shortfalls, choices), *reservations])
        text = " ".join([answer, *_scope(case, table)])
    recommended = {name: x.believed.name for name, x in choices.items() if x.believed}
    return Verdict(answer, text, faults, recommended, table)


def _links(case: Case, shortfalls: Mapping[str, Shortfall]) -> list[Link]:
    """Return the disagreements that no finding about the model or a shortfall accounts for."""
    links = [
        link
        for link in disagreements(case)
        if link.cause != "groups"
        and not (link.parameter in case.spreads and link.cause in choice.NOT_NORMAL)
        and not {"serial", "noise", "auto"} & {link.method.kind, link.parent.kind}
        and not case.failed_checks(CENSORING)
        and not (link.method in case.added and link.method.kind != "wald")
        and not (link.method.kind == "grid" and link.parameter in shortfalls)
    ]
    shown = {link.by_law for link in links if link.cause == "variance"}
    if False not in shown and (failed := case.failed_checks("variance")):
        robust = Method(case.root.base, "robust")
        gaps = {name: case.gap(robust, case.root, name) for name in case.names}
        name = max(gaps, key=lambda name: np.nan_to_num(gaps[name].size))
        evidence = f"The residuals fail the check of {failed[0].label}."
        links.append(Link("variance", evidence, robust, case.root, name, gaps[name]))
        shown.add(links[-1].by_law)
    # Once a variance is shown to be wrong, it and not chance explains the robust intervals.
    for at, link in enumerate(links):
        if link.cause in ("doubtful variance", "noise") and link.by_law in shown:
            links[at] = link._replace(cause="variance", evidence="")
    return links


def _answer(
    case: Case,
    faults: list[Finding],
    table: Table,
    shortfalls: dict[str, Shortfall],
    choices: dict[str, Choice],
) -> Iterator[str]:
    """Say what is recommended, and why."""
    believed = {name: choices[name].believed for name in choices}
    vouched = listed(method.name for method in believed.values() if method and method.external)
    advice = f"Recommended: {_grouped(believed)}." + f" You vouch for {vouched}." * bool(vouched)
    outliers = [fault.sentence for fault in faults if fault.cause == "outliers"]
    if bias := case.bias:
        whose, evidence = "of ours" if vouched else "here", p_text(bias.score.p_value)
        yield f"No interval {whose} can be trusted, because the model fails a check ({evidence})."
        yield from [*outliers, findings.advice_on(case, bias)]
        yield from [advice] * bool(vouched)
        if shortfalls:
            yield findings.explain(case, shortfalls)
            yield f"If you keep the model, use {Method(case.root.base, 'profile').name} there."
        return
    chosen, causes = set(filter(None, believed.values())), {fault.cause for fault in faults}
    yield from [advice] * bool(chosen)
    yield from _reasons(case, faults, table, shortfalls, chosen)
    if lost := [name for name, method in believed.items() if not method]:
        yield f"No interval here can be trusted for {quoted(lost)}."
    remedies = [shortfalls[name].kinds[0] for name in lost if name in shortfalls]
    if wanted := _grouped({name: choices[name].wanted for name in lost}):
        yield f"Add the method {wanted}."
    elif remedies and "variance" in causes:
        yield f"The variance is wrong too: use conf_int(kind={remedies[0]!r}, cov='hc3') on a fit."
    yield from outliers
    if chosen and "rival" in causes:
        yield "Another optimum fits about as well, so all of them are in doubt."


def _reasons(
    case: Case,
    faults: list[Finding],
    table: Table,
    shortfalls: dict[str, Shortfall],
    chosen: set[Method],
) -> Iterator[str]:
    """Yield a sentence for each assumption that the recommendation does without."""
    spared = {
        name: standing
        for name, standing in table.items()
        if name in assumed_by(case.root, case) and standing.status in (FAILS, DOUBTFUL)
        if standing.status == FAILS or any(name not in assumed_by(x, case) for x in chosen)
    }
    differing = differences(case.main)
    for name, (status, evidence) in spared.items():
        fact = _FACTS.get(name, "")
        if name == ALIKE and differing:
            fact = f"The groups of {differing.among[0]!r} {{}}differ in {differing.name!r}"
        fact = fact.replace("{}", "may " * (status == DOUBTFUL))
        yield f"{fact}{f' ({evidence})' * (name != EXACT)}."
    if shortfalls:
        yield findings.explain(case, shortfalls)
    if spared or shortfalls:
        return
    apart = [fault for fault in faults if fault.cause not in _NO_DIFFERENCES]
    if alarms := [fault.cause for fault in apart if fault.alarm]:
        yield f"The choice of method matters here ({listed(alarms)})."
    elif len(case.sound) == 1:
        yield f"There is no second sound method to compare with {case.sound[0].name}."
    else:
        sound = f"{len(case.sound)}{' sound' * (len(case.sound) < len(case.outcomes))} methods"
        yield f"The {sound} agree{', but for their precision and for chance' * bool(apart)}."


def _grouped(chosen: Mapping[str, Method | None]) -> str:
    methods = [method for method in dict.fromkeys(chosen.values()) if method]
    if len(set(chosen.values())) == 1:
        return "".join(method.name for method in methods)
    return "; ".join(f"{x.name} for {quoted(n for n in chosen if chosen[n] == x)}" for x in methods)


def _reservations(
    case: Case, alternatives: Sequence[Alternative], choices: Mapping[str, Choice]
) -> Iterator[str]:
    """Say which assumptions the conclusion rests on, and where more data would not help."""
    for assumption, _, intervals, _ in () if case.groups_differ else alternatives:
        reaches, ruled_out = {}, case.exact and assumption == "observation error"
        for name, wider in () if ruled_out else intervals.items():
            if method := choices[name].believed:
                own = case.interval(method, name)
                past = max(own.lower - wider.lower, wider.upper - own.upper, 0.0)
                size = past / own.width if np.isfinite(own.width) else 0.0
                loses_sign = own.lower * own.upper > 0 and wider.lower < 0 < wider.upper
                if size > _FURTHER or loses_sign:
                    reaches[name] = (loses_sign, size)
        if worst := sorted(reaches, key=reaches.__getitem__, reverse=True)[:2]:
            ranges = listed(f"{x!r} could be from {span(*intervals[x][2:])}" for x in worst)
            yield f"With {assumption} the conclusion would change: {ranges}."
    stalled = [name for name in case.names if case.condition(name, "information") == LEVELS_OFF]
    names = quoted(name for name in stalled if case.flag(case.root, name) != UNDETERMINED)
    if names and own_lags(case.main):
        yield f"The information on {names} levels off, so a longer series will not help."


def _scope(case: Case, table: Table) -> Iterator[str]:
    """Say what was checked, what was not, what is assumed, and which methods were left aside."""
    main = case.main
    telling = (x for x in case.checks or () if table[assumptions.tested_by(x)].status != UNCHECKED)
    checked = [check.subject for check in telling]
    checked += ["the paper's conditions"] * (case.conditions is not None)
    checked += ["coverage at the fitted model"] * bool(case.coverage.get(case.root))
    assumed = {
        "exact covariates, unrelated to the errors": set(main.structure.covariates) - {"step"},
        "independent groups": main.problem.terms.groups is not None,
    }
    parts = {
        "Checked": listed(checked, 14) or "nothing",
        "Unchecked": "; ".join(name for name in table if table[name].status == UNCHECKED),
        "Assumed": "; ".join(words for words, made in assumed.items() if made),
    }
    yield from (f"{title}: {words}." for title, words in parts.items() if words and main.converged)
    if others := listed(method.name for method in case.external if method not in case.vouched):
        yield f"Made elsewhere, and so not recommended unless you vouch for it: {others}."
    statuses = [outcome.status for outcome in (*case.outcomes.values(), *case.external.values())]
    for status, words in ((UNSOUND, "failed the sampling diagnostics"), (FAILED, "gave no result")):
        if status in statuses:
            yield f"{statuses.count(status)} of {len(statuses)} {words}."
    if any(case.outcomes[method].warnings for method in case.sound):
        yield "The notes hold warnings."
