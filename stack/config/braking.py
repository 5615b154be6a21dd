"""How fast a mission may fly, and how early its barriers must brake, for the acceleration that its drones have."""

import math
from typing import NamedTuple

from stack.config.lab import Lab
from stack.config.mission import Mission

_GRAVITY = 9.81
_TILT_SHARE = 0.7  # of the tilt limit; the rest is kept for drag, bias and a weak tilt gain
_BRAKING_SHARE = 0.7  # of that; the rest is kept for a second barrier, and for turning
_GENTLEST_C1 = 1.0  # 1/s; a lower one would have drones creep for seconds, so the speed is lowered instead


class Pace(NamedTuple):
    max_speed: float
    highest_c1: float  # for every second-order barrier


def tilt_accel(lab: Lab) -> float:
    """m/s² of horizontal acceleration that the filter may use."""
    return _TILT_SHARE * _GRAVITY * math.tan(math.radians(lab.vehicle.max_tilt_deg))


def peak_braking(c1: float, c2: float) -> float:
    """The most deceleration, per unit of speed, that ḧ + (c₁ + c₂)ḣ + c₁c₂h ≥ 0 asks of a steady approach."""
    return c1 / math.e if math.isclose(c1, c2) else c1 * (c1 / c2) ** (c1 / (c2 - c1))


def safe_pace(mission: Mission, lab: Lab) -> Pace:
    limits, braking = mission.filter, _BRAKING_SHARE * tilt_accel(lab)
    if limits.order == 1:
        return Pace(limits.max_speed, math.inf)
    speed = min(limits.max_speed, braking / peak_braking(min(limits.c1, _GENTLEST_C1), limits.c2))
    if mission.connectivity:
        # Two linked drones that pass at full speed swing round each other, at (2v)² / 2R each.
        speed = min(speed, math.sqrt(tilt_accel(lab) * mission.connectivity.range / 2))
    return Pace(speed, highest_c1(speed, limits.c2, lab))


def highest_c1(speed: float, c2: float, lab: Lab) -> float:
    low, high, braking = 0.0, 50.0, _BRAKING_SHARE * tilt_accel(lab)
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if speed * peak_braking(middle, c2) < braking else (low, middle)
    return high


def slowing(mission: Mission, pace: Pace) -> str | None:
    """What the filter does that the mission did not ask for, in words."""
    limits, changes = mission.filter, []
    if pace.max_speed < limits.max_speed:
        changes.append(f"flies at up to {pace.max_speed:.2f} m/s")
    if pace.highest_c1 < limits.c1:
        changes.append(f"brakes earlier (c1 = {pace.highest_c1:.2f}, not {limits.c1:g})")
    return (
        f"{limits.max_speed:g} m/s leaves too little room to brake, so the filter {' and '.join(changes)}"
        if changes
        else None
    )
