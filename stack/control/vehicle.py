"""Makes a Crazyflie behave as the double integrator that the filter assumes.

Ahead of the filter, `predict` removes the lag. If acceleration follows the command u through a delay and a
lag of mean T, then v̄ = v + (commands not yet delivered) and p̄ ≈ p + T v obey p̄' = v̄ and v̄' = u exactly, and
the true position is a weighted average of past p̄. All drones share one T: with each one's own, two drones
flying in file would seem speed × ΔT further apart than they are. Behind the filter, `compensate` cancels
drag, disturbance, tilt bias and tilt gain, which `identify` learns from the measured tilt.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radio.attitude import GRAVITY
from stack.config.setup import Setup
from stack.control.altitude import STATE_MAX_AGE, THRUST_LAG
from stack.control.jit import cached
from stack.topics import Planar, State

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]

_HISTORY = 128  # commands; longer than any delay that a lab file allows
_DAMPING = 0.65  # of the response, which is second order behind a delay
_DELAY_SHARE = 0.15  # of the stated tilt lag

MEMORY = np.dtype(
    [
        ("history", "f8", (_HISTORY, 5)),  # u (3) and the tilt command (2), by tick
        ("response", "f8", (5,)),  # modelled, to each channel of the history
        ("rate", "f8", (5,)),
        ("pending", "f8", (2, 3)),  # position and velocity that commands under way will still add
        # gain, gain × extra lag, cross gain (a heading error), bias x, bias y
        ("estimate", "f8", (5,)),
        ("covariance", "f8", (5, 5)),
        ("trim", "f8", (2,)),
    ]
)

_PRIOR = np.array([0.35, 0.03, 0.5, 0.2, 0.2]) ** 2
_DRIFT = np.array([1e-5, 1e-7, 1e-6, 0.003, 0.003])  # variance per second
_TILT_NOISE = 1.5e-4  # (m/s²)² s: attitude noise and what the model leaves out
_GAIN_RANGE = (0.55, 1.7)
_EXTRA_LAG = 0.05


@cached
def _advance(drone: Any, tick: int, delay: int, step: float, lag: float, lead: Array) -> None:
    """One period of ÿ = ω²(u - y) - 2ζωẏ, whose mean lag 2ζ/ω is `lag` (`THRUST_LAG` vertically)."""
    for channel in range(5):
        signal = drone.history[(tick - delay) % _HISTORY, channel]
        omega = 2 * _DAMPING / (THRUST_LAG if channel == 2 else lag)
        pull = omega * (signal - drone.response[channel]) - 2 * _DAMPING * drone.rate[channel]
        drone.rate[channel] += step * omega * pull
        drone.response[channel] += step * drone.rate[channel]
        signal = drone.response[channel]
        if channel < 3:
            pending = drone.pending[:, channel]
            pending[1] += step * (drone.history[tick % _HISTORY, channel] - signal)
            pending[0] += step * (pending[1] - lead[channel] * signal)


@cached
def _identify(drone: Any, tilt: Array, step: float, work: Array) -> None:
    """A Kalman step on g·tilt = k m - kΔ ṁ + c m⊥ + b, where m is the modelled response to our commands."""
    estimate, covariance, row, spread = drone.estimate, drone.covariance, work[0], work[1]
    for k in range(5):
        covariance[k, k] += step * _DRIFT[k]
    for axis in range(2):
        row[0], row[1] = drone.response[3 + axis], -drone.rate[3 + axis]
        row[2] = drone.response[3] if axis else -drone.response[4]
        row[3], row[4] = 1 - axis, axis
        surprise, variance = GRAVITY * tilt[axis], _TILT_NOISE / step
        for k in range(5):
            spread[k] = 0.0
            for j in range(5):
                spread[k] += covariance[k, j] * row[j]
            surprise -= row[k] * estimate[k]
            variance += row[k] * spread[k]
        for k in range(5):
            estimate[k] += spread[k] / variance * surprise
            for j in range(5):
                covariance[k, j] -= spread[k] * spread[j] / variance


@cached
def _predict(drones: Any, lead: Array, position: Array, velocity: Array, out: Array) -> None:
    for i in range(len(drones)):
        drone = drones[i]
        for axis in range(3):
            out[1, i, axis] = velocity[i, axis] + drone.pending[1, axis]
            out[0, i, axis] = position[i, axis] + lead[axis] * velocity[i, axis] + drone.pending[0, axis]


@cached
def _compensate(
    drones: Any,
    tick: int,
    ticks: int,
    model: tuple[int, float, float, float],
    lead: Array,
    work: Array,
    steered: Flags,
    learning: Flags,
    wanted: Array,
    velocity: Array,
    disturbance: Array,
    tilt: Array,
    attitude_age: Array,
    age: Array,
    accel: Array,
    trim: Array,
    tilt_gain: Array,
    heading_error: Array,
    total_lag: Array,
) -> None:
    delay, step, lag, drag = model
    for i in range(len(drones)):
        drone = drones[i]
        estimate = drone.estimate
        if learning[i] and attitude_age[i] == 0 and age[i] < STATE_MAX_AGE:
            _identify(drone, tilt[i], step, work)
        gain = min(max(estimate[0], _GAIN_RANGE[0]), _GAIN_RANGE[1])
        for axis in range(2):
            # On the floor tilt moves nothing, so the estimated disturbance means nothing.
            offset = -(estimate[3 + axis] + disturbance[i, axis]) / gain if learning[i] else 0.0
            accel[i, axis] = (
                (wanted[i, axis] + drag * velocity[i, axis]) / gain + offset if steered[i] else 0.0
            )
            if learning[i]:
                drone.trim[axis] += step * (offset - drone.trim[axis])
            trim[i, axis] = drone.trim[axis]
        accel[i, 2] = wanted[i, 2] if steered[i] else 0.0
        for now in range(tick - ticks + 1, tick + 1):  # a missed frame's command was the one before it
            for channel in range(5):
                fresh = wanted[i, channel] * steered[i] if channel < 3 else accel[i, channel - 3]
                held = drone.history[(now - 1) % _HISTORY, channel]
                drone.history[now % _HISTORY, channel] = fresh if now == tick else held
            _advance(drone, now, delay, step, lag, lead)
        tilt_gain[i] = math.hypot(estimate[0], estimate[2])
        heading_error[i] = math.atan2(estimate[2], estimate[0])
        total_lag[i] = lead[0] + min(max(estimate[1] / gain, -_EXTRA_LAG), _EXTRA_LAG)


class VehicleModel:
    def __init__(self, setup: Setup) -> None:
        lab = setup.lab
        self._period = 1 / lab.mocap.rate_hz
        lag = (1 - _DELAY_SHARE) * lab.vehicle.tilt_lag
        link = lab.mocap.delay + lab.radio.delay + 0.5 * max(1 / lab.radio.rate_hz - self._period, 0)
        delay = min(1 + round((link + lab.vehicle.tilt_lag - lag) / self._period), _HISTORY - 1)
        self._model = (delay, self._period, lag, lab.vehicle.drag)
        # The discrete model's exact mean delays, without which `pending` would drift.
        self.lead = (delay - 1) * self._period + np.array([lag, lag, THRUST_LAG])
        self._drones = np.zeros(setup.count, MEMORY)
        self._drones["estimate"][:, 0] = 1.0
        self._drones["covariance"] = np.diag(_PRIOR)
        self._work = np.zeros((2, 5))
        self._ahead = np.zeros((2, setup.count, 3))
        self.position, self.velocity = self._ahead
        self._tick = _HISTORY

    def predict(self, state: State) -> None:
        """Set `position` and `velocity` (n, 3) to p̄ and v̄."""
        _predict(self._drones, self.lead, state.position, state.velocity, self._ahead)

    def compensate(
        self, frames: int, wanted: Array, steered: Flags, aloft: Flags, state: State, out: Planar
    ) -> None:
        """Turn the `wanted` accelerations (n, 3) into `out.accel`, `frames` periods after the last call."""
        ticks = min(max(frames, 1), _HISTORY)
        self._tick += ticks
        _compensate(
            *(self._drones, self._tick, ticks, self._model, self.lead, self._work),
            *(steered, aloft, wanted, self.velocity),
            *(state.disturbance, state.tilt, state.attitude_age, state.age),
            *(out.accel, out.trim, out.tilt_gain, out.heading_error, out.lag),
        )
