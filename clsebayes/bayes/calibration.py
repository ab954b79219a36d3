"""Corrections that give a posterior the spread of the sandwich covariance H^-1 J H^-1."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri, stdtrit

from clsebayes.bayes.coordinates import Coordinates, times
from clsebayes.bayes.likelihoods.summands import LogLikelihood
from clsebayes.bayes.stationary import Stationary, stationary_of
from clsebayes.errors import OptionError
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.precision.clusters import CLUSTER
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation.terms import Array

CALIBRATIONS = ("curvature", "magnitude", "sandwich", CLUSTER)

_MATCHED = 0.975
"""The quantile at which a calibrated posterior has the width of Student's t."""

_FEWEST_DEGREES = 2.0
_NOTABLY_WIDER = 1.1
_HIGHEST_POWER = 1e4
_MOST_BEYOND = 0.1

_NEAR = 2.0
"""Within so many standard errors of a bound, a log or logit is too curved for a linear map."""


class Move(NamedTuple):
    """The map from u to u + w (matrix - 1) (u - centre), in unconstrained coordinates u.

    The covariances that give `matrix` describe only the neighbourhood of the estimate. So w falls
    from 1 to 0 about where ``metric @ (u - centre)`` has the length 1.
    """

    coordinates: Coordinates
    centre: Any
    matrix: Any
    metric: Any
    stationary: Stationary = Stationary()

    @classmethod
    def none(cls, size: int) -> "Move":
        """Return the map that leaves every value exactly as it is."""
        unbounded = np.full(size, np.inf)
        coordinates = Coordinates.within(-unbounded, unbounded)
        return cls(coordinates, np.zeros(size), np.eye(size), np.zeros((size, size)))

    def __call__(self, theta: Any, xp: Any = np) -> Any:
        """Apply the map to parameter values along the last axis."""
        offset = self.offset(theta, xp)
        change = times(self.matrix, offset) - offset
        moved = self.centre + offset + self.weight(offset)[..., None] * change
        return self.stationary.outward(self.coordinates.constrain(moved, xp), xp)

    @property
    def acts(self) -> bool:
        """Whether it moves any value, unlike `none`."""
        return bool(self.metric.any())

    def offset(self, theta: Any, xp: Any = np) -> Any:
        """Return u - centre."""
        return self.coordinates.unconstrain(self.stationary.inward(theta, xp), xp) - self.centre

    def weight(self, offset: Any) -> Any:
        """Return w."""
        squares = (times(self.metric, offset) ** 2).sum(axis=-1)
        return (1 / (1 + squares**4)) ** 2


class Calibration(NamedTuple):
    """The log-likelihood becomes ``power * l(before(theta))``, and each draw ``after(theta)``."""

    power: float
    before: Move
    after: Move
    notes: tuple[str, ...] = ()


