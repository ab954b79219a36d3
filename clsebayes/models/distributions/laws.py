"""Exact distributions of one step, and those that suit any model."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from clsebayes.errors import ModelError, OptionError
from clsebayes.graph.parse import parse
from clsebayes.graph.record import of_data, record_of_data
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions import densities
from clsebayes.models.gate import gated
from clsebayes.models.parameter import Parameter, as_parameters
from clsebayes.models.structure import Structure
from clsebayes.pickling import Picklable

ANYWHERE, FROM_ZERO = (-np.inf, np.inf), (0.0, np.inf)


@dataclass(frozen=True, eq=False)
class Law(Picklable):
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
    support
        The least and the greatest response, of which the second may be a function of ``d``. A fit
        refuses data that none of its model's distributions allows. None leaves it to the variance.
    untransformed
        Whether z is the response as observed, where the model transforms it.
    costly
        Whether `logp` is as slow as a convolution, so that `compare` does not simulate the coverage
        of its maximum.
    censored
        Whether ``d.mu`` is the mean before censoring, and so not that of the response.
    """

    name: str
    logp: Callable[[Any, Values, Past], Any] | None = None
    draw: Callable[[Values, Past, Generator], Any] | None = None
    _: KW_ONLY
    parameters: tuple[Parameter, ...] = ()
    start: Callable[[Any, Past], Mapping[str, float]] | None = None
    discrete: bool = False
    support: tuple[float, float | Callable[[Past], Any]] | None = None
    untransformed: bool = False
    costly: bool = False
    censored: bool = False

    def __post_init__(self) -> None:
        support: Any = self.support
        match support:
            case None | (Real(), Real()):
                support = support and tuple(support)
            case (Real() as lower, upper) if callable(upper):
                support = lower, record_of_data("upper end of the support", upper)
            case other:
                raise ModelError(f"support must be a pair such as (0, np.inf), not {other!r:.80}.")
        object.__setattr__(self, "support", support)
        own = as_parameters(self.parameters, None) if self.parameters else ()
        object.__setattr__(self, "parameters", own)
        for name in ("logp", "draw", "start"):
            object.__setattr__(self, name, gated(getattr(self, name)))


def general_laws(structure: Structure) -> tuple[Law, ...]:
    """Return the laws that need only a model's mean and variance."""
    if len(structure.response) > 1:
        return (_multivariate_normal(structure),)
    own, variance = dispersion_parameters(structure), partial(full_variance, structure)
    continuous = normal_and_student_t(
        lambda d: d.mu[0], variance, own, partial(stated_variance, structure)
    )
    return (*continuous, POISSON, NEGATIVE_BINOMIAL)


def stated_variance(structure: Structure, d: Past) -> Any:
    """Return V_k, which the weights stand in for where a model states no variance."""
    if structure.variance is None and structure.weights is not None:
        return d.variance[0] / structure.weights(d)
    return d.variance[0]


def full_variance(structure: Structure, p: Values, d: Past) -> Any:
    """Return phi V_k, for a model with one response."""
    return (structure.dispersion or p.dispersion) * stated_variance(structure, d)


def dispersion_parameters(structure: Structure) -> tuple[Parameter, ...]:
    """Return the parameter that a distribution needs for phi, unless the model fixes that."""
    return () if structure.dispersion else (Parameter("dispersion", 1.0, lower=0),)


