"""The reckoner, on telemetry from the real firmware's code and on a flight worked out by hand."""

import numpy as np
import pytest

from estimation.reckoning import Reckoner
from estimation.tracker import Doubt
from stack.messages.topics import State, Telemetry


class Rig:
    def __init__(self):
        self.out, self.sighting, self.report = State(1), State(1), Telemetry(1)
        self.reckoner, self.sighted_at = Reckoner(self.out.drones), np.zeros(1)
        self.report.motors_on[:] = 1

    def see(self, now, position, velocity, yaw=0.0):
        self.sighting.position[0], self.sighting.velocity[0], self.sighting.yaw[0] = position, velocity, yaw
        self.sighted_at[0] = now

    def hear(self, now, acc, attitude=(0, 0, 0), climb_rate=0.0):
        report = self.report
        report.stamp[0], report.heard_at[0], report.climb_rate[0] = now - 50, now, climb_rate
        report.acc[0], report.attitude[0] = acc, attitude

    def update(self, now):
        self.reckoner.update(
            now, 0.0, self.sighting.drones, self.sighted_at, self.report.drones, np.zeros(1, int)
        )


@pytest.mark.parametrize(("name", "touchdown"), [("descent_hover.csv", 2.51), ("descent_moving.csv", 1.72)])
def test_it_follows_a_descent_on_the_real_firmware_and_feels_the_floor(data, name, touchdown):
    """Half a second of mocap is little to learn the sensors' errors from; in a flight there are at least three."""
    trace = np.genfromtxt(data / "firmware" / name, delimiter=",", names=True, skip_header=4)
    rig, last, struck = Rig(), None, []
    rig.see(99.0, (0, 0, 0), (0, 0, 0))
    rig.update(99.0)
    for row in trace:
        now, position = 100 + row["t"], [row[axis] for axis in "xyz"]
        if row["t"] <= 0:
            rig.see(now, position, [row["v" + axis] for axis in "xyz"], np.radians(row["yaw_deg"]))
        acc = [row["acc" + axis] for axis in "xyz"]
        if acc != last:
            rig.hear(
                now,
                last := acc,
                (row["stateEstimateroll"], row["stateEstimatepitch"], 0),
                row["posEstAltvelocityZ"],
            )
        rig.update(now)
        struck += [row["t"]] * int(rig.out.struck[0])
        if row["t"] <= touchdown:
            error = rig.out.position[0] - position
    assert np.abs(error).max() < 0.15
    assert touchdown < struck[0] < touchdown + 0.13


def hover(rig, seconds, start, acc, seen):
    for tick, now in enumerate(np.arange(start, start + seconds, 1 / 240)):
        if seen:
            rig.see(now, (0, 0, 0 if now == 100 else 1), (0, 0, 0))
        if tick % 10 == 0:
            rig.hear(now, acc, (np.degrees(acc[1]), np.degrees(acc[0]), 0))
        rig.update(now)


def test_mocap_teaches_it_the_accelerometers_bias():
    rig, biased = Rig(), (0.01, -0.008, 1.01)
    hover(rig, 5, 100, biased, seen=True)
    hover(rig, 3, 105, biased, seen=False)
    assert rig.out.position[0] == pytest.approx([0, 0, 1], abs=0.02)  # unlearnt, it would be 0.44 m off
    assert 0.2 < rig.out.uncertainty[0] < 0.3


def test_a_body_that_stays_on_the_pad_while_its_drone_climbs_is_not_believed():
    rig = Rig()
    for tick, now in enumerate(np.arange(100, 100.6, 1 / 240)):
        rig.see(now, (0, 0, 0), (0, 0, 0))
        if tick % 10 == 0:
            rig.hear(now, (0, 0, 1.2), climb_rate=1.26 * (1 - np.exp((100 - now) / 0.8)))
        rig.update(now)
    assert rig.out.doubt[0] == Doubt.CONTRADICTED
    assert rig.out.position[0, 2] == pytest.approx(0.35, abs=0.05)
