"""The checks that every answer passes, whoever made it. They read the problem as it was stated, in any units."""

import math

import numpy as np

from filter.constraint import Array
from filter.solver.compiling.jit import kernel, variable
from filter.solver.compiling.loops import loop
from filter.solver.kernels.layout import Record
from filter.solver.kernels.vectors import add, norm, product
from filter.solver.scale import Frame, congruence, line_scales, write_levels

# Rounding, as a share of the terms that a row, or a matrix's diagonal, is the sum of.
_ROW_ROUNDING, _MATRIX_ROUNDING = 1e-14, 1e-10
NEGLIGIBLE = 1e-6  # of a correction
# How far an entry of u may be from meeting a constraint: this share of the entry or of its correction, whichever is
# smaller, and for an entry that ends at zero, the second share of its correction.
_SLOP, LEAST_SLOP = 1e-7, 1e-11
_MOST_SLOP = 1e-6  # of the wish's own violation, so that no point passes only for being far away


@kernel
def write_slop(u: Array, origin: Array, violation: float, noise: float, slop: Array) -> None:
    """Each entry also gets the share `noise` of the largest correction."""
    least = 0.0
    for k in range(len(origin)):
        least = max(least, noise * abs(u[k] - origin[k]))
    for k in range(len(origin)):
        moved = abs(u[k] - origin[k])
        slop[k] = min(_SLOP * min(abs(u[k]), moved) + LEAST_SLOP * moved + least, _MOST_SLOP * violation)


@kernel
def row_shortfall(table: Array, e: int, level: float, u: Array, slop: Array) -> tuple[float, bool]:
    """u's distance from column e, if it breaks that by more than rounding; and whether `slop` would mend it."""
    terms, allowed = abs(table[0, e]), 0.0
    for k in range(len(slop)):
        terms += abs(table[1 + k, e] * u[k])
        allowed += abs(table[1 + k, e]) * slop[k]
    if -level <= _ROW_ROUNDING * terms:
        return 0.0, True
    return -level / norm(table[1:, e]), -level <= allowed


@kernel
def _is_semidefinite(factor: Array) -> bool:
    """To within rounding, for a diagonal of about one. A Cholesky factorisation overwrites the matrix."""
    for i in range(len(factor)):
        factor[i, i] += _MATRIX_ROUNDING
        for j in range(i + 1):
            factor[i, j] -= product(factor[i], factor[j][:j])
            if i == j and not factor[i, i] > 0:
                return False
            factor[i, j] = math.sqrt(factor[i, i]) if i == j else factor[i, j] / factor[j, j]
    return True


@loop
def evened_block(table: Array, piece: Record, u: Array, slop: Array) -> tuple[Array, Array]:
    """D F(u) D and D's diagonal, where D evens out the terms that F(u) is the sum of."""
    size = piece["size"]
    values, sizes = np.zeros(size * size), np.zeros(size * size)
    for k in range(len(table)):
        line, weight = table[k][piece["start"] : piece["stop"]], abs(u[k - 1]) + slop[k - 1] if k else 1.0
        add(values, u[k - 1] if k else 1.0, line)
        for e in range(len(line)):
            sizes[e] += weight * abs(line[e])
    matrix, lines = values.reshape(size, size), line_scales(sizes.reshape(size, size))
    congruence(matrix, lines)
    return matrix, lines


@kernel
def write_row(table: Array, piece: Record, left: Array, right: Array, row: Array) -> None:
    """leftᵀ F(u) right, with an entry for each line of the table."""
    for k in range(len(table)):
        row[k] = 0.0
        for i in range(len(left)):
            row[k] += left[i] * product(table[k][piece["start"] + i * len(left) :], right)


@loop
def worst_cut(table: Array, piece: Record, u: Array, slop: Array, vector: Array) -> tuple[float, bool]:
    """As `row_shortfall`, for the rows vᵀF(·)v ≥ 0 of the eigenvectors v.

    The worst v is put in `vector`. One that the slop does not excuse is worse than any that it does.
    """
    matrix, lines = evened_block(table, piece, u, slop)
    worst, worst_excused = 0.0, True
    if _is_semidefinite(matrix.copy()):
        return worst, worst_excused
    if not norm(matrix.reshape(matrix.size)) < math.inf:
        return math.inf, False
    values, vectors = np.linalg.eigh(matrix)
    cut, direction = np.zeros((len(table), 1)), np.empty(len(lines))
    for c in range(len(values)):
        if values[c] < -_MATRIX_ROUNDING:
            for i in range(len(lines)):
                direction[i] = lines[i] * vectors[i, c]
            write_row(table[1:], piece, direction, direction, cut.reshape(len(cut))[1:])
            distance, excused = row_shortfall(cut, variable(0), values[c], u, slop)
            if excused < worst_excused or (excused == worst_excused and distance > worst):
                worst, worst_excused, vector[:] = distance, excused, 0.0
                add(vector, 1.0, direction)
    return worst, worst_excused


