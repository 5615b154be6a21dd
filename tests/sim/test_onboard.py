"""The simulated sensors and onboard estimate against the real firmware's, and contact."""

import numpy as np
import pytest

from sim import World, onboard
from tests.sim.flying import CALM, HOVER, angles, calm, hovering, run

DESCENTS = ["descent_hover.csv", "descent_moving.csv"]


def samples_aloft(data, name):
    trace = np.genfromtxt(data / "firmware" / name, delimiter=",", names=True, skip_header=4)
    return trace[np.r_[True, np.diff(trace["accz"]) != 0] & (trace["z"] > 0.05)]


@pytest.mark.parametrize("name", DESCENTS)
def test_the_climb_rate_follows_the_firmwares(data, name):
    trace = samples_aloft(data, name)
    roll, pitch = np.radians(trace["stateEstimateroll"]), np.radians(trace["stateEstimatepitch"])
    upward = (
        np.cos(pitch) * (np.sin(roll) * trace["accy"] + np.cos(roll) * trace["accz"])
        + np.sin(pitch) * trace["accx"]
        - 1
    )
    upward -= 0.04  # the firmware's own 1 g, which it takes from its first reading: fitted, the same for both traces
    ours = [trace["posEstAltvelocityZ"][0]]
    for step, accel in zip(np.diff(trace["t"]), (upward[1:] + upward[:-1]) / 2, strict=True):
        ours.append(onboard.climb_rate(ours[-1], accel, step))
    assert trace["posEstAltvelocityZ"].min() < -0.5
    assert np.abs(ours - trace["posEstAltvelocityZ"]).max() < 0.04


def test_the_accelerometer_is_as_noisy_and_biased_as_the_firmwares(data):
    world, readings = (
        hovering(count=20, accelerometer_noise=0.007, accelerometer_bias=(-0.01, 0.01), downwash=0),
        [],
    )
    for _ in range(100):
        run(world, 0.04, (0, 0, 0, HOVER))
        readings.append(world.telemetry["acc"].copy())
    noise = np.std(readings, axis=0).mean(axis=0)
    traces = [samples_aloft(data, name) for name in DESCENTS]
    # The median step between samples leaves the manoeuvres out.
    theirs = [
        np.mean([np.median(np.abs(np.diff(t[axis]))) / 0.954 for t in traces])
        for axis in ("accx", "accy", "accz")
    ]
    assert noise == pytest.approx(theirs, rel=0.3)
    assert 0.008 < np.abs(np.mean(readings, axis=0) - (0, 0, 1)).max() < 0.015  # the traces' reach 0.009


def test_a_held_roll_misleads_the_onboard_estimate_as_it_does_the_firmwares(data):
    trace = np.genfromtxt(
        data / "firmware" / "roll_step.csv",
        delimiter=",",
        names=True,
        skip_header=1,
        dtype=None,
        encoding=None,
    )
    trace = trace[trace["airframe"] == "cf2x_P250"]
    world = hovering(tilt_bias=True, tilt_lag=(0.1, 0.1))
    for seconds, then in ((1, 1.0), (1, 2.0), (1, 3.0)):
        run(world, seconds, (5, 0, 0, HOVER))
        (row,) = trace[np.isclose(trace["t"], then)]
        error = angles(world.quaternion[0])[0] - world.telemetry["attitude"][0, 0]
        assert error == pytest.approx(row["true_roll_deg"] - row["onboard_roll_deg"], abs=0.25)


def test_telemetry_has_the_firmwares_signs_and_arrives_late():
    world = hovering(telemetry_delay=(0.03, 0.03))
    run(world, 1, (3, 4, 0, HOVER))
    sample = world.telemetry[0]
    assert sample["attitude"][:2] == pytest.approx([3, -4], abs=0.1)
    assert sample["acc"][0] < 0 < sample["acc"][1]  # drag, against a flight forwards and to the right
    assert sample["heard_at"] - sample["stamp"] == pytest.approx(0.03, abs=0.001)


@pytest.mark.parametrize(
    ("pads", "scenery", "upset"),
    [
        ([(0, 0, 1), (0.14, 0, 1)], {}, [True, True]),
        ([(0, 0, 1), (0.16, 0, 1)], {}, [False, False]),
        ([(0, 0, 1), (1, 0, 1)], {"room": ((-1, -1, 0), (1.07, 1, 3))}, [False, True]),
        ([(0, 0, 1), (1, 0, 2)], {"room": ((-2, -2, 0), (2, 2, 2.05))}, [False, True]),
        ([(0, 0, 1), (1, 0, 1)], {"obstacles": lambda position: position[:, 0] < 0.5}, [True, False]),
    ],
)
def test_a_drone_that_touches_anything_turns_over(pads, scenery, upset):
    world = World(pads, 0, CALM, **scenery)
    run(world, 1 / 240, (0, 0, 0, 0))
    run(world, 0.3, (0, 0, 0, HOVER))
    assert (np.abs(angles(world.quaternion)[:, 0]) > 90).tolist() == upset


def test_nothing_is_solid_when_that_is_switched_off():
    world = calm(pads=[(0, 0, 1), (0.1, 0, 1)], solid=False)
    run(world, 1 / 240, (0, 0, 0, 0))
    run(world, 0.3, (0, 0, 0, HOVER))
    assert not world.drones["flipping"].any()
