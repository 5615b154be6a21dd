"""The sure method: a primal-dual interior-point method that needs no start.

It takes Mehrotra's predictor and corrector in the HKM direction. A row keeps four positive numbers:
level = SURPLUS − SHORTFALL, its multiplier FORCE, and RESERVE = price + stiffness·SHORTFALL − FORCE.
A block's slack matrix is F(x) + shift·I, and the shift falls to zero along the way.
"""

import math

from filter.constraint import Array
from filter.solver.compiling.jit import kernel, variable
from filter.solver.kernels.curvature import add_curvature, fold_hessian
from filter.solver.kernels.dense import (
    add_matrix,
    add_scaled,
    cholesky,
    clear_matrix,
    copy_shifted,
    inner,
    invert_factored,
    set_scaled,
    solve_factored,
    subtract_rows,
)
from filter.solver.kernels.layout import Record
from filter.solver.kernels.operators import (
    add_adjoint,
    add_block,
    add_row,
    evaluate,
    factorise,
    is_definite,
    lines_of,
    row_dot,
    start_hessian,
)

SURPLUS, FORCE, SHORTFALL, RESERVE = range(4)
MAX_STEPS = 60


@kernel
def start_path(w: Record, force: float) -> None:
    """Start well centred at x, with multipliers of about `force`."""
    evaluate(w)
    room = w.scale
    for r in range(w.row_count):
        surplus = abs(w.level[r]) + room
        _centre_row(w, r, surplus, min(force * room / surplus, 0.5 * w.price[r]), force * room)
    for b in range(w.block_count):
        lines, price, shift = lines_of(w, b), -w.target[w.inputs + b], 0.5 * room
        _centre_row(w, w.slack_row[b], force * room / price, price, force * room)
        while not is_definite(w, w.matrix[lines], shift) and shift < 1e12 * room:
            shift *= 2.0
        w.path_shift[b] = 2.0 * shift
        is_definite(w, w.matrix[lines], w.path_shift[b])
        invert_factored(w.inverse[lines], w.square[: lines.stop - lines.start])
        clear_matrix(w.path_dual[lines])
        add_matrix(w.path_dual[lines], force * room, w.inverse[lines])
    set_scaled(w.path_x[:], 1.0, w.x[:], w.variables)
    w.path_residual, w.path_length = 1.0, 0


@kernel
def _centre_row(w: Record, r: int, surplus: float, force: float, product: float) -> None:
    row = w.path_rows[r]
    row[SURPLUS], row[FORCE] = surplus, force
    row[SHORTFALL] = product / (w.price[r] - force)
    row[RESERVE] = w.price[r] + w.stiffness[r] * row[SHORTFALL] - force


@kernel
def publish_path(w: Record) -> None:
    """Make the path's point the answer."""
    set_scaled(w.x[:], 1.0, w.path_x[:], w.variables)
    for r in range(w.row_count):
        w.multiplier[r] = w.path_rows[r, FORCE]
    for b in range(w.block_count):
        copy_shifted(w.dual[lines_of(w, b)], w.path_dual[lines_of(w, b)], 0.0)
    evaluate(w)


@kernel
def _form_system(w: Record) -> bool:
    """Factor the step's matrix. From here on `matrix` includes the shift."""
    start_hessian(w, 0.5)  # folding doubles it
    for r in range(w.row_count):
        row = w.path_rows[r]
        w.give[r] = 1.0 / (row[RESERVE] + w.stiffness[r] * row[SHORTFALL])
        w.gain[r] = 1.0 / (row[SURPLUS] / row[FORCE] + row[SHORTFALL] * w.give[r] + 1e-13)
        for k in range(4):
            w.path_steps[r, k] = 0.0
    for b in range(w.block_count):
        lines = lines_of(w, b)
        copy_shifted(w.matrix[lines], w.matrix[lines], w.path_shift[b])
        if not is_definite(w, w.matrix[lines], 0.0):
            return False
        invert_factored(w.inverse[lines], w.square[: lines.stop - lines.start])
        add_curvature(w, b, w.inverse[lines], w.dual[lines], 1.0)
        clear_matrix(w.matrix_step[lines])
        clear_matrix(w.dual_step[lines])
    fold_hessian(w)
    return factorise(w)


@kernel
def _subtract_product(target: Array, left: Array, right: Array) -> None:
    for i in range(len(target)):
        subtract_rows(target[i], left[i], right, variable(0), len(target))


@kernel
def _aim_rows(w: Record, aim: float) -> None:
    """Add the rows to the right-hand side. `anchor` and `trial` keep the two products' errors."""
    for r in range(w.row_count):
        row, last = w.path_rows[r], w.path_steps[r]
        w.anchor[r] = aim - row[SURPLUS] * row[FORCE] - last[SURPLUS] * last[FORCE]
        w.trial[r] = aim - row[SHORTFALL] * row[RESERVE] - last[SHORTFALL] * last[RESERVE]
        error = w.level[r] + row[SHORTFALL] - row[SURPLUS] + w.trial[r] * w.give[r] - w.anchor[r] / row[FORCE]
        w.centre[r] = -w.gain[r] * error
        add_row(w.step[:], row[FORCE] + w.centre[r], w.rows, r)


