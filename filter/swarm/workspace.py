"""The solver's workspace as a swarm uses it: writing constraints into it, solving, and naming the outcome."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from filter.constraint import Array, Constraint, Lmi, Tier
from filter.solver import checks, conic
from filter.solver.compiling import cache
from filter.solver.compiling.jit import pinned
from filter.solver.compiling.loops import FLOAT, INDICES, INTEGER, MATRIX, STACK, VECTOR
from filter.solver.kernels import driver, layout, problem
from filter.solver.kernels.calling import BOX, load_solve
from filter.solver.kernels.driver import Outcome
from filter.solver.kernels.layout import (
    ACTIVE,
    FAILED,
    FEASIBLE,
    GAVE_WAY,
    OPTIMAL,
    PAUSED,
    UNCHANGED,
    Record,
    allocate,
)
from filter.solver.result import Result, Route

UNLIMITED = math.inf

_ENTRIES_PER_INPUT = 150  # in the rows of the most modes that Newton keeps
# Times in a row. Two let a crowd's solve catch up; more only delay the interior path where Newton's method fails.
_MOST_CARRIED = 2
_LOOSENESS = 100.0  # of the certificate's tolerances, for general solvers at their default accuracy
_ROUTES = {
    UNCHANGED: Route.NOMINAL,
    OPTIMAL: Route.COMPILED,
    FEASIBLE: Route.FALLBACK,
    FAILED: Route.STOP,
    PAUSED: Route.STOP,
}
_REFUSALS = {
    problem.NOT_SYMMETRIC: checks.NOT_SYMMETRIC,
    problem.BAD_INDEX: checks.BAD_INDEX,
    problem.TOO_LARGE: checks.TOO_LARGE,
}


def _touch(record: Record, inputs: int) -> None:
    """A page's first use costs microseconds, and the interior-point method's first step would use hundreds."""
    for name in record.dtype.names:
        if record.dtype[name].names:
            _touch(record[name], inputs)
        elif (field := record[name]).ndim == 1:
            field[: _ENTRIES_PER_INPUT * inputs] = 0
        elif field.ndim == 2:
            field[: inputs + 1, : inputs + 1] = 0


def load_solver() -> None:
    """The largest first, so that a look into the cache fails at once if it is going to."""
    load_solve()
    kernels: list[tuple[Any, ...]] = [
        (driver.accept_target,),
        (driver.judge, FLOAT),
        (driver.carry_over, FLOAT),
        (problem.begin, INTEGER, INTEGER),
        (problem.add_rows, MATRIX, VECTOR, INDICES, INTEGER, INTEGER),
        (problem.add_lmi, MATRIX, STACK, INDICES, INTEGER, INTEGER),
    ]
    for kernel, *arguments in kernels:
        kernel.compile((BOX, *arguments))


@lru_cache(1024)
def _named(names: tuple[str, ...], verdicts: bytes) -> tuple[tuple[str, ...], tuple[str, ...]]:
    marked = list(zip(names, verdicts, strict=True))
    active = dict.fromkeys(name for name, verdict in marked[1:] if verdict & ACTIVE)
    return tuple(active), tuple(dict.fromkeys(name for name, verdict in marked if verdict & GAVE_WAY))


class Workspace:
    """`names[label]` names each constraint; label 0 is kept for the pins.

    A solve that uses up its `budget` (kernels/budget.py) is left `paused`, for `carry_over` or `resume` to go on with.
    """

    def __init__(self, backend: str, budget: float = UNLIMITED) -> None:
        self.backend, self.budget, self.paused = checks.known_backend(backend), budget, False
        self._carried = 0
        self.box = allocate(layout.WORKSPACE)
        self.record = self.box[0]
        self._solve = pinned(driver.solve)
        self.names: tuple[str, ...] = ()
        self.x: Array = self.record["x"]
        self._verdicts = memoryview(self.record["verdict"])

    def __reduce__(self) -> tuple[type, tuple[str, float]]:
        """A copy starts cold: the record is scratch, and far too large to send."""
        return Workspace, (self.backend, self.budget)

    def warm_up(self, inputs: int) -> None:
        """Compile, import and map all that a later solve of about this size may need."""
        cache.load(load_solver)
        _touch(self.record, inputs)
        problem.begin(self.box, 1, 1)
        self.write(Lmi("", np.ones((1, 1)), np.ones((1, 1, 1))), 0)
        driver.accept_target(self.box)
        self._ask("cvxpy" if self.backend == "cvxpy" else "clarabel")
        self.reset()

    def reset(self) -> None:
        self.record["warm_inputs"], self.paused, self._carried = 0, False, 0

    def carry_over(self) -> bool:
        """Drop the paused problem, and start the next one from where it got to. False if it must be resumed."""
        if self._carried < _MOST_CARRIED and driver.carry_over(self.box, self.budget):
            self._carried += 1
            self.paused = False
        return not self.paused

    def resume(self) -> None:
        """Work on at the paused problem. Its answer is out of date, and serves only as the next start."""
        self.paused = driver.solve(self.box, True, self.budget)[0] == PAUSED
        self._carried = _MOST_CARRIED if self.paused else 0

    def add(self, constraints: Sequence[Constraint], names: tuple[str, ...]) -> None:
        """Write constraints, labelled after the `names` that are in use."""
        self.names = names + tuple(constraint.name for constraint in constraints)
        if len(self.names) > layout.MAX_ROWS:
            raise ValueError(_REFUSALS[problem.TOO_LARGE])
        self.record["label_count"] = len(self.names)
        for label, constraint in enumerate(constraints, len(names)):
            self.write(constraint, label)

    def write(self, constraint: Constraint, label: int) -> None:
        name = constraint.name
        if constraint.penalty is not None:
            raise ValueError(f"{name}: only Solver and SafetyFilter take soft constraints")
        constant, slopes, inputs = checks.arrays_of(constraint, self.record["inputs"])
        if isinstance(constraint, Lmi):
            status = problem.add_lmi(self.box, constant, slopes, inputs, int(Tier(constraint.tier)), label)
        else:
            status = problem.add_rows(self.box, slopes, constant, inputs, int(Tier(constraint.tier)), label)
        if status == problem.NOT_FINITE:
            raise checks.NotFiniteError(name)
        if status != problem.ACCEPTED:
            raise ValueError(f"{name}: {_REFUSALS[status]}")

    def solve(self, u: Array, fallback: bool, spent: float = 0.0) -> Result:
        """Solve what was written, with `spent` of the budget gone already.

        `u` is a view of `x`; on Route.STOP the caller must replace it.
        """
        if self.backend == "compiled" or driver.accept_target(self.box):
            status, violation, gap, iterations = self._solve(self.box, False, self.budget - spent)
            route, self.paused = _ROUTES[status], status == PAUSED
            if not self.paused:
                self._carried = 0
            if status == FAILED and fallback:
                status, violation, gap, iterations = self._ask("clarabel")
                route = max(_ROUTES[status], Route.FALLBACK)
        else:
            status, violation, gap, iterations = self._ask(self.backend)
            route = max(_ROUTES[status], Route.FALLBACK)
        active, gave_way = _named(self.names, self._verdicts[: len(self.names)].tobytes())
        ok = status <= OPTIMAL and not gave_way
        return Result(u.copy(), ok, route, active, gave_way, violation, gap, iterations)

    def _ask(self, backend: str) -> Outcome:
        """A general solver's answer, with one more tier allowed to give way each time there is none."""
        for firm in Tier:
            stated = conic.state(self.record, firm)
            conic.write_answer(self.record, stated, *conic.solve_with(backend, stated))
            outcome = driver.judge(self.box, _LOOSENESS)
            if outcome[0] != FAILED:
                break
        return outcome
