"""Likelihood fits and chains for the PCR model M3, started at the CLSE and elsewhere."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import clsebayes as cb
from comparisons import plain_pymc
from comparisons.common import CHAINS, Run, command, markdown, percent

TRUTH = {"K": 1e4, "S": 300, "alpha": 0.3}
DESIGN: dict[str, Any] = {"model": "pcr-m3", "truth": TRUTH, "n": 30, "initial": 100}
PARTS = ("fits", "chains")
FITS = {
    "The CLSE": "clse",
    "The model's own rule": "model",
    "A draw from the prior": "prior",
}
PLAIN = {
    "nutpie from the CLSE": "clse",
    "nutpie from PyMC's default": "default",
    "nutpie from draws of the prior": "prior",
}
# A loss of log-likelihood beyond this is another maximum, and not rounding.
TOLERANCE = 0.01
# At the default of 500, the few fits that run off would take most of the study's time.
ITERATIONS = 50


def maximise(data: Any, model: Any, rng: Any, start: str) -> dict[str, Any]:
    """Return the maximum of the likelihood that the solver finds from one kind of start."""
    if start == "clse":
        # Naming the start keeps `refit` from trying the model's own as well.
        fit = cb.fit(model, data, "clse")
        values = fit.params
    else:
        # This fit only carries the data to `refit`, which replaces every one of its values.
        fit = cb.fit(model, data, start=TRUTH)
        values = plain_pymc.draw_prior(rng) if start == "prior" else start
    found = cb.refit(fit, start=values, max_iter=ITERATIONS)
    if not found.converged:
        raise cb.ClseBayesError("The likelihood fit did not converge.")
    return {"estimate": {**found.params, "loglik": found.loglik}, "evaluations": found.evaluations}


def plain_chains(data: Any, model: Any, rng: Any, start: str) -> Any:
    """Return the posterior of the hand-written model from one kind of start."""
    values = cb.fit(model, data, "clse").params.to_dict() if start == "clse" else start
    return plain_pymc.sample(data, values, int(rng.integers(2**31)), **CHAINS)


def fit_rows(study: Any) -> Iterator[dict[str, Any]]:
    """Yield a row for each start, against the best maximum that any found on the same path."""
    found = study.replicates.isel(scenario=0)
    loglik = found["estimate"].sel(parameter="loglik").to_pandas()
    for label, loss in (loglik.max() - loglik).iterrows():
        evaluations = found["evaluations"].sel({"method": label})
        yield {
            "Start": label,
            "Failed": percent(loss.isna().mean(), len(loss)),
            "Lower maximum": percent((loss > TOLERANCE).mean(), len(loss)),
            "Lower by over 2": percent((loss > 2).mean(), len(loss)),
            "Median evaluations": f"{evaluations.median():.0f}",
        }


def chain_rows(study: Any) -> Iterator[dict[str, Any]]:
    """Yield a row for each way of sampling."""
    for label in study.replicates["method"].to_numpy():
        found = study.replicates.sel({"scenario": 0, "method": label})
        covered = study.measures["coverage_of_all"].sel({"method": label})
        count = found.sizes["replicate"]
        yield {
            "Sampling": label,
            "Failed or R-hat over 1.1": percent(float((~(found["r_hat"] <= 1.1)).mean()), count),
            "Diverged": percent(float((found["divergences"] > 0).mean()), count),
            "Median ESS": f"{found['ess_bulk'].median():.0f}",
            "Least coverage": percent(float(covered.min()), count),
        }


def report(run: Run) -> Iterator[str]:
    """Yield the table of the fits, and that of the chains."""
    methods: dict[str, Any]
    if "fits" in (run.only or PARTS):
        methods = {label: partial(maximise, start=x) for label, x in FITS.items()}
        fits = run.estimators("starts", **DESIGN, methods=methods, targets={"loglik": np.nan})
        yield markdown(list(fit_rows(fits)))
    if run.posteriors and "chains" in (run.only or PARTS):
        methods = {label: partial(plain_chains, start=x) for label, x in PLAIN.items()}
        if not run.quick:
            priors = {name: f"LogNormal{each}" for name, each in plain_pymc.PRIORS.items()}
            ours = {"method": "bayes-exact", "priors": priors, **CHAINS}
            methods = {"`cb.sample`": ours, **methods}
        study = run.chains("starts", **DESIGN, methods=methods, options=None)
        yield markdown(list(chain_rows(study)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables."""
    command(report, __doc__, arguments, PARTS)


if __name__ == "__main__":
    main()