@loop
def measure(
    table: Array, pieces: Record, u: Array, slop: Array, columns: Array, shortfalls: Array
) -> tuple[float, float, float]:
    """u's greatest distance from a hard constraint that `slop` excuses, from one it does not, and from a soft row.

    `columns` holds the levels, which it sets, and the slopes.
    A piece's entry of `shortfalls` becomes the second distance if it is hard, and its δ if it is soft.
    """
    levels, slopes = columns[0], columns[1]
    write_levels(table, u, levels)
    excused_worst = worst = soft_worst = 0.0
    slack = len(u)
    for k in range(len(pieces) - 1, -1, -1):
        piece, shortfalls[k] = pieces[k], 0.0
        for e in range(piece["start"], piece["start"] + 1 if piece["size"] else piece["stop"]):
            if piece["size"]:
                distance, excused = worst_cut(table, piece, u, slop, np.empty(piece["size"]))
            elif levels[e] >= 0.0 or -levels[e] < shortfalls[k] * (1.0 if piece["give"] else slopes[e]):
                continue
            else:
                distance, excused = row_shortfall(table, e, levels[e], u, slop)
            if piece["give"] and not piece["size"]:
                shortfalls[k] = max(shortfalls[k], -levels[e] if distance else 0.0)
                soft_worst = max(soft_worst, min(distance, -levels[e] / math.sqrt(piece["give"])))
            elif excused:
                excused_worst = max(excused_worst, distance)
            else:
                shortfalls[k] = max(shortfalls[k], distance if distance < math.inf else math.inf)
                worst = max(worst, shortfalls[k])
        if piece["give"] and piece["size"]:
            slack -= 1
            shortfalls[k] = max(u[slack], 0.0)
    return excused_worst, worst, soft_worst


@loop
def weigh(
    table: Array,
    pieces: Record,
    frame: Frame,
    inputs: int,
    u: Array,
    levels: Array,
    multipliers: Array,
    binding: Array,
) -> tuple[float, float, float]:
    """The cost's square root at u, that without the soft constraints' share, and a lower bound on the first.

    Summed with the multipliers, the constraints make one row, and no answer is nearer to the origin than that row is.
    `binding` is set for each column, or matrix's first column, that shapes the answer.
    """
    (origin, basis, root), free, size = frame, len(frame.basis), len(u)
    step, slopes = np.zeros((2, size))
    w, push, pull = np.zeros((3, free + 1))  # their last entries stand for all the soft rows
    add(step, 1.0, u)
    add(step, -1.0, origin)
    for j in range(free):
        w[j] = product(root[j], step)
    moved, summed_level = norm(w[: free - size + inputs]), 0.0
    for piece in pieces:
        give, span = 0.0 if piece["size"] else math.sqrt(piece["give"]), max(piece["size"] ** 2, 1)
        for e in range(piece["start"], piece["stop"], span):
            binding[e] = 0.0
            if span == 1 and multipliers[e] == 0.0 and levels[e] >= 0.0:
                continue
            if give and levels[e] < 0.0:
                w[free] = math.hypot(w[free], levels[e] / give)
            if not (_is_dual(multipliers[e : e + span], piece["size"]) if span > 1 else multipliers[e] > 0.0):
                continue
            for k in range(size):
                slopes[k] = product(table[1 + k][e:], multipliers[e : e + span])
            for j in range(free):
                push[j] = product(basis[j], slopes)
            level, push[free] = product(levels[e:], multipliers[e : e + span]), give * multipliers[e]
            summed_level += level - product(slopes, step)
            add(pull, 1.0, push[:free])
            pull[free] = math.hypot(pull[free], push[free])
            binding[e] = _binds(push, w, level)
    slope = norm(pull)
    return norm(w), moved, 0.0 if not summed_level < 0.0 else -summed_level / slope


@loop
def _is_dual(entries: Array, size: int) -> bool:
    """Whether they are a semidefinite matrix, and not zero."""
    dual, sizes = entries.copy().reshape(size, size), np.empty((size, size))
    for e in range(len(entries)):
        sizes[e // size, e % size] = abs(entries[e])
    congruence(dual, line_scales(sizes))
    return norm(entries) > 0.0 and _is_semidefinite(dual)


@kernel
def _binds(push: Array, w: Array, level: float) -> bool:
    """A row binds if it pushes further than it is away, and measurably in some coordinate."""
    force = norm(push)
    measurable = force > NEGLIGIBLE * norm(w)
    for j in range(len(w)):
        measurable |= abs(push[j]) > NEGLIGIBLE * abs(w[j]) > 0.0
    return measurable and force > level / force
