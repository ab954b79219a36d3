"""The loops behind `CompiledAlgebra`. Numba compiles their source, and each fills its arguments."""

import math

from clsebayes.models.evaluation.terms import Array


def dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


def gram(rows: Array, products: Array) -> None:
    for r in range(len(rows)):
        for i in range(rows.shape[1]):
            for j in range(i + 1):
                products[r, i, j] = products[r, j, i] = dot(rows[r, i], rows[r, j])


def combine(factors: Array, rows: Array, combined: Array) -> None:
    for r in range(len(rows)):
        for i in range(rows.shape[1]):
            total = combined[r, i]
            total[:] = 0.0
            for j in range(rows.shape[1]):
                factor, row = factors[r, i, j], rows[r, j]
                for k in range(len(row)):
                    total[k] += factor * row[k]


def reduce(gradient: Array, residual: Array, root: Array, length: Array, volume: Array) -> None:
    size = gradient.shape[1]
    for r in range(len(gradient)):
        length[r], volume[r] = math.sqrt(dot(residual[r], residual[r])), 1.0
        for i in range(size):
            square = 0.0
            for j in range(i, size + 1):
                total = dot(gradient[r, i], gradient[r, j] if j < size else residual[r])
                square = total if j == i else square
                for k in range(i):
                    total -= root[r, k, i] * root[r, k, j]
                root[r, i, j] = math.sqrt(total) if j == i else total / root[r, i, i]
            volume[r] *= root[r, i, i] ** 2 / square
        volume[r] += 0.0 * length[r]


def solve(matrix: Array, right: Array, determinant: Array) -> None:
    """Eliminate with partial pivoting."""
    size, width = right.shape[1], right.shape[2]
    for r in range(len(matrix)):
        determinant[r] = 1.0
        for i in range(size):
            best = i
            for j in range(i + 1, size):
                best = j if abs(matrix[r, j, i]) > abs(matrix[r, best, i]) else best
            for k in range(size * (best != i)):
                matrix[r, i, k], matrix[r, best, k] = matrix[r, best, k], matrix[r, i, k]
            for k in range(width * (best != i)):
                right[r, i, k], right[r, best, k] = right[r, best, k], right[r, i, k]
            determinant[r] *= matrix[r, i, i]
            for j in range(i + 1, size):
                share = matrix[r, j, i] / matrix[r, i, i]
                for k in range(i + 1, size):
                    matrix[r, j, k] -= share * matrix[r, i, k]
                for k in range(width):
                    right[r, j, k] -= share * right[r, i, k]
        for i in range(size - 1, -1, -1):
            for k in range(width):
                for j in range(i + 1, size):
                    right[r, i, k] -= matrix[r, i, j] * right[r, j, k]
                right[r, i, k] /= matrix[r, i, i]


def svd(left: Array, values: Array, right: Array) -> None:
    """Rotate the matrix's columns, which are the rows of `left`, until they are orthogonal."""
    size = values.shape[1]
    for r in range(len(left)):
        for i in range(size):
            right[r, i, i] = 1.0
        for _ in range(40):
            settled = True
            for i in range(size):
                for j in range(i):
                    a = b = c = 0.0
                    for k in range(size):
                        x, y = left[r, i, k], left[r, j, k]
                        a, b, c = a + x * x, b + y * y, c + x * y
                    if c * c > 1e-30 * a * b and min(a, b) > 1e-60 * max(a, b):
                        settled, ratio = False, (b - a) / (2.0 * c)
                        tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio**2))
                        cosine = 1.0 / math.sqrt(1.0 + tangent**2)
                        sine = cosine * tangent
                        for k in range(size):
                            x, y = left[r, i, k], left[r, j, k]
                            left[r, i, k], left[r, j, k] = (
                                cosine * x - sine * y,
                                sine * x + cosine * y,
                            )
                            x, y = right[r, i, k], right[r, j, k]
                            right[r, i, k] = cosine * x - sine * y
                            right[r, j, k] = sine * x + cosine * y
            if settled:
                break
        for i in range(size):
            values[r, i] = math.sqrt(dot(left[r, i], left[r, i]))
            for k in range(size * (values[r, i] > 0.0)):
                left[r, i, k] /= values[r, i]
            for j in range(i, 0, -1):
                if values[r, j] > values[r, j - 1]:
                    values[r, j], values[r, j - 1] = values[r, j - 1], values[r, j]
                    for k in range(size):
                        left[r, j, k], left[r, j - 1, k] = left[r, j - 1, k], left[r, j, k]
                        right[r, j, k], right[r, j - 1, k] = right[r, j - 1, k], right[r, j, k]