@np.errstate(all="ignore")
def calibrate(likelihood: LogLikelihood, name: str | None) -> Calibration:
    """Return the calibration `name` of `likelihood`, or say why there is none.

    With M the principal root of H^-1 J, "sandwich" moves the draws by M and "curvature" moves the
    likelihood's argument by M^-1. "magnitude" multiplies it by p / trace(H^-1 J). None of these
    depends on the parameters' units. J is that of the hc3 covariance, widened for its own error.
    "cluster" is "curvature" with the J of the cluster covariance. A pseudo-likelihood's own
    dispersion is not moved.
    """
    none = Move.none(len(likelihood.parameters))
    if name is None:
        return Calibration(1.0, none, none)
    solution, cov = likelihood.solution, CLUSTER if name == CLUSTER else "hc3"
    require_convergence(solution, f"{name} calibration")
    names = list(solution.precision.names)
    naive, robust = likelihood.spread(), solution.precision.covariance(cov)[0]
    # A law's own parameter has no error where it tends to infinity, as `df` for normal errors.
    kept = [i for i, each in enumerate(names) if each in solution.model.names or robust[i, i] > 0]
    kept = [i for i in kept if names[i] in solution.named]
    names, block = [names[i] for i in kept], np.ix_(kept, kept)
    naive, robust = naive[block], robust[block]
    if name == CLUSTER:
        _check_groups(solution, names, naive, robust)
    _check(name, names, naive, robust)
    widening, notes = _widening(likelihood, names, degrees_behind(solution, cov)[kept])
    robust = robust * np.outer(widening, widening)
    errors = np.sqrt(np.diag(naive))
    naive, robust = (each / np.outer(errors, errors) for each in (naive, robust))
    if (varying := solution.problem.searched or solution.problem.penalty) and name != "magnitude":
        notes.append("No one map suits every threshold or curve, so the calibration is by a power.")
    if name == "magnitude" or varying:
        return Calibration(_power(naive, robust), none, none, tuple(notes))

    sampled = [each.name for each in likelihood.parameters]
    places = np.array([sampled.index(each) for each in names])
    estimate = np.array([likelihood.estimate[each] for each in sampled])
    lower, upper = np.array([(each.lower, each.upper) for each in likelihood.parameters]).T
    stationary = stationary_of(likelihood)
    if stationary.places:
        estimate, upper = stationary.inward(estimate), stationary.upper(upper)
        back = np.linalg.inv(stationary.slopes(estimate))[np.ix_(places, places)] * errors
        errors = np.sqrt(np.diag(back @ naive @ back.T))
        naive, robust = (back @ x @ back.T / np.outer(errors, errors) for x in (naive, robust))
    room = np.minimum(estimate - lower, upper - estimate)[places] / errors
    near = room < _NEAR * np.sqrt(np.diag(robust))
    power, root = _root_given(naive, robust, near)
    if name == CLUSTER and not near.any():
        # Groups that differ swell the dispersion, so the likelihood is far too wide in some
        # directions. To squeeze it by a map would bring in distant plateaus, which a power sinks.
        power = float(np.clip(np.linalg.eigvals(root).real.min() ** -2, 1.0, _HIGHEST_POWER))
        root = root * np.sqrt(power)

    curved = np.isin(np.arange(len(sampled)), places[~near])
    coordinates = Coordinates.within(
        np.where(curved, lower, -np.inf), np.where(curved, upper, np.inf)
    )
    centre = coordinates.unconstrain(estimate)
    units = errors / coordinates.slope(centre)[places]
    root = root if name == "sandwich" else np.linalg.inv(root)
    root[near] = np.eye(len(names))[near]
    matrix = np.eye(len(sampled))
    matrix[np.ix_(places, places)] = root * units[:, None] / units
    metric = np.zeros_like(matrix)
    metric[np.ix_(places, places)] = _metric(likelihood, naive / power, root) / units
    move = Move(coordinates, centre, matrix, metric, stationary)
    if near.any():
        listed = ", ".join(repr(each) for each, close in zip(names, near, strict=True) if close)
        notes.append(
            f"Within {_NEAR:g} standard errors of a bound: {listed}. The {name} calibration widens "
            f"or narrows there by a power of the likelihood, {power:.3g}, and is less exact."
        )
    before, after = (none, move) if name == "sandwich" else (move, none)
    return Calibration(power, before, after, tuple(notes))


def _metric(likelihood: LogLikelihood, covariance: Array, matrix: Array) -> Array:
    """Return a measure of offsets that is 1 where, moved or not, they are far in the tails."""
    size, factor = len(matrix), np.linalg.cholesky(covariance)
    _, stretches, axes = np.linalg.svd(np.linalg.solve(factor, matrix @ factor))
    degrees = likelihood.solution.degrees_of_freedom("model")
    square = size * fdtri(size, degrees, 0.999) if degrees < 1e6 else chdtri(size, 0.001)
    return np.minimum(stretches, 1.0)[:, None] * axes @ np.linalg.inv(factor) / np.sqrt(3 * square)


@np.errstate(all="ignore")
def out_of_reach(calibration: Calibration, names: Sequence[str], sampled: Array) -> list[str]:
    """Return a warning if many draws lie where the calibration has faded, naming the cause."""
    move = calibration.before if calibration.before.acts else calibration.after
    if not move.acts:
        return []
    offsets = move.offset(sampled.reshape(-1, len(names)))
    far = move.weight(offsets) < 0.5
    if far.mean() < _MOST_BEYOND:
        return []
    moved = np.flatnonzero(move.metric.any(axis=0))
    errors = np.linalg.norm(np.linalg.inv(move.metric[np.ix_(moved, moved)]), axis=1)
    name = names[moved[np.argmax(np.median(np.abs(offsets[far]), axis=0)[moved] / errors)]]
    return [
        f"The calibration holds only near the estimate, but {far.mean():.0%} of the draws lie far "
        f"from it, as the data do not determine {name!r} well. Those draws are "
        "not calibrated. Fix that parameter, or give it a prior."
    ]


def degrees_behind(solution: Solution, cov: str) -> Array:
    """Return the degrees of freedom of the robust variance of each of ``solution.precision.names``.

    A sum of squared residuals with the shares s_k has Satterthwaite's 1 / sum s_k^2, which is the
    effective number of observations. In an explosive process that stays small however long the
    series is. The cluster covariance has its own, from the shares of the groups.
    """
    precision = solution.precision
    if own := precision.satterthwaite(cov):
        return own.degrees()[0]
    effective = np.maximum(precision.effective_terms()[0], _FEWEST_DEGREES)
    return np.fmin(effective, precision.degrees_of_freedom(cov)[0])


