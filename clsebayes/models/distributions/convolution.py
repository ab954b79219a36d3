"""The mass of a sum of many independent small counts, at a cost that does not grow with it.

A direct convolution has as many terms as the count, to the power of the number of parts. Here the
law is tilted by exp(u x) until its mean is the observed count, which changes the mass by a known
factor. The tilted mass is then read off its characteristic function by the trapezoid rule. That
rule errs only by the tilted masses one period away, ten standard deviations out, and a few dozen
nodes hold all of the function that is above rounding, whether the count is 3 or 1e9.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from clsebayes.graph.operations import sum_over

Table = Mapping[int, Any]
"""The probability of each value of one count. The smallest value is 0."""

Parts = Sequence[tuple[Any, Table]]
"""How many independent counts are drawn from each table."""

_DEVIATIONS = 10
_JUMPS = 14
_GRID = 12
_MOST_NODES = 2048
FEW = 128


def tilt(table: Table, u: Any) -> dict[int, Any]:
    """Return the table with probabilities proportional to p_k exp(u k)."""
    weights = {k: each * np.exp(k * u) if k else each for k, each in table.items()}
    total = sum(weights.values())
    return {k: each / total for k, each in weights.items()}


def moments(table: Table) -> tuple[Any, Any]:
    """Return the mean and the variance of one count."""
    mean = sum(k * each for k, each in table.items() if k)
    return mean, sum(each * np.square(k - mean) for k, each in table.items())


def log_generating(table: Table, u: Any) -> Any:
    """Return the log of the sum of p_k exp(u k)."""
    change = sum(each * np.expm1(k * u) for k, each in table.items() if k)
    return _log_of(sum(each * np.exp(k * u) for k, each in table.items()), change)


def _tilted_moments(parts: Parts, rate: Any, u: Any) -> tuple[Any, Any]:
    mean = variance = rate * np.exp(u)
    for number, table in parts:
        each = moments(tilt(table, u))
        mean, variance = mean + number * each[0], variance + number * each[1]
    return mean, variance


def newton_step(target: Any, parts: Parts, rate: Any, u: Any) -> Any:
    """Move the tilt `u` towards the one at which the sum has the mean `target`."""
    mean, variance = _tilted_moments(parts, rate, u)
    return u + np.minimum(np.maximum((target - mean) / (variance + 1e-100), -0.05), 0.05)


def find_tilt(target: Any, parts: Parts, rate: Any) -> Any:
    """Return the tilt at which the sum has the mean `target`, rounded so that it has no slope."""
    widest = max(max(table) for _, table in parts)
    like = target - _tilted_moments(parts, rate, 0.0)[0]
    u, width = -40.0, 40 + min(40, 300 / widest)
    for _ in range(3):
        width /= _GRID

        def short(j: Any, u: Any = u, width: float = width) -> Any:
            mean = _tilted_moments(parts, rate, u + (j + 1) * width)[0]
            return np.where(mean < target, 1.0, 0.0)

        u = u + width * sum_over(short, _GRID - 1, like)
    u = u + width / 2
    for _ in range(2 if widest == 1 else 4):
        u = newton_step(target, parts, rate, u)
    return np.floor(u * 2.0**40) / 2.0**40


def nodes_for(table: Mapping[int, float]) -> int:
    """Return how many nodes hold the characteristic function of any number of such counts.

    A table that is nearly confined to a lattice has side peaks, and needs more.
    """
    values = np.array(list(table)) // np.gcd.reduce(list(table))
    chances = np.array(list(table.values()))
    angles = np.linspace(0, np.pi, 128 * values.max() + 1)[1:]
    modulus = np.abs(np.exp(1j * angles[:, None] * values) @ chances)
    fading = 30 / -np.log(np.clip(modulus, 1e-9, 1 - 1e-15))
    variance = chances @ (values - chances @ values) ** 2
    period = _DEVIATIONS * np.sqrt(fading * variance) + _JUMPS * values.max()
    return int(min(np.max(angles * period) / np.pi + 8, _MOST_NODES))


def log_mass(count: Any, parts: Parts, rate: Any = 0.0, nodes: int = 32) -> Any:
    """Return the log mass of the sum of `parts` and of a Poisson count with mean `rate`.

    The default `nodes` suits tables of 0 and 1; see `nodes_for`.
    """
    values = [k for _, table in parts for k in table]
    span = int(np.gcd.reduce(values))
    u = find_tilt(count, parts, rate)
    factor = rate * np.expm1(u) - u * count
    for number, table in parts:
        factor = factor + number * log_generating(table, u)
    tilted = [(number, tilt(table, u)) for number, table in parts]
    arrivals = rate * np.exp(u)
    reach = _DEVIATIONS * np.sqrt(_tilted_moments(parts, rate, u)[1] + 1e-12)
    half = np.ceil((reach + _JUMPS * max(values)) / (2 * span))
    period = span * (2 * half + 1)

    def node(index: Any) -> Any:
        # Tables on a lattice repeat their peak `span` times around the circle.
        j, peak = index % nodes, 2 * np.pi * np.floor(index / nodes) / span
        angle = 2 * np.pi * j / period
        size = -2 * arrivals * np.square(np.sin((angle + peak) / 2))
        phase = arrivals * np.sin(angle + peak) - angle * count
        if span > 1:
            phase = phase - peak * np.remainder(count, span)
        for number, table in tilted:
            drop = sum(2 * w * np.square(np.sin(k * angle / 2)) for k, w in table.items() if k)
            real, imaginary = 1 - drop, sum(w * np.sin(k * angle) for k, w in table.items() if k)
            square = np.square(imaginary)
            size = size + number / 2 * _log_of(np.square(real) + square, square - drop * (2 - drop))
            turn = np.arctan(imaginary / (real + 1e-100)) + np.where(real < 0, np.pi, 0.0)
            phase = phase + number * turn
        return np.where(j <= half, np.where(j > 0, 2.0, 1.0), 0.0) * np.exp(size) * np.cos(phase)

    total = sum_over(node, nodes * span, factor)
    possible = (total > 1e-9) & (count >= 0)
    return np.where(possible, factor + np.log(np.maximum(total, 1e-9) / period), -np.inf)


def log_mass_of_few(count: Any, number: Any, chance: Any, rate: Any) -> Any:
    """Return that of a binomial and a Poisson count by the direct sum, which is faster if short.

    `count` and `number` are arrays, of which one is below `FEW` at each observation.
    """
    chance, rate = np.minimum(np.maximum(chance, 1e-300), 1 - 1e-16), np.maximum(rate, 1e-300)
    size = max(16, 2 ** int(np.minimum(count, number).max()).bit_length())
    kept = np.arange(size).reshape(-1, *[1] * np.ndim(count))
    ways = special.gammaln(number + 1) - special.gammaln(kept + 1)
    ways = ways - special.gammaln(number - kept + 1) - special.gammaln(count - kept + 1)
    odds = np.log(chance) - np.log1p(-chance) - np.log(rate)
    rest = number * np.log1p(-chance) + count * np.log(rate) - rate
    return np.log(
        sum_over(lambda j: np.exp(np.maximum(ways, -1e300) + j * odds + rest), size, rest)
    )


def _log_of(value: Any, less_one: Any) -> Any:
    """Return log(value) to full precision, given also value - 1."""
    near = np.log1p(np.maximum(less_one, -0.5))
    return np.where(less_one > -0.5, near, np.log(np.maximum(value, 1e-300)))
