"""Whole flights in the deterministic simulation."""

import numpy as np
import pytest

import logs
from stack.config.faults import FaultSpec, Injection
from stack.config.setup import load_mission, make_setup
from stack.errors import InputError
from stack.messages.vocabulary import Mode, Phase
from stack.runners.offline import simulate
from stack.runners.warmup import warm_up


def fly(mission, *overrides, log=None, operator=None, **options):
    return simulate(make_setup(load_mission(mission, overrides), **options), log, operator)


def named(summary, kind):
    return [event["name"] for event in summary["events"] if event["kind"] == kind]


def test_the_paper_holds_on_single_integrators(tmp_path):
    summary = fly("paper", physics="ideal", log=tmp_path / "log.mcap")
    assert (summary["ok"], summary["ticks"], summary["fallbacks"]) == (True, 2400, 0)
    assert 0.099 <= summary["min_lambda2"] < 0.102
    assert 0.5 <= summary["min_distance"] < 0.53

    # The summary is checked against the paper's formulas, written out again.
    position = logs.load(tmp_path / "log.mcap")["truth"]["position"]
    squares = ((position[:, :, None] - position[:, None]) ** 2).sum(-1)
    weights = np.where(squares < 1.3**2, np.exp((1 - squares / 1.3**2) ** 2) - 1, 0) * (1 - np.eye(5))
    laplacians = weights.sum(-1)[..., None] * np.eye(5) - weights
    assert summary["min_lambda2"] == pytest.approx(np.linalg.eigvalsh(laplacians)[:, 1].min())
    assert summary["min_distance"] == pytest.approx(np.sqrt((squares + 9 * np.eye(5)).min()))


def test_the_papers_cascade_passes_its_thresholds_but_not_its_limits_on_quadrotors():
    summary = fly("paper")
    assert summary["ok"]
    assert 0.05 < summary["min_lambda2"] < 0.1
    assert named(summary, "phase") == [
        "preflight",
        "arm",
        "takeoff",
        "transit",
        "mission",
        "land",
        "landed",
        "done",
    ]
    assert all(end["impact_speed"] < 0.5 and not end["motors_on"] for end in summary["touchdown"].values())


@pytest.mark.parametrize("physics", ["ideal", "quadrotor"])
def test_without_the_filter_the_swarm_disconnects(physics):
    summary = fly("paper", physics=physics, filter_on=False)
    assert not summary["ok"]
    assert summary["min_lambda2"] < 1e-9


@pytest.mark.parametrize(
    "conditions",
    [
        ("tilt_gain=[0.7,0.7]", "link_delay=[0.04,0.04]", "thrust_scale=[0.85,0.85]", "radio_rate_hz=60"),
        ("tilt_gain=[1.3,1.3]", "link_delay=[0.04,0.04]", "radio_rate_hz=60"),
        ("tilt_gain=[1.3,1.3]", "link_delay=[0.01,0.01]", "thrust_scale=[1.1,1.1]"),
        ("shared_dongle=true",),
    ],
)
def test_connectivity_holds_its_limits_in_the_corners(conditions):
    summary = fly("connectivity", *(f"simulation.{condition}" for condition in conditions), seed=1)
    assert (summary["failures"], named(summary, "fault"), summary["fallbacks"]) == ([], [], 0)
    assert summary["min_lambda2"] >= 0.1
    assert summary["min_distance"] >= 0.5
    assert summary["tracking_rms"]["uav1"] < 0.1
    assert summary["command_step"]["rms"] < 0.05  # m/s², or 0.3° of tilt


def test_the_median_flight_comes_near_its_limit():
    assert sorted(fly("connectivity", seed=seed)["min_lambda2"] for seed in range(5))[2] < 0.14


@pytest.mark.parametrize("seed", [10, 18])
def test_drones_in_file_with_unlike_lags_keep_their_spacing(seed):
    assert fly("swap", seed=seed)["min_distance"] > 0.51


@pytest.mark.parametrize("seed", range(3))
def test_hover_is_within_two_centimetres(seed):
    assert 0 < fly("hover", seed=seed)["tracking_rms"]["uav1"] < 0.02


def test_the_same_seed_gives_the_same_flight():
    first, again, other = (fly("trio", seed=seed) | {"solve_us": None} for seed in (3, 3, 4))
    assert first == again
    assert first["min_distance"] != other["min_distance"]


def test_a_start_outside_the_safe_set_is_refused():
    with pytest.raises(InputError, match="λ₂ at the start"):
        fly("trio", "connectivity.range=0.9", physics="ideal")
    summary = fly("trio", "filter.radius=0.5")
    assert "start" in named(summary, "check_failed")
    assert "arm" not in named(summary, "phase")


