"""Coverage for a logistic curve whose errors are serially correlated, simulated in plain NumPy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import clsebayes as cb
from comparisons.common import CHAINS, SEED, Run, command, markdown

TRUTH = pd.Series({"maximum": 100.0, "rate": 0.5, "midpoint": 10.0})
DEVIATION = 3.0
CURVE = cb.models.Regression("logistic")
WITH_ERRORS = cb.models.with_ar_errors(CURVE)


def autoregression(rho: float, shocks: np.ndarray) -> np.ndarray:
    """Return a stationary AR(1) of variance 1."""
    errors = shocks.copy()
    for k in range(1, len(errors)):
        errors[k] = rho * errors[k - 1] + np.sqrt(1 - rho**2) * shocks[k]
    return errors


def moving_average(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return errors that no AR(1) describes: the scaled sums of three t(5) shocks in a row."""
    return np.convolve(rng.standard_t(5, n + 2), np.ones(3), "valid") / np.sqrt(5)


ERRORS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "ar-0.5": lambda rng, n: autoregression(0.5, rng.normal(size=n)),
    "ar-0.8": lambda rng, n: autoregression(0.8, rng.normal(size=n)),
    "independent": lambda rng, n: rng.normal(size=n),
    "moving-average": moving_average,
}


def simulate(errors: str, n: int, number: int) -> pd.DataFrame:
    """Return one data set."""
    x, (maximum, rate, midpoint) = np.linspace(0, 20, n), TRUTH
    noise = ERRORS[errors](np.random.default_rng([SEED, n, number]), n)
    return pd.DataFrame(
        {"x": x, "y": maximum / (1 + np.exp(-rate * (x - midpoint))) + DEVIATION * noise}
    )


def posterior(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Return the credible intervals under default priors."""
    fit = cb.fit(WITH_ERRORS, data)
    options: dict[str, Any] = {"cores": 1, "progress": False, "groups": (), "rivals": False}
    tree = cb.sample(fit, seed=seed, **CHAINS, **options)
    return cb.credible_interval(tree, list(TRUTH.index))


METHODS: dict[str, Callable[[pd.DataFrame, int], pd.DataFrame]] = {
    "`qle`, no AR errors": lambda data, seed: cb.fit(CURVE, data).conf_int(kind="wald"),
    "`qle+serial`, no AR errors": lambda data, seed: cb.fit(CURVE, data).conf_int(kind="serial"),
    "`qle`": lambda data, seed: cb.fit(WITH_ERRORS, data).conf_int(kind="wald"),
    "`bayes-quasi`": posterior,
}


def measure(errors: str, n: int, method: str, count: int) -> dict[str, Any]:
    """Return the coverage of each parameter, with a failure as a miss, and the rate's width."""
    ends = np.full((count, len(TRUTH), 2), np.nan)
    for number in range(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cb.ClseBayesWarning)
            try:
                found = METHODS[method](simulate(errors, n, number), number)
            except cb.ClseBayesError:
                continue
        ends[number] = found.loc[TRUTH.index, ["lower", "upper"]]
    covered = (ends[..., 0] <= TRUTH.to_numpy()) & (TRUTH.to_numpy() <= ends[..., 1])
    shares = zip(TRUTH.index, covered.mean(axis=0), strict=True)
    return {
        "Errors": errors,
        "n": n,
        "Method": method,
        **{name: f"{100 * share:.1f}" for name, share in shares},
        "Width for rate": f"{np.nanmedian(np.diff(ends[:, 1])):.3f}",
        "Failed": int(np.isnan(ends).any(axis=(1, 2)).sum()),
    }


def report(run: Run) -> Iterator[str]:
    """Yield a table for each kind of error."""
    counts = {name: 500 if "bayes" in name else 1000 for name in METHODS}
    methods = [name for name in METHODS if run.posteriors or "bayes" not in name]
    for errors in run.choose(ERRORS):
        yield markdown(
            [
                measure(errors, n, method, 2 if run.quick else counts[method])
                for n in (30, 100)
                for method in methods
            ]
        )


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study."""
    command(report, __doc__, arguments, ERRORS)


if __name__ == "__main__":
    main()
