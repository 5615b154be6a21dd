import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation.tracker import Doubt, FrameClock, Tracker
from estimation.tracker_kernel import PRETENDED
from stack.messages.topics import MocapFrame, State

DT = 1 / 240
NOISE = 0.0005


class Rig:
    """Two bodies hovering a metre apart."""

    def __init__(self):
        self.out, self.frame = State(2), MocapFrame(2)
        self.tracker = Tracker(np.ones(2, bool), NOISE, 0.0, self.out.drones)
        self.random = np.random.default_rng(0)
        self.position = np.array([[0.0, 0.0, 0.5], [1.0, 0.0, 0.5]])
        self.quaternion = np.tile([0.0, 0.0, 0.0, 1.0], (2, 1))
        self.feed(240)

    def feed(self, frames, position=None, status=(2, 2), noise=NOISE, flying=1):
        for _ in range(frames):
            measured = (self.position if position is None else position) + self.random.normal(
                0, noise, (2, 3)
            )
            frame = self.frame
            frame.status[:], frame.position[:], frame.quaternion[:] = status, measured, self.quaternion
            frame.flying[:] = flying
            self.tracker.update(DT, 0.0, True, frame.drones, State(2).drones, 0.0)


def test_follows_a_tilting_flight_without_lag():
    rig, errors = Rig(), []
    for t in np.arange(0, 4, DT):
        accel = 2.0 * np.sin(3 * t)
        rig.position[0, 0] = 2 / 3 * t - 2 / 9 * np.sin(3 * t)
        rig.quaternion[0] = Rotation.from_euler("y", np.arctan(accel / 9.81)).as_quat()
        rig.feed(1)
        errors.append(rig.out.velocity[0, 0] - 2 / 3 * (1 - np.cos(3 * t)))
    assert np.sqrt(np.mean(np.square(errors))) < 0.01  # differencing positions would give 0.17


@pytest.mark.parametrize("sign", [1, -1])
def test_yaw_and_tilt_agree_with_scipy(sign):
    rig = Rig()
    for angles in np.random.default_rng(1).uniform([-3.1, -0.4, -0.4], [3.1, 0.4, 0.4], (20, 3)):
        rotation = Rotation.from_euler("ZYX", angles)
        rig.quaternion[0] = sign * rotation.as_quat()
        rig.feed(1, flying=0)
        up = rotation.apply([0, 0, 1])
        assert rig.out.yaw[0] == pytest.approx(angles[0])
        assert rig.out.tilt[0] == pytest.approx(up[:2] / up[2])


@pytest.mark.parametrize(
    ("fault", "doubt"),
    [
        ({"status": (1, 2)}, Doubt.UNTRACKED),
        ({"status": (0, 2)}, Doubt.UNTRACKED),
        ({"position": np.array([[np.nan, 0, 0.5], [1, 0, 0.5]])}, Doubt.UNTRACKED),
        ({"position": np.array([[np.inf, 0, 0.5], [1, 0, 0.5]])}, Doubt.UNTRACKED),
        ({"position": np.array([[0, 0.2, 0.5], [1, 0, 0.5]])}, Doubt.JUMPED),
        ({"position": np.array([[1, 0, 0.5], [0, 0, 0.5]])}, Doubt.SWAPPED),
        ({"noise": 0.0}, Doubt.FROZEN),
    ],
)
def test_a_bad_pose_is_never_believed_and_a_good_one_is_again(fault, doubt):
    rig = Rig()
    rig.feed(240, **fault)
    assert rig.out.doubt[0] == doubt
    assert rig.out.age[0] == pytest.approx(1.0, abs=0.02)
    assert rig.out.position[0] == pytest.approx(rig.position[0], abs=0.03)
    rig.feed(1)
    assert (rig.out.doubt[0], rig.out.age[0]) == (Doubt.NONE, 0)


def test_a_flipped_attitude_keeps_the_last_heading_and_the_position():
    rig = Rig()
    rig.quaternion[0] = (0, 0, 1, 0)
    rig.feed(120)
    assert (rig.out.yaw[0], rig.out.age[0]) == (0, 0)
    assert rig.out.attitude_age[0] == pytest.approx(0.5)


def test_a_drone_on_the_floor_may_be_carried_anywhere():
    rig = Rig()
    rig.position[0] = (2, 2, 0.01)
    rig.feed(1, flying=0)
    assert rig.out.position[0] == pytest.approx([2, 2, 0.01], abs=0.003)
    assert not rig.out.velocity[0].any()


def feed_clock(clock, numbers, delay=0.0, offset=50.0):
    return [clock.advance(n, n * DT, offset + n * DT + delay, np.nan) for n in numbers]


def test_clock_steps_by_motives_stamps_not_by_arrival():
    clock = FrameClock(0.005)
    clock.advance(1, DT, 50.0, np.nan)
    assert clock.advance(2, 2 * DT, 50.0128, np.nan) == pytest.approx(DT)


def test_clock_sees_lateness_loss_reordering_and_restart():
    clock = FrameClock(0.005)
    feed_clock(clock, range(100))
    feed_clock(clock, range(100, 110), delay=0.08)
    assert clock.lateness == pytest.approx(0.08, abs=1e-3)
    assert feed_clock(clock, [109, 105], delay=0.1) == [None, None]
    feed_clock(clock, [n for n in range(130, 2000) if n % 3])
    assert (clock.frame_loss, 1 / clock.period) == pytest.approx((1 / 3, 160), rel=0.03)
    assert clock.restarts == 0
    feed_clock(clock, range(10), offset=60.0)
    assert (clock.restarts, clock.lateness) == (1, pytest.approx(0, abs=1e-6))


def test_clock_sees_a_delay_that_was_always_there():
    clock = FrameClock(0.005)
    clock.advance(1, DT, 50.0, 0.105)
    assert clock.lateness == pytest.approx(0.1)


def test_a_still_drone_that_only_pretends_to_fly_is_not_frozen_by_coarse_rounding():
    rig = Rig()
    rig.feed(10, noise=0.0, flying=0)
    rig.feed(120, noise=0.0, flying=PRETENDED)
    assert not rig.out.doubt.any()
    rig.feed(1, noise=0.0)
    assert (rig.out.doubt == Doubt.FROZEN).all()
