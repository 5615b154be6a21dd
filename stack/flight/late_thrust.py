"""Remembers the thrust that is still on its way to a drone whose loop has an extra delay."""

import numpy as np

from radio.attitude import GRAVITY
from stack.arrays import Drone
from stack.flight.jit import kernel

_STEP = 0.005  # s between the thrusts that are kept
_SLOTS = 64  # more than span the longest delay that the loop timer finds

# Thrusts are in m/s², at a thrust scale of 1.
LATE_THRUST = np.dtype([("thrusts", "f8", (_SLOTS,)), ("thrusts_kept", "i8"), ("thrust_unkept", "f8")])


@kernel
def keep_thrust(memory: Drone, thrust: float, step: float) -> None:
    """Note the `thrust` of the last `step` seconds."""
    memory.thrust_unkept += step
    while memory.thrust_unkept >= _STEP:
        memory.thrust_unkept -= _STEP
        memory.thrusts_kept += 1
        memory.thrusts[memory.thrusts_kept % _SLOTS] = thrust


@kernel
def _steps(delay: float) -> int:
    return round(min(delay / _STEP, _SLOTS - 1)) if delay > 0 else 0


@kernel
def thrust_before(memory: Drone, delay: float) -> float:
    """The thrust of `delay` seconds ago."""
    return memory.thrusts[(memory.thrusts_kept - _steps(delay)) % _SLOTS]


@kernel
def climb_rate_after(
    memory: Drone, delay: float, climb_rate: float, scale: float, drag: float, resting: bool
) -> float:
    """m/s once the last `delay` seconds of thrust have arrived. The floor carries a `resting` drone."""
    for back in range(_steps(delay) - 1, -1, -1):
        thrust = memory.thrusts[(memory.thrusts_kept - back) % _SLOTS]
        climb_rate += _STEP * (scale * thrust - GRAVITY - drag * climb_rate)
        if resting:
            climb_rate = max(climb_rate, 0.0)
    return climb_rate
