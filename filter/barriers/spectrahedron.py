"""Convex sets given by an affine matrix inequality, scaled so that eigenvalues bound distances."""

from itertools import product
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from filter.constraint import Array

_GRID = 33  # directions along each edge of the cube over which a block's steepest slope is sought
_ROUNDING = 1e-12


class Spectrahedron:
    """The points y with A(y) = constant + Σ yᵢ slopes[i] ⪰ 0.

    Each diagonal block is rescaled so that no eigenvalue changes faster than y does. The set is the same, and
    λ₁(A(y)) ≥ r then means that the ball of radius r around y lies inside it, λ₁ ≤ −r that it lies outside.
    """

    constant: Array  # (p, p)
    slopes: Array  # (dim, p, p)

    def __init__(self, constant: ArrayLike, slopes: ArrayLike) -> None:
        self.constant, self.slopes = np.array(constant, float), np.array(slopes, float)
        shape = self.constant.shape
        if len(shape) != 2 or shape[0] != shape[1] or self.slopes.shape[1:] != shape:
            raise ValueError(
                f"a spectrahedron needs shapes (p, p) and (dim, p, p), not {shape} and {self.slopes.shape}"
            )
        every = np.concatenate([self.constant[None], self.slopes])
        if not np.isfinite(every).all() or not self.slopes.any():
            raise ValueError("a spectrahedron's matrices must be finite, and its slopes not all zero")
        if np.abs(every - every.swapaxes(1, 2)).max() > 1e-9 * np.abs(every).max():
            raise ValueError("a spectrahedron's matrices must be symmetric")
        self._rescale()

    @classmethod
    def prescaled(cls, constant: Array, slopes: Array) -> Self:
        """From matrices that are known to have the scaling already."""
        shape = cls.__new__(cls)
        shape.constant, shape.slopes = constant, slopes
        return shape

    @property
    def dim(self) -> int:
        return len(self.slopes)

    def matrix(self, points: ArrayLike) -> Array:
        """A at points (..., dim)."""
        return np.asarray(self.constant + np.tensordot(np.asarray(points, float), self.slopes, 1), float)

    def depth(self, points: ArrayLike) -> Array:
        """λ₁(A) at points (..., dim): positive inside, negative outside, never beyond the true distance."""
        return np.asarray(np.linalg.eigvalsh(self.matrix(points))[..., 0], float)

    def placed(
        self, center: ArrayLike = 0.0, rotation: ArrayLike | None = None, scale: ArrayLike = 1.0
    ) -> "Spectrahedron":
        """The points center + rotation · (scale ∘ y). `scale` is one factor, or one for each axis."""
        shift, factors = self._per_axis("center", center), self._per_axis("scale", scale)
        turn = np.eye(self.dim) if rotation is None else np.asarray(rotation, float)
        if turn.shape != (self.dim, self.dim) or not np.allclose(turn @ turn.T, np.eye(self.dim), 0, 1e-6):
            raise ValueError(f"rotation must be an orthogonal matrix of shape {(self.dim, self.dim)}")
        if factors.min() <= 0:
            raise ValueError(f"scale must be positive, not {scale!r}")
        slopes = np.tensordot(turn * (factors.min() / factors), self.slopes, 1)
        slopes[np.abs(slopes) < _ROUNDING] = 0.0
        constant = factors.min() * self.constant - np.tensordot(shift, slopes, 1)
        return Spectrahedron(constant, slopes) if np.ptp(factors) else self.prescaled(constant, slopes)

    def extruded(self, dim: int) -> "Spectrahedron":
        """The prism over this set, endless along the added axes."""
        return self.prescaled(self.constant, np.pad(self.slopes, ((0, dim - self.dim), (0, 0), (0, 0))))

    def section(self, level: float) -> "tuple[Spectrahedron | None, float]":
        """Where the last coordinate is `level`: the blocks that still vary, and the depth in the rest."""
        cut = self.prescaled(self.constant + level * self.slopes[-1], self.slopes[:-1])
        varies = np.zeros(len(self.constant), bool)
        for block in cut._blocks():
            varies[block] = cut.slopes[:, block].any()
        depth = float(np.linalg.eigvalsh(cut.constant[~varies][:, ~varies]).min(initial=np.inf))
        rest = self.prescaled(cut.constant[varies][:, varies], cut.slopes[:, varies][:, :, varies])
        return rest if varies.any() else None, depth

    def _per_axis(self, name: str, value: ArrayLike) -> Array:
        array = np.asarray(value, float)
        if array.shape not in ((), (self.dim,)) or not np.isfinite(array).all():
            raise ValueError(f"{name} must be {self.dim} finite numbers, not {value!r}")
        return np.broadcast_to(array, self.dim)

    def _blocks(self) -> list[NDArray[np.intp]]:
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components((self.constant != 0) | self.slopes.any(axis=0), directed=False)
        return [np.flatnonzero(labels == label) for label in range(count)]

    def _rescale(self) -> None:
        keep = np.ones(len(self.constant), bool)
        for block in self._blocks():
            rows, columns = np.ix_(block, block)
            if steepest := _steepest(self.slopes[:, rows, columns]):
                self.constant[rows, columns] /= steepest
                self.slopes[:, rows, columns] /= steepest
            elif np.linalg.eigvalsh(self.constant[rows, columns])[0] < 0:
                raise ValueError("the spectrahedron is empty: a constant block has a negative eigenvalue")
            else:
                keep[block] = False  # it always holds, and would only cap the depth
        self.constant, self.slopes = self.constant[keep][:, keep], self.slopes[:, keep][:, :, keep]


def _steepest(slopes: Array) -> float:
    """An upper bound on ‖Σ dᵢ slopes[i]‖₂ over unit vectors d; in up to 3 dimensions it is within 0.1 %."""
    dim = len(slopes)
    bound = float(np.sqrt(np.linalg.eigvalsh((slopes @ slopes).sum(axis=0))[-1]))
    if dim > 3 or slopes.shape[1] == 1:
        return bound
    face = np.array([(1.0, *rest) for rest in product(np.linspace(-1, 1, _GRID), repeat=dim - 1)])
    directions = np.concatenate([np.roll(face, axis, axis=1) for axis in range(dim)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sampled = np.abs(np.linalg.eigvalsh(np.tensordot(directions, slopes, 1))).max()
    # A norm that peaks at d is at least cos θ times as large at an angle θ from d.
    widest_gap = np.arcsin(np.sqrt(dim - 1) / (_GRID - 1))
    return min(bound, float(sampled / np.cos(widest_gap)))
