"""A block seen through the few directions in which it is nearly singular.

For an orthonormal `basis` V that covers those directions, F ⪰ 0 exactly when the small Schur complement
S = min {XᵀFX : VᵀX = I} ⪰ 0. The minimiser X is `modes`, and the block's multiplier is X `mode_dual` Xᵀ.
Both V and X are stored one direction to a line.
"""

import math

from filter.constraint import Array
from filter.solver.compiling.jit import kernel
from filter.solver.kernels.active_set import EQUALITY, GIVE, IDLE
from filter.solver.kernels.curvature import add_mode_curvature
from filter.solver.kernels.dense import (
    add_outer,
    add_scaled,
    back_substitute,
    cholesky,
    clear,
    clear_matrix,
    copy_shifted,
    dot,
    invert_factored,
    set_scaled,
    times,
)
from filter.solver.kernels.jacobi import SWEEPS, rotate_lines, rotate_symmetric, rotation
from filter.solver.kernels.layout import Record
from filter.solver.kernels.operators import across, add_row, lines_of
from filter.solver.kernels.problem import append, close, has_room

MAX_MODES = 16


@kernel
def _extend_basis(w: Record, b: int, direction: Array) -> bool:
    """Add what is new in `direction`, with a multiplier of zero."""
    lines, count = lines_of(w, b), w.mode_count[b]
    basis, small = w.basis[lines], w.mode_dual[lines]
    size = len(basis)
    if count == min(size, MAX_MODES):
        return False
    before = dot(direction, direction, size)
    for a in range(count):
        add_scaled(direction, -dot(direction, basis[a], size), basis[a], size)
    after = dot(direction, direction, size)
    if not after > 1e-12 * before:
        return False
    set_scaled(basis[count], 1.0 / math.sqrt(after), direction, size)
    for a in range(count + 1):
        small[a, count] = small[count, a] = 0.0
    w.mode_count[b] = count + 1
    return True


@kernel
def _project(w: Record, small: Array, matrix: Array, directions: Array) -> None:
    """small = D matrix Dᵀ, for the first len(small) directions."""
    for a in range(len(small)):
        times(w.vector[:], matrix, directions[a])
        for c in range(a + 1):
            small[a, c] = small[c, a] = dot(w.vector[:], directions[c], len(matrix))


@kernel
def choose_basis(w: Record, b: int) -> None:
    """Span the range of the block's multiplier, by a pivoted Cholesky factorisation of it."""
    lines = lines_of(w, b)
    basis, size = w.basis[lines], lines.stop - lines.start
    rest, column = w.square[:size], w.step[:]
    copy_shifted(rest, w.dual[lines], 0.0)
    w.mode_count[b] = 0
    least = 1e-9 * w.scale
    while True:
        pivot = 0
        for i in range(size):
            pivot = i if rest[i, i] > rest[pivot, pivot] else pivot
        if not rest[pivot, pivot] > least:
            break
        least = max(least, 1e-9 * rest[pivot, pivot])
        set_scaled(column, 1.0 / math.sqrt(rest[pivot, pivot]), rest[pivot], size)
        add_outer(rest, -1.0, column, column)
        times(w.vector[:], w.matrix[lines], column)
        force = dot(column, column, size)
        if force**2 < 0.01 * dot(column, w.vector[:], size) or not _extend_basis(w, b, column):
            break
    _project(w, w.mode_dual[lines][: w.mode_count[b]], w.dual[lines], basis)


@kernel
def _factor_lifted(w: Record, b: int) -> bool:
    """Factor F + ρVVᵀ into `square`. Where that fails it shows a violated direction, which joins V."""
    lines = lines_of(w, b)
    matrix, basis = w.matrix[lines], w.basis[lines]
    size, direction = len(matrix), w.vector[:]
    square, lift = w.square[:size], w.scale
    for i in range(size):
        lift = max(lift, math.sqrt(dot(matrix[i], matrix[i], size)))
    while True:
        copy_shifted(square, matrix, 0.0)
        for a in range(w.mode_count[b]):
            add_outer(square, 100.0 * lift, basis[a], basis[a])
        done = cholesky(square)
        if done == size:
            return True
        clear(direction, size)
        for i in range(done):
            direction[i] = -square[i, done]
        back_substitute(square[:done], direction)
        direction[done] = 1.0
        if not _extend_basis(w, b, direction):
            return False


@kernel
def _find_modes(w: Record, b: int) -> None:
    """Set X, and `inverse` to F's inverse on the complement of V, by sweeping V out of (F + ρVVᵀ)⁻¹."""
    lines = lines_of(w, b)
    inverse, basis, modes = w.inverse[lines], w.basis[lines], w.modes[lines]
    size = len(inverse)
    invert_factored(inverse, w.square[:size])
    for a in range(w.mode_count[b]):
        mode = modes[a]
        clear(mode, size)
        times(mode, inverse, basis[a])
        along = dot(mode, basis[a], size)
        set_scaled(mode, 1.0 / along, mode, size)
        add_outer(inverse, -along, mode, mode)
        for c in range(a):
            add_scaled(modes[c], -dot(modes[c], basis[a], size), mode, size)


