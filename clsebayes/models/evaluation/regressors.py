"""The functions of a response's past that a mean reads, such as log(y[-1]) in a Gompertz model."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from clsebayes.models.evaluation.scope import Key, Past, Values, present
from clsebayes.models.evaluation.symbols import Symbol, ancestry
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.structure import Structure


@np.errstate(all="ignore")
def regressors(structure: Structure, lags: Mapping[Key, Array]) -> list[Array]:
    """Return the values of the largest parts of the mean that depend on `lags` alone.

    If some have a coefficient, only those are returned. A parameter in an exponent is the
    coefficient of the logarithm of the base.
    """
    weighted, others = [], []
    for root in _recorded(structure):
        values: dict[int, Array] = {}
        moving: set[int] = set()
        for symbol in ancestry(root):
            operation = symbol.operation
            parts = [each for each in symbol.arguments if isinstance(each, Symbol)]
            known = [values[x.serial] for x in parts if x.serial in values]
            if operation == "series" and symbol.detail in lags:
                values[symbol.serial] = lags[symbol.detail]  # type: ignore[index]
            elif (
                known and len(known) == len(parts) and (callable(operation) or operation == "where")
            ):
                given = (values[x.serial] if isinstance(x, Symbol) else x for x in symbol.arguments)
                values[symbol.serial] = (operation if callable(operation) else np.where)(*given)
            elif sum(x.serial in moving for x in parts) > 1:
                others += known
            elif operation is np.power and known and parts[0].serial in values:
                weighted.append(np.log(known[0]))
            elif operation in (np.multiply, np.divide):
                weighted += known
            else:
                others += known
            if symbol.serial in values or any(x.serial in moving for x in parts):
                moving.add(symbol.serial)
        others += [values[root.serial]] if root.serial in values else []
    return weighted or others


def _recorded(structure: Structure) -> Iterator[Symbol]:
    """Yield the means, and the states behind them, each as a function of the series it reads."""
    p = Values({name: Symbol("parameter", detail=name) for name in structure.names})
    d = Past(lambda name, lag: Symbol("series", detail=(name, lag)))
    for name, equation in structure.equations.items():
        if name == "mu" or (name in structure.upstream["mu"] and name != "variance"):
            found: Any = present(equation(p, d))
            listed = found if isinstance(found, list) else [found]
            yield from (each for each in listed if isinstance(each, Symbol))
