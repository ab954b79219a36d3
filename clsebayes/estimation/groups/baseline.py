"""The first value of each group's lagged response, as a predictor of the group's effects.

A site with a high intercept was already high when its record began. A mixed model that takes its
effect as independent of that first value credits the lag with the difference, and overstates the
slope. With the value as a predictor of the effect (Wooldridge 2005) the slope is consistent however
short the series are. The value must be on the scale on which the mean reads it: a Gompertz model's
intercept is linear in log(y), and y itself would leave most of the bias.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from clsebayes.estimation.groups.incidence import Levels
from clsebayes.estimation.problem import Problem
from clsebayes.models.evaluation.regressors import regressors
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.reporting.text import counted

_SPARE_GROUPS = 1
_BIAS = 0.2
"""The most that gaps may shift a slope, in standard errors."""


class Baseline(NamedTuple):
    """First values on (group, effect, response), of unit variance, and the group of each row.

    What the model's own predictors of a group explain, such as its treatment, is taken out of
    them, so that those predictors keep their meaning.
    """

    values: Array
    levels: Levels

    def sampling(self, design: Array, effects: Array, carry_over: Array) -> Array:
        """Return the covariance that the mean's parameters owe to which groups were drawn."""
        roots = [root for _, _, root in self._owed(design, effects, carry_over)]
        return sum((root @ root.T for root in roots), np.zeros((design.shape[1],) * 2))

    def redrawn(self, design: Array, effects: Array, carry_over: Array, noise: Array) -> Array:
        """Return the effects' carried part, moved by a draw of `sampling`, for each replicate.

        Both it and the standard normal `noise` are on (replicate, group, effect).
        """
        carried = np.vecdot(self.values, carry_over) + 0 * noise
        for index, predictors, root in self._owed(design, effects, carry_over):
            carried[..., index] += noise[..., index] @ root.T @ predictors.T
        return carried

    def _owed(
        self, design: Array, effects: Array, carry_over: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        """Yield each effect that carries over, its predictors, and a root of its `sampling`."""
        for index, carried in enumerate(carry_over):
            if carried.any():
                predictors = group_predictors(design, effects[:, index], self.levels)
                inverse, informed = _pseudo_inverse(predictors), predictors.any(axis=1).sum()
                spare = max(informed - np.trace(inverse @ predictors), 1.0)
                yield index, predictors, inverse * np.sqrt(carried @ carried * informed / spare)


def reads_its_past(model: Model) -> bool:
    """Say whether a model's own equations read a past response or error. AR errors do not count."""
    structure = (model._traits.parts.dynamics or model)._structure
    own = (*structure.response, *structure.errors)
    return any(name in own and lag for x in structure.reads.values() for name, lag in x.series)


def without_short_runs(problem: Problem) -> Problem:
    """Leave out the shortest runs between gaps, until the bias from the others is negligible.

    The value that a run starts from has felt the path's effects too, but only a path's first is
    allowed for. Each other start in a path of T observations shifts the slope by about
    2 / (T sqrt(n)) standard errors.
    """
    terms, used = problem.terms, problem.used[0].any(axis=1)
    starts = used & ((terms.run == 0) | ~np.roll(used, 1))
    run = np.cumsum(starts) - 1
    lengths, path = np.bincount(run[used]), terms.observations.path[terms.rows][starts]
    by_length = np.argsort(-lengths, kind="stable")
    further = np.delete(by_length, np.unique(path[by_length], return_index=True)[1])
    bias = np.cumsum(2 / np.bincount(path, lengths)[path[further]]) / np.sqrt(used.sum())
    dropped = used & np.isin(run, further[bias > _BIAS])
    if not dropped.any():
        return problem
    note = (
        f"{counted(int(dropped.sum()), 'observation')} in short runs between gaps were left out. "
        "With random effects they would bias the coefficients of the lags."
    )
    return problem.noted(note).restrict(~dropped[None, :, None])


def baseline_of(problem: Problem, design: Array, effects: Array, levels: Levels) -> Baseline:
    """Return the first values of a problem with these whitened gradients, on (row, column)."""
    codes, size = levels.codes[:: problem.response.shape[2]], levels.size
    used = np.flatnonzero(problem.used[0].any(axis=1))
    present, at = np.unique(codes[used], return_index=True)
    columns = [_first_values(problem, name, used[at]) for name in problem.model.response]
    columns = [each for each in columns if np.isfinite(each).all() and np.ptp(each)]
    first = np.zeros((size, len(columns)))
    first[present] = np.reshape(columns, (len(columns), len(present))).T
    values = np.zeros((size, effects.shape[1], len(columns)))
    for index, column in enumerate(effects.T if columns else ()):
        predictors = group_predictors(design, column, levels)
        informed, inverse = predictors.any(axis=1), _pseudo_inverse(predictors)
        if informed.sum() - round(np.trace(inverse @ predictors)) >= len(columns) + _SPARE_GROUPS:
            own = first * informed[:, None]
            basis, triangle = np.linalg.qr(own - predictors @ (inverse @ own))
            varies = np.abs(np.diagonal(triangle)) > 1e-8 * np.linalg.norm(own, axis=0)
            values[:, index] = basis * varies * np.sign(np.diagonal(triangle))
            values[:, index] *= np.sqrt(informed.sum())
    return Baseline(values[:, :, values.any(axis=(0, 1))], levels)


def _first_values(problem: Problem, response: str, rows: Array) -> Array:
    """Return the average lag at `rows`, transformed as in the mean if that never reads it plain."""
    structure = (problem.model._traits.parts.dynamics or problem.model)._structure
    keys = [key for key in structure.inputs if key[0] == response and key[1]]
    lags = {key: problem.terms.inputs[key][0, rows] for key in keys}
    if not lags:
        return np.zeros(len(rows))
    read = regressors(structure, lags)
    plain = any(each is lag for each in read for lag in lags.values())
    usable = read and not plain and np.isfinite(read).all()
    return np.mean(read if usable else list(lags.values()), axis=0)


def group_predictors(design: Array, effect: Array, levels: Levels) -> Array:
    """Return by group how far each parameter acts as the effect does; 0 for one that does more."""
    sums, groups = levels.sums, levels.codes
    squares = sums(effect**2)[:, None]
    shares = sums(design * effect[:, None]) / np.where(squares > 0, squares, 1.0)
    rest = design - effect[:, None] * shares[groups]
    return shares * (np.sum(rest**2, axis=0) < 1e-12 * np.sum(design**2, axis=0))


def _pseudo_inverse(predictors: Array) -> Array:
    norms = np.linalg.norm(predictors, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    return np.linalg.pinv(predictors / norms, 1e-10) / norms[:, None]
