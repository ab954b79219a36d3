"""Coverage beside a smooth term, and of an epidemic's R(t), on data simulated without the package.

python comparisons/smooths.py [--sets N] [PART ...]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, optimize, stats

import clsebayes as cb
from comparisons.common import markdown

F = cb.Model.from_formula
CONFOUNDED = F("y ~ exp(a + b * x + s(day))", {"a": 3, "b": 0}, variance="mu")
LAGGED = F("y ~ a + b * y[-1] + s(step)", {"a": 0, "b": 0})
LAGS = np.arange(1, 16)
WEIGHTS = np.diff(stats.gamma(4.5, scale=1.05).cdf(np.r_[0, LAGS + 0.5]))
SERIAL_INTERVAL = pd.Series(WEIGHTS / WEIGHTS.sum(), LAGS)
DAYS = np.arange(100)
RATES = {
    "wave": np.exp(0.05 + 0.35 * np.sin(2 * np.pi * DAYS / 60)),
    "step": 1.5 - 0.7 * (DAYS >= 40),
}


def counts(mean: Any, size: float, rng: np.random.Generator) -> Any:
    """Return negative binomial counts, which are Poisson's at an infinite size."""
    return rng.poisson(mean * (rng.gamma(size, 1 / size, np.shape(mean)) if size < np.inf else 1))


