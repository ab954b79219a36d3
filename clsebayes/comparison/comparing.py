"""`compare`: several methods on one data set, from a user's options to a `Comparison`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from clsebayes.comparison.examining import Stages, examine, plan
from clsebayes.comparison.external import check_label, read_external
from clsebayes.comparison.methods import ABSENT, DIAGNOSTICS, OK, Method, in_method_terms
from clsebayes.comparison.outcome import Outcome
from clsebayes.comparison.result import ASSUMPTIONS, Comparison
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
from clsebayes.errors import OptionError, check_choice, warn
from clsebayes.fitting.result import solution_of
from clsebayes.inference.rerunning import check_replicates
from clsebayes.models.distributions.laws import Law
from clsebayes.models.model import Model
from clsebayes.reporting.progress import with_progress
from clsebayes.reporting.text import counted
from clsebayes.seeds import whole_seed

_ARGUMENTS = ("methods", "prob", "seed", "sensitivity", "exact", "external", "vouch", "progress")


class _Row(NamedTuple):
    """What a label stands for and gave, and whether the verdict judges it."""

    method: Method
    outcome: Outcome
    judged: bool = True


@with_progress("Comparing")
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
    exact: bool = False,
    external: Mapping[str, Any] | None = None,
    vouch: bool | str | Sequence[str] = False,
    progress: Callable[[int, int, str], None] | None = None,
    **options: Any,
) -> Comparison:
    """Return estimators' and posteriors' intervals side by side, why they differ, and a verdict.

    Parameters
    ----------
    model, data
        As in `fit`.
    methods
        "clse", "qle" or "mle", each optionally with "+robust", "+cluster", "+profile",
        "+bootstrap", "+grid", "+serial", "+noise" or "+auto", the default of a fit; and
        "bayes-clse", "bayes-quasi", "bayes-gaussian" or
        "bayes-exact", each optionally with "+curvature", "+magnitude", "+sandwich" or "+cluster".
        "ee" solves the equations of `divisor` or `instruments`. The default is "clse", "qle",
        "qle+robust", "bayes-quasi" and "bayes-quasi+curvature", with "mle" and "bayes-exact" where
        there is a law. With `random`, "qle" and "bayes-quasi" replace the first five. To those are
        added "qle+cluster" for groups, "qle+grid" or "qle+profile" where the Wald interval falls
        short, and "qle+serial" where the residuals hint at a longer memory. "estimators" is the
        same less the posteriors, and loads no PyMC. A mapping gives your own labels to names, or to
        mappings of a "method" and options of its own. The verdict judges those that have none.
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
    exact
        Whether the observations are known to have no error. Otherwise the interval that allows for
        some, "+noise", is added and recommended where that changes the answer.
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
        if (kept := settings.options.get("groups", ("prior", "observed_data"))) != "all":
            kept = [kept] if isinstance(kept, str) else kept
            settings = settings.changed(groups=[*kept, "log_prior"])  # it measures the prior's pull
        return Runner(settings, data, seed)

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
    errors = [outcome.error for outcome in outcomes.values() if outcome.error is not None]
    if len(errors) == len(outcomes):
        raise errors[0]
    with collected_warnings():
        case, wider = Case(runner, outcomes, others, vouched, bool(exact)), []
        examine(case, follows, stages)
        if follows:
            rows = {method.name: _Row(method, outcome) for method, outcome in case.outcomes.items()}
        if sensitivity and case.main.converged:
            stages.begin("sensitivity")
            wider = list(alternatives(runner, case.main))
        elsewhere = {method.name: _Row(method, outcome) for method, outcome in others.items()}
        result = _assemble(case, rows | elsewhere, wider)
    troubles = [x.sentence for x in result.findings if x.cause in ("failure", "sampling")]
    for sentence in (*troubles, *_sentences(rows, with_notes=False)):
        warn(in_method_terms(sentence))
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
        check_label(label, label in taken, "no external posterior")
        check_used(own, [(method, model)], f"the method {label!r:.80}")
        users.append((method, model))
        settings.check(method)
        if "replicates" in settings.options:
            check_replicates(settings.options["replicates"], settings.prob)
    # A posterior made elsewhere is summarised here, but not sampled.
    sampled = {name: value for name, value in shared.items() if not (taken and name == "ci_kind")}
    check_used(sampled, users, listed(request.label for request in asked))


def _sentences(rows: Mapping[str, _Row], *, with_notes: bool) -> list[str]:
    """Return each warning or note once, headed by its methods unless every estimator says it."""
    speakers: dict[str, list[str]] = {}
    for label, (_, outcome, judged) in rows.items():
        unreported = [outcome.reason] if outcome.reason and not judged else []
        for sentence in (*unreported, *outcome.warnings, *outcome.notes * with_notes):
            speakers.setdefault(sentence, []).append(label)
    every = {x for x, row in rows.items() if not row.method.bayesian and row.outcome.status == OK}
    return [
        sentence if every and every <= set(labels) else f"{listed(labels)}: {sentence}"
        for sentence, labels in speakers.items()
    ]


