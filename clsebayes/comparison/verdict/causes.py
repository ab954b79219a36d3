"""Why two intervals differ, from measurements on the fits and the draws.

The methods form a tree in which each differs from its parent in one respect: the weights or the
law (its parent is the QLE), the covariance or kind of interval (the plain estimator), or being a
posterior (the Wald interval that it should match). A disagreement between any two methods is the
sum of the links between them, and each link has few possible causes. The functions `_of_...`
yield those that the measurements support, and the first one is taken.
"""

from collections.abc import Iterator
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from clsebayes.bayes.calibration import degrees_behind
from clsebayes.comparison.methods import Method
from clsebayes.comparison.pairs import SHIFT, WIDTH, Gap, measure
from clsebayes.comparison.verdict.case import ERRORS_LEVEL, Case
from clsebayes.estimation import residuals
from clsebayes.estimation.flags import ON_LOWER, ON_UPPER, SEARCHED, UNDETERMINED
from clsebayes.estimation.solution import Solution
from clsebayes.inference.default import UNSTABLE
from clsebayes.inference.wald import critical_value

OF_VARIANCE = ("variance", "doubtful variance")
FAR = 3.0
"""The ratio of an interval's width to Wald's that shows weak information."""

_DOUBT = 0.1  # the level, over all parameters, at which a wider robust interval is preferred
_PART = 0.6  # the size from which a measurement can account for a disagreement
_LOPSIDED = 1.2  # the ratio of an interval's two arms
_FEWEST_TERMS = 4

Causes = Iterator[tuple[str, str]]  # each with the evidence for it


class Link(NamedTuple):
    """A method against its parent for one parameter, with the cause and the evidence for it."""

    cause: str
    evidence: str
    method: Method
    parent: Method
    parameter: str
    gap: Gap

    @property
    def by_law(self) -> bool:
        """Whether the method assumes a law's variance, and not only the stated one."""
        return self.method.estimator == "mle"


def disagreements(case: Case) -> Iterator[Link]:
    """Yield the links that account for each disagreement among the sound methods.

    A wrong variance is yielded even where all the methods asked for share it, and so agree.
    """
    sound = case.sound
    tree = dict.fromkeys(ancestor for method in sound for ancestor in case.lineage(method))
    tree |= dict.fromkeys(Method(method.estimator, "robust") for method in sound)
    trusting = {method.estimator for method in sound if not method.robust}
    for name in case.names:
        links, chosen = [], {}
        for method in tree:
            parent = case.parent(method)
            if (gap := case.gap(method, parent, name)).size > _PART:
                links.append(Link(*next(_causes(case, method, name)), method, parent, name, gap))
                if gap.size > 1 and links[-1].cause in OF_VARIANCE and method.estimator in trusting:
                    chosen[method] = links[-1]
        for first, second in combinations(sound, 2):
            if (gap := case.gap(second, first, name)).size > 1:
                path = {*case.lineage(first)} ^ {*case.lineage(second)}
                between = [link for link in links if link.method in path]
                large = [link for link in between if link.gap.size > 1]
                large = large or [link for link in between if link.cause != "unexplained"]
                chosen |= {link.method: link for link in large}
                if not large:
                    yield Link("small effects", "", second, first, name, gap)
        yield from chosen.values()


def _causes(case: Case, method: Method, name: str) -> Causes:
    if method.bayesian:
        yield from _of_posterior(case, method, name)
    elif method.robust:
        yield from _of_covariance(case, method, name)
    elif method.option:
        yield from _of_shape(case, method, name)
        shape = "criterion is not quadratic" if method.kind == "profile" else "pivot is not normal"
        yield "skewness", f"The {shape} within the interval."
    else:
        yield from _of_estimator(case, method, name)


def _effective_terms(solution: Solution, name: str) -> float:
    names, counts = solution.precision.names, solution.precision.effective_terms()[0]
    count = counts[names.index(name)] if name in names else np.nan
    return float(count if np.isfinite(count) else solution.nobs)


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
    tails = special.chdtr(degrees, degrees * ratio**2), special.chdtrc(degrees, degrees * ratio**2)
    return ratio, 1.0 if terms < _FEWEST_TERMS else float(2 * min(tails))