def test_a_priority_drone_that_meets_a_wall_gives_way():
    summary = fly("trio", "simulation.room={low=[-1,-1,0],high=[0.9,1,2]}")
    assert summary["ok"]
    assert list(summary["gave_way"]) == ["priority"]
    assert 0 <= summary["min_wall_clearance"] < 0.05


class Script:
    """Sends each request once its condition holds, in order."""

    def __init__(self, *steps):
        self.steps, self.plans = list(steps), []

    def __call__(self, now, plan):
        self.plans.append(plan.copy())
        return [self.steps.pop(0)[1]] if self.steps and self.steps[0][0](plan) else []


def test_steer_land_and_take_off_again(tmp_path):
    script = Script(
        (lambda plan: plan.clock > 0.5, {"command": "goal", "drone": 0, "position": [-0.3, 0.45]}),
        (lambda plan: plan.clock > 5, {"command": "land", "wait": True}),
        (lambda plan: plan.phase == Phase.LANDED and plan.time > 20, {"command": "takeoff"}),
        (lambda plan: plan.phase == Phase.MISSION and plan.clock > 1, {"command": "quit"}),
    )
    summary = fly("trio", operator=script, log=tmp_path / "log.mcap")
    assert (summary["failures"], named(summary, "phase").count("mission")) == ([], 2)
    # It was sent to another drone's place, and the filter made room.
    assert 0.5 <= summary["min_distance"] < 0.6
    truth = logs.load(tmp_path / "log.mcap")["truth"]
    steered = next(plan.time for plan in script.plans if plan.clock > 4.9)
    assert truth["position"][truth["time"].searchsorted(steered), 0, :2] == pytest.approx(
        [-0.3, 0.45], abs=0.05
    )


def test_a_dead_script_holds_the_swarm_and_then_lands_it():
    request = {"command": "velocity", "drone": 0, "velocity": [0.2, 0], "script": True}
    script = Script((lambda plan: plan.clock > 0.2, request))
    summary = fly("trio", operator=script)
    assert named(summary, "fault") == ["script_lost", "hold_expired"]
    assert all((plan.mode == Mode.GOAL).all() for plan in script.plans if plan.phase == Phase.HOLD)


@pytest.mark.parametrize(
    "request_",
    [
        {"command": "goal", "drone": 7, "position": [0, 0]},
        {"command": "goal", "drone": 0, "position": [float("nan"), 0]},
        {"command": "velocity", "drone": 0, "velocity": "fast"},
        {"command": "priority"},
    ],
)
def test_a_malformed_request_is_refused_and_the_flight_goes_on(request_):
    summary = fly("trio", "duration=0.5", operator=Script((lambda plan: plan.clock > 0.1, request_)))
    assert (summary["ok"], named(summary, "operator")) == (True, ["refused"])


def test_losing_the_relay_lands_the_rest(tmp_path):
    chain = "".join(f'[[drones]]\nname = "d{i}"\nstart = [{0.9 * i - 0.9}, 0]\n' for i in range(3))
    (tmp_path / "chain.toml").write_text(f"version = 1\nduration = 5\n[connectivity]\nrange = 1.3\n{chain}")
    injection = Injection(faults=(FaultSpec(kind="occlude", at=0.5, drones=(2,)),))
    summary = fly(tmp_path / "chain.toml", injection=injection)
    assert named(summary, "fault")[-2:] == ["body_lost", "swarm_disconnected"]
    assert all(end["impact_speed"] < 1 for end in summary["touchdown"].values())


def plugin(tmp_path, body):
    (tmp_path / "mine.py").write_text(f"def wish(time, position, velocity, reference):\n    {body}\n")
    return f"control.nominal='{tmp_path}/mine.py:wish'"


def test_a_users_nominal_controller_flies_behind_the_filter(tmp_path):
    summary = fly("trio", plugin(tmp_path, "return -position"))
    assert summary["ok"]
    assert 0.5 <= summary["min_distance"] < 0.6


@pytest.mark.parametrize(
    "failure", ["1 / 0", "position * float('nan')", "[1, 2, 3]", "__import__('sys').exit()"]
)
def test_a_users_controller_that_fails_in_flight_ends_in_a_landing(tmp_path, failure):
    summary = fly("trio", plugin(tmp_path, f"return -position if time < 1 else {failure}"))
    assert named(summary, "fault") == ["filter_failed"]
    assert "nominal controller" in summary["failures"][0]
    assert all(end["impact_speed"] < 0.6 for end in summary["touchdown"].values())


def test_a_users_controller_that_fails_at_once_is_refused_on_the_floor(tmp_path):
    with pytest.raises(InputError, match="ZeroDivisionError"):
        warm_up(make_setup(load_mission("trio", [plugin(tmp_path, "return 1 / 0")])))
