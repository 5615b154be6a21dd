"""The nearest input that meets a list of constraints."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from filter.constraint import Array, Constraint, Lmi, Rows, Tier
from filter.solver.kernels.layout import MAX_VARIABLES
from filter.solver.kernels.problem import begin
from filter.solver.result import PRIORITY, Result, Route
from filter.solver.workspace import Workspace, floats

_BOTH_WAYS = np.array([[1.0], [-1.0]])


class Solver:
    """Solves min ‖u − u_des‖² again and again, each time starting from its last answer.

    `backend` is "compiled", "clarabel" or "cvxpy". With `fallback`, Clarabel gets what the compiled
    solver fails on. One thread may use a solver at a time.
    """

    def __init__(self, backend: str = "compiled", fallback: bool = True) -> None:
        self._workspace = Workspace(backend)
        self._fallback = fallback

    def solve(
        self, u_des: ArrayLike, constraints: Sequence[Constraint], pinned: Mapping[int, float] | None = None
    ) -> Result:
        """The input nearest `u_des` that meets `constraints`, with u[k] = pinned[k].

        If there is none, the pins and then the constraints give way by tier, and Tier.INPUT never does.
        If nothing can be certified, the answer is Route.STOP with the smallest input within Tier.INPUT.
        Wrong shapes, asymmetry, NaN and infinity raise a ValueError that names the constraint.
        """
        wanted = floats(u_des, "u_des")
        if wanted.ndim != 1 or not 0 < len(wanted) <= MAX_VARIABLES:
            raise ValueError(
                f"u_des must be a vector of 1 to {MAX_VARIABLES} numbers, not of shape {wanted.shape}"
            )
        if not np.isfinite(wanted).all():
            raise ValueError("u_des holds NaN or infinity")
        result = self._solve(wanted, constraints, pinned or {})
        if result.route != Route.STOP:
            return result
        rest = np.zeros(len(wanted))
        bounded = self._solve(rest, [each for each in constraints if each.tier == Tier.INPUT], {})
        return replace(result, u=rest if bounded.route == Route.STOP else bounded.u)

    def _solve(self, wanted: Array, constraints: Sequence[Constraint], pinned: Mapping[int, float]) -> Result:
        workspace, count = self._workspace, len(wanted)
        begin(workspace.box, count, 1)
        target = workspace.record["target"][:count]
        target[:] = wanted
        for index, value in pinned.items():
            workspace.write(
                Rows("pinned", _BOTH_WAYS, np.array([-value, value]), np.array([index]), Tier.PRIORITY), 0
            )
            if target[index] != value:
                target[index], workspace.record["altered"] = value, True
        workspace.add(constraints, (PRIORITY,))
        return workspace.solve(workspace.x[:count], self._fallback)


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
        constraints.append(Lmi(name, floats(pair[0], f"{name}: F0"), floats(pair[1], f"{name}: F")))
    if A is not None and b is not None:
        constraints.append(Rows("A", floats(A, "A"), floats(b, "b")))
    elif A is not None or b is not None:
        raise ValueError("A and b must be given together")

    result = Solver().solve(u_des, constraints)
    if result.ok:
        return result
    # A feasible set so thin that its multipliers pass their price looks empty to the compiled solver.
    second = Solver("clarabel").solve(u_des, constraints)
    if second.ok:
        return second
    if np.allclose(result.u, u_des, rtol=1e-5, atol=1e-8):
        return replace(result, u=np.zeros_like(result.u), route=Route.STOP)
    return result