def p_text(p_value: float) -> str:
    """Return a p-value as it is quoted in a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def _wrong_variance(case: Case, method: Method, name: str) -> Iterator[str]:
    """Yield the evidence against the variance that `method` assumes.

    The stated variance is tested on the main fit, whose residuals no poor weighting distorts.
    """
    if case.groups_differ or case.solution(method).random:
        return
    ratio, p = variance_test(case.solution(method if method.base == "mle" else case.root), name)
    if p < ERRORS_LEVEL / len(case.names):
        yield f"The residuals give {ratio:.2g} times the error that it implies ({p_text(p)})."
    for check in case.failed_checks("variance"):
        yield f"The residuals fail the check of {check.label}."


def _of_covariance(case: Case, method: Method, name: str) -> Causes:
    if case.groups_differ:
        yield "groups", ""
    solution = case.solution(method)
    owner = f"variance of the law {solution.law.name!r}" if solution.law else "stated variance"
    for evidence in _wrong_variance(case, method, name):
        yield "variance", f"The {owner} does not fit the data. {evidence}"
    if method.cov == "cluster":
        yield "noise", "An error that comes from the groups alone can be that far off by chance."
    ratio, p_value = variance_test(solution if solution.law else case.main, name)
    if ratio > 1 and p_value < _DOUBT / len(case.names):
        test = f"{ratio:.2g} times the standard error that the {owner} implies ({p_text(p_value)})"
        yield "doubtful variance", f"The residuals give {test}: a hint of a fault, but no proof."
    terms = f"{_effective_terms(solution, name):,.0f} effective terms"
    yield "noise", f"A robust error from {terms} can be that far off by chance."


def _of_estimator(case: Case, method: Method, name: str) -> Causes:
    yield from _of_flag(case, method, name)
    yield from _of_flag(case, case.root, name)
    bases = method.base, case.root.base
    errors = [case.interval(Method(base, cov), name).se for base in bases for cov in ("", "robust")]
    apart = abs(case.interval(method, name).estimate - case.interval(case.root, name).estimate)
    # An efficient estimator differs from another by less than the other's own error (Hausman).
    distance = apart / np.fmax.reduce(errors)
    if distance > 3 and not case.groups_differ:
        yield "misfit", f"That is {distance:.1f} times the largest error of either."
    how = "They weight the terms differently"
    if law := case.solution(method).law:
        how = f"The mle interval holds only if the law {law.name!r} is right"
        if case.gap(Method(method.base, "robust"), method, name).size > _PART:
            yield from (x for x in _of_covariance(case, method, name) if x[0] != "noise")
    within = f"{distance:.1f} of the largest model or robust error"
    yield "efficiency", f"{how}; the estimates are within chance, {within}."


def _of_flag(case: Case, method: Method, name: str) -> Causes:
    flag = case.flag(method, name)
    if flag in (ON_LOWER, ON_UPPER):
        yield "bound", f"The {method.estimator} estimate of {name!r} is on its{flag[2:]}."
    elif flag == SEARCHED:
        yield "threshold", f"{name!r} is searched over the observed values."
    elif flag:
        yield "weak information", f"The {method.estimator} fit leaves {name!r} {flag}."


def _of_reach(case: Case, method: Method, name: str) -> Causes:
    """Yield weak information if the likelihood stays high far beyond the Wald interval."""
    ratio = case.gap(method, case.parent(method), name).width_ratio
    if np.isinf(ratio):
        yield "weak information", f"The data set {name!r} no limit on one side."
    elif ratio > FAR:
        yield "weak information", f"The data say little against distant values of {name!r}."


def _of_shape(case: Case, method: Method, name: str) -> Causes:
    """Yield what keeps the likelihood of one parameter from being normal."""
    yield from _of_flag(case, method, name)
    yield from _of_reach(case, method, name)
    own, wald = case.interval(method, name), case.interval(case.parent(method), name)
    parameter = next(x for x in case.solution(method).parameters if x.name == name)
    bound = min(parameter.lower, parameter.upper, key=lambda limit: abs(limit - wald.estimate))
    if (room := abs(bound - wald.estimate) / wald.se) < 2.5:
        distance = f"{room:.1f} standard errors"
        yield "bound", f"The estimate of {name!r} is {distance} from its bound, {bound:g}."
    short, long = sorted([own.upper - own.estimate, own.estimate - own.lower])
    if long > _LOPSIDED * short > 0:
        side = "above" if own.upper - own.estimate == long else "below"
        reach = f"{long / short:.1f} times as far {side} its estimate as on the other side"
        yield "skewness", f"The {method.name} interval of {name!r} reaches {reach}."


def _of_prior(case: Case, method: Method, name: str) -> Causes:
    """Yield the prior, if the posterior differs enough from that under flat priors."""
    if method not in case.pulls or name not in case.pulls[method].index:
        return
    shift, share = case.pulls[method].loc[name]
    ratio = np.sqrt(max(1 - share, 1e-4))
    if ratio < 0.25:
        yield "prior", f"The prior supplies nearly all the precision of {name!r}."
    elif max(abs(shift) * ratio / SHIFT, -np.log(ratio) / np.log(WIDTH)) > _PART:
        moves = f"moves {name!r} by about {abs(shift):.1f} standard deviations"
        yield "prior", f"The prior {moves}, and multiplies its spread by {ratio:.2f}."


def _of_posterior(case: Case, method: Method, name: str) -> Causes:
    solution, parent = case.solution(method), case.parent(method)
    estimator, stated = solution.problem.estimator, solution.model.variance is not None
    if case.flag(method, name) in (UNDETERMINED, SEARCHED):
        yield from _of_flag(case, method, name)
    alike = WIDTH**-_PART < case.gap(method, parent, name).width_ratio < WIDTH**_PART
    inverse = not stated or estimator.by_variance or estimator.two_step
    if method.name == "bayes-clse" and not (alike or inverse):
        yield "weights", "It takes the CLSE's weights for inverse variances, which they are not."
    # Where one parameter can drift far off, the prior decides how much mass goes with it.
    for other in (name, *case.names):
        yield from _of_reach(case, method, other)
    yield from _of_prior(case, method, name)
    if solution.second_stage is not None:
        yield "nuisance", "The estimator takes it in a first stage, the posterior with the rest."
    learns = "The Gaussian likelihood also learns from the stated variance"
    if method.likelihood == "gaussian":
        for evidence in _wrong_variance(case, parent, name):
            yield "variance", f"{learns}, so it is biased when that is wrong. {evidence}"
    if not case.flag(method, name):
        yield from _of_degrees(case, method, name)
    yield from _of_shape(case, method, name)
    if method.option == "magnitude" and len(solution.names) > 1:
        yield "magnitude", "This calibration scales the spread of every parameter alike."
    if method.likelihood == "gaussian" and stated:
        yield "efficiency", f"{learns}."
    for other in case.names:
        for cause, words in chain(_of_prior(case, method, other), _of_shape(case, method, other)):
            yield cause, f"{words} That carries over to the other parameters."
    if (factor := case.condition(name, "se factor")) > UNSTABLE:
        change = f"changes by a factor of {factor:.2g} within one error of the estimate"
        yield "weak information", f"The standard error of {name!r} {change}."
    yield "unexplained", ""


def _of_degrees(case: Case, method: Method, name: str) -> Causes:
    """Yield few terms if a posterior is its estimator's interval with another quantile."""
    solution, parent = case.solution(method), case.parent(method)
    if method.robust:
        degrees = degrees_behind(solution, parent.cov)[solution.precision.names.index(name)]
        how = f"the posterior allows for the error in the robust variance, and {parent.name} less"
    elif name in solution.problem.variance_names:
        degrees = np.inf
        how = f"{parent.name} allows for the error in its own variance, and the posterior does not"
    else:
        return
    wald = case.interval(parent, name)
    half = critical_value(case.prob, degrees) * wald.se
    expected = wald._replace(lower=wald.estimate - half, upper=wald.estimate + half)
    if measure(case.interval(method, name), expected, case.prob).size < _PART:
        yield "few terms", f"With {_effective_terms(solution, name):,.0f} effective terms, {how}."
