"""The nearest input that meets a list of constraints."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from filter.constraint import Array, Constraint, Lmi, Rows, Tier
from filter.solver import checks
from filter.solver.answer import AnswerLayout
from filter.solver.compiling.interpreter import unboxed
from filter.solver.compiling.loops import Loops, runnable
from filter.solver.general import solve_generally
from filter.solver.kernels.layout import MAX_VARIABLES, WORKSPACE, allocate
from filter.solver.problem import LOWER, PINS, UPPER, WISH, Problem
from filter.solver.readiness import compile_kernels, is_ready
from filter.solver.relax import relax
from filter.solver.result import PRIORITY, Result, Route
from filter.solver.scale import FINER
from filter.solver.solve import (
    ATTEMPTS,
    BAD_SAMPLE,
    BAD_WEIGHT,
    EMPTY,
    FEASIBLE,
    HOPELESS,
    MEASURE,
    NEAREST,
    REACH,
    REVIEW,
    SAME_LENGTH,
    SOLVE,
    STATUS,
    SURVEY,
    UNKNOWN,
    VIOLATION,
    solve_each,
)

NO_WEIGHT = np.zeros((1, 0, 0))

_INTERPRETED_ENTRIES = 5000  # what Python can solve in a second or so
_BAD_WEIGHT = "weight must be positive numbers, or a symmetric positive definite matrix"


class Solver:
    """Solves min ‖u − u_des‖² again and again, each time starting from its last answer.

    `backend` is "compiled", "clarabel" or "cvxpy". With `fallback`, Clarabel gets what the compiled
    solver fails on. One thread may use a solver at a time.
    """

    def __init__(self, backend: str = "compiled", fallback: bool = True) -> None:
        self._backend, self._fallback = checks.known_backend(backend), fallback
        self._box = allocate(WORKSPACE)

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        """A copy starts cold: the workspace is scratch, and far too large to send."""
        return Solver, (self._backend, self._fallback)

    def solve(
        self,
        u_des: ArrayLike,
        constraints: Sequence[Constraint],
        pinned: Mapping[int, float] | None = None,
        *,
        jacobian: bool = False,
        weight: ArrayLike | None = None,
    ) -> Result:
        """The input nearest to `u_des` (m,) that meets `constraints`, with u[k] = pinned[k].

        `weight` is W (m, m), or its diagonal (m,), in the cost (u − u_des)ᵀW(u − u_des). With `jacobian`, the result
        has ∂u/∂u_des. If no input meets everything, the pins and then the constraints give way by tier, and Tier.INPUT
        never does. If nothing can be certified, the answer is Route.STOP with the smallest input within Tier.INPUT.
        Wrong shapes, asymmetry and NaN raise a ValueError that names the constraint.
        """
        wish = checks.floats(u_des, "u_des")
        if wish.ndim != 1 or not 0 < len(wish) <= MAX_VARIABLES:
            raise ValueError(
                f"u_des must be a vector of 1 to {MAX_VARIABLES} numbers, not of shape {wish.shape}"
            )
        if not np.isfinite(wish).all():
            raise ValueError("u_des holds NaN or infinity")
        problem = Problem(constraints, len(wish))
        problem.aim[WISH] = wish
        write_pins(problem, pinned)
        return self._conclude(problem, AnswerLayout(problem), as_weights(weight, len(wish)), jacobian)

    def _run(
        self,
        problem: Problem,
        samples: Array,
        weights: Array,
        jacobian: bool,
        answers: Array,
        task: int = SOLVE,
    ) -> int:
        """The compiled call, for `samples` of a problem. It returns what `solve_each` does."""
        box, ours = self._box, self._backend == "compiled"
        if not Loops.loaded:
            if ours and not self._fallback:
                compile_kernels()
            if not is_ready():
                box, ours = unboxed(box), ours and problem.table.size <= _INTERPRETED_ENTRIES
        task, solve = task if task or ours else SURVEY, runnable(solve_each)
        try:
            return solve(
                box, *problem.arrays, samples, weights, task, jacobian, Loops.solver_address, answers
            )
        except (ArithmeticError, ValueError):
            # LAPACK met an overflow, or Python did where compiled code makes a NaN.
            answers[:, STATUS] = UNKNOWN
            return UNKNOWN

    def _conclude(self, problem: Problem, layout: AnswerLayout, weights: Array, jacobian: bool) -> Result:
        """The answer to the problem's own sample, by whatever it takes."""
        found = self._nearest(problem, layout, weights, jacobian) or self._give_way(problem, weights)
        np.clip(found.u, problem.aim[LOWER], problem.aim[UPPER], out=found.u)
        return found

    def _nearest(
        self, problem: Problem, layout: AnswerLayout, weights: Array, jacobian: bool
    ) -> Result | None:
        """None if no input was found that meets all the hard constraints."""
        answer, sample = np.zeros(layout.length[bool(jacobian)]), problem.sample[None]
        self._run(problem, sample, weights, jacobian, answer[None])
        if (status := int(answer[STATUS])) >= BAD_SAMPLE:
            raise ValueError(_BAD_WEIGHT if status == BAD_WEIGHT else "a constraint's numbers overflow")
        best = layout.result(answer, status) if status <= FEASIBLE else None
        if status <= NEAREST or status == EMPTY or (self._backend == "compiled" and not self._fallback):
            return best
        backend, reach = self._backend.replace("compiled", "clarabel"), float(answer[REACH]) or 1.0
        length = reach
        for _ in range(ATTEMPTS):
            answer = np.zeros_like(answer)
            answer[layout.variables], answer[layout.multipliers], moved = solve_generally(
                backend, problem, weights[0], length / FINER
            )
            self._run(problem, sample, weights, jacobian, answer[None], REVIEW)
            if (status := int(answer[STATUS])) <= NEAREST:
                return layout.result(answer, status, Route.FALLBACK)
            best = best or (layout.result(answer, status) if status == FEASIBLE else None)
            if not SAME_LENGTH * length < moved < HOPELESS * reach:
                break
            length = moved
        return best

    @cached_property
    def _spare(self) -> "Solver":
        """Only the whole problem resembles the last solve's, so its parts must not disturb the warm start."""
        return Solver(self._backend, self._fallback)

    def _give_way(self, problem: Problem, weights: Array) -> Result:
        (wish, pins, *_), size, routes = problem.aim, problem.sizes[0], set[Route]()
        constraints, held = problem.constraints(), np.eye(size)[~np.isnan(pins)]
        if len(held):
            values = pins[~np.isnan(pins)]
            constraints.append(Rows(PRIORITY, np.r_[held, -held], np.r_[-values, values], tier=Tier.PRIORITY))

        def nearest(some: Sequence[Constraint], target: Array) -> Result | None:
            part = Problem(some, size)
            part.aim[WISH] = target
            found = self._spare._nearest(part, AnswerLayout(part), weights, False)
            routes.add(found.route if found and found.ok else Route.NOMINAL)
            return found

        metric = np.linalg.inv(np.linalg.cholesky(weights[0])) if weights.size else np.eye(size)
        if (found := relax(nearest, constraints, wish, metric)) is None:
            stop = nearest([each for each in constraints if each.tier == Tier.INPUT], np.zeros(size))
            return Result(stop.u if stop else np.zeros(size), False, Route.STOP)
        hard = Problem([each for each in constraints if not each.penalty], size)
        layout, hard.aim[WISH] = AnswerLayout(hard), wish
        answer = np.zeros(layout.length[False])
        answer[layout.u] = found.u
        self._run(hard, hard.sample[None], NO_WEIGHT, False, answer[None], MEASURE)
        gave_way = tuple(dict.fromkeys(np.array(layout.names, object)[answer[layout.shortfalls] > 0]))
        shaping = {*found.active, *gave_way} - {PRIORITY}
        active = tuple(dict.fromkeys(each.name for each in constraints if each.name in shaping))
        route = Route.COMPILED if gave_way and Route.FALLBACK not in routes else Route.FALLBACK
        return Result(
            found.u, False, route, active, gave_way, float(answer[VIOLATION]), 0.0, found.iterations
        )


