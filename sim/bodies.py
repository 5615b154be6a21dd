"""Rigid bodies that are not drones, such as people, as the cameras see them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sim.faults import Fault
from sim.faults.frame import TRACKED, UNTRACKED, Frame

_KEPT = 4096  # steps; more than the longest delay of a frame


class Bodies:
    """Whoever runs the world moves them, by writing `position` (m, 3). In a frame their rows follow the drones'."""

    def __init__(
        self, position: ArrayLike, noise: float, faults: Sequence[Fault], seed: int, rate_hz: float
    ) -> None:
        self.position = np.array(position, float).reshape(-1, 3)
        self._past = np.repeat(self.position[None], _KEPT, axis=0)
        self._noise, self._rate_hz, self._random = noise, rate_hz, np.random.default_rng([seed, 5])
        self._faults = [fault for fault in faults if fault.kind == "hide_body"]
        self._level = np.tile([0.0, 0.0, 0.0, 1.0], (len(self.position), 1))

    def expose(self, now: float) -> None:
        self._past[round(now * self._rate_hz) % _KEPT] = self.position

    def attach(self, frames: list[Frame], fault_time: float) -> list[Frame]:
        status = np.full(len(self.position), TRACKED)
        for fault in self._faults:
            if fault.active(fault_time):
                status[round(fault.amount) - 1 :][:1] = UNTRACKED
        for frame in frames:
            then = self._past[int((frame.arrival - frame.latency) * self._rate_hz + 1e-6) % _KEPT]
            frame.position = np.vstack(
                [frame.position, then + self._noise * self._random.standard_normal(then.shape)]
            )
            frame.quaternion = np.vstack([frame.quaternion, self._level])
            frame.status = np.concatenate([frame.status, status])
        return frames
