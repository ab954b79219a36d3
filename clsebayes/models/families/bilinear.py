"""Bilinear time series, in which past responses multiply past errors (section 1)."""

from clsebayes import limits
from clsebayes.errors import LimitError
from clsebayes.models.families import linear
from clsebayes.models.families.arguments import check_order
from clsebayes.models.model import Model
from clsebayes.models.traits import Traits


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

    Returns
    -------
    Model
        With the parameters of `ARMAX`, and ``bilinear1_1`` ..

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.Bilinear(1, 0, 1, 1)
    >>> truth = {"intercept": 0.5, "ar1": 0.4, "bilinear1_1": 0.2}
    >>> data = model.simulate(truth, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'intercept': 0.5, 'ar1': 0.4, 'bilinear1_1': 0.2}
    """
    r, s = check_order("r", r, 1), check_order("s", s, 1)
    if r * s > limits.PARAMETERS:
        raise LimitError(f"{r * s:,} products are past the limit of {limits.PARAMETERS:,}.")
    regressors = linear.arma_regressors(p, q, intercept) | {
        f"bilinear{i}_{j}": (("y", i), ("e", j)) for i in range(1, r + 1) for j in range(1, s + 1)
    }
    return Model(
        mean=lambda values, d: linear.linear_sum(regressors, values, d),
        parameters=list(regressors),
        start=lambda terms: linear.regression_start(regressors, terms),
        initial=lambda values: 0.0,
        laws=("normal", "student-t"),
        _traits=Traits(
            doubts=lambda values, terms: linear.invertibility(regressors, values, terms)
        ),
        name=f"Bilinear({p}, {q}, {r}, {s})",
        description=f"mean = {linear.in_words(regressors)}",
    )
