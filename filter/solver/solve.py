"""The one compiled call. For each sample it assembles the problem, scales it, solves it and certifies the answer."""

import math

import numpy as np
from numba import types

from filter.constraint import Array
from filter.solver.assemble import assemble, is_finite
from filter.solver.certify import LEAST_SLOP, measure, weigh, write_slop
from filter.solver.compiling.jit import variable
from filter.solver.compiling.loops import FLAG, INTEGER, MATRIX, STACK, VECTOR, exported, loop
from filter.solver.dual_method import INFEASIBLE, SOLVED, Scratch, by_dual_method, make_scratch
from filter.solver.jacobian import write_jacobian
from filter.solver.kernels.calling import BOX
from filter.solver.kernels.layout import Box, Record
from filter.solver.kernels.vectors import add, largest
from filter.solver.matrix_method import by_matrix_method
from filter.solver.problem import AIM_LINES, LOWER, SLOPES, UPPER, WISH
from filter.solver.scale import PIECES, Frame, set_frame, write_slopes

# How a solve ends: the wish is safe; the answer is certified; it meets the hard constraints; nothing is known; no
# input meets them; a number is not finite or a matrix not symmetric; the weight is not positive definite.
NOMINAL, NEAREST, FEASIBLE, UNKNOWN, EMPTY, BAD_SAMPLE, BAD_WEIGHT = range(7)
# What to do: solve; certify the answer that another solver has written; only measure that answer, or the wish.
SOLVE, REVIEW, MEASURE, SURVEY = range(4)
# An answer holds these figures, the variables, the multipliers, the binding columns, the shortfalls and ∂u/∂u_des.
STATUS, VIOLATION, GAP, STEPS, REACH, FIGURES = range(6)

HOPELESS = 1e7  # times the wish's violation; a set that is further off than this counts as empty
SAME_LENGTH = 4.0  # within this factor the last length is kept, so that the last answer is a good start
ATTEMPTS = 3
HUGE = 1e6  # times the wish, or one; a larger input is unusual

_NEAREST = 1e-5  # share by which the distance may exceed its proved bound
_DOMINANT = 30.0  # a soft cost that is this many times the input's blurs the kernels' answer
_NEWTON, _DUAL, _OTHER = range(3)  # who made an answer; the first two also found it to be the nearest


@loop
def _certify(
    box: Box,
    table: Array,
    pieces: Record,
    frame: Frame,
    inputs: int,
    violation: float,
    maker: int,
    address: int,
    s: Scratch,
    answer: Array,
) -> tuple[int, float]:
    """The status of the answer, and its distance.

    An answer that misses a constraint is projected again while that gains: a solver's tolerance knows only one scale.
    """
    u, multipliers, binding, shortfalls = _parts(answer, table, pieces)
    levels, slop, last, noise = s.columns[0], np.empty(len(u)), math.inf, 1e-15
    for remaining in range(ATTEMPTS, -1, -1):
        if not is_finite(u):
            return UNKNOWN, 0.0
        write_slop(u, frame.origin, violation, noise, slop)
        answer[VIOLATION], missed, _ = measure(table, pieces, u, slop, s.columns, shortfalls)
        if not (remaining and 0.0 < missed < last / 2):
            break
        here, last, noise = u.copy(), missed, LEAST_SLOP  # an entry that was only noise is not chased to zero
        if maker == _NEWTON:
            by_matrix_method(box, table, pieces, here, frame.basis, False, missed, address, u, multipliers)
        else:
            by_dual_method(table, pieces, here, frame.basis, False, missed, s, u, multipliers)
    distance, moved, bound = weigh(table, pieces, frame, inputs, u, levels, multipliers, binding)
    answer[GAP] = max(distance - bound, 0.0) * (distance + bound) / 2
    if missed or not moved < HOPELESS * violation * max(largest(frame.root.reshape(frame.root.size)), 1.0):
        return UNKNOWN, distance
    # A soft constraint's cost may hide the input's in its rounding. Only the dual method is exact then.
    allowed = _NEAREST * moved * (moved / distance) + (1e-12 if maker == _DUAL else -1e-15) * distance
    proved = max(distance - bound, 0.0) <= allowed or (maker == _NEWTON and distance < _DOMINANT * moved)
    return NEAREST if proved else FEASIBLE, distance


@loop
def _parts(answer: Array, table: Array, pieces: Record) -> tuple[Array, Array, Array, Array]:
    rest, columns = answer[FIGURES + len(table) - 1 :], table.shape[1]
    binding, shortfalls = rest[columns : 2 * columns], rest[2 * columns : 2 * columns + len(pieces)]
    return answer[FIGURES : FIGURES + len(table) - 1], rest[:columns], binding, shortfalls


