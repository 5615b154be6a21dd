"""Writing a problem into the workspace."""

import math

import numpy as np
from numpy.typing import NDArray

from filter.constraint import Array
from filter.solver.compiling.jit import entry, kernel, unsigned, variable
from filter.solver.kernels.dense import clear_matrix
from filter.solver.kernels.layout import (
    GROUND,
    MAX_BLOCK_SIZE,
    MAX_BLOCKS,
    MAX_ENTRIES,
    MAX_LINES,
    MAX_ROWS,
    MAX_VARIABLES,
    UNLABELLED,
    Box,
    Record,
)

ACCEPTED, NOT_FINITE, NOT_SYMMETRIC, BAD_INDEX, TOO_LARGE = range(5)

SLACK_TIER = 4  # of the rows that keep the blocks' slacks from going negative
_ASYMMETRY = 1e-8  # relative to a matrix's largest entry
_FARTHEST = 1e3  # constraints are scaled to unit gradient, unless that puts them more than this far away


@kernel
def append(sparse: Record, index: int, value: float) -> None:
    """Add an entry to the row being written."""
    end = sparse.end
    sparse.index[unsigned(end)], sparse.value[unsigned(end)], sparse.end = index, value, end + 1


@kernel
def close(sparse: Record) -> int:
    sparse.count += 1
    sparse.start[sparse.count] = sparse.end
    return sparse.count - 1


@kernel
def has_room(sparse: Record, rows: int, entries: int) -> bool:
    return sparse.count + rows <= MAX_ROWS and sparse.end + entries <= MAX_ENTRIES


@kernel
def close_row(w: Record, constant: float, curvature: float, kind: tuple[int, int], key: int) -> None:
    """Finish the row whose entries were appended. `kind` is its tier and label."""
    w.row_count = close(w.rows) + 1
    r = unsigned(w.row_count - 1)
    for k in range(w.rows.start[r], w.rows.start[w.row_count]):
        w.linear[k] = w.rows.value[k]
    w.constant[r], w.curvature[r], w.key[r] = constant, curvature, key
    w.tier[r], w.label[r] = kind


@kernel
def next_key(w: Record) -> int:
    w.key_count += 1
    return w.key_count - 1


@kernel
def close_edge(w: Record, head: int, tail: int) -> None:
    """Finish an edge of the block being written, unless it does not depend on the inputs."""
    if w.edges.end > w.edges.start[w.edges.count]:
        e = close(w.edges)
        w.head[e], w.tail[e] = head, tail


@kernel
def next_lines(w: Record, size: int) -> slice:
    """Where the block being written keeps its matrices."""
    return slice(w.first_line[w.block_count], w.first_line[w.block_count] + size)


@kernel
def close_block(w: Record, size: int, kind: tuple[int, int]) -> None:
    """Its key is its place. A caller whose blocks come and go gives it a better one."""
    b = w.block_count
    w.block_count, w.variables = b + 1, w.variables + 1
    w.first_line[b + 1], w.first_edge[b + 1] = w.first_line[b] + size, w.edges.count
    w.block_tier[b], w.block_label[b] = kind
    w.block_key[b] = b
    w.slack_row[b] = w.row_count
    append(w.rows, w.inputs + b, 1.0)
    close_row(w, 0.0, 0.0, (variable(SLACK_TIER), variable(UNLABELLED)), next_key(w))


@entry
def begin(box: Box, inputs: int, labels: int) -> None:
    """Start an empty problem. The caller writes `target`."""
    w = box[0]
    w.inputs = w.variables = inputs
    w.rows.count = w.rows.end = w.edges.count = w.edges.end = 0
    w.row_count = w.block_count = w.key_count = 0
    w.altered = False
    w.label_count = labels
    for label in range(labels):
        w.known[label] = 0


@kernel
def largest_target(w: Record) -> float:
    largest = 0.0
    for k in range(w.inputs):
        largest = max(largest, abs(w.target[k]))
    return largest


@kernel
def _largest(values: Array) -> float:
    """The largest magnitude, or infinity if any entry is not finite."""
    largest = 0.0
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            largest = max(largest, abs(values[i, j]) if math.isfinite(values[i, j]) else math.inf)
    return largest


