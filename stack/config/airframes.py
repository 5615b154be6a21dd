"""What the stack takes each kind of Crazyflie to be. docs/airframes.md gives the sources."""

from typing import Annotated, Literal, NamedTuple

from pydantic import BeforeValidator


class Airframe(NamedTuple):
    device_type: str  # as the firmware reports it
    mass: float  # kg, with markers
    motor_thrust: float  # N per motor at full command
    thrust_lag: float  # s
    drag: float  # 1/s, horizontal
    takeoff_volts: float = 3.7  # the least, at rest
    landing_volts: float = 3.1  # the least, in flight


AIRFRAMES = {
    "2.1": Airframe("Crazyflie 2.1", 0.034, 0.12, 0.149, 0.46),
    "2.1+": Airframe("Crazyflie 2.1", 0.034, 0.12, 0.116, 0.42),
    "thrust-upgrade": Airframe("Crazyflie 2.1", 0.040, 0.18, 0.176, 0.40),
    # Its firmware calls 3.35 V low (platform_defaults_cf21bl.h), which a battery of 3.7 V at rest is in a hover.
    "brushless": Airframe("Crazyflie 2.1 Brushless", 0.045, 0.20, 0.088, 0.50, 3.8, 3.35),
}

AirframeName = Annotated[
    Literal["2.1", "2.1+", "thrust-upgrade", "brushless"],
    BeforeValidator(
        lambda name: str(name).lower() if isinstance(name, str | float) else name
    ),  # 2.1, unquoted
]
