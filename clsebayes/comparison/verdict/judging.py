"""The verdict: which interval to believe and why, what was checked, and what is only assumed."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from clsebayes.comparison.display.tables import span
from clsebayes.comparison.methods import FAILED, UNSOUND, Method, in_method_terms
from clsebayes.comparison.verdict import choice, findings
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.causes import OF_VARIANCE, Link, disagreements, p_text
from clsebayes.comparison.verdict.choice import Choice, Shortfall
from clsebayes.comparison.verdict.findings import Finding, listed, quoted
from clsebayes.comparison.verdict.sensitivity import Alternative
from clsebayes.diagnostics.growth import LEVELS_OFF
from clsebayes.estimation.flags import UNDETERMINED
from clsebayes.estimation.groups.differences import differences
from clsebayes.estimation.residuals import own_lags
from clsebayes.models.refusals import Feature

# A sensitivity interval matters if it passes the recommended one by this much of that one's width.
_FURTHER = 0.5
_NO_DIFFERENCES = ("rival", "sampling", "failure", "external")


def judge(
    case: Case, alternatives: Sequence[Alternative]
) -> tuple[str, str, list[Finding], dict[str, str]]:
    """Return the answer, the verdict that begins with it, the findings, and what to believe."""
    shortfalls = choice.shortfalls(case)
    links, choices = _links(case, shortfalls) if case.sound else [], {}
    for name in case.names:
        # A variance that fails for one parameter is not to be relied on for another.
        own = [link for link in links if link.parameter == name or link.cause in OF_VARIANCE]
        choices[name] = choice.choose(case, name, own, shortfalls.get(name))
    told = {x.parameter for x in links if x.cause in choice.NOT_NORMAL and x.method.kind != "wald"}
    untold = {name: shortfall for name, shortfall in shortfalls.items() if name not in told}
    faults = [*findings.of_model(case), *findings.of_shortfalls(case, untold, choices)]
    faults += [*findings.of_links(case, links), *findings.of_runs(case)]
    faults = findings.gravest_first(faults)
    answer = verdict = "No method gave a sound interval."
    if case.sound:
        reservations = _reservations(case, alternatives, choices)
        answer = " ".join([*_answer(case, faults, shortfalls, choices), *reservations])
        verdict = " ".join([answer, *_scope(case)])
    return answer, verdict, faults, {x: y.believed.name for x, y in choices.items() if y.believed}


def _links(case: Case, shortfalls: Mapping[str, Shortfall]) -> list[Link]:
    """Return the disagreements that no finding about the model or a shortfall accounts for."""
    links = [
        link
        for link in disagreements(case)
        if link.cause != "groups"
        and not (link.parameter in case.spreads and link.cause in choice.NOT_NORMAL)
        and "serial" not in (link.method.kind, link.parent.kind)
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
    case: Case, faults: list[Finding], shortfalls: dict[str, Shortfall], choices: dict[str, Choice]
) -> Iterator[str]:
    """Say what to believe, and why."""
    believed = {name: choices[name].believed for name in choices}
    vouched = listed(method.name for method in believed.values() if method and method.external)
    advice = f"Believe {_grouped(believed)}." + f" You vouch for {vouched}." * bool(vouched)
    if bias := case.bias:
        whose, evidence = "of ours" if vouched else "here", p_text(bias.score.p_value)
        yield f"No interval {whose} can be trusted, because the model fails a check ({evidence})."
        yield in_method_terms(bias.advice)
        yield from [advice] * bool(vouched)
        if shortfalls:
            yield findings.explain(case, shortfalls)
            yield f"If you keep the model, use {Method(case.root.base, 'profile').name} there."
        return
    chosen, causes = set(filter(None, believed.values())), {fault.cause for fault in faults}
    yield _reason(case, faults, shortfalls, chosen)
    yield from [advice] * bool(chosen)
    if lost := [name for name, method in believed.items() if not method]:
        yield f"No interval here can be trusted for {quoted(lost)}."
    remedies = [shortfalls[name].kinds[0] for name in lost if name in shortfalls]
    if wanted := _grouped({name: choices[name].wanted for name in lost}):
        yield f"Add the method {wanted}."
    elif remedies and "variance" in causes:
        yield f"The variance is wrong too: use conf_int(kind={remedies[0]!r}, cov='hc3') on a fit."
    if chosen and "rival" in causes:
        yield "Another optimum fits about as well, so all of them are in doubt."


def _reason(
    case: Case, faults: list[Finding], shortfalls: dict[str, Shortfall], chosen: set[Method]
) -> str:
    """Return the one sentence that accounts for the recommendation."""
    if (check := case.groups) and (check.fails or any(x.cov == "cluster" for x in chosen)):
        differing = differences(case.main)
        assert differing is not None
        differ = f"{'differ' if check.fails else 'may differ'} ({p_text(check.score.p_value)})"
        differ = differ.replace(" (", f" in {differing.name!r} (") if case.main.random else differ
        remedy = "only a cluster interval allows for that"
        if not case.main.allows(Feature.CLUSTER):
            remedy = "no interval here allows for that"
        return f"The groups of {differing.among[0]!r} {differ}, and {remedy}."
    if (check := case.memory_in_doubt) and any(method.kind == "serial" for method in chosen):
        hint = f"a hint of {check.subject} ({p_text(check.score.p_value)}), too weak for an alarm"
        return f"There is {hint}, and only the serial interval allows for that."
    if shortfalls:
        return findings.explain(case, shortfalls)
    apart = [fault for fault in faults if fault.cause not in _NO_DIFFERENCES]
    if alarms := [fault.cause for fault in apart if fault.alarm]:
        return f"The choice of method matters here ({listed(alarms)})."
    if any(x.cause == "doubtful variance" and case.root.name in x.methods for x in apart):
        return "The stated variance is in some doubt, though no test rejects it."
    if len(case.sound) == 1:
        return f"There is no second sound method to compare with {case.sound[0].name}."
    sound = f"{len(case.sound)}{' sound' * (len(case.sound) < len(case.outcomes))} methods"
    return f"The {sound} {'differ only in ways that are no fault' if apart else 'agree'}."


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
        reaches = {}
        for name, wider in intervals.items():
            if (method := choices[name].believed) is not None:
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


def _scope(case: Case) -> Iterator[str]:
    """Say what was checked, what is only assumed, and which methods were left aside."""
    main, checks = case.main, case.checks or ()
    checked = [check.subject for check in checks]
    checked += ["the paper's conditions"] * (case.conditions is not None)
    checked += ["coverage at the fitted model"] * bool(case.coverage.get(case.root))
    assumptions = {
        "the stated mean and variance": all(check is case.groups for check in checks),
        "observations without error": own_lags(main) and not main.problem.gaussian,
        "exact covariates, unrelated to the errors": set(main.structure.covariates) - {"step"},
        "independent groups": main.problem.terms.groups is not None,
    }
    assumed = "; ".join(words for words, made in assumptions.items() if made)
    assumed = assumed or "that the model holds beyond what these tests can see"
    if main.converged:
        yield f"Checked: {listed(checked, 12) or 'nothing'}. Only assumed: {assumed}."
    if others := listed(method.name for method in case.external if method not in case.vouched):
        yield f"Made elsewhere, and so not recommended unless you vouch for it: {others}."
    statuses = [outcome.status for outcome in (*case.outcomes.values(), *case.external.values())]
    for status, words in ((UNSOUND, "failed the sampling diagnostics"), (FAILED, "gave no result")):
        if status in statuses:
            yield f"{statuses.count(status)} of {len(statuses)} {words}."
    if any(case.outcomes[method].warnings for method in case.sound):
        yield "The notes hold warnings."
