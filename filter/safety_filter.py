"""The CBF-SDP: the input nearest to the desired one that meets every barrier's condition."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from filter.barrier import BaseBarrier
from filter.constraint import Array, Constraint, Rows, Tier
from filter.costs import Cost, Weight, minimise
from filter.solver import Result, Solver
from filter.system import System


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
        self._system, self._barriers = system, tuple(barriers)
        for barrier in self._barriers:
            if not isinstance(barrier, BaseBarrier):
                raise ValueError(f"barriers must be such as Barrier(H) or KeepOut(shape), not {barrier!r}")
        self._orders = {barrier.condition.order for barrier in self._barriers} or {1}
        self._bounds = np.array(np.broadcast_arrays(np.atleast_1d(lower), upper), float)
        low, high = self._bounds
        if low.ndim != 1 or not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ValueError(f"the input bounds leave no input: lower is {lower!r} and upper is {upper!r}")
        self._weight = None if weight is None else Weight(weight)
        self._solver = Solver(backend)
        self._input_size: int | None = None

    def __call__(
        self,
        x: ArrayLike,
        u_des: ArrayLike,
        t: float = 0.0,
        *,
        pinned: Mapping[int, float] | None = None,
        cost: Cost | None = None,
    ) -> Result:
        """`build`, then `solve`."""
        return self.solve(u_des, self.build(x, t), pinned=pinned, cost=cost)

    def build(self, x: ArrayLike, t: float = 0.0) -> list[Constraint]:
        """The constraints on the input at this state and time."""
        state = _vector("x", x)
        motions = {order: self._system.motion(state, t, order) for order in self._orders}
        self._input_size = int(np.shape(next(iter(motions.values())).steering)[1])  # type: ignore[arg-type]
        found = [
            c for barrier in self._barriers for c in barrier.constraints(motions[barrier.condition.order])
        ]
        return found + self._bound_rows(self._input_size)

    def solve(
        self,
        u_des: ArrayLike,
        constraints: Sequence[Constraint],
        *,
        pinned: Mapping[int, float] | None = None,
        cost: Cost | None = None,
    ) -> Result:
        """`pinned` fixes entries of u, and is the first to give way. `cost(u)` replaces the distance."""
        wanted, pins = _vector("u_des", u_des), pinned or {}
        if self._input_size not in (None, len(wanted)):
            raise ValueError(f"u_des has {len(wanted)} entries, but g(x) has {self._input_size} columns")
        if cost is not None:
            result = minimise(cost, self._solver, wanted, constraints, pins)
        elif self._weight is not None:
            result = self._weight.solve(self._solver, wanted, constraints, pins)
        else:
            result = self._solver.solve(wanted, constraints, pins)
        # The solver meets the bounds to its tolerance, and its safe stop knows nothing of them.
        return replace(result, u=result.u.clip(*self._bounds))

    def _bound_rows(self, size: int) -> list[Constraint]:
        if self._bounds.shape[1] not in (1, size):
            raise ValueError(f"the input bounds have {self._bounds.shape[1]} entries, but u has {size}")
        offsets = np.broadcast_to(self._bounds * [[-1], [1]], (2, size)).ravel()
        finite = np.isfinite(offsets)
        if not finite.any():
            return []
        signs = np.vstack([np.eye(size), -np.eye(size)])
        return [Rows("input bounds", signs[finite], offsets[finite], tier=Tier.INPUT)]


def _vector(name: str, value: ArrayLike) -> Array:
    array = np.array(value, float, ndmin=1)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a vector of finite numbers, not {value!r}")
    return array
