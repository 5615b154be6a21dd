"""Projection onto matrix and scalar inequalities. docs/solver.md explains the method."""

from filter.solver.costs import cvxpy_constraints
from filter.solver.readiness import compile_kernels
from filter.solver.result import Result, Route
from filter.solver.solver import Solver, project

__all__ = ["Result", "Route", "Solver", "compile_kernels", "cvxpy_constraints", "project"]
