"""Gives a problem to Clarabel or CVXPY, scaled as the kernels get it."""

import numpy as np

from filter.constraint import Array
from filter.solver import conic
from filter.solver.compiling.loops import runnable
from filter.solver.problem import Problem
from filter.solver.scale import scaled_block, scaled_rows, set_frame


def solve_generally(backend: str, problem: Problem, weight: Array, unit: float) -> tuple[Array, Array, float]:
    """The variables, the multipliers, and the distance of an answer that is some `unit`s away. Nothing is certified."""
    from scipy import sparse

    table, size = problem.table, len(problem.table) - 1
    origin, basis, root = np.empty(size), np.empty((size, size)), np.empty((size, size))
    basis = basis[: runnable(set_frame)(problem.pieces, problem.aim, weight, origin, basis, root)]
    A, b, factors, columns = runnable(scaled_rows)(table, problem.pieces, origin, basis, unit, True)
    blocks = [(start, lines) for start, _, lines, *_ in problem.pieces.tolist() if lines]
    gradients, constants, scales, width = [sparse.csr_array(A)], [b], [], A.shape[1]
    for start, lines in blocks:
        F0, F, own = runnable(scaled_block)(table, start, lines, origin, basis, unit)
        i, j, factor = conic.triangle(lines)
        gradients.append(sparse.csr_array((F[:, i, j] * factor).T) @ sparse.eye_array(len(basis), width))
        constants.append(F0[i, j] * factor)
        scales.append(np.outer(own, own))
    stated = conic.Conic(
        P=sparse.eye_array(width).tocsc(),
        q=np.zeros(width),
        A=-sparse.vstack(gradients).tocsc(),
        b=np.concatenate(constants),
        pins=columns[:0],
        flat=columns,
        curved=columns[:0],
        ball_sizes=[],
        block_sizes=[lines for _, lines in blocks],
        variables=np.arange(width),
    )
    multipliers = np.zeros(table.shape[1])
    if not (np.isfinite(stated.A.data).all() and np.isfinite(stated.b).all()):  # the scaling overflowed
        return origin * np.nan, multipliers, 0.0
    w, y = conic.solve_with(backend, stated)
    _, flat, *cones = np.split(y, np.cumsum(conic.cone_sizes(stated))[:-1])
    multipliers[columns] = np.maximum(flat, 0.0) * factors
    for (start, lines), cone, scale in zip(blocks, cones, scales, strict=True):
        multipliers[start : start + lines**2] = (conic.unfolded(cone, lines) * scale).ravel()
    return origin + unit * w[: len(basis)] @ basis, unit * multipliers, unit * float(np.hypot.reduce(w))