def write_pins(problem: Problem, pinned: Mapping[int, float] | None) -> None:
    pins = problem.aim[PINS]
    pins.fill(math.nan)
    for index, value in pinned.items() if pinned else ():
        if not (isinstance(index, int | np.integer) and 0 <= index < len(pins) and math.isfinite(value)):
            raise ValueError(
                f"{PRIORITY}: pinned must map indices of u to finite numbers, not {index!r} to {value!r}"
            )
        pins[index] = value


def as_weights(weight: ArrayLike | None, inputs: int | None = None) -> Array:
    """As the compiled solver takes it, with shape (1, m, m). Without `inputs`, its values are checked too."""
    if weight is None:
        return NO_WEIGHT
    matrix = checks.floats(weight, "weight")
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not matrix.size or len(matrix) != matrix.shape[1]:
        raise ValueError(_BAD_WEIGHT)
    if inputs is None:
        with suppress(np.linalg.LinAlgError):
            if np.allclose(matrix, matrix.T, atol=0) and np.isfinite(np.linalg.cholesky(matrix)).all():
                return matrix[None]
        raise ValueError(_BAD_WEIGHT)
    if len(matrix) != inputs:
        raise ValueError(f"weight is for {len(matrix)} inputs, but u_des has {inputs}")
    return matrix[None]


def project(
    u_des: ArrayLike,
    lmis: Iterable[tuple[ArrayLike, ArrayLike]] = (),
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
) -> Result:
    """min ‖u − u_des‖² subject to F0 + Σₖ u[k] F[k] ⪰ 0 for each (F0, F) in `lmis`, and A u + b ≥ 0.

    F has shape (m, p, p) and A has shape (r, m). If no u meets them all, `ok` is False and `u` violates
    them as little as it can; where that would be `u_des` itself, it is zero with Route.STOP.
    """
    constraints: list[Constraint] = []
    for k, pair in enumerate(lmis):
        name = f"lmis[{k}]"
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair (F0, F)")
        constraints.append(
            Lmi(name, checks.floats(pair[0], f"{name}: F0"), checks.floats(pair[1], f"{name}: F"))
        )
    if A is not None and b is not None:
        constraints.append(Rows("A", checks.floats(A, "A"), checks.floats(b, "b")))
    elif A is not None or b is not None:
        raise ValueError("A and b must be given together")

    result = Solver().solve(u_des, constraints)
    if result.ok:
        return result
    if np.allclose(result.u, u_des, rtol=1e-5, atol=0.0):
        return replace(result, u=np.zeros_like(result.u), route=Route.STOP)
    return result
