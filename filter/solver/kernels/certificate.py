"""The check that every answer passes, whoever made it. It reads only the problem, x and the multipliers."""

import math

from filter.constraint import Tier
from filter.solver.compiling.jit import kernel
from filter.solver.kernels.dense import add_scaled, dot, inner, set_scaled, trace
from filter.solver.kernels.layout import ACTIVE, GAVE_WAY, Record
from filter.solver.kernels.operators import add_adjoint, add_row, is_definite, lines_of
from filter.solver.kernels.problem import SLACK_TIER

# Relative to the size of the inputs.
FEASIBILITY = 1e-8
STATIONARITY = 2e-6
COMPLEMENTARITY = 1e-8

_INPUT_TIER = int(Tier.INPUT)


@kernel
def tolerance(w: Record, looseness: float) -> float:
    """How far a constraint may be violated and still count as met. A huge target does not widen it."""
    size = min(w.scale, 1.0)
    for k in range(w.inputs):
        size = max(size, abs(w.x[k]))
    return looseness * FEASIBILITY * size


@kernel
def _row_gap(w: Record, r: int, allowed: float) -> float:
    """The row's share of the duality gap: zero when its multiplier is the one that its level calls for."""
    level, multiplier = w.level[r], w.multiplier[r]
    if multiplier < 0.0:
        return math.inf
    if level >= -allowed:
        return multiplier * abs(level)
    excess = multiplier - w.price[r]
    if excess > 0.0:
        return 0.5 * (excess + w.stiffness[r] * level) ** 2 / w.stiffness[r]
    return level * excess + 0.5 * w.stiffness[r] * level**2


@kernel
def is_feasible(w: Record, allowed: float) -> bool:
    """Whether x meets every constraint, with no help from the slacks."""
    for r in range(w.row_count):
        if not w.level[r] >= -allowed:
            return False
    for b in range(w.block_count):  # noqa: SIM110, since Numba has no generators
        if not is_definite(w, w.matrix[lines_of(w, b)], allowed - w.x[w.inputs + b]):
            return False
    return True


@kernel
def is_optimal(w: Record, looseness: float) -> bool:
    """Whether the multipliers prove x optimal. Needs `evaluate`; sets `gap` and `violation`."""
    n, residual = w.variables, w.vector[:]
    w.violation = allowed = tolerance(w, looseness)
    size = max(w.scale, allowed / (looseness * FEASIBILITY))
    set_scaled(residual, 1.0, w.target[:], n)
    add_scaled(residual, -1.0, w.x[:], n)
    slackness = force = 0.0
    for r in range(w.row_count):
        if w.multiplier[r] != 0.0 or not w.level[r] >= 0.0:
            add_row(residual, w.multiplier[r], w.rows, r)
            slackness += _row_gap(w, r, allowed)
            force += 0.0 if w.tier[r] == SLACK_TIER else w.multiplier[r]
    for b in range(w.block_count):
        dual = w.dual[lines_of(w, b)]
        add_adjoint(residual, w, b, dual)
        slackness += abs(inner(dual, w.matrix[lines_of(w, b)]))
        force += abs(trace(dual))
    squared = dot(residual, residual, n)
    w.gap = slackness + 0.5 * squared

    if not math.sqrt(squared) <= looseness * STATIONARITY * (size + 1e-4 * force) < math.inf:
        return False
    if not slackness <= looseness * COMPLEMENTARITY * size * (size + 0.1 * force):
        return False
    for b in range(w.block_count):
        dual = w.dual[lines_of(w, b)]
        if not is_definite(w, w.matrix[lines_of(w, b)], 0.5 * allowed):
            return False
        if not is_definite(w, dual, allowed + 1e-12 * abs(trace(dual))):
            return False
    return True


@kernel
def pass_verdicts(w: Record) -> bool:
    """Mark each label that shapes the answer, or that it does not meet. False if an input bound is one."""
    allowed, bounded = w.violation, True
    for label in range(w.label_count):
        w.verdict[label] = w.known[label]
    for r in range(w.row_count):
        if w.multiplier[r] > max(100.0 * allowed, w.level[r]):
            w.verdict[w.label[r]] |= ACTIVE
        if w.level[r] < -allowed:
            w.verdict[w.label[r]] |= GAVE_WAY
            bounded &= w.tier[r] < _INPUT_TIER
    for b in range(w.block_count):
        if trace(w.dual[lines_of(w, b)]) > 100.0 * allowed:
            w.verdict[w.block_label[b]] |= ACTIVE
        if w.x[w.inputs + b] > 0.5 * allowed:
            w.verdict[w.block_label[b]] |= GAVE_WAY
            bounded &= w.block_tier[b] < _INPUT_TIER
    return bounded
