"""The fast method: Newton steps on the optimality conditions, from a start that is nearly right."""

from filter.solver.kernels.active_set import IDLE, solve_step
from filter.solver.kernels.certificate import is_optimal, tolerance
from filter.solver.kernels.dense import add_scaled, trace
from filter.solver.kernels.jit import kernel
from filter.solver.kernels.layout import Record
from filter.solver.kernels.modes import choose_basis, linearise_block, update_dual
from filter.solver.kernels.operators import evaluate, lines_of, start_hessian

MAX_STEPS = 12


@kernel
def drop_mode_rows(w: Record) -> None:
    w.rows.count, w.rows.end = w.row_count, w.rows.start[w.row_count]


@kernel
def _take_step(w: Record) -> bool:
    start_hessian(w)
    for b in range(w.block_count):
        if not linearise_block(w, b):
            return False
    if not solve_step(w, 0.1 * tolerance(w, 1.0)):
        return False
    add_scaled(w.x[:], 1.0, w.step[:], w.variables)
    for b in range(w.block_count):
        if w.state[w.slack_row[b]] != IDLE:
            w.x[w.inputs + b] = 0.0
    evaluate(w)
    for b in range(w.block_count):
        update_dual(w, b)
    return True


@kernel
def newton(w: Record) -> bool:
    """Improve x and the multipliers until they are certified. There is no line search, so this can fail."""
    evaluate(w)
    for b in range(w.block_count):
        choose_basis(w, b)
        slack = w.inputs + b
        unused = -w.target[slack] - trace(w.dual[lines_of(w, b)])
        w.multiplier[w.slack_row[b]] = max(unused, 0.0) if w.x[slack] < 1e-6 * w.scale else 0.0
    for _ in range(MAX_STEPS):
        w.iterations += 1
        stepped = _take_step(w)
        drop_mode_rows(w)
        if not stepped:
            break
        if is_optimal(w, 1.0):
            return True
    return False
