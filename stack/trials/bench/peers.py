"""General solvers on one tick's problem, with the rows that our filter kept."""

import warnings
from time import perf_counter
from typing import Any

import numpy as np
import scs
from scipy import sparse

from filter.solver import conic
from filter.swarm.filter import SwarmFilter, last_problem
from stack.arrays import Array
from stack.trials.bench.scenarios import Tick

_SCS_ACCURACY = 1e-6
_REFERENCE_ACCURACY = 1e-10  # also by SCS: Clarabel stalls up to 2e-4 from the optimum, however tight


def measure(swarm: SwarmFilter, before: Tick, tick: Tick) -> tuple[dict[str, float], Array]:
    """Each peer's seconds for `tick`, and its tightly solved commands. SCS starts from the tick `before`."""
    earlier, problem = _stated(swarm, before), _stated(swarm, tick)
    start = _scs_solver(earlier).solve()
    if earlier.A.shape != problem.A.shape:  # a row came or went, which leaves only the commands to reuse
        start |= dict.fromkeys("ys", np.zeros(len(problem.b)))
    warm, direct = _scs_solver(problem), conic.clarabel_solver(problem)
    modelled, _, _ = conic.cvxpy_model(problem)
    matrix = np.cov(np.random.default_rng(0).normal(size=(swarm.count, 2 * swarm.count)))
    np.linalg.eigh(matrix)
    calls = {
        "eigh": lambda: np.linalg.eigh(matrix),
        "clarabel": direct.solve,
        "scs": lambda: warm.solve(True, start["x"], start["y"], start["s"]),
        "cvxpy": lambda: modelled.solve("CLARABEL", max_threads=1),
    }
    seconds = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        for name, call in calls.items():
            started = perf_counter()
            call()
            seconds[name] = perf_counter() - started
    reference = _scs_solver(problem, _REFERENCE_ACCURACY).solve()["x"]
    return seconds, reference[: swarm.count * swarm.dim].reshape(swarm.count, swarm.dim)


def _stated(swarm: SwarmFilter, tick: Tick) -> conic.Conic:
    swarm.reset()
    return last_problem(swarm, swarm.step(*tick))


def _scs_solver(problem: conic.Conic, accuracy: float = _SCS_ACCURACY) -> Any:
    """SCS lists a matrix's lower triangle by columns."""
    zero, nonnegative, *_ = conic.cone_sizes(problem)
    order = [np.arange(zero + nonnegative + sum(problem.ball_sizes))]
    for size in problem.block_sizes:
        column, line = np.triu_indices(size)
        order.append(sum(map(len, order)) + line * (line + 1) // 2 + column)
    rows = np.concatenate(order)
    data = {
        "P": sparse.csc_matrix(problem.P),
        "c": problem.q,
        "A": sparse.csc_matrix(problem.A.tocsr()[rows]),
        "b": problem.b[rows],
    }
    return scs.SCS(
        data,
        {"z": zero, "l": nonnegative, "q": problem.ball_sizes, "s": problem.block_sizes},
        eps_abs=accuracy,
        eps_rel=accuracy,
        verbose=False,
    )
