"""Differential equations: the optimum from poor starts, and coverage where the process is noisy.

    python comparisons/odes.py [--sets N]

The data are simulated by SciPy and by Gillespie's method, without the package.
"""

import argparse
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import clsebayes as cb
from comparisons.common import markdown

F = cb.Model.from_formula
PREDATION = {"u": "(a - b * v) * u", "v": "(d * u - c) * v"}
LYNX_HARE = {"a": 0.540159, "b": 0.0271654, "c": 0.796386, "d": 0.0236946}
LYNX_HARE |= {"u0": 34.6024, "v0": 5.84451}


def lotka_volterra(start: Mapping[str, float] = LYNX_HARE, **options: Any) -> cb.Model:
    """Return the model of the logs of hares and lynx."""
    means, bounds = ["log(hare) ~ log(u)", "log(lynx) ~ log(v)"], dict.fromkeys(start, (0, None))
    return F(means, start, odes=PREDATION, initial={"u": "u0", "v": "v0"}, bounds=bounds, **options)


def predation(z: np.ndarray, t: float, a: float, b: float, c: float, d: float) -> list[float]:
    """Return the rates of the same model, for SciPy."""
    return [(a - b * z[1]) * z[0], (d * z[0] - c) * z[1]]


def pelts(rng: np.random.Generator) -> pd.DataFrame:
    """Return 21 years like those of the Hudson's Bay Company."""
    *rates, u0, v0 = LYNX_HARE.values()
    path = odeint(predation, [u0, v0], t := np.arange(21.0), tuple(rates), rtol=1e-10, atol=1e-10)
    hare, lynx = (path * rng.lognormal(0, 0.22, path.shape)).T
    return pd.DataFrame({"t": t, "hare": hare, "lynx": lynx})


NERVE = {"a": 0.2, "b": 0.2, "c": 3.0}


def fitzhugh_nagumo(start: Mapping[str, float]) -> cb.Model:
    """Return an oscillator of which only the voltage is observed."""
    odes = {"V": "c * (V - V**3 / 3 + R)", "R": "-(V - a + b * R) / c"}
    return F("y ~ V", start, odes=odes, initial={"V": -1, "R": 1})


def voltages(rng: np.random.Generator) -> pd.DataFrame:
    """Return three of its cycles."""

    def rates(z: np.ndarray, t: float, a: float, b: float, c: float) -> list[float]:
        return [c * (z[0] - z[0] ** 3 / 3 + z[1]), -(z[0] - a + b * z[1]) / c]

    path = odeint(rates, [-1, 1], t := np.linspace(0, 30, 61), tuple(NERVE.values()), rtol=1e-10)
    return pd.DataFrame({"t": t, "y": path[:, 0] + rng.normal(0, 0.3, 61)})


def one_species(start: Mapping[str, float]) -> cb.Model:
    """Return Lotka and Volterra's model with the predator unobserved, and so of unit scale."""
    odes = {"u": "(a - v) * u", "v": "(d * u - c) * v"}
    return F(
        "log(hare) ~ log(u)",
        start,
        odes=odes,
        initial={"u": "u0", "v": "v0"},
        bounds=dict.fromkeys(start, (0, None)),
    )


class Case(NamedTuple):
    """A model by its start, the true values, and how to make its data."""

    model: Callable[[Mapping[str, float]], cb.Model]
    truth: Mapping[str, float]
    data: Callable[[np.random.Generator], pd.DataFrame]


CASES = {
    "Lotka-Volterra": Case(lotka_volterra, LYNX_HARE, pelts),
    "The same, prey alone": Case(
        one_species, {"a": 0.54, "c": 0.8, "d": 0.024, "u0": 35, "v0": 0.16}, pelts
    ),
    "FitzHugh-Nagumo, voltage alone": Case(fitzhugh_nagumo, NERVE, voltages),
}


def reached(case: Case, sets: int) -> float:
    """Return the share of starts within a factor of five that fit as well as the true start."""
    rng, model, hits = np.random.default_rng(1), case.model(case.truth), []
    for _ in range(sets):
        data = case.data(rng)
        start = {name: value * 5 ** rng.uniform(-1, 1) for name, value in case.truth.items()}
        hits.append(
            cb.fit(model, data, start=start).dispersion < 1.001 * cb.fit(model, data).dispersion
        )
    return float(np.mean(hits))


GROWTH = {"r": 0.3, "K": 300.0}
LOGISTIC = F("y ~ N", GROWTH, odes={"N": "r * N * (1 - N / K)"}, initial={"N": 20}, variance="mu")


def births_and_deaths(rng: np.random.Generator) -> pd.DataFrame:
    """Return 41 daily counts of a population with a birth rate of 0.4, and crowding."""
    size, time, counts = 20, 0.0, []
    while len(counts) < 41:
        birth, death = 0.4 * size, (0.1 + 0.3 * size / 300) * size
        time += rng.exponential(1 / (birth + death))
        counts += [size] * (min(int(time) + 1, 41) - len(counts))
        size += 1 if rng.random() < birth / (birth + death) else -1
    return pd.DataFrame({"t": np.arange(41.0), "y": counts})


def noisy_process(sets: int) -> pd.Series:
    """Return the coverage of each form, and how often the verdict turns from one to the other."""
    rng, rows = np.random.default_rng(1), []
    again = F(
        "y ~ N", GROWTH, odes={"N": "r * N * (1 - N / K)"}, initial={"N": "y[-1]"}, variance="mu"
    )
    for _ in range(sets):
        data, row = births_and_deaths(rng), {}
        for form, model in (("From the start", LOGISTIC), ("Restarted", again)):
            limits = cb.fit(model, data).conf_int(replicates=199)
            row |= {
                f"{form}, {x}": limits.loc[x, "lower"] < y < limits.loc[x, "upper"]
                for x, y in GROWTH.items()
            }
        remedies = cb.compare(LOGISTIC, data, ["qle"], seed=1).remedies.values()
        rows.append(
            row | {"The verdict restarts it": any("restarted" in x.change for x in remedies)}
        )
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.ClseBayesWarning)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=200)
    count = parser.parse_args().sets
    rates = {name: reached(case, count // 4) for name, case in CASES.items()}
    print(
        markdown([{"Model": x, "At the optimum": f"{y:.0%}"} for x, y in rates.items()]), end="\n\n"
    )
    print(markdown([{"Measure": x, "Share": f"{y:.0%}"} for x, y in noisy_process(count).items()]))
