"""ARCH and GARCH models of returns (section 2.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.errors import check_choice
from clsebayes.graph.operations import average
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.laws import normal_and_student_t
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.families import linear
from clsebayes.models.families.arguments import check_order
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.traits import Traits

_EIGHTH_MOMENTS = (
    "Unweighted least squares on squared returns is asymptotically normal only if the returns have "
    "eighth moments, which real returns often lack. Prefer method='qle', which needs only fourth "
    "moments of the standardised returns."
)
_MEMORIES = (0.0, 0.25, 0.5, 0.65, 0.78, 0.86, 0.92, 0.955, 0.98, 0.993, 0.998)
# The 95% point of chi-squared with two degrees of freedom, for alpha and beta.
_EVIDENCE = 5.99
# Only a weak series has several optima. A strong one that peaks between these needs no more.
_FIRST_MEMORIES, _STRONG = (0.5, 0.86, 0.98), 50.0
_GRID_VALUES = 25_000  # about as many as stay in the cache


def GARCH(p: int = 1, q: int = 1, *, mean: str = "zero") -> Model:
    """Return the model of returns with variance h = omega + sum alpha_j e[-j]^2 + sum beta_j h[-j].

    The data are the returns, and e is the return less its mean. The first rows count: before
    them, h and e^2 are both the average of e^2 over the sample. A simulation starts from the
    stationary variance, or from omega where there is none.

    Parameters
    ----------
    p, q
        As in the paper, p counts the past variances (``beta1`` ..) and q the past squared returns
        (``alpha1`` ..). The arch package has them the other way round, and so has `INGARCH`.
    mean
        With "zero", the modelled response is Z = y^2, with conditional mean h and variance
        phi h^2. The QLE is then the Gaussian quasi-maximum-likelihood estimator, and phi is the
        kurtosis of the standardised returns less 1. With "constant", the returns have the mean
        ``mu``, and the parameters of h are estimated from the squared residuals (section 7).

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.GARCH(1, 1)
    >>> data = model.simulate({"omega": 0.1, "alpha1": 0.2, "beta1": 0.7}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'omega': 0.1, 'alpha1': 0.2, 'beta1': 0.7}
    """
    p, q = check_order("p", p), check_order("q", q, 1)
    check_choice("GARCH mean", mean, ("zero", "constant"))
    shock, level = ("y", "mu") if mean == "zero" else ("e", "variance")
    alphas = {f"alpha{lag}": ((shock, lag),) * 2 for lag in range(1, q + 1)}
    betas = linear.lags_of(level, "beta", p)
    regressors = {"omega": (), **alphas, **betas}

    def volatility(values: Values, d: Past) -> Any:
        return linear.linear_sum(regressors, values, d)

    def initial(values: Values) -> dict[str, float]:
        persistence = sum(values[name] for name in (*alphas, *betas))
        variance = values.omega / (1 - persistence) if persistence < 1 else values.omega
        return {shock: np.sqrt(variance), **({level: variance} if p else {})}

    def centre(terms: Terms) -> Array:
        return terms.inputs["y", 0].mean(axis=1) * (mean == "constant")

    def profile(terms: Terms, memories: Sequence[float]) -> tuple[dict[str, Array], Array]:
        return _best_on_grid((terms.inputs["y", 0] - centre(terms)[:, None]) ** 2, p, q, memories)

    def start(terms: Terms) -> dict[str, Array]:
        values, ratio = profile(terms, _FIRST_MEMORIES)
        usual = sum(values[f"beta{lag}"] for lag in range(1, p + 1)) == _FIRST_MEMORIES[1]
        if len(rows := np.flatnonzero(~(usual & (ratio > _STRONG)))) and p:
            for name, best in profile(terms.take(rows), _MEMORIES)[0].items():
                values[name][rows] = best
        return values | ({"mu": centre(terms)} if mean == "constant" else {})

    def doubts(values: Values, terms: Terms) -> Iterator[str]:
        if not p:
            return
        # Evidence at the estimated beta spares the whole grid, which costs ten times as much.
        grids = [min(values.beta1, _MEMORIES[-1])], _MEMORIES
        clustered = any(profile(terms, memories)[1][0] >= _EVIDENCE for memories in grids)
        if not clustered or sum(values[name] for name in alphas) < 1e-9:
            yield (
                "The returns show no clear clustering of volatility: the alphas cannot be told "
                "from their lower bound, 0. The betas are not identified there, so neither their "
                "intervals nor omega's hold. Use a constant variance, or a longer series."
            )

    parameters = [
        *(Parameter(name, lower=0) for name in ("omega", *alphas)),
        *(Parameter(name, lower=0, upper=1) for name in betas),
    ]
    shocks = [f"alpha{lag} {shock}[-{lag}]^2" for lag in range(1, q + 1)]
    text = " + ".join(["omega", *shocks, *(f"beta{lag} h[-{lag}]" for lag in range(1, p + 1))])
    shared: dict[str, Any] = {
        "presample": {shock: lambda values, d: np.sqrt(average(d[shock] ** 2))},
        "start": start,
        "initial": initial,
        "_traits": Traits(doubts=doubts, cautions={"clse": _EIGHTH_MOMENTS}),
        "name": f"GARCH({p}, {q})" if p else f"ARCH({q})",
    }
    if mean == "zero":
        laws = normal_and_student_t(lambda d: 0.0, lambda p, d: d.mu[0], (), lambda d: d.mu[0])
        return Model(
            mean=volatility,
            variance=lambda values, d: d.mu**2,
            transform=lambda d: d.y**2,
            parameters=parameters,
            laws=[replace(law, untransformed=True) for law in laws],
            description=f"mean of y^2 = h = {text}; variance = h^2",
            **shared,
        )
    return Model(
        mean=lambda values, d: values.mu,
        variance=volatility,
        dispersion=1,
        parameters=[Parameter("mu"), *parameters],
        laws=("normal", "student-t"),
        description=f"mean = mu; variance = h = {text}",
        **shared,
    )


def ARCH(q: int = 1, *, mean: str = "zero") -> Model:
    """Return `GARCH` with q past squared returns and no past variances.

    Parameters
    ----------
    q
        The number of past squared returns.
    mean
        "zero" or "constant", as in `GARCH`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.ARCH(1)
    >>> data = model.simulate({"omega": 0.5, "alpha1": 0.3}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'omega': 0.5, 'alpha1': 0.3}
    """
    return GARCH(0, q, mean=mean)


def _best_on_grid(
    squares: Array, p: int, q: int, memories: Sequence[float]
) -> tuple[dict[str, Array], Array]:
    """Return the best point of a profile of the Gaussian quasi-likelihood over beta.

    A weak series has several optima along beta. Given beta, h is linear in omega and in one alpha
    shared by the q lags, so a few steps of weighted least squares come close to the profile. Also
    returns the quasi-likelihood ratio of that point against a constant variance.
    """
    count, length = squares.shape
    scale = squares.mean(axis=1)
    scale[scale == 0] = 1.0
    z = squares / scale[:, None]
    padded = np.concatenate([np.ones((count, q)), z], axis=1)
    shocks = np.asarray(sum(padded[:, lag : lag + length] for lag in range(q)) / q)
    pairs = [(lag, beta) for lag in range(1, p + 1) for beta in memories if beta or lag == 1]
    grid = np.array(pairs or [(1, 0.0)])
    size = max(1, _GRID_VALUES // z.size)
    pieces = (grid[first : first + size] for first in range(0, len(grid), size))
    fits = np.concatenate([_profile(z, shocks, piece) for piece in pieces], axis=1)
    best = np.fmin(fits[0], np.inf).argmin(axis=0)
    deviance, dispersion, omega, alpha = fits[:, best, np.arange(count)]
    lags, betas = grid[best].T
    values = {
        "omega": omega * scale,
        **{f"alpha{lag}": alpha / q for lag in range(1, q + 1)},
        **{f"beta{lag}": betas * (lags == lag) for lag in range(1, p + 1)},
    }
    return values, 2 * (length - deviance) / dispersion


def _profile(z: Array, shocks: Array, grid: Array) -> Array:
    """Fit h = omega level + alpha slope + carried, at each lag and beta of the `grid`.

    Returns the deviance, phi, omega and alpha, on (4, grid point, replicate).
    """
    lags, betas = grid.T[:, :, None, None]
    # The floor keeps clear of subnormal numbers, which are a hundred times as slow.
    decay = np.ceil(np.arange(1.0, z.shape[1] + 1) / lags) * np.log(betas + 1e-99)
    carried = np.exp(np.maximum(decay, -99.0))
    level, target = (1 - carried) / (1 - betas), z - carried
    slope = np.array([linear.filtered({int(lag): beta}, shocks) for lag, beta in grid])
    omega = alpha = 0.5 * (1 - betas[..., 0])
    h = omega[..., None] * (level + slope) + carried
    for _ in range(3):
        weight = 1 / (h * h)
        first, second = weight * level, weight * slope
        a, b, c = np.vecdot(first, level), np.vecdot(second, level), np.vecdot(second, slope)
        u, v = np.vecdot(first, target), np.vecdot(second, target)
        alpha = np.minimum(np.fmax((a * v - b * u) / (a * c - b * b), 0), np.maximum(v / c, 0))
        omega = np.fmax((u - b * alpha) / a, 1e-3 * omega)
        h = omega[..., None] * level + alpha[..., None] * slope + carried
    ratio = z / h
    return np.array([np.sum(np.log(h) + ratio, axis=-1), ratio.var(axis=-1), omega, alpha])
