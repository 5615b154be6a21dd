"""General solvers on one tick's problem, with the rows that our filter kept."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import scs
from scipy import sparse

from filter.solver import conic
from filter.solver.kernels.certificate import FEASIBILITY, STATIONARITY
from filter.swarm.filter import SwarmFilter, last_problem
from stack.arrays import Array
from stack.trials.bench.cutting_planes import CuttingPlanes
from stack.trials.bench.scenarios import Tick

EQUAL_ACCURACY = STATIONARITY  # what our certificate allows a command, in m/s or m/s²
_SCS_ACCURACY = 1e-6
_REFERENCE_ACCURACY = 1e-10  # also by SCS: Clarabel stalls up to 2e-4 from the optimum, however tight


def measure(swarm: SwarmFilter, before: Tick, tick: Tick) -> tuple[dict[str, float], Array]:
    """Each peer's seconds for `tick` with the cutting planes' errors, and its tightly solved commands.

    Those that can, start from the tick `before`.
    """
    earlier, problem = _stated(swarm, before), _stated(swarm, tick)
    start, inputs = _scs_solver(earlier).solve(), swarm.count * swarm.dim
    if earlier.A.shape != problem.A.shape:  # a row came or went, which leaves only the commands to reuse
        start |= dict.fromkeys("ys", np.zeros(len(problem.b)))
        start["x"] = np.concatenate([start["x"][:inputs], np.zeros(len(problem.q) - inputs)])
    warm, direct = _scs_solver(problem), conic.clarabel_solver(problem)
    modelled, _, _ = conic.cvxpy_model(problem)
    matrix = np.cov(np.random.default_rng(0).normal(size=(swarm.count, 2 * swarm.count)))
    np.linalg.eigh(matrix)
    planes = CuttingPlanes(problem)
    reference, errors = _scs_solver(problem, _REFERENCE_ACCURACY).solve()["x"][:inputs], {}
    for feasibility in FEASIBILITY * 10.0 ** -np.arange(6):  # with hindsight, the loosest that is accurate
        errors[feasibility] = float(np.abs(planes.solve(start["x"], feasibility)[:inputs] - reference).max())
        if errors[feasibility] < EQUAL_ACCURACY:
            break
    tight = min(errors, key=errors.__getitem__)
    calls: dict[str, Callable[[], Any]] = {
        "cutting": lambda: planes.solve(start["x"]),
        "accurate_cutting": lambda: planes.solve(start["x"], tight),
        "eigh": lambda: np.linalg.eigh(matrix),
        "clarabel": direct.solve,
        "scs": lambda: warm.solve(True, start["x"], start["y"], start["s"]),
        "cvxpy": lambda: modelled.solve("CLARABEL", max_threads=1),
    }
    seconds = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        calls["parametrised"] = _parametrised(earlier, problem)
        for name, call in calls.items():
            started = perf_counter()
            call()
            seconds[name] = perf_counter() - started
    seconds |= {"cutting_error": errors[FEASIBILITY], "accurate_cutting_error": errors[tight]}
    return seconds, reference.reshape(swarm.count, swarm.dim)


def _parametrised(earlier: conic.Conic, problem: conic.Conic) -> Callable[[], None]:
    """A CVXPY model that is compiled already, and whose SCS has solved the earlier problem if that has its shape."""
    earlier = (
        earlier
        if conic.cone_sizes(earlier) == conic.cone_sizes(problem) and len(earlier.q) == len(problem.q)
        else problem
    )
    pattern = (abs(earlier.A) + abs(problem.A)).tocsr()
    model, places = conic.cvxpy_model(replace(problem, A=pattern), parametrised=True)[0], pattern.nonzero()
    old, new = ({"A": each.A.tocsr()[places], "b": each.b, "q": each.q} for each in (earlier, problem))

    def solve(values: dict[str, Array], warm: bool) -> None:
        for name, parameter in model.param_dict.items():
            parameter.value = values[name]
        model.solve("SCS", eps=_SCS_ACCURACY, warm_start=warm)

    solve(old, False)
    return lambda: solve(new, earlier is not problem)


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
