"""Notices the drones that get no nearer to where they should be."""

import numpy as np

from stack.arrays import Array, Flags

STALL_SECONDS = 2.0

_PROGRESS = 0.1  # m


class Stalls:
    """Each drone is compared with where it last made progress, so that one that goes to and fro counts too."""

    def __init__(self, count: int) -> None:
        self._places, self._since = np.zeros((count, 3)), np.full(count, np.inf)

    def forget(self, drones: Flags) -> None:
        self._since[drones] = np.inf

    def seconds(self, now: float, positions: Array, goals: Array, tolerance: float) -> Array:
        """(n,) s without progress. `positions` and `goals` are (n, 3) m. The goals may move."""
        remaining = np.linalg.norm(goals - positions, axis=1)
        going = (remaining < tolerance) | (
            remaining < np.linalg.norm(goals - self._places, axis=1) - _PROGRESS
        )
        going |= self._since > now
        self._places[going], self._since[going] = positions[going], now
        return now - self._since
