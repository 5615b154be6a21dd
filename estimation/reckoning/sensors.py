"""Reads a telemetry sample, and learns the errors of the sensors behind it.

A sample gives the acceleration a = R·acc·g − g·e_z + c, where R is the firmware's attitude and c is what its
errors hide. The firmware's complementary filter mistakes acceleration for tilt, in a known way: horizontally
ċ = k·g·(tilt + acc/|acc|) + γ, with γ from the gyroscope's bias. While a drone is seen, a Kalman filter fits c, γ and
the samples' lag to mocap's velocity. Once it is not, a is integrated from the last velocity that mocap gave.
"""

import math
from typing import Any

from estimation.jit import compiled
from estimation.reckoning.memory import (
    CLIMB_DEAD_BAND,
    CLIMB_LEAK_TIME,
    DRIFT_X,
    FILTER_RATE,
    GRAVITY,
    HISTORY,
    LAG,
    OFFSET_X,
    OFFSET_Y,
    OFFSET_Z,
)

# Variance per second; the drifts' is a gyroscope's 0.05 °/s.
_WANDER = (2e-5, 2e-5, 1e-5, 1.5e-5, 1.5e-5, 1e-6)
_VELOCITY_NOISE = (0.004, 0.004, 0.008)  # m/s, of the change over one sample
_SHOCK = 2.5  # g; a sample that catches an impact says nothing of the 40 ms around it
_NOISE_MEMORY = 50  # samples


@compiled
def sampled_accel(drone: Any, axis: int) -> float:
    errors = drone.errors
    if axis < 2:
        return drone.accel[axis] + drone.lift * errors[OFFSET_X + axis]
    # A drone that leans further than it thinks lifts less.
    lean = errors[OFFSET_X] * (drone.accel[0] + errors[OFFSET_X] / 2)
    lean += errors[OFFSET_Y] * (drone.accel[1] + errors[OFFSET_Y] / 2)
    return drone.accel[2] + errors[OFFSET_Z] - lean / GRAVITY


@compiled
def read_sample(drone: Any, report: Any) -> None:
    roll, pitch = math.radians(report.attitude[0]), -math.radians(report.attitude[1])
    drone.own_yaw = math.radians(report.attitude[2])
    x, y, z = report.acc[0], report.acc[1], report.acc[2]
    size = max(math.sqrt(x * x + y * y + z * z), 1e-3)
    if size > _SHOCK:
        return
    cos, sin = math.cos(drone.own_yaw + drone.heading_offset), math.sin(drone.own_yaw + drone.heading_offset)
    up = math.sin(roll) * y + math.cos(roll) * z
    forward, left = math.cos(pitch) * x + math.sin(pitch) * up, math.cos(roll) * y - math.sin(roll) * z
    drone.lift = math.cos(pitch) * up - math.sin(pitch) * x
    drone.accel[0], drone.accel[1] = (
        GRAVITY * (cos * forward - sin * left),
        GRAVITY * (sin * forward + cos * left),
    )
    drone.accel[2] = GRAVITY * (drone.lift - 1)
    forward, left = math.sin(pitch) + x / size, y / size - math.sin(roll)
    rate = FILTER_RATE * GRAVITY
    drone.pull[0], drone.pull[1] = rate * (cos * forward - sin * left), rate * (sin * forward + cos * left)
    drone.upright = math.cos(roll) * math.cos(pitch)
    forward, left = math.tan(pitch), -math.tan(roll)
    drone.tilt[0], drone.tilt[1] = cos * forward - sin * left, sin * forward + cos * left


@compiled
def seen_velocity(drone: Any, time: float, axis: int) -> float:
    """What mocap saw then."""
    newer = (drone.written - 1) % HISTORY
    for back in range(2, min(drone.written, HISTORY) + 1):
        older = (drone.written - back) % HISTORY
        if drone.history_time[older] <= time:
            along = (time - drone.history_time[older]) / (
                drone.history_time[newer] - drone.history_time[older]
            )
            return drone.history[older, axis] + min(along, 1.0) * (
                drone.history[newer, axis] - drone.history[older, axis]
            )
        newer = older
    return drone.history[newer, axis]


@compiled
def age_errors(drone: Any, gap: float) -> None:
    """What the gyroscope's bias does. The firmware's pull is added by the caller."""
    errors, covariance = drone.errors, drone.covariance
    for axis in range(2):
        offset, drift = OFFSET_X + axis, DRIFT_X + axis
        errors[offset] += gap * errors[drift]
        for k in range(6):
            covariance[offset, k] += gap * covariance[drift, k]
        for k in range(6):
            covariance[k, offset] += gap * covariance[k, drift]
    for k in range(6):
        covariance[k, k] += gap * _WANDER[k]


@compiled
def learn(drone: Any, axis: int, surprise: float, by_offset: float, by_lag: float) -> None:
    """A Kalman step on a change of velocity, which is `by_offset`·δc + `by_lag`·δlag more than the samples say."""
    errors, covariance, spread, offset = drone.errors, drone.covariance, drone.spread, OFFSET_X + axis
    for k in range(6):
        spread[k] = covariance[k, offset] * by_offset + covariance[k, LAG] * by_lag
    # In a manoeuvre the samples miss what happens between them.
    variance = (
        _VELOCITY_NOISE[axis] ** 2 + (0.01 * by_lag) ** 2 + spread[offset] * by_offset + spread[LAG] * by_lag
    )
    for k in range(6):
        errors[k] += spread[k] / variance * surprise
        for j in range(6):
            covariance[k, j] -= spread[k] * spread[j] / variance
    drone.noise += (surprise**2 / variance - drone.noise) / (3 * _NOISE_MEMORY)
    errors[LAG] = min(max(errors[LAG], -0.01), 0.07)


@compiled
def past_dead_band(upward: float) -> float:
    return math.copysign(max(abs(upward) - CLIMB_DEAD_BAND, 0.0), upward)


@compiled
def unsampled_impulse(drone: Any, report: Any, gap: float, last_upward: float) -> float:
    """m/s that the firmware, which integrates every reading, has gained over what the samples show."""
    kept = math.exp(-gap / CLIMB_LEAK_TIME)
    beyond = (past_dead_band(last_upward) + past_dead_band(drone.accel[2])) / 2
    expected = kept * drone.climb_rate + (1 - kept) * CLIMB_LEAK_TIME * beyond
    return (report.climb_rate - expected) / math.sqrt(kept)
