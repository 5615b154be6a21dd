"""Worlds and a plain position controller for the simulator's tests."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from sim import Conditions, World

RATE = 240
MASS = 0.032
NEWTONS_PER_UNIT = 0.48 / 65535
HOVER = MASS * 9.81 / NEWTONS_PER_UNIT

CALM = Conditions(
    mass=(MASS, MASS),
    heading=(0, 0),
    yaw_drift=(0, 0),
    tilt_gain=(1, 1),
    tilt_lag=(0.12, 0.12),
    tilt_trim=(0, 0),
    thrust_scale=(1, 1),
    thrust_lag=(0.072, 0.072),
    drag=(0.425, 0.425),
    link_delay=(0, 0),
    mounting_offset=(0, 0),
    tilt_bias=False,
    battery_sag=0,
    gust=0,
    link_loss=0,
    mocap_noise=0,
    attitude_noise=0,
    mocap_delay=0,
    mocap_jitter=0,
    accelerometer_bias=(0, 0),
    accelerometer_noise=0,
    gyro_wander=0,
    telemetry_delay=(0, 0),
)


def calm(count=1, faults=(), height=0.0, rate_hz=RATE, dongles=None, pads=None, airframes=None, **changes):
    """A world with nothing random in it, its faults' clock running."""
    pads = [(i, 0, height) for i in range(count)] if pads is None else pads
    world = World(pads, 0, replace(CALM, **changes), dongles, faults, rate_hz, airframes=airframes)
    world.start_faults()
    return world


def everyone(world):
    return np.ones(len(world.position), dtype=bool)


def run(world, seconds, setpoint=None):
    """Step for a time, sending `setpoint` (one row, or one per drone) at every step. Returns the frames."""
    frames = []
    for _ in range(round(seconds * world.rate_hz)):
        if setpoint is not None:
            world.send(np.broadcast_to(setpoint, world.quaternion.shape), everyone(world))
        frames += world.step()
    return frames


def hovering(**settings):
    """Drones high in the air and almost at rest, their thrust unlocked."""
    world = calm(**{"height": 50.0, **settings})
    run(world, 0.05, (0, 0, 0, 0))
    run(world, 0.7, (0, 0, 0, HOVER))
    world.velocity[:] = 0
    return world


def angles(quaternion):
    """Roll, pitch and yaw in degrees."""
    return Rotation.from_quat(quaternion).as_euler("ZYX", degrees=True)[..., ::-1]


def steer(position, velocity, yaw, goal, mass=MASS):
    """Roll°, pitch° and force (N) from a proportional-derivative law, for one drone."""
    x, y, z = 6 * (goal - position) - 4 * velocity + (0, 0, 9.81)
    forward, left = np.cos(yaw) * x + np.sin(yaw) * y, np.cos(yaw) * y - np.sin(yaw) * x
    roll, pitch = np.arctan2(-left, np.hypot(forward, z)), np.arctan2(forward, z)
    return np.degrees(roll), np.degrees(pitch), mass * np.sqrt(x * x + y * y + z * z)
