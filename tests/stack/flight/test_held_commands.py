"""A drone whose link fails holds its last command: which one that is, that it is mild, and what comes after."""

import numpy as np
import pytest

from stack.config.setup import make_setup
from stack.flight.altitude_stage import AltitudeStage
from stack.flight.filter_stage import FilterStage
from stack.flight.sent_commands import SentCommands
from stack.messages.topics import Command, Plan, Planar, State, Telemetry, Vertical, Wish
from stack.messages.vocabulary import Mode
from tests.stack.flight.scenes import fly, going, hardest, mission

STRONG = {"airframes": ["brushless"]}


def filtered(position, velocity, mode=Mode.GOAL, ground=0.0, unacknowledged=0.0):
    """The safe accelerations of strong drones that want to stay where they are."""
    count = len(position)
    starts = (going([index, 0.0, 1.0]) for index in range(count))
    stage = FilterStage(
        make_setup(mission(*starts, simulation=STRONG, filter={"max_speed": 2.0})), lambda: 0.0
    )
    state, plan, vertical = State(count), Plan(count), Vertical(count)
    state.position[:], state.velocity[:], state.unacknowledged[:] = position, velocity, unacknowledged
    plan.mode[:], plan.goal[:], plan.ground[:], plan.probe_start[:] = mode, position, ground, np.inf
    plan.priority, plan.seq, vertical.hover_scale[:] = -1, 1, 1.0
    return stage.step(0.0, state, plan, vertical, Wish(count)).u


def test_the_held_setpoint_is_the_last_one_sent_before_the_acknowledgement():
    sent, command, telemetry = SentCommands(1), Command(1), Telemetry(1)
    for time, asked, went in ((1.00, 1.0, 1), (1.01, 2.0, 0), (1.02, 3.0, 1)):
        command.time, command.asked[:], command.lead[:], command.sent[:] = time, asked, 0.25, went
        sent.note(command)
    telemetry.acknowledged_at[:] = 1.015
    sent.fill_held(telemetry)
    assert telemetry.held.tolist() == [[1.25] * 3]


def test_after_a_lost_link_it_brakes_with_the_tilt_that_is_in_reserve():
    usual, shaken = (filtered([(2.3, 0, 1)], [(1.5, 0, 0)], unacknowledged=lost)[0, 0] for lost in (0.0, 0.3))
    assert (usual, shaken) == pytest.approx((-2.5, -3.37), abs=0.02)


def test_a_strong_drone_is_not_given_its_whole_thrust():
    assert filtered([(0, 0, 1)], [(0, 0, -1.5)])[0, 2] < 3.2


@pytest.mark.parametrize(
    ("height", "climb_rate", "accel"), [(3.0, 0.0, -2.0), (0.6, 0.0, -1.2), (0.6, -0.5, -0.7)]
)
def test_a_descent_speeds_up_the_more_gently_the_nearer_the_floor_is(height, climb_rate, accel):
    state, plan, planar = State(1), Plan(1), Planar(1)
    state.position[0, 2], state.velocity[0, 2], plan.mode[:], planar.sink[:] = (
        height,
        climb_rate,
        Mode.BLIND,
        1.8,
    )
    stage = AltitudeStage(make_setup(mission(going([0.0, 0.0]))))
    assert stage.step(0.0, state, plan, planar).accel[0] == pytest.approx(accel)


def test_a_drone_that_follows_another_down_allows_for_its_touchdown():
    stack, sinking = [(0.33, 0, 1.9), (0, 0, 1.15)], [(0, 0, -0.35)] * 2
    in_the_air, about_to_land = (
        filtered(stack, sinking, Mode.LAND, ground=(0, ground)) for ground in (0.7, 1.0)
    )
    assert np.linalg.norm(about_to_land[0] - in_the_air[0]) > 0.3
    assert about_to_land[0, 2] > in_the_air[0, 2]


@pytest.mark.parametrize("at", [0.2, 0.5, 0.9])
def test_a_link_that_turns_slow_in_the_take_off_lands_softly(at):
    summary = fly(
        mission(going([0.0, 0.0])), {"kind": "link_delay", "at": at, "value": 0.25}, phase="takeoff"
    )
    assert (summary["harm"], hardest(summary) < 1.0) == ([], True)
