"""`Fit.forecast`: the process run forward under draws of its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from clsebayes import limits
from clsebayes.data.time.index import joined
from clsebayes.errors import (
    LimitError,
    ModelError,
    OptionError,
    check_count,
    check_prob,
    warn,
)
from clsebayes.estimation import whitening
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.flags import SEARCHED, UNBOUNDED, UNDETERMINED, flags_of
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.forecasting import curves, effects, posterior, ranges
from clsebayes.forecasting.future import Future, futures
from clsebayes.forecasting.noise import dispersions, noise_law
from clsebayes.graph.scope import Past, Values
from clsebayes.inference.draws import coordinate
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.gaps import never_forgets
from clsebayes.models.evaluation.stepping import run_forward
from clsebayes.models.evaluation.terms import Array, take
from clsebayes.seeds import generator

if TYPE_CHECKING:
    import xarray as xr

_MEMORY = 200
"""The terms over which each draw re-runs a recursion. Before them it is as at the estimate."""

_PART_VALUES = 350_000
_REDRAWS = 10
_COLUMNS = ("mean", "sd", "median", "lower", "upper")
_trace = once_each(Solution.trace)


class Request(NamedTuple):
    """The arguments that `Fit.forecast` and `Fit.plot_forecast` share."""

    steps: int
    covariates: Any
    cov: str
    posterior: Any
    draws: int
    seed: Any


class Paths(NamedTuple):
    """One group's future, with each response's draws on (draw, step) and its mean by step."""

    future: Future
    drawn: list[Array]
    means: list[Array]


def forecast(solution: Solution, request: Request, prob: float) -> pd.DataFrame:
    """Do the work of `Fit.forecast`."""
    observations, tables, futures = solution.problem.terms.observations, [], []
    for future, drawn, means in run(solution, request, [prob]):
        tables.append(np.hstack([_table(*each, prob) for each in zip(drawn, means, strict=True)]))
        futures.append((future.group, future.labels))
    mean, _, _, lower, upper = np.reshape(tables, (-1, len(_COLUMNS))).T
    if (np.maximum(mean - upper, lower - mean) > upper - lower + 1).any():
        warn("The mean and sd of this forecast rest on a few explosive runs. Read the median.")
    names = [observations.sources[name] for name in solution.model.response]
    columns = pd.MultiIndex.from_product([names, _COLUMNS]) if len(names) > 1 else _COLUMNS
    return pd.DataFrame(np.vstack(tables), _index(solution, futures, request.steps), columns)


def predictions(solution: Solution, request: Request) -> "xr.DataTree":
    """Do the work of `Fit.forecast_draws`."""
    import xarray as xr

    blocks, futures = [], []
    for future, drawn, _ in run(solution, request, [0.5]):
        blocks.append(drawn)
        futures.append((future.group, future.labels))
        if len(blocks) * np.size(drawn) > limits.SIMULATED_VALUES:
            raise LimitError("The draws of all the groups are too many. Lower draws or steps.")
    sources = solution.problem.terms.observations.sources
    names = [str(sources[name]).replace("/", "_") for name in solution.model.response]
    values = zip(names, np.concatenate(blocks, axis=2), strict=True)
    dims = ("chain", "draw", "ahead")
    labels = coordinate(_index(solution, futures, request.steps))
    group = xr.Dataset(
        {name + "_" * (name in dims): (dims, each[None]) for name, each in values},
        {"chain": [0], "draw": np.arange(request.draws), "ahead": labels},
    )
    return xr.DataTree.from_dict({"predictions": group})


def _index(solution: Solution, futures: Sequence[tuple[Any, pd.Index]], steps: int) -> pd.Index:
    """Return the labels of all rows, from each group and its future times."""
    groups, (first, *later) = zip(*futures, strict=True)
    if (declared := solution.problem.terms.observations.groups) is None:
        return first
    index = first.append(later)
    labels = pd.Index(groups, name=declared.labels.name).repeat(steps)
    return joined([labels, *map(index.get_level_values, range(index.nlevels))])


def run(solution: Solution, request: Request, probs: Sequence[float]) -> Iterator[Paths]:
    """Yield the paths of each group, or of the one series, enough for intervals of `probs`."""
    steps, covariates, cov, tree, draws, seed = request
    require_convergence(solution, "forecast")
    check_count("steps", steps)
    check_count("draws", draws)
    for prob in probs or [np.nan]:
        check_prob(prob)
    model, problem, rng = solution.model, solution.problem, generator(seed)
    memory = _MEMORY if model._structure.remembered or problem.variance_names else 0
    reach = max(lag for _, lag in problem.terms.inputs)
    if draws * (steps + memory + reach) * len(model.response) > limits.SIMULATED_VALUES:
        raise LimitError(
            f"{draws:,} draws of {steps:,} steps are past the limit of "
            f"{limits.SIMULATED_VALUES:,} simulated values. Lower draws or steps."
        )
    if any(never_forgets(model._structure, name) for name in model._structure.remembered):
        affordable = limits.SIMULATED_VALUES // (draws * len(model.response)) - steps - reach
        memory = min(len(problem.terms), affordable)
    if draws * (1 - (prob := max(probs))) < 10:
        raise OptionError(f"{draws:,} draws are too few for prob={prob:g}. Raise draws.")
    sampled = None
    if tree is None:
        values, scale = draw_parameters(solution, cov, draws, rng)
    elif cov != "model":
        raise OptionError("A posterior has its own spread, so it takes no cov. Calibrate it.")
    else:
        sampled = posterior.draw(solution, tree, draws, rng)
        solution, values, scale, *_ = sampled
    for future in futures(solution, steps, covariates, memory):
        with np.errstate(all="ignore"):
            own = values
            if solution.random:
                if sampled:
                    errors = sampled.errors_of(future.levels, rng)
                else:
                    errors = effects.errors_of(solution, future.levels, values, scale, rng)
                own = effects.with_errors(solution.random, values, errors, future.known)
            own = {**own, **curves.levels_beyond(solution, future.terms, values, draws, rng)}
            paths = _in_parts(solution, future, own, scale, rng)
        yield paths


def _table(drawn: Array, mean: Array, prob: float) -> Array:
    levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    quantiles = np.quantile(drawn, levels, axis=0, method="inverted_cdf")
    return np.column_stack([mean, drawn.std(axis=0), *quantiles])


def draw_parameters(
    solution: Solution, cov: str, draws: int, rng: Generator
) -> tuple[dict[str, Array], Array]:
    """Draw from the t law behind the Wald intervals, within the bounds, with phi over its estimate.

    For a linear regression with normal errors, this gives the exact prediction interval.
    """
    flags = flags_of(solution)
    if lost := [name for name, flag in flags.items() if flag == UNDETERMINED]:
        raise OptionError(
            f"There can be no forecast while the data do not determine {lost[0]!r}. Fix or remove "
            "a parameter."
        )
    covariance, degrees = solution.covariance(cov), solution.degrees_of_freedom(cov)
    if np.isnan(degrees):
        raise OptionError(
            "No residual is left to estimate the noise of a forecast. Use more terms."
        )
    errors = np.sqrt(np.diagonal(covariance))
    held = [
        repr(name)
        for (name, flag), error in zip(flags.items(), errors, strict=True)
        if np.isnan(error) and flag not in (SEARCHED, UNBOUNDED)
    ]
    if held:
        warn(
            f"The forecast takes {', '.join(held)} as known, for want of a standard error, so its "
            "intervals may be too narrow. Compare fits with the limits of conf_int held by fixed=."
        )
    errors = np.nan_to_num(errors)
    units = np.where(errors > 0, errors, 1.0)
    spectrum, vectors = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(units, units))
    root = errors[:, None] * vectors * np.sqrt(np.maximum(spectrum, 0))
    centre = np.array([solution.values[name] for name in solution.names])
    lower, upper = np.array([(each.lower, each.upper) for each in solution.parameters]).T
    # No run reads a spread, so its bounds must not bend the other draws.
    spreads = np.isin(solution.names, solution.random.spread_names if solution.random else ())
    lower[spreads], upper[spreads] = -np.inf, np.inf

    # Opposite pairs leave no Monte Carlo error in a mean that is linear in the parameters.
    half = -(-draws // 2)
    scale = (
        degrees / rng.chisquare(degrees, (half, 1)) if np.isfinite(degrees) else np.ones((half, 1))
    )
    normal = rng.standard_normal((half, len(centre)))
    scale = np.concatenate([scale, scale])[:draws]
    points = centre + np.sqrt(scale) * (np.concatenate([normal, -normal])[:draws] @ root.T)
    for _ in range(_REDRAWS):
        outside = ((points < lower) | (points > upper)).any(axis=1)
        moves = rng.standard_normal((outside.sum(), len(centre))) @ root.T
        points[outside] = centre + np.sqrt(scale[outside]) * moves
    points = np.clip(points, centre - 0.999 * (centre - lower), centre + 0.999 * (upper - centre))
    values = {name: np.full((1, 1), each) for name, each in solution.values.items()}
    values |= {name: points[:, index, None] for index, name in enumerate(solution.names)}
    if solution.precision.satterthwaite(cov):
        # Few groups leave the parameters uncertain, but the noise is known from every observation.
        degrees = effects.noise_degrees(solution)
        scale = degrees / rng.chisquare(degrees, (draws, 1))
    return values, scale if solution.problem.estimator.dispersion is None else np.ones((draws, 1))


def _in_parts(
    solution: Solution, future: Future, values: Mapping[str, Array], scale: Array, rng: Generator
) -> Paths:
    """Run a part of the draws at a time, since each holds all its series over the known terms."""
    count = min(1 + len(scale) * future.known // _PART_VALUES, 1 + len(scale) // 100)
    parts = np.array_split(np.arange(len(scale)), count)
    runs = [
        _run(solution, future, {x: take(y, rows) for x, y in values.items()}, scale[rows], rng)
        for rows in parts
    ]
    drawn, means = zip(*runs, strict=True)
    mean = np.average(means, axis=0, weights=[len(rows) for rows in parts])
    return Paths(future, list(np.concatenate(drawn, axis=1)), list(mean))


def _run(
    solution: Solution, future: Future, values: Mapping[str, Array], scale: Array, rng: Generator
) -> tuple[list[Array], list[Array]]:
    """Return each response's draws on (draw, step), and its mean by step."""
    model, terms = solution.model, future.terms
    if future.known and (model._structure.remembered or solution.problem.variance_names):
        values, scale = _screen(solution, future, values, scale, rng)
    law, own = noise_law(solution, scale)
    means: list[Array] = []
    lowest, highest = ranges.observed_range(solution)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        assert law.draw is not None
        within = [np.clip(d[name][0], lowest, highest) for name in model._structure.means]
        means.append(np.array([mean.mean(axis=0) for mean in within]))
        return law.draw(p, d, rng)

    recording: Law = replace(law, draw=draw)
    presample = _presample(solution, future, values)
    columns = run_forward(
        model._structure,
        terms,
        {**own, **values},
        presample,
        recording,
        rng,
        len(scale),
        future.known,
    )
    ahead = terms.rows[future.known :]
    drawn = [np.clip(columns[name][:, ahead], lowest, highest) for name in model.response]
    # Averaging the conditional means leaves out the Monte Carlo error of the last step.
    if model.transform is None and not law.censored:
        return drawn, list(np.concatenate(means, axis=1))
    return drawn, [each.mean(axis=0) for each in drawn]


