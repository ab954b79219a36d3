"""A posterior's responses as an observed variable of a PyMC model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from clsebayes.bayes import observations
from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.sampler.mixture import with_searched
from clsebayes.errors import OptionError
from clsebayes.models.evaluation.terms import Array

_OTHER_DATA = (
    "The lags, weights and calibration of a model from cb.to_pymc belong to the data of its fit. "
    "Fit the new data, or predict with fit.forecast(covariates=..., posterior=...)."
)


def observe(
    name: str,
    dims: tuple[str, ...],
    posterior: Posterior,
    data: Mapping[str, Array],
    unknowns: Any,
    terms: Callable[[Any, Mapping[str, Any]], Any],
) -> Any:
    """Add the variable to the present model, in which each of `data` has a container.

    `terms` gives the log-likelihood from the vector `unknowns`, of the parameters and any latent
    variables, and from the containers. Where those are no log densities the variable is one
    multivariate observation, so that PyMC has only their total. It is drawn given the observed
    past, by the same code as the group "posterior_predictive".
    """
    values = observations.observed(posterior)
    values = values[:, 0] if len(dims) == 1 else values
    pointwise = observations.is_pointwise(posterior) and not posterior.candidates
    support = values[0] if pointwise else values
    containers = [pm.modelcontext(None)[each] for each in data]
    inputs = [unknowns, pt.as_tensor(support), *containers]
    core = ",".join("nr"[: support.ndim])
    own = [f"(d{index})" if each.ndim else "()" for index, each in enumerate(containers)]

    def logp(value: Any, *given: Any) -> Any:
        # PyMC puts an axis of length 1 before each input, for each axis of the variable's size.
        vector, _, *rest = (x[(0,) * (x.ndim - y.ndim)] for x, y in zip(given, inputs, strict=True))
        found = terms(vector, dict(zip(data, rest, strict=True)))
        same = pt.all(pt.eq(value, values))
        return CheckAndRaise(ValueError, _OTHER_DATA)(found if pointwise else found.sum(), same)

    def random(vector: Array, _: Array, *given: Array, rng: Any = None, size: Any = None) -> Array:
        for now, fitted in zip(given, data.values(), strict=True):
            if not np.array_equal(np.ravel(now), fitted.ravel(), equal_nan=True):
                raise OptionError(_OTHER_DATA)
        theta = with_searched(posterior, np.reshape(vector, (1, -1)), rng)
        drawn = observations.predict(posterior, posterior.named(theta), rng)
        return drawn.reshape(values.shape)

    return pm.CustomDist(
        name,
        *inputs,
        logp=logp,
        random=random,
        signature=f"{','.join(['(p)', f'({core})', *own])}->({core})",
        dtype=values.dtype.name,
        class_name=posterior.likelihood.name.capitalize(),
        observed=values,
        dims=dims,
    )
