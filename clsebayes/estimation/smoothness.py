"""The penalty of smooth terms, by the linearised model's restricted likelihood (REML).

The smoothness that draws the curve best leaves part of it in the residuals, and that biases the
coefficient of any covariate which follows the curve. So each covariate is smoothed as well, and
the shape found in it is not penalised. Its coefficient then rests on what is left of it alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np
from scipy import special

from clsebayes.errors import ModelError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import Block, Equations, flat
from clsebayes.estimation.penalty import Penalty
from clsebayes.estimation.points import Point, as_table
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array, Terms

_GRID = np.linspace(0, 1, 90)
_EVIDENT = 3.0
"""The fall in a covariate's restricted deviance that shows a shape in it."""
_SPARE = 1.5
"""Without a penalty, so many columns are kept for each degree of freedom that it left."""
_ROUGHEST = 1e-6
"""The share of a term that must lie outside a smooth's basis."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A batch of linear models, min |target - root theta|^2 + rest, of `count` observations.

    `dispersion` is the variance of an error, if that is known.
    """

    root: Array
    target: Array
    rest: Array
    count: Array
    dispersion: float | None = None

    @classmethod
    def of(cls, design: Array, response: Array, count: Array) -> "Regression":
        """Reduce one whose `design` is on (replicate, parameter, observation)."""
        root, target, length = steps.triangle(design, response)
        return cls(root, target, np.maximum(length**2 - np.vecdot(target, target), 0), count)

    def sizes(self, projectors: Array) -> Array:
        """Return the information on each smooth's penalised coefficients, in all."""
        return np.einsum("rsii,ri->rs", projectors, np.sum(self.root**2, axis=1)) + 1e-300

    def smoothed(self, penalty: Penalty) -> tuple[Penalty, Array, Array]:
        """Choose each lambda in turn, with the others held.

        Also returns the coefficients, and by smooth the fall in deviance from its straightest form.
        """
        weights, doubt = penalty.weights.copy(), 0 * penalty.doubt
        projectors, sizes = penalty.projectors, self.sizes(penalty.projectors)
        ranks, falls = np.einsum("rsii->rs", projectors), 0 * weights
        spare = np.maximum(self.count - self.root.shape[2] + ranks.sum(axis=1), 1)[:, None]
        for at in range(weights.shape[1]):
            rank, reach = ranks[:, at, None], np.log(ranks[:, at].max() + 3)
            weights[:, at] = sizes[:, at] * np.exp(-2 * reach)
            path = _Path(self, penalty.reweighted(weights), at)

            def deviances(logs: Array, path: _Path = path, rank: Array = rank) -> tuple[Array, ...]:
                squares, occam = path.fit(np.exp(logs))
                scale = self.dispersion or squares / spare
                return squares / scale + spare * np.log(
                    scale
                ) + occam - rank * logs, scale + 0 * logs

            logs = np.log(sizes[:, at, None]) + 6 - (14 + 4 * reach) * _GRID
            profile = np.nan_to_num(deviances(logs)[0], nan=np.inf)
            best = _least(logs, profile)
            weights[:, at], falls[:, at] = np.exp(best[:, 0]), profile[:, 0] - profile.min(axis=1)
            scale = deviances(best)[1]
            coefficients = path.coefficients(np.exp(best))
            # The prior is about flat in the degrees of freedom, which go as lambda^(-1/4).
            chances = special.softmax(-profile / 2 - logs / 4, axis=1)
            moves = path.coefficients(np.exp(logs)) - coefficients
            doubt = doubt + np.nan_to_num(moves.mT @ (chances[..., None] * moves))
        others = np.vecdot(ranks[:, :-1], np.log(weights[:, :-1]))
        occam = (path.fit(np.exp(best))[1] - rank * best)[:, 0] - others
        chosen = Penalty(penalty.names, projectors, weights, scale[:, 0], doubt, occam)
        return chosen, coefficients[:, 0], falls


