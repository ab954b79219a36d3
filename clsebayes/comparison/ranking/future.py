"""`leave_future_out`: scores of forecasts one step ahead, each from the earlier data alone."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import special

from clsebayes.comparison.ranking.common import Candidate, clock
from clsebayes.comparison.runner import collected_warnings
from clsebayes.errors import ClseBayesError, OptionError, check_count, warn
from clsebayes.estimation import equations
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.forecasting import forecast, noise, posterior, ranges
from clsebayes.graph.scope import Past
from clsebayes.inference.draws import coordinate
from clsebayes.models.distributions import densities
from clsebayes.models.distributions.laws import draw_negative_binomial
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parts import wrapping
from clsebayes.reporting.progress import with_progress
from clsebayes.seeds import generator

_SCORES = ("observed", "mean", "log_score", "crps", "pit")
_NEARLY_POISSON = 1e-6


@with_progress("Scoring forecasts")
def leave_future_out(
    fit: Fit,
    last: int = 20,
    likelihood: str | None = None,
    *,
    draws: int = 4000,
    seed: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Score the forecast of each of the last steps, from a fit to the steps before it.

    A refit or an exact posterior forecasts by its distribution. Any other has the fitted mean and
    variance: negative binomial or Poisson for counts, and else normal on the scale of the model.

    Parameters
    ----------
    fit
        It is estimated again at each step, by its own method.
    last
        The number of steps to score.
    likelihood
        That of a posterior to sample at each step, as in `sample`. By default the parameters are
        drawn from the t distribution behind the fit's Wald intervals.
    draws
        The number of draws in each forecast.
    seed
        Anything that `numpy.random.default_rng` takes.
    **options
        As in `sample`, for a posterior: priors, law and so on.

    Returns
    -------
    xarray.Dataset
        On "step", for the response as observed: "observed"; the forecast's "mean"; "log_score",
        the log density or mass, where higher is better; "crps", where lower is; and "pit", the
        randomised probability integral transform, which is uniform if the forecasts are right;
        `plot_calibration` draws it.

    Examples
    --------
    >>> import clsebayes as cb
    >>> fit = cb.fit(cb.models.GaltonWatson(), [20, 24, 31, 35, 44, 50, 63, 71, 88, 99])
    >>> cb.leave_future_out(fit, last=3, seed=1)["observed"].values.tolist()
    [71.0, 88.0, 99.0]
    """
    solution = solution_of(fit)
    whole = Candidate(solution, np.flatnonzero(solution.problem.used[0, :, 0]))
    return scores_of(whole, clock([whole]), last, generator(seed), likelihood, draws, options)


def scores_of(
    candidate: Candidate,
    steps: Array,
    last: int,
    rng: Generator,
    likelihood: str | None = None,
    draws: int = 4000,
    options: Mapping[str, Any] = {},
) -> xr.Dataset:
    """Do `leave_future_out` on the candidate's observations, whose order in time is `steps`."""
    solution, places = candidate.solution, candidate.places
    check_count("last", last)
    check_count("draws", draws)
    _check(solution, likelihood, options)
    problem = solution.problem_afresh
    origins = np.unique(steps)[-last:]
    if np.sum(steps < origins[0]) < len(solution.named) + 3:
        raise OptionError(f"last={last} leaves too few of {len(places):,} observations to fit.")
    rows, troubles = [], []
    for origin in origins:
        known = np.isin(np.arange(len(problem.terms)), places[steps < origin])[None, :, None]
        ahead = places[steps == origin]
        try:
            with collected_warnings() as warned:
                earlier = Solution.of(solution.repeat(problem.restrict(known), 1))
                drawn = _parameters(earlier, likelihood, draws, rng, options)
        except ClseBayesError as error:
            raise type(error)(f"Before {problem.terms.describe(ahead[0])}: {error}") from error
        troubles += warned[:1]
        rows.append(_scores(*drawn, ahead, rng))
    if troubles:
        said = f"{len(troubles)} of {len(origins)} steps gave a warning. The first: {troubles[0]}"
        warn(said)
    scored = np.concatenate([places[steps == origin] for origin in origins])
    labels = coordinate(problem.terms.observations.labels[problem.terms.rows[scored]])
    columns = zip(_SCORES, np.hstack(rows), strict=True)
    return xr.Dataset({name: ("step", values) for name, values in columns}, {"step": labels})


