"""A model's conditional moments and their exact gradients, as arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from clsebayes.models.evaluation.dual import ONE, CarefulDual, Dual, partials_of, plain
from clsebayes.models.evaluation.recursion import ArrayHistory
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.structure import Structure


def trace(
    structure: Structure, terms: Terms, values: Mapping[str, Any], kind: type[Dual] = Dual
) -> Trace:
    """Return the model's series at `values`: numbers, or arrays of shape (replicate, 1 or term)."""
    history, steady = ArrayHistory(terms.run, kind), terms.steady.setdefault(structure, {})
    return Trace(structure, values, terms.inputs, terms.responses, history, terms.timeline, steady)


def differentiate(
    structure: Structure,
    terms: Terms,
    values: Mapping[str, Any],
    names: Sequence[str],
    outputs: Callable[[Trace], Any] = Trace.means,
) -> tuple[Array, Array, Trace]:
    """Evaluate `outputs`, by default the conditional means, with their gradient in `names`.

    Returns
    -------
    value
        Shape (replicate, term, output).
    gradient
        Shape (replicate, parameter, term, output).
    trace
        The same evaluation without derivatives, from which to read the variance.
    """
    count = terms.replicates
    for each in values.values():
        if isinstance(each, np.ndarray) and each.ndim and len(each) > count:
            count = len(each)
    for kind in (Dual, CarefulDual):
        duals = {name: kind(_scalar(values[name]), {name: ONE}) for name in names}
        traced = trace(structure, terms, {**values, **duals}, kind)
        results = outputs(traced)
        results = results if isinstance(results, list) else [results]
        value = np.empty((count, len(terms.rows), len(results)))
        gradient = np.empty((count, len(names), len(terms.rows), len(results)))
        for output, result in enumerate(results):
            value[:, :, output], partials = plain(result), partials_of(result)
            for index, name in enumerate(names):
                gradient[:, index, :, output] = partials.get(name, 0.0)
        if not math.isnan(np.vdot(gradient, gradient)):
            break
        if not (np.isnan(gradient).any(axis=(1, 2, 3)) & np.isfinite(value).all(axis=(1, 2))).any():
            break
    traced.drop_derivatives(values)
    return value, gradient, traced


def _scalar(value: Any) -> Any:
    """Return one replicate's value as a scalar, which NumPy broadcasts twice as fast."""
    return value[0, 0] if getattr(value, "shape", ()) == (1, 1) else value


def stack(outputs: Any, count: int, length: int) -> Array:
    """Return one output, or a list or nested list of them, as (replicate, term, output, ...)."""
    outputs = outputs if isinstance(outputs, list) else [outputs]
    if isinstance(outputs[0], list):
        return np.stack([stack(row, count, length) for row in outputs], axis=2)
    first = outputs[0]
    if (
        len(outputs) == 1
        and getattr(first, "shape", ()) == (count, length)
        and first.dtype == float
    ):
        view = first[:, :, None]
        view.setflags(write=False)
        return view
    stacked = np.empty((count, length, len(outputs)))
    for index, each in enumerate(outputs):
        stacked[:, :, index] = each
    return stacked
