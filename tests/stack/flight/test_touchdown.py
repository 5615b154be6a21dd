"""What stops a landing drone's motors, and how much room an unseen one is given, on a fake clock."""

import numpy as np
import pytest

from stack.config.setup import load_mission, make_setup
from stack.flight.altitude_stage import AltitudeStage
from stack.flight.filter_stage import FilterStage
from stack.messages.topics import Plan, Planar, State, Vertical, Wish
from stack.messages.vocabulary import Mode, Touchdown
from tests.stack.flight.scenes import TABLE, going, mission


def land(seconds, height, climb_rate, stand_in=0, **fields):
    """The verdict on a drone that is told to sink at 0.35 m/s, and shows this state all the while."""
    stage, state, plan, planar = (
        AltitudeStage(make_setup(load_mission("hover"))),
        State(1),
        Plan(1),
        Planar(1),
    )
    plan.mode[:], planar.sink[:], state.upright[:] = Mode.LAND, 0.35, 1.0
    plan.stand_in[:] = stand_in
    state.position[0, 2], state.velocity[0, 2] = height, climb_rate
    for name, value in fields.items():
        getattr(state, name)[:] = value
    for tick in range(round(240 * seconds)):
        state.arrival = plan.time = tick / 240
        stage.step(state.arrival, state, plan, planar)
    return stage.out.landed[0]


@pytest.mark.parametrize(
    ("seconds", "height", "climb_rate", "fields", "verdict"),
    [
        (0.1, 0.01, 0.0, {}, Touchdown.FELT),
        (0.1, 0.01, 0.0, {"stand_in": 2}, Touchdown.NONE),  # that body is another drone's
        (0.1, -0.1, -0.35, {}, Touchdown.NONE),  # its pad was higher than this floor
        (5.0, -0.5, -0.35, {"uncertainty": 1.0}, Touchdown.NONE),  # an estimate is no evidence
        (0.1, 0.3, 0.0, {"uncertainty": 0.1, "struck": 1}, Touchdown.FELT),
        (0.1, 1.5, 0.0, {"uncertainty": 1.0, "struck": 1}, Touchdown.NONE),
        (0.1, 0.0, -0.35, {"uncertainty": 0.1, "carried": 0.3}, Touchdown.FELT),
        (0.1, 0.4, -0.35, {"uncertainty": 0.1, "carried": 0.3}, Touchdown.NONE),
        (0.1, 0.4, -0.35, {"uncertainty": 0.1, "carried": 0.7}, Touchdown.FELT),
        (0.5, 0.4, 0.0, {}, Touchdown.NONE),
        (3.0, 0.4, 0.0, {}, Touchdown.FELT),  # it stands on something
        (1.4, -0.2, -0.35, {"uncertainty": 0.2, "unheard": 1.0}, Touchdown.NONE),
        (1.6, -0.2, -0.35, {"uncertainty": 0.2, "unheard": 1.0}, Touchdown.PRESUMED),
    ],
)
def test_motors_stop_on_evidence_of_contact(seconds, height, climb_rate, fields, verdict):
    assert land(seconds, height, climb_rate, **fields) == verdict


@pytest.mark.parametrize(
    ("position", "away"),
    [((0.9, -0.58, 1.2), (0, 1)), ((2.68, 0.0, 1.2), (-1, 0)), ((1.35, 1.12, 1.2), (0, 1))],
    ids=["another drone", "a wall", "an obstacle"],
)
def test_an_unseen_drone_is_given_room_by_its_uncertainty(position, away):
    setup, pushes = make_setup(load_mission("crowd")), []
    for uncertainty in (0.0, 0.1):
        state, plan, vertical = State(7), Plan(7), Vertical(7)
        state.position[:] = [position, (0.9, -1.15, 1.2), *((-2, y, 1.0) for y in range(-2, 3))]
        state.uncertainty[0], vertical.hover_scale[:] = uncertainty, 1.0
        plan.mode[:], plan.goal[:], plan.probe_start[:], plan.priority = Mode.GOAL, state.position, np.inf, -1
        pushes.append(
            FilterStage(setup, lambda: 0.0).step(0.0, state, plan, vertical, Wish(7)).u[0, :2] @ away
        )
    assert (pushes[0], pushes[1] > 0.3) == (pytest.approx(0, abs=1e-6), True)


@pytest.mark.parametrize(
    ("position", "fields", "sinks"),
    [
        ((1.35, 0.4, 1.5), {"age": 3.0, "uncertainty": 0.3}, False),
        ((1.35, 0.4, 1.5), {"age": 6.0, "uncertainty": 1.7}, True),
        ((-2.0, 0.0, 0.3), {"velocity": (0.7, 0, 0)}, False),
        ((-2.0, 0.0, 0.3), {"velocity": (0.7, 0, 0), "yaw_rate": 7.0}, True),
    ],
    ids=["blind over a table", "long blind over a table", "sliding", "sliding and spinning"],
)
def test_a_drone_that_cannot_be_steered_does_not_wait_for_a_good_landing(position, fields, sinks):
    table = TABLE | {"shape": TABLE["shape"] | {"center": [1.35, 0.4, 0.4]}}
    setup = make_setup(mission(going([0.0, -2.0, 1.0]), barriers=[table]))
    state, plan, vertical = State(1), Plan(1), Vertical(1)
    state.position[0], vertical.hover_scale[:], plan.mode[:], plan.priority, plan.seq = (
        position,
        1,
        Mode.LAND,
        -1,
        1,
    )
    for name, value in fields.items():
        getattr(state, name)[:] = value
    assert (FilterStage(setup, lambda: 0.0).step(0.0, state, plan, vertical, Wish(1)).sink[0] > 0) == sinks
