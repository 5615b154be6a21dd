"""The limits that a swarm filter holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from filter.barriers.connectivity import check_weight

MAX_DRONES = 100

_POSITIVE = ("radius", "epsilon", "max_speed", "link_gain", "collision_gain", "c1", "c2")
_OPTIONAL = ("vertical_radius", "link_range", "wake_clearance")


@dataclass(frozen=True)
class SwarmLimits:
    """Lengths are in metres, speeds in m/s and gains in 1/s."""

    radius: float = 0.25  # kept from walls; centres stay two radii apart
    vertical_radius: float | None = None  # 3-D: stretches the keep-out between drones; None is a sphere
    link_range: float | None = None  # None switches connectivity off
    epsilon: float = 0.1  # least λ₂ of the graph's Laplacian
    weight: str = "smooth"  # with q = 1 − d²/R²: "smooth" is exp(q²) − 1, "printed" is exp(q) − 1
    room: tuple[Sequence[float], Sequence[float]] | None = None  # lowest and highest corner
    max_speed: float = 1.0
    order: int = 1  # 1 filters velocities, 2 accelerations
    link_gain: float = 3.0  # order 1: Ḣ + link_gain·H ⪰ 0
    collision_gain: float = 2.0  # order 1: collisions and walls
    c1: float = 3.0  # order 2, every barrier: Ψ = Ḣ + c1·H and Ψ̇ + c2·Ψ ⪰ 0
    c2: float = 6.0
    margin: float = 0.0  # the limits hold while no position is wrong by more than this
    wake_clearance: float | None = (
        None  # 3-D: the least horizontal distance, however far one is above the other
    )

    def __post_init__(self) -> None:
        for name in _POSITIVE + _OPTIONAL:
            value = getattr(self, name)
            if not (name in _OPTIONAL if value is None else 0 < value < math.inf):
                raise ValueError(f"{name} must be positive and finite, not {value!r}")
        if not 0 <= self.margin < math.inf:
            raise ValueError(f"margin must be finite and not negative, not {self.margin!r}")
        if self.order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {self.order!r}")
        check_weight(self.weight)
        if self.room is not None:
            low, high = self.room
            if len(low) != len(high) or not all(0 < b - a < math.inf for a, b in zip(low, high, strict=True)):
                raise ValueError(f"room must be two finite corners, the lower one first, not {self.room!r}")
