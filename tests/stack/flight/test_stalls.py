"""A process that stalls can come back, and what the log announces is carried out."""

import pytest

import logs
from filter import Route
from stack.flight.filter_stage import FilterStage
from stack.flight.follower import SUPERVISOR_TIMEOUT, PlanFollower
from stack.messages.topics import Plan, State
from stack.messages.vocabulary import Mode, Phase
from stack.runners.replay import replay_log
from tests.stack.flight.scenes import crowd, fly, going, mission, raised


def stall(process, duration, at=0.2):
    return {"kind": "freeze_process", "process": process, "at": at, "duration": duration}


def blown_away_after_a_stall():
    flown = mission(going([2.0, 0.0]), height=1.5, duration=8, simulation={"solid": False})
    return fly(flown, stall("supervisor", 0.6), {"kind": "push", "at": 1.0, "value": 5.0})


def test_a_fresh_plan_is_obeyed_after_a_stale_one():
    follower, plan, state = PlanFollower(), Plan(1), State(1)
    plan.armed, plan.mode[:] = 1, Mode.TRACK
    assert (follower.current(0.6, plan, state).mode[0], follower.orphaned) == (Mode.LAND, True)
    plan.time, plan.mode[:] = 0.7, Mode.CUT
    assert (follower.current(0.7, plan, state).mode[0], follower.orphaned) == (Mode.CUT, False)


def test_a_cut_after_a_stall_is_carried_out():
    summary = blown_away_after_a_stall()
    cut = next(event["time"] for event in summary["events"] if event["name"] == "flyaway")
    assert summary["whole_flight"]["motors_off_at"] == pytest.approx(cut, abs=0.03)
    assert "not_carried_out" not in [harm["kind"] for harm in summary["harm"]]


def test_the_verdict_notices_an_action_that_is_not_carried_out(monkeypatch):
    current = PlanFollower.current
    monkeypatch.setattr(PlanFollower, "current", lambda self, *given: self._own or current(self, *given))
    assert "d1 did not carry out the cut that flyaway announced" in blown_away_after_a_stall()["failures"]


@pytest.mark.parametrize("duration", [0.4, SUPERVISOR_TIMEOUT - 0.02, SUPERVISOR_TIMEOUT, 0.52])
def test_whenever_a_stage_may_have_begun_to_land_the_supervisor_lands_too(duration):
    summary = fly(crowd(3, duration=2), stall("supervisor", duration))
    assert (summary["completed"], summary["harm"]) == (duration == 0.4, [])
    assert set(raised(summary)) == (set() if duration == 0.4 else {"supervisor_lost"})


@pytest.mark.parametrize("process", ["mocap", "filter", "altitude", "radio0"])
def test_a_crowd_flies_on_after_a_brief_stall_and_the_flight_replays(process, tmp_path):
    summary = fly(crowd(duration=3), stall(process, 0.08, at=1.5), log=tmp_path / "stall.mcap")
    assert summary["ok"]
    topic = {"mocap": "state", "filter": "planar", "altitude": "vertical", "radio0": "command0"}[process]
    times = logs.load(tmp_path / "stall.mcap")[topic]["time"]
    assert (times[1:] - times[:-1]).max() == pytest.approx(0.08, abs=0.03)
    assert replay_log(tmp_path / "stall.mcap")["ok"]


def test_a_stop_of_the_filter_is_reported_outside_the_mission_too(monkeypatch):
    step, stopped = FilterStage.step, []

    def stopping(self, now, state, plan, *others):
        out = step(self, now, state, plan, *others)
        if plan.phase == Phase.LAND and len(stopped) < 5:
            out.route = Route.STOP
            stopped.append(now)
        return out

    monkeypatch.setattr(FilterStage, "step", stopping)
    summary = fly(mission(going([0.0, 0.0]), duration=0.2))
    assert (summary["safe_stops"], "on 5 ticks" in summary["degraded"][0]) == (5, True)
