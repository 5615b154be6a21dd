"""A stop that keeps drones apart: braking, moved onto the conditions that it breaks by cyclic projections."""

from filter.constraint import Array, Tier
from filter.solver.compiling.jit import entry, kernel
from filter.solver.kernels.dense import add_scaled, clear, copy_shifted, dot
from filter.solver.kernels.jacobi import decompose
from filter.solver.kernels.layout import Box, Record
from filter.solver.kernels.operators import (
    across,
    add_block,
    add_row,
    is_definite,
    lines_of,
    pull_into_ball,
    row_dot,
)
from filter.swarm.kernels.layout import LABELS

_SWEEP_BUDGET = 500.0  # µs, as in budget.py: an eighth of a 240 Hz period
_LEAST_SWEEPS, _MOST_SWEEPS = 4, 200
_MET = 1e-6  # m/s or m/s²; a condition that is missed by less counts as met
_LARGEST_MATRIX = 16  # that of any shape; Jacobi's method is too slow for larger ones
_SAFETY, _INPUT = int(Tier.SAFETY), int(Tier.INPUT)


@kernel
def _meet_row(w: Record, r: int) -> bool:
    """Move x to the nearest point that meets the row. False if it was met already."""
    if w.curvature[r] > 0.0:
        return pull_into_ball(w, r, w.x[:]) > _MET
    level, squared = w.constant[r] + row_dot(w.rows, r, w.x[:]), 0.0
    if level >= 0.0:
        return False
    for k in range(w.rows.start[r], w.rows.start[r + 1]):
        squared += w.rows.value[k] ** 2
    if squared < _MET**2:
        return False
    add_row(w.x[:], -level / squared, w.rows, r)
    return level < -_MET


@kernel
def _meet_block(w: Record, b: int) -> bool:
    """The same for the row vᵀF(x)v ≥ 0, where v is the eigenvector of F's least eigenvalue."""
    lines = lines_of(w, b)
    matrix, vectors, values, gradient = w.matrix[lines], w.basis[lines], w.step[:], w.vector[:]
    copy_shifted(matrix, w.block_constant[lines], 0.0)
    add_block(matrix, w, b, w.x[:])
    w.spent += 0.1 + 0.02 * len(matrix) ** 2
    if is_definite(w, matrix, _MET):
        return False
    w.spent += 0.2 + 0.03 * len(matrix) ** 3
    decompose(matrix, values, vectors)
    clear(gradient, w.inputs)
    for e in range(w.first_edge[b], w.first_edge[b + 1]):
        add_row(gradient, across(w, e, vectors[0]) ** 2, w.edges, e)
    squared = dot(gradient, gradient, w.inputs)
    if squared < _MET**2:
        return False
    add_scaled(w.x[:], -values[0] / squared, gradient, w.inputs)
    return True


@kernel
def _sweep(w: Record) -> bool:
    """One projection onto each condition, and last onto the drones' own input bounds. False if all were met."""
    moved = False
    w.spent += 0.1 + 2e-3 * w.rows.end
    for r in range(w.row_count):
        if w.tier[r] == _SAFETY or (w.tier[r] == _INPUT and w.label[r] >= LABELS):
            moved |= _meet_row(w, r)
    for b in range(w.block_count):
        if w.block_tier[b] >= _SAFETY and w.first_line[b + 1] - w.first_line[b] <= _LARGEST_MATRIX:
            moved |= _meet_block(w, b)
    for r in range(w.row_count):
        if w.tier[r] == _INPUT and w.label[r] < LABELS:
            moved |= _meet_row(w, r)
    return moved


@entry
def keep_apart(box: Box, u: Array) -> None:
    """Move `u` (inputs,) towards the workspace's constraints of Tier.SAFETY and above, as newly written."""
    w = box[0]
    for k in range(w.variables):
        w.x[k] = u[k] if k < w.inputs else 0.0
    w.spent = 0.0
    for sweep in range(_MOST_SWEEPS):
        if not _sweep(w) or (w.spent > _SWEEP_BUDGET and sweep + 1 >= _LEAST_SWEEPS):
            break
    if dot(w.x[:], w.x[:], w.inputs) < 1e300:  # otherwise a projection overflowed
        for k in range(w.inputs):
            u[k] = w.x[k]
