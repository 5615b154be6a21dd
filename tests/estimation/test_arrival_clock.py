import numpy as np
import pytest

from estimation.arrival_clock import ArrivalClock
from estimation.frames import TRACKED, Frame
from estimation.tracker import FrameClock, Tracker
from stack.messages.topics import MocapFrame, State


def stamped(arrivals, rate_hz):
    """Each frame's `position` is its row."""
    clock = ArrivalClock(rate_hz)
    frames = [Frame(0, 0.0, arrival, 0.0, True, row, None, None) for row, arrival in enumerate(arrivals)]
    return [done for frame in frames for done in clock.stamp([frame])]


def test_a_burst_keeps_the_cameras_period_and_lost_frames_are_skipped():
    exposures = np.delete(np.arange(300), range(200, 206))
    arrivals = 5 + exposures / 100
    arrivals[100:115] = arrivals[115] - 1e-5 * np.arange(15, 0, -1)
    frames = stamped(arrivals, 100)
    assert [frame.number - frames[0].number for frame in frames] == exposures.tolist()
    assert [frame.stamp - 5 for frame in frames] == pytest.approx(exposures / 100, abs=0.002)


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
    for frame in stamped(table[:, 0], (len(table) - 1) / table[-1, 0]):
        pose.position[0], pose.quaternion[0] = table[frame.position, 1:4], table[frame.position, 4:]
        step = clock.advance(frame.number, frame.stamp, frame.arrival, frame.latency)
        tracker.update(step, clock.lateness, True, pose.drones, out.drones.copy(), 0.0)
        assert not out.doubt[0]
        speeds.append(np.linalg.norm(out.velocity))
    assert max(speeds) < 0.3 and not clock.restarts
