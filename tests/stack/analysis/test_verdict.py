"""Each thing that must fail a flight, from arming to rest."""

import numpy as np
import pytest

import logs
from stack.analysis.harm import HarmWatch
from stack.analysis.motions import Motions
from stack.analysis.score import Scorekeeper
from stack.config.faults import FaultSpec, Injection
from stack.config.setup import Setup, load_mission, make_setup
from stack.flight.standby import Standby
from stack.runners.offline import simulate
from tests.stack.flight.scenes import TABLE, fly, going, hardest, mission


def kinds(summary):
    assert all(harm["text"] in summary["failures"] for harm in summary["harm"])
    return {harm["kind"] for harm in summary["harm"]}


def unfiltered(flown, log=None):
    return simulate(make_setup(flown, filter_on=False), log)


HEAD_ON = mission(going([-1, 0], [1, 0]), going([1, 0], [-1, 0]), height=1.0)
INTO_TABLE = mission(going([-1.5, 0], [0, 0]), barriers=[TABLE])
INTO_WALL = mission(going([2, 0], [4, 0]))


@pytest.mark.parametrize(
    ("flown", "kind"), [(HEAD_ON, "contact"), (INTO_TABLE, "keep_out"), (INTO_WALL, "wall")]
)
def test_a_drone_that_touches_anything_falls_and_fails_the_flight(flown, kind):
    assert {kind, "hard_landing", "unfiltered"} <= kinds(unfiltered(flown))


def test_the_wall_limit_is_scored():
    summary = unfiltered(mission(going([2, 0], [2.85, 0])))
    assert kinds(summary) == {"unfiltered"}
    assert [text.split(" fell")[0] for text in summary["broken_limits"]] == ["wall clearance"]


def test_a_limit_broken_before_the_mission_fails_it():
    pushed = {"kind": "push", "at": 1.5, "duration": 0.2, "value": 1.8}
    summary = fly(mission(going([2.7, 0]), duration=1), pushed, phase="takeoff")
    assert (summary["completed"], summary["broken_limits"], kinds(summary)) == (True, [], set())
    assert "wall clearance" in summary["failures"][0]


@pytest.mark.parametrize("kind", ["operator_stop", "reboot"])
def test_a_flight_runs_until_a_falling_drone_is_down(kind):
    room = {"low": [-2, -2, 0], "high": [2, 2, 10]}
    summary = fly(mission(going([0, 0]), height=9, simulation={"room": room}), {"kind": kind, "at": 0.5})
    assert kinds(summary) == {"hard_landing", "cut_in_air" if kind == "operator_stop" else "motors_stopped"}
    assert (hardest(summary) > 5, summary["touchdown"]["d1"]["height"]) == (True, 0.015)


@pytest.mark.parametrize(
    ("height", "climb_rate", "motors_on", "falling"),
    [(0.2, -4.0, False, ["d1"]), (0.05, -4.0, False, ["d1"]), (0.2, -0.4, True, [])],
)
def test_a_contact_names_the_drone_that_fell_on_the_other(height, climb_rate, motors_on, falling):
    watch = HarmWatch(make_setup(HEAD_ON), [])
    position = np.array([[[0.145, 0, height], [0, 0, 0]], [[0.145, 0, 0.035], [0, 0, 0]]])
    first, both = np.array([[True, False]] * 2), np.ones((2, 2), bool)
    time = np.arange(2) / 240
    watch.add(
        Motions(
            time,
            time,
            position,
            position[..., 2],
            first * climb_rate,
            both,
            first & motors_on,
            ~both,
            0.0 * both,
        )
    )
    assert watch.found["contact", (0, 1)]["falling"] == falling


def test_the_radios_last_resort_lands_but_fails_the_flight(monkeypatch):
    monkeypatch.setattr(Standby, "step", lambda *_: 1 / 0)
    summary = fly(load_mission("trio"), {"kind": "kill_process", "process": "filter", "at": 1.0})
    assert (kinds(summary), hardest(summary) < 1) == ({"unfiltered"}, True)


def as_real_drones(log):
    """The same records, judged with no truth to go by."""
    flight = logs.load(log)
    stored = flight.config["setup"] | {"hardware": "flight"}
    for number, drone in enumerate(stored["lab"]["drones"]):
        drone |= {"virtual": False, "uri": f"radio://0/80/2M/E7E7E7E70{number}"}
    score = Scorekeeper(Setup.model_validate(stored))
    score.add(dict(flight.topics) | {"truth": flight["truth"][:0]})
    return score.summary(None, real_time=False)


@pytest.mark.parametrize(
    ("flown", "kind"), [(HEAD_ON, "contact"), (INTO_TABLE, "keep_out"), (INTO_WALL, "wall")]
)
def test_real_drones_are_judged_on_their_estimates(tmp_path, flown, kind):
    unfiltered(flown, tmp_path / "log.mcap")
    assert kind in kinds(as_real_drones(tmp_path / "log.mcap"))


def test_a_real_drone_that_is_cut_fails_and_one_that_lands_passes(tmp_path):
    fly(load_mission("trio"), {"kind": "operator_stop", "at": 1.0}, log=tmp_path / "cut.mcap")
    assert kinds(as_real_drones(tmp_path / "cut.mcap")) == {"cut_in_air", "hard_landing"}
    fly(load_mission("trio"), log=tmp_path / "fine.mcap")
    assert as_real_drones(tmp_path / "fine.mcap")["failures"] == []


@pytest.mark.parametrize(("late_every", "degraded"), [(4, True), (1000, False)])
def test_a_flight_with_many_late_frames_says_so(tmp_path, late_every, degraded):
    setup = make_setup(
        load_mission("hover", ["duration=1"]), injection=Injection(faults=[FaultSpec(kind="flicker")])
    )
    simulate(setup, tmp_path / "log.mcap")
    topics = {name: np.array(records) for name, records in logs.load(tmp_path / "log.mcap").topics.items()}
    topics["command0"]["done"][::late_every] += 0.01
    score = Scorekeeper(setup)
    score.add(topics)
    assert (
        score.summary(None, real_time=True)["degraded"]
        == ["25 % of the frames were answered late or not at all"] * degraded
    )


def test_a_controller_that_fails_on_most_ticks_fails_on_ideal_physics_too(tmp_path):
    source = (
        "calls = []\ndef f(time, p, v, reference):\n    calls.append(0)\n"
        "    assert time < 0.5 or len(calls) % 11 == 0\n    return reference - p"
    )
    (tmp_path / "mine.py").write_text(source)
    for physics in ("ideal", "quadrotor"):
        summary = simulate(
            make_setup(load_mission("trio", [f"control.nominal='{tmp_path}/mine.py:f'"]), physics=physics)
        )
        assert "nominal controller raised" in summary["failures"][0]


@pytest.mark.parametrize(("apart", "excused"), [(0.5, True), (0.51, False)])
def test_only_drones_on_pads_at_the_very_limit_are_given_time_to_part(apart, excused):
    watch = HarmWatch(make_setup(mission(going([0, 0], pad=[0, 0]), going([1, 0], pad=[apart, 0]))), [])
    position = np.array([[[0, 0, 0.1], [gap, 0, 0.1]] for gap in (0.505, 0.495, 0.6)])
    yes, zero = np.ones((3, 2), bool), np.zeros((3, 2))
    watch.add(Motions(np.arange(3.0), None, position, position[..., 2], zero, yes, yes, ~yes, zero))
    assert (watch.minima["distance"] > 0.5) == excused
