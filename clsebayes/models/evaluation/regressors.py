"""The functions of a response's past that a mean reads, such as log(y[-1]) in a Gompertz model."""

from collections.abc import Mapping

import numpy as np

from clsebayes.graph.nodes import Node, as_node, leaf, ordered
from clsebayes.graph.program import Program
from clsebayes.graph.scope import Key
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.structure import Structure


@np.errstate(all="ignore")
def regressors(structure: Structure, lags: Mapping[Key, Array]) -> list[Array]:
    """Return the values of the largest parts of the mean that depend on `lags` alone.

    If some have a coefficient, only those are returned. A parameter in an exponent is the
    coefficient of the logarithm of the base.
    """
    behind = {"mu", *structure.upstream["mu"]} - {"variance"}
    roots = [
        x for name, each in structure.equations.items() if name in behind for x in each.outputs
    ]
    variables = [leaf("series", key) for key in lags]
    moving, alone = set(variables), set(variables)
    weighted: list[Node] = []
    others: list[Node] = []
    for each in ordered(roots):
        parts = [argument for argument in each.arguments if argument.operation != "number"]
        known = [part for part in parts if part in alone]
        if known and len(known) == len(parts):
            alone.add(each)
        elif sum(part in moving for part in parts) > 1:
            others += known
        elif each.operation is np.power and each.arguments[0] in alone:
            weighted.append(as_node(np.log(known[0])))
        elif each.operation in (np.multiply, np.divide):
            weighted += known
        else:
            others += known
        if not moving.isdisjoint(parts):
            moving.add(each)
    others += [root for root in roots if root in alone]
    return Program(variables, weighted or others)(*lags.values())
