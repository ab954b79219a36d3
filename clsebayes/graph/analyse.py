"""The form of an expression in some of its variables: linear, a polynomial, a power or none."""

from collections.abc import Sequence

import numpy as np

from clsebayes.graph.nodes import ONE, ZERO, Node, Operation, Value, as_node, node, ordered

Powers = dict[tuple[int, float], Node]
"""Coefficients by the position of a variable and its exponent."""

CONSTANT = (-1, 0.0)


def powers(root: Value, variables: Sequence[Node]) -> Powers | None:
    """Write `root` as a sum of powers of single `variables`, or return None if it is not one."""
    root = as_node(root)
    known: dict[Node, Powers] = {each: {(i, 1.0): ONE} for i, each in enumerate(variables)}
    for each in ordered([root], known):
        if any(argument in known for argument in each.arguments):
            parts = [known.get(argument, {CONSTANT: argument}) for argument in each.arguments]
            if (combined := _combine(each.operation, parts)) is None:
                return None
            known[each] = combined
    return known.get(root, {CONSTANT: root})


def affine(root: Value, variables: Sequence[Node]) -> Powers | None:
    """Return `powers` if `root` is linear in `variables`, and otherwise None."""
    form = powers(root, variables)
    return form if form is not None and all(degree in (0, 1) for _, degree in form) else None


def _combine(operation: Operation, parts: Sequence[Powers]) -> Powers | None:
    first, last = parts[0], parts[-1]
    if operation in (np.negative, np.positive):
        return {key: node(operation, each) for key, each in first.items()}
    if operation in (np.add, np.subtract):
        return {x: node(operation, first.get(x, ZERO), last.get(x, ZERO)) for x in first | last}
    if operation == "where" and list(first) == [CONSTANT]:
        return {
            key: node("where", first[CONSTANT], parts[1].get(key, ZERO), last.get(key, ZERO))
            for key in parts[1] | last
        }
    if operation in (np.multiply, "chain", np.square):
        return _product(first, last)
    if operation is np.divide:
        return _product(first, _raised(last, -1.0))
    if operation is np.sqrt:
        return _raised(first, 0.5)
    if operation is np.power and list(last) == [CONSTANT]:
        exponent = last[CONSTANT]
        if exponent.operation in ("number", "array") and np.size(exponent.detail) == 1:
            return _raised(first, float(np.ravel(exponent.detail)[0]))
    return None


def _raised(base: Powers, exponent: float) -> Powers | None:
    if len(base) > 1:
        return _product(base, base) if exponent == 2 else None
    [((variable, degree), coefficient)] = base.items()
    if degree and not degree % 2 and exponent % 1:
        return None  # the root of a square is the absolute value
    key = (variable, degree * exponent) if degree * exponent else CONSTANT
    return {key: node(np.power, coefficient, exponent)}


def _product(first: Powers, second: Powers | None) -> Powers | None:
    if second is None:
        return None
    product: Powers = {}
    for (one, degree), left in first.items():
        for (other, more), right in second.items():
            if degree and more and one != other:
                return None
            key = (max(one, other), degree + more) if degree + more else CONSTANT
            product[key] = node(np.add, product.get(key, ZERO), node(np.multiply, left, right))
    return product
