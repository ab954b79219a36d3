"""Run `compare` at its defaults on every built-in model, and on the real series that they fit.

    python comparisons/every_model.py [--data FOLDER] [--seed N] [NAME ...]

Each line gives the worst R-hat of a case's posteriors, and the stated reason for any method that
failed or is unsound. The real series are run if FOLDER holds the reference data. The exit status
is 1 if a case raised an error, or if a method fell short without saying why.
"""

import argparse
import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import clsebayes as cb
from clsebayes.models.catalogue import CATALOGUE, build


def table(path, response):
    """Return a reader of one file, with the options that name its response."""
    return lambda folder: (cb.read_table(folder / path), {"response": response})


def lynx(folder):
    counts = cb.read_table(folder / "timeseries/lynx.csv").set_index("year")["count"]
    return np.log10(counts), {}


def posteriordb(name):
    return lambda folder: (json.loads((folder / f"posteriordb/{name}.json").read_text())["y"], {})


CRANE = table("populations/whooping_crane.csv", "count")
ROBIN = table("populations/black_robin.csv", "count")
RETURNS = table("garch/dem2gbp.csv", "ret")
CAMPY = table("counts/campy.csv", "count")
POLIO = table("counts/polio.csv", "count")

REAL = {
    "crane": ("galton-watson", CRANE),
    "crane-immigration": ("galton-watson-immigration", CRANE),
    "robin": ("galton-watson", ROBIN),
    "robin-beverton-holt": ("beverton-holt", ROBIN),
    "robin-ricker": ("ricker", ROBIN),
    "dem2gbp": ("garch-constant-mean", RETURNS),
    "campy": ("ingarch", CAMPY),
    "campy-inar": ("inar", CAMPY),
    "polio": ("inar", POLIO),
    "polio-ingarch": ("ingarch", POLIO),
    "lynx": ("setar(2, delay=2)", lynx),
    "lynx-ar": ("armax(2, 0)", lynx),
    "gas-furnace": ("armax(2, 1, covariates=gas_rate)", table("timeseries/gas_furnace.csv", "co2")),
    "posteriordb-garch": ("garch-constant-mean", posteriordb("garch")),
    "posteriordb-arma": ("armax", posteriordb("arma")),
}


def simulated(name, seed):
    return build(name), CATALOGUE[name].simulate(seed=seed), {}


def real(name, folder):
    model, read = REAL[name]
    return build(model), *read(folder)


def cases(folder, seed):
    """Return by name a function that gives the model, the data and the options."""
    found = {name: partial(simulated, name, seed) for name in CATALOGUE}
    return found | ({name: partial(real, name, folder) for name in REAL} if folder else {})


def run(name, case, seed):
    """Print the line of one case, and return whether it passed."""
    began = time.perf_counter()
    try:
        model, data, options = case()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cb.ClseBayesWarning)
            result = cb.compare(model, data, seed=seed, **options)
    except Exception as error:
        print(f"{name:<32} ERROR {type(error).__name__}: {error}", flush=True)
        return False
    methods = result.intervals[["status", "reason", "r_hat"]].to_dataframe()
    short = methods[(methods["status"] != "ok") | (methods["r_hat"] >= 1.01)]
    causes = ", ".join(dict.fromkeys(each.cause for each in result.findings if each.alarm))
    print(
        f"{name:<32} R-hat {methods['r_hat'].max():.3f}  {len(methods) - len(short)} of "
        f"{len(methods)} sound  {time.perf_counter() - began:4.0f} s  {causes}".rstrip()
    )
    for method, row in short.iterrows():
        print(f"    {method} ({row['status']}): {row['reason'] or 'NO REASON GIVEN'}")
    sys.stdout.flush()
    # A reason that begins with the name of an exception is a crash, and no explanation.
    return not short["reason"].str.match(r"$|\w+(?:Error|Exception): ").any()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="the cases to run; all if none")
    parser.add_argument("--data", type=Path, help="the folder of reference data")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)
    known = cases(options.data, options.seed)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"{unknown[0]!r} is no case, or needs --data. Choose from {', '.join(known)}.")
    passed = [run(name, known[name], options.seed) for name in options.names or known]
    print(f"{sum(passed)} of {len(passed)} cases have R-hat below 1.01 or a stated reason.")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
