"""The pseudo-likelihoods whose scores are the estimating equations of the CLSE and the QLE."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.bayes.likelihoods.summands import Integrated, LogLikelihood, Part
from clsebayes.errors import ModelError, OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import SCALE, Block, flat
from clsebayes.estimation.likelihood import quasi
from clsebayes.estimation.problem import has_even_errors
from clsebayes.estimation.solution import Solution
from clsebayes.forecasting import ranges
from clsebayes.graph.scope import Past
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.parameter import Parameter

DISPERSION = Parameter("dispersion", lower=0)


def pseudo_likelihood(
    name: str, solution: Solution, leverage: Array | float = 0.0
) -> LogLikelihood:
    """Return the pseudo-likelihood whose score is the estimating equations of `solution`.

    `leverage` is the share of each observation's variance that estimated random effects took up.
    """
    problem, estimator = solution.problem, solution.problem.estimator
    block = equations.mean_block(problem, solution.point, problem.mean_names)
    efficient = has_even_errors(problem) or estimator.two_step
    known = estimator.dispersion if efficient else None
    spent = float(np.sum(leverage))
    scale = known or _mean_square(solution, block, "residuals", spent)
    smooth = [each for each in solution.parameters if not each.candidates]
    estimate = {each.name: solution.values[each.name] for each in smooth}
    sampled = name == "clse" and known is None and not problem.variance_names

    notes = []
    fixed = {each: solution.point[each] for each in problem.variance_names}
    if name == "quasi" and quasi.follows_mean(problem):
        integral = quasi.wedderburn(problem, solution.trace())
        parts = [Part(integral.density, {**fixed, **integral.over(scale)})]
    else:
        parts = [_normal(solution, block.whitener, None if sampled else scale, fixed)]
        structure = solution.structure
        if name == "quasi" and structure.in_variance:
            notes.append("The variance is no function of the mean, so it is frozen at the QLE.")
    if name == "clse" and (not efficient or (solution.model.correlated and not estimator.two_step)):
        notes.append(
            "The CLSE's weights are not the inverse of the stated variance, so the spread of this "
            "pseudo-posterior is right only after calibration."
        )
    blocks = [(block, scale, len(problem.mean_names))]
    if problem.variance_names:
        own = (*problem.variance_names, *([SCALE] if SCALE in solution.point else []))
        second = equations.variance_block(problem, solution.point, own)
        blocks.append((second, _mean_square(solution, second, "squared residuals"), len(own)))
        freed = block._replace(residual=block.residual / np.sqrt(1 - leverage))
        parts.append(_squared_residuals(solution, freed, *blocks[1][:2]))
    if sampled or SCALE in solution.point:
        if DISPERSION.name in solution.model.names:
            raise ModelError("The posterior calls phi 'dispersion'. Rename the model's parameter.")
        smooth.append(DISPERSION)
        estimate[DISPERSION.name] = scale if sampled else solution.values[SCALE]

    dispersion = None
    if known is None and not sampled and problem.mean_names:
        dispersion = _integrated(solution, parts[0], spent)

    def predict(trace: Trace, count: int, rng: Generator) -> Array:
        mean = moments.stack(trace.means(), count, len(problem.terms))
        root = whitening.inverse_of(equations.whitener_at(problem, trace, count))
        free = DISPERSION.name in estimate and (sampled or estimator.by_variance)
        size = np.sqrt(trace.p.dispersion[..., None] if free else scale)
        if dispersion and not free:
            size = size * np.sqrt(dispersion.degrees / rng.chisquare(dispersion.degrees, count))
            size = size[:, None, None]
        drawn = mean + size * whitening.apply(root, rng.standard_normal(mean.shape))
        if marginal := ranges.marginal(solution):
            if root.ndim == 4:  # correlated responses have no other joint law to keep them in range
                drawn = np.maximum(drawn, 0)
                whole = ranges.kind_of(solution)[1]
                drawn = np.floor(drawn + rng.random(drawn.shape)) if whole else drawn
            else:
                variance = np.where(problem.used, np.square(size * root), 0.0) + 0 * mean
                if not np.isfinite(mean[:, problem.used[0]] + variance[:, problem.used[0]]).all():
                    raise ValueError("the mean or the variance is undefined")
                pairs = zip(
                    *(np.moveaxis(np.nan_to_num(x), 2, 0) for x in (mean, variance)), strict=True
                )
                past = Past(trace.read)
                drawn = np.stack([marginal(x, y, trace.p, past, rng) for x, y in pairs], axis=2)
        return np.where(solution.problem.used, drawn, mean)[:, solution.problem.used.any(axis=2)[0]]

    def fitted_density(precision: Array) -> Array:
        squares = whitening.apply(block.whitener, block.residual) ** 2 / scale
        heights = whitening.diagonal_of(block.whitener) ** 2 / (2 * np.pi * scale)
        logs = np.log(precision[..., None] * heights) - precision[..., None] * squares
        return np.where(problem.used, logs, 0.0).sum(axis=2) / 2

    return LogLikelihood(
        name,
        solution,
        tuple(smooth),
        estimate,
        tuple(parts),
        normalised=name == "clse" and not problem.variance_names,
        predict=predict,
        spread=lambda: _inverse_information(blocks, solution),
        notes=tuple(notes),
        dispersion=dispersion,
        fitted_density=fitted_density,
    )


def _integrated(solution: Solution, part: Part, spent: float) -> Integrated:
    """Return the dispersion of the mean's part, on the degrees of freedom of the fit's own t."""
    problem = solution.problem
    values = {**problem.fixed, **solution.point, **part.fixed}
    terms = part.logp(moments.trace(solution.structure, problem.terms, values))
    degrees = solution.degrees_of_freedom("model")
    peak = float(terms[problem.used.any(axis=2)].sum())
    return Integrated(
        _less(degrees, spent),
        degrees + solution.spent - len(problem.free) + len(problem.mean_names),
        peak,
    )


def _less(degrees: float, spent: float) -> float:
    return max(degrees - spent, min(degrees, 1.0))


def _mean_square(solution: Solution, block: Block, what: str, spent: float = 0.0) -> float:
    """Return the scale of a block's weighted residuals, on n - p degrees of freedom."""
    white = np.where(solution.problem.used, whitening.apply(block.whitener, block.residual), 0.0)
    size = np.where(solution.problem.used, whitening.apply(block.whitener, block.size), 0.0)
    shrunk = len(solution.problem.free) - solution.spent
    spare = int(solution.problem.used.sum()) - len(solution.precision.names) + shrunk
    if spare < 1 or not np.abs(white).max() > 1e-14 * np.abs(size).max():
        raise OptionError(
            f"There can be no posterior: the {what} are fitted exactly, so nothing sets its width. "
            "Use more terms, or give the dispersion to fit."
        )
    return float(np.sum(white**2) / _less(spare, spent))


