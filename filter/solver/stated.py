"""A problem as its user stated it, and whether a point meets it. Nothing here depends on units or scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from filter.constraint import Array, Constraint, Lmi
from filter.solver import checks
from filter.solver.kernels.layout import MAX_BLOCK_SIZE

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_ASYMMETRY = 1e-8  # of a matrix's largest entry
# Rounding, as a share of the terms that a row, or a matrix's diagonal, is the sum of.
_ROW_ROUNDING, _MATRIX_ROUNDING = 1e-14, 1e-10
_THINNEST = 1e-4  # a line's scale, against what its off-diagonal entries call for


class Block(NamedTuple):
    """F0 + Σ u[inputs[k]] F[k] ⪰ 0."""

    F0: Array
    F: Array
    inputs: Ints
    owner: int

    def at(self, u: Array) -> Array:
        return self.F0 + weighted(u[self.inputs], self.F)

    def spectrum(self, u: Array, sizes: Array) -> tuple[Array, Array]:
        """Eigenvalues of D F(u) D, and D times its eigenvectors. D evens out lines for inputs of `sizes`."""
        scales = line_scales(np.abs(self.F0) + weighted(sizes[self.inputs], np.abs(self.F)))
        values, vectors = np.linalg.eigh(self.at(u) * scales * scales[:, None])
        return values, scales[:, None] * vectors

    def cuts(self, u: Array, sizes: Array) -> tuple[Array, Array]:
        """The rows vᵀF(·)v ≥ 0 that u breaks by more than rounding: their shortfalls, and their gradients."""
        values, vectors = self.spectrum(u, sizes)
        broken = vectors[:, values < -_MATRIX_ROUNDING]
        return -values[: broken.shape[1]], ((self.F @ broken) * broken).sum(axis=1).T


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
        sizes, slopes = np.abs(u) + slop, np.abs(self.A)
        short = -self.b - self.A @ u
        broken = short > _ROW_ROUNDING * (np.abs(self.b) + slopes @ sizes)
        found = [(self.owners[broken], short[broken], slopes[broken] @ slop, _norms(self.A[broken]))]
        for block in self.blocks:
            short, gradients = block.cuts(u, sizes)
            if len(short):
                owners = np.full(len(short), block.owner)
                found.append((owners, short, np.abs(gradients) @ slop[block.inputs], _norms(gradients)))
        owners, short, allowed, lengths = (
            map(np.concatenate, zip(*found, strict=True)) if found[1:] else found[0]
        )
        with np.errstate(divide="ignore", over="ignore"):
            return owners, short / lengths, short <= allowed


def weighted(weights: Array, matrices: Array) -> Array:
    """Σ weights[k] matrices[k]."""
    return (weights @ matrices.reshape(len(weights), matrices.shape[1] ** 2)).reshape(matrices.shape[1:])


def _norms(rows: Array) -> Array:
    """Without squares, which overflow."""
    return np.hypot.reduce(rows, axis=1, initial=0.0)


def line_scales(sizes: Array) -> Array:
    """The diagonal of D for which D·sizes·D has ones on its diagonal, as far as that is not nearly zero."""
    roots = np.sqrt(sizes.diagonal())
    across = (sizes / np.where(roots > 0, roots, np.inf)).max(axis=1)
    roots = np.where(roots > 0, np.maximum(roots, _THINNEST * across), across)
    roots = np.where(roots > 0, roots, np.sqrt(sizes.max(axis=1)))
    return 1 / np.where(roots > 0, roots, 1.0)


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
    for owner, (constraint, (constant, slopes, inputs)) in enumerate(zip(constraints, parts, strict=True)):
        if constraint.penalty is not None:
            give = np.eye(len(constant)) / np.sqrt(constraint.penalty)
            slopes = np.hstack([slopes, give]) if constant.ndim == 1 else np.vstack([slopes, give[None]])
            inputs = np.concatenate([inputs, size + np.flatnonzero(slacks == owner)])
        if constant.ndim == 2:
            blocks.append(Block(constant, slopes, inputs, owner))
            continue
        rows, top = slice(top, top + len(constant)), top + len(constant)
        A[rows, inputs], b[rows] = slopes, constant
    return Problem(A, b, np.repeat(np.arange(len(heights)), heights), tuple(blocks)), slacks


def _checked(constraint: Constraint, size: int) -> tuple[Array, Array, Ints]:
    constant, slopes, inputs = checks.arrays_of(constraint, size)
    name, is_matrix = constraint.name, constant.ndim == 2
    if not (np.isfinite(constant).all() and np.isfinite(slopes).all()):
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
