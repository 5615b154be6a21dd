"""The real processes. These assert what happens, never how fast."""

import csv
import json
import os
import resource
import signal
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import tomli_w

import logs
from stack.config.drill import DRILLS, load_drill
from stack.config.loader import bundled_names
from stack.config.setup import MISSIONS
from stack.messages.segment import SHM
from stack.messages.topics import Truth
from stack.runners.injection import layer_of
from tests.stack.flight_rig import (
    PATIENCE,
    attach_in_mission,
    group_lives,
    landed_softly,
    mcbf,
    mcbf_json,
    newest,
    started,
    until,
)

pytestmark = pytest.mark.realtime

LONG_HOVER = ("run", "hover", "--json", "--set", "duration=200")
ONLINE = [
    n for n in bundled_names(DRILLS) if any(layer_of(f) in ("wire", "process") for f in load_drill(n).faults)
]


def summary_of(process):
    return json.loads(process.communicate(timeout=PATIENCE)[0])


def leftovers(run):
    return list(SHM.glob(f"mcbf-{run.id}-*"))


def test_the_papers_mission_flies_through_separate_processes_and_replays(tmp_path):
    with started("run", "paper", "--headless", "--json", cwd=tmp_path) as process:
        run = attach_in_mission(process)
        pids = run.note("pids")
        summary = summary_of(process)
        assert not group_lives(process.pid)
    assert {"mocap", "filter", "altitude", "radio0", "recorder", "physics", "supervisor"} < set(pids)
    assert len(set(pids.values())) == len(pids)
    assert (process.returncode, summary["failures"], leftovers(run)) == (0, [], [])
    assert summary["min_lambda2"] > 0.05
    assert summary["min_distance"] > 0.45
    assert 0 < summary["latency_us"]["p50"] <= summary["latency_us"]["max"]
    assert landed_softly(run)

    status, replayed = mcbf_json("replay", summary["log"], cwd=tmp_path)
    assert status == 0
    assert replayed["stages"]["command0"]["records"] > summary["ticks"] / 2
    assert mcbf("export", summary["log"], "--csv", "flight.csv", cwd=tmp_path).returncode == 0
    with (tmp_path / "flight.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["phase"] == "mission"]
    assert max(abs(float(row["x"]) - float(row["true_x"])) for row in rows) < 0.1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_ctrl_c_or_a_closed_terminal_lands(tmp_path, number):
    with started(*LONG_HOVER, cwd=tmp_path) as process:
        run = attach_in_mission(process)
        os.killpg(process.pid, number)
        summary = summary_of(process)
    assert (process.returncode, summary["completed"], leftovers(run)) == (1, False, [])
    assert landed_softly(run)


@pytest.mark.parametrize("victims", [["launcher"], ["launcher", "supervisor", "mocap", "filter", "altitude"]])
def test_whatever_is_killed_the_radio_lands_and_the_rest_ends(tmp_path, victims):
    with started(*LONG_HOVER, cwd=tmp_path) as process:
        run = attach_in_mission(process)
        pids = run.note("pids")
        for victim in victims:
            os.kill(pids[victim], signal.SIGKILL)
        until(lambda: not group_lives(process.pid))
    assert landed_softly(run)
    assert leftovers(run) == []


def test_after_kill_9_of_everything_the_log_opens_and_the_next_start_cleans_up(tmp_path):
    with started(*LONG_HOVER, cwd=tmp_path) as process:
        run = attach_in_mission(process)
        (log,) = tmp_path.glob("runs/*.mcap")
        until(lambda: logs.load(log)["plan"]["on_mission"].any())
        os.killpg(process.pid, signal.SIGKILL)
        until(lambda: not group_lives(process.pid))
    assert leftovers(run)
    flight = logs.load(log)
    assert not flight.complete
    assert flight["state"]["seq"].tolist() == list(range(1, len(flight["state"]) + 1))
    assert mcbf("drill", "flat-battery", cwd=tmp_path).returncode == 0
    assert leftovers(run) == []


def test_the_emergency_stop_works_from_another_terminal_without_the_supervisor(tmp_path):
    with started(*LONG_HOVER, cwd=tmp_path) as process:
        run = attach_in_mission(process)
        os.kill(run.note("pids")["supervisor"], signal.SIGSTOP)
        assert mcbf("stop", cwd=tmp_path).returncode == 0
        summary = summary_of(process)
    assert "emergency_stop" in [event["name"] for event in summary["events"]]
    assert not newest(run, "truth", Truth).motors_on.any()


@pytest.mark.slow
def test_a_full_disk_does_not_endanger_the_flight(tmp_path):
    with started("run", "hover", "--json", "--set", "duration=2", cwd=tmp_path) as process:
        run = attach_in_mission(process)
        resource.prlimit(run.note("pids")["recorder"], resource.RLIMIT_FSIZE, (1, 1))
        summary = summary_of(process)
    assert summary["ok"]
    assert "recorder_lost" in [event["name"] for event in summary["events"]]
    assert any("log is cut off" in note and "could not be written" in note for note in summary["degraded"])


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--let-cpu-idle",)])
def test_idle_loops_keep_the_control_cores_awake_unless_that_is_turned_off(tmp_path, flags):
    with started("run", "hover", "--json", "--set", "duration=1", *flags, cwd=tmp_path) as process:
        run = attach_in_mission(process)
        pids = run.note("pids")
        loops = [pid for name, pid in pids.items() if name.startswith("awake")]
        if not (flags or run.unscheduled):
            assert {os.sched_getscheduler(pid) for pid in loops} == {os.SCHED_IDLE}
            assert set().union(*map(os.sched_getaffinity, loops)) >= os.sched_getaffinity(pids["filter"])
        assert bool(loops) != bool(flags)
        assert summary_of(process)["ok"]
        assert not group_lives(process.pid)


@pytest.mark.slow
def test_blas_gets_one_thread_even_if_numpy_was_imported_first(tmp_path):
    program = """
import numpy, threadpoolctl
threadpoolctl.threadpool_limits(2)
from stack.config.setup import load_mission, make_setup
from stack.runners.realtime.launcher import fly
seen = set()
def look(*_):
    seen.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
fly(make_setup(load_mission("hover"), check_only=True), None, "none", look)
print(seen)
"""
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).strip() == "{1}"


