"""The CBF-SDP: the input nearest to the desired one that meets every barrier's condition."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.base import BaseBarrier
from filter.conditions.class_k import require_positive
from filter.constraint import Array, Constraint
from filter.derivatives.user_function import Params
from filter.prediction.backup import Backup, Predictor
from filter.prediction.hold import HeldStep
from filter.program.batch import Batch, Calls, Results
from filter.program.builder import Builder
from filter.solver import Result, Route, Solver
from filter.solver.costs import Cost, minimise
from filter.solver.solve import BAD_SAMPLE, HUGE, NEAREST, STATUS
from filter.solver.solver import as_weights
from filter.system import System


class SafetyFilter:
    """Call it with the state and the desired input. It starts from its last answer, so keep one per loop.

    Args:
        system: The dynamics, with n states and m inputs.
        barriers: The safe sets, each with its condition.
        lower, upper: Bounds on the input, as a number or of shape (m,). They never give way.
        weight: W (m, m), or its diagonal (m,), in the cost (u − u_des)ᵀ W (u − u_des).
        backend: "compiled", "clarabel" or "cvxpy".
        dt: The seconds for which each input is held. With it, `ok` means that the state stays safe for that long.
        backup: With `dt`, a way to safety within the bounds, which the filter then keeps open. A double integrator
            with bounds brakes by itself.
        disturbance: Bounds (n,) on what else may be added to each entry of ẋ. Or E (n, d), for Ew with every |wᵢ| ≤ 1.
    """

    def __init__(
        self,
        system: System,
        barriers: Sequence[BaseBarrier],
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        weight: ArrayLike | None = None,
        backend: str = "compiled",
        dt: float | None = None,
        backup: Backup | None = None,
        disturbance: ArrayLike | None = None,
    ) -> None:
        if dt is not None:
            require_positive(dt=dt)
        if backup is not None and (dt is None or not isinstance(backup, Backup)):
            raise ValueError("backup must be a Backup, and needs `dt`")
        self._builder, self._dt, self._backup = (
            Builder(system, tuple(barriers), lower, upper, disturbance),
            dt,
            backup,
        )
        self._builder.params.update(backup.terminal.params if backup and backup.terminal else ())
        self._weights, self._solver, self._warned = as_weights(weight), Solver(backend), False

    def __call__(
        self,
        x: ArrayLike,
        u_des: ArrayLike,
        t: float = 0.0,
        *,
        pinned: Mapping[int, float] | None = None,
        cost: Cost | None = None,
        params: Params | None = None,
        jacobian: bool = False,
        weight: ArrayLike | None = None,
    ) -> Result:
        """The safe input for the state `x` (n,) and the desired input `u_des` (m,), at the time `t` in s.

        `params` gives the values that the system and the barriers name. The other arguments are those of `solve`.
        """
        builder, params, result = self._builder, params or {}, None
        program, plain = builder.program, not cost and (not params or params.keys() <= builder.params)
        if program and plain and program.fill(x, u_des, t, params, pinned, builder.constraints):
            problem, layout, weights = program.problem, program.layout, self._weights
            if weight is not None or weights.shape[1] not in (0, layout.inputs):
                weights = as_weights(weights[0] if weight is None else weight, layout.inputs)
            answers = np.zeros((1, layout.length[1 if jacobian else 0]))
            if (status := self._solver._run(problem, program.samples, weights, jacobian, answers)) <= NEAREST:
                result = layout.result(answers[0], status)
                if self._dt is None:
                    return result
            elif answers[0, STATUS] != BAD_SAMPLE:
                result = self._solver._conclude(problem, layout, weights, jacobian)
        state, wish = _vector("x", x), _vector("u_des", u_des)
        built = None if result else self.build(state, t, params)

        def solve(more: list[Constraint], target: Array) -> Result:
            constraints = program.problem.constraints() if built is None and program else built or []
            return self.solve(
                target, constraints + more, pinned=pinned, cost=cost, jacobian=jacobian, weight=weight
            )

        result = result or solve([], wish)
        if (
            not self._warned
            and np.abs(result.u).max() > HUGE * max(np.abs(wish).max(), 1.0)
            and result.active
        ):
            self._warned, names = True, ", ".join(result.active)
            warnings.warn(f"the input barely reaches {names}, so u = {result.u}; bound it", stacklevel=2)
        if self._dt is None or result.route == Route.STOP:
            return result
        with np.errstate(invalid="ignore"):
            return HeldStep(self._predictor, builder.parts, state, t, params, result).secure(
                wish, bool(pinned), solve
            )

    @cached_property
    def _predictor(self) -> Predictor:
        builder = self._builder
        assert self._dt and builder.inputs
        bounds = np.broadcast_to(builder.bounds, (2, builder.inputs))
        return Predictor(builder.system, self._dt, bounds, self._backup, builder.disturbance)

    def batch(
        self,
        x: ArrayLike,
        u_des: ArrayLike,
        t: ArrayLike = 0.0,
        *,
        params: Params | Sequence[Params] | None = None,
        jacobian: bool = False,
        each: Params | None = None,
        weight: ArrayLike | None = None,
    ) -> Batch:
        """A call for each row of `x` (batch, n). `u_des`, `t` and `params` are shared, or given for each row.

        `each` holds parameters whose first axis runs over the states. `weight` is shared, or of shape (batch, m, m).
        """
        calls, builder = Calls(x, u_des, t, params, each, weight), self._builder
        calls.check_shared(builder.takes)
        (count, size), jacobian = calls.wishes.shape, bool(jacobian)

        def alone(k: int) -> Result:
            own, time = weight if calls.weights is None else calls.weights[k], float(calls.times[k])
            return self(
                calls.x[k], calls.wishes[k], time, params=calls.params(k), jacobian=jacobian, weight=own
            )

        first, singles = alone(0) if count else None, {}  # which settles the program
        u, ok, slopes = (
            np.zeros((count, size)),
            np.zeros(count, bool),
            np.zeros((count, size, size * jacobian)),
        )
        if count and (program := builder.program) and self._dt is None:
            weights = calls.weights
            if weights is None:
                weights = self._weights if weight is None else as_weights(weight, size)
            layout, answers = program.layout, np.zeros((count, program.layout.length[jacobian]))
            self._solver._run(
                program.problem, program.fill_each(calls, builder.constraints), weights, jacobian, answers
            )
            u[:], ok[:] = answers[:, layout.u], answers[:, STATUS] <= NEAREST
            slopes[:] = answers[:, layout.shortfalls.stop :].reshape(slopes.shape)
        for k in np.flatnonzero(~ok).tolist():
            found = singles[k] = first if first and k == 0 else alone(k)
            u[k], ok[k], slopes[k] = (
                found.u,
                found.ok,
                found.jacobian if found.ok and found.jacobian is not None else 0.0,
            )
        results = Results(
            count, lambda k: singles.get(k) or layout.result(answers[k], int(answers[k, STATUS]))
        )
        return Batch(u, ok, slopes if jacobian else None, results)

    def build(self, x: ArrayLike, t: float = 0.0, params: Params | None = None) -> list[Constraint]:
        """The constraints on the input at the state `x` (n,) and the time `t` in s. They know nothing of `dt`."""
        state, first = _vector("x", x), self._builder.inputs is None
        constraints = self._builder.build(state, t, params or {})
        if first and self._dt is None:
            self._builder.warn_if_too_fast(state, t, params or {})
        return constraints

    def solve(
        self,
        u_des: ArrayLike,
        constraints: Sequence[Constraint],
        *,
        pinned: Mapping[int, float] | None = None,
        cost: Cost | None = None,
        jacobian: bool = False,
        weight: ArrayLike | None = None,
    ) -> Result:
        """The input nearest to `u_des` (m,) that meets `constraints`.

        `pinned` fixes entries of u, and is the first to give way. `weight` replaces the filter's own for this call, and
        `cost(u)`, a CVXPY expression, replaces the distance. With `jacobian`, the result has ∂u/∂u_des.
        """
        if cost is not None and jacobian:
            raise ValueError("with a cost of your own, u does not depend on u_des, so there is no Jacobian")
        wish = _vector("u_des", u_des)
        if self._builder.inputs not in (None, len(wish)):
            raise ValueError(f"u_des has {len(wish)} entries, but g(x) has {self._builder.inputs} columns")
        if cost is not None:
            result = minimise(cost, self._solver, wish, constraints, pinned or {})
        else:
            weight = self._weights[0] if weight is None and self._weights.size else weight
            result = self._solver.solve(wish, constraints, pinned, jacobian=jacobian, weight=weight)
        np.clip(
            result.u, *self._builder.bounds, out=result.u
        )  # they hold to a tolerance, and `constraints` may lack them
        return result


def _vector(name: str, value: ArrayLike) -> Array:
    array = np.array(value, float, ndmin=1)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a vector of finite numbers, not {value!r}")
    return array
