"""Goldfarb and Idnani's dual active-set method: exact on rows, however unlike their scales and penalties are.

It starts at the origin and adds the most violated row, again and again. A matrix offers the row of a violated
eigenvector. A soft row gets its slack variable when it is first added.
"""

import math
from typing import NamedTuple

import numpy as np

from filter.constraint import Array
from filter.solver.certify import row_shortfall, worst_cut, write_row, write_slop
from filter.solver.compiling.jit import kernel
from filter.solver.compiling.loops import loop
from filter.solver.kernels.layout import MAX_VARIABLES, Record
from filter.solver.kernels.vectors import add, largest, product, rotate
from filter.solver.scale import write_levels

SOLVED, INFEASIBLE, UNFINISHED = range(3)

_DEPENDENT = 1e-13  # the angle under which a row adds no direction to those that are held
_STRICTER = 0.01  # than the certificate
_MOST_CUTS = 400  # and a few more for each row and variable

# A held row is a line of `rows`: its multiplier, scale, piece, column, constant and normal, and then its eigenvector.
_FORCE, _SCALE, _PIECE, _COLUMN, _CONSTANT, _NORMAL = range(6)


class Scratch(NamedTuple):
    """With J = axesᵀ, JᵀN = [R; 0] for the held rows' normals N, and JJᵀ is the inverse of the cost's matrix."""

    axes: Array
    triangle: Array  # R, with a line for each of its columns
    rows: Array
    vectors: Array  # (4, width): the point, the new row along the axes, and two for passing use
    columns: Array  # (4, columns): level, length of the gradient, place of the slack, and 1 while it is held or excused


@loop
def make_scratch(table: Array, pieces: Record) -> Scratch:
    soft = size = 0
    for piece in pieces:
        soft += piece["stop"] - piece["start"] if piece["give"] and not piece["size"] else 0
        size = max(size, piece["size"])
    width = len(table) - 1 + min(soft, MAX_VARIABLES)
    rows, vectors = np.empty((width + 1, _NORMAL + width + size)), np.empty((4, width))
    return Scratch(
        np.empty((width, width)), np.empty((width, width)), rows, vectors, np.empty((4, table.shape[1]))
    )


@kernel
def _worst_row(table: Array, pieces: Record, soft: bool, s: Scratch, slop: Array) -> tuple[int, int]:
    """The piece and column of the row that is furthest from being met; −1 if all are."""
    levels, slopes, _, taken = s.columns[0], s.columns[1], s.columns[2], s.columns[3]
    write_levels(table, s.vectors[0], levels)
    while True:
        owner, column, worst = -1, -1, 0.0
        for k in range(len(pieces)):
            piece = pieces[k]
            give, start = math.sqrt(piece["give"]), piece["start"]
            own, steep = levels[start : piece["stop"]], slopes[start:]
            for e in range(0 if piece["size"] or (give and not soft) else len(own)):
                if -own[e] > worst * (steep[e] + give) and not taken[start + e]:
                    owner, column, worst = k, start + e, min(-own[e] / (steep[e] + give), 1e300)
        if column < 0 or not row_shortfall(table, column, levels[column], s.vectors[0], slop)[1]:
            return owner, column
        levels[column] = 0.0


@kernel
def _hold(s: Scratch, held: int, dims: int, used: int) -> None:
    """Reflect the free axes so that only the first of them sees the new row."""
    along, mirror = s.vectors[1], s.vectors[2][:used]
    length = math.copysign(math.sqrt(product(along[held:], along[held:dims])), along[held])
    along[held] += length
    mirror[:] = 0.0
    for j in range(held, dims):
        add(mirror, along[j], s.axes[j][:used])
    for j in range(held, dims):
        add(s.axes[j], -along[j] / (length * along[held]), mirror)
    along[held] = -length
    for j in range(held + 1):
        s.triangle[held, j] = along[j]


@kernel
def _release(s: Scratch, leaving: int, held: int, used: int) -> None:
    """The later rows move up, the one that is being added too, and rotations make R triangular again."""
    rows, triangle = s.rows, s.triangle
    if rows[leaving, _COLUMN] >= 0:
        s.columns[3, int(rows[leaving, _COLUMN])] = 0.0
    for j in range(leaving, held):
        for k in range(rows.shape[1]):
            rows[j, k] = rows[j + 1, k]
        for k in range(j + 2 if j + 1 < held else 0):
            triangle[j, k] = triangle[j + 1, k]
    for j in range(leaving, held - 1):
        length = math.hypot(triangle[j, j], triangle[j, j + 1])
        cos, sin = triangle[j, j] / length, triangle[j, j + 1] / length
        rotate(triangle[j : held - 1, j], triangle[j : held - 1, j + 1], cos, sin)
        rotate(s.axes[j][:used], s.axes[j + 1][:used], cos, sin)


@kernel
def _refine(s: Scratch, held: int, used: int) -> None:
    """Move back onto the held rows, from which the rounding of a long step has strayed."""
    point, shift = s.vectors[0][:used], s.vectors[2]
    for j in range(held):
        level = s.rows[j, _CONSTANT] + product(s.rows[j][_NORMAL:], point)
        shift[j] = -(level + product(s.triangle[j], shift[:j])) / s.triangle[j, j]
    for j in range(held):
        add(point, shift[j], s.axes[j][:used])


