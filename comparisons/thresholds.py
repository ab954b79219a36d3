"""Coverage in a threshold autoregression, as the regimes differ less and less.

    python comparisons/thresholds.py [--sets N]

Each series has 150 steps of y = 0.4 y[-1] + e, plus a jump in the intercept where y[-1] > 0.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import clsebayes as cb
from comparisons.common import markdown

JUMPS = (0.0, 0.3, 0.6, 1.0, 2.0)
COEFFICIENTS = ["low_intercept", "low_ar1", "high_intercept", "high_ar1"]


def series(jump: float, rng: np.random.Generator) -> np.ndarray:
    """Return one series, after a burn-in."""
    y = np.zeros(200)
    for k in range(1, len(y)):
        y[k] = 0.4 * y[k - 1] + jump * (0.5 - (y[k - 1] > 0)) + rng.normal()
    return y[50:]


def coverage(jump: float, sets: int) -> pd.DataFrame:
    """Return the share of intervals that hold the truth, by method and parameter."""
    rng, hits = np.random.default_rng(1), []
    truth = pd.Series([jump / 2, 0.4, -jump / 2, 0.4, 0.0], [*COEFFICIENTS, "threshold"])
    for seed in range(sets):
        fit = cb.fit(cb.models.SETAR(1), series(jump, rng))
        tree = cb.sample(fit, draws=250, seed=seed, groups=(), rivals=False)
        tables = {
            "Wald": fit.conf_int(kind="wald"),
            "Default": fit.conf_int(replicates=199),
            "Posterior": cb.credible_interval(tree),
        }
        hits.append(pd.concat({x: truth.between(*y.T.values) for x, y in tables.items()}))
    return pd.concat(hits, axis=1).mean(axis=1).unstack(sort=False)


def main(arguments: list[str] | None = None) -> None:
    """Print the least coverage among the four coefficients, and that of the threshold."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=300)
    sets, rows = parser.parse_args(arguments).sets, []
    for jump in JUMPS:
        shares = coverage(jump, sets)
        row = {name: f"{x:.0%}" for name, x in shares[COEFFICIENTS].min(axis=1).items()}
        row["Threshold, posterior"] = f"{shares.loc['Posterior', 'threshold']:.0%}"
        rows.append({"Jump": jump} | row)
    print(markdown(rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.ClseBayesWarning)
    main()
