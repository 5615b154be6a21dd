"""Gives a scaled problem to Clarabel or CVXPY directly, so that no kernel need be compiled."""

import numpy as np

from filter.constraint import Array
from filter.solver import checks, conic
from filter.solver.measures import Flags
from filter.solver.stated import Problem


def solve_generally(
    backend: str, problem: Problem, soft: Flags | None, price: float
) -> tuple[Array, Array, list[Array]] | None:
    """The point nearest zero, and its multipliers; None if a number is not finite.

    A soft row or block has a shortfall, which costs what it would in the kernels at this `price`.
    """
    from scipy import sparse

    (count, size), blocks = problem.A.shape, problem.blocks
    checks.require_room(size, [len(block.F0) for block in blocks], count, int(np.count_nonzero(problem.A)))
    gradients, constants, eases = [sparse.csr_array(problem.A)], [problem.b], [sparse.eye_array(count)]
    for block in blocks:
        i, j, scale = conic.triangle(len(block.F0))
        spread = sparse.eye_array(size, format="csr")[block.inputs]
        gradients.append(sparse.csr_array((block.F[:, i, j] * scale).T) @ spread)
        constants.append(block.F0[i, j] * scale)
        eases.append(sparse.csr_array((i == j)[:, None] * 1.0))
    owners = np.array([*problem.owners, *(block.owner for block in blocks)], int)
    eased = np.flatnonzero(soft[owners]) if soft is not None else owners[:0]
    stiffness = np.r_[price / (1 + np.maximum(-problem.b, 0.0)), np.ones(len(blocks))][eased]
    rows = sparse.hstack([sparse.vstack(gradients), sparse.block_diag(eases, "csc")[:, eased]])
    stated = conic.Conic(
        P=sparse.diags_array(np.r_[np.ones(size), stiffness]).tocsc(),
        q=np.r_[np.zeros(size), np.full(len(eased), price)],
        A=-sparse.vstack([sparse.eye_array(len(eased), size + len(eased), k=size), rows]).tocsc(),
        b=np.concatenate([np.zeros(len(eased)), *constants]),
        pins=owners[:0],
        flat=np.arange(count),
        curved=owners[:0],
        ball_sizes=[],
        block_sizes=[len(block.F0) for block in blocks],
        variables=np.arange(size),
    )
    if not (np.isfinite(stated.A.data).all() and np.isfinite(stated.b).all()):
        return None
    x, y = conic.solve_with(backend, stated)
    _, flat, *cones = np.split(y, np.cumsum(conic.cone_sizes(stated))[:-1])
    duals = [conic.unfolded(cone, lines) for cone, lines in zip(cones, stated.block_sizes, strict=True)]
    return x[:size], np.maximum(flat[len(eased) :], 0.0), duals
