"""Crazyswarm's `util` module."""

import numpy as np

from stack.arrays import Array

__all__ = ["check_ellipsoid_collisions", "grid_yaml", "poisson_disk_sample"]

_TOUCHING = 1.97  # radii between two centres, as Crazyswarm has it
_ROOM_PER_POINT = 1.25  # cubes of the least distance, likewise


def check_ellipsoid_collisions(positions: Array, radii: Array) -> np.ndarray:
    """(n,) whether the ellipsoid around each of `positions` (n, 3) meets another."""
    apart = np.linalg.norm((positions[:, None] - positions) / radii, axis=2)
    return np.asarray((apart < _TOUCHING).sum(axis=1) > 1)


def poisson_disk_sample(n: int, dim: int, mindist: float) -> Array:
    """(n, dim) random points around the origin, at least `mindist` apart."""
    half, points = mindist * (_ROOM_PER_POINT * n) ** (1 / dim) / 2, np.empty((0, dim))
    while len(points) < n:
        tries = np.random.uniform(-half, half, (1000, dim))
        free = tries[(np.linalg.norm(tries[:, None] - points, axis=2) >= mindist).all(axis=1)]
        points = np.vstack([points, free[:1]]) if len(free) else points[:0]  # jammed, so it starts again
    return points


def grid_yaml(rows: int, cols: int, spacing: float = 0.5) -> str:
    """The text of a crazyflies.yaml with a grid around the origin."""
    places = (
        (spacing * (r - (rows - 1) / 2), spacing * (c - (cols - 1) / 2))
        for r in range(rows)
        for c in range(cols)
    )
    entries = (
        f"- {{id: {k}, channel: 100, initialPosition: [{x}, {y}, 0.0]}}\n" for k, (x, y) in enumerate(places)
    )
    return "crazyflies:\n" + "".join(entries)
