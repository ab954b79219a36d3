"""The stages of a comparison: the methods, the measurements on the main fit, and the remedies."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from clsebayes.comparison.methods import OWN_EQUATIONS, Method, parse_methods
from clsebayes.comparison.settings import OPTIONS, Request, Settings, requests
from clsebayes.comparison.verdict import choice
from clsebayes.comparison.verdict.case import BUDGET, ERRORS_LEVEL, Case
from clsebayes.comparison.verdict.remedies import remedies
from clsebayes.diagnostics import conditions, coverage
from clsebayes.diagnostics.checks import failures, run_checks
from clsebayes.diagnostics.optima import other_curves
from clsebayes.errors import ClseBayesError
from clsebayes.estimation.groups.differences import count_groups
from clsebayes.estimation.precision.clusters import FEWEST_GROUPS
from clsebayes.estimation.residuals import own_lags
from clsebayes.inference import noise
from clsebayes.models.groupings import groupings_of
from clsebayes.models.refusals import Feature
from clsebayes.reporting.progress import report

T = TypeVar("T")

ESTIMATORS = "estimators"
"""In place of a list of methods: the default ones, less the posteriors."""

_FURTHER = 0.2
"""Observation error matters if it moves a limit by this share of the interval's width."""
_ALWAYS = ("clse", "qle", "qle+robust", "bayes-quasi", "bayes-quasi+curvature")
_WITH_LAW = ("mle", "bayes-exact")
# Where only the Gaussian quasi-likelihood identifies the model, every estimator is the QLE.
_FILTERED = ("qle", "qle+robust", "bayes-quasi")


@dataclass
class Stages:
    """Tells the bar and `progress` of each stage. The total grows if the data call for a method."""

    progress: Callable[[int, int, str], None] | None
    total: int
    done: int = 0

    def begin(self, name: str) -> None:
        """Report the stage that is about to run."""
        for tell in filter(None, (report, self.progress)):
            tell(self.done, max(self.total, self.done + 1), name)
        self.done += 1


def plan(methods: Any, settings: Settings) -> tuple[list[Request], bool]:
    """Return the methods to begin with, and whether others may be added as the data call."""
    model, options = settings.model, settings.options
    several = isinstance(methods, Iterable) and not hasattr(methods, "items")
    entries = list(methods) if several and not isinstance(methods, str) else [methods]
    if methods is not None and [str(x).strip().casefold() for x in entries] != [ESTIMATORS]:
        # Among plain names, one that is repeated counts once.
        plain = all(isinstance(entry, str) for entry in entries)
        return requests(",".join(entries) if plain else entries, OPTIONS), False
    own = any(name in options for name in OWN_EQUATIONS)
    exact = "law" in options or (bool(model.laws) and model.laws[0].logp is not None)
    names = [*["ee"] * own, *_ALWAYS, *_WITH_LAW * exact]
    if model._traits.gaussian or model._structure.volatility_in_mean:
        names = list(_FILTERED)
    if factors := len(groupings_of(options.get("random"))):
        names = ["qle", *["qle+cluster"] * (factors == 1), "bayes-quasi", *_WITH_LAW * exact]
    chosen = parse_methods(names)
    return [Request(x.name, x, {}) for x in chosen if methods is None or not x.bayesian], True


def examine(case: Case, follows: bool, stages: Stages) -> None:
    """Measure the main fit and, if the methods `follows` the data, run those that it calls for."""
    main, base = case.main, case.root.base

    def attempt(what: str, work: Callable[..., T], *arguments: object) -> T | None:
        try:
            return work(*arguments) if main.converged else None
        except ClseBayesError as error:
            case.notes.append(f"The {what} could not be worked out. {error}")
            return None

    def add(options: Iterable[str]) -> None:
        methods = [Method(base, x) for x in options if Method(base, x) not in case.outcomes]
        stages.total += len(methods)
        for method in methods:
            stages.begin(method.name)
            rows = list(case.outcomes.items())
            last = max((at for at, x in enumerate(case.outcomes, 1) if x.base == base), default=0)
            case.outcomes = dict([*rows[:last], (method, case.outcome(method)), *rows[last:]])
        case.added += methods

    if follows and main.converged and not main.random and count_groups(main) >= FEWEST_GROUPS:
        add(["cluster"])
    stages.begin("checks and coverage")
    case.checks = attempt("residual checks", run_checks, main, BUDGET - ERRORS_LEVEL)
    if main.allows(Feature.CONDITIONS):
        case.conditions = attempt("evidence on the conditions", conditions.assess, main)
    if main.allows(Feature.OTHER_OPTIMA):
        case.optima = attempt("search for other optima", other_curves, main)
    if main.allows(Feature.COVERAGE):
        case.coverage = attempt("coverage", _coverage, case) or {}
    if follows:
        kinds = {shortfall.kinds[0] for shortfall in choice.shortfalls(case).values()}
        kinds |= {"serial"} if case.memory_in_doubt else set()
        # With a lag, groups that differ move the estimate, which no cluster error mends.
        kinds |= {"auto"} if case.groups_in_doubt and own_lags(main) and not case.bias else set()
        if coverage.work(main) * len(main.names) > coverage.MOST_WORK:
            kinds -= {"grid", "serial"}  # a grid would take minutes, so the verdict only names it
        add(sorted(kinds, reverse=True))
    case.remedies = remedies(case.runner, main, failures(case.checks or ()))
    case.noise_matters = bool(attempt("interval with observation error", _noise_matters, case))
    if follows and case.noise_matters:
        add(["noise"])


def _noise_matters(case: Case) -> bool:
    """Say whether the fit finds errors of observation, and they move a limit by much."""
    main, names = case.main, case.main.problem.mean_names
    wider = main.problem.gaussian or main.random or main.model._traits.parts.errors
    costly = coverage.work(main) * len(names) > coverage.MOST_WORK
    if case.exact or case.bias or wider or costly or not own_lags(main):
        return False
    try:
        hidden = noise.hidden(main)
    except ClseBayesError:
        return False
    for name in names if hidden.is_noisy else ():
        own, (lower, upper) = case.interval(case.root, name), hidden.limits(name, case.prob)
        if max(own.lower - lower, upper - own.upper) > _FURTHER * own.width:
            return True
    return False


def _coverage(case: Case) -> dict[Method, Mapping[str, coverage.Coverage]]:
    """Return that of each Wald method, on the same paths. The main estimator has the most."""
    if coverage.work(main := case.main) > coverage.MOST_WORK:
        case.notes.append("The data are too large to simulate coverage. A study can measure it.")
        return {}
    paths = coverage.simulate(main)
    covered: dict[Method, Mapping[str, coverage.Coverage]] = {}
    wald = [x for x in (case.root, *case.sound) if not x.bayesian and x.kind == "wald"]
    for base in dict.fromkeys(method.base for method in wald):
        solution = case.solution(Method(base))
        if solution.law and solution.law.costly:
            continue
        # Under a constant variance the CLSE is the QLE, and must not seem to cover differently.
        same = solution.names == main.names and np.allclose(
            solution.standard_errors("model"), main.standard_errors("model"), 1e-6, 0, True
        )
        most = coverage.MOST_PATHS if same else coverage.FEWEST_PATHS
        methods = {method.cov: method for method in wald if method.base == base}
        by_cov = coverage.measure(paths, solution, list(methods), case.prob, most)
        covered |= {method: by_cov[cov] for cov, method in methods.items()}
    return covered
