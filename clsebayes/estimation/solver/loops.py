"""The loops behind `CompiledAlgebra`. Numba compiles their source, and each fills its arguments.

The small matrices have the replicates along their last axis, so that the processor works on several
at once.
"""

import math

from clsebayes.models.evaluation.terms import Array


def dots(first: Array, second: Array, third: Array, fourth: Array, scale: Array) -> tuple:
    """Return the ten products of four scaled rows, in a third of the time of ten loops."""
    aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = 0.0
    for k in range(len(scale)):
        a, b = scaled(first[k], scale[k]), scaled(second[k], scale[k])
        c, d = scaled(third[k], scale[k]), scaled(fourth[k], scale[k])
        aa, ab, ac, ad, bb = aa + a * a, ab + a * b, ac + a * c, ad + a * d, bb + b * b
        bc, bd, cc, cd, dd = bc + b * c, bd + b * d, cc + c * c, cd + c * d, dd + d * d
    return (aa, ab, ac, ad), (ab, bb, bc, bd), (ac, bc, cc, cd), (ad, bd, cd, dd)


def scaled(value: float, scale: float) -> float:
    """Multiply where the compiler may not reorder, which could overflow."""
    return value * scale


def gram(rows: Array, extra: Array, scale: Array, products: Array) -> None:
    """Take the rows two pairs at a time. `extra` is one more, if `products` has room for it."""
    own, last = rows.shape[1], len(products) - 1
    for i in range(0, max(last - 1, 1), 2):
        for j in range(i + 2, max(last + 1, 3), 2):
            at = (i, min(i + 1, last), min(j, last), min(j + 1, last))
            for r in range(len(rows)):
                block = dots(
                    rows[r, at[0]],
                    rows[r, at[1]] if at[1] < own else extra[r],
                    rows[r, at[2]] if at[2] < own else extra[r],
                    rows[r, at[3]] if at[3] < own else extra[r],
                    scale[r * (len(scale) > 1)],
                )
                for m in range(4):
                    for n in range(4):
                        products[at[m], at[n], r] = block[m][n]


def factor(products: Array, root: Array, volume: Array) -> None:
    """Find all but the last column of the lower Cholesky factor."""
    count = len(volume)
    volume[:] = 1.0
    for i in range(len(root) - 1):
        for j in range(i, len(root)):
            for r in range(count):
                root[j, i, r] = products[j, i, r]
            for k in range(i):
                for r in range(count):
                    root[j, i, r] -= root[i, k, r] * root[j, k, r]
            for r in range(count * (j == i)):
                volume[r] *= root[i, i, r] / products[i, i, r]
                root[i, i, r] = math.sqrt(root[i, i, r])
            for r in range(count * (j > i)):
                root[j, i, r] /= root[i, i, r]
    for r in range(count):
        volume[r] += 0.0 * (products[-1, -1, r] + root[-1, -2, r])


def solve(both: Array, determinant: Array) -> None:
    """Eliminate with partial pivoting, in a matrix that has its right-hand sides beside it.

    `both` is on (column, row, replicate).
    """
    width, size, count = both.shape
    determinant[:] = 1.0
    for i in range(size):
        for j in range(i + 1, size):
            for k in range(width - 1, i - 1, -1):
                for r in range(count):
                    swap = abs(both[i, j, r]) > abs(both[i, i, r])
                    x, y = both[k, i, r], both[k, j, r]
                    both[k, i, r], both[k, j, r] = y if swap else x, x if swap else y
        for r in range(count):
            determinant[r] *= both[i, i, r]
        for k in range(i + 1, width):
            for r in range(count):
                both[k, i, r] /= both[i, i, r]
            for j in range(size):
                for r in range(count * (j != i)):
                    both[k, j, r] -= both[i, j, r] * both[k, i, r]
