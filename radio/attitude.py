"""From a world-frame acceleration to the roll, pitch and thrust that stock firmware takes."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRAVITY = 9.81
MAX_THRUST = 60000  # the firmware clips here
MIN_THRUST = 12000  # near 7000 the motors stop, and at 0 attitude control does
NEWTONS_PER_COUNT = 4 * 0.12 / 65535  # linear in force from firmware 2025.12.1
MAX_FORCE = MAX_THRUST * NEWTONS_PER_COUNT


@njit(cache=True)
def to_setpoints(
    accel: Array, yaw: Array, mass: Array, on: NDArray[np.int64], max_tilt: float, out: Array
) -> None:
    """Write cflib's (roll°, pitch°, yaw rate, thrust) into `out` (n, 4).

    With f = accel + g e_z turned by -yaw: pitch = atan2(fx, fz), roll = atan2(-fy, hypot(fx, fz)) and
    force = mass |f|. `mass` (kg) is the effective one: true mass over thrust scale. Tilt is limited to
    `max_tilt` (rad). A drone that is not `on`, or whose inputs are not finite, gets zeros.
    """
    for i in range(len(accel)):
        out[i] = 0.0
        if not on[i] or not math.isfinite(accel[i, 0] + accel[i, 1] + accel[i, 2] + yaw[i] + mass[i]):
            continue
        fz = max(GRAVITY + accel[i, 2], 0.3 * GRAVITY)
        cos, sin = math.cos(yaw[i]), math.sin(yaw[i])
        fx, fy = cos * accel[i, 0] + sin * accel[i, 1], cos * accel[i, 1] - sin * accel[i, 0]
        shrink = min(1.0, fz * math.tan(max_tilt) / max(math.hypot(fx, fy), 1e-12))
        fx, fy = shrink * fx, shrink * fy
        out[i, 0] = math.degrees(math.atan2(-fy, math.hypot(fx, fz)))
        out[i, 1] = math.degrees(math.atan2(fx, fz))
        force = mass[i] * math.sqrt(fx * fx + fy * fy + fz * fz)
        out[i, 3] = round(min(max(force / NEWTONS_PER_COUNT, MIN_THRUST), MAX_THRUST))
