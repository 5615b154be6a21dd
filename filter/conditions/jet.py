"""H and its time derivatives at a batch of states: what a barrier hands to its condition.

A block-diagonal H is stored as q blocks of size p, with shape (batch, q, p, p). A dense matrix has q = 1,
and a diagonal one p = 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from filter.constraint import Array


class Motion(NamedTuple):
    """How a batch of states moves. Left at their defaults, the last four describe integrators."""

    x: Array  # (batch, n)
    drift: Array  # (batch, n): f
    time: float
    clock_rate: float = 1.0  # d(time)/dt
    steering: Array | None = None  # (n, m): g in order 1; the Lie brackets Df·gᵢ − Dgᵢ·f in order 2
    drift_rate: Array | None = None  # (n,), order 2: Df·f
    g: Array | None = None  # (n, m), order 2: to check the relative degree
    disturbances: int = 0  # how many of the last columns are a disturbance's, which lies between −1 and 1


class Jet(NamedTuple):
    """Order 1: Ḣ = rate + Σ uᵢ gainᵢ. Order 2: Ḣ = rate and Ḧ = curvature + Σ uᵢ gainᵢ."""

    H: Array
    rate: Array
    curvature: Array  # unused in order 1
    gain: Array  # (batch, m, q, p, p)


class Inequality(NamedTuple):
    """offset + Σ uᵢ gainᵢ ⪰ 0 for every block, in the shapes of a jet."""

    offset: Array
    gain: Array


def eigenvalues(H: Array) -> Array:
    """(batch, q, p), ascending in each block."""
    return H[..., 0] if H.shape[-1] == 1 else np.asarray(np.linalg.eigvalsh(H), float)


def smallest(H: Array) -> Array:
    return eigenvalues(H).min(axis=(1, 2))


def largest(H: Array) -> Array:
    return eigenvalues(H).max(axis=(1, 2))


def ranked(H: Array, rank: int) -> Array:
    """The rank-th largest eigenvalue; for rank 0, the smallest."""
    if rank < 2:
        return largest(H) if rank else smallest(H)
    return np.sort(eigenvalues(H).reshape(len(H), -1), axis=1)[:, -rank]


def distance_from(H: Array, levels: Array) -> Array:
    """|H − level·I|: the matrix with H's eigenvectors, and its eigenvalues' distances from `levels` (batch,)."""
    return absolute(H - times_identity(levels, H))


def absolute(matrices: Array) -> Array:
    """With the same eigenvectors, and the sizes of the eigenvalues."""
    if matrices.shape[-1] == 1:
        return np.abs(matrices)
    values, vectors = np.linalg.eigh(matrices)
    return from_spectrum(np.abs(values), vectors)


@cache
def _identity(size: int) -> Array:
    return np.eye(size)[None, None]


def times_identity(scalars: Array, like: Array) -> Array:
    """scalars (batch,) times I, to be added to `like`."""
    return scalars[:, None, None, None] * _identity(like.shape[-1])


def from_spectrum(values: Array, vectors: Array) -> Array:
    """V diag(values) Vᵀ."""
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def along(direction: Array, gradient: Array) -> Array:
    """Σᵢ directionᵢ gradientᵢ, for direction (batch, n) or (n,) and gradient (batch, n, q, p, p)."""
    batch, size, *blocks = gradient.shape
    return (direction[..., None, :] @ gradient.reshape(batch, size, -1)).reshape(batch, *blocks)