@kernel
def _add_row(s: Scratch, held: int, dims: int, used: int) -> tuple[int, bool]:
    """Meet the row in line `held`, and release those in its way. Returns how many are held, and whether it is one."""
    point, along, ratios = s.vectors[0][:used], s.vectors[1], s.vectors[2]
    while True:
        row = s.rows[held]
        for j in range(dims):
            along[j] = ratios[j] = product(s.axes[j], row[_NORMAL : _NORMAL + used])
        free, leaving, step = product(along[held:], along[held:dims]), -1, math.inf
        independent = free > _DEPENDENT**2 * product(along, along[:dims])
        if independent:
            step = max(-row[_CONSTANT] - product(row[_NORMAL:], point), 0.0) / free
        for j in range(held - 1, -1, -1):
            ratios[j] /= s.triangle[j, j]
            add(ratios, -ratios[j], s.triangle[j][:j])
        noise = _DEPENDENT * largest(ratios[:held]) * (not independent)
        for j in range(held):
            if ratios[j] > noise and s.rows[j, _FORCE] < step * ratios[j]:
                leaving, step = j, s.rows[j, _FORCE] / ratios[j]
        if not step < math.inf:
            return held, False
        for j in range(held, dims if independent else 0):
            add(point, step * along[j], s.axes[j][:used])
        for j in range(held):
            s.rows[j, _FORCE] = max(s.rows[j, _FORCE] - step * ratios[j], 0.0)
        row[_FORCE] += step
        if leaving < 0:
            _hold(s, held, dims, used)
            _refine(s, held + 1, used)
            return held + 1, True
        _release(s, leaving, held, used)
        held -= 1


@kernel
def _start(origin: Array, basis: Array, s: Scratch) -> None:
    s.vectors[0][:], s.columns[2][:], s.columns[3][:] = 0.0, 0.0, 0.0
    add(s.vectors[0], 1.0, origin)
    for j in range(len(basis)):
        s.axes[j][:] = 0.0
        add(s.axes[j], 1.0, basis[j])


@kernel
def _add_multipliers(pieces: Record, s: Scratch, held: int, multipliers: Array) -> None:
    for j in range(held):
        row, piece = s.rows[j], pieces[int(s.rows[j, _PIECE])]
        force, vector = row[_FORCE] / row[_SCALE], row[_NORMAL + len(s.axes) :][: piece["size"]]
        if not piece["size"]:
            multipliers[int(row[_COLUMN])] += force
        for i in range(len(vector)):
            add(multipliers[piece["start"] + i * len(vector) :], force * vector[i], vector)


@loop
def by_dual_method(
    table: Array,
    pieces: Record,
    origin: Array,
    basis: Array,
    soft: bool,
    violation: float,
    s: Scratch,
    u: Array,
    multipliers: Array,
) -> tuple[int, int]:
    """Set u, and add to `multipliers`. Returns how it ended, and its steps. Without `soft` it leaves soft rows out."""
    size, width, dims, used, held = len(origin), len(s.axes), len(basis), len(origin), 0
    point, slop, status, steps = s.vectors[0], s.vectors[3][:size], UNFINISHED, 0
    _start(origin, basis, s)
    while steps < _MOST_CUTS + 4 * (size + table.shape[1] // size + width):
        write_slop(point, origin, violation, 0.0, slop)
        add(slop, _STRICTER - 1.0, slop)
        (owner, column), row = _worst_row(table, pieces, soft, s, slop), s.rows[held]
        row[:], normal, give = 0.0, row[_NORMAL : _NORMAL + width], 0.0
        if column >= 0:
            add(normal, 1.0, table[1:, column])
            row[_CONSTANT], give = table[0, column], math.sqrt(pieces[owner]["give"])
        worst = 0.0
        for k in range(len(pieces) if column < 0 else 0):
            if pieces[k]["size"]:
                vector = np.empty(pieces[k]["size"])
                distance, excused = worst_cut(table, pieces[k], point[:size], slop, vector)
                if not excused and distance > worst:
                    owner, worst, row[_NORMAL + width :] = k, distance, 0.0
                    add(row[_NORMAL + width :], 1.0, vector)
                    write_row(table, pieces[k], vector, vector, row[_CONSTANT:])
        if owner < 0:
            status = SOLVED
            break
        if give and not s.columns[2, column]:
            if used == width:
                break
            s.columns[2, column], s.axes[dims][:] = used, 0.0
            s.axes[dims, used], dims, used = 1.0, dims + 1, used + 1
        if give:
            normal[int(s.columns[2, column])] = give
        scale = largest(normal) or 1.0
        row[_CONSTANT], row[_SCALE], row[_PIECE], row[_COLUMN] = row[_CONSTANT] / scale, scale, owner, column
        for k in range(used):
            normal[k] /= scale
        (held, met), steps = _add_row(s, held, dims, used), steps + 1
        if not met:  # it depends on the held rows, as an equality's second row does: rounding may be all that it misses
            write_slop(point, origin, violation, 1e-15, slop)
            level = s.rows[held, _SCALE] * (
                s.rows[held, _CONSTANT] + product(s.rows[held][_NORMAL:], point[:used])
            )
            if column < 0 or not row_shortfall(table, column, level, point, slop)[1]:
                status = INFEASIBLE
                break
        if column >= 0:
            s.columns[3, column] = 1.0
    u[:] = 0.0
    add(u, 1.0, point[:size])
    _add_multipliers(pieces, s, held, multipliers)
    return status, steps
