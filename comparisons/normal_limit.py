"""How often `conditions` finds against a normal limit, on series simulated in plain NumPy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import clsebayes as cb
from comparisons.common import SEED, Run, command, markdown


class Setting(NamedTuple):
    """A way to simulate, the model to fit, and the parameter whose coverage is shown."""

    simulate: Callable[[Generator], Any]
    model: cb.Model
    name: str
    truth: float


def path(step: Callable[[Any, Generator], Any], first: float, n: int, rng: Generator) -> list[Any]:
    """Return `first` and `n` further values of a Markov chain."""
    values = [first]
    for _ in range(n):
        values.append(step(values[-1], rng))
    return values


def autoregression(slope: float, n: int, drift: float = 0, df: float | None = None) -> Setting:
    """Return an AR(1) about 10, with normal or t errors."""

    def step(y: float, rng: Generator) -> float:
        return 10 + drift + slope * (y - 10) + (rng.standard_t(df) if df else rng.normal())

    return Setting(partial(path, step, 10.0, n), cb.models.ARMAX(1, 0), "ar1", slope)


def branching(m: float, first: int, n: int, arrivals: float = 0) -> Setting:
    """Return a Galton-Watson process with Poisson offspring and immigration."""
    simulate = partial(path, lambda y, rng: rng.poisson(m * y + arrivals), first, n)
    return Setting(simulate, cb.models.GaltonWatson(immigration=bool(arrivals)), "m", m)


def m3_cycle(count: int, rng: Generator) -> int:
    """Return the molecules after one cycle of M3, with K = 1e8, S = 1e6 and alpha = 0.3."""
    level = max(count, 1e6)
    return count + rng.binomial(count, 1e8 / (1e8 + level) * (1 + (1e6 / level) ** 0.3) / 2)


def trend(rng: Generator) -> np.ndarray:
    """Return a straight line with independent errors."""
    return 0.1 * np.arange(50) + rng.normal(size=50)


def wandering_covariate(rng: Generator) -> pd.DataFrame:
    """Return a regression on a random walk that the errors do not move."""
    x = rng.normal(size=100).cumsum()
    return pd.DataFrame({"x": x, "y": x + rng.normal(size=100)})


SETTINGS = {
    "Random walk, n = 50": autoregression(1, 50),
    "Random walk, n = 200": autoregression(1, 200),
    "Random walk, t(3) errors, n = 200": autoregression(1, 200, df=3),
    "Drift 0.1, n = 50": autoregression(1, 50, 0.1),
    "Drift 0.1, n = 200": autoregression(1, 200, 0.1),
    "Drift 1, n = 50": autoregression(1, 50, 1),
    "Drift 1, n = 200": autoregression(1, 200, 1),
    "Slope 0.97, n = 200": autoregression(0.97, 200),
    "Slope 0.9, n = 50": autoregression(0.9, 50),
    "Counts, m = 0.99 and immigration 1, n = 100": branching(0.99, 20, 100, 1),
    "Slope 0.9, n = 200": autoregression(0.9, 200),
    "Slope 0.7, n = 50": autoregression(0.7, 50),
    "Slope 0.5, n = 50": autoregression(0.5, 50),
    "Slope 0.5, t(3) errors, n = 200": autoregression(0.5, 200, df=3),
    "Counts, m = 0.7 and immigration 3, n = 200": branching(0.7, 10, 200, 3),
    "Galton-Watson, m = 1.2 from 30, n = 30": branching(1.2, 30, 30),
    "Galton-Watson, m = 2 from 5, n = 15": branching(2, 5, 15),
    "M3, n = 45": Setting(partial(path, m3_cycle, 100, 45), cb.models.PCR("M3"), "K", 1e8),
    "Linear trend, n = 50": Setting(trend, cb.models.ARMAX(0, 0, covariates="step"), "step", 0.1),
    "Regression on a random walk, n = 100": Setting(
        wandering_covariate, cb.models.ARMAX(0, 0, covariates="x"), "x", 1
    ),
}


def measure(setting: Setting, count: int) -> dict[str, float]:
    """Return in per cent the verdicts on the worst parameter, and the Wald interval's coverage."""
    rng, found = np.random.default_rng(SEED), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ClseBayesWarning)
        for _ in range(count):
            fit = cb.fit(setting.model, setting.simulate(rng))
            verdicts = fit.conditions().table["CLT"]
            lower, upper = fit.conf_int(kind="wald").loc[setting.name]
            covered = lower <= setting.truth <= upper
            found.append([(verdicts == "against").any(), (verdicts == "for").all(), covered])
    return dict(zip(("Against", "For", "Wald coverage"), 100 * np.mean(found, axis=0), strict=True))


def report(run: Run) -> Iterator[str]:
    """Yield the table."""
    count = 2 if run.quick else 500
    yield markdown(
        [
            {"Series": name, **{k: f"{x:.1f}" for k, x in measure(each, count).items()}}
            for name, each in SETTINGS.items()
        ]
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study."""
    command(report, __doc__, arguments)


if __name__ == "__main__":
    main()
