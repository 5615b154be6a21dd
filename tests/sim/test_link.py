import numpy as np
import pytest

from sim import Fault
from tests.sim.flying import HOVER, calm, everyone, hovering, run


def received(world, seconds=2.0):
    """Send each step's time as the roll. Returns, per drone, the ages of the commands as they arrive."""
    ages, latest = [[] for _ in world.position], world.drones["set_roll"].copy()
    for _ in range(round(240 * seconds)):
        now = world.time
        run(world, 1 / 240, (1 + now, 0, 0, 0))
        for index in np.flatnonzero(world.drones["set_roll"] != latest):
            assert world.drones["set_roll"][index] > latest[index], "out of order"
            ages[index].append(1 + now - world.drones["set_roll"][index])
        latest = world.drones["set_roll"].copy()
    return ages


def rates(world):
    return [len(ages) / 2 for ages in received(world)]


@pytest.mark.parametrize("delay", [0, 0.010, 0.025, 0.040])
def test_commands_take_the_stated_time(delay):
    (ages,) = received(calm(link_delay=(delay, delay)))
    assert ages == pytest.approx([delay] * len(ages), abs=0.5 / 240)
    assert len(ages) >= 470


def test_a_delay_fault_comes_and_goes_in_order():
    late, prompt = received(calm(2, [Fault("link_delay", 0.5, 0.5, (0,), 0.3)]))
    assert (late[0], max(late), late[-1], max(prompt)) == pytest.approx((0, 0.3, 0, 0), abs=1e-9)


def test_five_drones_on_a_dongle_get_60_hz_each_of_the_newest_command():
    settings = {"shared_dongle": True, "dongles": [7, 7, 7, 7, 7, 2]}
    assert rates(calm(6, **settings)) == pytest.approx([60] * 5 + [240], abs=0.5)
    assert np.concatenate(received(calm(6, **settings))) == pytest.approx(0, abs=1e-9)
    assert rates(calm(5)) == [240] * 5


def test_a_capacity_fault_slows_the_whole_dongle():
    world = calm(3, [Fault("link_capacity", drones=(0,), value=40)], dongles=[0, 0, 1])
    assert rates(world) == pytest.approx([20, 20, 240], abs=0.5)


def test_loss_has_the_stated_probability():
    assert np.mean(rates(calm(10, link_loss=0.25))) == pytest.approx(180, rel=0.03)
    assert np.mean(rates(calm(10, [Fault("link_loss", value=0.75)]))) == pytest.approx(60, rel=0.08)


def test_an_emergency_stop_is_repeated_until_it_gets_through():
    world = hovering(faults=[Fault("link_loss", 0.75, 0.3)])
    world.emergency_stop(everyone(world))
    run(world, 0.29, (0, 0, 0, HOVER))
    assert world.motors_on[0]
    run(world, 0.06, (0, 0, 0, HOVER))
    assert not world.motors_on[0]


def test_telemetry_comes_at_25_hz_and_does_not_outlive_a_long_outage():
    world = calm(3, [Fault("link_loss", 0.45, 0.5, (1,)), Fault("link_loss", 0.45, 1.2, (2,))])
    heard = []
    for _ in range(480):
        world.step()
        heard.append(world.heard_at.copy())
    assert [len(set(times)) - 1 for times in np.transpose(heard)] == pytest.approx([50, 37.5, 11.5], abs=1)
