"""The bias that few paths leave in the coefficient of a lag, which its error has to allow for.

A level that is fitted to one path takes up some of its errors, and those errors also drive the
path's later lags (Nickell 1981). Random effects fit no level freely, but the predictors of the
paths and the spread use up a few paths' worth. So that share of the bias remains.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from clsebayes.errors import ClseBayesError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import flat
from clsebayes.estimation.groups.baseline import group_predictors
from clsebayes.estimation.groups.design import Design
from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem
from clsebayes.graph.record import flattened
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.gaps import modelled
from clsebayes.models.evaluation.stepping import run_forward
from clsebayes.models.evaluation.terms import Array, align

_LONG = 2000
"""With more observations the bias is under a tenth of a standard error."""
_NUDGE = 1e-4


def score_bias(
    design: Design, problem: Problem, point: Point, columns: Array, effects: Array, noise: float
) -> Array:
    """Return the mean of the score in `design.names`, or 0 if it is negligible or unknown.

    By Stein's identity that is the change in the gradient when each path's errors move along its
    own effects, so the process is run again with such errors. `problem` has the fitted effects, and
    `columns` and `effects` are the whitened gradients there.
    """
    size, levels = len(design.names), design.baseline.levels
    if not design.lagged or len(problem.terms) > _LONG:
        return np.zeros(size)
    own, directions = effects[:, design.carried_places], list[Array]()
    for column in own.T:
        for earlier in directions:
            column = column - earlier * levels.sums(earlier * column)[levels.codes]
        lengths = np.sqrt(levels.sums(column**2))
        directions.append(column / np.where(lengths > 0, lengths, np.inf)[levels.codes])
    spent = [np.linalg.matrix_rank(group_predictors(columns, x, levels)) + 1 for x in own.T]
    shares, nudge = np.minimum(np.array(spent) / levels.size, 1.0), _NUDGE * np.sqrt(noise)
    try:
        moved = _gradient_after(design, problem, point, nudge * np.array(directions))
    except ClseBayesError:
        return np.zeros(size)
    changes = np.nan_to_num(moved - columns.T[:size]) / nudge
    return -shares @ np.matvec(changes, np.array(directions))


def _gradient_after(design: Design, problem: Problem, point: Point, moves: Array) -> Array:
    """Return the whitened gradient on paths whose whitened errors have each of the `moves`."""
    structure, terms = problem.structure, problem.terms
    block = equations.mean_block(problem, point, ())
    moves = moves.reshape(-1, *problem.response.shape[1:]) / whitening.diagonal_of(block.whitener)
    errors = problem.response - np.stack(block.trace.means(), axis=-1) + np.nan_to_num(moves)
    named = {}
    for at, name in enumerate(structure.response):
        # The errors move so little that a transform need not be inverted beyond its slope.
        observed = terms.inputs[name, 0]
        step = 1e-6 * np.where(observed != 0, observed, 1.0)
        moved = modelled(structure, {**terms.inputs, (name, 0): observed + step})[at]
        named[f"<slope {at}>"] = (moved - terms.responses[at]) / step
        named[f"<error {at}>"] = errors[..., at]

    def draw(p: Values, d: Past, rng: Generator) -> list[Array]:
        observed = [d[name][0] for name in structure.response]
        now = flattened(structure.transform(d)) if structure.transform else observed
        return [
            observed[at] + (d[mean] + p[f"<error {at}>"] - now[at]) / p[f"<slope {at}>"]
            for at, mean in enumerate(structure.means)
        ]

    presample = {name: block.trace.presample(name) for name in structure.remembered}
    values, rng = {**problem.fixed, **point, **named}, np.random.default_rng(0)
    law = Law("given errors", draw=draw, untransformed=True)
    paths = run_forward(structure, terms, values, presample, law, rng, len(moves))
    again = align(structure, replace(terms.observations, columns=paths), terms.inputs)
    block = equations.mean_block(replace(problem, terms=again), point, design.names)
    return flat(whitening.apply(block.whitener, block.gradient))
