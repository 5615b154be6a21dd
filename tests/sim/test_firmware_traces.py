"""The simulated firmware against traces of the real one's code. The descents are in test_onboard.py."""

import csv
from itertools import groupby

import numpy as np
import pytest

from sim import World, drone
from sim.airframes import AIRFRAMES
from tests.sim.flying import CALM, angles, calm, run

REQUESTS = {"arm": drone.ARM, "stop": drone.STOP, "release": drone.RELEASE}
SCENARIOS = [
    "brushed idle",
    "brushed stop while landed",
    "brushed thrust after stop while landed",
    "brushed silence in flight",
    "brushless arm, land, release; no watchdog",
    "brushless stop while landed",
]


def rows_of(data, name):
    with (data / "firmware" / name).open() as file:
        return list(csv.DictReader(line for line in file if not line.startswith("#")))


def changes(rows):
    """(time, state) where the state changes."""
    return [(next(group)[0], state) for state, group in groupby(rows, key=lambda row: row[1])]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_supervisor_passes_through_the_same_states_at_the_same_times(data, scenario):
    everything = rows_of(data, "supervisor.csv")
    assert {row["scenario"] for row in everything} == set(SCENARIOS)
    trace = [row for row in everything if row["scenario"] == scenario]
    script = {
        round(100 * float(row["t"])) - 2: row for row in trace
    }  # a row is written 20 ms after its input
    airframe = "brushless" if scenario.startswith("brushless") else "2.1+"
    world = World([(0, 0, 0)], 0, CALM, rate_hz=100, airframes=[airframe])
    world.drones["state_since"], world.drones["mass"] = (
        -0.8,
        1.0,
    )  # ready since just after its boot, and held down
    thrust, ours = "none", []
    for tick in range(max(script) + 30):
        if row := script.get(tick):
            thrust = row["thrust_sent"]
            if row["request"]:
                world.request(REQUESTS[row["request"]], [True])
        if thrust != "none" and tick % 2 == 0:
            world.send([(0, 0, 0, float(thrust))], [True])
        world.step()
        above_idle = bool(world.motors_on[0])
        ours.append(
            (
                world.time,
                (int(world.drones["info"][0]), above_idle or bool(world.drones["idling"][0]), above_idle),
            )
        )
    theirs = [
        (float(r["t"]), (int(r["supervisor_info"], 16), r["motors_turning"] == "1", r["above_idle"] == "1"))
        for r in trace
    ]
    # The two tick at 25 Hz out of phase, so a step of that is allowed, and briefer states may differ.
    for expected, actual in ((changes(theirs), changes(ours)), (changes(ours), changes(theirs))):
        for (at, state), (until, _) in zip(expected, [*expected[1:], (np.inf, None)], strict=True):
            assert until - at < 0.035 or any(s == state and abs(t - at) < 0.065 for t, s in actual), (
                at,
                state,
                actual,
            )


def test_every_build_gives_the_firmwares_force_at_every_voltage(data):
    rows = rows_of(data, "thrust_curve.csv")
    assert {row["build"] for row in rows} == {"2.1+", "thrust-upgrade", "brushless"}
    world = World([(i, 0, 0) for i in range(len(rows))], 0, CALM, airframes=[row["build"] for row in rows])
    world.drones["mass"], world.drones["battery_seconds"], world.drones["hover_force"] = 1.0, 1e9, 1e9
    world.drones["voltage_limit"] = [float(row["volts"]) for row in rows]
    world.arm(np.ones(len(rows), bool))
    run(world, 0.5, (0, 0, 0, 0))
    run(world, 1.2, [(0, 0, 0, float(row["command"])) for row in rows])
    assert world.drones["force"] == pytest.approx([float(row["newtons"]) for row in rows], abs=2e-4)
    for row in rows:  # and the curve that caps it on a flat battery is the firmware's
        volts = float(row["volts"]) * int(row["pwm"]) / 65535
        force = 4 * np.polynomial.polynomial.polyval(volts, AIRFRAMES[row["build"]].motor_curve)
        assert not volts or force == pytest.approx(float(row["newtons"]), abs=2e-4)


@pytest.mark.parametrize(("name", "airframe"), [("cf2x_P250", "2.1+"), ("cf21B_500", "brushless")])
def test_the_firmware_plant_follows_a_roll_step(data, name, airframe):
    trace = [row for row in rows_of(data, "roll_step.csv") if row["airframe"] == name]
    fit = AIRFRAMES[airframe].fit
    world = calm(height=100, rate_hz=250, airframes=[airframe], plant="firmware", tilt_bias=True)
    world.drones["mass"], world.drones["drag"] = fit.mass, fit.drag[0] / fit.mass
    hover = 65535 * fit.mass * 9.81 / (4 * AIRFRAMES[airframe].motor_thrust)
    world.arm([True])
    run(world, 0.02, (0, 0, 0, 0))
    run(world, 1, (0, 0, 0, hover))
    world.velocity[:], ours = 0, []
    for _ in trace:
        run(world, 0.02, (5, 0, 0, hover))
        ours.append((world.drones["own_roll"][0], angles(world.quaternion[0])[0], world.velocity[0, 1]))
    theirs = [[float(row[key]) for key in ("onboard_roll_deg", "true_roll_deg", "vy")] for row in trace]
    errors = np.abs(np.subtract(ours, theirs)).max(axis=0)
    print(f"\n{airframe}: onboard roll, true roll and speed within {errors.round(2)}")
    assert (errors < (0.25, 0.1, 0.02)).all()
