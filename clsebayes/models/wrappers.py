"""The public functions that give a model one of its parts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.errors import ModelError, check_choice
from clsebayes.graph.record import OfData, record_of_data
from clsebayes.graph.scope import Past
from clsebayes.models.families.arguments import check_order
from clsebayes.models.lower import fill
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter, check_value
from clsebayes.models.parts import named
from clsebayes.models.parts.named import DISPERSION, NOISE, Filtered, Noisy, Parts, Truncation

Level = float | Callable[[Past], Any]


def with_ar_errors(model: Model, order: int = 1) -> Model:
    """Return `model` with errors that follow an autoregression.

    The response is Z_k = g_k + sqrt(V_k) u_k, where g_k and V_k are those of `model`, and
    u_k = rho1 u_{k-1} + ... + eps_k. So the new conditional mean is
    g_k + sqrt(V_k) (rho1 u_{k-1} + ...), and the dispersion is the variance of the innovations
    eps_k. For a regression, the QLE is the iterated Prais-Winsten estimator.

    The errors are stationary from the start: each of the first `order` observations of a path is
    predicted from those before it, with the larger variance that this leaves. They run on through
    gaps and rows of weight 0, so that for a regression the QLE is still generalised least squares.
    Where `model` reads its past response, or its innovations vary in size, the first observations
    after a gap only serve as lags.

    A variance that has parameters or a recursion of its own, as in GARCH, is that of the
    innovations, and the autoregression is in the unscaled errors Z_k - g_k. The exact distributions
    of `model` no longer hold. The result has "normal" and "student-t", or for counts "poisson" and
    "negative-binomial", with a mean that is kept above g_k / 100.

    Parameters
    ----------
    model
        Any model with one response.
    order
        The number of past errors. Their coefficients follow the parameters of `model`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> trend = cb.Model.from_formula("y ~ a + b * step", {"a": 0, "b": 0})
    >>> model = cb.models.with_ar_errors(trend)
    >>> data = model.simulate({"a": 2, "b": 0.1, "rho1": 0.6}, n=5000, seed=1)
    >>> cb.fit(model, data).params[["b", "rho1"]].round(1).to_dict()
    {'b': 0.1, 'rho1': 0.6}
    """
    parts = _parts_of(model, "with_ar_errors")
    if parts.errors:
        raise ModelError(f"{model.name} already has a 'rho1'. Give the plain model a higher order.")
    of_truncated = isinstance(parts.observation, Truncation)
    return fill(model, errors=named.Autoregression(check_order("order", order, 1), of_truncated))


def with_product_errors(model: Model) -> Model:
    """Return `model` with the errors eps_{k-1} eps_k of section 2.1, times sqrt(phi V_k).

    The eps are independent with mean 0 and variance 1, so the errors are martingale differences
    and the mean is unchanged. Their conditional variance is phi V_k eps_{k-1}^2. That cannot serve
    as a weight: eps_{k-1} is the last error divided by eps_{k-2}, a recursion that never forgets
    eps_0 or an error in the parameters. So V_k stays the variance given the covariates alone.

    The "model" covariance holds where neither moment reads the past of the response, since a_k is
    then independent of eps_{k-1}. Otherwise only "hc0" to "hc3" hold, and a fit warns. The result
    has no exact distribution. A simulation draws eps as "normal" or "student-t", eps_0 included.

    Parameters
    ----------
    model
        The model whose errors are replaced.

    Examples
    --------
    The errors are uncorrelated, so the estimate is still right, though their sizes cluster.

    >>> import clsebayes as cb
    >>> model = cb.models.with_product_errors(cb.Model.from_formula("y ~ level", {"level": 0}))
    >>> data = model.simulate({"level": 2}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'level': 2.0}
    >>> bool((data - 2).abs().autocorr() > 0.2)
    True
    """
    if _parts_of(model, "with_product_errors").innovations:
        raise ModelError(f"{model.name} already has product errors.")
    return fill(model, innovations=named.ProductErrors())


def truncated(model: Model, limit: Level, *, centre: Level = 0.0) -> Model:
    """Return the model of the response truncated to the interval I_k = centre +- limit.

    A value outside I_k is replaced by the centre. With the centre at 0 this is the paper's
    Z_k 1{Z_k in I_k}, which has a variance even if Z_k has none. Its mean is g_k plus the nuisance
    part -E((Z_k - centre) 1{Z_k not in I_k} | past), which is taken as 0. For symmetric tails of
    index a, that shrinks g_k - centre by about (1 + a) times the share of values outside. A fit
    warns where this passes a third of a standard error, or a fitted mean is near the limit.

    Lags stay as observed. The first distribution, "heavy-tailed", has errors ``error_scale``
    sqrt(V_k) times Student's t with ``df`` above 1. All the distributions describe the response
    before truncation.

    Parameters
    ----------
    model
        The model of the response before truncation.
    limit, centre
        Numbers, or functions of the past. The estimate is consistent only if the limit grows, as
        in ``lambda d: 10 * (d.step + 1) ** 0.5``. Where the mean reads lags of the response, one
        large value carries it outside a fixed interval: let the centre follow an untruncated fit of
        the same series, as in ``lambda d: slope * d.y[-1]``.

    Examples
    --------
    The value 900 lies outside 3 +- 10 and is replaced by the centre, so the mean is 15 / 5.

    >>> import clsebayes as cb
    >>> level = cb.Model.from_formula("y ~ level", start={"level": 0})
    >>> model = cb.models.truncated(level, limit=10, centre=3)
    >>> cb.fit(model, [1, 2, 900, 4, 5]).params.round(4).to_dict()
    {'level': 3.0}
    """
    if not callable(limit) and check_value(Parameter("limit"), limit, "value") <= 0:
        raise ModelError(f"limit must be above 0, but it is {limit}.")
    truncation = Truncation(_of_past("limit", limit), _of_past("centre", centre))
    return _observed(model, "truncated", truncation)


def _of_past(role: str, level: Level) -> OfData:
    if callable(level):
        return record_of_data(role, level)
    number = check_value(Parameter(role), level, "value")
    return record_of_data(role, lambda d: number)


def with_observation_error(model: Model, variance: float | None = None) -> Model:
    """Return the model of Z_k + u_k, where Z follows `model` and the u_k are independent errors.

    The mean is the model's own at the observed lags. What that leaves out is the nuisance part
    g^(2) of section 2.5, which is negligible only where the signal outgrows the errors
    (Proposition 4.1). On a stationary series it biases the fit at every length, and a fit warns
    where it puts the bias above a third of a standard error. `state_space` has no such bias.

    To first order, a residual is the process error plus u_k - sum_j g_j u_{k-j}, where g_j is the
    slope of the mean in the j-th lag. So the variance is phi V_k + var(u) (1 + sum_j g_j^2). The
    correlation that the shared u_k leave between residuals is ignored. Without lags of the
    response, the mean and the variance are exact.

    The nuisance parameters are ``observation_variance`` and, unless the model fixes its dispersion,
    ``process_dispersion``. The data tell them apart only if V_k varies widely. Counts may be
    observed below 0; such a lag is read as 0. The result has no exact distribution and no limit
    law. A simulation runs `model` by its first distribution, unless another than "normal" is named,
    and adds normal errors.

    Parameters
    ----------
    model
        The model of the process itself.
    variance
        That of u_k, if it is known. Where the model transforms the response, u_k is added to the
        transformed one, so that with ``log(y)`` the error is a factor.

    Examples
    --------
    A growing population outruns the errors in its counts.

    >>> import clsebayes as cb
    >>> model = cb.models.with_observation_error(cb.models.GaltonWatson(), variance=25)
    >>> data = model.simulate({"m": 1.2, "process_dispersion": 1.2}, n=60, initial=30, seed=4)
    >>> round(float(cb.fit(model, data).params["m"]), 2)
    1.2
    """
    if variance is not None and (variance := _known(variance)) == 0:
        raise ModelError("The variance of the errors of observation is 0. Use the model as it is.")
    return _observed(model, "with_observation_error", Noisy(variance))


def state_space(
    model: Model,
    observation_variance: float | str | None = None,
    *,
    reporting: float = 1.0,
    first_state: str = "auto",
) -> Model:
    """Return the model of noisy observations of a hidden process that follows `model`.

    A Kalman filter on the stated mean and variance gives the best linear predictor of the next
    observation, and the variance of its error. Those two are the mean and the variance of the new
    model. The filter is exact for a linear mean, and extended for any other. It predicts across a
    missing observation.

    All parameters are estimated together, by Gaussian quasi-likelihood. The two sources of
    variance are often hard to tell apart, so prefer ``conf_int(kind="profile")`` to Wald intervals.
    `Fit.states` gives the hidden process. The result has no exact distribution: a simulation runs
    `model` by its first one, thins the counts and adds normal errors.

    Parameters
    ----------
    model
        The hidden process: one response, and no recursion in its errors, mean or variance.
        Unless it fixes its dispersion, that becomes the parameter ``process_dispersion``.
    observation_variance
        The variance of the errors of observation: a number, or the name of a column that has one
        for each row. None estimates it, as the parameter ``observation_variance``. Where the model
        transforms the response, the error is on that scale, so that with ``log(y)`` it is a factor.
    reporting
        For counts, the known probability that each unit is seen. Its binomial variance comes on
        top of `observation_variance`, which may then be 0.
    first_state
        "stationary" starts the process from its stationary distribution, which needs a linear mean
        and no covariates. "diffuse" assumes nothing, and conditions on the first observations.
        "auto" takes the first where it can, unless the series drifts or starts far from its level.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.state_space(cb.models.ARMAX(1, 0))
    >>> model.names
    ('intercept', 'ar1', 'process_dispersion', 'observation_variance')
    >>> truth = dict(zip(model.names, (0.0, 0.8, 1.0, 1.0)))
    >>> fit = cb.fit(model, model.simulate(truth, 2000, seed=1))
    >>> round(float(fit.params["ar1"]), 1)
    0.8
    """
    _parts_of(model, "state_space")
    check_choice("first_state", first_state, ("auto", "stationary", "diffuse"))
    if observation_variance is not None and np.ndim(observation_variance):
        raise ModelError("observation_variance must be one number, or the name of a column.")
    if not isinstance(observation_variance, str | None):
        observation_variance = _known(observation_variance)
    reporting = check_value(Parameter("reporting", lower=0, upper=1), reporting, "value")
    if reporting == 0:
        raise ModelError("With a reporting probability of 0 nothing is seen. Give one above 0.")
    if reporting < 1 and model.transform is not None:
        raise ModelError(
            "A reporting probability applies to counts, but the model transforms its response. On "
            "the log scale it only shifts the level, so leave it out."
        )
    return _observed(model, "state_space", Filtered(observation_variance, reporting, first_state))


def _parts_of(model: Model, wrapper: str) -> Parts:
    if not isinstance(model, Model):
        raise ModelError(f"{wrapper} applies to a Model, but this is {model!r:.80}.")
    return model._traits.parts


def _known(variance: Any) -> float:
    return check_value(Parameter(NOISE, lower=0), variance, "known value")


def _observed(model: Model, wrapper: str, observation: Truncation | Noisy | Filtered) -> Model:
    """Return `model` as it is seen through `observation`."""
    parts = _parts_of(model, wrapper)
    if type(parts.observation) is type(observation):
        raise ModelError(f"{model.name} already allows for errors by {wrapper}. Apply it once.")
    taken = {NOISE, DISPERSION} & set((parts.dynamics or model).names)
    if taken and not isinstance(observation, Truncation):
        raise ModelError(f"{model.name} already has a {min(taken)!r}, which {wrapper} adds.")
    errors = parts.errors and replace(parts.errors, across_gaps=False)
    return fill(model, errors=errors, observation=observation)