@loop
def _search(
    box: Box,
    table: Array,
    pieces: Record,
    frame: Frame,
    inputs: int,
    task: int,
    address: int,
    s: Scratch,
    answer: Array,
) -> int:
    """Newton's method where there is a matrix, and then the dual method."""
    u, multipliers, _, shortfalls = _parts(answer, table, pieces)
    w, slop = box[0], np.zeros(len(u))
    write_slopes(table, s.columns[1])
    _, hard, soft = measure(table, pieces, frame.origin, slop, s.columns, shortfalls)
    answer[REACH] = violation = max(hard, soft)
    if task == MEASURE:
        write_slop(u, frame.origin, violation, LEAST_SLOP, slop)
        answer[VIOLATION] = measure(table, pieces, u, slop, s.columns, shortfalls)[0]
        return UNKNOWN
    if violation == 0.0:
        u[:] = 0.0
        add(u, 1.0, frame.origin)
        return NOMINAL
    if violation == math.inf or (hard and not len(frame.basis)):
        return EMPTY
    unit = largest(frame.root.reshape(frame.root.size)) or 1.0
    answer[REACH], status, kept, matrices = unit * violation, UNKNOWN, answer[:0], False
    if task == SURVEY:
        return UNKNOWN
    if task == REVIEW:
        return _certify(box, table, pieces, frame, inputs, violation, variable(_OTHER), address, s, answer)[0]
    for piece in pieces:
        matrices |= piece["size"] > 0
    if matrices and not 1 / SAME_LENGTH < answer[REACH] / w.length < SAME_LENGTH:
        w.length = answer[REACH]
    for _ in range(ATTEMPTS if matrices else 0):
        multipliers[:] = 0.0
        trusted, steps = by_matrix_method(
            box, table, pieces, frame.origin, frame.basis, True, w.length, address, u, multipliers
        )
        answer[STEPS] += steps
        maker = _NEWTON if trusted else _OTHER
        status, distance = _certify(box, table, pieces, frame, inputs, violation, maker, address, s, answer)
        if status == NEAREST:
            return status
        kept = answer.copy() if status == FEASIBLE else kept
        if not SAME_LENGTH * w.length < distance < HOPELESS * answer[REACH]:
            break
        w.length = distance
    multipliers[:] = 0.0
    ending, steps = by_dual_method(
        table, pieces, frame.origin, frame.basis, True, violation, s, u, multipliers
    )
    answer[STEPS] += steps
    if ending == INFEASIBLE and not len(kept):
        return EMPTY
    maker = _DUAL if ending == SOLVED else _OTHER
    status, _ = _certify(box, table, pieces, frame, inputs, violation, maker, address, s, answer)
    if status != NEAREST and len(kept):
        answer[:] = 0.0
        add(answer, 1.0, kept)
        return FEASIBLE
    return status


@exported(
    BOX, MATRIX, PIECES, VECTOR, types.UniTuple(INTEGER, 3), MATRIX, STACK, INTEGER, FLAG, INTEGER, MATRIX
)
def solve_each(
    box: Box,
    table: Array,
    pieces: Record,
    gains: Array,
    sizes: tuple[int, int, int],
    samples: Array,
    weights: Array,
    task: int,
    jacobian: bool,
    address: int,
    answers: Array,
) -> int:
    """Fill a line of `answers`, which are zeros, for each sample. Returns the last status if all are usual, or UNKNOWN.

    There is one weight for all the samples, or one for each. A weight of shape (0, 0) is the identity.
    `address` is that of the kernels' solver.
    """
    (inputs, states, varying), size, status, usual = sizes, len(table) - 1, NOMINAL, True
    origin, basis, root = np.empty(size), np.empty((size, size)), np.empty((size, size))
    s = make_scratch(table, pieces)
    for k in range(len(samples)):
        sample, answer, weight = samples[k], answers[k], weights[min(k, len(weights) - 1)]
        aim, rest = sample[: AIM_LINES * inputs].reshape(AIM_LINES, inputs), sample[AIM_LINES * inputs :]
        g = rest[2 * states : (2 + inputs) * states].reshape(states, inputs)
        terms = rest[(2 + inputs) * states :].reshape(SLOPES + max(inputs, states), varying)
        free, status = set_frame(pieces, aim, weight, origin, basis, root), BAD_WEIGHT
        if not (is_finite(aim[WISH]) and is_finite(rest)):
            status = BAD_SAMPLE
        elif free >= 0:
            frame, status = Frame(origin, basis[:free], root[:free]), BAD_SAMPLE
            if assemble(table, pieces, gains, rest[:states], rest[states : 2 * states], g, terms):
                status = _search(box, table, pieces, frame, inputs, task, address, s, answer)
            u, multipliers, binding, _ = _parts(answer, table, pieces)
            if jacobian and status <= NEAREST:
                slopes = answer[len(answer) - inputs * inputs :].reshape(inputs, inputs)
                write_jacobian(table, pieces, frame, weight, u, multipliers, binding, slopes)
            for j in range(inputs if status <= FEASIBLE else 0):
                u[j] = min(max(u[j], aim[LOWER, j]), aim[UPPER, j])  # as rows they hold only to a tolerance
                status = NEAREST if status == NOMINAL and origin[j] != aim[WISH, j] else status
            usual &= largest(u) <= HUGE * max(largest(aim[WISH]), 1.0)
        answer[STATUS], usual = status, usual and status <= NEAREST
    return status if usual else UNKNOWN
