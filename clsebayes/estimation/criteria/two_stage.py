"""Estimation with a nuisance part (section 4), and the stacked equations that account for it.

With the nuisance held, theta-hat - theta = sum_k L_k (e_k - g'_{k,nu} (nu-hat_k - nu)), and each
nu-hat_k - nu is itself a sum of loadings times residuals. Putting the second into the first gives
loadings for the whole procedure, from which every covariance follows as usual.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, OptionError
from clsebayes.estimation import equations
from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Start
from clsebayes.estimation.criteria.estimating import EstimatingEquations
from clsebayes.estimation.criteria.gaussian import Gaussian
from clsebayes.estimation.points import rows_of
from clsebayes.estimation.precision.influence import Influence, expand
from clsebayes.estimation.problem import Problem, clock, span_problems
from clsebayes.estimation.schemes import Nuisance
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import screening
from clsebayes.estimation.starting.search import influence_of
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import counted


def criterion_of(problem: Problem) -> EstimatingEquations:
    """Return the criterion that estimates `problem` from its two moments."""
    if problem.estimator.nuisance is not None:
        return TwoStages(problem)
    return Gaussian(problem) if problem.gaussian else EstimatingEquations(problem)


@dataclass(frozen=True, eq=False)
class TwoStages(EstimatingEquations):
    """The equations for the nuisance by its scheme, and then for the other parameters given it."""

    def at_once(self) -> Criterion:
        return EstimatingEquations(self.problem.using(nuisance=None))

    def solve(self, start: Start) -> Estimates:
        return _solve(self, start, EstimatingEquations.solve)

    def solve_widely(self, start: Start) -> Estimates:
        return _solve(self, start, EstimatingEquations.solve_widely)


class _Updates(NamedTuple):
    """The fits of all parameters to the first `ends` steps: by name, (replicate, update)."""

    ends: Rows
    point: dict[str, Array]
    solved: NDArray[np.bool_]


@np.errstate(all="ignore")
def _solve(criterion: TwoStages, start: Start, from_start: Callable[..., Estimates]) -> Estimates:
    """Solve both stages. `from_start` solves the problems that begin at `start`."""
    problem = criterion.problem
    nuisance = problem.estimator.nuisance
    assert nuisance is not None
    plain = problem.using(nuisance=None)
    names = [name for name in nuisance.names if name in plain.free]
    steps = clock(plain)
    ends = _ends(nuisance, int(steps.max()), len(steps))

    # The fit to all steps gives the dispersion, which an error in an early nuisance would inflate.
    whole = from_start(EstimatingEquations(plain), start)
    joint, count = influence_of(whole), len(whole.status)
    first, early = whole, joint
    if nuisance.scheme != "final":
        inside = np.broadcast_to((steps <= ends[0])[:, None], (count, len(steps), 1))
        first = from_start(EstimatingEquations(plain.restrict(inside)), start)
        early = influence_of(first)
    smooth = [name for name in names if name in joint.names]
    places = [joint.names.index(name) for name in smooth]
    settled = first.converged & early.determined[:, places].all(axis=1)

    if nuisance.scheme == "updated":
        updates = _update(plain, first, ends)
        latest = np.maximum(np.searchsorted(ends, steps) - 1, 0)
        used = np.maximum.accumulate(updates.solved * np.arange(len(ends)), axis=1)[:, latest]
        held = {name: np.take_along_axis(updates.point[name], used, axis=1) for name in names}
        second = plain.fix(held).restrict((steps > ends[0])[None, :, None])
    else:
        second = plain.fix({name: first.point[name] for name in names})
    given = EstimatingEquations(second).solve(whole.point)
    inner = influence_of(given)

    effects = _effects(given, inner, smooth)
    if nuisance.scheme == "updated":
        reported, outer = whole, joint
        carried = _carried(plain, updates, used, effects, places, joint.loadings.shape[3])
    else:
        reported, outer = first, early
        carried = np.einsum("rpq,rqnc->rpnc", effects.sum(axis=3), early.loadings[:, places])
    status = np.where(settled, given.status, Status.TOO_FEW_TERMS)
    status = np.where(whole.converged, status, whole.status)
    solved = criterion.on(replace(whole.problem, estimator=problem.estimator))
    point = {**whole.point, **given.point, **{name: reported.point[name] for name in names}}
    evaluations = whole.evaluations + given.evaluations + (first is not whole) * first.evaluations
    search = whole.search or first.search
    both = Estimates(solved, whole.start, point, status, evaluations, given, settled, search)
    both.precision = _stack(joint, inner, outer, carried)
    return both


def require_settled(estimates: Estimates) -> None:
    """Raise an error if a single series gave no first estimate of its nuisance."""
    nuisance = estimates.problem.estimator.nuisance
    if nuisance and estimates.status[0] == Status.TOO_FEW_TERMS and not estimates.settled:
        where, remedy = f"first {nuisance.n0} steps", "Raise n0"
        if nuisance.n0 is None:
            where, remedy = "data", "Give a longer series"
        raise DataError(
            f"The {where} give no estimate of the nuisance {', '.join(map(repr, nuisance.names))}: "
            f"they are too few, do not determine it, or their fit does not converge. {remedy}, or "
            "hold it at a known value with fixed=."
        )


def _ends(nuisance: Nuisance, last: int, terms: int) -> Rows:
    """Return the number of steps behind each estimate of the nuisance that some term uses."""
    first, updated = nuisance.n0 or last, nuisance.scheme == "updated"
    if first > last - updated:
        raise OptionError(
            f"n0 is {first}, but the series has {counted(last, 'step')}"
            f"{', and at least one must follow it' if updated else ''}. Lower n0."
        )
    ends = np.arange(first, last, nuisance.every) if updated else np.array([first])
    if len(ends) * terms > limits.REFITTED_TERMS:
        raise LimitError(
            f"{len(ends):,} updates of the nuisance over {terms:,} terms are past the limit of "
            f"{limits.REFITTED_TERMS:,} refitted terms. Update less often, as in "
            f"every={-(-(last - first) * terms * 10 // limits.REFITTED_TERMS)}."
        )
    return ends


def _update(plain: Problem, first: Estimates, ends: Rows) -> _Updates:
    """Fit each longer beginning of the series, starting from the first, which sees no future."""
    shape = (len(first.status), len(ends))
    updates = _Updates(ends, {name: np.empty(shape) for name in first.point}, np.empty(shape, bool))
    for rows, columns, part in span_problems(plain, shape[0], 0 * ends, ends):
        fits = EstimatingEquations(part).solve(rows_of(first.point, rows))
        updates.solved[rows, columns] = fits.converged
        for name, values in updates.point.items():
            values[rows, columns] = fits.point[name][:, 0]
    return updates


def _effects(given: Estimates, inner: Influence, names: list[str]) -> Array:
    """Return d theta-hat / d nu_k, of shape (replicate, parameter, nuisance, term)."""
    blocks = [equations.mean_block(given.problem, given.point, names)]
    if given.problem.variance_names:
        blocks.append(equations.variance_block(given.problem, given.point, names))
    gradient = np.concatenate([each.gradient for each in blocks], axis=3)
    return -np.einsum("rpnc,rqnc->rpqn", inner.loadings, gradient)


def _carried(
    plain: Problem, updates: _Updates, used: Rows, effects: Array, places: list[int], width: int
) -> Array:
    """Return the loadings that reach theta-hat through the update that each term has `used`."""
    count, size, _, length = effects.shape
    totals = np.zeros((count, len(updates.ends), size, len(places)))
    np.add.at(totals, (np.arange(count)[:, None], used), effects.transpose(0, 3, 1, 2))
    carried = np.zeros((count, size, length, width))
    for rows, columns, part in span_problems(plain, count, 0 * updates.ends, updates.ends):
        point = {name: each[rows, columns, None] for name, each in updates.point.items()}
        # The terms and the weights are those that it had when it was solved.
        if part.estimator.two_step or part.model.correlated:
            part = EstimatingEquations(part).solve(point).problem
        else:
            part = screening.screen(part, point)[0]
        loadings = np.nan_to_num(expand(part, point).loadings[:, places])
        moved = np.einsum("rpq,rqnc->rpnc", totals[rows, columns], loadings)
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        carried[rows[firsts]] += np.add.reduceat(moved, firsts)
    return carried


def _stack(joint: Influence, inner: Influence, outer: Influence, carried: Array) -> Influence:
    """Join the two stages. Each keeps its own residuals, as further components of the same term."""
    places = [joint.names.index(name) for name in inner.names]
    direct = np.zeros((*outer.loadings.shape[:3], inner.loadings.shape[3]))
    indirect, determined = outer.loadings.copy(), outer.determined.copy()
    direct[:, places], indirect[:, places] = inner.loadings, carried
    determined[:, places] = inner.determined
    components = np.r_[: direct.shape[3], : indirect.shape[3]]
    if inner.root.ndim == 3:
        root = np.concatenate([inner.root, outer.root], axis=2)
    else:
        empty = np.zeros(inner.root.shape)
        root = np.block([[inner.root, empty], [empty, outer.root]])
    return replace(
        joint,
        loadings=np.concatenate([direct, indirect], axis=3),
        residuals=np.concatenate([inner.residuals, outer.residuals], axis=2),
        hats=(*inner.hats, *outer.hats),
        root=root,
        moments=joint.moments[:, components[:, None], components],
        determined=determined,
    )
