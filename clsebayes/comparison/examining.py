"""The stages of a comparison: the methods, the measurements on the main fit, and the remedies."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from clsebayes.comparison import posteriors
from clsebayes.comparison.methods import OK, OWN_EQUATIONS, Method, parse_methods
from clsebayes.comparison.outcome import Outcome
from clsebayes.comparison.runner import Runner
from clsebayes.comparison.settings import OPTIONS, Request, Settings, requests
from clsebayes.comparison.verdict import choice
from clsebayes.comparison.verdict.case import BUDGET, ERRORS_LEVEL, Case
from clsebayes.diagnostics import conditions, coverage
from clsebayes.diagnostics.checks import run_checks
from clsebayes.diagnostics.coverage import Coverage
from clsebayes.diagnostics.optima import other_optima
from clsebayes.errors import ClseBayesError
from clsebayes.estimation.groups.differences import count_groups
from clsebayes.estimation.precision.clusters import FEWEST_GROUPS
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import solution_of
from clsebayes.models.varying import random_names

T = TypeVar("T")

ESTIMATORS = "estimators"
"""In place of a list of methods: the default ones, less the posteriors."""

_ALWAYS = ("clse", "qle", "qle+robust", "bayes-quasi", "bayes-quasi+curvature")
_WITH_LAW = ("mle", "bayes-exact")
_WITH_RANDOM = ("qle", "qle+cluster", "bayes-quasi")
# Where only the Gaussian quasi-likelihood identifies the model, every estimator is the QLE.
_FILTERED = ("qle", "qle+robust", "bayes-quasi")


class Stages:
    """Tells a `progress` function of each stage. The total grows if the data call for a method."""

    def __init__(self, progress: Callable[[int, int, str], None] | None, total: int) -> None:
        self.progress, self.done, self.total = progress, 0, total

    def begin(self, name: str) -> None:
        """Report the stage that is about to run."""
        if self.progress is not None:
            self.progress(self.done, max(self.total, self.done + 1), name)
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
    names = list(_FILTERED) if model._traits.gaussian else names
    chosen = parse_methods(_WITH_RANDOM if random_names(options.get("random")) else names)
    return [Request(x.name, x, {}) for x in chosen if methods is None or not x.bayesian], True


def examine(
    runner: Runner,
    outcomes: Mapping[Method, Outcome],
    follows: bool,
    stages: Stages,
    notes: list[str],
) -> Case:
    """Measure the main fit and, if the methods `follows` the data, run those that it calls for.

    What cannot be measured is explained in `notes`.
    """
    fits = runner.fits
    order = [name for name in ("qle", "clse", "ee", "mle") if name in fits]
    root = Method(next((name for name in order if fits[name].converged), order[0]))
    main, given = solution_of(fits[root.base]), dict(outcomes)

    def attempt(what: str, work: Callable[[Solution], T]) -> T | None:
        try:
            return work(main) if main.converged else None
        except ClseBayesError as error:
            notes.append(f"The {what} could not be worked out. {error}")
            return None

    def add(methods: Sequence[Method], run: Callable[[Method], Outcome]) -> None:
        stages.total += len(methods)
        for method in methods:
            stages.begin(method.name)
            given[method] = run(method)

    cluster = Method(root.base, "cluster")
    if follows and main.converged and count_groups(main) >= FEWEST_GROUPS and cluster not in given:
        add([cluster], runner.run)
    stages.begin("checks and coverage")
    trees = {x: found.posterior for x, found in outcomes.items() if found.posterior is not None}
    case = Case(
        runner,
        dict(given),
        root,
        attempt("evidence on the conditions", conditions.assess),
        attempt("residual checks", lambda each: run_checks(each, BUDGET - ERRORS_LEVEL)),
        attempt("search for other optima", other_optima),
        attempt("coverage", lambda each: _coverage(runner, given, root, notes)) or {},
        {method: posteriors.pulls(tree, runner.names) for method, tree in trees.items()},
    )
    if follows:
        kinds = {each.kinds[0] for each in choice.shortfalls(case).values()}
        kinds |= {"serial"} if case.memory_in_doubt else set()
        if coverage.work(main) * len(main.names) > coverage.MOST_WORK:
            kinds -= {"grid", "serial"}  # a grid would take minutes, so the verdict only names it
        add([Method(root.base, kind) for kind in sorted(kinds, reverse=True)], case.outcome)
    added = [method for method in given if method not in outcomes]
    last = max((at for at, x in enumerate(outcomes, 1) if x.base == root.base), default=0)
    listed = [*list(outcomes)[:last], *added, *list(outcomes)[last:]]
    return replace(case, outcomes={method: given[method] for method in listed}, added=added)


def _coverage(
    runner: Runner, outcomes: Mapping[Method, Outcome], root: Method, notes: list[str]
) -> dict[Method, Mapping[str, Coverage]]:
    """Return that of each Wald method, on the same paths. The main estimator has the most."""
    main = solution_of(runner.fit(root.base))
    if coverage.work(main) > coverage.MOST_WORK:
        notes.append("Coverage was not simulated, as the data are large. A study can measure it.")
        return {}
    paths = coverage.simulate(main)
    wald = [x for x, each in outcomes.items() if each.status == OK and not x.bayesian]
    wald = [x for x in dict.fromkeys([root, *wald]) if x.kind == "wald"]
    found: dict[Method, Mapping[str, Coverage]] = {}
    for base in dict.fromkeys(each.base for each in wald):
        own = [each for each in wald if each.base == base]
        solution, covs = solution_of(runner.fit(base)), [each.cov for each in own]
        # Under a constant variance the CLSE is the QLE, and must not seem to cover differently.
        same = solution.names == main.names and np.allclose(
            solution.standard_errors("model"), main.standard_errors("model"), 1e-6, 0, True
        )
        most = coverage.MOST_PATHS if same else coverage.FEWEST_PATHS
        if solution.law and solution.law.costly:
            continue
        by_cov = coverage.measure(paths, solution, covs, runner.settings.prob, most)
        found |= {each: by_cov[each.cov] for each in own}
    return found
