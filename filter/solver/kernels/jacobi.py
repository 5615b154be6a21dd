"""Jacobi's method, for matrices so small that a call of LAPACK would cost more than all of it."""

import math

from filter.constraint import Array
from filter.solver.compiling.jit import kernel

SWEEPS = 10


@kernel
def rotation(first: float, second: float, coupling: float) -> tuple[float, float]:
    """The cosine and sine that diagonalise [[first, coupling], [coupling, second]]; no turn if it nearly is."""
    if not abs(coupling) > 1e-9 * math.sqrt(abs(first * second)):
        return 1.0, 0.0
    spread = 0.5 * (second - first) / coupling
    tan = math.copysign(1.0, spread) / (abs(spread) + math.sqrt(1.0 + spread**2))
    cos = 1.0 / math.sqrt(1.0 + tan**2)
    return cos, cos * tan


@kernel
def rotate_lines(matrix: Array, a: int, c: int, cos: float, sin: float) -> None:
    for j in range(len(matrix)):
        matrix[a, j], matrix[c, j] = (
            cos * matrix[a, j] - sin * matrix[c, j],
            sin * matrix[a, j] + cos * matrix[c, j],
        )


@kernel
def rotate_symmetric(matrix: Array, a: int, c: int, cos: float, sin: float) -> None:
    rotate_lines(matrix, a, c, cos, sin)
    for i in range(len(matrix)):
        matrix[i, a], matrix[i, c] = (
            cos * matrix[i, a] - sin * matrix[i, c],
            sin * matrix[i, a] + cos * matrix[i, c],
        )


@kernel
def decompose(matrix: Array, values: Array, vectors: Array) -> None:
    """Its eigenvalues in ascending order, and its eigenvectors one to a line. It uses up `matrix`."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            vectors[i, j] = i == j
    for _ in range(SWEEPS):
        settled = True
        for a in range(size):
            for c in range(a):
                cos, sin = rotation(matrix[a, a], matrix[c, c], matrix[a, c])
                if sin != 0.0:
                    settled = False
                    rotate_symmetric(matrix, a, c, cos, sin)
                    rotate_lines(vectors, a, c, cos, sin)
                    matrix[a, c] = matrix[c, a] = 0.0
        if settled:
            break
    for i in range(size):
        values[i] = matrix[i, i]
        for j in range(i, 0, -1):
            if values[j] < values[j - 1]:
                values[j], values[j - 1] = values[j - 1], values[j]
                rotate_lines(vectors, j, j - 1, 0.0, 1.0)
