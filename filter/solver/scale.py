"""Coordinates in which the cost is a plain distance, and units in which the answer and each row are of size one."""

import math
from typing import NamedTuple

import numpy as np
from numba import from_dtype

from filter.constraint import Array
from filter.solver.checks import Indices
from filter.solver.compiling.jit import kernel, variable
from filter.solver.compiling.loops import FLAG, FLOAT, INTEGER, MATRIX, VECTOR, exported
from filter.solver.kernels.layout import Record
from filter.solver.kernels.vectors import add, combine, norm, product
from filter.solver.problem import PIECE, PINS, WISH

PIECES = from_dtype(PIECE)[::1]
FINER = 4.0  # the kernels' tolerances follow the larger of the length and the answer's largest entry

_THINNEST = 1e-4  # a line's scale, against what its off-diagonal entries call for
_FARTHEST = 1e3  # units; a row beyond this is scaled by its constant, as the solver's kernels would


class Frame(NamedTuple):
    """u = origin + basisᵀ w and w = root (u − origin), where the cost is ‖w‖². Pinned inputs have no w."""

    origin: Array  # (variables,): the best input if there were no constraints
    basis: Array  # (free variables, variables)
    root: Array


@exported(PIECES, MATRIX, MATRIX, VECTOR, MATRIX, MATRIX)
def set_frame(pieces: Record, aim: Array, weight: Array, origin: Array, basis: Array, root: Array) -> int:
    """Fill a frame for the `weight`, which is empty if there is none. Returns the number of free variables.

    That is −1 if the weight is not symmetric and positive definite.
    """
    inputs, free = aim.shape[1], 0
    origin[:], basis[:], root[:] = 0.0, 0.0, 0.0
    for k in range(inputs):
        origin[k] = aim[WISH, k] if math.isnan(aim[PINS, k]) else aim[PINS, k]
        for j in range(k if len(weight) else 0):
            if not abs(weight[k, j] - weight[j, k]) <= 1e-5 * abs(weight[k, j]):
                return -1
        if not math.isnan(aim[PINS, k]):
            continue
        basis[free, k] = root[free, k] = 1.0
        if len(weight):  # one step of a Cholesky factorisation, and of its inverse
            for j in range(k, inputs):
                root[free, j] = weight[k, j] if math.isnan(aim[PINS, j]) else 0.0
            for earlier in range(free):
                add(root[free][k:], -root[earlier, k], root[earlier][k:])
                add(basis[free][:k], -root[earlier, k], basis[earlier][:k])
            if not 0.0 < root[free, k] < math.inf:
                return -1
            factor = 1.0 / math.sqrt(root[free, k])
            for j in range(inputs):
                root[free, j], basis[free, j] = factor * root[free, j], factor * basis[free, j]
        free += 1
    for k in range(len(weight)):
        for j in range(0 if math.isnan(aim[PINS, k]) else free):
            add(origin, (aim[WISH, k] - aim[PINS, k]) * product(basis[j], weight[k]), basis[j])
    for piece in pieces:
        if piece["size"] and piece["give"]:
            basis[free, inputs] = math.sqrt(piece["give"])
            root[free, inputs] = 1.0 / basis[free, inputs]
            free, inputs = free + 1, inputs + 1
    return free


@kernel
def write_levels(table: Array, u: Array, levels: Array) -> None:
    """Each column's value at u."""
    levels[:] = 0.0
    add(levels, 1.0, table[0])
    combine(levels, u[: len(table) - 1], table[1:], variable(0))


@kernel
def write_slopes(table: Array, slopes: Array) -> None:
    """The length of each column's gradient."""
    slopes[:] = 0.0
    for k in range(1, len(table)):
        line = table[k]
        for e in range(len(line)):
            slopes[e] += line[e] * line[e]
    for e in range(len(slopes)):
        slopes[e] = math.sqrt(slopes[e]) if 1e-200 < slopes[e] < 1e200 else norm(table[1:, e])


@exported(MATRIX)
def line_scales(sizes: Array) -> Array:
    """The diagonal of D for which D·sizes·D has ones on its diagonal, as far as that is not nearly zero."""
    scales = np.ones(len(sizes))
    for i in range(len(sizes)):
        across = greatest = 0.0
        for j in range(len(sizes)):
            greatest = max(greatest, sizes[i, j])
            across = max(across, sizes[i, j] / math.sqrt(sizes[j, j])) if sizes[j, j] else across
        if greatest:
            root = max(math.sqrt(sizes[i, i]), _THINNEST * across) if sizes[i, i] else across
            scales[i] = 1 / (root if root else math.sqrt(greatest))
    return scales


@kernel
def congruence(matrix: Array, lines: Array) -> None:
    for i in range(len(lines)):
        for j in range(len(lines)):
            matrix[i, j] = matrix[i, j] * lines[i] * lines[j]


@exported(MATRIX, PIECES, VECTOR, MATRIX, FLOAT, FLAG)
def scaled_rows(
    table: Array, pieces: Record, origin: Array, basis: Array, unit: float, soft: bool
) -> tuple[Array, Array, Array, Indices]:
    """A and b in w / unit, with gradients of length one; each row's factor; and its column.

    With `soft`, each soft row has a further variable. Without it they are left out, as are rows with no gradient.
    """
    count, width = 0, len(basis)
    for piece in pieces:
        count += 0 if piece["size"] else piece["stop"] - piece["start"]
        width += piece["stop"] - piece["start"] if soft and piece["give"] and not piece["size"] else 0
    A, b, factors, columns = (
        np.zeros((count, width)),
        np.empty(count),
        np.empty(count),
        np.empty(count, np.int64),
    )
    row, slack = 0, len(basis)
    for piece in pieces:
        for e in range(piece["start"], 0 if piece["size"] or (piece["give"] and not soft) else piece["stop"]):
            for j in range(len(basis)):
                A[row, j] = product(table[1:, e], basis[j])
            if piece["give"]:
                A[row, slack], slack = math.sqrt(piece["give"]), slack + 1
            level, slope = (table[0, e] + product(table[1:, e], origin)) / unit, norm(A[row])
            if slope:
                factor = 1 / max(slope, abs(level) / _FARTHEST)
                for j in range(width):
                    A[row, j] *= factor
                b[row], factors[row], columns[row], row = level * factor, factor, e, row + 1
    return A[:row], b[:row], factors[:row], columns[:row]


@exported(MATRIX, INTEGER, INTEGER, VECTOR, MATRIX, FLOAT)
def scaled_block(
    table: Array, start: int, size: int, origin: Array, basis: Array, unit: float
) -> tuple[Array, Array, Array]:
    """D F0 D and D F D in w / unit, and D's diagonal."""
    stop = start + size * size
    constant, slopes, sizes = (
        table[0][start:stop].copy(),
        np.zeros((len(basis), size * size)),
        np.zeros(size * size),
    )
    for k in range(len(origin)):
        add(constant, origin[k], table[1 + k][start:stop])
        for j in range(len(basis)):
            add(slopes[j], basis[j, k], table[1 + k][start:stop])
    for e in range(size * size):
        constant[e] /= unit
        for j in range(len(basis)):
            sizes[e] = max(sizes[e], abs(slopes[j, e]))
        sizes[e] += abs(constant[e])
    lines = line_scales(sizes.reshape(size, size))
    F0, F = constant.reshape(size, size), slopes.reshape(len(basis), size, size)
    congruence(F0, lines)
    for j in range(len(basis)):
        congruence(F[j], lines)
    return F0, F, lines
