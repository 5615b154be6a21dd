import numpy as np
import pytest

from sim import Fault, drone
from tests.sim.flying import HOVER, angles, calm, everyone, hovering, run

CAN_FLY, FLYING, TUMBLED, LOCKED, CRASHED = 8, 16, 32, 64, 128
READY = 0x20E  # armed, by itself, able to fly, and with no trajectory to finish
IDLE, LIFT = (0, 0, 0, 0), (0, 0, 0, 1.1 * HOVER)


def info(world):
    return world.supervisor_info[0]


def test_thrust_is_ignored_until_a_zero_arrives():
    world = calm(faults=[Fault("link_loss", 0.5, 0.1)])
    assert info(world) == READY
    run(world, 0.5, LIFT)
    run(world, 0.05, IDLE)  # lost
    run(world, 0.5, LIFT)
    assert not world.motors_on[0]
    run(world, 1 / 240, IDLE)
    run(world, 0.5, LIFT)
    assert world.position[0, 2] > 0.03
    assert info(world) == READY | FLYING


def test_without_setpoints_it_holds_then_levels_then_cuts():
    world = hovering()
    run(world, 0.1, (0, 10, 0, 1.1 * HOVER))
    run(world, 0.49)
    assert angles(world.quaternion[0])[1] == pytest.approx(10, abs=0.3)
    run(world, 1.49)
    assert angles(world.quaternion[0])[1] == pytest.approx(0, abs=0.1)
    assert world.motors_on[0] and world.velocity[0, 2] > 1
    run(world, 0.07)
    assert not world.motors_on[0]
    run(world, 0.2, IDLE)
    run(world, 0.2, LIFT)
    assert not world.motors_on[0]
    assert info(world) & (LOCKED | CAN_FLY) == LOCKED


def test_a_setpoint_within_two_seconds_resumes_the_flight():
    world = hovering()
    run(world, 1.8)
    run(world, 1, (0, 10, 0, HOVER))
    assert angles(world.quaternion[0])[1] == pytest.approx(10, abs=0.1)


def test_the_watchdog_starts_with_its_first_packet():
    world = hovering(count=2)
    for _ in range(3):
        world.feed_watchdog([True, False])
        run(world, 0.95, (0, 0, 0, HOVER))
    assert world.motors_on.all()
    run(world, 0.1, (0, 0, 0, HOVER))
    assert world.motors_on.tolist() == [False, True]


@pytest.mark.parametrize("in_flight", [False, True])
def test_an_emergency_stop_locks(in_flight):
    world = hovering() if in_flight else calm()
    world.emergency_stop(everyone(world))
    run(world, 0.05, LIFT)
    assert not world.motors_on[0]
    world.arm(everyone(world))
    run(world, 0.2, IDLE)
    assert info(world) & LOCKED


@pytest.mark.parametrize(
    ("idling", "release", "flies_again"), [(0.2, False, False), (3, False, True), (0.2, True, True)]
)
def test_a_second_take_off_needs_zero_thrust_or_a_release(idling, release, flies_again):
    world = hovering(height=0)
    run(world, idling, IDLE)
    world.release([release])
    run(world, 5)
    run(world, 0.5, LIFT)
    assert world.motors_on[0] == flies_again
    assert bool(info(world) & LOCKED) != flies_again


def test_it_arms_itself_again_on_the_ground():
    world, seen = calm(), set()
    world.request(drone.DISARM, [True])
    for _ in range(60):
        world.step()
        seen.add(bool(world.drones["info"][0] & CAN_FLY))
    assert seen == {False, True}
    assert info(world) == READY


@pytest.mark.parametrize("cause", ["tumble", np.nan, np.inf, 1e300])
def test_a_drone_that_turns_over_crashes_and_stops_its_motors(cause):
    world = hovering(height=1, faults=[Fault("tumble", 0.75)] * (cause == "tumble"))
    run(world, 0.02, (0 if cause == "tumble" else cause, 0, 0, HOVER))
    run(world, 1.5, (0, 0, 0, HOVER))
    assert abs(angles(world.quaternion[0])[0]) == pytest.approx(180)
    assert info(world) & (TUMBLED | CRASHED | CAN_FLY) == TUMBLED | CRASHED
    assert not world.motors_on[0] and world.impact_speed[0] > 2


@pytest.mark.parametrize(("share", "tumbles"), [(0.4, True), (0.6, False), (0, False)])
def test_low_thrust_counts_as_a_tumble_but_free_fall_does_not(share, tumbles):
    world = hovering(drag=(0, 0))
    run(world, 1.5, (0, 0, 0, share * HOVER))
    assert bool(info(world) & CRASHED) == tumbles


def test_a_crashed_drone_recovers_when_upright_and_asked():
    world = hovering(height=8, drag=(0, 0))
    run(world, 4, (0, 0, 0, 0.4 * HOVER))
    run(world, 0.2, IDLE)
    assert info(world) & (CRASHED | TUMBLED) == CRASHED
    world.request(drone.RECOVER, [True])
    run(world, 0.4, IDLE)
    assert info(world) & (CRASHED | CAN_FLY) == CAN_FLY


def test_a_reboot_stops_motors_and_telemetry_and_locks_the_thrust():
    world = hovering(height=1, faults=[Fault("locked", 0.8), Fault("reboot", 1.05)])
    run(world, 3, LIFT)
    assert not world.motors_on[0]
    assert world.heard_at[0] == pytest.approx(1.03, abs=0.025)
    assert info(world) & LOCKED
    world.resume_telemetry([True])
    run(world, 0.1, IDLE)
    run(world, 0.3, LIFT)
    assert info(world) == READY | FLYING


def test_faults_from_power_on_show_before_the_first_step():
    kinds = ("locked", "old_firmware", "wrong_flight_mode", "low_battery", "link_loss")
    world = calm(6, [Fault(kind, -np.inf, drones=(i,)) for i, kind in enumerate(kinds)])
    assert np.flatnonzero(world.supervisor_info & LOCKED).tolist() == [0]
    assert np.flatnonzero(world.protocol_version < 12).tolist() == [1]
    assert np.flatnonzero(~world.flight_mode_ok).tolist() == [2]
    assert np.flatnonzero(world.battery < 3.2).tolist() == [3]
    assert np.flatnonzero(world.heard_at < 0).tolist() == [4]


def test_in_rate_mode_the_tilt_keeps_growing():
    world = hovering(faults=[Fault("wrong_flight_mode")])
    run(world, 3.12, (10, 0, 0, HOVER))
    assert angles(world.quaternion[0])[0] == pytest.approx(30, abs=0.2)
