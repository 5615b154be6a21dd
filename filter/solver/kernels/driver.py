"""One solve: accept the target, or Newton from the last answer, or the interior-point method."""

import math

from filter.solver.compiling.jit import entry, kernel, variable
from filter.solver.kernels.budget import affords, newton_cost, path_cost
from filter.solver.kernels.certificate import is_feasible, is_optimal, pass_verdicts, tolerance
from filter.solver.kernels.dense import clear_matrix, copy_shifted, set_scaled
from filter.solver.kernels.interior import publish_path, start_path, step_path
from filter.solver.kernels.layout import FAILED, FEASIBLE, OPTIMAL, PAUSED, UNCHANGED, Box, Record
from filter.solver.kernels.newton import newton, start_newton
from filter.solver.kernels.operators import evaluate, lines_of, pull_into_ball, start_at_target
from filter.solver.kernels.problem import largest_target

# What a unit of violation costs in each tier, and for a negative slack, in units of the inputs' scale.
PRICES = (1e2, 1e4, 1e6, 3e8, 1e12)
_LOWEST_PRICE = 1.0  # of tier −1, where pins go when a swarm filter lowers the tiers
_HEADROOM = 1.5  # Newton steps that a budget must pay for, to get anywhere on a new problem
_FORCES = (10.0, 1e5)  # the multipliers that the interior path starts from, on its first and second attempt

Outcome = tuple[int, float, float, int]  # status, violation, gap, iterations


@kernel
def _price(tier: int) -> float:
    return PRICES[tier] if tier >= 0 else _LOWEST_PRICE


@kernel
def _set_prices(w: Record) -> None:
    """The scale is the target's size or, where that is small, the constraints' size up to one."""
    reach = 1e-100
    for r in range(w.row_count):
        reach = max(reach, abs(w.constant[r]))
    for b in range(w.block_count):
        constant = w.block_constant[lines_of(w, b)]
        for i in range(len(constant) if reach < 1.0 else 0):
            for j in range(i + 1):
                reach = max(reach, abs(constant[i, j]))
    w.scale = max(largest_target(w), min(reach, 1.0))
    for r in range(w.row_count):
        w.price[r] = _price(w.tier[r]) * w.scale
        # However badly a row is violated, it pulls with only a few times its price: the tiers stay apart.
        w.stiffness[r] = w.price[r] / (w.scale + max(-w.constant[r], 0.0))
    for b in range(w.block_count):
        w.target[w.inputs + b] = -_price(w.block_tier[b]) * w.scale


@kernel
def _start_cold(w: Record) -> None:
    start_at_target(w)
    for r in range(w.row_count):
        w.multiplier[r] = pull_into_ball(w, r, w.x[:]) if w.curvature[r] > 0.0 else 0.0
    for b in range(w.block_count):
        clear_matrix(w.dual[lines_of(w, b)])


@kernel
def _start_warm(w: Record) -> None:
    """Take up the last answer, for the rows and blocks that are still there."""
    set_scaled(w.x[:], 1.0, w.warm_x[:], w.variables)
    for r in range(w.row_count):
        w.multiplier[r] = w.warm_multiplier[w.key[r]]
    for b in range(w.block_count):
        lines = lines_of(w, b)
        clear_matrix(w.correction[lines])
        w.x[w.inputs + b] = 0.0
        for old in range(w.warm_blocks):
            first, stop = w.warm_first_line[old], w.warm_first_line[old + 1]
            if w.warm_block_key[old] == w.block_key[b] and stop - first == lines.stop - lines.start:
                copy_shifted(w.correction[lines], w.dual[first:stop], 0.0)
                w.x[w.inputs + b] = w.warm_x[w.inputs + old]
    for b in range(w.block_count):
        copy_shifted(w.dual[lines_of(w, b)], w.correction[lines_of(w, b)], 0.0)


@kernel
def _remember(w: Record) -> None:
    w.warm_inputs, w.warm_blocks = w.inputs, w.block_count
    set_scaled(w.warm_x[:], 1.0, w.x[:], w.variables)
    for r in range(w.row_count):
        w.warm_multiplier[w.key[r]] = w.multiplier[r]
    for b in range(w.block_count + 1):
        w.warm_first_line[b], w.warm_block_key[b] = w.first_line[b], w.block_key[b]


@kernel
def _conclude(w: Record, status: int) -> Outcome:
    w.warm_inputs = 0
    if status == OPTIMAL:
        _remember(w)
        status = OPTIMAL if pass_verdicts(w) else FAILED
    else:
        w.violation = tolerance(w, 1.0)
        for label in range(w.label_count):
            w.verdict[label] = w.known[label]
    return OPTIMAL if status == UNCHANGED and w.altered else status, w.violation, w.gap, w.iterations


@entry
def accept_target(box: Box) -> bool:
    """Finish setting the problem up, and say whether its target already meets every constraint."""
    w = box[0]
    _set_prices(w)
    start_at_target(w)
    evaluate(w)
    w.gap, w.iterations = 0.0, 0
    return is_feasible(w, tolerance(w, 1.0))


@entry
def judge(box: Box, looseness: float) -> Outcome:
    """Check an answer that another solver wrote into x and the multipliers."""
    w = box[0]
    evaluate(w)
    status = OPTIMAL
    if not is_optimal(w, looseness):
        status = FEASIBLE if is_feasible(w, tolerance(w, 1.0)) else FAILED
    return _conclude(w, status)


@kernel
def _search(w: Record) -> int:
    """Newton's method, then the interior path. Newton tries again each time that is a hundred times nearer."""
    while True:
        status = newton(w)
        if status != FAILED:
            return status
        if w.path_attempt == len(_FORCES):
            publish_path(w)
            return FEASIBLE if is_feasible(w, tolerance(w, 1.0)) else FAILED
        if not affords(w, path_cost(w)):
            return PAUSED
        if w.path_length == 0:
            _start_cold(w)
            start_path(w, _FORCES[w.path_attempt] * w.scale)
            w.path_aim = 1e-2
        error = step_path(w)
        if not w.path_aim <= error < math.inf:
            publish_path(w)
            if is_optimal(w, 1.0):
                return OPTIMAL
            start_newton(w)
            w.path_aim *= 1e-2
            if not (error < math.inf and w.path_aim > 1e-13):
                w.path_attempt, w.path_length = w.path_attempt + 1, 0


@entry
def carry_over(box: Box, budget: float) -> bool:
    """Make a paused solve's point the next solve's start. False if that would lose its progress.

    Newton's method can go on with a changed problem, if `budget` leaves room after linearising it again.
    The interior path cannot.
    """
    w = box[0]
    if w.newton_steps == 0 or w.path_attempt or w.path_length or budget < _HEADROOM * newton_cost(w):
        return False
    _remember(w)
    return True


@entry
def solve(box: Box, resume: bool, budget: float) -> Outcome:
    """PAUSED once the work would pass `budget`; `resume` goes on from there."""
    w = box[0]
    w.iterations, w.budget, w.spent = 0, budget, 0.0
    if not resume:
        if accept_target(box):
            return _conclude(w, variable(UNCHANGED))
        if w.warm_inputs == w.inputs:
            _start_warm(w)
        else:
            _start_cold(w)
        w.path_attempt = w.path_length = 0
        start_newton(w)
    return _conclude(w, _search(w))
