"""Why two intervals differ, from measurements on the fits and the draws.

The methods form a tree in which each differs from its parent in one respect: the weights or the
law (its parent is the QLE), the covariance or kind of interval (the plain estimator), or being a
posterior (the Wald interval that it should match). A disagreement between any two methods is the
sum of the links between them, and each link has few possible causes.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from clsebayes.bayes.calibration import degrees_behind
from clsebayes.comparison.methods import Method
from clsebayes.comparison.pairs import SHIFT, WIDTH, Gap, Interval, measure
from clsebayes.comparison.verdict.case import ERRORS_LEVEL, Case
from clsebayes.estimation import residuals
from clsebayes.estimation.flags import ON_LOWER, ON_UPPER, SEARCHED, UNDETERMINED
from clsebayes.estimation.solution import Solution
from clsebayes.inference.wald import critical_value

OF_VARIANCE = ("variance", "doubtful variance")
FAR = 3.0
"""The ratio of an interval's width to Wald's that shows weak information."""
UNSTABLE = 1.25
"""The factor by which a standard error changes, one error away, where the criterion is curved."""

_DOUBT = 0.1  # the level, over all parameters, at which a wider robust interval is preferred
_PART = 0.6  # the size from which a measurement can account for a disagreement
_LOPSIDED = 1.2  # the ratio of an interval's two arms
_FEWEST_TERMS = 4

Cause = tuple[str, str]  # with the evidence for it


class Link(NamedTuple):
    """A method against its parent for one parameter, with the cause and the evidence for it."""

    cause: str
    evidence: str
    method: Method
    parent: Method
    parameter: str
    gap: Gap


def links(case: Case) -> Iterator[Link]:
    """Yield the links that account for each disagreement among the sound methods.

    A wrong variance is yielded even where all the methods asked for share it, and so agree.
    """
    for name in case.names:
        found: dict[Method, Link] = {}
        tree = dict.fromkeys(each for method in case.sound for each in case.lineage(method))
        tree |= dict.fromkeys(Method(each.estimator, "robust") for each in case.sound)
        for method in tree:
            parent = case.parent(method)
            gap = case.gap(method, parent, name)
            if gap.size > _PART:
                found[method] = Link(*_cause(case, method, name), method, parent, name, gap)
        chosen = {
            method: link
            for method, link in found.items()
            if link.gap.size > 1
            and link.cause in OF_VARIANCE
            and any(each.estimator == method.estimator and not each.robust for each in case.sound)
        }
        for first, second in combinations(case.sound, 2):
            gap = case.gap(second, first, name)
            if not gap.size > 1:
                continue
            path = {*case.lineage(first)} ^ {*case.lineage(second)}
            between = [link for method, link in found.items() if method in path]
            large = [link for link in between if link.gap.size > 1]
            large = large or [link for link in between if link.cause != "unexplained"]
            chosen |= {link.method: link for link in large}
            if not large:
                yield Link("small effects", "", second, first, name, gap)
        yield from chosen.values()


def _cause(case: Case, method: Method, name: str) -> Cause:
    if method.bayesian:
        return _of_posterior(case, method, name)
    if method.robust:
        return _of_covariance(case, method, name)
    if method.option:
        return _of_shape(case, method, name) or _of_resampling(case, method, name)
    return _of_estimator(case, method, name)


def _effective_terms(solution: Solution, name: str) -> float:
    known = dict(
        zip(solution.precision.names, solution.precision.effective_terms()[0], strict=True)
    )
    return float(known[name]) if np.isfinite(known.get(name, np.nan)) else float(solution.nobs)


@np.errstate(all="ignore")
def variance_test(solution: Solution, name: str) -> tuple[float, float]:
    """Return the robust standard error over the model's, and its two-sided p-value.

    The squared ratio is a weighted mean of squared standardised scores. With n effective terms of
    kurtosis k it is close to chi-squared over its degrees of freedom, 2 n / (k - 1).
    """
    at, terms = solution.names.index(name), _effective_terms(solution, name)
    ratio = float(solution.standard_errors("hc2")[at] / solution.standard_errors("model")[at])
    scores = residuals.standardised(solution)
    scores = scores[np.isfinite(scores)]
    if name in solution.problem.variance_names:
        scores = scores**2 - np.mean(scores**2)
    degrees = 2 * terms / max(np.mean(scores**4) / np.mean(scores**2) ** 2 - 1, 2.0)
    if terms < _FEWEST_TERMS:
        return ratio, 1.0
    tails = special.chdtr(degrees, degrees * ratio**2), special.chdtrc(degrees, degrees * ratio**2)
    return ratio, float(2 * min(tails))


def _wrong_variance(case: Case, method: Method, name: str) -> str:
    """Return the evidence against the variance that `method` assumes, or an empty string.

    The stated variance is tested on the main fit, whose residuals no poor weighting distorts.
    """
    if case.groups_differ or case.solution(method).random:
        return ""
    tested = method if method.estimator == "mle" else case.root
    ratio, p_value = variance_test(case.solution(tested), name)
    if p_value < ERRORS_LEVEL / len(case.names):
        size = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
        return f"The residuals give {ratio:.2g} times the standard error that it implies ({size})."
    if failed := case.failed_checks("variance"):
        return f"The residuals fail the check of {failed[0].label}."
    return ""


def _of_covariance(case: Case, method: Method, name: str) -> Cause:
    if case.groups_differ:
        return "groups", ""
    solution = case.solution(method)
    owner = f"variance of the law {solution.law.name!r}" if solution.law else "stated variance"
    if evidence := _wrong_variance(case, method, name):
        return "variance", f"The {owner} does not fit the data. {evidence}"
    if method.cov == "cluster":
        return "noise", "An error that comes from the groups alone can be that far off by chance."
    ratio, p_value = variance_test(solution if solution.law else case.main, name)
    if ratio > 1 and p_value < _DOUBT / len(case.names):
        return "doubtful variance", (
            f"The residuals give {ratio:.2g} times the standard error that the {owner} implies "
            f"(p = {p_value:.2g}), which suggests a fault but does not show one."
        )
    terms = _effective_terms(solution, name)
    chance = f"A robust error from {terms:,.0f} effective terms can be that far off by chance."
    return "noise", chance


def _of_estimator(case: Case, method: Method, name: str) -> Cause:
    both = (method, case.root)
    for each in both:
        if found := _of_flag(case, each, name):
            return found
    errors = [case.interval(Method(x.base, cov), name).se for x in both for cov in ("", "robust")]
    apart = abs(case.interval(method, name).estimate - case.interval(case.root, name).estimate)
    # An efficient estimator differs from another by less than the other's own error (Hausman).
    distance = apart / np.fmax.reduce(errors)
    if distance > 3 and not case.groups_differ:
        return "misfit", f"That is {distance:.1f} times the largest error of either."
    law, robust = case.solution(method).law, Method(method.base, "robust")
    if law and case.gap(robust, method, name).size > _PART:
        found = _of_covariance(case, method, name)
        if found[0] in (*OF_VARIANCE, "groups"):
            return found
    how = "They weight the terms differently"
    if law:
        how = f"The mle interval holds only if the law {law.name!r} is right"
    return "efficiency", (
        f"{how}; the estimates are within chance, "
        f"{distance:.1f} of the largest model or robust error."
    )


def _of_flag(case: Case, method: Method, name: str) -> Cause | None:
    flag = case.flag(method, name)
    if flag in (ON_LOWER, ON_UPPER):
        place = flag.replace("on", "on its", 1)
        return "bound", f"The {method.estimator} estimate of {name!r} is {place}."
    if flag == SEARCHED:
        return "threshold", f"{name!r} is searched over the observed values."
    if flag:
        return "weak information", f"The {method.estimator} fit leaves {name!r} {flag}."
    return None


def _of_reach(case: Case, method: Method, name: str) -> Cause | None:
    """Return weak information if the likelihood stays high far beyond the Wald interval."""
    ratio = case.gap(method, case.parent(method), name).width_ratio
    if np.isinf(ratio):
        return "weak information", f"The data set {name!r} no limit on one side."
    if ratio > FAR:
        return "weak information", f"The data say little against distant values of {name!r}."
    return None


def _of_shape(case: Case, method: Method, name: str) -> Cause | None:
    """Return what keeps the likelihood of one parameter from being normal, if anything does."""
    if found := _of_flag(case, method, name) or _of_reach(case, method, name):
        return found
    own, wald = case.interval(method, name), case.interval(case.parent(method), name)
    parameter = next(each for each in case.solution(method).parameters if each.name == name)
    arms = sorted([own.upper - own.estimate, own.estimate - own.lower])
    bound = min(parameter.lower, parameter.upper, key=lambda each: abs(each - wald.estimate))
    room = abs(bound - wald.estimate) / wald.se
    if room < 2.5:
        distance = f"{room:.1f} standard errors"
        return "bound", f"The estimate of {name!r} is {distance} from its bound, {bound:g}."
    if arms[1] > _LOPSIDED * arms[0] > 0:
        side = "above" if own.upper - own.estimate == arms[1] else "below"
        return "skewness", (
            f"The {method.name} interval of {name!r} reaches {arms[1] / arms[0]:.1f} times as far "
            f"{side} its estimate as on the other side."
        )
    return None


def _of_resampling(case: Case, method: Method, name: str) -> Cause:
    if method.kind == "profile":
        return "skewness", "The criterion is not quadratic within the interval."
    terms = _effective_terms(case.solution(method), name)
    return "skewness", f"With {terms:,.0f} effective terms the resampled t statistic is not normal."


def _of_prior(case: Case, method: Method, name: str) -> Cause | None:
    """Return the prior, if the posterior differs enough from that under flat priors."""
    if method not in case.pulls or name not in case.pulls[method].index:
        return None
    shift, share = case.pulls[method].loc[name]
    ratio = np.sqrt(max(1 - share, 1e-4))
    if not max(abs(shift) * ratio / SHIFT, -np.log(ratio) / np.log(WIDTH)) > _PART:
        return None
    if ratio < 0.25:
        return "prior", f"The prior supplies nearly all the precision of {name!r}."
    moves = f"moves {name!r} by about {abs(shift):.1f} standard deviations"
    return "prior", f"The prior {moves}, and multiplies its spread by {ratio:.2f}."


def _wrong_weights(case: Case, name: str) -> str:
    """Return evidence that the CLSE's weights, read as inverse variances, misstate its spread."""
    solution = case.solution(Method("clse"))
    estimator = solution.problem.estimator
    if estimator.by_variance or estimator.two_step or solution.model.variance is None:
        return ""
    widths = case.gap(Method("bayes-clse"), Method("clse"), name).width_ratio
    if abs(np.log(widths)) < _PART * np.log(WIDTH):
        return ""
    return "Its likelihood takes the CLSE's weights for inverse variances, which they are not."


