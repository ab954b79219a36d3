"""Coverage of grid and Wald intervals on persistent and short series, simulated in plain NumPy."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import clsebayes as cb
from comparisons.common import SEED, Run, command, markdown

Generator = np.random.Generator


@dataclass(frozen=True)
class Setting:
    """A process, the model fitted to it, and the true value of each quantity that is asked for."""

    draw: Callable[[Generator], Any]
    model: Any
    truth: Mapping[str, float]
    cov: str = "model"
    sets: int = 1000
    replicates: int = 399


def run_on(first: Sequence[float], n: int, step: Callable[[np.ndarray, int], float]) -> np.ndarray:
    """Return `n` values that begin with `first`, each later one being ``step(values, k)``."""
    values = np.empty(n)
    values[: len(first)] = first
    for k in range(len(first), n):
        values[k] = step(values, k)
    return values


def garch_errors(rng: Generator, n: int, truth: Sequence[float] = (0.05, 0.2, 0.75)) -> np.ndarray:
    """Return a GARCH(1, 1) that starts at its long-run variance."""
    omega, alpha, beta = truth
    errors, variance = rng.normal(size=n), omega / (1 - alpha - beta)
    for k in range(n):
        errors[k] *= np.sqrt(variance)
        variance = omega + alpha * errors[k] ** 2 + beta * variance
    return errors


ERRORS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "garch": garch_errors,
}


def autoregression(
    slopes: Sequence[float], n: int, errors: str = "normal", drift: float = 0.0, **options: Any
) -> Setting:
    """Return an AR about 10 that starts there, with `drift` added to its intercept."""
    order, intercept = len(slopes), 10 * (1 - sum(slopes)) + drift

    def draw(rng: Generator) -> np.ndarray:
        shocks = ERRORS[errors](rng, n)
        return run_on(
            [10.0] * order, n, lambda y, k: intercept + y[k - order : k] @ slopes[::-1] + shocks[k]
        )

    total = " + ".join(f"ar{lag + 1}" for lag in range(order))
    truth = {total: sum(slopes), "intercept": intercept}
    return Setting(draw, cb.models.ARMAX(order, 0), truth, **options)


def immigration(m: float, n: int) -> Setting:
    """Return a branching process from 20, with Poisson offspring and one immigrant a step."""
    return Setting(
        lambda rng: run_on([20], n, lambda y, k: rng.poisson(m * y[k - 1] + 1)),
        cb.models.GaltonWatson(immigration=True),
        {"m": m, "immigration": 1},
    )


def slow_ricker(rng: Generator) -> np.ndarray:
    """Return 50 logarithms of a population with r = 0.1 that starts at its capacity of 500."""
    shocks = 0.1 * rng.normal(size=50)
    return run_on(
        [np.log(500)], 50, lambda y, k: y[k - 1] + 0.1 * (1 - np.exp(y[k - 1]) / 500) + shocks[k]
    )


def armax(rng: Generator) -> pd.DataFrame:
    """Return 30 steps of an ARMAX(1, 1) with one input, after 50 that are dropped."""
    x, e = rng.normal(size=(2, 80))
    y = run_on([2.0], 80, lambda y, k: 1 + 0.5 * y[k - 1] + x[k] + e[k] + 0.3 * e[k - 1])
    return pd.DataFrame({"x": x[50:], "y": y[50:]})


def small_jump(rng: Generator) -> np.ndarray:
    """Return 150 steps of a SETAR(1) whose mean falls by one standard deviation at 0."""
    e = rng.normal(size=150)
    return run_on([1.0], 150, lambda y, k: 0.3 * y[k - 1] + (y[k - 1] <= 0) - 0.5 + e[k])


_RICKER = cb.Model.from_formula("y ~ y[-1] + r * (1 - exp(y[-1]) / K)", {"r": 0.2, "K": 400})
_FEWER: dict[str, Any] = {"sets": 300, "replicates": 199}
SETTINGS: dict[str, Callable[[], Setting]] = {
    **{
        f"ar-{slope:g}-{n}": partial(autoregression, [slope], n)
        for n in (50, 200)
        for slope in (0.9, 0.97, 1.0)
    },
    "ar-1-50-default": partial(autoregression, [1.0], 50, replicates=999),
    "drift-50": partial(autoregression, [1.0], 50, drift=0.2),
    "drift-200": partial(autoregression, [1.0], 200, drift=0.1),
    "t3-0.9-50": partial(autoregression, [0.9], 50, "t3"),
    "t3-1-50": partial(autoregression, [1.0], 50, "t3"),
    "garch-errors": partial(autoregression, [0.97], 50, "garch"),
    "counts-0.95-50": partial(immigration, 0.95, 50),
    "counts-0.99-100": partial(immigration, 0.99, 100),
    "ar2": partial(autoregression, [1.3, -0.32], 50),
    "ricker": lambda: Setting(slow_ricker, _RICKER, {"r": 0.1}, replicates=199),
    "armax": lambda: Setting(
        armax, cb.models.ARMAX(1, 1, covariates="x"), {"ar1": 0.5, "ma1": 0.3}, **_FEWER
    ),
    "garch": lambda: Setting(
        partial(garch_errors, n=200, truth=(0.2, 0.3, 0.5)),
        cb.models.GARCH(1, 1),
        {"alpha1": 0.3, "beta1": 0.5},
        **_FEWER,
    ),
    "small-jump": lambda: Setting(
        small_jump, cb.models.SETAR(1), {"low_intercept": 0.5, "low_ar1": 0.3}, **_FEWER
    ),
}


def intervals(setting: Setting, number: int) -> np.ndarray:
    """Return the ends on (kind, quantity, side) for one data set, or NaN."""
    data = setting.draw(np.random.default_rng([SEED, number]))
    options = {"cov": setting.cov, "replicates": setting.replicates, "seed": number}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ClseBayesWarning)
        try:
            fit = cb.fit(setting.model, data, backend="numba")
            found = [fit.derive([*setting.truth], 0.95, x, **options) for x in ("wald", "grid")]
        except cb.ClseBayesError:
            return np.full((2, len(setting.truth), 2), np.nan)
    return np.array([each[["lower", "upper"]] for each in found])


def measure(name: str, setting: Setting, count: int) -> Iterator[dict[str, Any]]:
    """Yield a row for each quantity. A data set with no interval counts as a miss."""
    ends = np.array([intervals(setting, number) for number in range(count)])
    for index, (quantity, truth) in enumerate(setting.truth.items()):
        lower, upper = ends[:, :, index].transpose(2, 0, 1)
        wald, grid = 100 * ((lower <= truth) & (truth <= upper)).mean(axis=0)
        widths = np.nanmedian(upper - lower, axis=0)
        yield {
            "Setting": name,
            "Quantity": quantity,
            "Sets": count,
            "Wald": f"{wald:.1f}",
            "Grid": f"{grid:.1f}",
            "Width": f"{widths[1] / widths[0]:.2f}",
            "Open": int(np.isinf(upper - lower)[:, 1].sum()),
            "None": int(np.isnan(lower[:, 1]).sum()),
        }


def report(run: Run) -> Iterator[str]:
    """Yield a table for each setting."""
    for name, build in run.choose(SETTINGS).items():
        setting = build()
        yield markdown(list(measure(name, setting, 2 if run.quick else setting.sets)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study."""
    command(report, __doc__, arguments, SETTINGS)


if __name__ == "__main__":
    main()
