"""Vector autoregression (section 2.6)."""

from collections.abc import Iterable

from clsebayes.graph.scope import Key
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.families import linear
from clsebayes.models.families.arguments import (
    Covariates,
    check_order,
    check_switch,
    covariate_regressors,
    response_names,
)
from clsebayes.models.model import Model
from clsebayes.models.parameter import check_size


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

    Returns
    -------
    Model
        With a coefficient for each equation, lag and response.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.VAR(1, ["a", "b"], intercept=False)
    >>> truth = {"a_ar1_a": 0.5, "a_ar1_b": 0.2, "b_ar1_a": -0.3, "b_ar1_b": 0.6}
    >>> data = model.simulate(truth, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'a_ar1_a': 0.5, 'a_ar1_b': 0.2, 'b_ar1_a': -0.3, 'b_ar1_b': 0.6}
    """
    p, names = check_order("p", p, 1), response_names(response)
    check_switch("intercept", intercept)
    check_size(p * len(names) ** 2, f"VAR({p}) of {len(names):,} responses")
    regressors: dict[str, tuple[Key, ...]] = {"intercept": ()} if intercept else {}
    for lag in range(1, p + 1):
        regressors |= {f"ar{lag}_{name}": ((name, lag),) for name in names}
    regressors |= covariate_regressors(covariates, (*names, *regressors))

    def start(terms: Terms) -> dict[str, Array]:
        columns = linear.columns_of(regressors, terms)
        return {
            f"{name}_{coefficient}": values
            for name, target in zip(names, terms.responses, strict=True)
            for coefficient, values in zip(
                regressors, linear.least_squares(columns, target)[0].T, strict=True
            )
        }

    return Model(
        mean=lambda values, d: [
            linear.linear_sum(regressors, values, d, f"{name}_") for name in names
        ],
        parameters=[f"{name}_{coefficient}" for name in names for coefficient in regressors],
        response=names,
        correlated=True,
        start=start,
        initial=lambda values: 0.0,
        laws="normal",
        name=f"VAR({p})",
        description=f"mean of {names[0]} = {linear.in_words(regressors, f'{names[0]}_')}, "
        "and so on",
    )
