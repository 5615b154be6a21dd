"""Dense linear algebra without BLAS: no threads, no allocation, and little overhead on small matrices.

A matrix is a slice of n rows of a wider array, and only its first n columns count. Row operations work
on whole lanes, so they also write up to three entries past the end.
"""

import math
from typing import Any

from filter.constraint import Array
from filter.solver.compiling.jit import kernel
from filter.solver.kernels.lanes import LANES, add, broadcast, load, multiply, spread, store, subtract, total


@kernel
def clear(row: Array, n: int) -> None:
    for j in range(0, n, LANES):
        store(row, j, spread(0.0))


@kernel
def set_scaled(target: Array, weight: float, source: Array, n: int) -> None:
    for j in range(0, n, LANES):
        store(target, j, multiply(spread(weight), load(source, j)))


@kernel
def add_scaled(target: Array, weight: float, source: Array, n: int) -> None:
    for j in range(0, n, LANES):
        store(target, j, add(load(target, j), multiply(spread(weight), load(source, j))))


@kernel
def dot(left: Array, right: Array, n: int) -> float:
    whole = n & -LANES
    sums = spread(0.0)
    for j in range(0, whole, LANES):
        sums = add(sums, multiply(load(left, j), load(right, j)))
    result = total(sums)
    for j in range(LANES - 1):
        if whole + j < n:
            result += left[whole + j] * right[whole + j]
    return result


@kernel
def subtract_rows(target: Array, weights: Array, rows: Array, start: int, stop: int) -> None:
    """target[start:stop] −= Σₖ weights[k] rows[k, start:stop], with `start` rounded down to a lane."""
    j = start & -LANES
    while j + 3 * LANES < stop:
        a, b, c, d = load(target, j), load(target, j + 4), load(target, j + 8), load(target, j + 12)
        for k in range(len(rows)):
            weight, row = spread(weights[k]), rows[k]
            a = subtract(a, multiply(weight, load(row, j)))
            b = subtract(b, multiply(weight, load(row, j + 4)))
            c = subtract(c, multiply(weight, load(row, j + 8)))
            d = subtract(d, multiply(weight, load(row, j + 12)))
        store(target, j, a)
        store(target, j + 4, b)
        store(target, j + 8, c)
        store(target, j + 12, d)
        j += 4 * LANES
    while j < stop:
        a = load(target, j)
        for k in range(len(rows)):
            a = subtract(a, multiply(spread(weights[k]), load(rows[k], j)))
        store(target, j, a)
        j += LANES


@kernel
def add_chosen_rows(target: Array, weights: Array, chosen: Any, rows: Array, start: int, stop: int) -> None:
    """target[start:stop] += Σₖ weights[k] rows[chosen[k], start:stop], with `start` rounded down to a lane."""
    j = start & -LANES
    while j + 3 * LANES < stop:
        a, b, c, d = load(target, j), load(target, j + 4), load(target, j + 8), load(target, j + 12)
        for k in range(len(chosen)):
            weight, row = spread(weights[k]), rows[chosen[k]]
            a = add(a, multiply(weight, load(row, j)))
            b = add(b, multiply(weight, load(row, j + 4)))
            c = add(c, multiply(weight, load(row, j + 8)))
            d = add(d, multiply(weight, load(row, j + 12)))
        store(target, j, a)
        store(target, j + 4, b)
        store(target, j + 8, c)
        store(target, j + 12, d)
        j += 4 * LANES
    while j < stop:
        a = load(target, j)
        for k in range(len(chosen)):
            a = add(a, multiply(spread(weights[k]), load(rows[chosen[k]], j)))
        store(target, j, a)
        j += LANES


@kernel
def copy_shifted(target: Array, source: Array, shift: float) -> None:
    """target = source + shift·I."""
    n = len(source)
    for i in range(n):
        set_scaled(target[i], 1.0, source[i], n)
        target[i, i] += shift


@kernel
def clear_matrix(matrix: Array) -> None:
    for i in range(len(matrix)):
        clear(matrix[i], len(matrix))


@kernel
def add_matrix(target: Array, weight: float, source: Array) -> None:
    for i in range(len(target)):
        add_scaled(target[i], weight, source[i], len(target))


@kernel
def add_outer(target: Array, weight: float, left: Array, right: Array) -> None:
    """target += weight·left rightᵀ."""
    for i in range(len(target)):
        add_scaled(target[i], weight * left[i], right, len(target))


@kernel
def times(target: Array, matrix: Array, vector: Array) -> None:
    """target = matrix·vector."""
    for i in range(len(matrix)):
        target[i] = dot(matrix[i], vector, len(matrix))


@kernel
def inner(left: Array, right: Array) -> float:
    """tr(leftᵀ right)."""
    result = 0.0
    for i in range(len(left)):
        result += dot(left[i], right[i], len(left))
    return result


@kernel
def trace(matrix: Array) -> float:
    result = 0.0
    for i in range(len(matrix)):
        result += matrix[i, i]
    return result


