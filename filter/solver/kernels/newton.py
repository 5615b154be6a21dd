"""The fast method: Newton steps on the optimality conditions, from a start that is nearly right."""

from filter.solver.compiling.jit import kernel
from filter.solver.kernels.active_set import IDLE, most_pivots, solve_step, start_step
from filter.solver.kernels.budget import affords, newton_cost
from filter.solver.kernels.certificate import is_optimal, tolerance
from filter.solver.kernels.dense import add_scaled, dot, trace
from filter.solver.kernels.layout import FAILED, OPTIMAL, PAUSED, Record
from filter.solver.kernels.modes import choose_basis, linearise_block, update_dual
from filter.solver.kernels.operators import evaluate, lines_of, start_hessian

MAX_STEPS = 12

_SHORT = 0.03  # of the inputs' scale
_MANY_INPUTS = 32


@kernel
def start_newton(w: Record) -> None:
    evaluate(w)
    for b in range(w.block_count):
        choose_basis(w, b)
        slack = w.inputs + b
        unused = -w.target[slack] - trace(w.dual[lines_of(w, b)])
        w.multiplier[w.slack_row[b]] = max(unused, 0.0) if w.x[slack] < 1e-6 * w.scale else 0.0
    w.newton_steps, w.pivots, w.keeps_hessian = MAX_STEPS, 0, False


@kernel
def _linearise(w: Record) -> bool:
    foreseen, done, bend = newton_cost(w), True, not w.keeps_hessian
    if bend:
        start_hessian(w, 1.0)
    for b in range(w.block_count):
        done = done and linearise_block(w, b, bend)
    w.spent += newton_cost(w) - foreseen
    return done and start_step(w)


@kernel
def _hessian_serves_again(w: Record) -> bool:
    """After a short first step without a pivot, in a problem so large that this is worth the risk of a third."""
    smooth = w.inputs >= _MANY_INPUTS and w.newton_steps == MAX_STEPS and w.pivots == most_pivots(w) - 1
    return smooth and dot(w.step[:], w.step[:], w.inputs) < (_SHORT * w.scale) ** 2


@kernel
def _advance(w: Record) -> None:
    add_scaled(w.x[:], 1.0, w.step[:], w.variables)
    for b in range(w.block_count):
        if w.state[w.slack_row[b]] != IDLE:
            w.x[w.inputs + b] = 0.0
    evaluate(w)
    for b in range(w.block_count):
        update_dual(w, b)


@kernel
def newton(w: Record) -> int:
    """Improve x and the multipliers until they are certified. There is no line search, so this can fail."""
    while w.newton_steps > 0:
        linearised = w.pivots > 0
        if not linearised:
            if not affords(w, newton_cost(w)):
                return PAUSED
            w.iterations += 1
            linearised = _linearise(w)
        status = solve_step(w, 0.1 * tolerance(w, 1.0)) if linearised else FAILED
        if status == PAUSED:
            return PAUSED
        if status == OPTIMAL:
            w.keeps_hessian = _hessian_serves_again(w)
            _advance(w)
        w.rows.count, w.rows.end, w.pivots = w.row_count, w.rows.start[w.row_count], 0  # drop the modes' rows
        w.newton_steps = w.newton_steps - 1 if status == OPTIMAL else 0
        if status == OPTIMAL and is_optimal(w, 1.0):
            return OPTIMAL
    return FAILED
