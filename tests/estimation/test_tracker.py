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
        self.out, self.frame, self.guesses = State(2), MocapFrame(2), State(2)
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
            self.tracker.update(DT, 0.0, True, frame.drones, self.guesses.drones, 0.0)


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


@pytest.mark.parametrize("uncertainty", [1.0, 50.0])
def test_however_uncertain_a_lost_body_is_its_gate_stays_bounded(uncertainty):
    rig = Rig()
    rig.guesses.position[:], rig.guesses.uncertainty[0] = rig.position, uncertainty
    rig.feed(60, status=(1, 2))
    rig.feed(1, position=rig.position - [[0.7, 0, 0], [0, 0, 0]])
    assert rig.out.doubt[0] == Doubt.JUMPED


def test_a_body_that_is_found_again_keeps_a_sane_velocity_however_uncertain_it_was():
    rig = Rig()
    rig.guesses.position[:], rig.guesses.uncertainty[0] = rig.position, 50.0
    rig.feed(60, status=(1, 2))
    rig.feed(1, noise=0.0)
    rig.feed(1, position=np.add(rig.position, [[0.002, 0, 0], [0, 0, 0]]), noise=0.0)
    assert rig.out.doubt[0] == Doubt.NONE and abs(rig.out.velocity[0, 0]) < 0.45  # 2 mm a frame is 0.48 m/s


@pytest.mark.parametrize("rate", [100, 240])
@pytest.mark.parametrize(
    ("marker", "most_speed_error"),
    [((0, 0, 0), 0.012), ((0, 0, -0.04), 0.05), ((0, 0, 0.05), 0.015), ((0.03, -0.03, 0.01), 0.015)],
)
def test_a_single_markers_swing_is_not_taken_for_motion(marker, most_speed_error, rate):
    """A drone rocks at 1.5 Hz. Its telemetry gives the tilt 25 times a second, 30 ms late."""
    out, frame, guess, marker = State(1), MocapFrame(1), State(1), np.array(marker, float)
    tracker = Tracker(np.ones(1, bool), NOISE, 0.0, out.drones, True, [marker[None]])
    heading, omega, errors = Rotation.from_euler("z", 0.6), 2 * np.pi * 1.5, []
    frame.status[:], frame.quaternion[:], guess.yaw[:] = 2, (0, 0, 0, 1), 0.6
    level = heading.apply(marker)
    for t in np.arange(0, 3, 1 / rate):
        centre = np.array([-2 / omega**2 * np.sin(omega * t), 0, 0.5])
        arm = Rotation.from_euler("y", np.arctan(2 / 9.81 * np.sin(omega * t))).apply(level)
        frame.position[0] = centre + arm - level
        guess.tilt[0, 0] = 2 / 9.81 * np.sin(omega * (np.floor(25 * t) / 25 - 0.03))
        tracker.update(1 / rate, 0.0, True, frame.drones, guess.drones, 0.0)
        errors.append([*out.position[0] - centre, out.velocity[0, 0] + 2 / omega * np.cos(omega * t)])
    x, _, z, speed = np.std(errors[rate:], axis=0)
    swing = np.abs(level) * 2 / 9.81 / np.sqrt(2)  # RMS
    assert x < 0.5 * swing[2] + 0.0003 and z < 0.5 * swing[0] + 0.0005
    assert speed < most_speed_error  # of 0.15 m/s RMS