@kernel
def _update_panel(matrix: Array, first: int) -> None:
    """Subtract from four rows what the factor's rows above them account for, loading each of those once."""
    p, q, r, s = matrix[first], matrix[first + 1], matrix[first + 2], matrix[first + 3]
    for j in range(first, len(matrix), 2 * LANES):
        far = j + LANES if j + LANES < len(matrix) else j  # an odd last lane is done twice over
        p0, q0, r0, s0 = load(p, j), load(q, j), load(r, j), load(s, j)
        p1, q1, r1, s1 = load(p, far), load(q, far), load(r, far), load(s, far)
        for k in range(first):
            row = matrix[k]
            left, right = load(row, j), load(row, far)
            a, b, c, d = (
                broadcast(row, first),
                broadcast(row, first + 1),
                broadcast(row, first + 2),
                broadcast(row, first + 3),
            )
            p0, p1 = subtract(p0, multiply(a, left)), subtract(p1, multiply(a, right))
            q0, q1 = subtract(q0, multiply(b, left)), subtract(q1, multiply(b, right))
            r0, r1 = subtract(r0, multiply(c, left)), subtract(r1, multiply(c, right))
            s0, s1 = subtract(s0, multiply(d, left)), subtract(s1, multiply(d, right))
        store(p, j, p0)
        store(q, j, q0)
        store(r, j, r0)
        store(s, j, s0)
        store(p, far, p1)
        store(q, far, q1)
        store(r, far, r1)
        store(s, far, s1)


@kernel
def cholesky(matrix: Array) -> int:
    """Overwrite the upper triangle by R, where RᵀR = matrix, but with 1/Rᵢᵢ on the diagonal.

    Returns the number of rows done, which is all of them only if the matrix is positive definite.
    """
    n = len(matrix)
    for i in range(n):
        row, start = matrix[i], i & -LANES
        first = start if start + LANES <= n else i  # the rows from here to i are still to be subtracted
        if start + LANES > n:
            subtract_rows(row, matrix[:i, i], matrix[:i], i, n)
        elif start == i and i > 0:
            _update_panel(matrix, start)
        # Up to three of them, each with a weight of zero if it is not there, in the same pass as the scaling.
        p, q, r = matrix[min(first, i)], matrix[min(first + 1, i)], matrix[min(first + 2, i)]
        a, b, c = p[i] if first < i else 0.0, q[i] if first + 1 < i else 0.0, r[i] if first + 2 < i else 0.0
        pivot = row[i] - a * a - b * b - c * c
        if not 0.0 < pivot < math.inf:
            return i
        reciprocal = 1.0 / math.sqrt(pivot)
        for j in range(start, n, LANES):
            rest = subtract(load(row, j), multiply(spread(a), load(p, j)))
            rest = subtract(subtract(rest, multiply(spread(b), load(q, j))), multiply(spread(c), load(r, j)))
            store(row, j, multiply(spread(reciprocal), rest))
        for j in range(1, LANES):
            if j <= i:
                row[i - j] = 0.0  # the solves sweep over these
        row[i] = reciprocal
    return n


@kernel
def back_substitute(factor: Array, vector: Array) -> None:
    """vector ← R⁻¹ vector."""
    n = len(factor)
    for i in range(n - 1, -1, -1):
        row = factor[i]
        vector[i] = (vector[i] - dot(row[i + 1 :], vector[i + 1 :], n - i - 1)) * row[i]


@kernel
def solve_factored(factor: Array, vector: Array) -> None:
    """vector ← (RᵀR)⁻¹ vector."""
    n = len(factor)
    for i in range(n):
        row = factor[i]
        solved = vector[i] * row[i]
        for j in range(i & -LANES, n, LANES):
            store(vector, j, subtract(load(vector, j), multiply(spread(solved), load(row, j))))
        vector[i] = solved
    back_substitute(factor, vector)


@kernel
def invert_factored(inverse: Array, factor: Array) -> None:
    """inverse = (RᵀR)⁻¹, from the last row up."""
    n = len(factor)
    for i in range(n - 1, -1, -1):
        row, reciprocal, beyond = inverse[i], factor[i, i], factor[i][i + 1 :]
        clear(row, n)
        subtract_rows(row, beyond, inverse[i + 1 :], i + 1, n)
        for j in range(i + 1, n):
            row[j] *= reciprocal
            inverse[j, i] = row[j]
        row[i] = reciprocal * (reciprocal - dot(beyond, row[i + 1 :], n - i - 1))


@kernel
def update_factored(factor: Array, weight: float, vector: Array) -> bool:
    """Make R the factor of RᵀR + weight·vector vectorᵀ, using up `vector`. False if it is not definite."""
    n = len(factor)
    for i in range(n):
        if vector[i] == 0.0:
            continue
        row = factor[i]
        ratio, reciprocal = vector[i] * row[i], row[i]
        growth = 1.0 + weight * ratio * ratio
        if not growth > 0.0:
            return False
        shrink = 1.0 / math.sqrt(growth)
        vector[i] = row[i] = 0.0
        for j in range(i & -LANES, n, LANES):
            old, other = load(row, j), load(vector, j)
            store(row, j, multiply(spread(shrink), add(old, multiply(spread(weight * ratio), other))))
            store(vector, j, multiply(spread(shrink), subtract(other, multiply(spread(ratio), old))))
        row[i] = reciprocal * shrink
    return True
