"""The quadratic program of one Newton step, by a dual active-set method.

A row in the working set is a stiff spring: multiplier = centre − gain·(level + a·step). That keeps one
positive definite matrix however dependent the rows are, and a change of the set is a rank-one update.
"""

import math

from filter.solver.compiling.jit import kernel
from filter.solver.kernels.budget import affords, factor_cost, pivot_cost
from filter.solver.kernels.dense import add_scaled, clear, set_scaled, solve_factored, update_factored
from filter.solver.kernels.layout import FAILED, OPTIMAL, PAUSED, Record
from filter.solver.kernels.operators import add_row, factorise, row_dot

IDLE = 0  # multiplier zero
HELD = 1  # level zero, multiplier between zero and the price
YIELDING = 2  # violated, multiplier above the price
EQUALITY = 3  # multiplier of either sign

GIVE = 1e-10  # a held row's violation per unit change of its multiplier; the next Newton step removes it


@kernel
def _set_spring(w: Record, r: int) -> None:
    give, pull = w.give[r], w.give[r] * w.anchor[r]
    if w.state[r] == YIELDING:
        give, pull = give + 1.0 / w.stiffness[r], pull + w.price[r] / w.stiffness[r]
    w.gain[r] = 0.0 if w.state[r] == IDLE else 1.0 / give
    w.centre[r] = pull * w.gain[r]


@kernel
def _guess_working_set(w: Record) -> None:
    for r in range(w.rows.count):
        if r < w.row_count or w.state[r] != EQUALITY:
            if w.multiplier[r] > w.price[r]:
                w.state[r] = YIELDING
            elif w.multiplier[r] > 0.01 * max(w.level[r], 0.0):
                w.state[r] = HELD
            else:
                w.state[r], w.multiplier[r] = IDLE, 0.0
            w.anchor[r], w.give[r] = w.multiplier[r], GIVE
        _set_spring(w, r)


@kernel
def _change(w: Record, r: int, state: int) -> bool:
    before = w.gain[r]
    w.state[r] = state
    _set_spring(w, r)
    clear(w.vector[:], w.variables)
    add_row(w.vector[:], 1.0, w.rows, r)
    if update_factored(w.factor[: w.variables], w.gain[r] - before, w.vector[:]):
        return True
    w.spent += factor_cost(w)
    return factorise(w)


@kernel
def _solve_working_set(w: Record) -> None:
    n, step = w.variables, w.step[:]
    set_scaled(step, 1.0, w.target[:], n)
    add_scaled(step, -1.0, w.x[:], n)
    for r in range(w.rows.count):
        if w.state[r] != IDLE:
            add_row(step, w.centre[r] - w.gain[r] * w.level[r], w.rows, r)
    solve_factored(w.factor[:n], step)


@kernel
def _advance_multipliers(w: Record) -> tuple[int, int]:
    """Move towards the working set's multipliers. Returns the row that stops them and its new state."""
    fraction, blocker, new_state = 1.0, -1, IDLE
    for r in range(w.rows.count):
        state = w.state[r]
        if state == IDLE:
            continue
        w.trial[r] = trial = w.centre[r] - w.gain[r] * (w.level[r] + row_dot(w.rows, r, w.step[:]))
        if state == HELD and trial < 0.0:
            bound, beyond = 0.0, IDLE
        elif state == HELD and trial > w.price[r]:
            bound, beyond = w.price[r], YIELDING
        elif state == YIELDING and trial < w.price[r]:
            bound, beyond = w.price[r], HELD
        else:
            continue
        reach = (bound - w.multiplier[r]) / (trial - w.multiplier[r])
        if reach <= fraction:
            fraction, blocker, new_state = reach, r, beyond
    for r in range(w.rows.count):
        if w.state[r] != IDLE:
            w.multiplier[r] += fraction * (w.trial[r] - w.multiplier[r])
    if blocker >= 0:
        w.multiplier[blocker] = 0.0 if new_state == IDLE else w.price[blocker]
    return blocker, new_state


@kernel
def _most_violated(w: Record, allowed: float) -> int:
    worst, lowest = -1, -allowed
    for r in range(w.rows.count):
        if w.state[r] == IDLE:
            level = w.level[r] + row_dot(w.rows, r, w.step[:]) - w.give[r] * w.anchor[r]
            if level < lowest:
                worst, lowest = r, level
    return worst


@kernel
def most_pivots(w: Record) -> int:
    return 20 + 2 * w.variables


@kernel
def start_step(w: Record) -> bool:
    _guess_working_set(w)
    w.pivots = most_pivots(w)
    return factorise(w)


@kernel
def solve_step(w: Record, allowed: float) -> int:
    """Set `step` and the rows' multipliers. It fails if that takes too many changes of the working set."""
    while w.pivots > 0:
        if not affords(w, pivot_cost(w)):
            return PAUSED
        w.pivots -= 1
        _solve_working_set(w)
        row, state = _advance_multipliers(w)
        if row < 0:
            row, state = _most_violated(w, allowed), HELD
        if row < 0:
            return OPTIMAL if math.isfinite(w.step[0]) else FAILED
        if not _change(w, row, state):
            break
    return FAILED