def _assemble(case: Case, rows: Mapping[str, _Row], wider: Sequence[Alternative]) -> Comparison:
    """Judge the methods, and keep the result as plain arrays."""
    # The verdict knows the methods by their names, and its last words give the user's labels.
    answer, verdict, findings, recommended, assumptions = judge(case, wider)
    labels = {row.method.name: label for label, row in rows.items() if row.judged}
    key = listed(f"{name} is {label!r}" for name, label in labels.items() if name != label)
    apart = quoted(label for label, row in rows.items() if not row.judged)
    words = f" In the tables, {key}." * bool(key)
    words += f" Shown with options of their own, and not judged: {apart}." * bool(apart)

    names = list(dict.fromkeys(name for row in rows.values() for name in row.outcome.names))
    intervals = _intervals(case, rows, names)
    intervals["recommended"] = "parameter", [labels.get(recommended.get(x, ""), "") for x in names]
    fits, notes, series = case.runner.fits, _sentences(rows, with_notes=True), None
    if all(row.method.bayesian for row in rows.values()):
        notes[:0] = fits[case.root.base].notes
    notes += [*(case.conditions.warnings if case.conditions else ()), *case.notes]
    if case.main.converged:
        series = fit_plots.to_dataset(case.main).assign_attrs(method=case.root.base)
    standings = pd.DataFrame(assumptions.values(), list(assumptions)).rename_axis("assumption")
    extras = {
        ASSUMPTIONS: standings,
        "The evidence on each law.": fits["mle"].law_evidence if "mle" in fits else None,
        "Other optima, with twice their loss of Gaussian log-likelihood.": case.optima,
    }
    trees = {label: row.outcome.posterior for label, row in rows.items() if row.outcome.posterior}
    ours = {x: tree for x, tree in trees.items() if rows[x].judged and not rows[x].method.external}
    return Comparison(
        by_method(intervals),
        verdict + words,
        tuple(replace(x, methods=tuple(labels.get(m, m) for m in x.methods)) for x in findings),
        _facts(case, ours),
        tuple(dict.fromkeys(map(in_method_terms, notes))),
        trees,
        {label: row.outcome.fit for label, row in rows.items() if row.outcome.fit is not None},
        case.conditions,
        None if case.checks is None else summarise(case.checks),
        to_dataset(wider, names),
        series,
        {caption: table for caption, table in extras.items() if table is not None and len(table)},
        answer + words,
        case.remedies,
    )


def _facts(case: Case, trees: Mapping[str, xr.DataTree]) -> dict[str, str]:
    """Return those of the main fit, the law, how the posteriors were made, and their priors."""
    facts = dict(case.runner.fit(case.root.base).summary(kind="wald").facts)
    facts.pop("Intervals", None)
    if (refit := case.runner.fits.get("mle")) and refit.law and refit.converged:
        own = refit.params.drop(list(refit.model.names), errors="ignore")
        facts["Law"] = ", ".join([refit.law.name, *(f"{x} = {own[x]:.4g}" for x in own.index)])
    if trees:
        sizes = next(iter(trees.values()))["posterior"].sizes
        size = f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws"
        kind = {"eti": "equal-tailed", "hdi": "highest-density"}[case.runner.settings.ci_kind]
        facts["Posteriors"] = f"{size}; the median, standard deviation and {kind} interval"
        users: dict[str, list[str]] = {}
        for label, tree in trees.items():
            for prior in tree.attrs["priors"].splitlines():
                users.setdefault(prior, []).append(label)
        facts["Priors"] = "; ".join(
            prior if len(labels) == len(trees) else f"{prior} (in {', '.join(labels)})"
            for prior, labels in users.items()
        )
    return facts | {"Seed": str(case.runner.seed)}


def _intervals(case: Case, rows: Mapping[str, _Row], names: list[str]) -> xr.Dataset:
    outcomes = [row.outcome.over(names, ABSENT) for row in rows.values()]
    covariance = np.full((len(rows), len(names), len(names)), np.nan)
    shares, paths = np.full((2, len(rows), len(names)), np.nan)
    for at, (method, outcome, judged) in enumerate(rows.values()):
        if outcome.fit is not None and not method.bayesian and outcome.status == OK:
            covariance[at] = outcome.fit.cov(method.cov).reindex(index=names, columns=names)
        if covered := judged and case.coverage.get(method):
            shares[at], paths[at] = np.transpose([covered.get(x, (np.nan, 0)) for x in names])
    bounds = dict.fromkeys(names, (-np.inf, np.inf))
    for solution in (*(solution_of(x.fit) for x in outcomes if x.fit is not None), case.main):
        bounds |= {x.name: (x.lower, x.upper) for x in solution.parameters}
    # A posterior that only repeats its prior has no estimate.
    lost = np.array([np.isin(names, outcome.from_prior) for outcome in outcomes])
    both = ("method", "parameter")
    variables = {
        "estimate": (both, np.where(lost, np.nan, [outcome.estimate for outcome in outcomes])),
        "se": (both, np.where(lost, np.nan, [outcome.se for outcome in outcomes])),
        "interval": ((*both, "ci_bound"), [np.stack([x.lower, x.upper], 1) for x in outcomes]),
        "flag": (both, np.where(lost, "only the prior", [outcome.flags for outcome in outcomes])),
        "definition": ("method", [row.method.name for row in rows.values()]),
        "status": ("method", [outcome.status for outcome in outcomes]),
        "reason": ("method", [outcome.reason for outcome in outcomes]),
        **{
            name: ("method", [outcome.diagnostics.get(name, np.nan) for outcome in outcomes])
            for name in (*DIAGNOSTICS, "degrees_of_freedom")
        },
        "seconds": ("method", [outcome.seconds for outcome in outcomes]),
        "covariance": ((*both, "other_parameter"), covariance),
        "bounds": (("parameter", "ci_bound"), np.array([bounds[x] for x in names], float)),
        "coverage": (both, shares),
        "coverage_mcse": (both, np.sqrt(shares * (1 - shares) / paths)),
    }
    coords = {"method": list(rows), "parameter": names, "other_parameter": names}
    settings, seed = case.runner.settings, case.runner.seed
    return xr.Dataset(variables, coords | {"ci_bound": ["lower", "upper"]}).assign_attrs(
        model=settings.model.name, prob=float(case.prob), ci_kind=settings.ci_kind, seed=seed
    )
