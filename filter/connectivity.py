"""Connectivity as an ordinary barrier, for any dynamics and condition. `SwarmFilter` is faster."""

from collections.abc import Sequence

import numpy as np

from filter.class_k import require_not_negative, require_positive
from filter.conditions import Condition
from filter.constraint import Array, Tier
from filter.function import Barrier
from filter.swarm.limits import check_weight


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
    power = 2 if weight == "smooth" else 1
    basis = np.linalg.svd(np.ones((1, count)))[2][1:].T
    edges = basis[:, None] - basis  # QᵀLQ = Σ_{i<j} wᵢⱼ eᵢⱼ eᵢⱼᵀ

    def closeness(x: Array) -> tuple[Array, Array]:
        offsets = x.reshape(count, 1, dim) - x.reshape(count, dim)
        return np.maximum(1 - (offsets**2).sum(axis=2) / link_range**2, 0.0), offsets

    def H(x: Array) -> Array:
        weights = np.expm1(closeness(x)[0] ** power)
        return basis.T @ (np.diag(weights.sum(axis=1)) - weights) @ basis - epsilon * np.eye(count - 1)

    def derivative(x: Array) -> Array:
        q, offsets = closeness(x)
        slope = (q > 0) * power * q ** (power - 1) * np.exp(q**power) * -2 / link_range**2
        pulled = np.einsum("ij,ija,ijk->iakj", slope, offsets, edges)
        return (pulled @ edges[:, None]).reshape(count * dim, count - 1, count - 1)

    entries = range(count * dim) if on is None else on
    return Barrier(H, condition, derivative=derivative, name=name, on=entries, tier=tier)
