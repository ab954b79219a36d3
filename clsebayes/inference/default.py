"""The choice behind ``kind="auto"``: for each parameter, the interval that holds.

Wald's does where the observations are independent and the estimate is near normal. Each rule here
looks for one reason why that fails, and none draws a random number.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from clsebayes.errors import ClseBayesError
from clsebayes.estimation import findings
from clsebayes.estimation.flags import explosive, flags_of
from clsebayes.estimation.groups import differences, remarks
from clsebayes.estimation.groups.random import solve_random
from clsebayes.estimation.likelihood import sources
from clsebayes.estimation.likelihood.observed_information import ObservedInformation
from clsebayes.estimation.likelihood.refitting import refit_quietly
from clsebayes.estimation.points import as_point
from clsebayes.estimation.precision.clusters import CLUSTER, FEWEST_GROUPS
from clsebayes.estimation.precision.influence import Influence
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting.roles import roles_of
from clsebayes.inference import noise, pivots
from clsebayes.models.parts import named, observation_error

OFF_CENTRE = 0.3
"""With this mean of its pivot, a 95% interval misses on one side twice as often as it should."""
UNSTABLE = 1.25
"""The factor by which a standard error changes, one error away, where the criterion is curved."""
GROUPS_IN_DOUBT = 0.5
"""The test of the groups has little power, so they are allowed for long before it is sure."""

_MOST_PROBED = 2_000_000
_MOST_SIMULATED, _SMALL = 1_000_000, 4_000
"""The observations times the parameters past which no grid is run unasked, or a smaller one."""

BIASED = "a persistent or short series biases the estimate"
CURVED = "the fit worsens faster on one side than on the other"
TWO_NOISES = "the noise in the process and in its observations look alike"


@dataclass(frozen=True, eq=False)
class Plan:
    """How the default intervals are made.

    Attributes
    ----------
    source, cov
        The fit that gives them, which may be that of a wider model; and its covariance.
    kinds, reasons
        For each parameter whose Wald interval fails, the kind that holds, and why.
    account
        Why the source or the covariance is not the fit's own, in a sentence.
    spanning
        Whether the evidence for that is weak, so that the intervals also span the plain ones.
    """

    source: Solution
    cov: str
    kinds: Mapping[str, str] = field(default_factory=dict)
    reasons: Mapping[str, str] = field(default_factory=dict)
    account: str = ""
    spanning: bool = False

    @property
    def replicates(self) -> int:
        """How many paths a simulation gets unasked, or 0 if it would take minutes."""
        work = self.source.problem.response.size * len(self.source.names)
        return 999 if work <= _SMALL else 199 * (work <= _MOST_SIMULATED)


def plan_of(solution: Solution, cov: str | None) -> Plan:
    """Return the plan for a fit. A `cov` that the user names is kept, and so is the fit."""
    if not solution.converged:
        return Plan(solution, cov or "model")
    plan = Plan(solution, cov) if cov else _source_of(solution)
    shapes = {} if plan.cov == CLUSTER else _shapes(plan.source)
    kinds = {name: "grid" if reason == BIASED else "profile" for name, reason in shapes.items()}
    return replace(plan, kinds=kinds, reasons=shapes)


@once_each
@np.errstate(all="ignore")
def _wider(solution: Solution) -> tuple[Solution | None, str, str, bool]:
    """Return a wider fit if one is needed, the covariance, the account, and whether it is weak."""
    model, precision = solution.model, solution.precision
    if explosive(solution.problem, solution.point)[0]:
        why = "The estimate is not invertible, so no interval holds."
        return replace(solution, status=Status.STALLED), "model", why, False
    differing = None if solution.random else differences.differences(solution)
    if differing and differing.p_value < GROUPS_IN_DOUBT and differing.among[1] >= FEWEST_GROUPS:
        weak, (column, _) = differing.p_value >= remarks.LEVEL, differing.among
        why = f"The groups of {column!r} {'may ' * weak}differ in {differing.name!r}, so"
        if own_lags(solution):
            with suppress(ClseBayesError):
                plain = solution.criterion.problem
                mixed = solve_random(plain.using(random=differing.random), solution.values)
                if solution.law:
                    mixed = refit_quietly(mixed, solution.law, None, None, plain.estimator.max_iter)
                if mixed.converged:
                    return mixed, "model", f"{why} the intervals let it vary at random.", weak
        return None, CLUSTER, f"{why} the intervals use cluster errors.", weak
    if filtered := _filtered(solution):
        why = "Errors of observation in the lags bias this fit"
        how = (
            "the intervals are those of state_space" if filtered.converged else "no interval holds"
        )
        return filtered, "model", f"{why}, so {how}.", False
    why = ""
    if model._traits.parts.innovations and own_lags(solution) and not solution.random:
        why = "Product errors depend in size on the last response"
    elif isinstance(precision, ObservedInformation):
        ratio, error = (values[0] for values in precision.score_excess())
        if (ratio > 1 + np.maximum(1.3 * error, 0.2)).any():
            why = "The data vary more than the distribution allows"
    elif isinstance(precision, Influence) and precision.known:
        spare = max(int(precision.count[0] - precision.rank[0]), 1)
        if precision.pearson[0] / solution.dispersion > 1 + max(2 * np.sqrt(2 / spare), 0.2):
            why = "The data vary more than the fixed dispersion allows"
    return None, "hc3" if why else "model", why and f"{why}, so the errors are robust.", bool(why)


def _filtered(solution: Solution) -> Solution | None:
    """Return the fit by `state_space` in place of one that its observed lags bias."""
    model, problem, parts = solution.model, solution.problem, solution.model._traits.parts
    if not isinstance(parts.observation, named.Noisy) or solution.random:
        return None
    if not observation_error.is_biased(model, solution.values, problem.terms):
        return None
    try:
        return noise.hidden(solution).solution
    except ClseBayesError:
        return replace(solution, status=Status.STALLED)


def _source_of(solution: Solution) -> Plan:
    wider, cov, account, weak = _wider(solution)
    return Plan(wider or solution, cov, account=account, spanning=weak)


@once_each
@np.errstate(all="ignore")
def _shapes(solution: Solution) -> dict[str, str]:
    """Return the reason for each parameter whose estimate is far from normal."""
    if (
        solution.random
        or solution.model._traits.smooths
        or not solution.converged
        or findings.fits_exactly(solution, solution.errors()[None])
    ):
        return {}
    flags, errors = flags_of(solution), solution.standard_errors("model")
    regular = [
        x for x, error in zip(solution.names, errors, strict=True) if error > 0 and not flags[x]
    ]
    if sources.rivals(solution):
        return dict.fromkeys(regular, TWO_NOISES)
    reasons = {
        name: CURVED for name, x in _error_factors(solution, regular).items() if x > UNSTABLE
    }
    if own_lags(solution) and not solution.problem.gaussian and not _forgets_soon(solution):
        shifts = pivots.of_fit(solution)
        biased = [abs(shifts.get(name, 0.0)) > OFF_CENTRE for name in solution.names]
        # An intercept shares the fault of its slope, even where the signs cancel in its mean.
        tied = np.abs(solution.covariance("model") / np.outer(errors, errors))[biased] > 0.3
        reasons |= {name: BIASED for name in solution.index[tied.any(axis=0)] if name in regular}
        if shared := remarks.biased_by_levels(solution):
            reasons = {name: BIASED for name in regular if name in shared}
    return reasons


def _forgets_soon(solution: Solution) -> bool:
    """Say whether one series is so long and so unpredictable that no pivot can be off centre.

    For an AR(1) that explains a share R^2, the pivot's mean is (1 + 3 R) / sqrt(n (1 - R^2)).
    """
    problem, used = solution.problem, solution.problem.used[0].any(axis=1)
    if solution.structure.remembered or problem.terms.groups is not None:
        return False
    left = np.min(solution.errors()[used].var(axis=0) / problem.response[0, used].var(axis=0))
    reach = len(problem.mean_names) - 1 + 3 * np.sqrt(max(1 - left, 0))
    return bool(reach < 0.9 * OFF_CENTRE * np.sqrt(solution.nobs * left))


def _error_factors(solution: Solution, names: list[str]) -> dict[str, float]:
    """Return the most that each one's error changes by, one error away along its profile."""
    criterion, problem = solution.smooth, solution.smooth.problem
    linear = not (solution.law or problem.variance_names or roles_of(problem).nonlinear)
    work = len(names) ** 2 * problem.response.size
    if linear or solution.second_stage or not 0 < work < _MOST_PROBED:
        return {}
    places, covariance = [solution.names.index(x) for x in names], solution.covariance("model")
    errors, centre = np.sqrt(covariance.diagonal()[places]), solution.estimate
    steps = np.nan_to_num(covariance[places]) / errors[:, None]
    lower, upper = np.array([(x.lower, x.upper) for x in solution.parameters]).T
    ends = centre - 0.9 * (centre - lower), centre + 0.9 * (upper - centre)
    table = np.clip(centre + np.vstack([steps, -steps]), *ends)
    rows = np.zeros(len(table), dtype=np.intp)
    point = {name: value[rows] for name, value in solution.point.items()} | as_point(
        table, solution.names
    )
    try:
        there = criterion.take(rows).precision(point)
        variances = there.covariance("model").diagonal(0, 1, 2)[
            :, [there.names.index(x) for x in names]
        ]
    except (ClseBayesError, np.linalg.LinAlgError):
        return {}
    if not solution.law:
        variances = variances * (solution.dispersion / there.dispersion)[:, None]
    changes = np.abs(np.log(variances.reshape(2, len(names), -1).diagonal(0, 1, 2) / errors**2)) / 2
    return dict(zip(names, np.exp(np.nan_to_num(changes, nan=np.inf).max(axis=0)), strict=True))