def _check(solution: Solution, likelihood: str | None, options: Mapping[str, Any]) -> None:
    require_convergence(solution, "forecast")
    if options and likelihood is None:
        raise OptionError(f"{min(options)}= belongs to a posterior. Name its likelihood.")
    model = solution.model
    refused = {
        "random effects": solution.random,
        "a nuisance": solution.second_stage,
        "a window": solution.problem.estimator.window,
        "several responses": len(model.response) > 1,
        "moments that are conditioned on the response": model.given,
        "this transform": wrapping.transform_fault(model) and not model.law().untransformed,
    }
    if found := [name for name, present in refused.items() if present]:
        raise OptionError(f"leave_future_out cannot score a fit with {found[0]}.")


def _parameters(
    solution: Solution,
    likelihood: str | None,
    draws: int,
    rng: Generator,
    options: Mapping[str, Any],
) -> tuple[Solution, dict[str, Array], Array]:
    """Return the fit with the forecast's law, drawn parameters, and phi over its estimate."""
    require_convergence(solution, "forecast")
    if likelihood is None:
        return solution, *forecast.draw_parameters(solution, "model", draws, rng)
    from clsebayes.bayes.sampling import sample

    lean: dict[str, Any] = {"groups": (), "rivals": False, "progress": False}
    tree = sample(Fit(solution), likelihood, seed=int(rng.integers(2**32)), **{**lean, **options})
    return posterior.draw(solution, tree, draws, rng)[:3]


@np.errstate(all="ignore")
def _scores(
    solution: Solution, values: dict[str, Array], scale: Array, ahead: Array, rng: Generator
) -> Array:
    """Return `_SCORES` by row, for the terms `ahead`."""
    model, terms = solution.model, solution.problem.terms
    observed = terms.inputs[model.response[0], 0][0, ahead]
    own: dict[str, Any] = {}
    law = solution.law
    if law is None and model.law().untransformed:
        law, own = noise.noise_law(solution, scale)
    trace, count = moments.trace(solution.structure, terms, {**own, **values}), len(scale)

    def at(series: Any) -> Array:
        return np.broadcast_to(series, (count, len(terms)))[:, ahead]

    transformed = model.transform is not None and not (law and law.untransformed)
    z = wrapping.modelled(model, observed) if transformed else observed
    if law is None:
        stated = equations.stated_variance(solution.problem, trace, count)
        variance = scale * solution.dispersion * at(np.reshape(stated, (len(stated), -1)))
        density, drawn = _by_moments(solution, z, at(trace.means()[0]), variance, rng)
    elif law.logp is None or law.draw is None:
        raise OptionError(f"The law {law.name!r} needs both logp and draw to be scored.")
    else:
        past = Past(lambda name, lag: at(trace.read(name, lag)))
        density, drawn = law.logp(z, trace.p, past), law.draw(trace.p, past, rng)
    if transformed:
        assert model.inverse is not None
        drawn = model.inverse(drawn)
        density = density + np.log(np.abs(_slope(lambda x: wrapping.modelled(model, x), observed)))
    # A draw of the parameters at which the model is undefined makes no forecast.
    columns = zip(observed, np.transpose(density), np.transpose(drawn), strict=True)
    return np.transpose(
        [_of_draws(y, a[~np.isnan(a)], b[~np.isnan(b)], rng) for y, a, b in columns]
    )


def _by_moments(
    solution: Solution, z: Array, mean: Array, variance: Array, rng: Generator
) -> tuple[Array, Array]:
    """Return the log density of `z` and a draw, for each mean and variance."""
    if ranges.kind_of(solution)[1] and solution.model.transform is None:
        mean = np.maximum(mean, 1e-12)
        size = mean / np.maximum(variance / mean - 1, _NEARLY_POISSON)
        return densities.negative_binomial(z, mean, size), draw_negative_binomial(mean, size, rng)
    drawn = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
    return densities.normal(z - mean, variance), drawn


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    step = 1e-6 * np.where(x == 0, 1.0, np.abs(x))
    return (function(x + step) - function(x - step)) / (2 * step)


def _of_draws(y: float, logs: Array, drawn: Array, rng: Generator) -> list[float]:
    drawn, count = np.sort(drawn), len(drawn)
    # Half the mean distance between two different draws, from the order statistics.
    apart = drawn @ (2 * np.arange(count) - count + 1.0) / (count * (count - 1))
    pit = (np.sum(drawn < y) + rng.random() * (np.sum(drawn == y) + 1)) / (count + 1)
    log_score = special.logsumexp(logs) - np.log(len(logs))
    return [y, drawn.mean(), log_score, np.abs(drawn - y).mean() - apart, pit]
