"""Obstacles that move: how their clocks run, and that drones keep clear of where they really are."""

import numpy as np
import pytest

import logs
from stack.config.setup import make_setup
from stack.flight.barrier_clocks import EASE_SECONDS, Clock, clocks_at, steer, times_of
from stack.messages.topics import Plan
from stack.runners.offline import simulate
from stack.runners.replay import replay_log
from tests.stack.flight.scenes import fly, going, mission


def robot(center, motion, **keys):
    shape = {"kind": "cylinder", "radius": 0.3, "center": center, "motion": motion}
    return [{"name": "robot", "kind": "keep-out", "shape": shape} | keys]


def wound(holds, seconds=12.0):
    """Each of a supervisor's plans, with the following clock at that moment."""
    plan, rows = Plan(1), []
    plan.clock_rate = 1.0
    for now in np.arange(0, seconds, 1 / 60).tolist():
        clock = clocks_at(plan, now)[False]
        plan.clock += plan.clock_rate * (now - plan.time)
        plan.time, plan.clock_rate = now, float(not any(start <= now < end for start, end in holds))
        steer(plan, clock)
        rows.append((plan.clock, *clock))
    return np.array(rows)


@pytest.mark.parametrize("holds", [[(1, 1.2)], [(1, 2)], [(1, 5)], [(1, 2), (2.5, 2.7), (3, 6)]])
def test_the_following_clock_is_smooth_never_runs_back_and_rejoins_the_missions(holds):
    on_mission, time, rate, _ = wound(holds).T
    assert np.abs(np.diff(rate)).max() <= 1.001 / 60 / EASE_SECONDS
    assert np.diff(time) == pytest.approx((rate[1:] + rate[:-1]) / 120, abs=1e-4)
    assert (rate.min() >= 0, rate[-1]) == (True, 1.0)
    assert time[-1] == pytest.approx(on_mission[-1], abs=0.05)


def test_without_a_supervisor_one_clock_comes_to_rest_and_the_other_runs_on():
    plan = Plan(1)
    plan.time, plan.clock, plan.clock_rate, plan.clock_began = 10.0, 4.0, 1.0, 5.0
    assert clocks_at(plan, 20.0) == (Clock(4.5 + EASE_SECONDS / 2), Clock(15.0, 1.0))
    assert times_of(Plan.table(plan.buffer, 1), np.array([20.0])).ravel().tolist() == [5.5, 15.0]


@pytest.mark.parametrize(
    "fault", [None, {"kind": "operator_land"}, {"kind": "kill_process", "process": "supervisor"}]
)
def test_a_drone_close_behind_an_obstacle_does_not_fly_into_it_when_the_mission_ends(fault):
    circle = {"kind": "circle", "center": [0, 0], "period": 11.0}
    follower = {"start": [1.87, -0.7], "reference": circle}
    flown = mission(
        follower, duration=4, height=1.0, filter={"max_speed": 1.5}, barriers=robot([2.0, 0.0], circle)
    )
    summary = fly(flown, *[fault | {"at": 3.0}] if fault else ())
    assert summary["harm"] == []
    assert summary["whole_flight"]["barriers"]["robot"] > 0


def held_in_the_way(keeps_moving, log=None, **options):
    """The swarm is told to hold while the robot is still 2 m off. Returns the summary."""
    walk = {"kind": "waypoints", "points": [[2.0, 0.0]], "speed": 0.8}
    flown = mission(
        going([0.0, 0.05]), duration=9, barriers=robot([-2.0, 0.0], walk, keeps_moving=keeps_moving)
    )

    def operator(now, plan):
        return [{"command": "land" if now > plan.clock_began + 7 else "hold"}] * (plan.clock > 0.5)

    return simulate(make_setup(flown, **options), log, operator)


def test_an_obstacle_that_keeps_moving_is_avoided_through_a_hold_and_replays(tmp_path):
    assert held_in_the_way(keeps_moving=False)["barriers"]["robot"] > 1.0
    summary = held_in_the_way(keeps_moving=True, log=tmp_path / "walker.mcap")
    assert summary["ok"]
    assert 0 < summary["barriers"]["robot"] < 0.1
    assert replay_log(tmp_path / "walker.mcap")["ok"]


def test_the_verdict_and_the_simulator_know_where_it_really_was():
    summary = held_in_the_way(keeps_moving=True, filter_on=False)
    assert "keep_out" in [harm["kind"] for harm in summary["harm"]]
    assert "tumbled" in [event["name"] for event in summary["events"]]


def test_a_drone_breaks_its_speed_limit_rather_than_be_run_over():
    rush = {"kind": "waypoints", "points": [[2.5, 0.0]], "speed": 1.4}
    room = {"room": {"low": [-6, -4, 0], "high": [6, 4, 2.5]}}
    summary = fly(mission(going([0.0, 0.02]), duration=7, barriers=robot([-3.0, 0.0], rush), simulation=room))
    assert (summary["ok"], summary["barriers"]["robot"] > 0) == (True, True)
    assert "robot moves at 1.40 m/s" in summary["warnings"][0]


def test_drones_land_off_the_path_of_an_obstacle_that_keeps_moving(tmp_path):
    patrol = {"kind": "swing", "to": [2.0, 0.0], "period": 20.0}
    flown = mission(going([1.0, 0.1]), duration=0.5, barriers=robot([-2.0, 0.0], patrol, keeps_moving=True))
    assert fly(flown, log=tmp_path / "patrol.mcap")["ok"]
    assert abs(logs.load(tmp_path / "patrol.mcap")["truth"]["position"][-1, 0, 1]) > 0.5


def test_a_drone_sees_an_obstacle_set_off_that_accelerates_as_hard_as_it_can():
    swing = {"kind": "swing", "to": [1.4, 0], "period": 3.35}
    summary = fly(
        mission(going([0.62, 0]), duration=1.5, barriers=robot([0, 0], swing), filter={"max_speed": 1.1})
    )
    assert summary["barriers"]["robot"] > 0
