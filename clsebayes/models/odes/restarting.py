"""Differential equations in the forms that some data call for."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from clsebayes.data.series.observations import TIME
from clsebayes.graph.analyse import CONSTANT, affine
from clsebayes.graph.nodes import ZERO, Node, leaf, leaves
from clsebayes.graph.program import substituted
from clsebayes.graph.record import Recorded
from clsebayes.models.model import Model
from clsebayes.models.traits import Traits


@lru_cache(maxsize=32)
def with_time(model: Model, column: str) -> Model:
    """Return a plain model whose rates read `column`, which is the time, as continuous."""
    assert model.odes is not None
    time = {leaf("series", (column, 0)): leaf("series", (TIME, 0))}
    rates = {
        x: Recorded.of(*substituted(y.outputs, dict(time))) for x, y in model.odes.rates.items()
    }
    traits = replace(model._traits, stated=model._traits.stated or model)
    return replace(model, odes=replace(model.odes, rates=rates), _traits=traits)


@lru_cache(maxsize=32)
def restarted(model: Model) -> Model | None:
    """Return a plain model with each observed state started again at every observation.

    A state is observed if a response's mean is linear in it and in no other. The rest carry on.
    Parameters that only set the initial values of the first kind are dropped. None if none is.
    """
    if (odes := model.odes) is None or odes.lags:
        return None
    initial = dict(odes.initial)
    modelled = model.transform.outputs if model.transform else [None] * len(model.response)
    for response, mean, z in zip(model.response, model.mean.outputs, modelled, strict=True):
        if (found := _state_behind(model, mean, leaf("series", (response, 0)), z)) is not None:
            last = {leaf("series", (response, 0)): leaf("series", (response, 1))}
            initial[found[0]] = Recorded.of(*substituted([found[1]], dict(last)))
    if initial == odes.initial:
        return None
    changed = replace(model, odes=replace(odes, initial=initial, t0=None), _traits=Traits())
    used = changed._structure.in_mean | changed._structure.in_variance
    if not (parameters := tuple(each for each in model.parameters if each.name in used)):
        return None
    name = f"{model.name}, restarted at each observation"
    return replace(changed, parameters=parameters, name=name, description="", start=None)


def _state_behind(
    model: Model, mean: Node, response: Node, z: Node | None
) -> tuple[str, Node] | None:
    """Return the one state that a mean reads, and its value if the mean were the observation."""
    assert model.odes is not None
    read = [x for x in leaves([mean], "series") if x.detail[0] in model._structure.defined_by]
    if len(read) != 1 or read[0].detail[0] not in model.odes.rates or read[0].detail[1]:
        return None
    z = response if z is None else z
    while isinstance(mean.operation, np.ufunc) and mean.operation is z.operation:
        pairs = [(x, y) for x, y in zip(mean.arguments, z.arguments, strict=True) if x is not y]
        if len(pairs) != 1:
            break
        [(mean, z)] = pairs
    if not (form := affine(mean, read)) or (0, 1.0) not in form or leaves(form.values(), "smooth"):
        return None
    return read[0].detail[0], (z - form.get(CONSTANT, ZERO)) / form[0, 1.0]