class _Path:
    """The penalised fit as a function of one smooth's lambda, from a single decomposition."""

    def __init__(self, model: Regression, penalty: Penalty, at: int) -> None:
        root, projector = penalty.root(penalty.names), penalty.projectors[:, at]
        information = model.root.mT @ model.root + root @ root
        units = np.sqrt(information.diagonal(0, 1, 2)) + 1e-300
        square = information / units[:, None] / units[..., None] + 1e-14 * np.eye(units.shape[1])
        inverse = np.linalg.inv(square) / units[:, None] / units[..., None]
        self.first = penalty.weights[:, at, None].copy()
        self.estimate = np.matvec(inverse, np.vecmat(model.target, model.root))
        misses = model.target - np.matvec(model.root, self.estimate), np.matvec(root, self.estimate)
        self.squares = (model.rest + sum(np.vecdot(each, each) for each in misses))[:, None]
        self.volume = np.linalg.slogdet(square)[1][:, None] + 2 * np.log(units).sum(
            1, keepdims=True
        )
        self.variances, vectors = np.linalg.eigh(projector @ inverse @ projector)
        self.parts = np.vecmat(self.estimate, projector @ vectors)[:, None]
        self.moves = (inverse @ projector @ vectors).mT

    def _shrinking(self, weights: Array) -> tuple[Array, Array]:
        variances = np.maximum(self.variances, 0)[:, None]
        factors = (
            np.maximum(1 - self.first[..., None] * variances, 0) + weights[..., None] * variances
        )
        return (weights - self.first)[..., None] * self.parts / factors, factors

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """Return the penalised sum of squares and the log determinant, on (replicate, lambda)."""
        pulls, factors = self._shrinking(weights)
        squares = np.maximum(self.squares + np.vecdot(pulls, self.parts), 1e-14 * self.squares)
        return squares + 1e-300, self.volume + np.log(factors).sum(axis=2)

    def coefficients(self, weights: Array) -> Array:
        """Return them on (replicate, lambda, parameter)."""
        return self.estimate[:, None] - self._shrinking(weights)[0] @ self.moves


def _least(logs: Array, profile: Array) -> Array:
    """Return where a profile on an even grid is least, by a parabola through three points."""
    at = profile.argmin(axis=1, keepdims=True).clip(1, profile.shape[1] - 2)
    before, here, after = (np.take_along_axis(profile, at + side, 1) for side in (-1, 0, 1))
    shift = np.nan_to_num((before - after) / (2 * np.maximum(before - 2 * here + after, 1e-12)))
    return np.take_along_axis(logs, at, 1) + shift.clip(-1, 1) * (logs[:, 1:2] - logs[:, :1])


def _white(block: Block) -> tuple[Array, Array]:
    parts = (flat(whitening.apply(block.whitener, x)) for x in (block.gradient, block.residual))
    return next(parts), next(parts)


def linearised(problem: Problem, block_at: Equations, point: Point) -> Regression:
    """Return the linear model about `point`, in the parameters of the mean."""
    design, residual = _white(block_at(problem, point, problem.mean_names))
    model = Regression.of(design, residual, equations.term_counts(problem, len(design)))
    known = problem.estimator.dispersion if problem.estimator.by_variance else None
    target = model.target + np.matvec(model.root, as_table(point, problem.mean_names))
    return replace(model, target=target, dispersion=1.0 if problem.gaussian else known)


def first_penalty(problem: Problem, model: Regression) -> Penalty:
    """Return a penalty that leaves each smooth about seven degrees of freedom."""
    names, count = problem.mean_names, len(model.root)
    marks = [np.isin(names, smooth.penalised) for smooth in problem.model._traits.smooths]
    projectors = np.tile([np.diag(1.0 * mark) for mark in marks], (count, 1, 1, 1))
    weights, doubt = 1e-3 * model.sizes(projectors), np.zeros(model.root.shape)
    return Penalty(names, projectors, weights, np.ones(count), doubt, np.zeros(count))


def unconfounded(problem: Problem, block_at: Equations, point: Point, penalty: Penalty) -> Penalty:
    """Return `penalty` less the shapes that it finds in the covariates, or else itself.

    A lag is left alone: REML is its likelihood, and the shape found in it would hold the errors.
    """
    names, smooths = problem.mean_names, problem.model._traits.smooths
    own = [name for name in names if name in problem.model._traits.coefficients]
    others = {*own, *lag_coefficients(problem, point)}
    covariates = [name for name in names if name not in others]
    labels = (*own, *(smooth.level for smooth in smooths))
    design = _white(block_at(problem, point, (*covariates, *labels)))[0]
    columns, basis = np.split(design, [len(covariates)], axis=1)
    levels = basis[:, len(own) :]
    projectors, count = penalty.projectors, equations.term_counts(problem, len(design))
    start = replace(penalty, names=labels, projectors=penalty.among(projectors, labels))
    start = replace(start, doubt=penalty.among(penalty.doubt, labels))
    for column in columns.swapaxes(0, 1):
        # An intercept acts just as a level does, and has no shape.
        alike = np.vecdot(levels, column[:, None]) ** 2 / np.vecdot(levels, levels)
        if (alike.max(axis=1) > (1 - 1e-9) * np.vecdot(column, column)).all():
            continue
        model, trial = Regression.of(basis, column, count), start
        for _ in range(min(len(smooths), 2)):
            trial, coefficients, falls = model.smoothed(trial)
        if not (shown := falls > _EVIDENT).any():
            continue
        shape = np.zeros((len(design), 1, len(names)))
        shape[:, 0, [names.index(name) for name in own]] = coefficients[:, : len(own)]
        new, whole = (steps.lengths(np.matvec(x, shape)) for x in (projectors, penalty.projectors))
        kept = shown & (new > 0.01 * whole) & (np.einsum("rsii->rs", projectors) > 1.5)
        unit = np.matvec(projectors, shape) * np.where(kept, 1 / new, 0.0)[..., None]
        projectors = projectors - unit[..., None] * unit[..., None, :]
    return penalty if projectors is penalty.projectors else replace(penalty, projectors=projectors)


