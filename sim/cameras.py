"""Motion capture as it works on a good day: noise, a mounting offset, delay and jitter."""

import math
from collections import deque

import numpy as np

from sim.conditions import Conditions
from sim.faults import TRACKED, Frame
from sim.jit import compiled


class Cameras:
    """Takes one frame per period."""

    def __init__(
        self, count: int, conditions: Conditions, rate_hz: float, random: np.random.Generator
    ) -> None:
        low, high = conditions.mounting_offset
        self._mounting = np.radians(random.uniform(low, high, (count, 3)))
        self._number = int(random.integers(10_000, 100_000))  # Motive has been running for a while
        self._rate_hz = rate_hz
        self._noise = float(conditions.mocap_noise)
        self._attitude_noise = math.radians(conditions.attitude_noise)
        self._jitter = min(conditions.mocap_jitter, conditions.mocap_delay)
        self._least_delay = conditions.mocap_delay - self._jitter
        # The shutter is phased so that most frames arrive just before a step ends. A stack that
        # runs in lock step then acts on them about as promptly as one that they wake.
        period = 1 / rate_hz
        self._lead = (conditions.mocap_delay + min(3 * self._jitter, period / 2)) % period
        self._tracked = np.full(count, TRACKED, dtype=np.int64)
        self._under_way: deque[Frame] = deque()
        self._last_arrival = 0.0

    def warm_up(self, position: np.ndarray, velocity: np.ndarray, quaternion: np.ndarray) -> None:
        """Compile the kernels without taking a frame."""
        self._measure(position, velocity, quaternion, np.zeros((len(position), 6)))

    def _measure(
        self, position: np.ndarray, velocity: np.ndarray, quaternion: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        seen_position, seen_quaternion = np.empty(position.shape), np.empty(quaternion.shape)
        _measure_positions(position, velocity, self._lead, self._noise, noise, seen_position)
        _measure_attitudes(quaternion, self._mounting, self._attitude_noise, noise, seen_quaternion)
        return seen_position, seen_quaternion

    def capture(
        self,
        now: float,
        position: np.ndarray,
        velocity: np.ndarray,
        quaternion: np.ndarray,
        noise: np.ndarray,
        chance: float,
    ) -> list[Frame]:
        """Expose a frame, and return those that have arrived by `now`.

        `noise` holds six standard normal numbers per drone, and `chance` is uniform on [0, 1).
        """
        seen_position, seen_quaternion = self._measure(position, velocity, quaternion, noise)
        exposure = now - self._lead
        delay = self._least_delay - self._jitter * math.log1p(-chance)
        arrival = self._last_arrival = max(exposure + delay, self._last_arrival)
        number = self._number = self._number + 1
        stamp, status = number / self._rate_hz, self._tracked.copy()
        self._under_way.append(
            Frame(number, stamp, arrival, arrival - exposure, True, seen_position, seen_quaternion, status)
        )
        return self.arrived(now)

    @property
    def next_arrival(self) -> float:
        return self._under_way[0].arrival if self._under_way else math.inf

    def arrived(self, now: float) -> list[Frame]:
        under_way, arrived = self._under_way, []
        while under_way and under_way[0].arrival <= now + 1e-9:
            arrived.append(under_way.popleft())
        return arrived


@compiled
def _measure_positions(
    position: np.ndarray, velocity: np.ndarray, lead: float, size: float, noise: np.ndarray, seen: np.ndarray
) -> None:
    for i in range(len(position)):
        for axis in range(3):
            seen[i, axis] = position[i, axis] - lead * velocity[i, axis] + size * noise[i, axis]


@compiled
def _measure_attitudes(
    quaternion: np.ndarray, mounting: np.ndarray, size: float, noise: np.ndarray, seen: np.ndarray
) -> None:
    """q ⊗ (e/2, 1), normalised, for the small error e about the body's axes."""
    for i in range(len(quaternion)):
        x, y, z, w = quaternion[i, 0], quaternion[i, 1], quaternion[i, 2], quaternion[i, 3]
        a = (mounting[i, 0] + size * noise[i, 3]) / 2
        b = (mounting[i, 1] + size * noise[i, 4]) / 2
        c = (mounting[i, 2] + size * noise[i, 5]) / 2
        # Motive keeps to neither sign of a quaternion, so every other body gets the negative.
        scale = (-1.0 if i % 2 else 1.0) / math.sqrt(1 + a * a + b * b + c * c)
        seen[i, 0] = scale * (x + w * a + y * c - z * b)
        seen[i, 1] = scale * (y + w * b + z * a - x * c)
        seen[i, 2] = scale * (z + w * c + x * b - y * a)
        seen[i, 3] = scale * (w - x * a - y * b - z * c)
