"""Time clsebayes beside the tools that users run today, and check that the answers agree.

    python comparisons/benchmarks [--quick] [PART ...]

Run it on a machine that is doing nothing else. It needs the `test` extra.
"""

import argparse
import logging
import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def main() -> None:
    import curves
    import fits
    import hierarchies
    import mixed
    import posteriors
    import scaling
    import simulated
    import timing

    parts = {
        "m3": fits.m3,
        "garch": fits.garch,
        "dem": fits.exchange_rate,
        "arma": fits.arma,
        "var": fits.var,
        "grid": simulated.grids,
        "filter": simulated.filters,
        "mixed": mixed.beside_lme4,
        "smooth": curves.beside_mgcv,
        "ode": curves.beside_scipy,
        "ode-ess": curves.beside_numpyro,
        "ess": posteriors.effective_draws,
        "hierarchies": hierarchies.effective_draws,
        "posteriors": posteriors.study_of_posteriors,
        "compare": posteriors.default_compare,
        "command": fits.command,
        "workers": posteriors.two_workers,
    }
    tables = {
        "compiling": (simulated.HEADER, simulated.compiling),
        "scaling": (scaling.HEADER, scaling.lines),
    }
    names = [*parts, *tables]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(names)}")
    chosen = options.parts or names
    logging.disable(logging.INFO)

    if parts.keys() & chosen:
        print(timing.HEADER)
    for name in chosen:
        for row in parts[name](options.quick) if name in parts else ():
            print(row.markdown(), flush=True)
    for name, (header, lines) in tables.items():
        if name in chosen:
            print(f"\n{header}", *lines(options.quick), sep="\n")


if __name__ == "__main__":
    main()