@np.errstate(all="ignore")
def lag_coefficients(problem: Problem, point: Point) -> list[str]:
    """Return the parameters whose slope, against that of a smooth, depends on past responses."""
    traits, terms, own = problem.model._traits, problem.terms, problem.model.response
    named = [name for name in problem.mean_names if name not in traits.coefficients]
    if not problem.structure.mean_lags:
        return []
    white = dict.fromkeys(
        traits.parts.errors.names if traits.parts.errors else (), np.zeros((1, 1))
    )

    def ratios(data: Terms) -> Array:
        every = (*named, *(smooth.level for smooth in traits.smooths))
        gradient = flat(replace(problem, terms=data).differentiate({**point, **white}, every)[1])
        return steps.finite(gradient[:, : len(named), None] / gradient[:, None, len(named) :])

    jitter = 1 + 1e-3 * np.cos(np.arange(len(terms)))
    inputs = {key: x * jitter if key[0] in own else x for key, x in terms.inputs.items()}
    other = replace(terms, inputs=inputs, responses=tuple(z * jitter for z in terms.responses))
    plain, moved = ratios(terms), ratios(other)
    changed = np.abs(moved - plain).max(axis=3) > 1e-7 * np.abs(plain).max(axis=3)
    return list(compress(named, changed.all(axis=2).any(axis=0)))


@np.errstate(all="ignore")
def negligible(problem: Problem, point: Point) -> list[str]:
    """Return the coefficients that one series' smooths can do without, if they have no penalty."""
    penalty, names = problem.penalty, problem.mean_names
    assert penalty is not None
    root, own = linearised(problem, equations.mean_block, point).root[0], penalty.root(names)[0]
    shares = 1 - np.diagonal(np.linalg.solve(root.T @ root + own @ own, own @ own))
    dropped: list[str] = []
    for smooth in problem.model._traits.smooths:
        freedom = shares[np.isin(names, smooth.penalised)].sum()
        dropped += smooth.penalised[int(np.ceil(_SPARE * freedom)) + 2 :]
    return dropped


@np.errstate(all="ignore")
def check_terms(problem: Problem, point: Point) -> None:
    """Raise an error if a smooth of one series can stand in for the term of a parameter."""
    traits = problem.model._traits
    names = (*(smooth.level for smooth in traits.smooths), *problem.mean_names)
    design = steps.finite(_white(equations.mean_block(problem, point, names))[0][0])
    design /= steps.lengths(design)[:, None] + 1e-300
    gram = design @ design.T
    named = [at for at, name in enumerate(names) if name not in traits.coefficients]
    for (level, smooth), (count, at) in product(enumerate(traits.smooths), enumerate(named)):
        # An intercept is all level, which the centring of the smooth leaves to it.
        before, own = [level, *named[:count]], np.flatnonzero(np.isin(names, smooth.names[1:]))
        if _left(gram, at, [*before, *own]) < _ROUGHEST * _left(gram, at, before) > 1e-14:
            raise ModelError(
                f"{smooth.label} can take the shape of the term in {names[at]!r}, so the data do "
                f"not determine that. Remove the term, or hold {names[at]!r} with fixed=."
            )


def _left(gram: Array, column: int, others: Sequence[int]) -> float:
    """Return the squared length of a column that its regression on the `others` leaves."""
    block, cross = gram[np.ix_(others, others)], gram[others, column]
    return gram[column, column] - cross @ np.linalg.solve(block + 1e-12 * np.eye(len(block)), cross)
