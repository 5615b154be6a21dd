"""Compiled loops that scale a stated problem, and measure a point against it. On small arrays NumPy's calls cost more.

Rows are A u + b ≥ 0. A block is F0 + Σ u[k] F[k] ⪰ 0, and is given its own entries of each vector.
"""

import math

import numpy as np
from numpy.typing import NDArray

from filter.constraint import Array
from filter.solver.loops import FLOAT, MATRIX, STACK, VECTOR, inner, standalone

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Rounding, as a share of the terms that a row, or a matrix's diagonal, is the sum of.
_ROW_ROUNDING, MATRIX_ROUNDING = 1e-14, 1e-10
_THINNEST = 1e-4  # a line's scale, against what its off-diagonal entries call for
_FARTHEST = 1e3  # lengths; a row beyond this is scaled by its constant, as the solver's kernels would
NEGLIGIBLE = 1e-6  # of a correction
# How far an entry of u may be from meeting a constraint: this share of the entry or of its correction, whichever is
# smaller, and for an entry that ends at zero, the second share of its correction.
_SLOP, LEAST_SLOP = 1e-7, 1e-11
_MOST_SLOP = 1e-6  # of the wish's own violation, so that no point passes only for being far away


@standalone(VECTOR)
def norm(vector: Array) -> float:
    """Without overflow."""
    largest = squares = 0.0
    for value in vector:
        largest = max(largest, abs(value))
    for value in vector:
        squares += (value / largest) ** 2 if value else 0.0
    return largest * math.sqrt(squares)


@standalone(VECTOR, VECTOR, FLOAT)
def slop_of(u: Array, origin: Array, violation: float) -> Array:
    slop = np.empty(len(u))
    for k in range(len(u)):
        moved = abs(u[k] - origin[k])
        slop[k] = min(_SLOP * min(abs(u[k]), moved) + LEAST_SLOP * moved, _MOST_SLOP * violation)
    return slop


@inner
def _level(A: Array, b: Array, row: int, u: Array) -> float:
    level = b[row]
    for k in range(len(u)):
        level += A[row, k] * u[k]
    return level


@inner
def _is_tame(squares: float) -> bool:
    return 1e-200 < squares < 1e200


@inner
def _slope(A: Array, row: int) -> float:
    squares = 0.0
    for k in range(A.shape[1]):
        squares += A[row, k] * A[row, k]
    return math.sqrt(squares) if _is_tame(squares) else norm(A[row])


@standalone(MATRIX, VECTOR, VECTOR, VECTOR)
def broken_rows(A: Array, b: Array, u: Array, slop: Array) -> tuple[Ints, Array, Flags]:
    """The rows that u breaks by more than rounding, its distance from each, and whether `slop` would mend that."""
    rows, distances, excused, count = (
        np.empty(len(b), np.int64),
        np.empty(len(b)),
        np.empty(len(b), np.bool_),
        0,
    )
    for row in range(len(b)):
        short = -_level(A, b, row, u)
        if short <= 0:
            continue
        terms, allowed, squares = abs(b[row]), 0.0, 0.0
        for k in range(len(u)):
            terms += abs(A[row, k] * u[k])
            allowed += abs(A[row, k]) * slop[k]
            squares += A[row, k] * A[row, k]
        if not short <= _ROW_ROUNDING * terms:
            slope = math.sqrt(squares) if _is_tame(squares) else norm(A[row])
            rows[count], distances[count], excused[count] = row, short / slope, short <= allowed
            count += 1
    return rows[:count], distances[:count], excused[:count]


@standalone(MATRIX, VECTOR, VECTOR, FLOAT)
def scaled_rows(A: Array, b: Array, origin: Array, length: float) -> tuple[Array, Array, Array]:
    """In (u − origin) / length, with gradients of length one, and each row's factor. One without any is left empty."""
    slopes, levels, factors = np.zeros(A.shape), np.ones(len(b)), np.zeros(len(b))
    for row in range(len(b)):
        level, slope = _level(A, b, row, origin) / length, _slope(A, row)
        if slope:
            factors[row] = 1 / max(slope, abs(level) / _FARTHEST)
            levels[row] = level * factors[row]
            for k in range(len(origin)):
                slopes[row, k] = A[row, k] * factors[row]
    return slopes, levels, factors


@standalone(MATRIX, VECTOR, VECTOR, VECTOR)
def summed_rows(A: Array, b: Array, origin: Array, multipliers: Array) -> tuple[float, Array]:
    """Their sum's level at the origin, and its gradient."""
    level, gradient = 0.0, np.zeros(len(origin))
    for row in range(len(b)):
        if multipliers[row] > 0:
            level += multipliers[row] * _level(A, b, row, origin)
            for k in range(len(origin)):
                gradient[k] += multipliers[row] * A[row, k]
    return level, gradient


