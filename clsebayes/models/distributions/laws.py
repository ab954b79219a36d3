"""Exact laws of one step, and those that suit any model."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.models.distributions import densities
from clsebayes.models.evaluation.scope import Past, Values
from clsebayes.models.gate import gated
from clsebayes.models.parameter import Parameter, as_parameters
from clsebayes.models.structure import Structure


@dataclass(frozen=True, eq=False)
class Law:
    """The distribution of the response at one step, given the past.

    Its functions read what the model's do, and the present ``d.mu`` and ``d.variance``.

    Attributes
    ----------
    name
        What `simulate` and `refit` call it.
    logp
        ``logp(z, p, d)``, the log density or mass of the response z in elementwise NumPy.
    draw
        ``draw(p, d, rng)``, a draw of the response for each element of ``d.mu``.
    parameters
        The distribution's own parameters, given as to `Model`. A simulation uses their `start`
        where it is given no value.
    start
        ``start(z, d)``, moment estimates of those by name, from the observations of one fitted
        series.
    discrete
        Whether the response is a count.
    untransformed
        Whether z is the response as observed, where the model transforms it.
    costly
        Whether `logp` is as slow as a convolution, so that `compare` does not simulate the coverage
        of its maximum.
    """

    name: str
    logp: Callable[[Any, Values, Past], Any] | None = None
    draw: Callable[[Values, Past, Generator], Any] | None = None
    _: KW_ONLY
    parameters: tuple[Parameter, ...] = ()
    start: Callable[[Any, Past], Mapping[str, float]] | None = None
    discrete: bool = False
    untransformed: bool = False
    costly: bool = False

    def __post_init__(self) -> None:
        given: Any = self.parameters
        listed = [given] if isinstance(given, Parameter) else given
        object.__setattr__(self, "parameters", as_parameters(listed, None) if listed else ())
        for name in ("logp", "draw", "start"):
            object.__setattr__(self, name, gated(getattr(self, name)))


def general_laws(structure: Structure) -> tuple[Law, ...]:
    """Return the laws that need only a model's mean and variance."""
    if len(structure.response) > 1:
        return (_multivariate_normal(structure),)
    return (_normal(structure), _student_t(structure), POISSON, NEGATIVE_BINOMIAL)


def stated_variance(structure: Structure, d: Past) -> Any:
    """Return V_k, which the weights stand in for where a model states no variance."""
    if structure.variance is None and structure.weights is not None:
        return d.variance[0] / structure.weights(d)
    return d.variance[0]


def _dispersion(structure: Structure) -> tuple[tuple[Parameter, ...], Callable[[Values], Any]]:
    """Return the parameter that a law needs for phi, if any, and the way to read phi."""
    if structure.dispersion is not None:
        return (), lambda p: structure.dispersion
    return (Parameter("dispersion", 1.0, lower=0),), lambda p: p.dispersion


def _moment_estimates(structure: Structure, z: Any, d: Past) -> dict[str, float]:
    squares = (z - d.mu) ** 2 / stated_variance(structure, d)
    squares = squares[np.isfinite(squares)]
    excess_kurtosis = np.mean(squares**2) / np.mean(squares) ** 2 - 3
    return {"dispersion": np.mean(squares), "df": 4 + 6 / max(excess_kurtosis, 0.2)}


def _normal(structure: Structure) -> Law:
    own, phi = _dispersion(structure)
    return Law(
        "normal",
        logp=lambda z, p, d: densities.normal(z - d.mu, phi(p) * stated_variance(structure, d)),
        draw=lambda p, d, rng: rng.normal(d.mu[0], np.sqrt(phi(p) * stated_variance(structure, d))),
        parameters=own,
        start=lambda z, d: _moment_estimates(structure, z, d),
    )


def _student_t(structure: Structure) -> Law:
    own, phi = _dispersion(structure)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        spread = np.sqrt(phi(p) * stated_variance(structure, d) * (p.df - 2) / p.df)
        return d.mu + spread * rng.standard_t(p.df, np.shape(d.mu))

    return Law(
        "student-t",
        logp=lambda z, p, d: densities.student_t(
            z - d.mu, phi(p) * stated_variance(structure, d), p.df
        ),
        draw=draw,
        parameters=(*own, Parameter("df", 8.0, lower=2)),
        start=lambda z, d: _moment_estimates(structure, z, d),
    )