@kernel
def _recover_rows(w: Record) -> None:
    for r in range(w.row_count):
        row, change = w.path_rows[r], w.path_steps[r]
        change[FORCE] = w.centre[r] - w.gain[r] * row_dot(w.rows, r, w.step[:])
        change[SURPLUS] = (w.anchor[r] - row[SURPLUS] * change[FORCE]) / row[FORCE]
        change[SHORTFALL] = (w.trial[r] + row[SHORTFALL] * change[FORCE]) * w.give[r]
        change[RESERVE] = w.stiffness[r] * change[SHORTFALL] - change[FORCE]


@kernel
def _aim_block(w: Record, b: int, aim: float) -> None:
    """Set `correction` to minus the new multiplier at a zero step, and add it to the right-hand side."""
    lines = lines_of(w, b)
    size = lines.stop - lines.start
    product, correction = w.square[:size], w.correction[lines]
    clear_matrix(product)
    add_matrix(product, w.path_shift[b], w.dual[lines])
    if aim > 0.0:
        _subtract_product(product, w.dual_step[lines], w.matrix_step[lines])
    copy_shifted(product, product, aim)
    clear_matrix(correction)
    _subtract_product(correction, product, w.inverse[lines])
    clear_matrix(product)
    add_matrix(product, -1.0, correction)
    add_adjoint(w.step[:], w, b, product)


@kernel
def _recover_block(w: Record, b: int) -> None:
    lines = lines_of(w, b)
    size = lines.stop - lines.start
    change, dual_change, correction = w.matrix_step[lines], w.dual_step[lines], w.correction[lines]
    product = w.square[:size]
    clear_matrix(change)
    add_block(change, w, b, w.step[:])
    clear_matrix(product)
    _subtract_product(product, w.dual[lines], change)
    _subtract_product(correction, product, w.inverse[lines])
    copy_shifted(change, change, -w.path_shift[b])
    for i in range(size):
        for j in range(i + 1):
            entry = -0.5 * (correction[i, j] + correction[j, i]) - w.dual[lines.start + i, j]
            dual_change[i, j] = dual_change[j, i] = entry


@kernel
def _find_direction(w: Record, aim: float) -> None:
    """The step towards products of `aim`, corrected by the second-order term of the step before."""
    n = w.variables
    set_scaled(w.step[:], 1.0, w.target[:], n)
    add_scaled(w.step[:], -1.0, w.x[:], n)
    _aim_rows(w, aim)
    for b in range(w.block_count):
        _aim_block(w, b, aim)
    solve_factored(w.factor[:n], w.step[:])
    _recover_rows(w)
    for b in range(w.block_count):
        _recover_block(w, b)


@kernel
def _stay_definite(w: Record, matrix: Array, change: Array, length: float) -> float:
    square, cut = w.square[: len(matrix)], 0.03
    while length > 1e-8:
        copy_shifted(square, matrix, 0.0)
        add_matrix(square, length, change)
        if cholesky(square) == len(matrix):
            break
        length, cut = length * (1.0 - cut), min(2.5 * cut, 0.3)
    return length


@kernel
def _longest_step(w: Record, length: float) -> float:
    for r in range(w.row_count):
        for k in range(4):
            if w.path_rows[r, k] + length * w.path_steps[r, k] < 0.0:
                length = -w.path_rows[r, k] / w.path_steps[r, k]
    for b in range(w.block_count):
        lines = lines_of(w, b)
        length = _stay_definite(w, w.matrix[lines], w.matrix_step[lines], length)
        length = _stay_definite(w, w.dual[lines], w.dual_step[lines], length)
    return length


@kernel
def _mean_product(w: Record, length: float) -> float:
    """The mean complementarity after a step of this length."""
    result = 0.0
    for r in range(w.row_count):
        row, change = w.path_rows[r], w.path_steps[r]
        for k in range(0, 4, 2):
            result += (row[k] + length * change[k]) * (row[k + 1] + length * change[k + 1])
    for b in range(w.block_count):
        lines = lines_of(w, b)
        matrix, dual, change, dual_change = (
            w.matrix[lines],
            w.dual[lines],
            w.matrix_step[lines],
            w.dual_step[lines],
        )
        result += inner(matrix, dual) + length * (inner(matrix, dual_change) + inner(change, dual))
        result += length**2 * inner(change, dual_change)
    return result / (2 * w.row_count + w.first_line[w.block_count])


@kernel
def _advance(w: Record, length: float) -> None:
    add_scaled(w.path_x[:], length, w.step[:], w.variables)
    for r in range(w.row_count):
        for k in range(4):
            w.path_rows[r, k] += length * w.path_steps[r, k]
    for b in range(w.block_count):
        add_matrix(w.path_dual[lines_of(w, b)], length, w.dual_step[lines_of(w, b)])
        w.path_shift[b] *= 1.0 - length
    w.path_residual *= 1.0 - length


@kernel
def step_path(w: Record) -> float:
    """Take one step. Returns the complementarity or infeasibility left, or infinity at the path's end."""
    w.path_length += 1
    w.iterations += 1
    publish_path(w)
    if w.path_length > MAX_STEPS or not _form_system(w):
        return math.inf
    product = _mean_product(w, 0.0)
    _find_direction(w, 0.0)
    length = _longest_step(w, 1.0)
    centring = min(max(_mean_product(w, length) / product, 0.03), 1.0) ** 2
    _find_direction(w, centring * product)
    keep = 0.9 + 0.09 * length
    length = keep * _longest_step(w, 1.0 / keep)
    product = _mean_product(w, length)
    if not (length > 1e-7 and product > 0.0):
        return math.inf
    _advance(w, min(length, 1.0))
    return max(product / w.scale**2, 0.1 * w.path_residual)