def _presample(solution: Solution, future: Future, values: Mapping[str, Array]) -> dict[str, Any]:
    """Return the state before the first of the future's terms, and after a gap among them."""
    if not (remembered := solution.structure.remembered):
        return {}
    terms, traced = solution.problem.terms, _trace(solution)
    first, bridges = future.first, future.terms.timeline.bridges if future.terms.timeline else {}
    carried = {
        name: np.broadcast_to(traced.read(name, 0), (1, len(terms)))[0, first - 1]
        for name in remembered
        if first < len(terms) and terms.run[first] and bridges.get(name, future.terms).run[1:].all()
    }
    afresh = [name for name in remembered if name not in carried]
    if afresh and len(terms) <= max(2 * _MEMORY, future.known):
        levels = {smooth.level: 0.0 for smooth in solution.model._traits.smooths}
        traced = moments.trace(solution.structure, terms, {**values, **levels})
    return carried | {name: np.atleast_2d(traced.presample(name))[:, :1] for name in afresh}


def _screen(
    solution: Solution, future: Future, values: Mapping[str, Array], scale: Array, rng: Generator
) -> tuple[dict[str, Array], Array]:
    """Replace the draws that the recent data rule out, such as an explosive moving average.

    Where the variance has parameters of its own, phi follows them so that it fits the same data.
    """
    terms = future.terms.first(future.known)

    def moments_at(point: Mapping[str, Any], count: int) -> tuple[Array, Array]:
        traced = moments.trace(solution.structure, terms, point)
        mean = moments.stack(traced.means(), count, len(terms))
        variance = moments.stack(traced.read("variance", 0), count, len(terms))
        return mean, whitening.diagonal_of(variance)

    mean, variance = moments_at({x: y[:, : len(terms)] for x, y in values.items()}, len(scale))
    centre, stated = moments_at(solution.values, 1)
    usable = np.broadcast_to(stated > 0, centre.shape)[0]
    noise = stated * np.diagonal(dispersions(solution))
    misfit = ((mean - centre) ** 2 / noise)[:, usable].mean(axis=1)
    ratio = np.broadcast_to(variance / stated, mean.shape)[:, usable]
    sound = (ratio > 0).all(axis=1) & (ratio.mean(axis=1) < 100)
    sound &= misfit <= max(1.0, 100 * np.nanmedian(misfit))
    if not sound.any():
        raise ModelError(
            "The model is undefined at nearly every value within the errors of the estimates, so "
            "there can be no forecast. Bound the parameters, or fix the least certain."
        )
    if solution.problem.variance_names and solution.problem.estimator.dispersion is None:
        scale = scale * (1 / ratio).mean(axis=1, keepdims=True)
    rows = np.where(sound, np.arange(len(sound)), rng.choice(np.flatnonzero(sound), len(sound)))
    return {name: take(each, rows) for name, each in values.items()}, scale[rows]
