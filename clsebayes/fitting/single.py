"""`fit` and `refit`: one series, from a user's data and options to a `Fit`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.series.intake import as_observations, find_factor
from clsebayes.errors import OptionError, check_count, warn
from clsebayes.estimation import findings
from clsebayes.estimation.estimate import solve_series
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.estimation.groups.random import solve_random
from clsebayes.estimation.likelihood import choice
from clsebayes.estimation.likelihood.refitting import refit_quietly
from clsebayes.estimation.problem import covariates_of, factors_of, pose
from clsebayes.estimation.schemes import Nuisance
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.specification import OPTIONS, WEIGHTS, Specification, Weights
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.graph.scope import Moment
from clsebayes.models.distributions.laws import Law
from clsebayes.models.groupings import Random
from clsebayes.models.model import Model
from clsebayes.reporting.progress import with_progress


@with_progress("Fitting")
def fit(
    model: Model,
    data: Any,
    method: str = "qle",
    *,
    response: str | Sequence[str] | None = None,
    time: str | None = None,
    group: str | Sequence[str] | None = None,
    by: Mapping[str, str | Sequence[str]] | None = None,
    random: Random = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    weights: Weights = "model",
    divisor: Moment | str | None = None,
    instruments: Mapping[str, Moment | str] | None = None,
    dispersion: float | None = None,
    window: int | tuple[Any, Any] | None = None,
    nuisance: Nuisance | None = None,
    max_iter: int = 500,
    backend: str = "auto",
) -> Fit:
    """Return the `Fit` of `model` by conditional least squares or quasi-likelihood.

    Both solve sum a_k (Z_k - g_k) = 0 with a_k = g'_k / b_k (1.2). The CLSE (1.1) has
    b_k = lambda_k, free of the parameters. The QLE has b_k = V_k(theta).

    Parameters
    ----------
    model
        A `Model`, built in or your own.
    data
        A list, array, Series, DataFrame, mapping of columns, DataArray or Dataset; or a list of
        series, for independent paths that share the parameters.
    method
        "qle" or "clse".
    response, time, group
        The columns of the response, of the times and of the path that each row belongs to, where
        the data leave a choice. Steps across a gap in time are left out and counted.
    by
        For a parameter, the column at whose every level it takes a value of its own:
        ``{"Vm": "state"}`` gives "Vm[treated]" and "Vm[untreated]". Here and in `group`, a list of
        columns stands for their combinations.
    random
        Parameters that vary normally among the groups, on the log or logit scale if they are
        bounded. ``["a", "b"]`` adds "sd_a", "sd_b" and "corr_a_b", and ``[["a"], ["b"]]`` makes
        them independent. ``{"batch": "a", "batch:cask": "a"}`` names nested or crossed factors,
        and adds "sd_a[batch]" and so on. See `Fit.group_effects`.
    start, fixed
        Starting values in place of the model's, and values of parameters to fix, by name.
    weights
        The CLSE's 1 / lambda_k: "model" for the model's own, "none", "two-step" for 1 / V_k at a
        first estimate, a column, an expression or function of the past, or one value a row.
    divisor, instruments
        For general estimating functions (section 9): b_k(theta), or a_k(theta) by parameter, as
        expressions or as functions of ``p`` and ``d``.
    dispersion
        The value of phi, if it is known.
    window
        Use only the last so many steps of each path, or those between two times, (first, last),
        inclusive (Proposition 3.2). Earlier rows still serve as lags.
    nuisance
        Parameters to estimate first and then fix (section 4). The errors and intervals account
        for that; `Fit.given_nuisance` gives the paper's, which do not.
    max_iter
        The limit on iterations for each of the solver's tries.
    backend
        "numba" compiles the model, and "numpy" never does. With "auto" this fit runs in NumPy, and
        an interval that needs thousands of fits is compiled.

    Raises
    ------
    ClseBayesError
        If the data or the options cannot support the fit.

    Warns
    -----
    ClseBayesWarning
        If the fit did not converge, a parameter is undetermined or on a bound, or the series is
        extinct. `Fit.notes` keeps the same sentences.

    Examples
    --------
    For a Galton-Watson process both estimators are the children over the parents, 102 / 82.

    >>> import clsebayes as cb
    >>> counts = [10, 12, 15, 21, 24, 30]
    >>> result = cb.fit(cb.models.GaltonWatson(), counts)
    >>> result.params.round(4).to_dict()
    {'m': 1.2439}
    >>> result.nobs
    5
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    return announced(solve(model, data, method, Specification(**options)))


