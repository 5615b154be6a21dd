"""The script client, against made-up records and an inbox of the test's own."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from stack.client import Swarm, SwarmError
from stack.messages.live_run import new_run
from stack.messages.vocabulary import Phase
from tests.stack.dashboard_rig import PATIENCE, private_registry, staged, until


@pytest.fixture
def stage():
    with staged(3) as stage:
        stage.play()
        yield stage


def commands(stage):
    return [request for request in stage.inbox.drain() if request["command"] != "heartbeat"]


def test_a_snapshot_is_frozen_and_reading_sends_nothing(stage):
    stage.state.velocity[1], stage.state.age[2] = (0.1, 0.2, 0), np.inf
    stage.play()
    with Swarm() as swarm:
        seen, before = swarm.wait_for("mission", timeout=0), stage.state.position.copy()
        stage.state.position[:] += 1
        stage.play()
        assert swarm.names == ("cf1", "cf2", "cf3")
        assert swarm.state().positions[0] == pytest.approx(before[0] + 1)
    assert (seen.phase, seen.time, seen.priority, seen.modes) == ("mission", 4.2, "cf1", ("track",) * 3)
    assert seen.positions[:2] == pytest.approx(before[:2]) and list(seen.velocities[1]) == [0.1, 0.2, 0]
    assert np.isnan(seen.positions[2]).all()
    with pytest.raises(dataclasses.FrozenInstanceError):
        seen.phase = "hold"
    with pytest.raises(ValueError, match="read-only"):
        seen.positions[0, 0] = 0
    assert stage.inbox.drain() == []


def test_each_call_sends_its_request(stage):
    with Swarm() as swarm:
        for call, arguments, expected in [
            (
                swarm.set_goal,
                ("cf2", np.float32([1, 2])),
                {"command": "goal", "drone": 1, "position": [1, 2]},
            ),
            (
                swarm.set_velocity,
                ("cf3", (0, 0, 1)),
                {"command": "velocity", "drone": 2, "velocity": [0, 0, 1]},
            ),
            (swarm.set_priority, ("cf1",), {"command": "priority", "drone": 0}),
            (swarm.set_priority, (None,), {"command": "priority", "drone": -1}),
            (swarm.hold, (), {"command": "hold"}),
            (swarm.resume, (), {"command": "resume"}),
            (swarm.land, (), {"command": "land", "wait": False}),
            (swarm.land, (True,), {"command": "land", "wait": True}),
            (swarm.takeoff, (), {"command": "takeoff"}),
            (swarm.close, (), {"command": "detach"}),
        ]:
            call(*arguments)
            assert commands(stage) == [expected | {"script": True}]
    with pytest.raises(SwarmError, match="closed"):
        swarm.hold()
    assert stage.inbox.drain() == []


def test_heartbeats_run_from_the_first_command_to_the_goodbye(stage):
    heard = []
    with Swarm() as swarm:
        swarm.hold()
        until(lambda: heard.extend(stage.inbox.drain()) or len(heard) >= 3)
    heard += stage.inbox.drain()
    assert heard[1:3] == [{"command": "heartbeat", "script": True}] * 2
    assert heard[-1]["command"] == "detach"


@pytest.mark.parametrize(
    "value",
    [
        [np.nan, 0],
        [0, np.inf],
        [1],
        [1, 2, 3, 4],
        [[1, 2]],
        [1, [2]],
        3,
        None,
        "12",
        ["1", "2"],
        [1j, 0],
        [1e7, 0],
    ],
)
def test_bad_vectors_are_refused_and_never_sent(stage, value):
    with Swarm() as swarm:
        for call in (swarm.set_goal, swarm.set_velocity):
            with pytest.raises(ValueError, match="2 or 3 finite numbers"):
                call("cf1", value)
    assert stage.inbox.drain() == []


def test_wrong_names_list_the_right_ones(stage):
    with Swarm() as swarm:
        with pytest.raises(ValueError, match="cf1, cf2, cf3"):
            swarm.set_goal(0, [0, 0])
        with pytest.raises(ValueError, match="takeoff, transit, mission"):
            swarm.wait_for("flying")


def test_steering_and_waiting_outside_the_mission(stage):
    stage.publish("plan", phase=Phase.LAND)
    with Swarm() as swarm:
        with pytest.raises(SwarmError, match="this is land"):
            swarm.set_goal("cf1", [0, 0])
        with pytest.raises(TimeoutError, match="still land"):
            swarm.wait_for("mission", timeout=0.02)
        stage.run.finish()
        with pytest.raises(SwarmError, match="ended before"):
            swarm.wait_for("landed")
        stage.publish("plan", phase=Phase.LANDED)
        stage.publish("plan", phase=Phase.DONE)
        assert swarm.wait_for("landed").phase == "done"


def test_a_run_that_never_flew_has_not_landed(stage):
    for phase in (Phase.PREFLIGHT, Phase.DONE):
        stage.publish("plan", phase=phase)
    with Swarm() as swarm, pytest.raises(SwarmError, match="ended before"):
        swarm.wait_for("landed")


def test_the_stop_needs_no_supervisor(stage):
    stage.inbox.close()
    with Swarm() as swarm:
        with pytest.raises(SwarmError, match="does not answer"):
            swarm.land()
        swarm.emergency_stop()
    assert stage.run.stopped


def test_no_stack_or_several(stage):
    with private_registry(), pytest.raises(SwarmError, match="no stack is running"):
        Swarm(timeout=0.01)
    with new_run(stage.run.manifest | {"names": ["solo"]}, {}) as other:
        with pytest.raises(SwarmError, match=r"several stacks.*run="):
            Swarm()
        assert Swarm(other.id).names == ("solo",)


def test_it_works_from_a_folder_that_shadows_our_other_packages(stage, tmp_path):
    for name in ("sim", "filter", "logs", "radio", "estimation"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('shadowed')")
    (tmp_path / "fly.py").write_text(
        "import sys\nfrom stack.client import Swarm\nSwarm().set_goal('cf1', [1, 1])\n"
        "assert not {'numba', 'rich', 'pydantic', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "fly.py"], cwd=tmp_path, check=True, timeout=PATIENCE)
    assert [request["command"] for request in commands(stage)] == ["goal"]
