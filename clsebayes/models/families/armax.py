"""Means that are linear in past responses, past errors and covariates, or in their products.

These are ARMAX, which may wander (section 2.3), the bilinear series (1) and VAR (2.6).
"""

from collections.abc import Iterable
from functools import partial

from clsebayes.errors import OptionError
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.families import arguments, linear
from clsebayes.models.families.arguments import Covariates, check_order
from clsebayes.models.model import Model
from clsebayes.models.parameter import Bounds, check_size
from clsebayes.models.traits import Traits


def ARMAX(
    p: int = 1, q: int = 1, *, covariates: Covariates = None, intercept: bool = True
) -> Model:
    """Return the model with mean intercept + sum ar_j y[-j] + sum ma_j e[-j] + sum c_j x[-j].

    The dispersion is the variance of the errors. A fit conditions on the first rows, as many as
    the longest lag of the response or of a covariate, and takes the errors before them as 0. A
    simulation starts from 0.

    Nothing makes the autoregression stationary. Each ``ma`` is bounded by the largest value that it
    can have in an invertible moving average (1 for q = 1), and a fit that is not invertible warns.

    Parameters
    ----------
    p, q
        The number of past responses (``ar1`` ..) and of past errors (``ma1`` ..).
    covariates
        A column or a list of them, for their present values; or by column a list of lags, or the
        last lag b for the lags 0 to b. The coefficients of "x" are ``x``, ``x_lag1`` and so on.
        The covariate "step" is a linear trend.
    intercept
        Whether the mean has a constant. It is that of the equation, and not the level of y.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.ARMAX(1, 1)
    >>> data = model.simulate({"intercept": 1, "ar1": 0.5, "ma1": 0.3}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'intercept': 1.0, 'ar1': 0.5, 'ma1': 0.3}
    """
    regressors = linear.arma_regressors(p, q, intercept, covariates)
    if not regressors:
        raise OptionError("ARMAX(0, 0) without an intercept or covariates has nothing to estimate.")
    return _linear_model(f"ARMAX({p}, {q})", regressors, linear.moving_average_bounds(q))


def Bilinear(p: int = 1, q: int = 0, r: int = 1, s: int = 1, *, intercept: bool = True) -> Model:
    """Return the ARMA(p, q) mean plus sum bilinear<i>_<j> y[-i] e[-j], for i <= r and j <= s.

    The dispersion is the variance of the errors. A fit conditions on the first max(p, r) rows and
    takes the errors before them as 0; it warns if the fitted errors do not forget that value along
    the observed path. A simulation starts from 0.

    Parameters
    ----------
    p, q
        The number of past responses and of past errors in the linear part.
    r, s
        The longest lag of the response and of the error in the products.
    intercept
        Whether the mean has a constant.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.Bilinear(1, 0, 1, 1)
    >>> data = model.simulate({"intercept": 0.5, "ar1": 0.4, "bilinear1_1": 0.2}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'intercept': 0.5, 'ar1': 0.4, 'bilinear1_1': 0.2}
    """
    r, s = check_order("r", r, 1), check_order("s", s, 1)
    check_size(r * s, "The products")
    regressors = linear.arma_regressors(p, q, intercept) | {
        f"bilinear{i}_{j}": (("y", i), ("e", j)) for i in range(1, r + 1) for j in range(1, s + 1)
    }
    return _linear_model(f"Bilinear({p}, {q}, {r}, {s})", regressors, {})


def _linear_model(name: str, regressors: linear.Regressors, bounds: Bounds) -> Model:
    return Model(
        mean=partial(linear.linear_sum, regressors),
        parameters=list(regressors),
        bounds=bounds,
        start=lambda terms: linear.regression_start(regressors, terms),
        initial=lambda values: 0.0,
        laws=("normal", "student-t"),
        _traits=Traits(doubts=partial(linear.invertibility, regressors)),
        name=name,
        description=f"mean = {linear.in_words(regressors)}",
    )


def VAR(
    p: int = 1,
    response: int | Iterable[str] = 2,
    *,
    covariates: Covariates = None,
    intercept: bool = True,
) -> Model:
    """Return the model in which each response is linear in the last p values of them all.

    The errors have one covariance matrix, which is estimated. In the equation of "a", the
    constant is ``a_intercept`` and the coefficient of b[-2] is ``a_ar2_b``. A fit conditions on the
    first rows, as many as the longest lag. A simulation starts from 0, and takes the covariance as
    ``dispersion_a`` and ``covariance_a_b``, by default the identity.

    Parameters
    ----------
    p
        The number of past values of each response.
    response
        The names of the responses, or their number, for "y1", "y2" and so on.
    covariates, intercept
        As in `ARMAX`, for every equation.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.VAR(1, ["a", "b"], intercept=False)
    >>> truth = {"a_ar1_a": 0.5, "a_ar1_b": 0.2, "b_ar1_a": -0.3, "b_ar1_b": 0.6}
    >>> data = model.simulate(truth, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'a_ar1_a': 0.5, 'a_ar1_b': 0.2, 'b_ar1_a': -0.3, 'b_ar1_b': 0.6}
    """
    p, names = check_order("p", p, 1), arguments.response_names(response)
    check_size(p * len(names) ** 2, f"VAR({p}) of {len(names):,} responses")
    regressors = linear.arma_regressors(0, 0, intercept)
    for lag in range(1, p + 1):
        regressors |= {f"ar{lag}_{name}": ((name, lag),) for name in names}
    regressors |= arguments.covariate_regressors(covariates, (*names, *regressors))
    prefixes = [f"{name}_" for name in names]
    parameters = [prefix + coefficient for prefix in prefixes for coefficient in regressors]

    def start(terms: Terms) -> dict[str, Array]:
        columns = linear.columns_of(regressors, terms)
        fits = (linear.least_squares(columns, target)[0] for target in terms.responses)
        return dict(zip(parameters, (values for fit in fits for values in fit.T), strict=True))

    return Model(
        mean=lambda p, d: [linear.linear_sum(regressors, p, d, prefix) for prefix in prefixes],
        parameters=parameters,
        response=names,
        correlated=True,
        start=start,
        initial=lambda values: 0.0,
        laws="normal",
        name=f"VAR({p})",
        description=f"mean of {names[0]} = {linear.in_words(regressors, prefixes[0])}, and so on",
    )
