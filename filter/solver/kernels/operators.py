"""The constraints as linear maps: their values, their adjoints, and the matrix of a Newton step."""

import math

from filter.constraint import Array
from filter.solver.kernels.dense import (
    add_scaled,
    cholesky,
    clear,
    clear_matrix,
    copy_shifted,
    dot,
    set_scaled,
    trace,
)
from filter.solver.kernels.jit import kernel
from filter.solver.kernels.lanes import LANES, load, multiply, spread, store, subtract
from filter.solver.kernels.layout import CHUNK, GROUND, Record


@kernel
def lines_of(w: Record, b: int) -> slice:
    """Where block `b` keeps its matrices."""
    return slice(w.first_line[b], w.first_line[b + 1])


@kernel
def row_dot(sparse: Record, r: int, vector: Array) -> float:
    result = 0.0
    k = sparse.start[r]
    while k < sparse.start[r + 1]:
        result += sparse.value[k] * vector[sparse.index[k]]
        k += 1
    return result


@kernel
def add_row(vector: Array, weight: float, sparse: Record, r: int) -> None:
    for k in range(sparse.start[r], sparse.start[r + 1]):
        vector[sparse.index[k]] += weight * sparse.value[k]


@kernel
def across(w: Record, e: int, vector: Array) -> float:
    """bᵀ vector for edge `e`."""
    return vector[w.head[e]] - (0.0 if w.tail[e] == GROUND else vector[w.tail[e]])


@kernel
def add_block(matrix: Array, w: Record, b: int, x: Array) -> None:
    """matrix += Σₖ xₖ Fₖ."""
    for e in range(w.first_edge[b], w.first_edge[b + 1]):
        weight, i, j = row_dot(w.edges, e, x), w.head[e], w.tail[e]
        matrix[i, i] += weight
        if j != GROUND:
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
def start_hessian(w: Record) -> None:
    """The cost's Hessian and the curved rows'."""
    clear_matrix(w.hessian[: w.variables])
    for i in range(w.variables):
        w.hessian[i, i] = 0.5
    for r in range(w.row_count):
        if w.curvature[r] > 0.0:
            for k in range(w.rows.start[r], w.rows.start[r + 1]):
                i = w.rows.index[k]
                w.hessian[i, i] += 0.5 * w.curvature[r] * w.multiplier[r]


@kernel
def _edge_columns(w: Record, columns: Array, matrix: Array, first: int, count: int) -> None:
    """columns[:, f] = matrix·b for each edge first + f. The last line, which GROUND indexes, is zero."""
    for i in range(len(matrix)):
        for f in range(count):
            columns[i, f] = across(w, first + f, matrix[i])
    clear(columns[GROUND], count)


@kernel
def _input_range(w: Record, first: int, stop: int) -> tuple[int, int]:
    low, high = w.inputs, 0
    for k in range(w.edges.start[first], w.edges.start[stop]):
        low, high = min(low, w.edges.index[k]), max(high, w.edges.index[k] + 1)
    return low & -LANES, high


@kernel
def _add_chunk(w: Record, b: int, first: int, count: int, weight: float) -> None:
    """Add the curvature between a chunk of edges and all edges up to it."""
    edges, vector = w.edges, w.vector[:]
    low, high = _input_range(w, w.first_edge[b], first + count)
    for k in range(low, high):
        clear(w.mixed[k], count)
    for e in range(w.first_edge[b], first + count):
        i, j = w.head[e], w.tail[e]
        for f in range(0, count, LANES):
            left = subtract(load(w.left[i], f), load(w.left[j], f))
            store(vector, f, multiply(left, subtract(load(w.right[i], f), load(w.right[j], f))))
        share = weight if e < first else 0.5 * weight  # pairs within the chunk are met twice
        for k in range(edges.start[e], edges.start[e + 1]):
            add_scaled(w.mixed[edges.index[k]], share * edges.value[k], vector, count)
    for f in range(count):
        for k in range(high - low):
            vector[k] = w.mixed[low + k, f]
        store(vector, high - low, spread(0.0))
        for k in range(edges.start[first + f], edges.start[first + f + 1]):
            add_scaled(w.hessian[edges.index[k]][low:], edges.value[k], vector, high - low)


@kernel
def add_curvature(w: Record, b: int, left: Array, right: Array, weight: float) -> None:
    """Hessianₖₗ += weight·tr(Fₖ left Fₗ right), which for two edges is (bₑᵀ left b_f)(bₑᵀ right b_f)."""
    size, slack_line = len(left), w.hessian[w.inputs + b]
    for first in range(w.first_edge[b], w.first_edge[b + 1], CHUNK):
        count = min(CHUNK, w.first_edge[b + 1] - first)
        _edge_columns(w, w.left[:], left, first, count)
        _edge_columns(w, w.right[:], right, first, count)
        _add_chunk(w, b, first, count, weight)
        for f in range(count):
            with_slack = 0.0
            for i in range(size):
                with_slack += w.left[i, f] * w.right[i, f]
            add_row(slack_line, weight * with_slack, w.edges, first + f)
    for i in range(size):
        slack_line[w.inputs + b] += 0.5 * weight * dot(left[i], right[i], size)


@kernel
def _add_gain(w: Record, r: int) -> None:
    """factor += gain·a aᵀ: through a dense copy if the row is long."""
    rows, n = w.rows, w.variables
    entries = range(rows.start[r], rows.start[r + 1])
    if len(entries) > 8:
        clear(w.vector[:], n)
        add_row(w.vector[:], 1.0, rows, r)
    for k in entries:
        i, weight = rows.index[k], w.gain[r] * rows.value[k]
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
        set_scaled(w.factor[i], 1.0, w.hessian[i], n)
        for j in range(i, n):
            w.factor[i, j] += w.hessian[j, i]
    for r in range(w.rows.count):
        if w.gain[r] > 0.0:
            _add_gain(w, r)
    for i in range(n):
        w.factor[i, i] *= 1.0 + 1e-15  # keeps rounding from making a huge, nearly singular matrix indefinite
    return cholesky(w.factor[:n]) == n
