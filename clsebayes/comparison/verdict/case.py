"""Everything that was measured in one comparison, for the verdict to be drawn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from clsebayes.comparison.methods import OK, Method
from clsebayes.comparison.outcome import Outcome
from clsebayes.comparison.pairs import Gap, Interval, measure
from clsebayes.comparison.posteriors import from_prior
from clsebayes.comparison.runner import Runner
from clsebayes.diagnostics.checks import GROUPS, NEXT_LAG, SERIAL, Check, failures, is_ordered
from clsebayes.diagnostics.conditions import Conditions
from clsebayes.diagnostics.coverage import Coverage
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import solution_of

BUDGET = 0.05
"""The most that all tests together may raise false alarms."""
ERRORS_LEVEL = 0.003
"""Its part for the test of the robust errors against the model's. The checks have the rest."""

# A short series hides a third of its serial errors from a test that keeps to the budget.
_MEMORY_IN_DOUBT = 0.1


@dataclass(frozen=True, eq=False)
class Case:
    """What was measured in one comparison.

    Attributes
    ----------
    outcomes
        Those of the methods that were asked for, and of the `added` ones that the data called for.
    root
        The main estimator, which `conditions`, `checks` and `optima` describe.
    coverage
        By Wald method and parameter, simulated at the main fit.
    pulls
        By posterior and parameter, how the prior changes the posterior.
    external, vouched
        The posteriors made elsewhere, and those of them that may be recommended.
    """

    runner: Runner
    outcomes: Mapping[Method, Outcome]
    root: Method
    conditions: Conditions | None
    checks: Sequence[Check] | None
    optima: pd.DataFrame | None
    coverage: Mapping[Method, Mapping[str, Coverage]]
    pulls: Mapping[Method, Mapping[str, Gap]]
    added: Sequence[Method] = ()
    external: Mapping[Method, Outcome] = field(default_factory=dict)
    vouched: Sequence[Method] = ()
    _anchors: dict[Method, Outcome] = field(default_factory=dict)

    def outcome(self, method: Method) -> Outcome:
        """Return an outcome, running the estimator's interval if it was not asked for."""
        if method.external:
            return self.external[method]
        if method not in self.outcomes and method not in self._anchors:
            self._anchors[method] = self.runner.run(method)
        return self.outcomes.get(method) or self._anchors[method]

    def solution(self, method: Method) -> Solution:
        """Return the fit behind `method`."""
        return solution_of(self.runner.fit(method.estimator))

    def interval(self, method: Method, name: str) -> Interval:
        """Return one parameter's interval."""
        found = self.outcome(method)
        at = found.names.index(name)
        return Interval(found.estimate[at], found.se[at], found.lower[at], found.upper[at])

    def repeats_prior(self, method: Method, name: str) -> bool:
        """Say whether `method` is a posterior that only repeats its prior of a parameter."""
        return name in from_prior(self.outcome(method).posterior)

    def flag(self, method: Method, name: str) -> str:
        """Return the flag of the estimator behind `method`."""
        found = self.outcome(Method(method.estimator))
        return found.flags[found.names.index(name)]

    def gap(self, method: Method, other: Method, name: str) -> Gap:
        """Return how the interval of `method` differs from that of `other`."""
        prob = self.runner.settings.prob
        return measure(self.interval(method, name), self.interval(other, name), prob)

    def parent(self, method: Method) -> Method:
        """Return the method that differs from `method` in one respect."""
        if method.bayesian:
            option = "cluster" if method.cov == "cluster" else "robust" * method.robust
            return Method(method.estimator, option)
        return Method(method.base) if method.option else self.root

    def lineage(self, method: Method) -> list[Method]:
        """Return the method and its ancestors, short of the root."""
        return [] if method == self.root else [method, *self.lineage(self.parent(method))]

    def failed_checks(self, moment: str) -> list[Check]:
        """Return the checks of the "mean" or "variance" that fail, other than that of groups."""
        failed = failures(self.checks or ())
        return [each for each in failed if each.kind.startswith(moment) and each.kind != GROUPS]

    def condition(self, name: str, column: str) -> float:
        """Return a number of the evidence on the conditions, or NaN."""
        known = self.conditions is not None and name in self.conditions.table.index
        return float(self.conditions.table[column][name] if known else "nan")  # type: ignore[union-attr]

    @cached_property
    def groups(self) -> Check | None:
        """The check of whether the groups differ, if there are any."""
        return next((each for each in self.checks or () if each.kind == GROUPS), None)

    @cached_property
    def memory_in_doubt(self) -> Check | None:
        """The check of a further lag, or else of serial errors, if it passes only narrowly."""
        checks, main = self.checks or (), self.solution(self.root)
        if self.failed_checks("mean") or self.groups_differ or main.problem.gaussian:
            return None
        found = (x for kind in (NEXT_LAG, SERIAL) for x in checks if x.label == kind)
        first = next(found, None)
        narrow = first and first.score.p_value < _MEMORY_IN_DOUBT and is_ordered(main)
        return first if narrow else None

    @property
    def groups_differ(self) -> bool:
        """Whether that check fails."""
        return bool(self.groups and self.groups.fails)

    @cached_property
    def sound(self) -> list[Method]:
        """The methods that gave an interval and passed their own diagnostics."""
        return [method for method, found in self.outcomes.items() if found.status == OK]
