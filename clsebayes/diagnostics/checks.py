"""`Fit.checks`: tests of what every method assumes, which share one budget of false alarms."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clsebayes.diagnostics.checking import scores, seasons
from clsebayes.diagnostics.checking.scores import Score, Series
from clsebayes.errors import check_prob
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.groups import differences
from clsebayes.estimation.problem import runs_in_time
from clsebayes.estimation.residuals import mean_reach
from clsebayes.estimation.solution import Solution
from clsebayes.models.refusals import Feature
from clsebayes.reporting.summary import Summary

NEXT_LAG, SERIAL, SEASON, GROUPS = (
    f"mean against {each}" for each in ("next lag", "last error", "season", "groups")
)
AR_ERRORS = "cb.models.with_ar_errors(model) (--ar-errors 1)"
STATE_SPACE = "cb.models.state_space(model) (--state-space)"


class _Kind(NamedTuple):
    """A check's weight in the budget, what it examines, and what its failure means."""

    weight: float
    subject: str
    advice: str


# A fault gets more of the budget the more harm it does while it is still hard to see.
_FIRST = 48
_KINDS = {
    GROUPS: _Kind(_FIRST, "groups that differ", "{}"),
    NEXT_LAG: _Kind(
        _FIRST,
        "a further lag",
        "The value {0} steps back still predicts the next: add a term in {1}[-{0}] to the mean. "
        f"Error in the observations looks the same, and needs {STATE_SPACE}.",
    ),
    SERIAL: _Kind(3, "serial errors", f"Each error carries over to the next: fit {AR_ERRORS}."),
    SEASON: _Kind(
        3,
        "a season",
        "The residuals repeat every {0:.4g} steps: add s * sin(2 * pi * step / {0:.4g}) + "
        "c * cos(2 * pi * step / {0:.4g}) to the mean.",
    ),
    "mean against fitted": _Kind(
        1.5,
        "the form of the mean",
        "The residuals bend with the fitted mean: change its form. plot_residuals() shows how.",
    ),
    "mean against lags": _Kind(
        1.5,
        "serial errors",
        "Past residuals predict the next: add a lag or a trend, or fit "
        "cb.models.with_ar_errors(model, 2) (--ar-errors 2).",
    ),
    "variance against fitted": _Kind(
        1,
        "the variance",
        "The spread does not follow the stated variance: restate it, or use cov='hc3'.",
    ),
    "variance against lags": _Kind(
        1,
        "the variance",
        "Large residuals cluster: let the variance depend on past errors, or use cov='hc3'.",
    ),
    "variance against time": _Kind(
        1, "the variance", "The spread changes over time: restate the variance, or use cov='hc3'."
    ),
    "variance against dispersion": _Kind(
        1, "the variance", "The spread does not match the fixed dispersion: estimate it."
    ),
}


class Check(NamedTuple):
    """One test. It fails if its p-value is under `level`, its share of the budget.

    `label` is `kind` with the response before it, if there are several.
    """

    label: str
    kind: str
    score: Score
    level: float
    subject: str
    advice: str

    @property
    def fails(self) -> bool:
        """Whether the check raises an alarm."""
        return bool(self.score.p_value < self.level)


def is_ordered(solution: Solution) -> bool:
    """Say whether the rows are a series: by the model, by their times, or along a covariate."""
    problem, terms = solution.problem, solution.problem.terms
    if runs_in_time(problem.model, problem.estimator):
        return True
    if isinstance(terms.observations.time.axis, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    within = slice(None) if terms.groups is None else np.diff(terms.groups) == 0
    moves = (np.diff(terms.inputs[name, 0][0])[within] for name in solution.structure.covariates)
    return any(len(each) and ((each > 0).all() or (each < 0).all()) for each in moves)


@np.errstate(all="ignore")
def run_checks(solution: Solution, budget: float) -> list[Check]:
    """Return the checks that apply. A right model fails any with a probability under `budget`."""
    require_convergence(solution, "residuals")
    solution.require(Feature.CHECKS)
    found: list[tuple[str, str, Score, Sequence[object]]] = []
    if groups := differences.differences(solution):
        score = Score(np.nan, differences.count_groups(solution), groups.p_value)
        found.append(("", GROUPS, score, (" ".join(differences.advice(solution)),)))
    responses, sources = solution.model.response, solution.problem.terms.observations.sources
    for series in scores.series_of(solution):
        source = f"{sources[responses[series.index]]}: " * (len(responses) > 1)
        found += [
            (source, kind, score, details)
            for kind, score, *details in _tests(series)
            if score and not np.isnan(score.p_value)
        ]
    weights = {kind: each.weight for kind, each in _KINDS.items()}
    if is_ordered(solution) and not mean_reach(solution):
        weights[SERIAL] = _FIRST
    unit = budget / (sum(weights[kind] for _, kind, _, _ in found) or 1)
    return [
        Check(
            source + kind,
            kind,
            score,
            unit * weights[kind],
            _KINDS[kind].subject,
            _KINDS[kind].advice.format(*details),
        )
        for source, kind, score, details in found
    ]


def _tests(series: Series) -> Iterator[tuple[Any, ...]]:
    """Yield each kind of check with its score, and the details that its advice needs."""
    solution = series.solution
    if order := mean_reach(solution):
        earlier = series.lagged(solution.problem.response[0, :, series.index], order + 1, np.nan)
        name = solution.model.response[series.index]
        yield NEXT_LAG, scores.rises_with(series, earlier / series.spread), order + 1, name
        yield SERIAL, scores.rises_with(series, series.lagged(series.residual, 1))
    else:
        yield SERIAL, scores.durbin_watson(series)
    if is_ordered(solution) and (wave := seasons.season(series)):
        yield SEASON, *wave
    yield "mean against fitted", scores.against_fitted(series)
    yield "mean against lags", scores.against_lags(series)
    for label, score in scores.of_variance(series):
        yield f"variance against {label}", score
    if solution.problem.estimator.dispersion is not None:
        yield "variance against dispersion", scores.of_dispersion(series)


def failures(checks: Sequence[Check]) -> list[Check]:
    """Return the checks that fail, the clearest first.

    Groups that differ leave their mark on every other check, so then only theirs is returned.
    """
    failed = sorted((each for each in checks if each.fails), key=lambda each: each.score.p_value)
    return [each for each in failed if each.kind == GROUPS] or failed


def check(solution: Solution, prob: float) -> Summary:
    """Do the work of `Fit.checks`."""
    check_prob(prob)
    return summarise(run_checks(solution, 1 - prob))


def summarise(checks: Sequence[Check]) -> Summary:
    """Return the checks as a table, with the remedy for each that fails."""
    table = pd.DataFrame(
        [(*each.score, each.level, "fails" if each.fails else "passes") for each in checks],
        [each.label for each in checks],
        [*Score._fields, "level", "verdict"],
    )
    failed = failures(checks)
    notes = list(dict.fromkeys(each.advice for each in failed))
    faults = " or ".join(sorted({each.kind.split()[0] for each in failed}))
    verdict = "No evidence against the stated mean or variance."
    if faults:
        verdict = f"The residuals do not fit the stated {faults}."
    if failed and failed[0].kind == GROUPS:
        verdict = "The groups differ, which can make any other check fail too."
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
    return Summary(
        "Checks of the standardised residuals", table, {"Verdict": verdict}, tuple(notes)
    )
