"""The Crazyflies that can be simulated. docs/simulator.md gives the source of each figure."""

from typing import NamedTuple


class Fit(NamedTuple):
    """crazyflow 0.4.0's `so_rpy_rotor_drag` model of an airframe, in which θ̈ = −aθ − bθ̇ + c·command."""

    mass: float  # kg
    thrust_scale: float
    thrust_rate: float  # 1/s
    drag: tuple[float, float]  # N s/m across the body, and along its z
    attitude: tuple[float, float, float]  # a, b, c


class RateLoop(NamedTuple):
    """The firmware's inner loop, and how the body answers it."""

    gain: float  # motor counts per °/s of error
    torque: float  # °/s² per count
    lag: float  # s


class Airframe(NamedTuple):
    device_type: str  # as its firmware reports it
    needs_arming: bool
    mass: float  # kg with markers, the middle of what is drawn
    motor_thrust: float  # N per motor at full command
    motor_curve: tuple[float, float, float, float]  # N per motor, in rising powers of its voltage
    rate_loop: RateLoop
    fit: Fit


# Thrusts, curves and gains are the firmware's (2026.08). Torque and lag are fitted to its roll steps of a 2.1+ and a
# Brushless; the other two take the 2.1+'s, in proportion to their thrust.
AIRFRAMES = {
    "2.1": Airframe(
        "Crazyflie 2.1",
        False,
        0.034,
        0.12,
        (-0.014831, 0.047245, -0.018474, 0.0059609),
        RateLoop(250, 0.63, 0.173),
        Fit(0.0328, 1.0322, 6.722, (0.014954, 0.013900), (485.86, 33.177, 448.02)),
    ),
    "2.1+": Airframe(
        "Crazyflie 2.1",
        False,
        0.034,
        0.12,
        (-0.024765, 0.065238, -0.026793, 0.0067768),
        RateLoop(250, 0.63, 0.173),
        Fit(0.0318, 0.9909, 8.655, (0.013515, 0.016775), (319.14, 20.85, 263.30)),
    ),
    "thrust-upgrade": Airframe(
        "Crazyflie 2.1",
        False,
        0.040,
        0.18,
        (0.006728, 0.010116, 0.010263, 0.0028359),
        RateLoop(250, 0.94, 0.173),
        Fit(0.0379, 1.0229, 5.686, (0.015203, 0.022046), (373.81, 29.448, 350.21)),
    ),
    "brushless": Airframe(
        "Crazyflie 2.1 Brushless",
        True,
        0.045,
        0.20,
        (-0.014059, 0.042653, 0.0018328, 0.0020577),
        RateLoop(200, 0.76, 0.099),
        Fit(0.0434, 0.9595, 11.333, (0.021644, 0.024771), (156.35, 16.300, 139.75)),
    ),
}
STOCK = "2.1+"  # the one that `Conditions` describes