def normal_and_student_t(
    centre: Callable[[Past], Any],
    variance: Callable[[Values, Past], Any],
    own: tuple[Parameter, ...],
    stated: Callable[[Past], Any],
) -> tuple[Law, Law]:
    """Return both about `centre`. The `variance` is the `stated` one times any `own` dispersion."""

    def start(z: Any, d: Past) -> dict[str, float]:
        squares = (z - centre(d)) ** 2 / stated(d)
        squares = squares[np.isfinite(squares)]
        excess_kurtosis = np.mean(squares**2) / np.mean(squares) ** 2 - 3
        return {"dispersion": np.mean(squares), "df": 4 + 6 / max(excess_kurtosis, 0.2)}

    def draw_student_t(p: Values, d: Past, rng: Generator) -> Any:
        spread = np.sqrt(variance(p, d) * (p.df - 2) / p.df)
        return centre(d) + spread * rng.standard_t(p.df, np.shape(d.mu))

    law = partial(Law, start=start, support=ANYWHERE)
    return law(
        "normal",
        lambda z, p, d: densities.normal(z - centre(d), variance(p, d)),
        lambda p, d, rng: rng.normal(centre(d), np.sqrt(variance(p, d))),
        parameters=own,
    ), law(
        "student-t",
        lambda z, p, d: densities.student_t(z - centre(d), variance(p, d), p.df),
        draw_student_t,
        parameters=(*own, Parameter("df", 8.0, lower=2)),
    )


def draw_negative_binomial(mean: Any, size: Any, rng: Generator) -> Any:
    """Draw counts with variance mean + mean**2 / size, as a gamma mixture of Poisson counts."""
    return rng.poisson(rng.gamma(size, mean / np.maximum(size, 1e-100)))


def count_law(
    name: str,
    size: Callable[[Any, Values, Past], Any] | None = None,
    means: Sequence[str] = ("mu",),
    **options: Any,
) -> Law:
    """Return an independent count for each of the series `means`, with further options of `Law`.

    It is Poisson, or else negative binomial with the variance mean + mean**2 / size(mean, p, d).
    """

    def mass(count: Any, mean: Any, p: Values, d: Past) -> Any:
        if size is None:
            return densities.poisson(count, mean)
        return densities.negative_binomial(count, mean, size(mean, p, d))

    def logp(z: Any, p: Values, d: Past) -> Any:
        pairs = zip(z if len(means) > 1 else [z], means, strict=True)
        return sum(mass(count, d[series][0], p, d) for count, series in pairs)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        counts = [
            draw_negative_binomial(mean, size(mean, p, d), rng) if size else rng.poisson(mean)
            for mean in (d[series][0] for series in means)
        ]
        return counts if len(means) > 1 else counts[0]

    return Law(name, logp, draw, discrete=True, support=FROM_ZERO, **options)


def _size_estimate(z: Any, d: Past) -> dict[str, float]:
    excess = np.sum((z - d.mu) ** 2 - d.mu[0]) / np.sum(d.mu[0] ** 2)
    return {"size": 1 / max(excess, 0.01 / np.mean(d.mu[0]))}


