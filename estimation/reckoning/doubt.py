"""The uncertainty that an untracked drone claims."""

import math
from typing import Any

from estimation.jit import compiled
from estimation.reckoning.commands import change_from_second
from estimation.reckoning.memory import (
    DRIFT_X,
    FILTER_RATE,
    GAP_SECONDS,
    OFFSET_X,
    OFFSET_Z,
    SAMPLE_SECONDS,
    sample_age,
)
from estimation.reckoning.sensors import sampled_accel

# The uncertainty is to bound the error 99 % of the time: stress measures it. It is made of doubts about the velocity,
# the acceleration and the jerk. They start from the Kalman filter's own, scaled by how noisy this drone has proved.
_SIGMAS = 2.9
_FIRST_POSITION_DOUBT, _FIRST_SPEED_DOUBT = 0.012, 0.04  # m, m/s
_MANOEUVRE_DOUBT = 0.012  # m/s per m/s² by which the acceleration changes between samples
_BRIDGED_SHARE = 0.5  # of a gap's doubt, that is left once the sample after it has come
_LEAN_RATE = 1.1  # rad/s, a triple pole
_HEADING_DOUBT = 0.15  # rad, with one marker or in a spin
# Part of the offset is the accelerometer's own and turns with the drone; the rest stays with the room.
_TURNING = 0.2  # rad/s, above the noise of a held heading
_TURNED_OFFSET, _TURNED_DRIFT = 0.15, 0.02  # m/s², m/s³: their spread after one radian


@compiled
def doubt_turn(drone: Any, gap: float, out: Any) -> None:
    if abs(out.yaw_rate) < _TURNING:
        return
    turn = abs(out.yaw_rate) * gap
    for axis in range(2):
        drone.covariance[OFFSET_X + axis, OFFSET_X + axis] += _TURNED_OFFSET**2 * turn
        drone.covariance[DRIFT_X + axis, DRIFT_X + axis] += _TURNED_DRIFT**2 * turn
    if out.uncertainty:
        drone.accel_doubt = math.hypot(drone.accel_doubt, _SIGMAS * _TURNED_OFFSET * math.sqrt(turn))


@compiled
def begin_doubting(drone: Any, out: Any) -> None:
    covariance, sigmas = drone.covariance, _SIGMAS * math.sqrt(max(drone.noise, 1.0))
    out.uncertainty, drone.speed_doubt, drone.gap_doubt = _FIRST_POSITION_DOUBT, _FIRST_SPEED_DOUBT, 0.0
    worst_offset = max(covariance[OFFSET_X, OFFSET_X], covariance[OFFSET_Z, OFFSET_Z])
    drone.accel_doubt = sigmas * math.sqrt(worst_offset)
    drone.jerk_doubt = sigmas * math.sqrt(covariance[DRIFT_X, DRIFT_X])


@compiled
def doubt_sample(drone: Any, before: tuple[float, float, float], gap: float, taken: float, out: Any) -> None:
    """Errors of different samples are independent, so they add in squares."""
    changed = unexpected = 0.0
    for axis in range(3):
        changed += (sampled_accel(drone, axis) - before[axis]) ** 2
        unexpected += change_from_second(drone, axis, gap, taken) ** 2
    bridged = 0.0
    if gap > GAP_SECONDS:
        bridged = math.hypot(_BRIDGED_SHARE * drone.gap_doubt, _BRIDGED_SHARE * math.sqrt(unexpected))
    added = _MANOEUVRE_DOUBT**2 * changed + bridged**2
    drone.speed_doubt, drone.gap_doubt = math.sqrt(drone.speed_doubt**2 + added), 0.0
    # The offset has taken on the same error.
    drone.accel_doubt = math.hypot(drone.accel_doubt, FILTER_RATE * bridged)
    if drone.bare or abs(out.yaw_rate) > 1.0:
        drone.speed_doubt += _HEADING_DOUBT * gap * math.hypot(drone.accel[0], drone.accel[1])


@compiled
def lean_on_late_frame(drone: Any, sighting: Any, lateness: float, step: float, out: Any) -> None:
    """A late frame is too old to steer on, but it stops the drift, that of the sensors' offset too."""
    sampled = sample_age(drone, drone.time) < SAMPLE_SECONDS
    for axis in range(3):
        error = sighting.position[axis] - out.position[axis]
        out.position[axis] += 3 * _LEAN_RATE * step * error
        out.velocity[axis] += 3 * _LEAN_RATE**2 * step * error
        drone.sample_velocity[axis] += 3 * _LEAN_RATE**2 * step * error
        drone.errors[OFFSET_X + axis] += _LEAN_RATE**3 * step * error * sampled
    # The frame is carried on at its own velocity, so it is off by what the drone has accelerated since.
    bound = 0.03 + 1.5 * lateness**2 + 0.2 * lateness
    if out.uncertainty > bound:
        out.uncertainty += 3.0 * step * (bound - out.uncertainty)
        drone.speed_doubt += 3.0 * step * (_FIRST_SPEED_DOUBT - drone.speed_doubt)
        drone.accel_doubt *= 1 - 3.0 * step
