import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sim import Conditions, Fault, World
from tests.sim.flying import HOVER, MASS, NEWTONS_PER_UNIT, angles, calm, everyone, hovering, run, steer


def acceleration(world, setpoint, settle=1.0):
    run(world, settle, setpoint)
    before = world.velocity.copy()
    run(world, 0.1, setpoint)
    return (world.velocity - before) / 0.1


@pytest.mark.parametrize("heading", [0, 90, -135])
def test_roll_and_pitch_accelerate_in_the_drones_own_heading(heading):
    world = hovering(count=2, heading=(heading, heading), drag=(0, 0), downwash=0)
    felt = acceleration(world, [(10, 0, 0, HOVER), (0, 10, 0, HOVER)])
    in_body = Rotation.from_euler("z", -heading, degrees=True).apply(felt)
    sideways = 9.81 * np.sin(np.radians(10))
    assert in_body[:, :2] == pytest.approx(np.array([(0, -sideways), (sideways, 0)]), abs=1e-3)


def test_a_positive_yaw_rate_is_clockwise():
    world = hovering()
    run(world, 1.1, (0, 0, 30, HOVER))
    assert angles(world.quaternion[0])[2] == pytest.approx(-30, abs=0.1)


@pytest.mark.parametrize(("command", "effective"), [(6999, 0), (30000, 30000), (65535, 60000)])
def test_thrust_is_linear_and_clipped(command, effective):
    world = hovering(drag=(0, 0), thrust_scale=(0.9, 0.9))
    expected = 0.9 * effective * NEWTONS_PER_UNIT / MASS - 9.81
    assert acceleration(world, (0, 0, 0, command))[0, 2] == pytest.approx(expected, abs=1e-3)


def test_thrust_lags():
    world = hovering(drag=(0, 0))
    run(world, 1.0, (0, 0, 0, 1.2 * HOVER))
    assert world.velocity[0, 2] == pytest.approx(0.2 * 9.81 * (1 - 0.072), abs=0.006)


def test_drag_balances_a_push():
    world = hovering(faults=[Fault("push", value=0.85)])
    run(world, 20, (0, 0, 0, HOVER))
    assert world.velocity[0, 0] == pytest.approx(0.85 / 0.425, abs=0.01)


def test_the_complementary_filter_makes_a_drone_tilt_too_far():
    # The reference is the firmware's own filter, run on a planar model that holds 5°.
    world, tilts = hovering(count=2, tilt_bias=True, downwash=0, tilt_lag=(0.02, 0.02)), []
    for seconds in (0.5, 0.5, 1, 1):
        run(world, seconds, [(5, 0, 0, HOVER), (0, -5, 0, HOVER)])
        tilts.append(np.diag(angles(world.quaternion)))
    assert np.array(tilts) == pytest.approx(np.outer((5.7, 6.4, 7.3, 7.6), (1, -1)), abs=0.3)


@pytest.mark.parametrize("rate_hz", [60, 240])
def test_gusts_have_the_stated_strength(rate_hz):
    world = calm(50, gust=0.3, rate_hz=rate_hz)
    samples = []
    for _ in range(20):
        run(world, 1)
        samples.append([world.drones[name].copy() for name in ("gust_x", "gust_y", "gust_z")])
    assert np.std(samples) == pytest.approx(0.3, rel=0.06)
    assert world.position[:, :2].tolist() == [[i, 0] for i in range(50)]  # friction holds them on the floor


def test_a_fall_ends_on_the_floor_and_is_remembered():
    world = calm(height=0.515, drag=(0, 0))
    run(world, 2)
    assert world.position[0, 2] == 0.015
    assert not world.velocity.any()
    assert world.impact_speed[0] == pytest.approx(np.sqrt(9.81), abs=0.05)


def test_downwash_presses_and_tips_only_a_drone_beneath():
    world = hovering(pads=[(0, 0, 50.5), (0.04, 0, 50), (1, 0, 50)])
    assert world.position[0, 2] - world.position[2, 2] == pytest.approx(0.5)
    assert world.position[1, 2] < world.position[2, 2] - 0.1
    assert angles(world.quaternion)[1, 1] < -0.5
    assert not angles(world.quaternion)[[0, 2]].any()


def test_the_downwash_fault_presses_and_tips():
    world = hovering(count=2, faults=[Fault("downwash", 0.75, drones=(0,))])
    felt = acceleration(world, (0, 0, 0, HOVER), settle=0.3)
    assert felt[0, 2] < -1.5 and felt[0, 0] > 0.1
    assert felt[1] == pytest.approx(0, abs=1e-3)


def test_weak_thrust_and_low_battery_last_as_long_as_stated():
    world = hovering(drag=(0, 0), faults=[Fault("weak_thrust", 0.75, 1.1), Fault("low_battery", 0.75, 1.1)])
    assert acceleration(world, (0, 0, 0, HOVER))[0, 2] == pytest.approx(-0.3 * 9.81, abs=0.01)
    assert world.battery[0] == 3.1
    assert acceleration(world, (0, 0, 0, HOVER))[0, 2] == pytest.approx(0, abs=0.01)
    assert world.battery[0] > 3.7


def test_the_weakest_healthy_drone_flies_five_minutes_and_then_runs_flat():
    world = calm(
        mass=(0.036, 0.036), thrust_scale=(0.85, 0.85), battery_sag=Conditions().battery_sag, rate_hz=40
    )
    run(world, 0.1, (0, 0, 0, 0))
    low_at = None
    while world.time < 5 or world.position[0, 2] > 0.1:
        climb = 20 * (1 - world.position[0, 2]) - 6 * world.velocity[0, 2]
        world.send([(0, 0, 0, max(20000, 57000 + 5000 * climb))], everyone(world))
        world.step()
        low_at = low_at or (world.time if world.battery[0] < 3.2 else None)
        assert world.time < 7 * 60
    assert 5 * 60 < low_at < world.time


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_controller_hovers_in_the_realistic_lab(seed):
    world, goal = World([(0, 0, 0)], seed), np.array((0.2, -0.2, 1.0))
    run(world, 0.1, (0, 0, 0, 0))
    apparent_mass = world.drones["mass"][0] / world.drones["thrust_scale"][0]
    yaw = np.radians(angles(world.quaternion[0])[2])
    for _ in range(8 * 240):
        roll, pitch, force = steer(world.position[0], world.velocity[0], yaw, goal, apparent_mass)
        run(world, 1 / 240, (roll, pitch, 0, force / NEWTONS_PER_UNIT))
    assert np.linalg.norm(world.position[0] - goal) < 0.1
    assert world.impact_speed[0] == 0
