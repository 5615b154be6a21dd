"""How an answer moves with the desired input.

∂u/∂u_des = N (Nᵀ(W + K)N)⁻¹ Nᵀ W. N spans the steps that keep the binding rows, and each matrix on the range of its
multiplier Z, at zero. K holds the soft rows' penalties, and the matrices' curvature 2 tr(Z Fₖ F⁺ Fₗ). Each of these
narrows a square root of W⁻¹ in turn, as a measurement does in Potter's form of the Kalman filter.
"""

import math

import numpy as np

from filter.constraint import Array
from filter.solver.certify import NEGLIGIBLE, evened_block, write_row
from filter.solver.compiling.loops import loop
from filter.solver.kernels.layout import Record
from filter.solver.kernels.vectors import add, norm, product
from filter.solver.scale import Frame, congruence

_DEPENDENT = 1e-7  # the angle under which a gradient adds no direction


@loop
def _narrow(axes: Array, basis: Array, slopes: Array, give: float, scale: float) -> float:
    """By a row that costs (slopes·step)² / give. Returns its gradient's length, or `scale` if that is more."""
    along, whole, direction = np.empty(len(axes)), np.empty(len(axes)), np.zeros(axes.shape[1])
    for j in range(len(axes)):
        along[j], whole[j] = product(axes[j], slopes), product(basis[j], slopes)
    spread, scale = math.hypot(norm(along), math.sqrt(give)), max(scale, norm(whole))
    if give or spread > _DEPENDENT * scale:
        for j in range(len(axes)):
            add(direction, along[j] / spread, axes[j])
        for j in range(len(axes)):
            add(axes[j], -along[j] / (spread + math.sqrt(give)), direction)
    return scale


@loop
def _narrow_by_block(
    axes: Array, table: Array, piece: Record, frame: Frame, u: Array, multipliers: Array
) -> None:
    size, slopes, reach = piece["size"], np.empty(len(u)), 0.0
    for k in range(len(u)):
        reach = max(reach, abs(u[k] - frame.origin[k]))
    matrix, lines = evened_block(table, piece, u, np.full(len(u), reach))
    dual, trace = multipliers[piece["start"] : piece["stop"]].copy().reshape(size, size), 0.0
    congruence(dual, 1.0 / lines)
    for i in range(size):
        trace += dual[i, i]
    # F and Z share their eigenvectors, so those of F − Z are both's, with Z's range first.
    add(matrix.reshape(matrix.size), -1.0 / trace, dual.reshape(dual.size))
    values, columns = np.linalg.eigh(matrix)
    vectors, scale = np.empty((size, size)), 0.0
    for c in range(size):
        for i in range(size):
            vectors[c, i] = lines[i] * columns[i, c]
        for other in range(c + 1):
            if values[other] < -NEGLIGIBLE:
                write_row(table[1:], piece, vectors[c], vectors[other], slopes)
                if values[c] < -NEGLIGIBLE:
                    scale = _narrow(axes, frame.basis, slopes, 0.0, scale)
                else:
                    give = max(values[c], NEGLIGIBLE**2) / (-2.0 * values[other] * trace)
                    _narrow(axes, frame.basis, slopes, give, 0.0)


@loop
def write_jacobian(
    table: Array,
    pieces: Record,
    frame: Frame,
    weight: Array,
    u: Array,
    multipliers: Array,
    binding: Array,
    jacobian: Array,
) -> None:
    axes, slopes, inputs = frame.basis.copy(), np.empty(len(u)), len(jacobian)
    for piece in pieces:
        if piece["size"] and binding[piece["start"]]:
            _narrow_by_block(axes, table, piece, frame, u, multipliers)
        for e in range(piece["start"], 0 if piece["size"] else piece["stop"]):
            if binding[e]:
                slopes[:] = 0.0
                add(slopes, 1.0, table[1:, e])
                _narrow(axes, frame.basis, slopes, piece["give"], 0.0)
    jacobian[:] = 0.0
    for j in range(len(axes)):
        for k in range(inputs):
            slopes[k] = product(axes[j], weight[k]) if len(weight) else axes[j, k]
        for k in range(inputs):
            add(jacobian[k], axes[j, k], slopes[:inputs])
