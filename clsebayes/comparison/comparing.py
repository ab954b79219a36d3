"""`compare`: several methods on one data set, from a user's options to a `Comparison`."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from clsebayes.comparison import posteriors
from clsebayes.comparison.causes import LEVEL, Case
from clsebayes.comparison.methods import (
    DIAGNOSTICS,
    FAILED,
    OWN_EQUATIONS,
    Method,
    in_method_terms,
    parse_methods,
)
from clsebayes.comparison.result import Comparison
from clsebayes.comparison.runner import Outcome, Runner, Settings, collected_warnings
from clsebayes.comparison.selection import by_method
from clsebayes.comparison.verdict import judge, listed
from clsebayes.diagnostics import conditions
from clsebayes.diagnostics import plots as fit_plots
from clsebayes.diagnostics.checks import check
from clsebayes.diagnostics.optima import other_optima
from clsebayes.errors import ClseBayesError, ClseBayesWarning, check_choice
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.fitting.single import fit, with_levels
from clsebayes.inference.rerunning import check_replicates
from clsebayes.models.distributions.laws import Law
from clsebayes.models.model import Model
from clsebayes.models.wrappers.varying import for_each_level, random_names
from clsebayes.seeds import whole_seed

T = TypeVar("T")

_ALWAYS = ("clse", "qle", "qle+robust", "bayes-quasi", "bayes-quasi+curvature")
_WITH_LAW = ("mle", "bayes-exact")
_WITH_RANDOM = ("qle", "qle+cluster", "bayes-quasi")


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
        "+bootstrap" or "+grid"; and
        "bayes-clse", "bayes-quasi", "bayes-gaussian" or "bayes-exact", each optionally with
        "+curvature", "+magnitude", "+sandwich" or "+cluster". "ee" solves the equations of
        `divisor` or `instruments`. The default is "clse", "qle", "qle+robust", "bayes-quasi" and
        "bayes-quasi+curvature", with "mle" and "bayes-exact" where there is a law. With
        `random` it is "qle", "qle+cluster" and "bayes-quasi".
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
    progress
        Called as ``progress(done, total, method)`` before each method.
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
    chosen = parse_methods(_defaults(model, law, options) if methods is None else methods)
    given = {"priors": priors, "draws": draws, "tune": tune, "chains": chains, "cores": cores}
    given |= {"groups": groups}
    sampling = posteriors.sampling_options(model, law, given, options.get("random"))
    settings = Settings(prob, options, sampling, law, replicates, ci_kind)
    runner = Runner(model, data, settings, seed := whole_seed(seed))
    if replicates is not None:
        check_replicates(replicates, prob)

    outcomes: dict[Method, Outcome] = {}
    for done, method in enumerate(chosen):
        if progress is not None:
            progress(done, len(chosen), method.name)
        outcomes[method] = runner.run(method)
    errors = [each.error for each in outcomes.values() if each.error is not None]
    if len(errors) == len(outcomes):
        raise errors[0]
    with collected_warnings():
        result = _assemble(runner, outcomes, seed)
    troubles = [each.sentence for each in result.findings if each.cause in ("failure", "sampling")]
    for sentence in (*troubles, *_by_sentence(outcomes, lambda each: each.warnings)):
        warnings.warn(in_method_terms(sentence), ClseBayesWarning, stacklevel=2)
    return result


def _option_names() -> list[str]:
    return [
        name
        for function in (fit, compare)
        for name, each in inspect.signature(function).parameters.items()
        if each.kind is each.KEYWORD_ONLY
    ] + ["methods"]


def _defaults(model: Model, law: Any, options: Mapping[str, Any]) -> list[str]:
    if random_names(options.get("random")):
        return list(_WITH_RANDOM)
    own = any(options.get(name) is not None for name in OWN_EQUATIONS)
    exact = law is not None or (bool(model.laws) and model.laws[0].logp is not None)
    return [*["ee"] * own, *_ALWAYS, *_WITH_LAW * exact]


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


def _assemble(runner: Runner, outcomes: Mapping[Method, Outcome], seed: int) -> Comparison:
    """Measure what the methods have in common, judge them, and keep the result as plain arrays."""
    fits = runner.fits
    order = [name for name in ("qle", "clse", "ee", "mle") if name in fits]
    root = next((name for name in order if fits[name].converged), order[0])
    main, notes = fits[root], []

    def attempt(what: str, work: Callable[[Solution], T]) -> T | None:
        try:
            return work(solution_of(main)) if main.converged else None
        except ClseBayesError as error:
            notes.append(f"The {what} could not be worked out. {error}")
            return None

    evidence = attempt("evidence on the conditions", conditions.assess)
    checks = attempt("residual checks", lambda each: check(each, 1 - LEVEL))
    series = attempt("residuals", lambda each: fit_plots.to_dataset(each).assign_attrs(method=root))
    optima = attempt("search for other optima", other_optima)
    trees = {x: found.posterior for x, found in outcomes.items() if found.posterior is not None}
    pulls = {method: posteriors.pulls(tree, runner.names) for method, tree in trees.items()}
    case = Case(runner, outcomes, Method(root), evidence, checks, pulls)
    judgement = judge(case, optima)

    intervals = _intervals(runner, outcomes, main)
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
        "Other optima, with twice their loss of Gaussian log-likelihood.": optima,
    }
    return Comparison(
        by_method(intervals),
        judgement.verdict,
        judgement.findings,
        {
            **_facts(main, fits.get("mle")),
            **posteriors.facts(trees, runner.settings.ci_kind),
            "Seed": str(seed),
        },
        tuple(dict.fromkeys(map(in_method_terms, (*said, *warned, *notes)))),
        {method.name: tree for method, tree in trees.items()},
        {x.name: fits[x.estimator] for x in outcomes if x.estimator in fits},
        evidence,
        checks,
        series,
        {caption: each for caption, each in extras.items() if each is not None and len(each)},
    )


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
