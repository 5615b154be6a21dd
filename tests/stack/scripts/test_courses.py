"""The courses that scripts ask for, against their definitions."""

import numpy as np
import pytest

from stack.client import Trajectory
from stack.flight.supervisor.courses import Courses, smooth_move, trajectory
from stack.messages.vocabulary import EventKind, Phase
from tests.stack.flight.supervisor_rig import Rig
from tests.stack.scripts.rig import figure_eight


@pytest.mark.parametrize("seed", range(5))
def test_a_move_joins_its_state_and_ends_at_rest_without_jerk(seed):
    random = np.random.default_rng(seed)
    state, goal, duration, step = (
        random.normal(size=(3, 4)),
        random.normal(size=4),
        random.uniform(1, 5),
        1e-6,
    )
    move = smooth_move(state, goal, duration)
    assert move(0) == pytest.approx(state)
    assert move(duration - step) == pytest.approx(np.array([goal, 0 * goal, 0 * goal]), abs=1e-7)
    assert (move(step)[2] - state[2]) / step == pytest.approx(0 * goal, abs=0.01)


@pytest.mark.parametrize("time", [0.0, 1.3, 6.1, 13.9])
def test_a_reversed_and_slowed_trajectory_is_the_same_path(time):
    pieces = figure_eight(7.0, turn=1.0)
    forward = Trajectory(pieces).at(7 - time / 2)[:3]
    assert trajectory(pieces, 2.0, True, None)(time) == pytest.approx(
        forward * [[1], [-1 / 2], [1 / 4]], abs=1e-6
    )


def test_a_smooth_stream_is_foreseen_with_its_jerk_and_a_ragged_one_is_not():
    def circle(t):
        return np.array([[2**k * np.cos(2 * t + k * np.pi / 2), 0, 0, 0] for k in range(3)])

    courses, drones = Courses(2), np.arange(2)
    courses.stream(drones, 1.0, np.array([circle(1.0), 0 * circle(1.0)]))
    courses.stream(drones, 1.03, np.array([circle(1.03)] * 2))
    smooth, ragged = courses.at(1.2)[:, 2, 0]
    assert smooth == pytest.approx(circle(1.2)[2, 0], abs=0.2) and ragged == circle(1.03)[2, 0]


@pytest.mark.parametrize(
    "request_",
    [
        {"command": "stream", "drones": [0], "at": 0, "positions": [[0, 0, float("nan")]]},
        {"command": "stream", "drones": [0], "at": 0},
        {"command": "stream", "drones": [7], "at": 0, "velocities": [[0, 0, 0]]},
        {"command": "go_to", "drones": [0, 1], "at": 0, "positions": [[0, 0, 1]], "duration": 1},
        {"command": "go_to", "drones": [0], "at": "now", "positions": [[0, 0, 1]], "duration": 1},
        {"command": "follow", "drones": [0], "at": 0, "pieces": [[0] * 33], "time_scale": 1},
        {"command": "follow", "drones": [0], "at": 0, "pieces": [], "time_scale": 1},
        {"command": "lift", "drones": [0], "heights": [1e9], "duration": 1},
        {"command": "put_down", "drones": None},
        {"command": "value", "name": 3, "value": 1},
        {"command": "write", "names": "motorPowerSet.enable", "value": 1, "drones": [0]},
    ],
)
def test_the_supervisor_refuses_a_malformed_request_whatever_client_sent_it(request_):
    rig = Rig().until(Phase.MISSION)
    rig.step(requests=[request_])
    assert rig.named(EventKind.OPERATOR) == ["refused"]
    assert not rig.plan.demand.any() and not rig.supervisor.errands.pending
