"""Branching processes whose offspring mean depends on the population's size (section 8.2)."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.parse import parse
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.laws import POISSON, Law
from clsebayes.models.distributions.offspring import proportional_negative_binomial
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.families.linear import least_squares
from clsebayes.models.model import Model
from clsebayes.models.parameter import Bounds, Parameter, as_parameters, check_value


def SizeDependent(
    m: Callable[[Values, Any], Any] | str,
    start: Mapping[str, float] | Iterable[Parameter],
    *,
    bounds: Bounds | None = None,
    beta: float = 0.0,
    name: str = "Size-dependent branching",
) -> Model:
    """Return the branching process in which each of N individuals has m(N) offspring on average.

    The mean is N m(N) with N = N_{k-1}, and one individual's variance is phi m(N) N^beta. The CLSE
    has the paper's weights, N^-(1 + beta). A fit conditions on the first count.

    Parameters
    ----------
    m
        An expression in ``N``, the parameters and any columns, as in ``"1 + c / sqrt(N)"``; or a
        function ``m(p, N)`` in elementwise NumPy. It need not be defined at N = 0.
    start, bounds
        Starting values and ``(lower, upper)`` by parameter name.
    beta
        The known order of the offspring variance. At 0 the distributions are Poisson and negative
        binomial; above 0, negative binomial. Below 0 the variance falls under the mean, and steps
        are simulated as normal.
    name
        What results call the model.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.SizeDependent("1 + c / N", start={"c": 1})
    >>> data = model.simulate({"c": 5000}, n=50, initial=10, seed=1)
    >>> cb.fit(model, data).params.round(-3).to_dict()
    {'c': 5000.0}
    """
    parameters = as_parameters(start, bounds)
    if callable(m):
        return _process(lambda p, d: m(p, _parents(d)), "m(N)", parameters, beta, name)
    if any(each.name == "N" for each in parameters):
        raise ModelError("'N' is the population's size. Call the parameter something else.")
    expression = parse(m, [each.name for each in parameters])

    def offspring_mean(p: Values, d: Past) -> Any:
        def read(series: str, lag: int) -> Any:
            if series != "N":
                return d[series][-lag]
            return d.y[-1 - lag] if lag else _parents(d)

        return expression(p, Past(read))

    return _process(offspring_mean, " ".join(m.split()), parameters, beta, name)


def BevertonHolt(*, beta: float = 0.0) -> Model:
    """Return the `SizeDependent` process with m(N) = r / (1 + (r - 1) N / K).

    `r` is the offspring mean of a small population, and `K` the carrying capacity: m(K) = 1.

    Parameters
    ----------
    beta
        The known order of the offspring variance, as in `SizeDependent`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.BevertonHolt()
    >>> data = model.simulate({"r": 1.5, "K": 50_000}, n=200, initial=500, seed=1)
    >>> estimates = cb.fit(model, data).params
    >>> round(float(estimates["r"]), 1), round(float(estimates["K"]), -3)
    (1.5, 50000.0)
    """

    def m(p: Values, d: Past) -> Any:
        return p.r / (1 + (p.r - 1) * d.y[-1] / p.K)

    def start(terms: Terms) -> dict[str, Array]:
        intercept, slope = _line(terms, np.reciprocal)
        return _with_spares(terms, 1 / np.clip(intercept, 0.02, 0.99), (1 - intercept) / slope, 2.0)

    parameters = Parameter("r", lower=1), Parameter("K", lower=0)
    return _process(m, "r / (1 + (r - 1) N / K)", parameters, beta, "Beverton-Holt", start)


def Ricker(*, beta: float = 0.0) -> Model:
    """Return the `SizeDependent` process with m(N) = exp(r (1 - N / K)).

    `r` is the log offspring mean of a small population, and `K` the carrying capacity: m(K) = 1.

    Parameters
    ----------
    beta
        The known order of the offspring variance, as in `SizeDependent`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.Ricker()
    >>> data = model.simulate({"r": 0.5, "K": 50_000}, n=200, initial=500, seed=1)
    >>> estimates = cb.fit(model, data).params
    >>> round(float(estimates["r"]), 1), round(float(estimates["K"]), -3)
    (0.5, 50000.0)
    """

    def m(p: Values, d: Past) -> Any:
        return np.exp(p.r * (1 - d.y[-1] / p.K))

    def start(terms: Terms) -> dict[str, Array]:
        intercept, slope = _line(terms, np.log)
        return _with_spares(terms, np.clip(intercept, 0.01, 20), -intercept / slope, 0.7)

    parameters = Parameter("r", lower=0), Parameter("K", lower=0)
    return _process(m, "exp(r (1 - N / K))", parameters, beta, "Ricker", start)


def _parents(d: Past) -> Any:
    """Return the last count, with 1 in place of an extinct one."""
    return np.where(d.y[-1] > 0, d.y[-1], 1.0)


def _process(
    m: Callable[[Values, Past], Any],
    text: str,
    parameters: tuple[Parameter, ...],
    beta: float,
    name: str,
    start: Callable[[Terms], Mapping[str, Any]] | None = None,
) -> Model:
    beta = check_value(Parameter("beta", lower=-10, upper=10), beta, "value")
    overdispersed = proportional_negative_binomial(("mu",), lambda d: _parents(d) ** beta)
    laws: list[Law | str] = [overdispersed if beta >= 0 else "normal"]
    return Model(
        mean=lambda p, d: np.maximum(d.y[-1], 0.0) * m(p, d),
        variance=lambda p, d: d.mu * _parents(d) ** beta if beta else d.mu,
        weights=lambda d: _parents(d) ** -(1 + beta),
        parameters=parameters,
        start=start,
        nonnegative=True,
        laws=laws if beta else [POISSON, *laws],
        name=name,
        description=f"mean = N m, N = y[-1]; m = {text}; variance = mu"
        + (f" N^{beta:g}" if beta else ""),
    )


def _line(terms: Terms, link: Callable[[Array], Array]) -> Array:
    """Regress a function of each step's growth on N. Return the intercept and the slope."""
    parents, children = terms.past.y[-1], terms.responses[0]
    alive = parents * children > 0
    root = np.sqrt(np.where(alive, parents * children / (parents + children), 0.0))
    growth = link(np.where(alive, children / parents, 1.0))
    return least_squares([root, root * parents], root * growth)[0].T[..., None]


def _with_spares(terms: Terms, r: Array, capacity: Array, spare: float) -> dict[str, Array]:
    """Add two starts that do not rest on the line: near capacity, and far below it."""
    largest = np.maximum(terms.past.y[-1].max(axis=1, keepdims=True), 1e-300)
    capacity = np.where(capacity > 0, np.minimum(capacity, 100 * largest), 10 * largest)
    rates = np.hstack([r, np.full_like(r, spare), r])
    return {"r": rates, "K": np.hstack([capacity, 0.7 * largest, 10 * largest])}