def broken_expectations(document):
    """A busy machine may miss a reaction bound; `mcbf drill` reports that, and a test must not."""
    return {
        key: note for drill in document["drills"] for key, note in drill["notes"].items() if key != "reaction"
    }


# Other tests already kill the supervisor, lose the recorder and speak NatNet 4.2.
@pytest.mark.parametrize(
    "name",
    sorted(set(ONLINE) - {"supervisor-killed", "recorder-killed", "natnet-4-2"} | {"mocap-killed@crowd"}),
)
@pytest.mark.slow
def test_drill_through_the_real_processes(tmp_path, name):
    assert broken_expectations(mcbf_json("drill", name, cwd=tmp_path)[1]) == {}


@pytest.fixture
def lab(tmp_path):
    """A simulated lab, started on its own, as the hardware."""
    with started("simlab", "trio", "--out", "lab.toml", cwd=tmp_path) as server:
        assert "Serving" in server.stdout.readline()
        yield tmp_path / "lab.toml"


def test_check_passes_and_names_what_is_wrong(lab):
    status, document = mcbf_json("check", "trio", "--lab", lab, cwd=lab.parent)
    assert (status, len(document["checks"])) == (0, 12)
    (lab.parent / "upper.toml").write_text(lab.read_text().replace('"uav', '"UAV'))
    (lab.parent / "z-up.toml").write_text(lab.read_text().replace('"y"', '"z"'))
    for wrong, expected in [("upper.toml", "did you mean 'uav2'"), ("z-up.toml", "mocap.up_axis")]:
        status, document = mcbf_json("check", "trio", "--lab", wrong, cwd=lab.parent)
        assert status == 1
        assert expected in " ".join(check["detail"] for check in document["checks"] if not check["ok"])


def test_real_motors_need_a_confirmation_and_a_second_stack_is_refused(lab):
    unconfirmed = mcbf("run", "trio", "--lab", lab, cwd=lab.parent)
    assert (unconfirmed.returncode, "--yes" in unconfirmed.stderr) == (2, True)
    with started(
        "run", "trio", "--lab", lab, "--yes", "--json", "--set", "duration=200", cwd=lab.parent
    ) as first:
        attach_in_mission(first)
        second = mcbf("run", "trio", "--lab", lab, "--yes", cwd=lab.parent)
        assert (second.returncode, "in use by another" in second.stderr) == (2, True)
        assert mcbf("land", cwd=lab.parent).returncode == 0
        assert summary_of(first)["broken_limits"] == []


def test_bench_drills_never_turn_a_real_motor(lab):
    _, document = mcbf_json("drill", "link-burst", "--lab", lab, "--real", "radios", cwd=lab.parent)
    assert broken_expectations(document) == {}
    _, document = mcbf_json("drill", "body-lost", "--lab", lab, "--real", "mocap", cwd=lab.parent)
    assert broken_expectations(document) == {}
    flight = logs.load(lab.parent / document["drills"][0]["log"])
    assert flight["command0"]["setpoint"][..., 3].max() > 30000  # what a flight would have sent
    assert flight["mocap"]["position"][..., 2].max() < 0.03  # and the "hardware" never left the floor


@pytest.mark.slow
def test_real_and_virtual_drones_fly_in_one_swarm(lab):
    document = tomllib.loads(lab.read_text())
    document["drones"][2] = {"name": "ghost", "virtual": True}
    (lab.parent / "mission.toml").write_text((MISSIONS / "trio.toml").read_text().replace("uav3", "ghost"))
    (lab.parent / "mixed.toml").write_text(tomli_w.dumps(document))
    drill = (
        (DRILLS / "body-lost.toml")
        .read_text()
        .replace("version = 1", 'version = 1\nmission = "mission.toml"')
    )
    (lab.parent / "drill.toml").write_text(drill)
    _, result = mcbf_json(
        "drill", "drill.toml", "--lab", "mixed.toml", "--real", "flight", "--yes", cwd=lab.parent
    )
    assert broken_expectations(result) == {}
    flight = logs.load(lab.parent / result["drills"][0]["log"])
    assert (flight["state"]["position"][..., 2].max(axis=0) > 0.45).all()
    assert np.isnan(flight["truth"]["position"][-1, :, 2]).tolist() == [True, True, False]
    assert mcbf("replay", result["drills"][0]["log"], cwd=lab.parent).returncode == 0


def test_the_planner_s_process_takes_drones_round_a_wall_and_the_flight_replays(tmp_path):
    (tmp_path / "wall.toml").write_text("""
        version = 1
        duration = 40
        arrival = { ends_mission = true }
        drones = [
          { name = "a", start = [-0.6, 0], reference = { kind = "goal", to = [0.6, 0] } },
          { name = "b", start = [0.6, 0], reference = { kind = "goal", to = [-0.6, 0] } },
        ]
        barriers = [{ name = "wall", kind = "keep-out", shape = { kind = "box", size = [0.1, 1] } }]
    """)
    status, summary = mcbf_json("run", "wall.toml", "--headless", cwd=tmp_path)
    assert (status, summary["not_arrived"]) == (0, {}) and all(summary["arrived"].values())
    assert mcbf_json("replay", summary["log"], cwd=tmp_path)[0] == 0
