"""Wedderburn's quasi-likelihood, for a variance that is a function of the mean.

The integral of (Z - u) / V(u) is taken from the fitted mean m, and not from Z, up to g. That only
adds a constant. But it exists for every Z, such as a zero under V = u^2, and it is a function of
the small number g - m, so it keeps its digits at counts of 1e9.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from clsebayes.estimation.problem import Problem
from clsebayes.graph.analyse import CONSTANT, powers
from clsebayes.graph.nodes import Node, Value, leaf, leaves
from clsebayes.graph.program import evaluated
from clsebayes.graph.scope import Past, Values
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.structure import Structure

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_ROUNDING = 1e-9


Form = Callable[[Value, Value, Values, Callable[[Value], Value]], Value]
"""One response's integral, as ``form(Z - m, g - m, constants, V)``."""


@dataclass(frozen=True)
class Density:
    """The quasi-likelihood of each observation. Each response has a form and its constants."""

    forms: tuple[Form, ...]
    constants: tuple[tuple[tuple[str, str], ...], ...]

    def __call__(self, trace: Trace) -> Value:
        return sum(self._of_response(trace, index) for index in range(len(self.forms)))

    def _of_response(self, trace: Trace, index: int) -> Value:
        c = Values({name: trace.p[key] for name, key in self.constants[index]})

        def counted(value: Value, otherwise: float) -> Value:
            return np.where(c.share > 0, value, otherwise) if len(self.forms) > 1 else value

        def variance(mean: Value) -> Value:
            past = Past(trace.read)
            return counted(variance_at(trace.structure, trace.p, past, index, mean), 1.0)

        step = counted(trace.means()[index] - c.reference, 0.0)
        return c.share * self.forms[index](trace.responses[index] - c.reference, step, c, variance)


class Wedderburn(NamedTuple):
    """The quasi-likelihood of one data set, with the constants that it reads as parameters."""

    density: Density
    constants: Mapping[str, Array]

    def over(self, dispersion: float) -> dict[str, Array]:
        """Return the constants at a dispersion."""
        shares = {
            key: x / dispersion for key, x in self.constants.items() if key.startswith("<share")
        }
        return {**self.constants, **shares}


def wedderburn(problem: Problem, trace: Trace) -> Wedderburn:
    """Return the quasi-likelihood of a variance that `follows_mean`, from the means in `trace`."""
    forms, keys, constants, responses = [], [], dict[str, Array](), problem.model.response
    for index, response in enumerate(responses):
        form, own = _integral(trace, index, problem.used[..., index])
        own["share"] = 1.0 * problem.used[..., index]
        named = {name: f"<{name}{f'_{response}' * (len(responses) > 1)}>" for name in own}
        forms.append(form)
        keys.append(tuple(named.items()))
        constants |= {named[name]: values for name, values in own.items()}
    return Wedderburn(Density(tuple(forms), tuple(keys)), constants)


def pearson(trace: Trace) -> Value:
    """Return each observation's squared errors over their variances."""
    means, variance = trace.means(), trace.read("variance", 0)
    variances = variance if isinstance(variance, list) else [variance] * len(means)
    parts = zip(trace.responses, means, variances, strict=True)
    return sum(np.where(each > 0, (z - mean) ** 2 / each, 0.0) for z, mean, each in parts)


def variance_at(structure: Structure, p: Values, d: Past, index: int, mean: Value) -> Value:
    """Return the variance of one response if its conditional mean were `mean`."""
    own = structure.means[index], 0
    past = Past(lambda name, lag: mean if (name, lag) == own else d[name][-lag])
    variance = structure.equations["variance"](p, past)
    return variance[index] if isinstance(variance, list) else variance


@np.errstate(all="ignore")
def least_dispersion(problem: Problem, trace: Trace) -> float:
    """Return that of counts, or 0: as its mean falls, a count's variance tends to that or more."""
    response, past = problem.response[problem.used], Past(trace.read)
    if not follows_mean(problem) or (response % 1).any() or response.min() < 0:
        return 0.0
    ratios = []
    for mean in np.full((2, 1, len(problem.terms)), [[[1e-9]], [[1e-12]]]):
        variances = [
            variance_at(trace.structure, trace.p, past, at, mean)
            for at in range(problem.response.shape[2])
        ]
        ratios.append(np.median(np.stack([mean / x for x in variances], axis=2)[problem.used]))
    return float(f"{ratios[1]:.6g}") if np.isclose(ratios[0], ratios[1], rtol=1e-3, atol=0) else 0.0


