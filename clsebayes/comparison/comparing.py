"""`compare`: several methods on one data set, from a user's options to a `Comparison`."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from clsebayes.comparison import posteriors
from clsebayes.comparison.case import Case
from clsebayes.comparison.examining import Stages, examine, plan
from clsebayes.comparison.external import read as read_external
from clsebayes.comparison.findings import listed
from clsebayes.comparison.methods import (
    DIAGNOSTICS,
    FAILED,
    PRIOR_ONLY,
    Method,
    in_method_terms,
)
from clsebayes.comparison.result import Comparison
from clsebayes.comparison.runner import Outcome, Runner, Settings, collected_warnings
from clsebayes.comparison.selection import by_method
from clsebayes.comparison.sensitivity import Alternative, alternatives, to_dataset
from clsebayes.comparison.verdict import judge
from clsebayes.diagnostics import plots as fit_plots
from clsebayes.diagnostics.checks import summarise
from clsebayes.errors import ClseBayesWarning, check_choice
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.fitting.single import fit, with_levels
from clsebayes.inference.rerunning import check_replicates
from clsebayes.models.blocks import for_each_level
from clsebayes.models.distributions.laws import Law
from clsebayes.models.model import Model
from clsebayes.seeds import whole_seed


def compare(
    model: Model,
    data: Any,
    methods: str | Sequence[str] | None = None,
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
        posteriors, and loads no PyMC.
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
        As in `fit`: response, time, group, by, random, start, fixed, weights (for the CLSE),
        divisor, instruments, dispersion, window, nuisance, max_iter and backend.

    Returns
    -------
    Comparison
        The intervals of every method, the causes of their differences, and a verdict.

    Raises
    ------
    ClseBayesError
        If an option is wrong, or the data support none of the methods.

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
    model = with_levels(model, data, options.pop("by", None))
    factors = model._traits.by if isinstance(model, Model) else {}
    choose_estimator(model, "qle", fixed=for_each_level(options.get("fixed"), factors))
    for name in options:
        check_choice("option", name, _option_names())
    check_choice("ci_kind", ci_kind, ("eti", "hdi"))
    if law not in (None, "auto"):
        model.law(law)
    chosen, follows = plan(methods, model, law, options)
    given = {"priors": priors, "draws": draws, "tune": tune, "chains": chains, "cores": cores}
    given |= {"groups": groups}
    sampling = posteriors.sampling_options(model, law, given, options.get("random"))
    settings = Settings(prob, options, sampling, law, replicates, ci_kind)
    runner = Runner(model, data, settings, seed := whole_seed(seed))
    if replicates is not None:
        check_replicates(replicates, prob)
    others, vouched = read_external(external, vouch, runner)

    outcomes: dict[Method, Outcome] = {}
    stages = Stages(progress, len(chosen) + 1 + bool(sensitivity))
    for method in chosen:
        stages.begin(method.name)
        if method.bayesian and all(each.base != method.base for each in outcomes):
            stages.rename(f"{method.name}: compiling, then sampling")
        outcomes[method] = runner.run(method)
    errors = [each.error for each in outcomes.values() if each.error is not None]
    if len(errors) == len(outcomes):
        raise errors[0]
    with collected_warnings():
        notes: list[str] = []
        case = examine(runner, outcomes, follows, stages, notes)
        case = replace(case, external=others, vouched=vouched)
        main, wider = case.solution(case.root), []
        if sensitivity and main.converged:
            stages.begin("sensitivity")
            wider = list(alternatives(runner, main))
        result = _assemble(case, wider, notes, seed)
    troubles = [each.sentence for each in result.findings if each.cause in ("failure", "sampling")]
    for sentence in (*troubles, *_by_sentence(case.outcomes, lambda each: each.warnings)):
        warnings.warn(in_method_terms(sentence), ClseBayesWarning, stacklevel=2)
    return result


def _option_names() -> list[str]:
    return [
        name
        for function in (fit, compare)
        for name, each in inspect.signature(function).parameters.items()
        if each.kind is each.KEYWORD_ONLY
    ] + ["methods"]


def _by_sentence(
    outcomes: Mapping[Method, Outcome], said: Callable[[Outcome], Iterable[str]]
) -> list[str]:
    """Return each sentence once, headed by its methods unless every estimator says it."""
    speakers: dict[str, list[str]] = {}
    for outcome in outcomes.values():
        for sentence in said(outcome):
            speakers.setdefault(sentence, []).append(outcome.method)
    every = {x.name for x, found in outcomes.items() if not x.bayesian and found.status != FAILED}
    return [
        sentence if every and every <= set(names) else f"{listed(names)}: {sentence}"
        for sentence, names in speakers.items()
    ]


def _assemble(
    case: Case, wider: Sequence[Alternative], notes: Sequence[str], seed: int
) -> Comparison:
    """Judge the methods, and keep the result as plain arrays."""
    runner, evidence, fits = case.runner, case.conditions, case.runner.fits
    outcomes = {x: _without_priors(x, case) for x in (*case.outcomes, *case.external)}
    main, series = fits[case.root.base], None
    if main.converged:
        series = fit_plots.to_dataset(solution_of(main)).assign_attrs(method=case.root.base)
    trees = {x: found.posterior for x, found in outcomes.items() if found.posterior is not None}
    judgement = judge(case, wider)

    intervals = _intervals(runner, outcomes, main)
    covered = [
        [case.coverage.get(x, {}).get(name, (np.nan, 0)) for name in runner.names] for x in outcomes
    ]
    shares, paths = np.moveaxis(np.array(covered, float), 2, 0)
    intervals["coverage"] = (("method", "parameter"), shares)
    intervals["coverage_mcse"] = (("method", "parameter"), np.sqrt(shares * (1 - shares) / paths))
    intervals["recommended"] = ("parameter", [judgement.recommended[x] for x in runner.names])
    intervals.attrs = {
        "model": runner.model.name,
        "prob": float(runner.settings.prob),
        "ci_kind": runner.settings.ci_kind,
        "seed": seed,
    }
    said = _by_sentence(outcomes, lambda each: (*each.warnings, *each.notes))
    if all(method.bayesian for method in outcomes):
        said = [*main.notes, *said]
    warned = evidence.warnings if evidence else ()
    extras = {
        "The evidence on each law.": fits["mle"].law_evidence if "mle" in fits else None,
        "Other optima, with twice their loss of Gaussian log-likelihood.": case.optima,
    }
    return Comparison(
        by_method(intervals),
        judgement.verdict,
        judgement.findings,
        {
            **_facts(main, fits.get("mle")),
            **posteriors.facts(
                {x: y for x, y in trees.items() if not x.external}, runner.settings.ci_kind
            ),
            "Seed": str(seed),
        },
        tuple(dict.fromkeys(map(in_method_terms, (*said, *warned, *notes)))),
        {method.name: tree for method, tree in trees.items()},
        {x.name: fits[x.estimator] for x in outcomes if x.estimator in fits},
        evidence,
        None if case.checks is None else summarise(case.checks),
        series,
        {caption: each for caption, each in extras.items() if each is not None and len(each)},
        to_dataset(wider, runner.names),
        judgement.answer,
    )


def _without_priors(method: Method, case: Case) -> Outcome:
    """Return an outcome with no estimate where a posterior only repeats its prior."""
    found = case.outcome(method)
    lost = [case.repeats_prior(method, name) for name in found.names]
    flags = tuple(PRIOR_ONLY if each else x for each, x in zip(lost, found.flags, strict=True))
    estimate, se = np.where(lost, np.nan, [found.estimate, found.se])
    return replace(found, estimate=estimate, se=se, flags=flags)


def _facts(main: Fit, refit: Fit | None) -> dict[str, str]:
    facts = {label: x for label, x in main.summary().facts.items() if label != "Intervals"}
    if refit is not None and refit.law is not None and refit.converged:
        own = refit.params.drop(list(refit.model.names), errors="ignore")
        facts["Law"] = ", ".join(
            [refit.law.name, *(f"{name} = {x:.4g}" for name, x in own.items())]
        )
    return facts


def _intervals(runner: Runner, outcomes: Mapping[Method, Outcome], main: Fit) -> xr.Dataset:
    names, found = list(runner.names), list(outcomes.values())
    covariance = np.full((len(found), len(names), len(names)), np.nan)
    degrees = np.full(len(found), np.nan)
    for at, (method, outcome) in enumerate(outcomes.items()):
        if not method.bayesian and outcome.status != FAILED:
            own = runner.fit(method.estimator)
            covariance[at] = own.cov(method.cov).loc[names, names]
            degrees[at] = own.degrees_of_freedom(method.cov)
    bounds = {each.name: (each.lower, each.upper) for each in solution_of(main).parameters}
    both = ("method", "parameter")
    return xr.Dataset(
        {
            "estimate": (both, [each.estimate for each in found]),
            "se": (both, [each.se for each in found]),
            "interval": ((*both, "ci_bound"), [np.stack([x.lower, x.upper], 1) for x in found]),
            "flag": (both, np.array([each.flags for each in found])),
            "status": ("method", [each.status for each in found]),
            "reason": ("method", [each.reason for each in found]),
            **{
                name: ("method", [each.diagnostics.get(name, np.nan) for each in found])
                for name in DIAGNOSTICS
            },
            "seconds": ("method", [each.seconds for each in found]),
            "covariance": ((*both, "other_parameter"), covariance),
            "degrees_of_freedom": ("method", degrees),
            "bounds": (("parameter", "ci_bound"), np.array([bounds[x] for x in names], float)),
        },
        {
            "method": [each.method for each in found],
            "parameter": names,
            "other_parameter": names,
            "ci_bound": ["lower", "upper"],
        },
    )
