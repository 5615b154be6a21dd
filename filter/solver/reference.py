"""The constraints as CVXPY states them, for custom costs and for checking."""

from collections.abc import Sequence
from typing import Any

from filter.constraint import Constraint, Lmi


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
