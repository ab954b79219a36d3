"""A model with further terms in its mean."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from clsebayes.graph.scope import Past, Values
from clsebayes.models.lower import fill
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts import wrapping
from clsebayes.models.traits import Traits


def with_terms(model: Model, terms: Mapping[str, Callable[[Past], Any]]) -> Model:
    """Return a model of one response with each of `terms` times a parameter of that name.

    A smooth, which is named as "s(step)" is, needs no parameter.

    A lag of the response is added, on the scale on which that is modelled. Where the variance
    follows the mean, the exponential of any other term multiplies it, so that it stays positive.
    """
    parts = model._traits.parts
    plain: Model = parts.dynamics or model
    positive = plain.nonnegative or ("mu", 0) in plain._structure.reads["variance"].series

    def mean(p: Values, d: Past) -> Any:
        value = plain.mean(p, d)
        for name, term in terms.items():
            if name.startswith("lag"):
                value = value + p[name] * wrapping.modelled(plain, term(d))
            else:
                added = term(d) if name.startswith("s(") else p[name] * term(d)
                value = value * np.exp(added) if positive else value + added
        return value

    parameters = (*plain.parameters, *(Parameter(name, 0.0) for name in terms if name[:2] != "s("))
    name = f"{plain.name}, with {' and '.join(terms)}"
    changes: dict[str, Any] = {"mean": mean, "parameters": parameters, "name": name}
    wider = replace(plain, **changes, laws=(), _traits=Traits())
    filled = {x.name: getattr(parts, x.name) for x in fields(parts) if x.name != "dynamics"}
    return fill(wider, **filled) if parts.dynamics else wider
