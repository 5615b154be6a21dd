"""The drill runner. Every bundled drill that needs no processes also runs in `mcbf regress`."""

from pathlib import Path

import pytest

from stack.config.drill import DRILLS, load_drill
from stack.config.loader import bundled_names
from stack.errors import InputError
from stack.trials.drills.refusal import refusal
from stack.trials.drills.runner import drill_setup, run_drill, run_in_turn

LAB = Path(__file__).parents[1] / "released" / "lab-1.toml"
BY_NAME = {name: load_drill(name) for name in bundled_names(DRILLS)}
OFFLINE = [name for name, drill in BY_NAME.items() if not refusal(drill, drill_setup(drill), offline=True)]
# The radio stage announces these itself when the supervisor is gone; test_supervisor.py disables them.
BY_THE_RADIO = ("supervisor-frozen", "supervisor-killed", "supervisor-stalls", "emergency-stop")
REACTING = [
    name
    for name in OFFLINE
    if name not in BY_THE_RADIO and BY_NAME[name].expect.action not in ("none", "refuse")
]


def run(drill, disabled=(), seed=1):
    return run_drill(drill, drill_setup(drill, seed, disabled=disabled), offline=True, out=None)


@pytest.mark.parametrize("name", OFFLINE)
def test_drill_passes_offline(name):
    assert run(BY_NAME[name])["notes"] == {}


@pytest.mark.parametrize("name", REACTING)
def test_drill_fails_when_its_failsafe_is_disabled(name):
    assert "action" in run(BY_NAME[name], (BY_NAME[name].expect.cause,))["notes"]


def test_without_its_failsafe_a_wrong_heading_really_goes_wrong():
    drill = BY_NAME["yaw-offset"]
    assert set(run(drill, ("wrong_response",))["notes"]) > {"action"}


def test_the_message_names_the_drone_the_cause_and_the_fix():
    message = run(BY_NAME["swapped-uris"])["message"]
    assert message.startswith("uav1: it was told to lift off, and uav2 rose")
    assert "Fix: swap their uris" in message


def own_drill(tmp_path, fault, expect):
    (tmp_path / "mine.toml").write_text(f"version = 1\n[[faults]]\nat = 0.5\n{fault}\n[expect]\n{expect}\n")
    return load_drill(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("fault", "expect", "broken"),
    [
        ('kind = "silence"', 'action = "blind_descent"\ncause = "mocap_silent"\nwithin = 0.05', {"reaction"}),
        ('kind = "silence"', 'action = "none"\ncompletes = true', {"excess", "completes"}),
        ('kind = "operator_stop"', 'action = "cut"\ncause = "emergency_stop"', {"impact", "cut_in_air"}),
        ('kind = "flicker"', 'action = "refuse"\ncause = "bodies"', {"action"}),
        ('kind = "flicker"', 'action = "none"\nmin_approach = 2.0', {"approach"}),
    ],
)
def test_each_expectation_of_a_users_drill_can_fail(tmp_path, fault, expect, broken):
    assert set(run(own_drill(tmp_path, fault, expect))["notes"]) == broken


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ('kind = "oclude"', "did you mean 'occlude'"),
        ('kind = "link_loss"\nvalue = 7', "from 0 to 1"),
        ('kind = "occlude"\ndrones = [0]', "count from 1 to 3"),
        ('kind = "kill_process"', "`process` goes with"),
    ],
)
def test_a_bad_drill_is_refused(tmp_path, fault, message):
    with pytest.raises(InputError, match=message):
        drill_setup(own_drill(tmp_path, fault, 'action = "none"'))


def why_not(drill, hardware, lab=LAB):
    return refusal(drill, drill_setup(drill, lab=lab, hardware=hardware), offline=False)


@pytest.mark.parametrize("name", ["link-lost", "radio-killed", "emergency-stop"])
def test_a_drill_that_would_drop_a_real_drone_is_refused(name):
    assert "would drop" in why_not(BY_NAME[name], "flight")
    assert why_not(BY_NAME[name], "radios") is None


def test_a_drill_that_does_not_admit_to_dropping_one_is_refused_too(tmp_path):
    drill = own_drill(tmp_path, 'kind = "link_loss"\ndrones = [2]', 'action = "none"')
    assert "would drop cf2" in why_not(drill, "flight")


def test_a_fault_that_never_strikes_fails_its_drill(tmp_path):
    drill = own_drill(tmp_path, 'kind = "tumble"', 'action = "none"\ncompletes = true')
    late = drill.model_copy(update={"faults": (drill.faults[0].model_copy(update={"at": 60.0}),)})
    assert run(late)["notes"] == {"struck": "tumble never struck: the flight was over by then"}


def test_a_lost_process_is_rehearsed_before_real_drones_meet_it(monkeypatch):
    high = BY_NAME["mocap-killed"].model_copy(update={"set": ("height=1.7",)})
    assert why_not(high, "flight") is None
    monkeypatch.setattr("stack.flight.standby.Standby.step", lambda *_: 1 / 0)
    assert "would drop" in why_not(high, "flight")


def test_a_drill_runs_in_another_mission_by_name():
    drill = load_drill("body-lost@crowd")
    assert (drill.name, drill_setup(drill).count, drill.expect) == (
        "body-lost@crowd",
        7,
        BY_NAME["body-lost"].expect,
    )


@pytest.mark.parametrize(
    ("outcome", "lab", "flown"),
    [({"interrupted": True}, None, 1), ({"ok": False}, LAB, 1), ({"ok": False}, None, 2)],
)
def test_no_drill_follows_an_interruption_or_a_real_failure(monkeypatch, outcome, lab, flown):
    started = []
    monkeypatch.setattr(
        "stack.trials.drills.runner.run_drill", lambda *_: {"ok": True, "interrupted": False} | outcome
    )
    drills = [BY_NAME["flicker"]] * 2
    setups = [drill_setup(drill, lab=lab, hardware="flight") for drill in drills]
    run_in_turn(drills, setups, True, False, None, None, lambda number, _: started.append(number))
    assert len(started) == flown


def test_a_virtual_drone_may_be_dropped_among_real_ones(tmp_path):
    mixed = tmp_path / "lab.toml"
    mixed.write_text(LAB.read_text().replace('uri = "radio://0/80/2M/E7E7E7E702"', "virtual = true"))
    assert why_not(BY_NAME["tumble"], "flight", mixed) is None
    assert "cannot be injected" in why_not(BY_NAME["tumble"], "flight")


@pytest.mark.parametrize("scale", [0.85, 1.1])
def test_a_drone_whose_body_has_another_name_is_put_down_on_that_body(scale):
    drill = BY_NAME["swapped-uris"].model_copy(
        update={"set": (f"simulation.thrust_scale=[{scale},{scale}]",)}
    )
    assert run(drill, seed=0)["notes"] == {}
