"""A nuisance estimated early (A1) or from all steps (A2), and the two kinds of interval for K.

Each setting is one batch, so there is nothing for more workers to do.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import clsebayes as cb
from comparisons.common import SEED, Run, command, markdown, percent, spread

SETTINGS = {
    "M2": {"K": 1e6, "C": 0.2, "S": 1e5},
    "M3": {"K": 1e8, "S": 1e6, "alpha": 0.3},
}
SIZES = (50, 400)
FIRST = 25
INTERVALS = {"Accounting for it": "interval", "Given the nuisance": "interval_given_nuisance"}


def rows(variant: str, n: int, count: int) -> Iterator[dict[str, Any]]:
    """Yield a row for each scheme. All see the same paths, and a failure is a miss."""
    model, truth = cb.models.PCR(variant), SETTINGS[variant]
    paths = model.simulate(truth, n, initial=100, replicates=count, seed=[SEED, n])
    others = [name for name in truth if name != "K"]
    schemes = {
        "A1, frozen": cb.Nuisance(others, "frozen", n0=FIRST),
        "A1, updated": cb.Nuisance(others, "updated", n0=FIRST, every=(n - FIRST) // 5),
        "A2, final": cb.Nuisance(others, "final"),
    }
    for label, nuisance in schemes.items():
        fits = cb.fit_many(model, paths, nuisance=nuisance).sel(parameter="K")
        row: dict[str, Any] = {"Model": variant, "n": n, "Scheme": label}
        row["sd of K̂ / K, in 10⁻⁴"] = spread(1e4 * fits["estimate"].to_numpy() / truth["K"])
        for head, name in INTERVALS.items():
            lower, upper = fits[name].to_numpy().T
            row[head] = percent(np.mean((lower <= truth["K"]) & (truth["K"] <= upper)), count)
        yield row | {"Failed": int((~fits["converged"]).sum())}


def report(run: Run) -> Iterator[str]:
    """Yield the table."""
    sizes = SIZES[:1] if run.quick else SIZES
    yield markdown([row for x in SETTINGS for n in sizes for row in rows(x, n, run.paths)])


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments)


if __name__ == "__main__":
    main()
