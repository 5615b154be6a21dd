"""Tracks rigid bodies that are not drones, such as people, of whose motion nothing is known beforehand."""

import math

import numpy as np
from numpy.typing import NDArray

from estimation.jit import compiled

Array = NDArray[np.float64]

NEVER = 1e3  # s, the age of a body that has not been seen

_RATE = 30.0  # rad/s, a double pole: the velocity lags by 0.07 s, and 0.5 mm of noise makes 1 cm/s
_FASTEST, _JUMP = 4.0, 0.15  # m/s, m: a pose further away than these explain is not believed
_FORGOTTEN = 0.25  # s unseen, after which its last velocity says nothing


@compiled
def _update(step: float, seen: Array, last_seen: Array, position: Array, velocity: Array, age: Array) -> None:
    for k in range(len(age)):
        gap = age[k] = min(age[k] + step, NEVER)
        squared, moved = 0.0, False
        for axis in range(3):
            squared += (seen[k, axis] - position[k, axis] - min(gap, _FORGOTTEN) * velocity[k, axis]) ** 2
            moved |= seen[k, axis] != last_seen[k, axis]  # a pose that has frozen is not a sighting
            last_seen[k, axis] = seen[k, axis]
        if not (moved and gap > 0 and math.sqrt(squared) < _JUMP + _FASTEST * gap):
            continue
        kept, age[k] = math.exp(-_RATE * gap), 0.0
        for axis in range(3):
            surprise = seen[k, axis] - position[k, axis] - gap * velocity[k, axis]
            position[k, axis] = seen[k, axis] - kept**2 * surprise
            velocity[k, axis] += (1 - kept) ** 2 * surprise / gap
            velocity[k, axis] *= gap < _FORGOTTEN


class BodyTracker:
    """`position` (m) and `velocity` (m/s) are each body's when it was last seen, `age` s before the last frame."""

    def __init__(self, count: int) -> None:
        self.position, self.velocity, self.age = (
            np.zeros((count, 3)),
            np.zeros((count, 3)),
            np.full(count, NEVER),
        )
        self._last_seen = np.zeros((count, 3))

    def update(self, step: float, seen: Array) -> None:
        """`seen` is (count, 3) m, `step` s after the frame before; NaN where a body is not tracked."""
        _update(step, np.ascontiguousarray(seen), self._last_seen, self.position, self.velocity, self.age)
