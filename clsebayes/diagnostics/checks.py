"""`Fit.checks`: tests of what every method assumes, which share one budget of false alarms."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clsebayes.diagnostics import rows, scores
from clsebayes.diagnostics.scores import Score, Series
from clsebayes.errors import check_prob
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups import differences, remarks
from clsebayes.estimation.problem import runs_in_time
from clsebayes.estimation.residuals import mean_reach
from clsebayes.estimation.solution import Solution
from clsebayes.models.refusals import Feature
from clsebayes.reporting.summary import Summary

NEXT_LAG, SERIAL = "mean against next lag", "mean against last error"
SEASON, GROUPS = "mean against season", "mean against groups"
TREND, LAGS = "mean against time", "mean against lags"
OUTLIERS, CENSORING = "outlying rows", "censoring"
AR_ERRORS = "cb.models.with_ar_errors(model) (--ar-errors 1)"
STATE_SPACE = "cb.models.state_space(model) (--state-space)"


# Each check's weight in the budget, and what it examines. A fault gets the more, the more harm it
# does while it is still hard to see.
_FIRST = 48
_KINDS = {
    GROUPS: (_FIRST, "groups that differ"),
    NEXT_LAG: (_FIRST, "a further lag"),
    SERIAL: (3, "serial errors"),
    SEASON: (3, "a season"),
    "mean against fitted": (4, "the form of the mean"),
    LAGS: (1.5, "serial errors"),
    TREND: (12, "a trend"),
    OUTLIERS: (6, "outlying rows"),
    CENSORING: (0.5, "censoring"),
}
_OF_VARIANCE = (1, "the variance")
_VARIANCE_ADVICE = {
    "fitted": "The spread does not follow the stated variance: restate it, or use cov='hc3'.",
    "lags": "Large residuals cluster: let the variance depend on past errors, or use cov='hc3'.",
    "time": "The spread changes over time: restate the variance, or use cov='hc3'.",
    "dispersion": "The spread does not match the fixed dispersion: estimate it.",
}


class Check(NamedTuple):
    """One test. It fails if its p-value is under `level`, its share of the budget."""

    label: str  # `kind`, after the response if there are several
    kind: str
    score: Score
    level: float
    subject: str
    advice: str
    detail: Any = None  # what a remedy needs, such as a period

    @property
    def fails(self) -> bool:
        """Whether the check raises an alarm."""
        return bool(self.score.p_value < self.level)


def is_ordered(solution: Solution) -> bool:
    """Say whether the rows are a series: by the model, by their times, or along a covariate."""
    problem, terms = solution.problem, solution.problem.terms
    bare = not (solution.structure.covariates or solution.random or terms.groups is not None)
    if bare or runs_in_time(problem.model, problem.estimator):
        return True
    if isinstance(terms.observations.time.axis, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    within = slice(None) if terms.groups is None else np.diff(terms.groups) == 0
    moves = (np.diff(terms.inputs[name, 0][0])[within] for name in solution.structure.covariates)
    return any(len(move) and ((move > 0).all() or (move < 0).all()) for move in moves)


@np.errstate(all="ignore")
def run_checks(solution: Solution, budget: float) -> list[Check]:
    """Return the checks that apply. A right model fails any with a probability under `budget`."""
    require_convergence(solution, "residuals")
    solution.require(Feature.CHECKS)
    kinds, checks = dict(_KINDS), []
    if not is_ordered(solution):
        kinds[TREND] = (3, "a trend")
    elif not mean_reach(solution):
        kinds[SERIAL] = (_FIRST, "serial errors")
    if groups := differences.differences(solution):
        score = Score(np.nan, groups.among[1], groups.p_value)
        advice = " ".join(remarks.advice(solution))
        checks.append(Check(GROUPS, GROUPS, score, *kinds[GROUPS], advice))
    responses, sources = solution.model.response, solution.problem.terms.observations.sources
    for series in scores.series_of(solution):
        source = f"{sources[responses[series.index]]}: " * (len(responses) > 1)
        for kind, outcome, advice, *detail in _tests(series):
            if outcome and not np.isnan(outcome.p_value):
                weight, subject = kinds.get(kind, _OF_VARIANCE)
                checks.append(Check(source + kind, kind, outcome, weight, subject, advice, *detail))
    unit = budget / (sum(test.level for test in checks) or 1)
    return [test._replace(level=unit * test.level) for test in checks]


def _tests(series: Series) -> Iterator[tuple[Any, ...]]:
    """Yield each kind of check with its score, what to do if it fails, and any detail."""
    solution, errors = series.solution, series.solution.model._traits.parts.errors
    longer = (
        f"raise the order of the AR errors to {errors.order + 1}" if errors else f"fit {AR_ERRORS}"
    )
    serial = f"Each error carries over to the next: {longer}."
    if solution.model.odes and not solution.model.odes.lags:
        serial = (
            "Each error carries over to the next, as it does if the process itself is noisy: start "
            "the equations again at each observation, by an initial value that reads a lag."
        )
    if order := mean_reach(solution):
        name, lag = solution.model.response[series.index], order + 1
        earlier = series.lagged(solution.problem.response[0, :, series.index], lag, np.nan)
        advice = (
            f"The value {lag} steps back still predicts the next: add a term in {name}[-{lag}] to "
            f"the mean. Error in the observations looks the same, and needs {STATE_SPACE}."
        )
        advice = serial if errors else advice
        yield (
            NEXT_LAG,
            scores.rises_with(series, series.unforeseen(earlier / series.spread)),
            advice,
        )
        yield SERIAL, scores.rises_with(series, series.lagged(series.residual, 1)), serial
    else:
        yield SERIAL, scores.durbin_watson(series), serial
    if is_ordered(solution) and (wave := scores.season(series)):
        angle = f"2 * pi * step / {wave[1]:.4g}"
        terms = f"s * sin({angle}) + c * cos({angle})"
        advice = f"The residuals repeat every {wave[1]:.4g} steps: add {terms} to the mean."
        yield SEASON, wave[0], advice, wave[1]
    advice = "The residuals drift along the rows: add a smooth trend, s(step), to the mean."
    yield TREND, scores.against_time(series), advice
    advice = "The residuals bend with the fitted mean: change its form. plot_residuals() shows how."
    yield "mean against fitted", scores.against_fitted(series), advice
    advice = f"Past residuals predict the next: add a lag or a season, or {longer}."
    if not solution.model._traits.smooths:  # to fit one makes neighbouring residuals correlate
        yield LAGS, scores.against_lags(series), advice
    if outlying := rows.outlying(series):
        places = zip(outlying.terms, outlying.sizes, strict=True)
        named = [f"{solution.problem.terms.describe(int(at))} ({size:+.1f})" for at, size in places]
        advice = f"These rows sway the fit, with their studentised residuals: {', '.join(named)}."
        yield (
            OUTLIERS,
            outlying.score,
            f"{advice} Check them, and fit without them.",
            outlying.terms,
        )
    if pile := rows.censoring(series):
        piled, limit, lower = pile
        law = f"censored-{'below' if lower else 'above'}({limit!r})"
        advice = f"{piled.statistic:,.0f} values lie at {limit:g}, as if censored"
        yield CENSORING, piled, f"{advice}: refit with law={law!r}.", law
    for label, score in scores.of_variance(series):
        yield f"variance against {label}", score, _VARIANCE_ADVICE[label]


def failures(checks: Sequence[Check]) -> list[Check]:
    """Return the checks that fail, the clearest first.

    Groups that differ leave their mark on every other check, so then only theirs is returned. So
    does censoring. Where the errors fan out, the largest are no outliers.
    """
    failed = sorted((test for test in checks if test.fails), key=lambda test: test.score.p_value)
    if any(test.kind == "variance against fitted" for test in failed):
        failed = [test for test in failed if test.kind != OUTLIERS]
    return [test for test in failed if test.kind in (GROUPS, CENSORING)] or failed


def check(solution: Solution, prob: float) -> Summary:
    """Do the work of `Fit.checks`."""
    check_prob(prob)
    return summarise(run_checks(solution, 1 - prob))


def summarise(checks: Sequence[Check]) -> Summary:
    """Return the checks as a table, with the remedy for each that fails."""
    rows = [(*test.score, test.level, "fails" if test.fails else "passes") for test in checks]
    columns = [*Score._fields, "level", "verdict"]
    table = pd.DataFrame(rows, [test.label for test in checks], columns)
    failed = failures(checks)
    notes = list(dict.fromkeys(test.advice for test in failed))
    faults = " or ".join(
        sorted({"variance" if "variance" in test.kind else "mean" for test in failed})
    )
    verdict = "No evidence against the stated mean or variance."
    if faults:
        verdict = f"The residuals do not fit the stated {faults}."
    if failed and failed[0].kind == GROUPS:
        verdict = "The groups differ, which can make any other check fail too."
    elif failed and all(test.kind in (OUTLIERS, CENSORING) for test in failed):
        verdict = f"There is evidence of {failed[0].subject}."
    elif "mean" in faults:
        notes.append("A wrong mean biases the estimates, and no choice of covariance repairs that.")
    if not checks:
        spare = scores.FEWEST_SPARE_TERMS
        verdict = f"Too few terms: the checks need {spare} more than the parameters."
    else:
        notes.append(
            "A check fails if its p-value is under its level. The levels add up to "
            f"{100 * table['level'].sum():.3g}%, which bounds the chance that a right model fails "
            "any. Passing does not show that the model is right."
        )
    facts = {"Verdict": verdict}
    return Summary("Checks of the standardised residuals", table, facts, tuple(notes))
