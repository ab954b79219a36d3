"""Errors that are uncorrelated but dependent: products of neighbours (section 2.1)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.errors import ModelError, OptionError
from clsebayes.models.distributions.laws import Law, stated_variance
from clsebayes.models.evaluation.scope import Past, Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model, simulate_columns
from clsebayes.models.parts.wrapping import check_plain
from clsebayes.models.simulation import Request


def with_product_errors(model: Model) -> Model:
    """Return `model` with the errors eps_{k-1} eps_k of section 2.1, times sqrt(phi V_k).

    The eps are independent with mean 0 and variance 1, so the errors are martingale differences
    and the mean is unchanged. Their conditional variance is phi V_k eps_{k-1}^2. That cannot serve
    as a weight: eps_{k-1} is the last error divided by eps_{k-2}, a recursion that never forgets
    eps_0 or an error in the parameters. So V_k stays the variance given the covariates alone.

    The "model" covariance holds where neither moment reads the past of the response, since a_k is
    then independent of eps_{k-1}. Otherwise only "hc0" to "hc3" hold, and a fit warns. The result
    has no exact distribution. A simulation draws eps as "normal" or "student-t", eps_0 included.

    Parameters
    ----------
    model
        The model whose errors are replaced.

    Returns
    -------
    Model
        With the same parameters, mean and stated variance.

    Examples
    --------
    The errors are uncorrelated, so the estimate is still right, though their sizes cluster.

    >>> import clsebayes as cb
    >>> model = cb.models.with_product_errors(cb.Model.from_formula("y ~ level", {"level": 0}))
    >>> data = model.simulate({"level": 2}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'level': 2.0}
    >>> bool((data - 2).abs().autocorr() > 0.2)
    True
    """
    check_plain(model, "with_product_errors")
    if model._traits.simulator is not None or model.nonnegative:
        raise ModelError(
            f"Product errors need a continuous, fully observed model, not {model.name}."
        )
    structure = model._structure
    feedback = any(
        lag and name in (*model.response, *structure.errors)
        for each in structure.reads.values()
        for name, lag in each.series
    )

    def simulator(request: Request) -> Mapping[str, Array]:
        if request.law.name not in ("normal", "student-t"):
            raise OptionError("Product errors are drawn with law='normal' or 'student-t'.")
        law = _product_law(model, request)
        return simulate_columns(model, replace(request, law=law))

    def doubts(p: Values, terms: Terms) -> list[str]:
        found = list(model._traits.doubts(p, terms))
        return found + feedback * [
            "With product errors the size of the next error depends on the last response, which "
            "the model reads too, so the model-based errors are too small. Use cov='hc3'."
        ]

    return replace(
        model,
        laws=(),
        _traits=replace(model._traits, limit_law=None, simulator=simulator, doubts=doubts),
        name=f"{model.name}, product errors",
    )


def _product_law(model: Model, request: Request) -> Law:
    """Return a law for one simulation, which carries the last eps from each draw to the next."""
    df = request.values.get("df") if request.law.name == "student-t" else None
    dispersion = model.dispersion or request.values["dispersion"]

    def unit(rng: Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_t(df, shape) * np.sqrt(1 - 2 / df) if df else rng.normal(size=shape)

    last = unit(request.rng, (request.replicates, 1))

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        nonlocal last
        chain = np.hstack([last, unit(rng, np.shape(d.mu))])
        last = chain[:, -1:]
        return (
            d.mu
            + np.sqrt(dispersion * stated_variance(model._structure, d))
            * chain[:, :-1]
            * chain[:, 1:]
        )

    return Law(request.law.name, draw=draw)
