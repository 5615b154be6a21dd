"""The usual case in three compiled calls: only rows, and the first attempt stands.

It takes the steps of `Search.nearest` with the same loops, and leaves all else to that.
"""

import math
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np

from filter.constraint import Array
from filter.solver import measures
from filter.solver.engine import FINER, FIRM
from filter.solver.kernels import driver
from filter.solver.kernels.jit import variable
from filter.solver.kernels.layout import MAX_ENTRIES, MAX_ROWS, OPTIMAL, Box, Record
from filter.solver.kernels.problem import ACCEPTED, add_rows, begin
from filter.solver.loops import FLAG, FLOAT, INDICES, MATRIX, VECTOR, compiled_only, inner
from filter.solver.measures import Ints
from filter.solver.result import Result, Route
from filter.solver.search import HOPELESS, Search, kept_length
from filter.solver.workspace import BOX, UNLIMITED

MOST_CONSTRAINTS = 63  # a bit for each

_FEW_ROWS = 16  # with more, it pays to try first those that the last answer is near to
_NEAR = 0.05  # of that answer's distance from the wish


@inner
def _near_rows(w: Record, A: Array, b: Array, origin: Array, screened: bool) -> int:
    """List the rows that the last answer is near to, or all. The review holds the answer to the others too."""
    last, count, step = w.last_answer[: len(origin)], 0, 0.0
    for k in range(len(origin)):
        step += (last[k] - origin[k]) ** 2
    for row in range(len(b)):
        level, squares = b[row], 0.0
        for k in range(len(origin) if screened else 0):
            level += A[row, k] * last[k]
            squares += A[row, k] * A[row, k]
        if not (screened and level > 0.0 and level * level > _NEAR**2 * step * squares):
            w.stated_row[count] = row
            count += 1
    return count


@compiled_only(BOX, MATRIX, VECTOR, VECTOR, FLOAT, FLAG)
def _pose(
    box: Box, A: Array, b: Array, origin: Array, last_length: float, screened: bool
) -> tuple[float, float]:
    """How far the wish breaks the rows posed, or NaN if this is not the usual case; and the length."""
    w, size, violation, count = box[0], len(origin), 0.0, _near_rows(box[0], A, b, origin, screened)
    chosen, constants = np.empty((count, size)), np.empty(count)
    for r in range(count):
        row = w.stated_row[r]
        constants[r] = b[row]
        for k in range(size):
            chosen[r, k] = A[row, k]
    for distance in measures.broken_rows(chosen, constants, origin, np.zeros(size))[1]:
        if not 1e-300 < distance < math.inf:
            return math.nan, last_length
        violation = max(violation, distance)
    if violation == 0.0:
        return violation, last_length
    length = kept_length(violation, last_length)
    slopes, levels, factors = measures.scaled_rows(chosen, constants, origin, length / FINER)
    begin(box, size, variable(2))
    for k in range(size):
        w.target[k] = 0.0
    if add_rows(box, slopes, levels, np.arange(size), variable(FIRM), variable(1)) != ACCEPTED:
        return math.nan, length
    for r in range(count):
        w.row_scale[r], w.key[r] = factors[r], w.stated_row[r]
    return violation, length


@compiled_only(BOX, MATRIX, VECTOR, VECTOR, INDICES, FLOAT, FLOAT, VECTOR)
def _review(
    box: Box, A: Array, b: Array, origin: Array, owners: Ints, violation: float, length: float, answer: Array
) -> tuple[int, float, float]:
    """Write u and then the multipliers into `answer`. Returns the owners that bind, or -1; the violation; the gap."""
    w, size, unit = box[0], len(origin), length / FINER
    u, multipliers, step = answer[:size], answer[size:], np.empty(size)
    for k in range(size):
        w.last_answer[k] = u[k] = origin[k] + unit * w.x[k]
        step[k] = u[k] - origin[k]
    for r in range(w.row_count):
        multipliers[w.stated_row[r]] = unit * w.multiplier[r] * w.row_scale[r]
    moved, worst, binding = measures.norm(step), 0.0, 0
    _, distances, excused = measures.broken_rows(A, b, u, measures.slop_of(u, origin, violation))
    for k in range(len(distances)):
        worst = max(worst, distances[k] if excused[k] else math.inf)
    if not (0.0 < moved < HOPELESS * violation and worst < math.inf):
        return -1, 0.0, 0.0
    binds = measures.binding_rows(A, b, origin, u, multipliers)
    for row in range(len(b)):
        binding |= binds[row] << owners[row]
    level, gradient = measures.summed_rows(A, b, origin, multipliers)
    return binding, worst, measures.gap_of(moved, measures.distance_to_row(level, gradient))


@lru_cache(1024)
def _named(names: tuple[str, ...], bits: int) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for owner, name in enumerate(names) if bits >> owner & 1))


class Outline:
    """Whose rows are where: constraint k, called names[k], has the next heights[k] of them."""

    def __init__(self, names: tuple[str, ...], heights: tuple[int, ...], size: int) -> None:
        self.names, self.size, self.total = names, size, size + sum(heights)
        self.screenings = (True, False) if sum(heights) > _FEW_ROWS else (False,)
        self.owners = np.repeat(np.arange(len(heights)), heights)
        self.spans = [slice(*ends) for ends in pairwise(accumulate(heights, initial=size))]


outline_of = lru_cache(64)(Outline)


def has_room(rows: int, inputs: int) -> bool:
    return rows <= MAX_ROWS and rows * inputs <= MAX_ENTRIES


def solve_at_once(search: Search, A: Array, b: Array, origin: Array, outline: Outline) -> Result | None:
    """For finite A, b and origin, for which there is room. None if the whole search is needed."""
    box, answer = search.warm.box, np.zeros(outline.total)
    u, multipliers = answer[: outline.size], tuple(map(answer.__getitem__, outline.spans))
    for screened in outline.screenings:
        violation, search.length = _pose(box, A, b, origin, search.length, screened)
        if violation == 0.0 and not screened:
            u[:] = origin
            return Result(u, True, Route.NOMINAL, (), (), 0.0, 0.0, 0, multipliers, {})
        if not violation > 0.0:
            continue
        status, _, _, steps = driver.solve(box, False, UNLIMITED)
        if status == OPTIMAL:
            binding, worst, gap = _review(box, A, b, origin, outline.owners, violation, search.length, answer)
            if binding >= 0:
                active = _named(outline.names, binding)
                return Result(u, True, Route.COMPILED, active, (), worst, gap, steps, multipliers, {})
    return None
