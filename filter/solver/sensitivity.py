"""Which constraints shape an answer, and how it moves with the point that was projected."""

import numpy as np

from filter.constraint import Array
from filter.solver import measures
from filter.solver.engine import Attempt
from filter.solver.measures import NEGLIGIBLE, Flags
from filter.solver.stated import Block, Problem

_DEPENDENT = 1e-7  # the singular value, among gradients of length one, under which they add no direction


def binding_rows(problem: Problem, origin: Array, found: Attempt) -> Flags:
    return measures.binding_rows(problem.A, problem.b, origin, found.u, found.rows)


def binds(block: Block, dual: Array, origin: Array, u: Array) -> bool:
    """Whether the one row ⟨dual, F(·)⟩ ≥ 0 does."""
    level, gradient = measures.summed_block(block.F0, block.F, u[block.inputs], dual)
    step = (u - origin)[block.inputs]
    return bool(measures.binding_rows(gradient[None], np.array([level]), -step, 0 * step, np.ones(1))[0])


def jacobian(problem: Problem, origin: Array, found: Attempt) -> Array:
    """∂u/∂origin = N (Nᵀ(I + K)N)⁻¹ Nᵀ.

    N spans the steps that keep the binding rows, and each matrix on the range of its dual Z, at zero.
    Kₖₗ = 2 tr(Z Fₖ F⁺ Fₗ) is the boundary's curvature, where F⁺ inverts F(u) off that range.
    """
    u, size = found.u, len(origin)
    gradients, hessian = [problem.A[binding_rows(problem, origin, found)]], np.eye(size)
    for block, dual in zip(problem.blocks, found.duals, strict=True):
        if not binds(block, dual, origin, u):
            continue
        matrix, lines = block.evened(u, np.full(size, np.abs(u - origin).max()))
        values, vectors = np.linalg.eigh(matrix)
        vectors = lines[:, None] * vectors
        inverse = np.linalg.inv(vectors)
        F, Z = vectors.T @ block.F @ vectors, inverse @ dual @ inverse.T
        tight = Z.diagonal() / np.trace(Z) > np.maximum(values, NEGLIGIBLE)
        on_range = F[:, tight][:, :, tight].reshape(len(F), -1).T
        on_range = on_range[np.linalg.norm(on_range, axis=1) > _DEPENDENT * np.abs(on_range).max(initial=0)]
        gradients.append(on_range @ np.eye(size)[block.inputs])
        across = F[:, ~tight][:, :, tight] / np.sqrt(values[~tight].clip(NEGLIGIBLE**2))[:, None]
        curvature = 2 * np.einsum("kai,ij,laj->kl", across, Z[tight][:, tight], across)
        hessian[np.ix_(block.inputs, block.inputs)] += curvature
    normals = np.vstack(gradients)
    _, singular, axes = np.linalg.svd(normals / np.hypot.reduce(normals, axis=1, keepdims=True))
    free = axes[np.count_nonzero(singular > _DEPENDENT) :].T
    return np.asarray(free @ np.linalg.solve(free.T @ hessian @ free, free.T), float)
