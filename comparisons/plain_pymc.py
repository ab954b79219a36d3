"""The PCR model M3 written by hand in PyMC, as one would without this package.

It is compiled once in each process, and every path is swapped in as data.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

PRIORS = {"K": (9.0, 2.0), "S": (6.0, 2.0), "alpha": (-1.0, 1.0)}
"""The mean and the standard deviation of each parameter's logarithm."""


@cache
def compiled() -> Any:
    """Return nutpie's form of the model, with the binomial likelihood."""
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        before = pm.Data("before", np.full(2, 100))
        copies = pm.Data("copies", np.full(2, 90))
        capacity, threshold, power = (pm.LogNormal(name, *x) for name, x in PRIORS.items())
        size = pm.math.maximum(before, threshold)
        chance = capacity / (capacity + size) * (1 + (threshold / size) ** power) / 2
        pm.Binomial("copied", before, chance, observed=copies)
    return nutpie.compile_pymc_model(model)


def draw_prior(rng: np.random.Generator) -> dict[str, float]:
    """Return one draw of the parameters."""
    return {name: rng.lognormal(*each) for name, each in PRIORS.items()}


def sample(data: Any, start: Mapping[str, float] | str, seed: int, **options: Any) -> Any:
    """Run nutpie from PyMC's "default" start, from draws of the "prior", or from given values."""
    import nutpie

    def point(seed: int) -> Any:
        values = draw_prior(np.random.default_rng(seed)) if isinstance(start, str) else start
        return np.log([values[name] for name in PRIORS])

    counts = np.asarray(data, dtype=int)
    model = compiled().with_data(before=counts[:-1], copies=np.diff(counts))
    if start != "default":
        # nutpie ignores `init_mean`, and has no other way to move the start without a compile.
        model = replace(model, initial_point_func=point)
    return nutpie.sample(
        model, seed=seed, cores=1, progress_bar=False, save_warmup=False, **options
    )
