"""`compare_models`: from the models to their scores, and what the data can tell apart."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.comparison.ranking import marginal
from clsebayes.comparison.ranking.common import Candidate, candidates, clock
from clsebayes.comparison.ranking.future import scores_of
from clsebayes.comparison.ranking.result import ALIKE, BEST, WORSE, ModelComparison
from clsebayes.comparison.runner import collected_warnings
from clsebayes.comparison.verdict.findings import quoted
from clsebayes.errors import (
    ClseBayesError,
    DataError,
    OptionError,
    check_choice,
    check_prob,
    warn,
)
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.problem import in_parts
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.fitting.single import fit
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.reporting.progress import with_progress
from clsebayes.reporting.text import counted
from clsebayes.seeds import generator, whole_seed

_MOST_REFITS = 100
_MOST_REFITTED = 1_000_000
_FEWEST_FORECASTS = 5
_FEWEST_GROUPS = 5


@with_progress("Comparing models")
def compare_models(
    models: Mapping[str, Model | Fit],
    data: Any = None,
    *,
    rank: str = "qaic",
    last: int | None = None,
    seed: Any = 0,
    prob: float = 0.95,
    **options: Any,
) -> ModelComparison:
    """Return models of the mean ranked, the best first, on the observations that all of them use.

    Every model is scored by its quasi-deviance under one variance function and one dispersion,
    those of the model with the most parameters. QAIC adds twice the number of parameters. The
    rolling score is the mean of the same deviance for forecasts one step ahead, each from a fit
    to the earlier observations alone.

    If any has random effects, all are refitted by maximum marginal likelihood and ranked by AIC,
    with no rolling score. Pass fits from `refit` to choose the distribution.

    Parameters
    ----------
    models
        Two or more by label. Give a `Fit` in place of a model that needs options of its own.
    data
        As in `fit`. Fits need none.
    rank
        "qaic"; or "log_score" or "crps", to rank by that score of `leave_future_out`, which judges
        each model's own variance and distribution too.
    last, seed
        For those two, the number of steps to score, by default the later half up to 100; and the
        seed of the forecasts.
    prob
        The probability with which the true model is not called worse than another.
    **options
        As in `fit`, for every model: method, response, time, group, window and so on.

    Raises
    ------
    ClseBayesError
        If a model cannot be fitted, or if the responses differ by more than a transform with a
        known inverse.

    Examples
    --------
    >>> import clsebayes as cb
    >>> counts = [20, 31, 44, 71, 98, 139, 171, 236, 270, 331, 352, 418, 409, 463, 471, 455]
    >>> models = {"unlimited": cb.models.GaltonWatson(), "limited": cb.models.BevertonHolt()}
    >>> cb.compare_models(models, counts).table["remark"].to_dict()
    {'limited': 'best', 'unlimited': 'worse'}
    """
    check_prob(prob)
    check_choice("rank", rank, ("qaic", "log_score", "crps"))
    if last is not None and rank == "qaic":
        raise OptionError("last belongs to rank='log_score' or 'crps'.")
    if not isinstance(models, Mapping) or len(models) < 2:
        raise OptionError("Give two or more models by label, as in {'ricker': a, 'gompertz': b}.")
    if options and all(isinstance(model, Fit) for model in models.values()):
        raise OptionError(f"{min(options)}= would have no effect: every model is fitted already.")
    fits, notes = {}, []
    for label, model in models.items():
        with collected_warnings() as warned:
            fits[label] = _fit(label, model, data, options)
        notes += [f"{label}: {sentence}" for sentence in warned]
    for sentence in notes:
        warn(sentence)
    solutions = {label: solution_of(fitted) for label, fitted in fits.items()}
    if rank == "qaic" and any(solution.random for solution in solutions.values()):
        return _by_likelihood(solutions, notes, prob)
    rivals = candidates(solutions)
    if lost := [label for label, rival in rivals.items() if not rival.fitted.converged[0]]:
        raise DataError(
            f"The fit of {quoted(lost)} does not converge on the observations that all the models "
            "use. Leave it out, or fix a parameter."
        )

    def generality(label: str) -> tuple[bool, int, float]:
        rival = rivals[label]
        return rival.converted, -rival.size, np.sum((rival.response - rival.fitted.mean) ** 2)

    owner = min(rivals, key=generality)
    yardstick, phi = rivals[owner], rivals[owner].dispersion
    if not phi > 0 or np.allclose(yardstick.response, yardstick.fitted.mean, rtol=1e-12, atol=0):
        raise DataError(f"{owner!r} fits exactly, so nothing sets the scale of the differences.")
    table = pd.DataFrame(index=pd.Index(list(rivals), name="model", tupleize_cols=False))
    table["parameters"] = [rival.size for rival in rivals.values()]
    table["deviance"] = [yardstick.deviance(rival.fitted.mean).sum() for rival in rivals.values()]
    table = _ranked(table, phi)

    if rank == "qaic":
        scores, steps, groups = _rolling({x: rivals[x] for x in table.index}, yardstick, notes)
    else:
        scores, steps, groups = _left_out(rivals, rank, last, seed)
        scores = scores[scores.mean().sort_values(kind="stable").index]
        table = table.loc[scores.columns]
    gaps = scores.sub(scores.iloc[:, 0], axis=0)
    table["score"], table["score_difference"] = scores.mean(), gaps.mean()
    table["se_difference"] = [_error(gaps[label].to_numpy(), steps, groups) for label in gaps]
    degrees = yardstick.response.size - table["parameters"].max()
    table["remark"], verdict = _judge(table, phi, degrees, len(set(steps)), prob, rank)

    notes += _notes(rivals, owner)
    count = len(yardstick.places)
    facts = {
        "Observations": f"{count:,} that every model uses, of which {len(scores):,} were forecast",
        "Variance": f"that of {owner}, with the dispersion {phi:.4g}",
    }
    if rank != "qaic":
        facts["Ranked by"] = {"crps": "the CRPS", "log_score": "minus the log score"}[rank]
    return ModelComparison(table, verdict, phi, scores, fits, facts, tuple(notes), prob)


def _ranked(table: pd.DataFrame, phi: float) -> pd.DataFrame:
    table = table.assign(qaic=table["deviance"] / phi + 2 * table["parameters"])
    table = table.sort_values("qaic", kind="stable")
    table["delta_qaic"] = table["qaic"] - table["qaic"].iloc[0]
    return table.assign(weight=special.softmax(-table["delta_qaic"] / 2))


def _by_likelihood(
    solutions: Mapping[str, Solution], notes: list[str], prob: float
) -> ModelComparison:
    table, refits = marginal.likelihoods(solutions)
    table, count = _ranked(table, 1.0), next(iter(refits.values())).nobs
    table[["score", "score_difference", "se_difference"]] = np.nan
    table["remark"], verdict = _judge(table, 1.0, count - table["parameters"].max(), 0, prob)
    laws = quoted(refit.law.name for refit in refits.values() if refit.law)
    facts = {
        "Observations": f"{count:,} that every model uses",
        "Likelihood": f"{laws}, integrated over the random effects, so that QAIC is the AIC",
    }
    scores, fits = pd.DataFrame(columns=table.index), {x: Fit(refits[x]) for x in refits}
    return ModelComparison(table, verdict, 1.0, scores, fits, facts, tuple(notes), prob)


def _fit(label: str, given: Model | Fit, data: Any, options: Mapping[str, Any]) -> Fit:
    try:
        if not isinstance(given, Fit) and data is None:
            raise OptionError("Give the data to fit it to.")
        fitted = given if isinstance(given, Fit) else fit(given, data, **options)
        solution = solution_of(fitted)
        if solution.second_stage is not None:
            raise OptionError("It has a first stage. Pass fit.given_nuisance() in its place.")
        require_convergence(solution, "comparison of models")
    except ClseBayesError as error:
        raise type(error)(f"{label}: {error}") from error
    return fitted


def _rolling(
    rivals: Mapping[str, Candidate], yardstick: Candidate, notes: list[str]
) -> tuple[pd.DataFrame, Array, Array | None]:
    """Return the score of each forecast by model, with its step and its group."""
    steps = clock(rivals.values())
    # The first forecast needs a third of the observations, and a few for each parameter.
    needed = max(len(steps) // 3, 3 * max(rival.size for rival in rivals.values()))
    later = np.unique(steps[steps > np.sort(steps)[min(needed, len(steps)) - 1]])
    scores = np.full((len(steps), len(rivals)), np.nan)
    if len(later) >= _FEWEST_FORECASTS:
        most = int(np.clip(_MOST_REFITTED // len(steps), 10, _MOST_REFITS))
        origins = later[:: -(-len(later) // most)]
        latest = np.searchsorted(origins, steps, side="right") - 1
        for at, (label, rival) in enumerate(rivals.items()):
            entries = 4 * rival.solution.problem.response.size * len(rival.solution.names)
            parts = [rival.predict(rows) for rows in in_parts(steps < origins[:, None], entries)]
            mean = np.concatenate([part.mean for part in parts])[latest, np.arange(len(steps))]
            scores[:, at] = np.where(latest >= 0, yardstick.deviance(mean[None])[0], np.nan)
            if lost := sum(np.sum(~part.converged) for part in parts):
                notes.append(f"{label}: {lost} of {len(origins)} rolling fits did not converge.")
        if lost := int(np.sum((latest >= 0) & ~np.isfinite(scores).all(axis=1))):
            notes.append(f"The scores leave out {counted(lost, 'impossible forecast')}.")
    else:
        notes.append("There are too few steps for rolling forecasts.")
    kept = np.isfinite(scores).all(axis=1)
    terms, places = yardstick.solution.problem.terms, yardstick.places[kept]
    labels = terms.observations.labels[terms.rows[places]]
    columns = pd.Index(list(rivals), tupleize_cols=False)
    table = pd.DataFrame(scores[kept] / yardstick.dispersion, labels, columns)
    return table, steps[kept], None if terms.groups is None else terms.groups[places]


def _left_out(
    rivals: Mapping[str, Candidate], rank: str, last: int | None, seed: Any
) -> tuple[pd.DataFrame, Array, Array | None]:
    """Return what `_rolling` does, for a score of `leave_future_out` of which less is better."""
    steps, seed, first = clock(rivals.values()), whole_seed(seed), next(iter(rivals.values()))
    last = min(len(set(steps)) // 2, _MOST_REFITS) if last is None else last
    scores = {x: scores_of(y, steps, last, generator(seed))[rank] for x, y in rivals.items()}
    table = pd.DataFrame(
        {x: y.to_numpy() * (1 if rank == "crps" else -1) for x, y in scores.items()}
    )
    scored = np.argsort(steps, kind="stable")[-len(table) :]
    terms, places = first.solution.problem.terms, first.places[scored]
    table.index = terms.observations.labels[terms.rows[places]]
    return table, steps[scored], None if terms.groups is None else terms.groups[places]


def _error(gaps: Array, steps: Array, groups: Array | None) -> float:
    """Return that of the mean of `gaps`, with steps or with groups as the units: the larger."""
    errors = [np.nan]
    for units, fewest in ((steps, 2), (groups, _FEWEST_GROUPS)):
        if units is not None and len(np.unique(units)) >= fewest:
            sums = np.bincount(np.unique(units, return_inverse=True)[1], gaps - gaps.mean())
            errors.append(np.sqrt(len(sums) * sums.var(ddof=1)) / len(gaps))
    return float(np.fmax.reduce(errors))


def _judge(
    table: pd.DataFrame, phi: float, degrees: int, forecasts: int, prob: float, rank: str = "qaic"
) -> tuple[list[str], str]:
    """Return a remark on each model, and the verdict.

    Were a model true, another with k parameters could lower the scaled deviance by no more than
    adding those k to it would, which is about k F(k, degrees). That needs no nesting.
    """
    best, level = table.index[0], 1 - (1 - prob) / (len(table) - 1)
    size = max(table["parameters"].iloc[0], 1)
    falls = (table["deviance"] - table["deviance"].iloc[0]) / phi
    worse = (falls > size * special.fdtri(size, degrees, level)) & (table["delta_qaic"] > 2)
    limit = special.stdtrit(max(forecasts - 1, 1), (1 + level) / 2) * table["se_difference"]
    ahead, behind = table["score_difference"] < -limit, table["score_difference"] > limit
    worse = worse & ~ahead if rank == "qaic" else behind | np.isposinf(table["score"])
    remarks = [BEST, *np.where(worse, WORSE, ALIKE)[1:].tolist()]
    alike = table.index[~worse]
    verdict = f"The data favour {best!r} over {quoted(table.index[1:])}."
    if len(alike) > 1:
        verdict = f"The data cannot tell {quoted(alike)} apart."
        verdict += f" They speak against {quoted(table.index[worse])}." * bool(worse.any())
        verdict += " Report a conclusion only if it holds under each model that remains."
    for which, word in ((ahead, "better"), (behind & ~worse, "worse")):
        if which.any():
            names = quoted(table.index[which])
            verdict += f" The forecasts of {names} were {word} than those of {best!r}."
    return remarks, verdict


@np.errstate(all="ignore")
def _notes(rivals: Mapping[str, Candidate], owner: str) -> Iterator[str]:
    for label, rival in rivals.items():
        if lost := rival.solution.nobs - len(rival.places):
            yield f"{label}: fitted again without {counted(lost, 'observation')} not common to all."
        if rival.converted:
            yield f"{label}: its mean was converted to the observed scale, supposing normal errors."
        ratio = rival.fitted.variance / rivals[owner].variance(rival.fitted.mean)
        ratio = ratio[np.isfinite(ratio)]
        if ratio.max(initial=0) > 1.5 * ratio.min(initial=np.inf):
            yield f"{label}: it is scored by the variance of {owner!r}, to its disadvantage."
