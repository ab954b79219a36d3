"""Everything that was measured in one comparison, for the verdict to be drawn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import nan
from typing import Any

import pandas as pd

from clsebayes.bayes.diagnostics import prior_influence
from clsebayes.comparison.methods import OK, Method
from clsebayes.comparison.outcome import Outcome
from clsebayes.comparison.pairs import Gap, Interval, measure
from clsebayes.comparison.runner import Runner
from clsebayes.comparison.verdict.remedies import Remedy
from clsebayes.diagnostics.checks import (
    CENSORING,
    GROUPS,
    NEXT_LAG,
    SERIAL,
    Check,
    failures,
    is_ordered,
)
from clsebayes.diagnostics.conditions import Conditions
from clsebayes.diagnostics.coverage import Coverage
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import solution_of
from clsebayes.inference.draws import draws_of
from clsebayes.models.distributions.laws import Law, general_laws, named_law
from clsebayes.models.refusals import Feature

BUDGET = 0.05
"""The most that all tests together may raise false alarms."""
ERRORS_LEVEL = 0.003
"""Its part for the test of the robust errors against the model's. The checks have the rest."""

# A short series hides a third of its serial errors from a test that keeps to the budget.
_MEMORY_IN_DOUBT, _GROUPS_IN_DOUBT = 0.1, 0.4


@dataclass(eq=False)
class Case:
    """What was measured in one comparison, which `examine` fills in.

    Attributes
    ----------
    outcomes
        Those of the methods that were asked for, and of the `added` ones that the data called for.
    external, vouched
        The posteriors made elsewhere, and those of them that may be recommended.
    exact, noise_matters
        Whether the user says that the observations have no error, and else whether to allow for
        some would change an interval.
    remedies
        By the label of a check that fails, the fit that mends it.
    conditions, checks, optima
        Those of the main fit. One that could not be worked out is None, and `notes` says why.
    coverage
        By Wald method and parameter, simulated at the main fit.
    """

    runner: Runner
    outcomes: dict[Method, Outcome]
    external: Mapping[Method, Outcome]
    vouched: Sequence[Method]
    exact: bool = False
    noise_matters: bool = False
    remedies: Mapping[str, Remedy] = field(default_factory=dict)
    added: list[Method] = field(default_factory=list)
    conditions: Conditions | None = None
    checks: Sequence[Check] | None = None
    optima: pd.DataFrame | None = None
    coverage: dict[Method, Mapping[str, Coverage]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        fits = self.runner.fits
        order = [name for name in ("qle", "clse", "ee", "mle") if name in fits]
        self.root = Method(next((name for name in order if fits[name].converged), order[0]))
        self.main = self.solution(self.root)
        self.names, self.prob = self.runner.names, self.runner.settings.prob
        self._known = {**self.outcomes, **self.external}

    def outcome(self, method: Method) -> Outcome:
        """Return an outcome, running the estimator's interval if it was not asked for."""
        if method not in self._known:
            self._known[method] = self.runner.run(method)
        return self._known[method]

    def solution(self, method: Method) -> Solution:
        """Return the fit behind `method`."""
        return solution_of(self.runner.fit(method.estimator))

    def interval(self, method: Method, name: str) -> Interval:
        """Return one parameter's interval."""
        outcome = self.outcome(method)
        return Interval(*(getattr(outcome, x)[outcome.names.index(name)] for x in Interval._fields))

    def flag(self, method: Method, name: str) -> str:
        """Return the flag of the estimator behind `method`."""
        return self.outcome(Method(method.estimator)).flags[self.names.index(name)]

    def gap(self, method: Method, other: Method, name: str) -> Gap:
        """Return how the interval of `method` differs from that of `other`."""
        return measure(self.interval(method, name), self.interval(other, name), self.prob)

    def parent(self, method: Method) -> Method:
        """Return the method that differs from `method` in one respect."""
        if method.bayesian:
            option = "cluster" if method.cov == "cluster" else "robust" * method.robust
            return Method(method.estimator, option)
        return Method(method.base) if method.option else self.root

    def lineage(self, method: Method) -> list[Method]:
        """Return the method and its ancestors, short of the root, which is the main estimator."""
        return [] if method == self.root else [method, *self.lineage(self.parent(method))]

    def failed_checks(self, moment: str) -> list[Check]:
        """Return the checks of the "mean" or "variance" that fail, other than that of groups."""
        failed = failures(self.checks or ())
        return [check for check in failed if check.kind.startswith(moment) and check.kind != GROUPS]

    def condition(self, name: str, column: str) -> Any:
        """Return a cell of the evidence on the conditions, or NaN."""
        return self.conditions.table[column].get(name, nan) if self.conditions else nan

    def short_coverage(self, method: Method, name: str) -> Coverage | None:
        """Return the simulated coverage of an interval, if it falls short."""
        covered = self.coverage.get(method, {}).get(name)
        return covered if covered and covered.falls_short(self.prob) else None

    @property
    def spreads(self) -> tuple[str, ...]:
        """The spreads and correlations of random effects, whose intervals are profiles."""
        return self.main.random.spread_names if self.main.random else ()

    @property
    def groups(self) -> Check | None:
        """The check of whether the groups differ, if there are any."""
        return next((check for check in self.checks or () if check.kind == GROUPS), None)

    @property
    def groups_differ(self) -> bool:
        """Whether that check fails."""
        return bool(self.groups and self.groups.fails)

    @property
    def groups_in_doubt(self) -> Check | None:
        """That check, if it passes only narrowly."""
        return self.groups if self.groups and self.groups.score.p_value < _GROUPS_IN_DOUBT else None

    @property
    def models_censoring(self) -> bool:
        """Whether the data are censored, and "mle" has a law that was chosen for them."""
        law = self.runner.fits["mle"].law if "mle" in self.runner.fits else None
        return bool(self.failed_checks(CENSORING) and law and (law.censored or self._is_own(law)))

    def _is_own(self, law: Law) -> bool:
        """Say whether the user wrote `law`, and so may have allowed for censoring in it."""
        known = (*general_laws(self.main.structure), named_law(self.main.structure, law.name))
        return law.name not in {x.name for x in known if x} and not law.discrete

    @property
    def bias(self) -> Check | None:
        """The failed check, if any, that shows that every method estimates the wrong thing."""
        failed = self.failed_checks("mean") + self.failed_checks(CENSORING) * (
            not self.models_censoring
        )
        if self.groups_differ and (failed or own_lags(self.main)):
            return self.groups
        return min(failed, key=lambda check: check.label not in self.remedies, default=None)

    @cached_property
    def memory_in_doubt(self) -> Check | None:
        """The check of a further lag, or else of serial errors, if it passes only narrowly."""
        if self.failed_checks("mean") or self.groups_differ or not self.main.allows(Feature.SERIAL):
            return None
        checks = [x for kind in (NEXT_LAG, SERIAL) for x in self.checks or () if x.label == kind]
        narrow = checks and checks[0].score.p_value < _MEMORY_IN_DOUBT and is_ordered(self.main)
        return checks[0] if narrow else None

    @cached_property
    def pulls(self) -> dict[Method, pd.DataFrame]:
        """The `prior_influence` on the parameters that each posterior samples."""
        trees = {method: x.posterior for method, x in self.outcomes.items() if x.posterior}
        return {x: prior_influence(y, draws_of(y).keys() & self.names) for x, y in trees.items()}

    @property
    def sound(self) -> list[Method]:
        """The methods that gave an interval and passed their own diagnostics."""
        return [method for method, outcome in self.outcomes.items() if outcome.status == OK]
