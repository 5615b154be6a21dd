"""Costs of the user's own, and the constraints as CVXPY states them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from filter.constraint import Array, Constraint, Lmi
from filter.solver.result import Result, Route
from filter.solver.solver import Solver

Cost = Callable[[Any], Any]  # from the CVXPY variable u to a strictly convex expression

_ACTIVE_MULTIPLIER = 1e-6


def cvxpy_constraints(u: Any, constraints: Sequence[Constraint]) -> list[Any]:
    """One CVXPY constraint on the variable `u` for each of `constraints`, in order."""
    import cvxpy as cp

    stated = []
    for constraint in constraints:
        if constraint.penalty is not None:
            raise ValueError(f"{constraint.name}: a soft constraint needs the plain or the weighted cost")
        part = u if constraint.inputs is None else u[constraint.inputs]
        if isinstance(constraint, Lmi):
            size = len(constraint.F0)
            varying = constraint.F.reshape(-1, size * size).T @ part
            stated.append(constraint.F0 + cp.reshape(varying, (size, size), order="C") >> 0)
        else:
            stated.append(constraint.A @ part + constraint.b >= 0)
    return stated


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
