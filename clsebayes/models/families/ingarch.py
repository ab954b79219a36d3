"""Counts whose mean is linear in past counts and past means."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from clsebayes.errors import ModelError, OptionError, check_choice
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.laws import NEGATIVE_BINOMIAL, POISSON, count_law
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.families import arguments, linear
from clsebayes.models.families.arguments import Covariates, chosen_lags, order_in_words
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.traits import Traits

_GROWING = (
    "The pre-sample rule needs a stationary mean. For a series that grows or wanders, give "
    "INGARCH presample='average'."
)
_OVERDISPERSED = count_law("negative-binomial", lambda mean, p, d: 1 / (p.overdispersion + 1e-10))


def INGARCH(
    p: int | Iterable[int] = 1,
    q: int | Iterable[int] = 1,
    *,
    covariates: Covariates = None,
    law: str = "poisson",
    presample: str = "stationary",
) -> Model:
    """Return counts with mean intercept + sum alpha_i y[-i] + sum beta_j mu[-j] + sum c_x x.

    The CLSE is unweighted. The parameters ``alpha1`` .. and ``beta1`` .. are named by lag.

    Parameters
    ----------
    p, q
        The lags of the counts and of the mean: each an order, or a list such as ``[13]``. So p
        counts the alphas, as in `INAR`, whereas in `GARCH` it counts the betas.
    covariates
        Columns that add to the mean, and so feed through its recursion. They are given, and their
        coefficients named, as in `ARMAX`. A fit conditions on the rows that lack one of their lags.
    law
        "poisson" states the variance phi mu, so the QLE is the Poisson quasi-likelihood estimator.
        "negative-binomial" states mu + overdispersion mu^2, and adds that parameter (section 7).
    presample
        "stationary" sets the counts and means before the first row, and after a gap, to
        intercept / (1 - sum alpha_i - sum beta_j), so the first rows count and the sum is below 1.
        "average" conditions on the first counts and sets earlier means to the average count; it
        allows a growing series.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.INGARCH(1, 1)
    >>> data = model.simulate({"intercept": 0.5, "alpha1": 0.5, "beta1": 0.3}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'intercept': 0.5, 'alpha1': 0.5, 'beta1': 0.3}
    """
    alphas = {f"alpha{lag}": lag for lag in chosen_lags("p", p)}
    betas = {f"beta{lag}": lag for lag in chosen_lags("q", q)}
    taken = ("y", "intercept", *alphas, *betas, "size", "dispersion", "overdispersion")
    columns = arguments.covariate_regressors(covariates, taken)
    law = str(law).casefold().replace("_", "-")
    check_choice("law", law, ("poisson", "negative-binomial"))
    check_choice("pre-sample rule", presample, ("stationary", "average"))
    if not (alphas or columns):
        raise OptionError("With no past count and no covariate the mean is constant. Give p >= 1.")
    stationary, poisson = presample == "stationary", law == "poisson"
    remembered = [name for name, lags in (("y", alphas), ("mu", betas)) if lags]
    regressors: linear.Regressors = {
        "intercept": (),
        **{name: (("y", lag),) for name, lag in alphas.items()},
        **{name: (("mu", lag),) for name, lag in betas.items()},
        **columns,
    }

    def level(p: Values, d: Past | None = None) -> Any:
        spare = 1 - sum(p[name] for name in (*alphas, *betas))
        return np.where(spare > 0, p.intercept / np.maximum(spare, 1e-100), np.nan)

    def initial(p: Values) -> dict[str, float]:
        value = float(level(p))
        if stationary and np.isnan(value):
            raise ModelError(f"The alphas and betas sum to 1 or more. {_GROWING}")
        # The lags of a covariate make initial rows, which need a count under either rule.
        if np.isnan(value) or (stationary and not any(lag for ((_, lag),) in columns.values())):
            return {}
        return dict.fromkeys(("y", *remembered), round(value))

    def doubts(p: Values, terms: Terms) -> Iterator[str]:
        if stationary and sum(p[name] for name in (*alphas, *betas)) > 1 - 1 / len(terms):
            yield f"The alphas and betas sum to nearly 1. {_GROWING}"

    tied = (*alphas, *betas, "intercept") if stationary and remembered else ()
    label = ", ".join(order_in_words(each.values()) for each in (alphas, betas))
    return Model(
        mean=lambda p, d: linear.linear_sum(regressors, p, d),
        variance=lambda p, d: d.mu if poisson else d.mu * (1 + p.overdispersion * d.mu),
        parameters=[
            *(Parameter(name, lower=0) for name in ("intercept", *alphas)),
            *(Parameter(name, lower=0, upper=1) for name in betas),
            *(Parameter(name) for name in columns),
            *([] if poisson else [Parameter("overdispersion", lower=0)]),
        ],
        presample=dict.fromkeys(remembered, level) if stationary else None,
        dispersion=None if poisson else 1.0,
        nonnegative=True,
        laws=(POISSON, NEGATIVE_BINOMIAL) if poisson else _OVERDISPERSED,
        start=lambda terms: _start(terms, alphas, betas, columns),
        initial=initial,
        _traits=Traits(doubts=doubts, stationary=tied),
        name=f"INGARCH({label})" + ("" if poisson else ", negative binomial"),
        description=f"mean = {linear.in_words(regressors)}"
        + ("; variance = mu" if poisson else "; variance = mu + overdispersion mu^2"),
    )


def _start(
    terms: Terms, alphas: Mapping[str, int], betas: Mapping[str, int], columns: linear.Regressors
) -> dict[str, Any]:
    """Regress on the counts and covariates, and offer several shares of the rest to past means."""
    counts = terms.responses[0]
    level = counts.mean(axis=1, keepdims=True) + 1e-9
    lagged = [terms.past.y[-lag] for lag in alphas.values()]
    inputs = linear.columns_of(columns, terms)
    slopes = linear.slopes_of([*(np.where(np.isnan(y), level, y) for y in lagged), *inputs], counts)
    own = np.maximum(slopes[:, : len(alphas)], 0.02)
    own = own * np.minimum(1, 0.95 / np.maximum(own.sum(axis=1, keepdims=True), 0.02))
    # The last start leaves the covariates out, since they may make the mean negative.
    shares = np.array([0.1, 0.4, 0.7, 0.9, 0.1] if betas else [0.0, 0.0])
    used = np.append(1 - shares[:-1], 0.0)
    values = {name: own[:, i, None] * (1 - shares / 2) for i, name in enumerate(alphas)}
    spare = 1 - own.sum(axis=1, keepdims=True) * (1 - shares / 2)
    values |= {name: spare * shares / len(betas) for name in betas}
    rest = intercept = level * spare * (1 - shares)
    for i, (name, x) in enumerate(zip(columns, inputs, strict=True)):
        values[name] = slopes[:, len(alphas) + i, None] * used
        rest = rest - values[name] * x.mean(axis=1, keepdims=True)
    excess = (counts.var(axis=1, keepdims=True) - level) / level**2
    values["overdispersion"] = np.maximum(excess / 2, 0.01 / level)
    return values | {"intercept": np.maximum(rest, 0.05 * intercept)}
