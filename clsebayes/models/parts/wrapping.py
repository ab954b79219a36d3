"""What the parts share: the result of lowering one, and the tools of a hidden process."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.scope import Past, Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model, simulate_columns
from clsebayes.models.parts.named import DISPERSION, NOISE
from clsebayes.models.simulation import Request, covariate_column
from clsebayes.models.structure import Structure


@dataclass(frozen=True)
class Lowered:
    """What one part makes of the model beneath it."""

    changes: Mapping[str, Any]  # new arguments of `Model`
    hooks: Mapping[str, Any] = field(default_factory=dict)  # new fields of its `Traits`
    title: str = ""  # added to its name
    words: str = ""  # added to its description
    caution: str = ""  # a sentence for each estimator of the moments
    # The part's own reasons to distrust an estimate of the lowered model.
    doubts: Callable[[Model, Values, Terms], Iterable[str]] = lambda model, p, terms: ()


def transform_fault(model: Model) -> str | None:
    """Say why no error can be added on the scale on which the response is modelled, if so."""
    transform = model.transform
    if transform and (model.inverse is None or len(model.response) > 1):
        return "it transforms the response, and the transform has no single inverse"
    if transform and transform.series != ((model.response[0], 0),):
        return "its transform reads more than the present response. Transform the column first"
    return None


def modelled(model: Model | Structure, value: Any) -> Any:
    """Return a value of the response on the scale of the model."""
    return value if model.transform is None else model.transform(Past(lambda *_: value))


def own_variance(model: Model, p: Values, d: Past) -> list[Any]:
    """Return V_k for each response, from the model's own functions and not from ``d.variance``."""
    stated = model.variance(p, d) if model.variance else model.weights(d) if model.weights else 1.0
    listed = stated if isinstance(stated, list) else [stated] * len(model.response)
    return listed if model.variance else [1 / weight for weight in listed]


def first_start(model: Model, terms: Terms) -> dict[str, Array]:
    """Return the first of the model's own starts, on (replicate or 1, 1), and NaN for none."""
    given = model.start(terms) if model.start else {}
    starts = {x.name: np.asarray(given.get(x.name, x.start), float) for x in model.parameters}
    return {name: x.reshape(len(x) if x.ndim else 1, -1)[:, :1] for name, x in starts.items()}


def simulate_observed(
    process: Model,
    dispersion: float | None,
    noise: float | str | None,
    reporting: float,
    request: Request,
) -> dict[str, Array]:
    """Simulate a hidden process, thin its counts and add normal errors of variance `noise`.

    The process runs by its first distribution, unless another than "normal" is named. A
    `dispersion` or a `noise` of None is a parameter.
    """
    law = process.law(None if request.law.name == "normal" else request.law.name)
    values: dict[str, Any] = {each.name: each.start for each in law.parameters}
    values |= {**request.values, "dispersion": dispersion or request.values[DISPERSION]}
    if missing := [name for name, value in values.items() if value is None]:
        raise ModelError(f"A simulation needs a value for {missing[0]!r}: name its law too.")
    blocks = dict(request.blocks)
    if DISPERSION in blocks:
        blocks["dispersion"] = blocks[DISPERSION]
    hidden = replace(request, values=values, law=law, blocks=blocks)
    columns = dict(simulate_columns(process, hidden))
    size = request.by_row(NOISE, columns) if noise is None else noise
    if isinstance(noise, str):
        length = columns[process.response[0]].shape[1]
        early = length - (request.n or length)
        given = {} if request.covariates is None else request.covariates
        size = covariate_column(noise, given, length, early, True, request)
        columns[noise] = size = np.where(np.arange(length) < early, size[:, [early]], size)
        if not (size >= 0).all():
            raise ModelError(f"The variances in {noise!r} must be numbers of at least 0.")
    for name in process.response:
        paths = np.broadcast_to(columns[name], (request.replicates, columns[name].shape[1]))
        if reporting < 1:
            if (paths < 0).any() or (paths % 1).any():
                raise ModelError("Only counts can be under-reported. Simulate with law='poisson'.")
            paths = request.rng.binomial(paths.astype(np.int64), reporting).astype(float)
        errors = request.rng.normal(0, np.sqrt(size), paths.shape)
        noisy = modelled(process, paths) + errors
        columns[name] = process.inverse(noisy) if process.transform and process.inverse else noisy
    return columns