@kernel
def _check_matrix(matrix: Array) -> int:
    largest = _largest(matrix)
    if largest == math.inf:
        return NOT_FINITE
    for i in range(len(matrix)):
        for j in range(i):
            if abs(matrix[i, j] - matrix[j, i]) > _ASYMMETRY * largest + 1e-14:
                return NOT_SYMMETRIC
    return ACCEPTED


@kernel
def _in_range(w: Record, inputs: NDArray[np.int64]) -> bool:
    inside = True
    for k in range(len(inputs)):
        inside &= 0 <= inputs[k] < w.inputs
    return inside


@entry
def add_rows(box: Box, A: Array, b: Array, inputs: NDArray[np.int64], tier: int, label: int) -> int:
    """Add A u[inputs] + b ≥ 0, each row scaled to a gradient of length one."""
    w = box[0]
    if not _in_range(w, inputs):
        return BAD_INDEX
    if _largest(A) == math.inf:
        return NOT_FINITE
    farthest = _FARTHEST * max(1.0, largest_target(w))
    for r in range(len(b)):
        if not math.isfinite(b[r]):
            return NOT_FINITE
        if not has_room(w.rows, variable(1), len(inputs)):
            return TOO_LARGE
        squared = 0.0
        for k in range(len(inputs)):
            squared += A[r, k] ** 2
        length = max(math.sqrt(squared), abs(b[r]) / farthest, 1e-300)
        for k in range(len(inputs)):
            if A[r, k] != 0.0:
                append(w.rows, inputs[k], A[r, k] / length)
        close_row(w, b[r] / length, 0.0, (tier, label), next_key(w))
    return ACCEPTED


@kernel
def _balance(w: Record, F0: Array, F: Array) -> None:
    """Put in `w.vector` the diagonal of D such that each line of D F D has gradients of about one."""
    farthest = _FARTHEST * max(1.0, largest_target(w))
    for i in range(len(F0)):
        size = _largest(F0[i : i + 1]) / farthest
        for k in range(len(F)):
            size = max(size, _largest(F[k][i : i + 1]))
        w.vector[i] = size
    # A line that is only rounding error must not be magnified into a constraint.
    least = 1e-150
    for i in range(len(F0)):
        least = max(least, 1e-6 * w.vector[i])
    for i in range(len(F0)):
        w.vector[i] = 1.0 / math.sqrt(max(w.vector[i], least))


@kernel
def _balanced(w: Record, matrix: Array, i: int, j: int) -> float:
    return 0.5 * (matrix[i, j] + matrix[j, i]) * w.vector[i] * w.vector[j]


@kernel
def _edge_weight(w: Record, matrix: Array, i: int, j: int) -> float:
    """An off-diagonal entry is minus its edge's weight; the edge to the ground carries the line's sum."""
    if i != j:
        return -_balanced(w, matrix, i, j)
    line = 0.0
    for other in range(len(matrix)):
        line += _balanced(w, matrix, i, other)
    return line


@entry
def add_lmi(box: Box, F0: Array, F: Array, inputs: NDArray[np.int64], tier: int, label: int) -> int:
    """Add F0 + Σₖ u[inputs[k]] F[k] ⪰ 0."""
    w, size, one = box[0], len(F0), variable(1)
    status = _check_matrix(F0) if _in_range(w, inputs) else BAD_INDEX
    for k in range(len(F)):
        status = status or _check_matrix(F[k])
    if status != ACCEPTED:
        return status
    lines = next_lines(w, size)
    if size > MAX_BLOCK_SIZE or lines.stop > MAX_LINES or not has_room(w.rows, one, one):
        return TOO_LARGE
    if w.block_count == MAX_BLOCKS or w.variables == MAX_VARIABLES:
        return TOO_LARGE

    _balance(w, F0, F)
    constant = w.block_constant[lines]
    clear_matrix(constant)
    for i in range(size):
        for j in range(i + 1):
            if not has_room(w.edges, one, len(F)):
                return TOO_LARGE
            constant[i, j] = constant[j, i] = _balanced(w, F0, i, j)
            for k in range(len(F)):
                weight = _edge_weight(w, F[k], i, j)
                if weight != 0.0:
                    append(w.edges, inputs[k], weight)
            close_edge(w, i, GROUND if i == j else j)
    close_block(w, size, (tier, label))
    return ACCEPTED
