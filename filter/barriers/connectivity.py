"""Connectivity as an ordinary barrier, for any dynamics and condition. `SwarmFilter` is faster."""

from collections.abc import Sequence

import numpy as np

from filter.barriers.function import Barrier
from filter.conditions.base import Condition
from filter.conditions.class_k import require_not_negative, require_positive
from filter.constraint import Array, Tier

_WEIGHTS = ("smooth", "printed")


def check_weight(weight: str) -> None:
    if weight not in _WEIGHTS:
        raise ValueError(f"weight must be one of {', '.join(_WEIGHTS)}, not {weight!r}")


def connectivity_barrier(
    count: int,
    link_range: float,
    epsilon: float,
    condition: Condition | None = None,
    *,
    dim: int = 2,
    weight: str = "smooth",
    name: str = "connectivity",
    on: Sequence[int] | None = None,
    tier: Tier = Tier.MISSION,
) -> Barrier:
    """H = QᵀLQ − εI, where Q spans the complement of 1: its eigenvalues are λ₂(L) − ε, λ₃(L) − ε, ….

    The state begins with each robot's `dim` coordinates in turn. With q = 1 − d²/R² ≥ 0, an edge weighs
    exp(q²) − 1 ("smooth") or exp(q) − 1 ("printed").
    """
    if count < 2:
        raise ValueError(f"connectivity needs at least two robots, not {count}")
    require_positive(link_range=link_range)
    require_not_negative(epsilon=epsilon)
    check_weight(weight)
    graph = _Graph(count, dim, link_range, epsilon, 2 if weight == "smooth" else 1)
    entries = range(count * dim) if on is None else on
    return Barrier(graph.matrix, condition, derivative=graph.derivative, name=name, on=entries, tier=tier)


class _Graph:
    def __init__(self, count: int, dim: int, link_range: float, epsilon: float, power: int) -> None:
        self._count, self._dim, self._range, self._epsilon, self._power = (
            count,
            dim,
            link_range,
            epsilon,
            power,
        )
        self._basis = np.linalg.svd(np.ones((1, count)))[2][1:].T

    def _closeness(self, x: Array) -> tuple[Array, Array]:
        offsets = x.reshape(self._count, 1, self._dim) - x.reshape(self._count, self._dim)
        return np.maximum(1 - (offsets**2).sum(axis=2) / self._range**2, 0.0), offsets

    def matrix(self, x: Array) -> Array:
        weights, basis = np.expm1(self._closeness(x)[0] ** self._power), self._basis
        return basis.T @ (np.diag(weights.sum(axis=1)) - weights) @ basis - self._epsilon * np.eye(
            self._count - 1
        )

    def derivative(self, x: Array) -> Array:
        (q, offsets), power = self._closeness(x), self._power
        edges = self._basis[:, None] - self._basis  # QᵀLQ = Σ_{i<j} wᵢⱼ eᵢⱼ eᵢⱼᵀ
        slope = (q > 0) * power * q ** (power - 1) * np.exp(q**power) * -2 / self._range**2
        pulled = np.einsum("ij,ija,ijk->iakj", slope, offsets, edges)
        return (pulled @ edges[:, None]).reshape(-1, self._count - 1, self._count - 1)