@kernel
def _diagonalise(dual: Array, schur: Array, basis: Array, modes: Array) -> None:
    """Rotate the modes, by Jacobi's method, until dual − schur is diagonal."""
    for _ in range(SWEEPS):
        settled = True
        for a in range(len(dual)):
            for c in range(a):
                first, second = dual[a, a] - schur[a, a], dual[c, c] - schur[c, c]
                cos, sin = rotation(first, second, dual[a, c] - schur[a, c])
                if sin != 0.0:
                    settled = False
                    rotate_symmetric(dual, a, c, cos, sin)
                    rotate_symmetric(schur, a, c, cos, sin)
                    rotate_lines(basis, a, c, cos, sin)
                    rotate_lines(modes, a, c, cos, sin)
        if settled:
            break


@kernel
def _append_gradient(w: Record, b: int, left: Array, right: Array, size: int) -> None:
    """Append to the row being written the gradient of leftᵀ F right."""
    gradient = w.vector[:]
    clear(gradient, w.inputs)
    for e in range(w.first_edge[b], w.first_edge[b + 1]):
        add_row(gradient, across(w, e, left) * across(w, e, right), w.edges, e)
    for k in range(w.inputs):
        if gradient[k] != 0.0:
            append(w.rows, k, gradient[k])
    append(w.rows, w.inputs + b, dot(left, right, size))


@kernel
def _add_mode_row(w: Record, b: int, dual: Array, schur: Array, a: int, c: int) -> None:
    """The row for S[a, c]. On the diagonal it is an inequality; off it, dual·S + S·dual = 0 linearised."""
    modes, r = w.modes[lines_of(w, b)], w.rows.count
    first, second = dual[a, a] - schur[a, a], dual[c, c] - schur[c, c]
    force, room = max(first, 0.0) + max(second, 0.0), max(-first, 0.0) + max(-second, 0.0)
    w.level[r], w.price[r], w.state[r] = schur[a, c], math.inf, IDLE
    if a == c:
        w.multiplier[r] = max(dual[a, a], 0.0)
    elif force > 0.0:
        w.state[r], w.give[r] = EQUALITY, GIVE + 0.5 * room / force
        w.multiplier[r] = w.anchor[r] = 2.0 * dual[a, c] if room == 0.0 else 0.0
    else:
        w.level[r] = w.multiplier[r] = 0.0
    if a == c or force > 0.0:
        _append_gradient(w, b, modes[a], modes[c], len(modes))
    close(w.rows)


@kernel
def linearise_block(w: Record, b: int, bend: bool) -> bool:
    """Give the step's quadratic program the block's rows, and with `bend` its curvature. False if too many modes."""
    if not _factor_lifted(w, b):
        return False
    lines, count = lines_of(w, b), w.mode_count[b]
    if count == 0:
        return True
    if not has_room(w.rows, count * count, count * count * w.variables):
        return False
    _find_modes(w, b)
    modes, dual, schur = w.modes[lines], w.mode_dual[lines][:count], w.other_square[:count]
    _project(w, schur, w.matrix[lines], modes)
    _diagonalise(dual, schur, w.basis[lines], modes)

    w.mode_row[b] = w.rows.count
    for a in range(count):
        for c in range(a + 1):
            _add_mode_row(w, b, dual, schur, a, c)
        if bend and dual[a, a] > 0.0 and count < len(modes):
            add_mode_curvature(w, b, w.inverse[lines], modes[a], 2.0 * dual[a, a])
    return True


@kernel
def update_dual(w: Record, b: int) -> None:
    """After a step, carry the modes to the new x and rebuild the block's multiplier from its rows'."""
    lines, r = lines_of(w, b), w.mode_row[b]
    modes, dual, small = w.modes[lines], w.dual[lines], w.mode_dual[lines]
    size, count, vector = len(modes), w.mode_count[b], w.vector[:]
    for a in range(count):
        times(vector, w.matrix[lines], modes[a])
        times(w.step[:], w.inverse[lines], vector)
        add_scaled(modes[a], -1.0, w.step[:], size)
        for c in range(a + 1):
            small[a, c] = small[c, a] = w.multiplier[r] if a == c else 0.5 * w.multiplier[r]
            r += 1
    clear_matrix(dual)
    for a in range(count):
        clear(vector, size)
        for c in range(count):
            add_scaled(vector, small[a, c], modes[c], size)
        add_outer(dual, 1.0, modes[a], vector)