def draw_negative_binomial(mean: Any, size: Any, rng: Generator) -> Any:
    """Draw counts with variance mean + mean**2 / size, as a gamma mixture of Poisson counts."""
    return rng.poisson(rng.gamma(size, mean / np.maximum(size, 1e-100)))


def _size_estimate(z: Any, d: Past) -> dict[str, float]:
    excess = np.sum((z - d.mu) ** 2 - d.mu[0]) / np.sum(d.mu[0] ** 2)
    return {"size": 1 / max(excess, 0.01 / np.mean(d.mu[0]))}


POISSON = Law(
    "poisson",
    logp=lambda z, p, d: densities.poisson(z, d.mu[0]),
    draw=lambda p, d, rng: rng.poisson(d.mu[0]),
    discrete=True,
)
NEGATIVE_BINOMIAL = Law(
    "negative-binomial",
    logp=lambda z, p, d: densities.negative_binomial(z, d.mu[0], p.size),
    draw=lambda p, d, rng: draw_negative_binomial(d.mu[0], p.size, rng),
    parameters=(Parameter("size", lower=0),),
    start=_size_estimate,
    discrete=True,
)


def lower_root(covariance: Any, count: int) -> list[list[Any]]:
    """Return the Cholesky factor of one variance, a list of them or a nested list, by elements."""
    if not isinstance(covariance, list):
        covariance = [covariance] * count
    if not isinstance(covariance[0], list):
        return [[*[0.0] * i, np.sqrt(covariance[i])] for i in range(count)]
    root: list[list[Any]] = []
    for i in range(count):
        root.append([])
        for j in range(i + 1):
            rest = covariance[i][j] - sum(root[i][k] * root[j][k] for k in range(j))
            root[i].append(np.sqrt(rest) if i == j else rest / root[j][j])
    return root


def _multivariate_normal(structure: Structure) -> Law:
    """Return the normal law with covariance L Phi L^T, where V_k = L L^T.

    For a correlated model Phi has the entries ``dispersion_<a>`` and ``covariance_<a>_<b>``.
    """
    names, count = structure.response, len(structure.response)
    own, phi = _dispersion(structure)
    entries = {
        (i, j): f"dispersion_{names[i]}" if i == j else f"covariance_{names[j]}_{names[i]}"
        for i in range(count)
        for j in range(i + 1)
    }
    if structure.correlated:
        own = tuple(
            Parameter(name, 1.0, lower=0) if i == j else Parameter(name, 0.0)
            for (i, j), name in entries.items()
        )

    def roots(p: Values, d: Past) -> list[list[list[Any]]]:
        dispersion = (
            [[p[entries[i, j]] for j in range(i + 1)] for i in range(count)]
            if structure.correlated
            else phi(p)
        )
        return [lower_root(stated_variance(structure, d), count), lower_root(dispersion, count)]

    def errors(z: Any, d: Past) -> list[Any]:
        return [each - d[name] for each, name in zip(z, structure.means, strict=True)]

    def whiten(root: list[list[Any]], values: list[Any]) -> list[Any]:
        white: list[Any] = []
        for i, row in enumerate(root):
            white.append((values[i] - sum(row[k] * white[k] for k in range(i))) / row[i])
        return white

    def logp(z: Any, p: Values, d: Past) -> Any:
        values, total = errors(z, d), 0.0
        for root in roots(p, d):
            values = whiten(root, values)
            total = total - sum(np.log(row[-1]) for row in root)
        return total + sum(densities.normal(each, 1.0) for each in values)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        means = [d[name][0] for name in structure.means]
        values = [rng.standard_normal(np.shape(each)) for each in means]
        for root in reversed(roots(p, d)):
            values = [sum(a * b for a, b in zip(row, values, strict=False)) for row in root]
        return [mean + each for mean, each in zip(means, values, strict=True)]

    def start(z: Any, d: Past) -> dict[str, float]:
        white = whiten(lower_root(stated_variance(structure, d), count), errors(z, d))
        moments = {name: np.nanmean(white[i] * white[j]) for (i, j), name in entries.items()}
        return moments | {"dispersion": np.nanmean(np.square(white))}

    return Law("normal", logp=logp, draw=draw, parameters=own, start=start)
