"""The constraints as linear maps: their values, their adjoints, and the matrix of a Newton step."""

import math

from filter.constraint import Array
from filter.solver.compiling.jit import kernel, unsigned, variable
from filter.solver.kernels.dense import (
    add_scaled,
    cholesky,
    clear,
    copy_shifted,
    set_scaled,
    trace,
)
from filter.solver.kernels.lanes import LANES
from filter.solver.kernels.layout import GROUND, Record


@kernel
def lines_of(w: Record, b: int) -> slice:
    """Where block `b` keeps its matrices."""
    return slice(w.first_line[b], w.first_line[b + 1])


@kernel
def row_dot(sparse: Record, r: int, vector: Array) -> float:
    result = 0.0
    k, stop = unsigned(sparse.start[unsigned(r)]), unsigned(sparse.start[unsigned(r + 1)])
    while k < stop:
        result += sparse.value[k] * vector[sparse.index[k]]
        k += unsigned(1)
    return result


@kernel
def add_row(vector: Array, weight: float, sparse: Record, r: int) -> None:
    for k in range(sparse.start[unsigned(r)], sparse.start[unsigned(r + 1)]):
        vector[sparse.index[k]] += weight * sparse.value[k]


@kernel
def across(w: Record, e: int, vector: Array) -> float:
    """bᵀ vector for edge `e`."""
    head, tail = w.head[unsigned(e)], w.tail[unsigned(e)]
    return vector[unsigned(head)] - (0.0 if tail == GROUND else vector[unsigned(tail)])


@kernel
def add_block(matrix: Array, w: Record, b: int, x: Array) -> None:
    """matrix += Σₖ xₖ Fₖ."""
    for e in range(w.first_edge[b], w.first_edge[b + 1]):
        weight, i, j = row_dot(w.edges, e, x), unsigned(w.head[e]), unsigned(max(w.tail[e], 0))
        matrix[i, i] += weight
        if w.tail[e] != GROUND:
            matrix[j, j] += weight
            matrix[i, j] -= weight
            matrix[j, i] -= weight
    for i in range(len(matrix)):
        matrix[i, i] += x[w.inputs + b]


@kernel
def add_adjoint(vector: Array, w: Record, b: int, matrix: Array) -> None:
    """vectorₖ += tr(Fₖ matrix)."""
    for e in range(w.first_edge[b], w.first_edge[b + 1]):
        weight = across(w, e, matrix[w.head[e]])
        if w.tail[e] != GROUND:
            weight -= across(w, e, matrix[w.tail[e]])
        add_row(vector, weight, w.edges, e)
    vector[w.inputs + b] += trace(matrix)


@kernel
def evaluate(w: Record) -> None:
    """Set every row's level and gradient, and every block's matrix, at x."""
    rows, x = w.rows, w.x[:]
    for r in range(w.row_count):
        level = w.constant[r]
        if w.curvature[r] > 0.0:
            for k in range(rows.start[r], rows.start[r + 1]):
                bend = w.curvature[r] * x[rows.index[k]]
                rows.value[k] = w.linear[k] - bend
                level += 0.5 * bend * x[rows.index[k]]
        w.level[r] = level + row_dot(rows, r, x)
    for b in range(w.block_count):
        lines = lines_of(w, b)
        copy_shifted(w.matrix[lines], w.block_constant[lines], 0.0)
        add_block(w.matrix[lines], w, b, x)


@kernel
def is_definite(w: Record, matrix: Array, shift: float) -> bool:
    """Whether matrix + shift·I ≻ 0. Its factor is left in `w.square`."""
    square = w.square[: len(matrix)]
    copy_shifted(square, matrix, shift)
    return cholesky(square) == len(matrix)


@kernel
def start_at_target(w: Record) -> None:
    set_scaled(w.x[:], 1.0, w.target[:], w.inputs)
    for b in range(w.block_count):
        w.x[w.inputs + b] = 0.0


@kernel
def pull_into_ball(w: Record, r: int, x: Array) -> float:
    """Move x to the nearest point that meets the curved row `r`. Returns that projection's multiplier."""
    entries, curvature = range(w.rows.start[r], w.rows.start[r + 1]), w.curvature[r]
    radius_squared, distance_squared = 2.0 * w.constant[r] / curvature, 0.0
    for k in entries:
        centre = w.linear[k] / curvature
        radius_squared += centre**2
        distance_squared += (x[w.rows.index[k]] - centre) ** 2
    if not 0.0 < radius_squared < distance_squared:
        return 0.0
    ratio = math.sqrt(distance_squared / radius_squared)
    for k in entries:
        centre = w.linear[k] / curvature
        x[w.rows.index[k]] = centre + (x[w.rows.index[k]] - centre) / ratio
    return (ratio - 1.0) / curvature


@kernel
def start_hessian(w: Record, share: float) -> None:
    """That share of the cost's Hessian and the curved rows'."""
    for i in range(w.variables):
        start = (
            i & -LANES if share == 1.0 else 0
        )  # a whole one is not folded, so its lower triangle is not read
        clear(w.hessian[i][start:], w.variables - start)
        w.hessian[i, i] = share
    for r in range(w.row_count):
        if w.curvature[r] > 0.0:
            for k in range(w.rows.start[r], w.rows.start[r + 1]):
                i = w.rows.index[k]
                w.hessian[i, i] += share * w.curvature[r] * w.multiplier[r]


@kernel
def _add_gain(w: Record, r: int) -> None:
    """factor += gain·a aᵀ: through a dense copy if the row is long."""
    rows, n = w.rows, w.variables
    entries = range(rows.start[r], rows.start[r + 1])
    if len(entries) > 8:
        clear(w.vector[:], n)
        add_row(w.vector[:], 1.0, rows, r)
    for k in entries:
        i, weight = variable(rows.index[k]), w.gain[r] * rows.value[k]
        if len(entries) > 8:
            start = i & -LANES
            add_scaled(w.factor[i][start:], weight, w.vector[start:], n - start)
        else:
            add_row(w.factor[i], weight, rows, r)


@kernel
def factorise(w: Record) -> bool:
    """Factor the Hessian plus Σ gain·a aᵀ over the rows."""
    n = w.variables
    for i in range(n):
        start = i & -LANES
        set_scaled(w.factor[i][start:], 1.0, w.hessian[i][start:], n - start)
    for r in range(w.rows.count):
        if w.gain[r] > 0.0:
            _add_gain(w, r)
    for i in range(n):
        w.factor[i, i] *= 1.0 + 1e-15  # keeps rounding from making a huge, nearly singular matrix indefinite
    return cholesky(w.factor[:n]) == n
