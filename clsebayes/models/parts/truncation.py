"""A response that is truncated before it is modelled, for heavy tails (section 1)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.errors import ModelError
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions import densities
from clsebayes.models.distributions.laws import Law, stated_variance
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts.named import Truncation
from clsebayes.models.parts.wrapping import Lowered

_REMOVED = (
    "The mean of what the truncation removes is taken as 0. That is close to true for symmetric "
    "tails and a wide interval. If one tail is heavier, the level is biased away from it, by an "
    "amount that the data do not show."
)


def truncate(model: Model, part: Truncation) -> Lowered:
    """Transform the response of `model` by the truncation."""
    width, middle, [response] = part.limit, part.centre, model.response
    for name, lag in (*width.series, *middle.series):
        if name in model._structure.defined_by or (name == response and not lag):
            raise ModelError(
                f"The limit or the centre reads {name!r}, but it may only use covariates and lags "
                "of the response, so that it is known before each value."
            )

    def transform(d: Past) -> Any:
        return np.where(np.abs(d[response] - middle(d)) <= width(d), d[response][0], middle(d))

    def doubts(_: Model, p: Values, terms: Terms) -> Iterator[str]:
        traced = moments.trace(model._structure, terms, vars(p))
        centres, widths = middle(terms.past), width(terms.past)
        outside = np.mean(np.abs(terms.inputs[response, 0] - centres) > widths)
        spread = np.sqrt(traced.call(lambda _, d: stated_variance(model._structure, d)))
        signal = traced.read("mu", 0) - centres + 0 * terms.responses[0]
        shift = 3 * outside * np.linalg.norm(signal / spread) / np.std(traced.read("e", 0) / spread)
        # A lag that was cut off pulls the fitted mean towards the centre, and so hides itself.
        carried = any(
            (np.abs(terms.inputs[name, lag] - centres) > widths).any()
            for name, lag in model._structure.inputs
            if name == response and lag and not middle.series
        )
        if shift > 1 / 3 or carried or (np.abs(signal) > widths / 2).any():
            yield (
                f"The truncation ({100 * outside:.2g}% of the values) cuts into the mean and not "
                "only the tails, so the estimates are pulled towards the centre. Widen the limit, "
                "or let the centre follow the mean of an untruncated fit."
            )

    general = (model.law("normal"), model.law("student-t"))
    laws = {each.name: replace(each, untransformed=True) for each in (*general, *model.laws)}
    # A free dispersion would clash with a variance that has parameters of its own.
    scaled = model._structure.in_variance - model._structure.in_mean
    changes = {
        "transform": transform,
        "dispersion": model.dispersion if scaled else None,
        "laws": (_heavy_tailed(model), *laws.values()),
    }
    return Lowered(changes, title="truncated", caution=_REMOVED, doubts=doubts)


def _heavy_tailed(model: Model) -> Law:
    def logp(z: Any, p: Values, d: Past) -> Any:
        squared_scale = p.error_scale**2 * stated_variance(model._structure, d)
        return densities.student_t_by_scale(z - d.mu, squared_scale, p.df)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        spread = p.error_scale * np.sqrt(stated_variance(model._structure, d))
        return d.mu + spread * rng.standard_t(p.df, np.shape(d.mu))

    def start(z: Any, d: Past) -> dict[str, float]:
        sizes = np.abs(z - d.mu) / np.sqrt(stated_variance(model._structure, d))
        return {"error_scale": float(np.nanmedian(sizes)), "df": 2.0}

    parameters = (Parameter("error_scale", 1.0, lower=0), Parameter("df", 1.5, lower=1))
    return Law("heavy-tailed", logp, draw, parameters=parameters, start=start, untransformed=True)
