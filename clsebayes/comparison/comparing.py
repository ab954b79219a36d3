"""`compare`: several methods on one data set, from a user's options to a `Comparison`."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from clsebayes.comparison import posteriors
from clsebayes.comparison.examining import Stages, examine, plan
from clsebayes.comparison.external import read as read_external
from clsebayes.comparison.methods import (
    ABSENT,
    DIAGNOSTICS,
    FAILED,
    PRIOR_ONLY,
    Method,
    in_method_terms,
    is_label,
)
from clsebayes.comparison.outcome import Outcome
from clsebayes.comparison.result import Comparison
from clsebayes.comparison.runner import Runner, collected_warnings
from clsebayes.comparison.selection import by_method
from clsebayes.comparison.settings import OPTIONS, Request, Settings, check_used
from clsebayes.comparison.verdict.case import Case
from clsebayes.comparison.verdict.findings import listed, quoted
from clsebayes.comparison.verdict.judging import judge
from clsebayes.comparison.verdict.sensitivity import Alternative, alternatives, to_dataset
from clsebayes.data.series.intake import find_factor
from clsebayes.diagnostics import plots as fit_plots
from clsebayes.diagnostics.checks import summarise
from clsebayes.errors import ClseBayesWarning, OptionError, check_choice
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.inference.rerunning import check_replicates
from clsebayes.models.distributions.laws import Law
from clsebayes.models.model import Model
from clsebayes.seeds import whole_seed

_ARGUMENTS = ("methods", "prob", "seed", "sensitivity", "external", "vouch", "progress")


class _Row(NamedTuple):
    """What a label stands for and gave, and whether the verdict judges it."""

    method: Method
    outcome: Outcome
    judged: bool = True


def compare(
    model: Model,
    data: Any,
    methods: str | Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    prob: float = 0.95,
    seed: int | np.random.Generator | None = None,
    priors: Any = None,
    law: Law | str | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    groups: Sequence[str] | None = None,
    ci_kind: str = "eti",
    replicates: int | None = None,
    sensitivity: bool = True,
    external: Mapping[str, Any] | None = None,
    vouch: bool | str | Sequence[str] = False,
    progress: Callable[[int, int, str], None] | None = None,
    **options: Any,
) -> Comparison:
    """Set the intervals of estimators and posteriors side by side, and explain their differences.

    Parameters
    ----------
    model, data
        As in `fit`.
    methods
        "clse", "qle" or "mle", each optionally with "+robust", "+cluster", "+profile",
        "+bootstrap", "+grid" or "+serial"; and
        "bayes-clse", "bayes-quasi", "bayes-gaussian" or "bayes-exact", each optionally with
        "+curvature", "+magnitude", "+sandwich" or "+cluster". "ee" solves the equations of
        `divisor` or `instruments`. The default is "clse", "qle", "qle+robust", "bayes-quasi" and
        "bayes-quasi+curvature", with "mle" and "bayes-exact" where there is a law. With
        `random` it is "qle", "qle+cluster" and "bayes-quasi". To those are added "qle+cluster" for
        groups, "qle+grid" or "qle+profile" where the Wald interval falls short, and "qle+serial"
        where the residuals hint at a longer memory. "estimators" is the same less the
        posteriors, and loads no PyMC. A mapping gives your own labels to names, or to mappings of a
        "method" and options of its own. The verdict judges the methods that have none.
    prob
        The probability of every interval.
    seed
        Each method derives its own from this, whichever others are run. By default one is drawn,
        and recorded in the result.
    priors, draws, tune, chains, cores, groups
        As in `sample`. A prior may also be text, as in ``{"K": "LogNormal(18, 3)"}``.
    law
        As in `refit`, for "mle" and "bayes-exact".
    ci_kind
        A posterior's interval: "eti" for equal tails, or "hdi" for the highest density.
    replicates
        The size of a bootstrap, also at each value of a grid.
    sensitivity
        Whether to refit under observation error, serial errors and differing groups, where they
        apply. The recommendation does not depend on it.
    external
        Posteriors made elsewhere, by label: each a DataTree, an InferenceData or the path of a
        NetCDF file. Their variables are matched to the parameters by name.
    vouch
        The labels of those that you trust, or True for all. Only such a one is recommended, and
        then before ours, unless its chains fail their checks.
    progress
        Called as ``progress(done, total, stage)`` before each method, and each later stage.
    **options
        Those of `fit`, where `weights` serve the CLSE; and `sample`'s sampler and target_accept.

    Returns
    -------
    Comparison
        The intervals of every method, the causes of their differences, and a verdict.

    Raises
    ------
    ClseBayesError
        If an option is wrong or serves none of the methods, or the data support none of them.

    Warns
    -----
    ClseBayesWarning
        If a method fails or a posterior fails its diagnostics, and as `fit` and `refit` do. The
        other methods stand, and the result keeps the same sentences.

    Examples
    --------
    >>> import clsebayes as cb
    >>> counts = [20, 31, 44, 71, 98, 139, 171, 236, 270, 331, 352, 418, 409, 463, 471, 455]
    >>> result = cb.compare(cb.models.BevertonHolt(), counts, ["qle", "qle+profile"], seed=1)
    >>> result.intervals["interval"].sel(parameter="K").round().values.tolist()
    [[410.0, 539.0], [420.0, 557.0]]
    """
    options |= {name: value for name, value in locals().items() if name in OPTIONS}
    for name in options:
        check_choice("option", name, (*OPTIONS, *_ARGUMENTS))
    seed, find = whole_seed(seed), partial(find_factor, data)

    def runner_with(own: Mapping[str, Any]) -> Runner:
        settings = Settings.of(model, {**options, **own}, prob, find)
        return Runner(posteriors.with_log_prior(settings), data, seed)

    shared = runner_with({})
    asked, follows = plan(methods, shared.settings)
    runners = [runner_with(request.own) if request.own else shared for request in asked]
    runner = shared if shared in runners else runners[0]
    others, vouched = read_external(external, vouch, runner.settings)
    _check(asked, runners, options, follows, others)

    outcomes: dict[Method, Outcome] = {}
    rows: dict[str, _Row] = {}
    stages = Stages(progress, len(asked) + 1 + bool(sensitivity))
    for (label, method, _), own in zip(asked, runners, strict=True):
        assert isinstance(method, Method)
        compiles = method.bayesian and all(row.method.base != method.base for row in rows.values())
        stages.begin(label + ": compiling, then sampling" * compiles)
        rows[label] = _Row(method, own.run(method), own is runner and method not in outcomes)
        if rows[label].judged:
            outcomes[method] = rows[label].outcome
    errors = [each.error for each in outcomes.values() if each.error is not None]
    if len(errors) == len(outcomes):
        raise errors[0]
    with collected_warnings():
        notes: list[str] = []
        case = examine(runner, outcomes, follows, stages, notes)
        case = replace(case, external=others, vouched=vouched)
        if follows:
            rows = {method.name: _Row(method, outcome) for method, outcome in case.outcomes.items()}
        main, wider = case.solution(case.root), []
        if sensitivity and main.converged:
            stages.begin("sensitivity")
            wider = list(alternatives(runner, main))
        elsewhere = {method.name: _Row(method, outcome) for method, outcome in others.items()}
        result = _assemble(case, rows | elsewhere, wider, notes, seed)
    troubles = [each.sentence for each in result.findings if each.cause in ("failure", "sampling")]
    for sentence in (*troubles, *_by_sentence(rows, lambda outcome: ())):
        warnings.warn(in_method_terms(sentence), ClseBayesWarning, stacklevel=2)
    return result


def _check(
    asked: Sequence[Request],
    runners: Sequence[Runner],
    shared: Mapping[str, Any],
    follows: bool,
    external: Iterable[Method],
) -> None:
    """Refuse a method or an option that is wrong, or that would have no effect."""
    model, taken = runners[0].settings.model, [method.name for method in external]
    users = [(Method("qle", "grid"), model)] * follows
    for (label, method, own), runner in zip(asked, runners, strict=True):
        settings = runner.settings
        if not isinstance(method, Method):
            raise OptionError(f"The function {label!r:.80} can be a method only in a study.")
        if not is_label(label) or label in taken:
            raise OptionError(
                f"{label!r:.80} cannot label a method. Give text that labels no external "
                "posterior, with no '/' in it, and no blank or dot at its ends."
            )
        check_used(own, [(method, model)], f"the method {label!r:.80}")
        users.append((method, model))
        settings.check(method)
        if "replicates" in settings.options:
            check_replicates(settings.options["replicates"], settings.prob)
    # A posterior made elsewhere is summarised here, but not sampled.
    sampled = {name: value for name, value in shared.items() if not (taken and name == "ci_kind")}
    check_used(sampled, users, listed(request.label for request in asked))


def _by_sentence(rows: Mapping[str, _Row], more: Callable[[Outcome], Iterable[str]]) -> list[str]:
    """Return each warning and `more` once, headed by its methods unless every estimator says it."""
    speakers: dict[str, list[str]] = {}
    for label, (_, outcome, judged) in rows.items():
        unreported = [outcome.reason] if outcome.reason and not judged else []
        for sentence in (*unreported, *outcome.warnings, *more(outcome)):
            speakers.setdefault(sentence, []).append(label)
    every = {
        x for x, row in rows.items() if not row.method.bayesian and row.outcome.status != FAILED
    }
    return [
        sentence if every and every <= set(labels) else f"{listed(labels)}: {sentence}"
        for sentence, labels in speakers.items()
    ]


def _assemble(
    case: Case,
    rows: Mapping[str, _Row],
    wider: Sequence[Alternative],
    notes: Sequence[str],
    seed: int,
) -> Comparison:
    """Judge the methods, and keep the result as plain arrays."""
    settings, evidence, fits = case.runner.settings, case.conditions, case.runner.fits
    names = list(dict.fromkeys(name for row in rows.values() for name in row.outcome.names))
    outcomes = {x: _without_priors(row.outcome).over(names, ABSENT) for x, row in rows.items()}
    main, series = fits[case.root.base], None
    if main.converged:
        series = fit_plots.to_dataset(solution_of(main)).assign_attrs(method=case.root.base)
    trees = {
        x: outcome.posterior for x, outcome in outcomes.items() if outcome.posterior is not None
    }

    # The verdict knows the methods by their names, and its last words give the user's labels.
    judgement = judge(case, wider)
    labels = {row.method.name: label for label, row in rows.items() if row.judged}
    key = listed(f"{name} is {label!r}" for name, label in labels.items() if name != label)
    apart = quoted(label for label, row in rows.items() if not row.judged)
    words = f" In the tables, {key}." * bool(key)
    words += f" Shown with options of their own, and not judged: {apart}." * bool(apart)

    intervals = _intervals(rows, outcomes, names, main)
    covered = [
        [
            case.coverage.get(row.method, {}).get(name, (np.nan, 0)) if row.judged else (np.nan, 0)
            for name in names
        ]
        for row in rows.values()
    ]
    shares, paths = np.moveaxis(np.array(covered, float), 2, 0)
    intervals["coverage"] = (("method", "parameter"), shares)
    intervals["coverage_mcse"] = (("method", "parameter"), np.sqrt(shares * (1 - shares) / paths))
    recommended = [labels.get(judgement.recommended.get(name, ""), "") for name in names]
    intervals["recommended"] = ("parameter", recommended)
    intervals.attrs = {
        "model": settings.model.name,
        "prob": float(settings.prob),
        "ci_kind": settings.ci_kind,
        "seed": seed,
    }
    said = _by_sentence(rows, lambda outcome: outcome.notes)
    if all(row.method.bayesian for row in rows.values()):
        said = [*main.notes, *said]
    warned = evidence.warnings if evidence else ()
    extras = {
        "The evidence on each law.": fits["mle"].law_evidence if "mle" in fits else None,
        "Other optima, with twice their loss of Gaussian log-likelihood.": case.optima,
    }
    ours = {x: tree for x, tree in trees.items() if rows[x].judged and not rows[x].method.external}
    return Comparison(
        by_method(intervals),
        judgement.verdict + words,
        tuple(
            replace(finding, methods=tuple(labels.get(name, name) for name in finding.methods))
            for finding in judgement.findings
        ),
        {
            **_facts(main, fits.get("mle")),
            **posteriors.facts(ours, settings.ci_kind),
            "Seed": str(seed),
        },
        tuple(dict.fromkeys(map(in_method_terms, (*said, *warned, *notes)))),
        trees,
        {label: outcome.fit for label, outcome in outcomes.items() if outcome.fit is not None},
        evidence,
        None if case.checks is None else summarise(case.checks),
        series,
        {caption: each for caption, each in extras.items() if each is not None and len(each)},
        to_dataset(wider, names),
        judgement.answer + words,
    )


def _without_priors(outcome: Outcome) -> Outcome:
    """Return an outcome with no estimate where a posterior only repeats its prior."""
    lost = np.isin(outcome.names, posteriors.from_prior(outcome.posterior))
    estimate, se = np.where(lost, np.nan, [outcome.estimate, outcome.se])
    flags = tuple(np.where(lost, PRIOR_ONLY, outcome.flags).tolist())
    return replace(outcome, estimate=estimate, se=se, flags=flags)


def _facts(main: Fit, refit: Fit | None) -> dict[str, str]:
    facts = {label: x for label, x in main.summary().facts.items() if label != "Intervals"}
    if refit is not None and refit.law is not None and refit.converged:
        own = refit.params.drop(list(refit.model.names), errors="ignore")
        facts["Law"] = ", ".join(
            [refit.law.name, *(f"{name} = {x:.4g}" for name, x in own.items())]
        )
    return facts


def _intervals(
    rows: Mapping[str, _Row], outcomes: Mapping[str, Outcome], names: list[str], main: Fit
) -> xr.Dataset:
    found = list(outcomes.values())
    covariance = np.full((len(found), len(names), len(names)), np.nan)
    for at, (method, outcome, _) in enumerate(rows.values()):
        if outcome.fit is not None and not method.bayesian and outcome.status != FAILED:
            covariance[at] = outcome.fit.cov(method.cov).reindex(index=names, columns=names)
    bounds = dict.fromkeys(names, (-np.inf, np.inf))
    for fit in (*(outcome.fit for outcome in found if outcome.fit is not None), main):
        bounds |= {each.name: (each.lower, each.upper) for each in solution_of(fit).parameters}
    both = ("method", "parameter")
    return xr.Dataset(
        {
            "estimate": (both, [each.estimate for each in found]),
            "se": (both, [each.se for each in found]),
            "interval": ((*both, "ci_bound"), [np.stack([x.lower, x.upper], 1) for x in found]),
            "flag": (both, np.array([each.flags for each in found])),
            "definition": ("method", [row.method.name for row in rows.values()]),
            "status": ("method", [each.status for each in found]),
            "reason": ("method", [each.reason for each in found]),
            **{
                name: ("method", [each.diagnostics.get(name, np.nan) for each in found])
                for name in (*DIAGNOSTICS, "degrees_of_freedom")
            },
            "seconds": ("method", [each.seconds for each in found]),
            "covariance": ((*both, "other_parameter"), covariance),
            "bounds": (("parameter", "ci_bound"), np.array([bounds[x] for x in names], float)),
        },
        {
            "method": list(rows),
            "parameter": names,
            "other_parameter": names,
            "ci_bound": ["lower", "upper"],
        },
    )
