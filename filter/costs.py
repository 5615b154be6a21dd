"""Costs other than the plain distance from the desired input."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filter.constraint import Array, Constraint, Lmi
from filter.solver import Result, Route, Solver, cvxpy_constraints

Cost = Callable[[Any], Any]  # from the CVXPY variable u to a strictly convex expression

_ACTIVE_MULTIPLIER = 1e-6


class Weight:
    """The cost (u − u_des)ᵀ W (u − u_des), as a plain projection in the variable w, with u = T w."""

    def __init__(self, weight: ArrayLike) -> None:
        matrix = np.array(weight, float)
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        square = matrix.ndim == 2 and matrix.size and len(matrix) == matrix.shape[1]
        symmetric = square and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise ValueError("weight must be positive numbers, or a symmetric positive definite matrix")
        self._unit = np.diag(matrix).min()  # what a pin that gives way weighs
        self._matrix = matrix / self._unit

    def solve(
        self,
        solver: Solver,
        u_des: Array,
        constraints: Sequence[Constraint],
        pinned: Mapping[int, float],
        jacobian: bool,
    ) -> Result:
        if len(u_des) != len(self._matrix):
            raise ValueError(f"weight is for {len(self._matrix)} inputs, but u_des has {len(u_des)}")
        change = self._change(np.isin(np.arange(len(u_des)), list(pinned)))
        changed = [_changed(each, change, self._unit) for each in constraints]
        result = solver.solve(np.linalg.solve(change, u_des), changed, pinned, jacobian=jacobian)
        unchanged = result.route == Route.NOMINAL and not pinned
        return replace(
            result,
            u=u_des.copy() if unchanged else change @ result.u,
            multipliers=tuple(self._unit * each for each in result.multipliers),
            jacobian=None if result.jacobian is None else change @ result.jacobian @ np.linalg.inv(change),
        )

    def _change(self, fixed: Any) -> Array:
        """T. It leaves pinned inputs as they are, and completes the square in the free ones."""
        free, change = ~fixed, np.eye(len(fixed))
        own, cross = np.ix_(free, free), np.ix_(free, fixed)
        change[own] = np.linalg.inv(np.linalg.cholesky(self._matrix[own])).T
        change[cross] = -np.linalg.solve(self._matrix[own], self._matrix[cross])
        return change


def _changed(constraint: Constraint, change: Array, unit: float) -> Constraint:
    constraint = replace(constraint, penalty=constraint.penalty and constraint.penalty / unit)
    rows = change if constraint.inputs is None else change[constraint.inputs]
    if isinstance(constraint, Lmi):
        return replace(constraint, F=np.tensordot(rows.T, constraint.F, 1), inputs=None)
    return replace(constraint, A=constraint.A @ rows, inputs=None)


def minimise(
    cost: Cost, solver: Solver, u_des: Array, constraints: Sequence[Constraint], pinned: Mapping[int, float]
) -> Result:
    """Minimise through CVXPY. Where that is impossible, the answer is the plain projection, and not `ok`."""
    import cvxpy as cp

    u = cp.Variable(len(u_des))
    objective = cost(u)
    if not (isinstance(objective, cp.Expression) and objective.is_scalar() and objective.is_convex()):
        raise ValueError("cost must return a scalar CVXPY expression that is convex in u")
    nearest = solver.solve(u_des, constraints, pinned)
    if not nearest.ok:
        return nearest
    stated = cvxpy_constraints(u, constraints)
    problem = cp.Problem(cp.Minimize(objective), [*stated, *(u[k] == value for k, value in pinned.items())])
    try:
        problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return replace(nearest, ok=False)
    if problem.status != cp.OPTIMAL:
        return replace(nearest, ok=False)
    duals = tuple(np.asarray(each.dual_value, float) for each in stated)
    binding = [np.abs(dual).max(initial=0) > _ACTIVE_MULTIPLIER for dual in duals]
    active = tuple(dict.fromkeys(c.name for c, binds in zip(constraints, binding, strict=True) if binds))
    # Projecting the answer certifies that it is feasible.
    certified = solver.solve(u.value, constraints, pinned)
    return replace(certified, route=max(certified.route, Route.FALLBACK), active=active, multipliers=duals)
