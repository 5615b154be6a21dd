"""What does not change during a run, and the swarm's graph at one instant."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import compress
from typing import Any, Self

import numpy as np

from stack.arrays import Array, Flags, Ints
from stack.messages.vocabulary import CONSTRAINTS, is_in_distress, is_powered


@dataclass(frozen=True)
class Scene:
    """The manifest's "scene"."""

    mission: str = ""
    duration: float | None = None
    dimensions: int = 2
    height_weight: float = 0.0
    hardware: str = "none"
    filter_on: bool = True
    order: int = 2
    room: Any = ((-3, -3, 0), (3, 3, 2.5))
    radius: float = 0.25
    margin: float = 0.0
    link_range: float | None = None
    epsilon: float | None = None
    weight: Any = "smooth"
    min_distance: float = 0.5
    constraints: Any = CONSTRAINTS

    @classmethod
    def of(cls, scene: Mapping[str, Any] | None) -> Self:
        known = {field.name for field in fields(cls)}
        return cls(**{key: value for key, value in (scene or {}).items() if key in known})

    def named(self, flags: Flags) -> list[str]:
        return list(compress(self.constraints, flags))

    def eigenvalues(self, positions: Array) -> Array:
        """λ₂ upwards, of drones at `positions` (n, 3). Empty when there is no graph."""
        if self.link_range is None or len(positions) < 2:
            return np.empty(0)
        from filter.swarm import laplacian_eigenvalues

        points = np.ascontiguousarray(positions[:, : self.dimensions])
        return np.maximum(laplacian_eigenvalues(points, self.link_range, self.weight)[1:], 0.0)

    def distances(self, positions: Array) -> Array:
        """(n, n) m as the links count them, with an infinite diagonal."""
        points = positions[:, : self.dimensions]
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        np.fill_diagonal(apart, np.inf)
        return apart

    def spacing(self, positions: Array) -> float:
        from stack.flight.geometry import pair_spacing

        return float(pair_spacing(positions, self.height_weight).min()) if len(positions) > 1 else np.nan


def steered(modes: Ints, positions: Array) -> Flags:
    """(n,) the drones that are flying normally: they make up the graph."""
    return is_powered(modes) & ~is_in_distress(modes) & np.isfinite(positions).all(axis=1)
