"""Laws that any model with one response can name, and that ``law="auto"`` does not try."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.errors import OptionError
from clsebayes.graph.parse import parse
from clsebayes.graph.record import of_data
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions import densities
from clsebayes.models.distributions.laws import FROM_ZERO, Law, full_variance, general_laws
from clsebayes.models.structure import Structure

NAMES = ("gamma", "log-normal", "binomial(n)", "binomial-proportion(n)")

_BINOMIAL = re.compile(r"(binomial(-proportion)?)\s*(?:\((.*)\))?", re.DOTALL)
_ROUNDING = 0.05
"""How far from a whole number of successes a proportion that was written with few digits may be."""


def named_law(structure: Structure, name: Any) -> Law | None:
    """Return the law that `name` stands for, or None if it is none of `NAMES`."""
    if len(structure.response) > 1 or not isinstance(name, str):
        return None
    if name == "gamma":
        return _positive(structure, name, densities.gamma, _draw_gamma)
    if name in ("log-normal", "lognormal"):
        return _positive(structure, "log-normal", densities.log_normal, _draw_log_normal)
    if found := _BINOMIAL.fullmatch(name.strip()):
        return _binomial(structure, found[1], (found[3] or "").strip(), bool(found[2]))
    return None


def _positive(
    structure: Structure, name: str, density: Callable[..., Any], draw: Callable[..., Any]
) -> Law:
    """Return a law with the mean and the variance of the normal one, and with its dispersion."""

    def relative(p: Values, d: Past) -> Any:
        return full_variance(structure, p, d) / np.square(d.mu[0])

    def checked(p: Values, d: Past, rng: Generator) -> Any:
        if np.any(d.mu[0] <= 0):
            raise ValueError(f"the {name} law needs a mean above 0")
        return draw(d.mu[0], relative(p, d), rng)

    return replace(
        general_laws(structure)[0],
        name=name,
        logp=lambda z, p, d: density(z, d.mu[0], relative(p, d)),
        draw=checked,
        support=FROM_ZERO,
    )


def _draw_gamma(mean: Any, relative: Any, rng: Generator) -> Any:
    return rng.gamma(1 / relative, mean * relative)


def _draw_log_normal(mean: Any, relative: Any, rng: Generator) -> Any:
    square = np.log1p(relative)
    return rng.lognormal(np.log(mean) - square / 2, np.sqrt(square))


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
