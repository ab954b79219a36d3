"""Situations that real data bring, each simulated in plain NumPy and fitted as a user would."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import signal

import clsebayes as cb
from comparisons.normal_limit import m3_cycle, path

AR = cb.models.ARMAX(1, 0)
BRANCHING = cb.models.GaltonWatson()
IMMIGRATION = cb.models.GaltonWatson(immigration=True)
COUNTS = cb.models.INGARCH(1, 0)
RICKER = cb.Model.from_formula("log(y) ~ log(y[-1]) + r * (1 - y[-1] / K)", {"r": 0.3, "K": 500})
CURVE = cb.Model.from_formula("y ~ A / (1 + exp(k * (mid - x)))", {"A": 90, "k": 0.4, "mid": 9})
LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
TREATED = cb.Model.from_formula(
    "y ~ (A + effect * treated) / (1 + exp((mid - age) / scale))",
    {"A": 190, "effect": 0, "mid": 700, "scale": 350},
)


@dataclass(frozen=True)
class Situation:
    """A way to simulate, the model that is fitted, and the parameter that is judged."""

    simulate: Callable[[Generator], Any]
    model: cb.Model
    name: str
    truth: float
    options: Mapping[str, Any] = field(default_factory=dict)


def filtered(slopes: list[float], n: int, rng: Generator, df: float = 0) -> np.ndarray:
    """Return an autoregression with unit innovations: stationary, or from 0 with a unit root."""
    early = 200 * (sum(slopes) < 1)
    errors = rng.standard_t(df, n + early) if df else rng.normal(size=n + early)
    return signal.lfilter([1], [1, *np.negative(slopes)], errors)[early:]


def autoregression(slopes: list[float], n: int, df: float = 0, drift: float = 0) -> Situation:
    """Return an autoregression about 10, fitted with one lag."""

    def simulate(rng: Generator) -> np.ndarray:
        return 10 + drift * np.arange(n) + filtered(slopes, n, rng, df)

    return Situation(simulate, AR, "ar1", slopes[0])


def noisy(slope: float, n: int, ratio: float) -> Situation:
    """Return an AR(1) seen through noise of `ratio` times the variance of its innovations."""

    def simulate(rng: Generator) -> np.ndarray:
        return 10 + 0.2 * (filtered([slope], n, rng) + ratio**0.5 * rng.normal(size=n))

    return Situation(simulate, AR, "ar1", slope)


def ricker(r: float, n: int, noise: float) -> Situation:
    """Return a Ricker process with log-normal errors in its steps and its observations."""

    def step(y: float, rng: Generator) -> float:
        return y * np.exp(r * (1 - y / 500) + 0.2 * rng.normal())

    def simulate(rng: Generator) -> np.ndarray:
        return np.array(path(step, 500.0, n, rng)) * np.exp(noise * rng.normal(size=n + 1))

    return Situation(simulate, RICKER, "r", r)


def inar(arrivals: float, survival: float, n: int, seen: float = 1) -> Situation:
    """Return an INAR(1), of which each case is seen with a probability."""

    def simulate(rng: Generator) -> np.ndarray:
        first = rng.poisson(arrivals / (1 - survival))
        cases = path(
            lambda y, rng: rng.binomial(y, survival) + rng.poisson(arrivals), first, n, rng
        )
        return rng.binomial(cases, seen)

    model = cb.models.INAR(1)
    return Situation(simulate, model, model.names[1], survival)


def poisson(level: float, slope: float, n: int, swing: float = 0, period: float = 12) -> Situation:
    """Return Poisson counts whose mean is linear in the last, with a season in its level."""

    def simulate(rng: Generator) -> list[int]:
        counts = [rng.poisson(level / (1 - slope))]
        for wave in np.sin(2 * np.pi * np.arange(1, n + 1) / period):
            counts.append(rng.poisson(level * (1 + swing * wave) + slope * counts[-1]))
        return counts

    return Situation(simulate, COUNTS, COUNTS.names[1], slope)


def branching(m: float, first: int, n: int, arrivals: float = 0) -> Situation:
    """Return a Galton-Watson process with Poisson offspring and immigration."""
    simulate = partial(path, lambda y, rng: rng.poisson(m * y + arrivals), first, n)
    return Situation(simulate, IMMIGRATION if arrivals else BRANCHING, "m", m)


def _sites(paths: list[Any]) -> pd.DataFrame:
    site = np.repeat(np.arange(len(paths)), len(paths[0]))
    return pd.DataFrame({"site": site, "y": np.concatenate(paths)})


def branching_sites(spread: float, count: int = 10) -> Situation:
    """Return Galton-Watson sites of 20 steps from 100, with m normal about 1.05."""

    def simulate(rng: Generator) -> pd.DataFrame:
        return _sites(
            [branching(m, 100, 20).simulate(rng) for m in rng.normal(1.05, spread, count)]
        )

    return Situation(simulate, BRANCHING, "m", 1.05, {"group": "site"})


def autoregressive_sites(spread: float) -> Situation:
    """Return ten AR(1) sites of 20 steps, with slope 0.5 and intercepts that differ."""

    def simulate(rng: Generator) -> pd.DataFrame:
        return _sites([2 * x + 0.2 * filtered([0.5], 21, rng) for x in rng.normal(1, spread, 10)])

    return Situation(simulate, AR, "ar1", 0.5, {"group": "site"})


def subjects(rng: Generator) -> pd.DataFrame:
    """Return 20 logistic curves whose asymptotes differ, half of them treated to no effect."""
    subject, age = np.repeat(np.arange(20), 7), np.tile([118, 484, 664, 1004, 1231, 1372, 1582], 20)
    mean = rng.normal(191, 31.5, 20)[subject] / (1 + np.exp((722 - age) / 344))
    columns = {"subject": subject, "age": age, "treated": subject % 2}
    return pd.DataFrame(columns | {"y": mean + rng.normal(0, 7.85, 140)})


def curve(rho: float, n: int) -> Situation:
    """Return a logistic curve with AR(1) errors of standard deviation 3."""
    x = np.linspace(0, 20, n)

    def simulate(rng: Generator) -> pd.DataFrame:
        errors = 3 * np.sqrt(1 - rho**2) * filtered([rho], n, rng)
        return pd.DataFrame({"x": x, "y": 100 / (1 + np.exp(0.5 * (10 - x))) + errors})

    return Situation(simulate, CURVE, "k", 0.5)


def fan(rng: Generator) -> pd.DataFrame:
    """Return a straight line whose errors grow with the covariate."""
    x = rng.exponential(size=100)
    return pd.DataFrame({"x": x, "y": 1 + x + (0.5 + 0.5 * x) * rng.normal(size=100)})


def trending(rise: float) -> Situation:
    """Return a line of 60 steps with a drift that it lacks, beside a covariate that drifts too."""

    def simulate(rng: Generator) -> pd.DataFrame:
        time = np.linspace(0, 1, 60)
        x = 3 * time + rng.normal(size=60)
        return pd.DataFrame({"x": x, "y": 1 + x + rise * time + rng.normal(size=60)})

    return Situation(simulate, LINE, "b", 1)


def slip(size: float) -> Situation:
    """Return a line of 40 rows, one of which is off by `size` standard deviations."""

    def simulate(rng: Generator) -> pd.DataFrame:
        x, errors = rng.normal(size=(2, 40))
        errors[rng.integers(40)] += size
        return pd.DataFrame({"x": x, "y": 1 + x + errors})

    return Situation(simulate, LINE, "b", 1)


def falling(rng: Generator) -> list[int]:
    """Return 30 generations from 100, in which the offspring's mean falls from 1.25 to 0.75."""
    counts = [100]
    for m in np.linspace(1.25, 0.75, 30):
        counts.append(rng.poisson(m * counts[-1]))
    return counts


