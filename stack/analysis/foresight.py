"""What a mission could not survive or keep up with, as far as that can be told before take-off."""

import math
from collections.abc import Iterator

import numpy as np

from stack.analysis.harm import BODY_RADIUS
from stack.arrays import Array
from stack.config.barriers import KeepOut
from stack.config.braking import tilt_accel
from stack.config.mission import Mission
from stack.config.references import Reference, at_height
from stack.config.setup import Setup
from stack.config.shapes import Shape
from stack.flight.landing import TRAVEL_SPEED, blind_descent_seconds

_MOMENTS, _FINE_MOMENTS = 40, 32  # at which a whole mission, and each piece of a motion, are sampled
# Dead reckoning's error along one axis, in m RMS, is this times the square of the seconds unseen. The simulator and a
# real IMU in calm flight agree on it.
_DRIFT = 0.013
_SIGMAS = 4.0  # that are wanted between two drones
_MOST_DRIFT = 0.12  # m, likewise: beyond it, walls and obstacles are hit however few drones there are
_PACKED_RADIUS, _PACKED_AREA = 0.525, 0.866  # of n discs 1 m apart: m per √n, and m² each


def foresee(setup: Setup) -> list[str]:
    """One warning for each danger, with its cause and what to do."""
    times = np.linspace(0, setup.mission.duration, _MOMENTS)
    paths = np.stack([_sampled(reference, times)[:, 0] for reference in setup.references], axis=1)
    paths = np.vstack([setup.starts[None], paths]).clip(setup.lab.room.low, setup.lab.room.high)
    unseen = _without_mocap(setup, paths) if setup.physics == "quadrotor" else ()
    return [*unseen, *_fast_obstacles(setup)]


def _sampled(reference: Reference, times: Array) -> Array:
    return np.array([reference(time) for time in times.tolist()])


def _without_mocap(setup: Setup, paths: Array) -> Iterator[str]:
    """`paths` is (moments, n, 3) m."""
    mission, room = setup.mission, setup.lab.room
    height = (paths[..., 2].max() if mission.dimensions == 3 else mission.height) - room.low[2]
    seconds = float(blind_descent_seconds(np.array(height)))
    drift = _DRIFT * seconds**2
    if drift > _MOST_DRIFT:
        yield (
            f"too high to be sure of surviving a loss of mocap: from {height:.1f} m a drone needs {seconds:.1f} s to "
            f"come down, and may drift {3 * drift:.1f} m into a wall, an obstacle or another drone; fly lower"
        )
    needed = 2 * BODY_RADIUS + _SIGMAS * math.sqrt(2) * drift
    floor = np.maximum(np.subtract(room.high, room.low)[:2] - 2 * mission.filter.radius, 0.0) + needed
    packed = (
        max(setup.wake_clearance, 2 * BODY_RADIUS) if mission.dimensions == 3 else 2 * mission.filter.radius
    )
    # The radius of k drones that touch, and that which the references give the k nearest to each drone.
    radii = _PACKED_RADIUS * np.sqrt(np.arange(1, setup.count + 1)) - 0.5
    nearest = np.sort(np.linalg.norm(paths[:, :, None, :2] - paths[:, None, :, :2], axis=-1), axis=-1)
    travel = (needed * radii - np.maximum(nearest, packed * radii)).max()
    if setup.count * _PACKED_AREA * needed**2 > floor.prod() or travel > TRAVEL_SPEED * seconds:
        yield (
            f"too crowded to be sure of surviving a loss of mocap: from {height:.1f} m the drones must land "
            f"{needed:.2f} m apart, and lack the floor or the time to spread so far; fly lower, or with fewer drones"
        )


def _peak_rates(shape: Shape, mission: Mission) -> tuple[float, float]:
    """m/s and m/s². A tracked body's acceleration is allowed for in its margin."""
    if shape.body or shape.motion is None:
        return shape.top_speed * bool(shape.body), 0.0
    return _peaks(shape.motion.build(at_height(shape.center, mission.height)), mission)


def _peaks(path: Reference, mission: Mission) -> tuple[float, float]:
    ends = np.minimum((0.0, 2 * math.pi / abs(path.rate)) if path.rate else path.starts, mission.duration)
    times = np.unique(
        [0.0, *np.linspace(ends[:-1], ends[1:], _FINE_MOMENTS, endpoint=False).ravel(), ends[-1]]
    )
    speed, accel = (
        np.linalg.norm(_sampled(path, times)[:, 1:, : mission.dimensions], axis=2).max(axis=0).tolist()
    )
    return speed, accel


def too_fast(setup: Setup) -> str | None:
    """Names the references that are faster than the speed limit. That is no danger, so it is no warning."""
    speeds, limit = (
        [_peaks(reference, setup.mission)[0] for reference in setup.references],
        setup.pace.max_speed,
    )
    if fast := [name for name, speed in zip(setup.names, speeds, strict=True) if speed > 1.02 * limit]:
        return (
            f"the reference of {', '.join(fast)} reaches {max(speeds):.2f} m/s, and the speed limit is {limit:.2f}: "
            "it will fall behind; slow the reference down, or raise filter.max_speed"
        )
    return None


def _fast_obstacles(setup: Setup) -> Iterator[str]:
    mission, fastest, hardest = setup.mission, setup.pace.max_speed, tilt_accel(setup.lab)
    for barrier in mission.barriers:
        if isinstance(barrier, KeepOut):
            speed, accel = _peak_rates(barrier.shape, mission)
            if speed > 1.001 * fastest:
                escape = (
                    "must break that limit to escape, and may be hit"
                    if mission.filter.order == 2
                    else "is hit"
                )
                yield (
                    f"{barrier.name} moves at {speed:.2f} m/s, and the drones may fly at {fastest:.2f}: one in its "
                    f"way {escape}; slow it down, or raise filter.max_speed"
                )
            if accel > hardest and setup.physics == "quadrotor":
                yield (
                    f"{barrier.name} accelerates at {accel:.1f} m/s², and the drones can at {hardest:.1f}: one "
                    "beside it may be hit; make its motion gentler"
                )
