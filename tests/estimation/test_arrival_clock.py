import numpy as np
import pytest

from estimation.arrival_clock import ArrivalClock
from estimation.frames import TRACKED, Frame
from estimation.tracker import FrameClock, Tracker
from stack.messages.topics import MocapFrame, State


def stamped(arrivals, rate_hz, positions=None):
    """One body, at rest unless `positions` (frames, 3) says otherwise."""
    clock, status = ArrivalClock(rate_hz), np.array([TRACKED])
    positions = np.ones((len(arrivals), 3)) if positions is None else positions
    poses = zip(arrivals, positions, strict=True)
    frames = [Frame(0, 0.0, arrival, 0.0, True, position[None], None, status) for arrival, position in poses]
    return [done for frame in frames for done in clock.stamp([frame])]


def test_a_burst_keeps_the_cameras_period_and_lost_frames_are_skipped():
    exposures = np.delete(np.arange(300), range(200, 206))
    arrivals = 5 + exposures / 100
    arrivals[100:115] = arrivals[115] - 1e-5 * np.arange(15, 0, -1)
    frames = stamped(arrivals, 100)
    assert [frame.number - frames[0].number for frame in frames] == exposures.tolist()
    assert [frame.stamp - 5 for frame in frames] == pytest.approx(exposures / 100, abs=0.002)


def lateness(frames):
    clock = FrameClock(0.005)
    return [(clock.advance(f.number, f.stamp, f.arrival, f.latency), clock.lateness)[1] for f in frames]


def delayed(exposures):
    """By 0.2 s, from 1 s until 2 s."""
    return np.maximum.accumulate(exposures + 0.2 * ((exposures >= 1) & (exposures < 2)))


def test_a_moving_body_tells_a_delay_from_lost_frames():
    exposures = np.arange(300) / 100
    late = lateness(stamped(delayed(exposures), 100, np.outer(exposures, (1, 0, 0))))
    assert late[100:200] == pytest.approx([0.2] * 100, abs=0.002) and max(late[:100] + late[225:]) < 0.002
    kept = np.delete(exposures, range(100, 120))
    assert max(lateness(stamped(kept, 100, np.outer(kept, (1, 0, 0))))) < 0.002


def test_a_body_that_turns_round_in_a_gap_is_no_delay():
    kept = np.delete(np.arange(300) / 100, range(100, 120))
    assert max(lateness(stamped(kept, 100, np.outer((kept - 1.095) ** 2, (2, 0, 0))))) < 0.002


def test_frames_that_were_taken_for_lost_and_then_come_keep_the_cameras_period():
    frames = stamped(delayed(np.arange(300) / 100), 100)
    assert np.diff([frame.stamp for frame in frames[101:]]) == pytest.approx(0.01, abs=0.001)
    assert max(lateness(frames)[225:]) < 0.002


@pytest.mark.parametrize("true_rate", [97, 103])
def test_a_rate_that_is_slightly_wrong_does_not_build_up(true_rate):
    frames = stamped(np.arange(3000) / true_rate, 100)
    assert max(abs(frame.arrival - frame.stamp) for frame in frames) < 0.01


def test_a_real_burst_is_neither_speed_nor_a_jump(data):
    table = np.loadtxt(data / "arrivals" / "burst.csv", delimiter=",", skiprows=1)
    assert (np.linalg.norm(np.diff(table[:, 1:4], axis=0), axis=1) / np.diff(table[:, 0])).max() > 4
    out, pose, clock = State(1), MocapFrame(1), FrameClock(0.005)
    tracker, speeds = Tracker(np.ones(1, bool), 0.0005, 0.4, out.drones), []
    pose.status[:], pose.armed[:], pose.flying[:] = TRACKED, 1, 1
    for row, frame in enumerate(stamped(table[:, 0], (len(table) - 1) / table[-1, 0], table[:, 1:4])):
        pose.position[0], pose.quaternion[0] = table[row, 1:4], table[row, 4:]
        step = clock.advance(frame.number, frame.stamp, frame.arrival, frame.latency)
        tracker.update(step, clock.lateness, True, pose.drones, out.drones.copy(), 0.0)
        assert not out.doubt[0]
        speeds.append(np.linalg.norm(out.velocity))
    assert max(speeds) < 0.3 and not clock.restarts
