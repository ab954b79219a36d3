"""Laws of one individual's offspring, and the laws of a whole generation that follow from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError
from clsebayes.graph.scope import Moment, Past, Values
from clsebayes.models.distributions import convolution
from clsebayes.models.distributions.laws import POISSON, SIZE, Law, count_law
from clsebayes.models.parameter import Parameter

_REDRAWS = 20_000


@dataclass(frozen=True)
class Offspring:
    """An offspring law with mean ``p.m``, which lies between `lowest` and `highest`."""

    generation: Law  # of the next count, given the last
    variance: Callable[[Values], Any]  # of one individual's offspring
    log_childless: Callable[[Values], Any]  # the log probability that it has none
    lowest: float = 0.0
    highest: float = np.inf


POISSON_OFFSPRING = Offspring(POISSON, lambda p: p.m, lambda p: -p.m)


def negative_binomial_offspring(name: str, size: float | None, immigration: bool) -> Offspring:
    """Return offspring with variance m + m**2 / size; a `size` of None is the law's parameter.

    N parents have a negative binomial total with size * N. Immigrants count as the offspring of
    immigration / m further parents, which keeps the variance proportional to the mean.
    """

    def own(p: Values) -> Any:
        return p.size if size is None else size

    def total(mean: Any, p: Values, d: Past) -> Any:
        return own(p) * (d.y[-1] + p.immigration / (p.m + 1e-12) if immigration else d.y[-1])

    def start(z: Any, d: Past) -> dict[str, float]:
        m = np.sum(d.mu[0]) / max(np.sum(d.y[-1]), 1.0)
        return {"size": max(m, 1e-3) / max(_variance_to_mean(z, d.mu[0]) - 1, 0.01)}

    law = count_law(name, total) if size else count_law(name, total, parameters=SIZE, start=start)
    return Offspring(
        law, lambda p: p.m * (1 + p.m / own(p)), lambda p: -own(p) * np.log1p(p.m / own(p))
    )


def tabulated_offspring(given: Any, immigration: bool) -> Offspring:
    """Return the power series family of a table: p_k theta^k, scaled to 1, with mean m.

    It is the table itself where m is the table's mean. Immigrants are Poisson.
    """
    chances = _checked_table(given)
    lowest, highest = min(chances), max(chances)
    table = {k - lowest: each for k, each in chances.items()}
    nodes = convolution.nodes_for(table)

    def log_theta(p: Values) -> Any:
        sought = (p.m - lowest, [(1.0, table)], 0.0)
        # Two steps from the root carry its first and second derivatives in m.
        u = convolution.newton_step(*sought, convolution.find_tilt(*sought))
        return convolution.newton_step(*sought, u)

    def at(p: Values) -> dict[int, Any]:
        return convolution.tilt(table, log_theta(p))

    def logp(z: Any, p: Values, d: Past) -> Any:
        parents, count = d.y[-1], z - lowest * d.y[-1]
        if immigration:
            return convolution.log_mass(count, [(parents, at(p))], p.immigration, nodes)
        # The table's own mass depends on the data alone, so a sampler need not repeat it.
        u, own = log_theta(p), convolution.log_mass(count, [(parents, table)], 0.0, nodes)
        return own + u * count - parents * convolution.log_generating(table, u)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        parents = np.broadcast_to(d.y[-1], np.shape(d.mu[0])).astype(np.int64)
        families = rng.multinomial(parents, np.stack(list(at(p).values()), axis=-1))
        arrivals = rng.poisson(p.immigration, parents.shape) if immigration else 0
        return families @ np.array(list(chances)) + arrivals

    def log_childless(p: Values) -> Any:
        fertile = sum(each for k, each in at(p).items() if k)
        return np.log1p(-np.minimum(fertile, 1 - 1e-16))

    law = Law("table", logp, draw, discrete=True, costly=True)
    return Offspring(law, lambda p: convolution.moments(at(p))[1], log_childless, lowest, highest)


def _checked_table(given: Any) -> dict[int, float]:
    """Return the positive probabilities by number of offspring, in rising order."""
    try:
        pairs = given.items() if hasattr(given, "items") else enumerate(given)
        table = {float(k): float(each) for k, each in pairs}
    except (TypeError, ValueError):
        table = {}
    if not table or not all(k >= 0 and k.is_integer() and table[k] >= 0 for k in table):
        raise OptionError(
            "offspring must be 'poisson', 'geometric', 'negative-binomial' or the probabilities of "
            f"0, 1, 2, ... offspring, each from 0 up, as in [0.2, 0.3, 0.5], not {given!r:.80}."
        )
    total = sum(table.values())
    if abs(total - 1) > 1e-6:
        raise OptionError(f"The offspring probabilities sum to {total:.7g}, not 1.")
    kept = {int(k): each / total for k, each in sorted(table.items()) if each > 0}
    if len(kept) < 2:
        raise OptionError("The offspring table has one outcome, so m is known. Give two or more.")
    if max(kept) > limits.OFFSPRING:
        raise LimitError(
            f"The offspring table reaches {max(kept):,}, past the limit of {limits.OFFSPRING}. "
            "Use offspring='negative-binomial'."
        )
    return kept


def without_zero(law: Law, survival: Moment) -> Law:
    """Return `law` given a count above 0, for a model whose mean is conditioned likewise."""
    logp: Any = law.logp
    draw: Any = law.draw

    def unconditioned(p: Values, d: Past) -> Past:
        return Past(lambda name, lag: p.m * d.y[-1] if name == "mu" else d[name][-lag])

    def conditioned_logp(z: Any, p: Values, d: Past) -> Any:
        mass = logp(z, p, unconditioned(p, d)) - np.log(survival(p, d))
        return np.where(d.y[-1] > 0, np.where(z > 0, mass, -np.inf), np.where(z > 0, -np.inf, 0.0))

    def conditioned_draw(p: Values, d: Past, rng: Generator) -> Any:
        m, parents, _ = np.broadcast_arrays(p.m, d.y[-1], d.mu[0])
        counts = np.zeros(parents.shape)
        for _ in range(_REDRAWS):
            again = (counts == 0) & (parents > 0)
            if not again.any():
                return counts
            left = {"y": parents[again], "mu": (m * parents)[again]}
            past = Past(lambda name, lag, left=left: left[name])  # type: ignore[misc]
            counts[again] = draw(Values({"m": m[again]}), past, rng)
        raise ValueError("m is so near 0 that hardly any generation survives")

    return replace(law, logp=conditioned_logp, draw=conditioned_draw)


def proportional_negative_binomial(means: tuple[str, ...], ratio: Callable[[Past], Any]) -> Law:
    """Return independent negative binomial counts with variance dispersion * ratio * mean."""

    def size(mean: Any, p: Values, d: Past) -> Any:
        return mean / (np.maximum(p.dispersion * ratio(d) - 1, 0.0) + 1e-10)

    def start(z: Any, d: Past) -> dict[str, float]:
        pairs = zip(z if len(means) > 1 else [z], means, strict=True)
        each = [_variance_to_mean(x, d[name][0], ratio(d)) for x, name in pairs]
        return {"dispersion": max(float(np.mean(each)), 1.05)}

    dispersion = Parameter("dispersion", 2.0, lower=1)
    return count_law("negative-binomial", size, means, parameters=dispersion, start=start)


def _variance_to_mean(z: Any, mean: Any, ratio: Any = 1.0) -> float:
    squares = np.square(z - mean) / np.where(mean > 0, mean * ratio, np.inf)
    return float(np.sum(squares) / max(np.count_nonzero(mean > 0), 1))