def _of_posterior(case: Case, method: Method, name: str) -> Cause:
    solution, parent = case.solution(method), case.parent(method)
    irregular = case.flag(method, name) in (UNDETERMINED, SEARCHED)
    if irregular and (found := _of_flag(case, method, name)):
        return found
    if method == Method("bayes-clse") and (evidence := _wrong_weights(case, name)):
        return "weights", evidence
    # Where one parameter can drift far off, the prior decides how much mass goes with it.
    for each in (name, *case.names):
        if found := _of_reach(case, method, each):
            return found
    if found := _of_prior(case, method, name):
        return found
    if solution.second_stage is not None:
        stages = "The estimator takes it in a first stage, and the posterior with the rest."
        return "nuisance", stages
    if method.likelihood == "gaussian" and (evidence := _wrong_variance(case, parent, name)):
        return "variance", (
            "The Gaussian likelihood also learns from the stated variance, so it is biased "
            f"when that is wrong. {evidence}"
        )
    if found := _of_degrees(case, method, name):
        return found
    if found := _of_shape(case, method, name):
        return found
    if method.option == "magnitude" and len(solution.names) > 1:
        return "magnitude", "This calibration scales the spread of every parameter alike."
    if method.likelihood == "gaussian" and solution.model.variance is not None:
        return "efficiency", "The Gaussian likelihood also learns from the stated variance."
    for other in case.names:
        found = _of_prior(case, method, other) or _of_shape(case, method, other)
        if found and other != name:
            return found[0], f"{found[1]} That carries over to the other parameters."
    return _of_information(case, name) or ("unexplained", "")


def _of_degrees(case: Case, method: Method, name: str) -> Cause | None:
    """Return few terms if a posterior is its estimator's interval with another quantile."""
    solution, parent = case.solution(method), case.parent(method)
    if case.flag(method, name):
        return None
    if method.robust:
        degrees = degrees_behind(solution, parent.cov)[solution.precision.names.index(name)]
        how = f"the posterior allows for the error in the robust variance, and {parent.name} less"
    elif name in solution.problem.variance_names:
        degrees = np.inf
        how = f"{parent.name} allows for the error in its own variance, and the posterior does not"
    else:
        return None
    wald, prob = case.interval(parent, name), case.prob
    half = critical_value(prob, degrees) * wald.se
    expected = Interval(wald.estimate, wald.se, wald.estimate - half, wald.estimate + half)
    if not measure(case.interval(method, name), expected, prob).size < _PART:
        return None
    return "few terms", f"With {_effective_terms(solution, name):,.0f} effective terms, {how}."


def _of_information(case: Case, name: str) -> Cause | None:
    if (factor := case.condition(name, "se factor")) > UNSTABLE:
        return "weak information", (
            f"The standard error of {name!r} changes by a factor of {factor:.2g} within one error "
            "of the estimate."
        )
    return None