@with_progress("Fitting")
def refit(
    fit: Fit,
    law: Law | str | None = None,
    *,
    start: Mapping[str, float] | str | None = None,
    fixed: Mapping[str, float] | None = None,
    max_iter: int = 500,
) -> Fit:
    """Return the `Fit` by maximum likelihood, with `law` and `loglik` (Jacob 2010, section 1).

    The likelihood is conditional on what `fit` conditions on, and keeps its observations, window,
    fixed parameters and bounds. The distribution's own parameters are estimated too, and listed
    last. Nuisance parameters are estimated with the rest; refit ``fit.given_nuisance()`` to fix
    them. With random effects it is the marginal likelihood, integrated over them.

    Parameters
    ----------
    fit
        The `Fit` to start from.
    law
        A `Law`, or the name of one of the model's or of "normal", "student-t", "poisson" and
        "negative-binomial". None is the model's first. "auto" chooses by the BIC among the model's
        distributions, or the general ones if it lists none, and keeps the evidence in
        `Fit.law_evidence`.
    start
        Starting values by name in place of the estimates, or "model" for the model's own. After
        a CLSE whose weights are not 1 / V_k, the default tries the model's own start as well.
        A start that ends far below the likelihood of the estimates gives way to them.
    fixed
        More parameters to fix, of the model or of the distribution, by name.
    max_iter
        The limit on iterations for each of the solver's tries.

    Raises
    ------
    ClseBayesError
        If the distribution has no `logp`, or rules out a value of the data.

    Warns
    -----
    ClseBayesWarning
        As `fit` does, and if the scores vary far more than the distribution allows.

    Examples
    --------
    Poisson offspring leave the estimate, 102 / 82, as it was. They fix the variance, so its error
    becomes sqrt(102) / 82.

    >>> import clsebayes as cb
    >>> first = cb.fit(cb.models.GaltonWatson(), [10, 12, 15, 21, 24, 30])
    >>> result = cb.refit(first, "poisson")
    >>> result.params.round(4).to_dict(), result.se().round(4).to_dict()
    ({'m': 1.2439}, {'m': 0.1232})
    """
    solution = solution_of(fit, "refit")
    if not (law is None or isinstance(law, Law | str)):
        raise OptionError(f"law must be a name, 'auto' or a Law, but it is {law!r:.80}.")
    check_count("max_iter", max_iter)
    if law == "auto":
        return announced(choice.choose(solution, start, fixed, max_iter))
    if law is None and not fit.model.laws:
        raise OptionError(
            f"{fit.model.name} lists no law. Name one, such as law='normal' or law='poisson', or "
            "let the residuals choose with law='auto'."
        )
    return announced(refit_quietly(solution, fit.model.law(law), start, fixed, max_iter))


def solve(model: Model, data: Any, method: str, options: Specification) -> Solution:
    """Return the solution behind `fit`, without its warnings."""
    model, options = options.with_levels(model, partial(find_factor, data))
    if options.numeric_weights:
        data = _with_weights(model, data, options.weights)
    estimator, start = choose_estimator(model, method, options), options.starting_values(model)
    observations = as_observations(
        data,
        responses=model.response,
        covariates=covariates_of(model, estimator),
        response=options.response,
        time=options.time,
        group=options.group,
        strict=len(model.response) == 1 and model.response != ("y",),
        reserved=model._structure.reserved,
        clocked=model.odes is not None,
        factors=factors_of(model, estimator),
    )
    problem = pose(model, observations, estimator)
    return (solve_random if estimator.random else solve_series)(problem, start)


def announced(solution: Solution) -> Fit:
    """Issue the warnings of `solution`, and return its `Fit`."""
    for sentence in findings.warnings(solution):
        warn(sentence)
    return Fit(solution)


def _with_weights(model: Model, data: Any, weights: Any) -> pd.DataFrame:
    """Return `data` with the weights as a column, so that they follow its rows into time order."""
    frame = pd.DataFrame(data) if isinstance(data, pd.DataFrame | Mapping) else None
    if frame is None and np.ndim(data) == 1:
        frame = pd.Series(data).to_frame(model.response[0])
    if frame is None or np.shape(weights) != (len(frame),):
        raise OptionError(
            f"An array of weights needs one value for each row of a single table or series, but it "
            f"has shape {np.shape(weights)}. Put the weights in a column and give its name."
        )
    return frame.assign(**{WEIGHTS: weights})