def mistyped(rng: Generator) -> np.ndarray:
    """Return an AR(1) of 100 steps with slope 0.6, in which one value is off by 12."""
    values = 10 + filtered([0.6], 100, rng)
    values[rng.integers(100)] += 12
    return values


def returns(rng: Generator) -> np.ndarray:
    """Return 500 steps of a GARCH(1, 1) with t(4) innovations."""
    values, variance = [], 1.0
    for shock in rng.standard_t(4, 700) / np.sqrt(2):
        values.append(shock * np.sqrt(variance))
        variance = 0.05 + 0.1 * values[-1] ** 2 + 0.85 * variance
    return np.array(values[200:])


GARCH = cb.models.GARCH(1, 1)
SITUATIONS = {
    "inar": inar(2, 0.5, 200),
    "poisson": poisson(3, 0.7, 200),
    "branching": branching(1.2, 30, 30),
    "m3": Situation(partial(path, m3_cycle, 100, 45), cb.models.PCR("M3"), "K", 1e8),
    "equal-sites": branching_sites(0),
    "right-ar": autoregression([0.7], 100),
    "right-curve": curve(0, 40),
    "right-t3": autoregression([0.4], 150, df=3),
    # The models above are right and regular. Each below is wrong, or its estimate is not normal.
    **{f"slope-{a}-n{n}": autoregression([a], n) for a in (0.9, 0.97, 1) for n in (50, 200)},
    "critical-0.95-n50": branching(0.95, 20, 50, 1),
    "critical-0.99-n100": branching(0.99, 20, 100, 1),
    "drift": autoregression([1], 80, drift=0.1),
    "slow-ricker": ricker(0.15, 60, 0),
    **{f"noise-{x}-n{n}": noisy(0.7, n, x) for n in (30, 100) for x in (0.5, 1)},
    "noise-ricker": ricker(0.3, 100, 0.2),
    "under-reporting": inar(6, 0.7, 200, 0.5),
    "sites-0.02": branching_sites(0.02),
    "sites-0.05": branching_sites(0.05),
    "sites-ar": autoregressive_sites(0.1),
    "six-sites": branching_sites(0.03, 6),
    "subjects": Situation(subjects, TREATED, "effect", 0, {"group": "subject"}),
    "serial-n30": curve(0.5, 30),
    "serial-n100": curve(0.5, 100),
    "weak-lag": autoregression([0.4, 0.2], 150),
    "omitted-lag": autoregression([0.5, 0.3], 100),
    "odd-season": poisson(4, 0.4, 150, 0.5, 9.5),
    "omitted-season": poisson(5, 0.5, 120, 0.5),
    "fan": Situation(fan, LINE, "b", 1),
    "heavy-tails": Situation(returns, GARCH, GARCH.names[2], 0.85),
    "short": poisson(3, 0.7, 20),
    "falling-R": Situation(falling, BRANCHING, "m", 0.75),
    "trending-x": trending(3),
    "gross-error": slip(10),
    "mistyped": Situation(mistyped, AR, "ar1", 0.6),
}
KEPT_ASIDE = tuple(SITUATIONS)[1::2]
"""The thresholds were tuned without these. `docs/evidence/validation.md` names what they showed."""
