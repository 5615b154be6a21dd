"""The CBF-SDP: the input nearest to the desired one that meets every barrier's condition."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from filter.barrier import BaseBarrier
from filter.constraint import Array, Constraint, Rows, Tier
from filter.costs import Cost, Weight, minimise
from filter.direct import Direct, fits, suits
from filter.reach import check_reach
from filter.solver import Result, Solver
from filter.solver.loops import Loops
from filter.system import System
from filter.user_function import Params


class Batch(NamedTuple):
    u: Array  # (batch, m)
    ok: NDArray[np.bool_]  # (batch,)
    jacobian: Array | None  # (batch, m, m), if it was asked for; zero where the answer is not ok
    results: tuple[Result, ...]


class SafetyFilter:
    """Call it with the state and the desired input. It starts from its last answer, so keep one per loop.

    `lower` and `upper` bound the input, with one number or one for each entry; they never give way.
    `weight` is W, or its diagonal, in the cost (u − u_des)ᵀ W (u − u_des).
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
    ) -> None:
        barriers = tuple(barriers)
        for barrier in barriers:
            if not isinstance(barrier, BaseBarrier):
                raise ValueError(f"barriers must be such as Barrier(H) or KeepOut(shape), not {barrier!r}")
        self._system, self._barriers = system, tuple(part for barrier in barriers for part in barrier.parts())
        self._params = set(system.params).union(*(barrier.params for barrier in barriers))
        self._unchecked = list(range(len(self._barriers)))  # not yet seen to be steered by the input
        self._orders = {barrier.condition.order for barrier in self._barriers} or {1}
        self._bounds = np.array(np.broadcast_arrays(np.atleast_1d(lower), upper), float)
        low, high = self._bounds
        if low.ndim != 1 or not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ValueError(f"the input bounds leave no input: lower is {lower!r} and upper is {upper!r}")
        self._bounded, self._low, self._high = bool(np.isfinite(self._bounds).any()), low, high
        self._stated_bounds: tuple[Array, Array] | None = None
        self._weight = None if weight is None else Weight(weight)
        self._solver = Solver(backend)
        self._input_size: int | None = None
        self._may_go_direct = backend == "compiled" and weight is None and suits(system, self._barriers)
        self._direct: Direct | None = None
        self._last_shapes: list[tuple[int, ...]] = []

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_direct": None}  # its views would not survive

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
    ) -> Result:
        """`build`, then `solve`."""
        if self._direct and not (pinned or cost or jacobian or (params and params.keys() - self._params)):
            if result := self._direct(x, u_des, t, params):
                return self._within_bounds(result)
            self._direct, self._last_shapes = None, []
        constraints = self.build(x, t, params)
        result = self.solve(u_des, constraints, pinned=pinned, cost=cost, jacobian=jacobian)
        if self._may_go_direct and not (self._direct or self._unchecked) and Loops.loaded:
            self._go_direct(constraints, np.size(x))
        return result

    def _go_direct(self, constraints: Sequence[Constraint], size: int) -> None:
        """Once two calls in a row had the same shapes: some barriers have more rows at one time than at another."""
        rows = [each for each in constraints if isinstance(each, Rows)]
        shapes = [(size, *each.A.shape) for each in rows]
        if len(rows) == len(constraints) and shapes == self._last_shapes and fits(rows):
            self._direct = Direct(self._system, self._barriers, rows, size, self._solver)
        self._last_shapes = shapes

    def batch(
        self,
        x: ArrayLike,
        u_des: ArrayLike,
        t: ArrayLike = 0.0,
        *,
        params: Params | Sequence[Params] | None = None,
        jacobian: bool = False,
    ) -> Batch:
        """A call for each row of `x`, in turn. `u_des`, `t` and `params` are shared, or given for each row."""
        states, wishes = np.asarray(x, float), np.atleast_1d(np.asarray(u_des, float))
        if states.ndim != 2:
            raise ValueError(f"x must have a row for each state, not the shape {states.shape}")
        count, size = len(states), wishes.shape[-1]
        own = [params] * count if params is None or isinstance(params, Mapping) else params
        if wishes.shape[:-1] not in ((), (count,)) or np.shape(t) not in ((), (count,)) or len(own) != count:
            raise ValueError(f"u_des, t and params must each be shared, or be given for all {count} states")
        rows = zip(
            states, np.broadcast_to(wishes, (count, size)), np.broadcast_to(t, count), own, strict=True
        )
        results = tuple(self(x, u, float(t), params=params, jacobian=jacobian) for x, u, t, params in rows)
        slopes = [np.zeros((size, size)) if each.jacobian is None else each.jacobian for each in results]
        return Batch(
            np.reshape([each.u for each in results], (count, size)),
            np.array([each.ok for each in results], np.bool_),
            np.reshape(slopes, (count, size, size)) if jacobian else None,
            results,
        )

    def build(self, x: ArrayLike, t: float = 0.0, params: Params | None = None) -> list[Constraint]:
        """The constraints on the input at this state and time."""
        state, params = _vector("x", x), params or {}
        if unknown := params.keys() - self._params:
            raise ValueError(
                f"params has {', '.join(map(repr, sorted(unknown)))}, which nothing in this filter takes"
            )
        motions = {order: self._system.motion(state, t, order, params) for order in self._orders}
        self._input_size = int(np.shape(next(iter(motions.values())).steering)[1])  # type: ignore[arg-type]
        barriers = [barrier.given(params) for barrier in self._barriers]
        found = [c for barrier in barriers for c in barrier.constraints(motions[barrier.condition.order])]
        self._unchecked = [
            k for k in self._unchecked if not check_reach(barriers[k], self._system, state, t, params)
        ]
        return found + self._bound_rows(self._input_size)

    def solve(
        self,
        u_des: ArrayLike,
        constraints: Sequence[Constraint],
        *,
        pinned: Mapping[int, float] | None = None,
        cost: Cost | None = None,
        jacobian: bool = False,
    ) -> Result:
        """`pinned` fixes entries of u, and is the first to give way. `cost(u)` replaces the distance."""
        if cost is not None and jacobian:
            raise ValueError("with a cost of your own, u does not depend on u_des, so there is no Jacobian")
        wanted, pins = _vector("u_des", u_des), pinned or {}
        if self._input_size not in (None, len(wanted)):
            raise ValueError(f"u_des has {len(wanted)} entries, but g(x) has {self._input_size} columns")
        if cost is not None:
            result = minimise(cost, self._solver, wanted, constraints, pins)
        elif self._weight is not None:
            result = self._weight.solve(self._solver, wanted, constraints, pins, jacobian)
        else:
            result = self._solver.solve(wanted, constraints, pins, jacobian=jacobian)
        return self._within_bounds(result)

    def _within_bounds(self, result: Result) -> Result:
        """The solver meets the bounds to its tolerance, and its safe stop knows nothing of them."""
        if self._bounded:
            np.minimum(np.maximum(result.u, self._low), self._high, out=result.u)
        return result

    def _bound_rows(self, size: int) -> list[Constraint]:
        if self._bounds.shape[1] not in (1, size):
            raise ValueError(f"the input bounds have {self._bounds.shape[1]} entries, but u has {size}")
        if not self._bounded:
            return []
        if self._stated_bounds is None or self._stated_bounds[0].shape[1] != size:
            offsets = np.broadcast_to(self._bounds * [[-1], [1]], (2, size)).ravel()
            finite = np.isfinite(offsets)
            self._stated_bounds = np.vstack([np.eye(size), -np.eye(size)])[finite], offsets[finite]
        A, b = self._stated_bounds
        return [Rows("input bounds", A.copy(), b.copy(), tier=Tier.INPUT)]


def _vector(name: str, value: ArrayLike) -> Array:
    array = np.array(value, float, ndmin=1)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a vector of finite numbers, not {value!r}")
    return array
