import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from radio.attitude import GRAVITY, MAX_THRUST, MIN_THRUST, to_setpoint


def convert(accel, yaw=0.0, mass=0.032, max_tilt=0.6):
    return np.array(to_setpoint(*accel, yaw, 0.48 / mass, max_tilt))


def test_the_attitude_and_thrust_give_back_the_acceleration():
    random = np.random.default_rng(0)
    for _ in range(100):
        accel, yaw = random.uniform(-2, 2, 3), random.uniform(-np.pi, np.pi)
        roll, pitch, _, thrust = convert(accel, yaw)
        up = Rotation.from_euler("ZYX", [yaw, *np.radians([pitch, roll])]).apply([0, 0, 1])
        assert up * thrust * 0.48 / 65535 / 0.032 - (0, 0, GRAVITY) == pytest.approx(accel, abs=1e-3)


def test_a_32_gram_drone_hovers_near_42900():
    assert convert([0, 0, 0]) == pytest.approx([0, 0, 0, 42900], abs=50)


def test_tilt_and_thrust_are_limited():
    assert convert([50, 0, 0], max_tilt=np.radians(20))[1] == pytest.approx(20)
    assert convert([0, 0, 50])[3] == MAX_THRUST
    assert convert([0, 0, -50], mass=0.02)[3] == MIN_THRUST


@pytest.mark.parametrize("given", [{"accel": [np.nan, 0, 0]}, {"yaw": np.inf}, {"mass": np.nan}])
def test_nothing_that_is_not_finite_gets_through(given):
    assert not convert(**({"accel": [1, 1, 1]} | given)).any()
