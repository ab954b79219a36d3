"""How often a posterior at the default settings fails its diagnostics, on each built-in example.

    python comparisons/diagnostics_rate.py [--runs N] [--likelihood NAME] [NAME ...]

Each run has its own simulated data and its own chains. An error counts as a failure.
"""

import argparse
import warnings
from collections.abc import Sequence

import clsebayes as cb
from clsebayes.models.catalogue import CATALOGUE


def failure(name: str, seed: int, likelihood: str, calibration: str | None) -> str:
    """Return why one posterior fails, or an empty string."""
    entry = CATALOGUE[name]
    options = {"calibration": calibration, "groups": (), "rivals": False, "cores": 1}
    with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
        try:
            fit = cb.fit(entry.build(), entry.simulate(seed=seed))
            return cb.diagnose(cb.sample(fit, likelihood, seed=seed, **options)).reason
        except cb.ClseBayesError as error:
            return str(error)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print a row for each model, with the first reason for a failure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CATALOGUE), metavar="NAME")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--likelihood", default="quasi")
    parser.add_argument("--calibration")
    options = parser.parse_args(arguments)
    print("| Model | Failed | First reason |\n|---|---|---|")
    for name in options.names:
        seeds = range(1, options.runs + 1)
        reasons = [failure(name, x, options.likelihood, options.calibration) for x in seeds]
        failed = list(filter(None, reasons))
        print(f"| {name} | {len(failed)} of {options.runs} | {''.join(failed[:1])} |", flush=True)


if __name__ == "__main__":
    main()