def follows_mean(problem: Problem) -> bool:
    """Say whether the mean's parameters enter each variance only through that response's mean."""
    model, moving = problem.model, set(problem.mean_names)
    structure = model._structure
    reads = structure.reads["variance"]
    means = [(name, 0) for name in structure.means]
    if model.correlated or len(reads.shape) > 1 or reads.parameters & moving:
        return False
    for name, _ in set(reads.series) - set(means):
        source = structure.defined_by.get(name)
        if source and structure.parameters_behind(structure.reads[source]) & moving:
            return False
    for own, variance in zip(means, cycle(reads.outputs)):
        if any(x.detail in means and x.detail != own for x in leaves([variance], "series")):
            return False
    return any(key in means for key in reads.series)


def _integral(trace: Trace, index: int, active: Array) -> tuple[Form, dict[str, Array]]:
    """Choose the closed form that suits the variance of one response, or else quadrature."""
    fitted, step = trace.means()[index], leaf("slot", "step")

    def expanded(mean: Node) -> dict[tuple[int, float], Array]:
        form = powers(variance_at(trace.structure, trace.p, Past(trace.read), index, mean), [step])
        return {key: evaluated(coefficient) for key, coefficient in (form or {}).items()}

    def usable(values: Any) -> Array:
        return np.where(active, values, 1.0)

    def variance_of(mean: Array) -> Array:
        return usable(variance_at(trace.structure, trace.p, Past(trace.read), index, mean))

    if (rounded := variance_of(fitted) <= 0).any():
        # No integral can begin at a root of V, to which a fitted mean may have rounded.
        inner = np.mean(np.broadcast_to(fitted, rounded.shape), where=active & ~rounded)
        fitted = np.where(rounded, inner, fitted)
    about_zero, about_fit = expanded(step), expanded(fitted + step)
    degrees = [degree for _, degree in about_zero]
    variance = variance_of(fitted)
    constants = {"reference": usable(fitted), "precision": 1 / variance}
    if degrees == [2] and np.all(constants["reference"] != 0):
        return _square, constants
    if about_fit and set(about_fit) <= {CONSTANT, (0, 1.0), (0, 2.0)}:
        # V(m + t) = V(m) (1 + first t) (1 + second t)
        total, product = (about_fit.get((0, degree), 0.0) / variance for degree in (1.0, 2.0))
        gap = np.copysign(np.sqrt(total**2 - 4 * product), total)
        first = (total + gap) / 2
        if not np.any(active & (product != 0)) and np.all(usable(total) != 0):
            return _linear, constants | {"first": usable(total)}
        if np.all(usable(np.abs(gap) > 1e-4 * np.abs(total)) * usable(product) != 0):
            second = np.where(active, product / first, -1.0)
            return _quadratic, constants | {"first": usable(first), "second": second}
    if len(degrees) == 1 and np.all(constants["reference"] != 0):
        return _power, constants | {"exponent": np.full((1, 1), degrees[0])}
    return _quadrature, constants


def _partial_fraction(error: Any, step: Any, slope: Any) -> Any:
    """Return the integral of slope (error - t) / (1 + slope t) from 0 to `step`."""
    ratio = slope * step
    # A mean that has come within rounding of a root of V is on the root, not past it.
    return (error + 1 / slope) * np.log1p(np.maximum(ratio, 1e-16 - 1)) - step


def _inside(step: Any, slope: Any) -> Any:
    return slope * step > -1 - _ROUNDING


def _linear(error: Any, step: Any, c: Values, variance: Any) -> Any:
    value = c.precision / c.first * _partial_fraction(error, step, c.first)
    return np.where(_inside(step, c.first), value, -np.inf)


def _quadratic(error: Any, step: Any, c: Values, variance: Any) -> Any:
    parts = _partial_fraction(error, step, c.first) - _partial_fraction(error, step, c.second)
    inside = _inside(step, c.first) & _inside(step, c.second)
    return np.where(inside, c.precision / (c.first - c.second) * parts, -np.inf)


def _square(error: Any, step: Any, c: Values, variance: Any) -> Any:
    ratio = step * (1 / c.reference)
    value = (error / c.reference + 1) * ratio / (1 + ratio) - np.log1p(ratio)
    return c.precision * c.reference**2 * value


def _power(error: Any, step: Any, c: Values, variance: Any) -> Any:
    logarithm = np.log1p(step * (1 / c.reference))

    def primitive(exponent: Any) -> Any:
        exponent = np.where(exponent == 0, 1e-30, exponent)
        return np.expm1(exponent * logarithm) / exponent

    value = (error / c.reference + 1) * primitive(1 - c.exponent) - primitive(2 - c.exponent)
    return c.precision * c.reference**2 * value


def _quadrature(error: Any, step: Any, c: Values, variance: Callable[[Any], Any]) -> Any:
    value = sum(
        weight * (error - node * step) / variance(c.reference + node * step)
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True)
    )
    return np.where(variance(c.reference + step) > 0, step * value, -np.inf)