def _widening(
    likelihood: LogLikelihood, names: list[str], degrees: Array
) -> tuple[Array, list[str]]:
    """Return the factors that give each 95% interval the width of a t on `degrees`, and notes.

    The tails of the likelihood are left alone. Those of a t on 3 or 4 degrees of freedom would
    hand the posterior to the prior wherever the likelihood levels off.
    """
    solution, own = likelihood.solution, np.inf
    if likelihood.dispersion:
        own = likelihood.dispersion.degrees
    elif "dispersion" in likelihood.estimate.keys() - {*solution.model.names}:
        own = int(solution.problem.used.sum()) - len(solution.problem.mean_names)
    allowed = np.where(np.isin(names, solution.problem.mean_names), own, np.inf)
    factors = np.fmax(stdtrit(degrees, _MATCHED) / stdtrit(allowed, _MATCHED), 1.0)
    if factors.max() < _NOTABLY_WIDER:
        return factors, []
    most = factors.argmax()
    return factors, [
        f"The robust variance of {names[most]!r} has only {degrees[most]:.2g} degrees of freedom, "
        f"so its posterior is {factors[most]:.2f} times as wide. That suits a 95% interval; one of "
        "99% is somewhat too short."
    ]


def _check_groups(solution: Solution, names: list[str], naive: Array, robust: Array) -> None:
    """Raise an error unless the differences between the groups reach every direction."""
    problem = solution.problem
    assert problem.terms.groups is not None
    if alone := [x for i, x in enumerate(names) if naive[i, i] > 0 and np.isnan(robust[i, i])]:
        raise OptionError(
            f"There can be no cluster calibration: a single group sets {alone[0]!r}, so it has no "
            "cluster error. Sample without calibration, or use random= in place of by=."
        )
    count = len(np.unique(problem.terms.groups[problem.used[0].any(axis=1)]))
    if count <= len(names):
        raise OptionError(
            f"There can be no cluster calibration: the covariance of {len(names)} parameters needs "
            f"more groups than that, and the fit has {count}. Use the fit's own intervals with "
            "cov='cluster', or the posterior of a fit with random=."
        )


def _check(name: str, names: list[str], naive: Array, robust: Array) -> None:
    missing = [each for i, each in enumerate(names) if not naive[i, i] * robust[i, i] > 0]
    if missing or not names:
        raise OptionError(
            f"There can be no {name} calibration: the data do not determine "
            f"{', '.join(map(repr, missing)) or 'the parameters'}, so there is no robust "
            "covariance to match. Fix a parameter, or sample without calibration."
        )
    for covariance in (naive, robust):
        errors = np.sqrt(np.diag(covariance))
        if not np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] > 1e-14:
            raise OptionError(
                f"There can be no {name} calibration: too few terms inform the parameters, so "
                "their covariance is singular. Fix a parameter, or sample without calibration."
            )


def _power(naive: Array, robust: Array) -> float:
    return float(len(naive) / np.trace(np.linalg.solve(naive, robust)))


def _root(naive: Array, robust: Array) -> Array:
    """Return the principal root M of robust naive^-1, for which M naive M^T = robust."""
    factor = np.linalg.cholesky(naive)
    inverse = np.linalg.inv(factor)
    values, vectors = np.linalg.eigh(inverse @ robust @ inverse.T)
    return factor @ (vectors * np.sqrt(np.abs(values))) @ vectors.T @ inverse


def _root_given(naive: Array, robust: Array, near: Array) -> tuple[float, Array]:
    """Return a power k and a map M that leaves the parameters `near` a bound where they are.

    The power sets the spread of those. M then gives the others the robust covariance and
    regression given them, so that M naive M^T / k = robust if at most one is near a bound.
    """
    if not near.any():
        return 1.0, _root(naive, robust)
    close, across, free = np.ix_(near, near), np.ix_(~near, near), np.ix_(~near, ~near)
    power, root = _power(naive[close], robust[close]), np.eye(len(near))
    if not near.all():
        pair = naive / power, robust
        slopes = [np.linalg.solve(each[close], each[across].T).T for each in pair]
        rests = [each[free] - b @ each[across].T for each, b in zip(pair, slopes, strict=True)]
        root[free] = _root(*rests)
        root[across] = slopes[1] - root[free] @ slopes[0]
    return power, root