SIZE = Parameter("size", lower=0)
POISSON = count_law("poisson")
NEGATIVE_BINOMIAL = count_law(
    "negative-binomial", lambda mean, p, d: p.size, parameters=SIZE, start=_size_estimate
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
    own = dispersion_parameters(structure)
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
        if structure.correlated:
            dispersion: Any = [[p[entries[i, j]] for j in range(i + 1)] for i in range(count)]
        else:
            dispersion = structure.dispersion or p.dispersion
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

    return Law("normal", logp=logp, draw=draw, parameters=own, start=start, support=ANYWHERE)


NAMES = (
    *("gamma", "log-normal", "binomial(n)", "binomial-proportion(n)"),
    *("censored-below(c)", "censored-above(c)"),
)
"""The laws that any model with one response can name, and that ``law="auto"`` does not try."""

_BINOMIAL = re.compile(r"(binomial(-proportion)?)\s*(?:\((.*)\))?", re.DOTALL)
_CENSORED = re.compile(r"censored-(below|above)\s*\(\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*\)")
_ROUNDING = 0.05
"""How far from a whole number of successes a proportion that was written with few digits may be."""


def named_law(structure: Structure, name: Any) -> Law | None:
    """Return the law that `name` stands for, or None if it is none of `NAMES`."""
    if len(structure.response) > 1 or not isinstance(name, str):
        return None
    if name in ("gamma", "log-normal", "lognormal"):
        return _positive(structure, name == "gamma")
    if match := _BINOMIAL.fullmatch(name.strip()):
        return _binomial(structure, match[1], (match[3] or "").strip(), bool(match[2]))
    if match := _CENSORED.fullmatch(name.strip()):
        return _censored(structure, match[0], float(match[2]), 1 if match[1] == "below" else -1)
    return None


def _censored(structure: Structure, name: str, limit: float, sign: int) -> Law:
    """Return the tobit law: a normal one, with all past `limit` recorded as that."""
    normal: Any = general_laws(structure)[0]

    def logp(z: Any, p: Values, d: Past) -> Any:
        gap = sign * (limit - d.mu[0]) / np.sqrt(full_variance(structure, p, d))
        past = np.log(special.ndtr(np.maximum(gap, -37.0)))  # a float holds no smaller chance
        return np.where(sign * (z - limit) > 0, normal.logp(z, p, d), past)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        return sign * np.maximum(sign * normal.draw(p, d, rng), sign * limit)

    support = (limit, np.inf) if sign > 0 else (-np.inf, limit)
    return replace(normal, name=name, logp=logp, draw=draw, support=support, censored=True)


def _positive(structure: Structure, gamma: bool) -> Law:
    """Return the gamma or log-normal law with the moments and the dispersion of the normal one."""
    name, density = ("gamma", densities.gamma) if gamma else ("log-normal", densities.log_normal)

    def relative(p: Values, d: Past) -> Any:
        return full_variance(structure, p, d) / np.square(d.mu[0])

    def logp(z: Any, p: Values, d: Past) -> Any:
        return density(z, d.mu[0], relative(p, d))

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        if np.any(d.mu[0] <= 0):
            raise ValueError(f"the {name} law needs a mean above 0")
        if gamma:
            return rng.gamma(1 / relative(p, d), d.mu[0] * relative(p, d))
        square = np.log1p(relative(p, d))
        return rng.lognormal(np.log(d.mu[0]) - square / 2, np.sqrt(square))

    return replace(general_laws(structure)[0], name=name, logp=logp, draw=draw, support=FROM_ZERO)


def _binomial(structure: Structure, kind: str, text: str, proportion: bool) -> Law:
    """Return the law of the successes in `text` trials, or of their share."""
    if not text:
        raise OptionError(
            "A binomial law needs its trials, as a column or a number: 'binomial(n)' for a count "
            "of successes, or 'binomial-proportion(n)' for their share."
        )
    trials = parse(text, ())
    for column, lag in trials.series:
        if (column, lag) not in structure.inputs or (column in structure.response and not lag):
            variance = f"mu * (1 - mu) / ({text})" if proportion else f"mu * (1 - mu / ({text}))"
            raise OptionError(
                f"The trials of {kind}({text}) are in {column!r}, which is no covariate or lag "
                f"that the model reads. State the variance with it: variance={variance!r}."
            )

    def moments(p: Values, d: Past) -> tuple[Any, Any]:
        count = trials(p, d)
        return count, d.mu[0] if proportion else d.mu[0] / np.maximum(count, 1.0)

    def logp(z: Any, p: Values, d: Past) -> Any:
        count, chance = moments(p, d)
        given = z * count if proportion else z
        hits = np.floor(given + 0.5)
        whole = np.abs(given - hits) <= _ROUNDING + 5e-4 * count * proportion
        possible = whole & (count == np.floor(count))
        return np.where(possible, densities.binomial(hits, count, chance), -np.inf)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        count, chance = np.broadcast_arrays(*moments(p, d))
        if (count % 1 != 0).any():
            raise ValueError(f"the trials, {text}, are no whole numbers")
        hits = rng.binomial(count.astype(np.int64), chance)
        return hits / count if proportion else hits

    support = 0.0, 1.0 if proportion else of_data(trials)
    return Law(f"{kind}({text})", logp, draw, discrete=not proportion, support=support)
