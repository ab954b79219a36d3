"""Coverage of 95% Wald intervals in simulated paths of every built-in model.

Run ``python comparisons/family_coverage.py`` for a Markdown table of 2,000 paths a setting.
"""

import argparse
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import clsebayes as cb
from clsebayes.models.catalogue import CATALOGUE, Entry

METHODS = {"Default": ("qle", "model"), "CLSE": ("clse", "model"), "QLE, hc3": ("qle", "hc3")}
TARGET = (0.93, 0.97)
SURVIVING = "galton-watson, N_0 = 3, surviving"
SETTINGS = {
    SURVIVING: replace(CATALOGUE["galton-watson"], truth={"m": 1.5}, n=20, initial=3),
    "pcr-m3, n = 40": replace(CATALOGUE["pcr-m3"], n=40),
    **CATALOGUE,
    # The truth is on a corner of the mean, where the theory does not apply.
    "pcr-m3, S = N_0": replace(CATALOGUE["pcr-m3"], truth={"K": 1e4, "S": 100, "alpha": 0.3}, n=40),
}


def simulate(name: str, count: int, seed: int) -> Any:
    """Return `count` paths of a setting. Each setting has its own stream of random numbers."""
    stream = [seed, zlib.crc32(name.encode())]
    if name != SURVIVING:
        return SETTINGS[name].simulate(replicates=count, seed=stream)
    paths = SETTINGS[name].simulate(replicates=2 * count + 20, seed=stream)
    return paths[paths[:, -1].to_numpy() > 0][:count]


def measure(entry: Entry, paths: Any, method: str, cov: str) -> dict[str, tuple[float, int]]:
    """Return by parameter the share of all paths whose interval covers, and how many have none.

    A path without an interval counts as a miss. A searched parameter never has a Wald interval,
    and is left out.
    """
    model = entry.build()
    fits = cb.fit_many(model, paths, method, cov=cov)
    results = {}
    for each in model.parameters:
        if each.candidates is None:
            lower, upper = fits["interval"].sel(parameter=each.name).to_numpy().T
            truth = entry.truth[each.name]
            covered = np.mean((lower <= truth) & (truth <= upper))
            results[each.name] = (float(covered), int(np.isnan(lower + upper).sum()))
    return results


def rows(name: str, count: int, seed: int) -> list[list[str]]:
    """Return the cells of a setting's rows, one row for each parameter."""
    entry, paths = SETTINGS[name], simulate(name, count, seed)
    columns = [measure(entry, paths, *how) for how in METHODS.values()]
    table = []
    for parameter, (default, _) in columns[0].items():
        shares = [f"{100 * each[parameter][0]:.1f}" for each in columns]
        if not TARGET[0] <= default <= TARGET[1]:
            shares[0] = f"**{shares[0]}**"
        failures = " / ".join(str(each[parameter][1]) for each in columns)
        truth = f"{parameter} = {entry.truth[parameter]:g}"
        table.append([name, str(entry.n), truth, *shares, failures])
    return table


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help="names of settings; by default, all")
    parser.add_argument("--quick", action="store_true", help="2 paths, to check that it runs")
    parser.add_argument("--paths", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.settings if name not in SETTINGS]:
        parser.error(f"unknown setting {unknown[0]!r}; choose from {list(SETTINGS)}")
    if options.paths < 1 or options.seed < 0:
        parser.error("--paths must be above 0, and --seed must not be negative")
    count = 2 if options.quick else options.paths
    print(
        f"Coverage in % of 95% intervals in {count:,} paths, seed {options.seed}; the Monte Carlo "
        f"error is {100 * np.sqrt(0.95 * 0.05 / count):.1f}. The default is the QLE with the model "
        f"covariance, in bold outside {TARGET[0]:.0%} to {TARGET[1]:.0%}. A failure is a path with "
        "no interval, and counts as a miss.\n"
    )
    print(f"| Setting | n | Truth | {' | '.join(METHODS)} | Failures |")
    print("|---|---:|---|" + "---:|" * (len(METHODS) + 1))
    for name in options.settings or SETTINGS:
        for cells in rows(name, count, options.seed):
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
