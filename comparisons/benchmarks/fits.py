"""Point estimates with errors, beside lmfit, SciPy, arch and statsmodels."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import Row, agree, in_turn, python

import clsebayes as cb

M3 = cb.models.PCR("M3")
TRUTH = {"K": 1e8, "S": 1e6, "alpha": 0.3}
START = {"K": 8e7, "S": 2e6, "alpha": 0.4}


def m3_mean(size: Any, K: float, S: float, alpha: float) -> Any:
    saturated = np.maximum(size, S)
    return size * (1 + K / (K + saturated) * (1 + (S / saturated) ** alpha) / 2)


def m3(quick: bool) -> Iterator[Row]:
    import lmfit
    from scipy.optimize import curve_fit

    count = 100 if quick else 10_000
    paths = M3.simulate(TRUTH, 60, initial=100, replicates=count, seed=1).to_numpy().astype(float)
    start = lmfit.create_params(**{name: {"value": each, "min": 0} for name, each in START.items()})

    def by_lmfit(path: Any) -> list[float]:
        def residuals(p: Any) -> Any:
            return path[1:] - m3_mean(path[:-1], p["K"].value, p["S"].value, p["alpha"].value)

        return [each.value for each in lmfit.minimize(residuals, start).params.values()]

    def by_scipy(path: Any) -> Any:
        return curve_fit(m3_mean, path[:-1], path[1:], list(START.values()))[0]

    def single() -> Any:
        fit = cb.fit(M3, paths[0], "clse", start=START)
        return fit, fit.se()

    times, ((fit, se), theirs) = in_turn(3 if quick else 300, single, lambda: by_lmfit(paths[0]))
    agree("One M3 fit", fit.params, theirs, 0.01 * se)
    yield Row("One M3 fit with errors, n = 60", "`lmfit.minimize`", *times, 1.5)

    tenth = paths[: count // 10]
    (ours, slow, fast), (batch, first, second) = in_turn(
        1 if quick else 5,
        lambda: cb.fit_many(M3, paths, "clse", start=START),
        lambda: [by_lmfit(each) for each in tenth],
        lambda: [by_scipy(each) for each in paths],
    )
    for found in (first, second):
        agree("M3 fits", batch.estimate[: len(found)], found, 0.05 * batch.se[: len(found)])
    work = f"{count:,} such fits by `fit_many`"
    yield Row(work, "a loop of lmfit (a tenth, times 10)", ours, 10 * slow, 30)
    yield Row(work, "a loop of unbounded `curve_fit`", ours, fast, 4)


def garch(quick: bool) -> Iterator[Row]:
    from arch import arch_model

    model, start = cb.models.GARCH(1, 1), {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
    returns = model.simulate({"omega": 0.1, "alpha1": 0.12, "beta1": 0.8}, 2000, seed=1).to_numpy()

    def ours() -> Any:
        fit = cb.fit(model, returns, start=start)
        return fit, fit.se("hc0")

    def theirs() -> Any:
        fit = arch_model(returns, mean="Zero").fit(
            disp="off", starting_values=np.array([*start.values()]), backcast=np.mean(returns**2)
        )
        return fit.params, fit.std_err

    times, ((fit, se), (params, _)) = in_turn(2 if quick else 50, ours, theirs)
    agree("GARCH", fit.params, params, 0.02 * se)
    yield Row("GARCH(1,1) by QLE with robust errors, n = 2,000", "arch", *times, 3)


def arma(quick: bool) -> Iterator[Row]:
    from statsmodels.tsa.arima.model import ARIMA

    model = cb.models.ARMAX(1, 1)
    series = model.simulate({"intercept": 1, "ar1": 0.6, "ma1": 0.3}, 2000, seed=1).to_numpy()

    def ours() -> Any:
        fit = cb.fit(model, series)
        return fit, fit.se()

    def theirs() -> Any:
        fit = ARIMA(series, order=(1, 0, 1)).fit()
        return fit.params, fit.bse

    times, ((fit, se), (params, _)) = in_turn(2 if quick else 30, ours, theirs)
    agree("ARMA", fit.params.iloc[1:], params[1:3], 0.25 * se.iloc[1:])
    peer = "statsmodels ARIMA (exact likelihood, so another estimator)"
    yield Row("ARMA(1,1), n = 2,000, each from its own start", peer, *times, 15)


def command(quick: bool) -> Iterator[Row]:
    counts = cb.models.GaltonWatson().simulate({"m": 1.05}, 70, initial=30, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "counts.csv")
        counts.rename_axis("year").to_csv(file)
        times, (printed, _) = in_turn(
            1 if quick else 21,
            lambda: python(
                "-m", "clsebayes", "fit", str(file), "--model", "galton-watson", "--json"
            ),
            lambda: python("-c", "import pymc"),
        )
    harris = counts.iloc[1:].sum() / counts.iloc[:-1].sum()
    agree("The command", json.loads(printed)["parameters"]["m"]["estimate"], harris, 1e-9)
    yield Row(
        "`clsebayes fit` on a small file, whole process", '`python -c "import pymc"`', *times, 2
    )