@standalone(MATRIX, VECTOR, VECTOR, VECTOR, VECTOR)
def binding_rows(A: Array, b: Array, origin: Array, u: Array, multipliers: Array) -> Flags:
    """A row binds if it pushes further than it is away, and measurably in some entry of u."""
    binding = np.zeros(len(b), np.bool_)
    for row in range(len(b)):
        if multipliers[row] > 0 and multipliers[row] * _slope(A, row) * _slope(A, row) > _level(A, b, row, u):
            for k in range(len(u)):
                binding[row] |= multipliers[row] * abs(A[row, k]) > NEGLIGIBLE * abs(u[k] - origin[k]) > 0
    return binding


@standalone(MATRIX)
def line_scales(sizes: Array) -> Array:
    """The diagonal of D for which D·sizes·D has ones on its diagonal, as far as that is not nearly zero."""
    scales = np.ones(len(sizes))
    for i in range(len(sizes)):
        across = largest = 0.0
        for j in range(len(sizes)):
            largest = max(largest, sizes[i, j])
            across = max(across, sizes[i, j] / math.sqrt(sizes[j, j])) if sizes[j, j] else across
        if largest:
            root = max(math.sqrt(sizes[i, i]), _THINNEST * across) if sizes[i, i] else across
            scales[i] = 1 / (root if root else math.sqrt(largest))
    return scales


@standalone(MATRIX, STACK, VECTOR, VECTOR)
def evened_block(F0: Array, F: Array, u: Array, slop: Array) -> tuple[Array, Array]:
    """D F(u) D and D's diagonal, where D evens out the terms that F(u) is the sum of."""
    matrix, sizes = F0.copy(), np.empty(F0.shape)
    for i in range(len(F0)):
        for j in range(len(F0)):
            sizes[i, j] = abs(F0[i, j])
            for k in range(len(u)):
                matrix[i, j] += u[k] * F[k, i, j]
                sizes[i, j] += (abs(u[k]) + slop[k]) * abs(F[k, i, j])
    lines = line_scales(sizes)
    _congruence(matrix, lines)
    return matrix, lines


@standalone(MATRIX, STACK, VECTOR, FLOAT)
def scaled_block(F0: Array, F: Array, origin: Array, length: float) -> tuple[Array, Array, Array]:
    """D F0 D and D F D in (u − origin) / length, and D's diagonal."""
    constant, slopes, sizes = F0.copy(), F.copy(), np.zeros(F0.shape)
    for i in range(len(F0)):
        for j in range(len(F0)):
            for k in range(len(origin)):
                constant[i, j] += origin[k] * F[k, i, j]
                sizes[i, j] = max(sizes[i, j], abs(F[k, i, j]))
            constant[i, j] /= length
            sizes[i, j] += abs(constant[i, j])
    lines = line_scales(sizes)
    _congruence(constant, lines)
    for k in range(len(origin)):
        _congruence(slopes[k], lines)
    return constant, slopes, lines


@inner
def _congruence(matrix: Array, lines: Array) -> None:
    for i in range(len(lines)):
        for j in range(len(lines)):
            matrix[i, j] = matrix[i, j] * lines[i] * lines[j]


@standalone(MATRIX)
def is_semidefinite(matrix: Array) -> bool:
    """To within rounding, by a Cholesky factorisation."""
    factor = matrix.copy()
    for i in range(len(factor)):
        factor[i, i] += MATRIX_ROUNDING
        for j in range(i + 1):
            for k in range(j):
                factor[i, j] -= factor[i, k] * factor[j, k]
            if i == j and not factor[i, i] > 0:
                return False
            factor[i, j] = math.sqrt(factor[i, i]) if i == j else factor[i, j] / factor[j, j]
    return True


@standalone(MATRIX, STACK, VECTOR, MATRIX)
def summed_block(F0: Array, F: Array, u: Array, dual: Array) -> tuple[float, Array]:
    """⟨dual, F(u)⟩, and its gradient."""
    level, gradient = 0.0, np.zeros(len(u))
    for i in range(len(F0)):
        for j in range(len(F0)):
            level += dual[i, j] * F0[i, j]
            for k in range(len(u)):
                gradient[k] += dual[i, j] * F[k, i, j]
    for k in range(len(u)):
        level += gradient[k] * u[k]
    return level, gradient


@standalone(FLOAT, VECTOR)
def distance_to_row(level: float, gradient: Array) -> float:
    """From where the row has this level; zero if it is met there."""
    slope = norm(gradient)
    return 0.0 if not level < 0 else -level / slope if slope else math.inf


@inner
def gap_of(distance: float, bound: float) -> float:
    """½‖u − u*‖² at most, for a feasible u at that distance when none is nearer than `bound`."""
    return max(distance - bound, 0.0) * (distance + bound) / 2
