"""Regression on a random covariate with unequal variances (section 2.1)."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from clsebayes.errors import ModelError, check_choice
from clsebayes.graph.scope import Past, Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter


class _Curve(NamedTuple):
    """A height times a shape, and a grid of the shape's parameters in the units of x."""

    height: str
    shape: Callable[[Values, Any], Any]
    grid: Callable[[Array], dict[str, Array]]
    parameters: tuple[Parameter, ...]
    text: str


_SIGNED = np.array([-20, -10, -5, -2.5, -1, -0.3, 0.3, 1, 2.5, 5, 10, 20])


def _span(x: Array) -> Array:
    span = np.ptp(x, axis=1, keepdims=True)
    return np.where(span > 0, span, 1.0)


def _logistic_grid(x: Array) -> dict[str, Array]:
    shares, rates = np.meshgrid([0.1, 0.3, 0.5, 0.7, 0.9], [-30, -10, -3, 3, 10, 30])
    midpoints = x.min(axis=1, keepdims=True) + shares.ravel() * _span(x)
    return {"rate": rates.ravel() / _span(x), "midpoint": midpoints}


_CURVES = {
    "exponential": _Curve(
        "scale",
        lambda p, x: np.exp(p.rate * x),
        lambda x: {"rate": _SIGNED / _span(x)},
        (Parameter("rate"),),
        "scale exp(rate {x})",
    ),
    "power": _Curve(
        "scale",
        lambda p, x: x**p.exponent,
        lambda x: {"exponent": np.array([[-3, -2, -1, -0.5, 0.25, 0.5, 1, 1.5, 2, 3, 5]])},
        (Parameter("exponent"),),
        "scale {x}^exponent",
    ),
    "michaelis-menten": _Curve(
        "maximum",
        lambda p, x: x / (p.K + x),
        lambda x: {"K": np.abs(x).max(axis=1, keepdims=True) * np.geomspace(1e-3, 10, 9)},
        (Parameter("K", lower=0),),
        "maximum {x} / (K + {x})",
    ),
    "logistic": _Curve(
        "maximum",
        lambda p, x: expit(p.rate * (x - p.midpoint)),
        _logistic_grid,
        (Parameter("rate"), Parameter("midpoint")),
        "maximum / (1 + exp(-rate ({x} - midpoint)))",
    ),
}


def Regression(
    curve: str = "exponential", covariate: str = "x", *, variance_power: float | None = 0
) -> Model:
    """Return the regression of y on one covariate, with variance phi |mu|^variance_power.

    The covariate may be random, and every row is used. State any other curve with
    `Model.from_formula`, and a linear regression with ``ARMAX(0, 0, covariates=...)``.

    Parameters
    ----------
    curve
        "exponential", scale exp(rate x); "power", scale x^exponent; "michaelis-menten",
        maximum x / (K + x); or "logistic", maximum / (1 + exp(-rate (x - midpoint))).
    covariate
        The column that stands for x.
    variance_power
        0 for equal variances, 1 for a variance in proportion to the mean, 2 for a constant
        coefficient of variation. None estimates it from the squared residuals (section 7).

    Examples
    --------
    At each x the two values lie either side of 10 x / (1 + x).

    >>> import clsebayes as cb
    >>> model = cb.models.Regression("michaelis-menten")
    >>> data = {"x": [1, 1, 4, 4, 9, 9], "y": [4.8, 5.2, 7.9, 8.1, 8.7, 9.3]}
    >>> cb.fit(model, data).params.round(3).to_dict()
    {'maximum': 10.0, 'K': 1.0}
    """
    check_choice("curve", curve, _CURVES)
    if not isinstance(covariate, str):
        raise ModelError(f"covariate must name one column, but it is {covariate!r:.80}.")
    estimated = variance_power is None
    if not (estimated or (isinstance(variance_power, Real) and np.isfinite(variance_power))):
        raise ModelError(f"variance_power must be a number or None, not {variance_power!r:.80}.")
    height, shape, grid, parameters, text = _CURVES[curve]

    def variance(p: Values, d: Past) -> Any:
        return np.abs(d.mu) ** (p.variance_power if estimated else variance_power)

    def start(terms: Terms) -> dict[str, Any]:
        x, y = terms.inputs[covariate, 0], terms.responses[0]
        values = grid(x)
        shapes = shape(Values({name: each[..., None] for name, each in values.items()}), x[:, None])
        heights = np.vecdot(shapes, y[:, None]) / np.vecdot(shapes, shapes)
        misses = ((y[:, None] - heights[..., None] * shapes) ** 2).sum(axis=2)
        best = np.argsort(misses, axis=1)[:, :3]
        return {
            name: np.take_along_axis(np.broadcast_to(each, misses.shape), best, axis=1)
            for name, each in {height: heights, **values}.items()
        }

    power = "variance_power" if estimated else f"{variance_power:g}"
    return Model(
        mean=lambda p, d: p[height] * shape(p, d[covariate][0]),
        variance=None if variance_power == 0 else variance,
        parameters=[height, *parameters, *([Parameter(power, 0.0)] if estimated else [])],
        start=start,
        laws=("normal", "student-t"),
        name=f"Regression ({curve})",
        description=f"mean = {text.format(x=covariate)}"
        + ("" if variance_power == 0 else f"; variance = |mu|^{power}"),
    )
