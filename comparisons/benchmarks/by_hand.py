"""The three posteriors of a default `compare` on a Galton-Watson path, written directly in PyMC.

Run with a file of counts, it prints their means and standard deviations.
"""

import json
import sys
from typing import Any

import numpy as np
import pymc as pm


def pseudo_model() -> pm.Model:
    """Return the quasi-posterior, whose data and spread are set for each use."""
    with pm.Model() as model:
        parents, children = pm.Data("parents", np.ones(2)), pm.Data("children", np.ones(2))
        m = pm.HalfCauchy("m", 10)
        spread = pm.math.sqrt(pm.Data("dispersion", 1.0) * parents)
        pm.Normal("counts", m * parents, spread, observed=children)
    return model


def pseudo_draws(model: pm.Model, counts: Any, robust: bool = False) -> Any:
    parents, children = counts[:-1], counts[1:]
    errors = children - children.sum() / parents.sum() * parents
    dispersion = (errors**2 / parents).sum() / (len(errors) - 1)
    if robust:
        dispersion = ((errors / (1 - parents / parents.sum())) ** 2).sum() / parents.sum()
    pm.set_data({"parents": parents, "children": children, "dispersion": dispersion}, model=model)
    return draws(model)


def draws(model: pm.Model) -> Any:
    result = pm.sample(
        model=model, chains=4, nuts_sampler="nutpie", progressbar=False, random_seed=1
    )
    return result["posterior"]["m"].to_numpy()


if __name__ == "__main__":
    counts = np.loadtxt(sys.argv[1])
    with pm.Model() as exact:
        pm.Poisson("counts", pm.HalfCauchy("m", 10) * counts[:-1], observed=counts[1:])
    shared = pseudo_model()
    found = [pseudo_draws(shared, counts), pseudo_draws(shared, counts, robust=True), draws(exact)]
    print(json.dumps([[each.mean(), each.std()] for each in found]))
