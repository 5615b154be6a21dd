"""From a world-frame acceleration to the roll, pitch and thrust that stock firmware takes."""

import math

from numba.extending import register_jitable

GRAVITY = 9.81
MAX_THRUST = 60000  # the firmware clips here
MIN_THRUST = 12000  # near 7000 the motors stop, and at 0 attitude control does
FULL_THRUST = 65535  # force is linear in the command from firmware 2025.12.1
THRUST_CEILING = MAX_THRUST / FULL_THRUST


@register_jitable
def to_setpoint(
    ax: float, ay: float, az: float, yaw: float, full_thrust: float, max_tilt: float
) -> tuple[float, float, float, float]:
    """cflib's (roll°, pitch°, yaw rate, thrust), in Python or in a kernel.

    With f = a + g e_z turned by -yaw: pitch = atan2(fx, fz), roll = atan2(-fy, hypot(fx, fz)) and
    thrust = 65535 |f| / `full_thrust`, which is the m/s² that a full command would give this drone. Tilt is limited to
    `max_tilt` (rad). Inputs that are not finite give zeros.
    """
    if not math.isfinite(ax + ay + az + yaw + full_thrust) or full_thrust <= 0:
        return 0.0, 0.0, 0.0, 0.0
    fz = max(GRAVITY + az, 0.3 * GRAVITY)
    cos, sin = math.cos(yaw), math.sin(yaw)
    fx, fy = cos * ax + sin * ay, cos * ay - sin * ax
    shrink = min(1.0, fz * math.tan(max_tilt) / max(math.hypot(fx, fy), 1e-12))
    fx, fy = shrink * fx, shrink * fy
    counts = FULL_THRUST * math.sqrt(fx * fx + fy * fy + fz * fz) / full_thrust
    thrust = float(round(min(max(counts, MIN_THRUST), MAX_THRUST)))
    return math.degrees(math.atan2(-fy, math.hypot(fx, fz))), math.degrees(math.atan2(fx, fz)), 0.0, thrust
