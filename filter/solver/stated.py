"""A problem as its user stated it, and whether a point meets it. Nothing here depends on units or scales."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from filter.constraint import Array, Constraint, Lmi
from filter.solver import checks, measures
from filter.solver.kernels.layout import MAX_BLOCK_SIZE
from filter.solver.measures import Flags, Ints

_ASYMMETRY = 1e-8  # of a matrix's largest entry


class Block(NamedTuple):
    """F0 + Σ u[inputs[k]] F[k] ⪰ 0."""

    F0: Array
    F: Array
    inputs: Ints
    owner: int

    def at(self, u: Array) -> Array:
        return self.F0 + np.tensordot(u[self.inputs], self.F, 1)

    def evened(self, u: Array, slop: Array) -> tuple[Array, Array]:
        return measures.evened_block(self.F0, self.F, u[self.inputs], slop[self.inputs])

    def cuts(self, u: Array, slop: Array) -> tuple[Array, Flags] | None:
        """As `broken_rows`, for the rows vᵀF(·)v ≥ 0 of the eigenvectors v. None if it is met."""
        matrix, lines = self.evened(u, slop)
        if measures.is_semidefinite(matrix):
            return None
        values, vectors = np.linalg.eigh(matrix)
        count = np.count_nonzero(values < -measures.MATRIX_ROUNDING)
        broken = lines[:, None] * vectors[:, :count]
        gradients = np.ascontiguousarray(((self.F @ broken) * broken).sum(axis=1).T)
        return measures.broken_rows(gradients, values[:count], np.zeros(len(self.F)), slop[self.inputs])[1:]


class Problem(NamedTuple):
    """A u + b ≥ 0 and the blocks. An owner is the index of the constraint that a row or block came from."""

    A: Array
    b: Array
    owners: Ints
    blocks: tuple[Block, ...]

    def of(self, chosen: Flags) -> "Problem":
        """With only the chosen owners."""
        rows = chosen[self.owners]
        blocks = tuple(block for block in self.blocks if chosen[block.owner])
        return Problem(self.A[rows], self.b[rows], self.owners[rows], blocks)

    def shortfalls(self, u: Array, slop: Array) -> tuple[Ints, Array, Flags]:
        """For each row and cut that u breaks: its owner, the distance to it, and whether `slop` excuses that.

        `slop` is how far each entry of u may be off. The distance is infinite where no input helps.
        """
        rows, distances, excused = measures.broken_rows(self.A, self.b, u, slop)
        owners = self.owners[rows]
        for block in self.blocks:
            if cuts := block.cuts(u, slop):
                owners = np.concatenate([owners, np.full(len(cuts[0]), block.owner)])
                distances, excused = np.concatenate([distances, cuts[0]]), np.concatenate([excused, cuts[1]])
        return owners, distances, excused


def state(constraints: Sequence[Constraint], size: int) -> tuple[Problem, Ints]:
    """The problem in u followed by a variable √penalty·δ for each soft row or matrix, and those variables' owners."""
    parts = [_checked(constraint, size) for constraint in constraints]
    counts = [
        0 if each.penalty is None else 1 if isinstance(each, Lmi) else len(part[0])
        for each, part in zip(constraints, parts, strict=True)
    ]
    slacks = np.repeat(np.arange(len(counts)), counts) if any(counts) else np.zeros(0, np.int64)
    heights = [len(constant) * (constant.ndim == 1) for constant, _, _ in parts]
    A, b, top, blocks = np.zeros((sum(heights), size + len(slacks))), np.zeros(sum(heights)), 0, []
    owners = np.zeros(len(b), np.int64)
    for owner, (constraint, (constant, slopes, inputs)) in enumerate(zip(constraints, parts, strict=True)):
        if constraint.penalty is not None:
            give = np.eye(len(constant)) / np.sqrt(constraint.penalty)
            slopes = np.hstack([slopes, give]) if constant.ndim == 1 else np.vstack([slopes, give[None]])
            inputs = np.concatenate([inputs, size + np.flatnonzero(slacks == owner)])
        if constant.ndim == 2:
            blocks.append(Block(constant, slopes, inputs, owner))
            continue
        rows, top = slice(top, top + len(constant)), top + len(constant)
        A[rows, inputs if len(inputs) < A.shape[1] else slice(None)] = slopes
        b[rows], owners[rows] = constant, owner
    return Problem(A, b, owners, tuple(blocks)), slacks


def _checked(constraint: Constraint, size: int) -> tuple[Array, Array, Ints]:
    constant, slopes, inputs = checks.arrays_of(constraint, size)
    name, is_matrix = constraint.name, constant.ndim == 2
    if not math.isfinite(measures.norm(constant.ravel()) + measures.norm(slopes.ravel())):
        raise checks.NotFiniteError(name)
    if constraint.penalty is not None and not 0 < constraint.penalty < np.inf:
        raise ValueError(f"{name}: penalty must be positive and finite, not {constraint.penalty!r}")
    if constraint.inputs is not None and len(inputs):
        if not 0 <= inputs.min() <= inputs.max() < size:
            raise ValueError(f"{name}: {checks.BAD_INDEX}")
        inputs, places = np.unique(inputs, return_inverse=True)
        merged = np.eye(len(inputs))[places]  # an input that is listed twice counts twice
        slopes = np.tensordot(merged.T, slopes, 1) if is_matrix else slopes @ merged
    if not is_matrix:
        return constant, slopes, inputs
    if len(constant) > MAX_BLOCK_SIZE:
        raise ValueError(f"{name}: {checks.TOO_LARGE}")
    every = np.concatenate([constant[None], slopes])
    mirrored = every.swapaxes(1, 2)
    if np.abs(every - mirrored).max() > _ASYMMETRY * np.abs(every).max():
        raise ValueError(f"{name}: {checks.NOT_SYMMETRIC}")
    every = (every + mirrored) / 2
    return every[0], every[1:], inputs