def confounded(strength: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return a year of counts with log mean 3 + 0.05 x + f(day), where x follows f.

    Their variance is 2.5 times the mean.
    """
    day = np.arange(365)
    f = 0.6 * np.sin(2 * np.pi * day / 365) + 0.4 * np.sin(2 * np.pi * day / 90)
    x = strength * f / f.std() + rng.normal(size=365)
    mean = np.exp(3 + 0.05 * x + f)
    return pd.DataFrame({"day": day, "x": x, "y": rng.negative_binomial(mean / 1.5, 0.4)})


def lagged(height: float, rng: np.random.Generator) -> np.ndarray:
    """Return 300 steps of y = 0.6 y[-1] + f(step) + e, where f has two waves of this height."""
    y = np.zeros(301)
    for k in range(1, 301):
        y[k] = 0.6 * y[k - 1] + height * np.sin(2 * np.pi * k / 150) + rng.normal()
    return y


def by_reml(y: np.ndarray, x: np.ndarray, day: np.ndarray, quasi: bool) -> tuple[float, float]:
    """Return x's coefficient and its error beside 30 P-splines, by plain REML."""
    knots = day.min() + np.ptp(day) / 27 * np.arange(-3.0, 31)
    design = np.column_stack([x, interpolate.BSpline.design_matrix(day, knots, 3, True).toarray()])
    differences = np.diff(np.eye(31)[1:], 2, axis=0)
    linear = np.log(y + 0.5) if quasi else y
    for _ in range(6 if quasi else 1):
        weights = np.exp(linear) if quasi else np.ones(len(y))
        z = linear + (y - weights) / weights if quasi else y
        gram, cross = design.T * weights @ design, design.T @ (weights * z)

        def solved(log: float, gram=gram, cross=cross, total=weights @ z**2) -> tuple[Any, ...]:
            matrix = gram + np.exp(log) * differences.T @ differences
            estimate = np.linalg.solve(matrix, cross)
            scale = (total - estimate @ cross) / (len(y) - 3)
            loss = (len(y) - 3) * np.log(scale) + np.linalg.slogdet(matrix)[1] - 28 * log
            return loss, estimate, np.sqrt(scale * np.linalg.inv(matrix)[0, 0])

        best = optimize.minimize_scalar(lambda log: solved(log)[0], bounds=(-6, 16)).x
        _, estimate, error = solved(best)
        linear = design @ estimate
    return estimate[0], error


def parameter(kind: str, size: float, sets: int, posteriors: int = 0) -> dict[str, float]:
    """Return the coverage of b by default and by plain REML, and the ratio of their widths."""
    rng, rows = np.random.default_rng(1), []
    for at in range(sets):
        if kind == "confounding":
            data, truth = confounded(size, rng), 0.05
            fit, (plain, error) = (
                cb.fit(CONFOUNDED, data),
                by_reml(*data[["y", "x", "day"]].T.values, True),
            )
        else:
            y, truth = lagged(size, rng), 0.6
            fit, (plain, error) = cb.fit(LAGGED, y), by_reml(y[1:], y[:-1], np.arange(300.0), False)
        lower, upper = fit.conf_int().loc["b"]
        row = {"REML": abs(plain - truth) < 1.97 * error, "Default": lower < truth < upper}
        if at < posteriors:
            tree = cb.sample(fit, draws=300, chains=2, seed=at, groups=(), cores=1)
            row["Posterior"] = truth == np.clip(truth, *cb.credible_interval(tree).loc["b"])
        rows.append(row | {"Width": (upper - lower) / (2 * 1.97 * error)})
    return pd.DataFrame(rows).astype(float).mean().to_dict()


def epidemic(
    rates: np.ndarray, size: float, rng: np.random.Generator, first: int = 20
) -> np.ndarray:
    """Return daily cases that descend from those of the first day."""
    cases = np.r_[np.zeros(len(LAGS)), first, np.zeros(len(rates) - 1)]
    for day in range(1, len(rates)):
        cases[day + len(LAGS)] = counts(
            rates[day] * cases[day : day + len(LAGS)][::-1] @ SERIAL_INTERVAL, size, rng
        )
    return cases[len(LAGS) :]


def reproduction(shape: str, size: float, sets: int, first: int = 20) -> dict[str, float]:
    """Return how R's band covers and errs from the eighth day on, beside Cori's weekly window."""
    rng, truth, rows = np.random.default_rng(1), RATES[shape][7:], []
    model = cb.models.Renewal(SERIAL_INTERVAL)
    while len(rows) < sets:
        if (cases := epidemic(RATES[shape], size, rng, first))[-20:].sum() < 20:
            continue
        band = cb.fit(model, cases).derive("R").loc[7:]
        infectious = np.convolve(cases, np.r_[0, SERIAL_INTERVAL])[:100]
        total, exposure = (np.convolve(x, np.ones(7))[7:100] for x in (cases, infectious))
        cori = stats.gamma(1 + total, scale=1 / (0.2 + exposure))
        held = (band["lower"] < truth) & (truth < band["upper"])
        rows.append(
            {
                "Days": held.mean(),
                "Last day": held.iloc[-1],
                "Cori": np.mean(np.abs(cori.cdf(truth) - 0.5) < 0.475),
                "Error": np.mean((band["estimate"] - truth) ** 2),
                "Cori's error": np.mean((cori.mean() - truth) ** 2),
            }
        )
    means = pd.DataFrame(rows).mean().to_dict()
    return means | {name: np.sqrt(means[name]) for name in ("Error", "Cori's error")}


def _shown(row: dict[str, float]) -> dict[str, str]:
    plain = ("Width", "Error", "Cori's error")
    return {name: f"{x:.3g}" if name in plain else f"{x:.0%}" for name, x in row.items()}


def parameters(sets: int) -> Iterator[dict[str, str]]:
    for kind, sizes in (("confounding", (0, 1, 3)), ("lag, waves", (0, 0.5, 2))):
        for size in sizes:
            yield {"Setting": f"{kind} of {size}"} | _shown(parameter(kind, size, sets, sets // 8))


def epidemics(sets: int) -> Iterator[dict[str, str]]:
    for shape in RATES:
        for name, size in (("Poisson", np.inf), ("size 20", 20), ("size 5", 5)):
            yield {"R": shape, "Counts": name} | _shown(reproduction(shape, size, sets // 2))


PARTS: dict[str, Callable[[int], Iterator[dict[str, str]]]] = {
    x.__name__: x for x in (parameters, epidemics)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.ClseBayesWarning)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=" or ".join(PARTS))
    parser.add_argument("--sets", type=int, default=400)
    options = parser.parse_args()
    for part in options.parts:
        print(markdown(list(PARTS[part](options.sets))), end="\n\n")
