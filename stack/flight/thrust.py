"""Gives every airframe the same short thrust lag, so that one set of gains and one prediction serve a mixed swarm."""

import math

import numpy as np

from radio.attitude import THRUST_CEILING
from stack.arrays import Drone, Drones
from stack.config.setup import Setup
from stack.flight.jit import kernel

LED_LAG = 0.05  # s
VERTICAL_DRAG = 1.24  # times the horizontal, in crazyflow's fit of a 2.1+

# A drone whose link fails holds its last command, lead and all, so a lead goes only this far beyond what is wanted.
_MOST_LEAD = 1.0
_SPUN_UP = 0.7  # of the thrust wanted; until then it is still on its pad

# Thrusts are in m/s², at a thrust scale of 1.
MOTORS = np.dtype(
    [
        ("full_thrust", "f8"),
        ("lag", "f8"),
        ("drag", "f8"),  # 1/s, vertical
        ("thrust", "f8"),  # what they should be giving now
    ]
)


def motors_of(setup: Setup, kind: np.dtype) -> Drones:
    """An array of `kind`, which has the fields of MOTORS among its own."""
    motors = np.zeros(setup.count, kind)
    motors["full_thrust"], motors["drag"] = setup.full_thrust, VERTICAL_DRAG * setup.drags
    motors["lag"] = [airframe.thrust_lag for airframe in setup.airframes]
    return motors


@kernel
def lead(motors: Drone, wanted: float, upright: float, step: float) -> float:
    """The upward thrust to command, y + (lag / LED_LAG)(wanted − y), where y is the motors' own. Advances y."""
    beyond = max((motors.lag / LED_LAG - 1) * (wanted - motors.thrust), -_MOST_LEAD)
    if motors.thrust > _SPUN_UP * wanted:
        beyond = min(beyond, _MOST_LEAD)
    command = wanted + beyond
    ceiling = THRUST_CEILING * motors.full_thrust * (min(upright, 1.0) if upright > 0.5 else 0.5)
    if math.isfinite(command):  # or one bad input would spoil every later command
        motors.thrust += (min(command, ceiling) - motors.thrust) * (1 - math.exp(-step / motors.lag))
    return command