def _inverse_information(blocks: Sequence[tuple[Block, float, int]], solution: Solution) -> Array:
    size, problem = len(solution.precision.names), solution.problem
    total = sum(count for _, _, count in blocks)
    inverse, first = np.zeros((total, total)), 0
    for block, scale, count in blocks:
        design = np.nan_to_num(flat(whitening.apply(block.whitener, block.gradient))[0])
        if problem.penalty and not first:
            design = np.hstack([design, problem.penalty.root(problem.mean_names)[0]])
        lengths = np.maximum(np.linalg.norm(design, axis=1), 1e-300)[:, None]
        loadings = np.linalg.pinv(design / lengths).T / lengths
        inverse[first : first + count, first : first + count] = scale * loadings @ loadings.T
        first += count
    return inverse[:size, :size]


def _suffix(solution: Solution, *indices: int) -> str:
    several = len(solution.model.response) > 1
    return "".join(f"_{solution.model.response[index]}" for index in indices if several)


def _normal(
    solution: Solution, whitener: Array, scale: float | None, fixed: Mapping[str, Array]
) -> Part:
    """Return Normal(g_k, phi (W^T W)^-1) for a fixed W. With no `scale`, phi is a parameter."""
    active = solution.problem.used
    full = whitener.ndim == 4
    whitener = np.broadcast_to(whitener, active.shape + active.shape[2:] * full)
    whitener = whitener / np.sqrt(scale or 1.0)
    logs = np.log(whitening.diagonal_of(whitener) / np.sqrt(2 * np.pi))
    constants = {"<normaliser>": np.where(active, logs, 0.0).sum(axis=2)}
    if scale is None:
        constants["<responses>"] = 1.0 * active.sum(axis=2)
    rows = []
    for i in range(active.shape[2]):
        row = {j: f"<whitener{_suffix(solution, i, j)}>" for j in (range(i + 1) if full else [i])}
        for j, key in row.items():
            entry = whitener[..., i, j] if full else whitener[..., i]
            constants[key] = np.where(active[..., i] & active[..., j], entry, 0.0)
        rows.append(row)

    def logp(trace: Trace) -> Any:
        p, errors = trace.p, [trace.read(name, 0) for name in solution.structure.errors]
        squares = sum(np.square(sum(p[key] * errors[j] for j, key in row.items())) for row in rows)
        if scale is None:
            squares = squares / p.dispersion + p["<responses>"] * np.log(p.dispersion)
        return p["<normaliser>"] - 0.5 * squares

    return Part(logp, {**fixed, **constants})


def _squared_residuals(solution: Solution, first: Block, second: Block, scale: float) -> Part:
    """Return the pseudo-likelihood of section 7, with the mean fixed at its estimate.

    For the QLE it is the quasi-likelihood of the squared residuals under V = mean^2. For the CLSE
    it is normal, with the squares of the CLSE's weights.
    """
    problem, active = solution.problem, solution.problem.used
    relative = problem.estimator.by_variance and problem.whitener is None
    weights = np.where(active, 1.0 if relative else second.whitener**2, 0.0) / scale
    keys = [(f"<square{_suffix(solution, i)}>", f"<square_weight{_suffix(solution, i)}>")
            for i in range(active.shape[2])]  # fmt: skip
    fixed = {name: solution.point[name] for name in problem.mean_names}
    for i, (square, weight) in enumerate(keys):
        fixed |= {square: first.residual[..., i] ** 2, weight: weights[..., i]}

    def logp(trace: Trace) -> Any:
        p, variances = trace.p, trace.read("variance", 0)
        phi = problem.estimator.dispersion or p.dispersion
        total = 0.0
        for i, (square, weight) in enumerate(keys):
            fitted = phi * (variances[i] if isinstance(variances, list) else variances)
            if len(keys) > 1:
                fitted = np.where(p[weight] > 0, fitted, 1.0)
            loss = (
                p[square] / fitted + np.log(fitted)
                if relative
                else 0.5 * np.square(p[square] - fitted)
            )
            total = total - p[weight] * loss
        return total

    return Part(logp, fixed)
