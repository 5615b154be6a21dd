import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sim import Conditions, Fault, Ideal, World
from tests.sim.flying import HOVER, angles, calm, hovering, run

PADS = [(i, 0, 0) for i in range(5)]


def flown(seed):
    world = World(PADS, seed)
    run(world, 0.1, (0, 0, 0, 0))
    return np.array([frame.position for frame in run(world, 1, (2, -1, 5, 58000))])


def test_the_seed_decides_everything():
    assert np.array_equal(flown(3), flown(3))
    assert not np.allclose(flown(3)[-1], flown(4)[-1], atol=0.01)


def test_drones_are_drawn_across_the_ranges():
    drones = World(np.zeros((200, 3)), 0).drones
    for name in ("mass", "tilt_gain", "tilt_lag", "thrust_scale", "thrust_lag", "drag", "link_delay"):
        low, high = getattr(Conditions(), name)
        assert low <= drones[name].min() < low + 0.05 * (high - low)
        assert high >= drones[name].max() > high - 0.05 * (high - low)
    assert np.ptp(drones["yaw"]) > 6


def test_mocap_has_the_stated_noise_delay_and_jitter():
    world = World(PADS, 0)
    arrivals = [(world.step(), world.time) for _ in range(4800)]
    frames = [frame for batch, _ in arrivals for frame in batch]
    assert Counter(len(batch) for batch, _ in arrivals)[1] > 0.95 * 4800
    assert all(now - 1 / 240 < frame.arrival <= now + 1e-9 for batch, now in arrivals for frame in batch)
    assert set(np.diff([frame.number for frame in frames])) == {1}
    latency = [frame.latency for frame in frames]
    assert (np.mean(latency), np.std(latency)) == pytest.approx((0.005, 0.0005), rel=0.06)
    assert np.std([frame.position - world.position for frame in frames]) == pytest.approx(0.0005, rel=0.02)
    tilts = angles(np.concatenate([frame.quaternion for frame in frames])).reshape(-1, 5, 3)[..., :2]
    assert tilts.std(axis=0) == pytest.approx(0.2, rel=0.05)
    assert 0.2 < np.abs(tilts.mean(axis=0)).max() < 0.51


def test_a_frame_shows_where_the_drone_was_at_its_exposure():
    world = hovering(mocap_delay=0.03, mocap_jitter=0.001)
    times, xs, frames = [], [], []
    for _ in range(240):
        frames += run(world, 1 / 240, (0, 15, 0, HOVER))
        times.append(world.time)
        xs.append(world.position[0, 0])
    exposures = np.array([frame.arrival - frame.latency for frame in frames])
    assert [frame.position[0, 0] for frame in frames] == pytest.approx(
        np.interp(exposures, times, xs), abs=2e-5
    )
    assert np.ptp(exposures - [frame.stamp for frame in frames]) < 1e-9


@pytest.mark.parametrize("faults", [[], [Fault("freeze")]])
def test_frames_own_their_arrays(faults):
    world = calm(faults=faults)
    (first,) = world.step()
    first.position[:], first.quaternion[:], first.status[:] = 9, 9, 0
    (second,) = world.step()
    assert (second.position[0, 0], second.quaternion[0, 3], second.status[0]) == (0, 1, 2)


def test_faults_wait_for_their_clock():
    world = World(PADS, 0, faults=[Fault("low_battery", 0.5)])
    run(world, 2)
    world.start_faults()
    run(world, 0.45)
    world.start_faults()
    assert world.battery.min() > 4
    run(world, 0.3)
    assert world.battery.max() == 3.1


def test_wrong_shapes_and_settings_are_refused():
    world = World(PADS, 0)
    for call, message in (
        (lambda: world.send(np.zeros((4, 4)), np.ones(5, bool)), "setpoints"),
        (lambda: world.arm(np.ones(4, bool)), "mask"),
        (lambda: World([(0, 0)], 0), "pads"),
        (lambda: World([(0, 0, np.nan)], 0), "pads"),
        (lambda: World(PADS, 0, dongles=[0]), "dongles"),
        (lambda: World(PADS, 0, rate_hz=0), "rate_hz"),
        (lambda: replace(Conditions(), mass=(0.04, 0.03)), "mass.*low end first"),
        (lambda: replace(Conditions(), mass=0.03), "mass.*pair"),
        (lambda: replace(Conditions(), tilt_lag=(0, 0.1)), "tilt_lag"),
        (lambda: replace(Conditions(), gust=np.nan), "gust"),
        (lambda: Ideal(PADS, 3), "order"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(("order", "travelled", "speed"), [(1, 2, 1), (2, 2, 2)])
def test_integrators_are_exact(order, travelled, speed):
    model, u = Ideal(PADS, order), np.tile((1.0, -2.0, 0.5), (5, 1))
    for _ in range(480):
        model.step(u)
    assert model.time == 2
    assert model.position == pytest.approx(PADS + travelled * u)
    assert model.velocity == pytest.approx(speed * u)


def test_settings_and_faults_import_without_numba():
    code = "import sys, sim.faults, sim.conditions; from sim import Ideal; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_example_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs/simulator.md").read_text(encoding="utf-8")
    names = {}
    exec(manual.split("```python")[1].split("```")[0], names)
    assert names["world"].position[:, 2].min() > 0.1
    assert names["status"].tolist() == [2, 1]
