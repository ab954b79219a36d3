"""Errors that are products of two consecutive innovations (section 2.1)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.errors import OptionError
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.laws import Law, full_variance
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model, simulate_columns
from clsebayes.models.parts.named import ProductErrors
from clsebayes.models.parts.wrapping import Lowered
from clsebayes.models.simulation import Request


def with_products(model: Model, part: ProductErrors) -> Lowered:
    """Give `model` a simulator with such errors. Its mean and its stated variance stay."""

    def simulator(request: Request) -> Mapping[str, Array]:
        if request.law.name not in ("normal", "student-t"):
            raise OptionError("Product errors are drawn with law='normal' or 'student-t'.")
        return simulate_columns(model, replace(request, law=_product_law(model, request)))

    return Lowered({"laws": ()}, {"simulator": simulator}, "product errors")


def _product_law(model: Model, request: Request) -> Law:
    """Return a law for one simulation, which carries the last eps from each draw to the next."""
    df = request.values.get("df") if request.law.name == "student-t" else None

    def unit(rng: Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_t(df, shape) * np.sqrt(1 - 2 / df) if df else rng.normal(size=shape)

    last = unit(request.rng, (request.replicates, 1))

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        nonlocal last
        chain = np.hstack([last, unit(rng, np.shape(d.mu))])
        last = chain[:, -1:]
        return d.mu + np.sqrt(full_variance(model._structure, p, d)) * chain[:, :-1] * chain[:, 1:]

    return Law(request.law.name, draw=draw, untransformed=True)
