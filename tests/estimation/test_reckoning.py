"""The reckoner, on telemetry from the real firmware's code and on a flight worked out by hand."""

import numpy as np
import pytest
from scipy.signal import savgol_filter
from scipy.spatial.transform import Rotation

from estimation.reckoning import Reckoner
from estimation.tracker import Doubt
from stack.messages.topics import Plan, State, Telemetry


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
            now, 0.0, self.sighting.drones, self.sighted_at, self.report.drones, Plan(1).drones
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
    assert 0.2 < rig.out.uncertainty[0] < 0.6


def test_a_body_that_stays_on_the_pad_while_its_drone_climbs_is_not_believed():
    rig = Rig()
    for tick, now in enumerate(np.arange(100, 100.6, 1 / 240)):
        rig.see(now, (0, 0, 0), (0, 0, 0))
        if tick % 10 == 0:
            rig.hear(now, (0, 0, 1.2), climb_rate=1.26 * (1 - np.exp((100 - now) / 0.8)))
        rig.update(now)
    assert rig.out.doubt[0] == Doubt.CONTRADICTED
    assert rig.out.position[0, 2] == pytest.approx(0.35, abs=0.05)


def pushed_through_a_gap(acknowledged):
    """It hovers unseen and unheard for 0.4 s, while it is told to accelerate along x. Returns the estimate."""
    rig = Rig()
    hover(rig, 3, 100, (0, 0, 1), seen=True)
    rig.report.acknowledged_at[0] = 103
    rig.update(103)
    for now in np.arange(103, 103.4, 1 / 240):
        rig.report.asked[0, 0] = 2.0 * (now > 103.1)
        if acknowledged:
            rig.report.held[:], rig.report.acknowledged_at[0] = rig.report.asked, now
        rig.update(now)
    return rig.out


def test_it_reckons_on_the_commands_that_were_acknowledged_and_no_others():
    assert pushed_through_a_gap(acknowledged=True).velocity[0, 0] == pytest.approx(0.3, abs=0.06)
    assert pushed_through_a_gap(acknowledged=False).velocity[0, 0] == pytest.approx(0.0, abs=0.01)


@pytest.mark.parametrize(
    ("felt", "struck"), [(0.0, True), (-0.15, False)], ids=["on the floor", "in the air"]
)
def test_evidence_of_the_floor_builds_up_across_gaps_in_the_telemetry(felt, struck):
    rig = Rig()
    hover(rig, 3, 100, (0, 0, 1), seen=True)
    rig.report.held[0, 2], found = -1.5, False
    for tick, now in enumerate(np.arange(103, 104.5, 1 / 240)):
        rig.report.acknowledged_at[0] = now
        if tick % 60 == 59:  # one sample in six
            rig.hear(now, (0, 0, 1 + felt), climb_rate=-0.86 * bool(felt) * (1 - np.exp((103 - now) / 0.8)))
        rig.update(now)
        found |= bool(rig.out.carried[0] > 0.28)
    assert found == struck


def test_on_a_real_imu_the_uncertainty_covers_the_error(data):
    """One reckoner's worth of drones, each the same real flight, hidden from mocap for 3 s at a time of its own."""
    flight = np.load(data / "clouds" / "imu_flight_01.npz")
    times, position, samples = flight["t"], flight["pos"].astype(float), flight["tel"]
    velocity, rotation = (
        savgol_filter(position, 11, 2, deriv=1, delta=0.01, axis=0),
        Rotation.from_quat(flight["quat"]),
    )
    aloft = times[position[:, 2] > 0.25]
    hidden_from = np.arange(aloft[0] + 4, aloft[-1] - 3, 1.0)
    count = len(hidden_from)
    out, sighting, report, sighted_at = State(count), State(count), Telemetry(count), np.zeros(count)
    reckoner, errors, claims, ages = Reckoner(out.drones), [], [], []
    for row, (time, yaw) in enumerate(zip(times, rotation.as_euler("ZYX")[:, 0], strict=True)):
        seen, sample = time <= hidden_from, samples[max(np.searchsorted(samples[:, 0], time - 0.02) - 1, 0)]
        sighting.position[seen], sighting.velocity[seen], sighting.yaw[seen] = (
            position[row],
            velocity[row],
            yaw,
        )
        sighted_at[seen], report.motors_on[:], report.acknowledged_at[:] = (
            100 + time,
            flight["on"][row],
            100 + time,
        )
        report.stamp[:], report.heard_at[:], report.climb_rate[:] = sample[0], 100.02 + sample[0], sample[7]
        report.acc[:], report.attitude[:] = sample[1:4], sample[4:7]
        reckoner.update(100 + time, 0.0, sighting.drones, sighted_at, report.drones, Plan(count).drones)
        counted = (out.uncertainty > 0) & ~seen & (time < hidden_from + 3)
        errors += np.linalg.norm(out.position - position[row], axis=1)[counted].tolist()
        claims += out.uncertainty[counted].tolist()
        ages += (time - hidden_from)[counted].tolist()
    errors, claims, at_the_end = np.array(errors), np.array(claims), np.array(ages) > 2.95
    assert count > 50
    assert np.mean(errors <= claims) > 0.99
    assert np.sqrt(np.mean(errors[at_the_end] ** 2)) < 0.25
    assert claims[at_the_end].mean() < 5 * np.sqrt(np.mean(errors[at_the_end] ** 2))


@pytest.mark.parametrize(("strong_samples", "contradicted"), [(1, False), (6, True)])
def test_a_bounce_on_the_pad_is_not_taken_for_a_lift_off(strong_samples, contradicted):
    rig = Rig()
    for tick, now in enumerate(np.arange(100, 102, 1 / 240)):
        rig.see(now, (0, 0, 0), (0, 0, 0))
        rig.report.motors_on[:] = now > 101
        if tick % 10 == 0:
            rig.hear(now, (0, 0, 2.1 if 0 <= tick // 10 - 30 < strong_samples else 1.0))
        rig.update(now)
    assert (rig.out.uncertainty[0] > 0) == contradicted
