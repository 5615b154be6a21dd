"""Users' code, stops and a hostile machine, through the real processes. These assert what happens, never how fast."""

import json
import os
import resource
import signal
import subprocess
import sys

import pytest

import logs
from stack.messages.registry import entries, live_runs
from tests.stack.flight_rig import (
    PATIENCE,
    attach_in_mission,
    group_lives,
    landed_softly,
    mcbf,
    mcbf_json,
    started,
    until,
)

pytestmark = pytest.mark.realtime

PLUGINS = """
import time as clock
def slow(time, position, velocity, reference):
    clock.sleep(0.08)
    return 2 * (reference - position)
def hanging(position, time):
    while time > 0.8: clock.sleep(1)
    return 9.0 - position @ position
def sluggish(position, time):
    clock.sleep(0.02 * (time > 0.8))
    return 9.0 - position @ position
"""
OVER_TABLE = """
version = 1
duration = 3.0
dimensions = 3
{top}
[[drones]]
name = "a"
start = [-0.8, 0.0, 0.9]
reference = {{ kind = "waypoints", points = [[0.0, 0.0, 0.9]], times = [1.5] }}
[[barriers]]
name = "table"
kind = "keep-out"
shape = {{ kind = "box", size = [0.8, 0.8, 0.4], center = [0.0, 0.0, 0.2] }}
{bottom}
"""


def over_table(folder, top="", barrier=None):
    (folder / "mine.py").write_text(PLUGINS)
    bottom = (
        f'[[barriers]]\nname = "mine"\nkind = "python"\nfunction = "mine.py:{barrier}"' if barrier else ""
    )
    (folder / "mission.toml").write_text(OVER_TABLE.format(top=top, bottom=bottom))
    return "run", "mission.toml"


def faults(summary):
    return {event["name"] for event in summary["events"] if event["kind"] == "fault"}


def test_an_80_ms_controller_does_not_slow_the_filter_and_its_flight_replays(tmp_path):
    status, summary = mcbf_json(*over_table(tmp_path, 'control = { nominal = "mine.py:slow" }'), cwd=tmp_path)
    assert (status, summary["failures"]) == (0, [])
    flight = logs.load(tmp_path / summary["log"])
    assert summary["ticks"] > 5 * len(flight["wish"]) > 0
    assert flight["truth"]["position"][:, 0, 0].max() > -0.1
    assert mcbf("replay", summary["log"], cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("barrier", ["hanging", "sluggish"])
def test_a_hung_or_slow_barrier_lands_the_swarm_clear_of_the_table_and_ends(tmp_path, barrier):
    with started(*over_table(tmp_path, barrier=barrier), "--json", cwd=tmp_path) as process:
        run = attach_in_mission(process)
        summary = json.loads(process.communicate(timeout=PATIENCE)[0])
        assert not group_lives(process.pid)
    assert (process.returncode, summary["harm"], landed_softly(run)) == (1, [], True)
    assert faults(summary) & {"process_lost", "filter_late"}
    assert "fell to" not in " ".join(summary["failures"])


@pytest.mark.slow
def test_a_hung_filter_does_not_outlive_a_killed_launcher(tmp_path):
    with started(*over_table(tmp_path, barrier="hanging"), cwd=tmp_path) as process:
        run = attach_in_mission(process)
        until(lambda: run.rings["state"].head - run.rings["planar"].head > 100)
        os.kill(process.pid, signal.SIGKILL)
        until(lambda: not group_lives(process.pid))
    assert landed_softly(run)


@pytest.mark.parametrize("command", ["stop", "land"])
def test_no_drill_follows_one_that_was_stopped_or_landed(tmp_path, command):
    with started("drill", "flicker", "short-occlusion", "--json", cwd=tmp_path) as process:
        attach_in_mission(process)
        assert mcbf(command, cwd=tmp_path).returncode == 0
        drills = json.loads(process.communicate(timeout=PATIENCE)[0])["drills"]
    assert (process.returncode, drills[1]["log"], len(list(tmp_path.glob("runs/*")))) == (1, None, 1)


@pytest.mark.parametrize("command", ["stop", "land"])
def test_a_run_that_is_still_getting_ready_never_takes_off(tmp_path, command):
    (tmp_path / "mine.py").write_text(
        "import os, time\nwhile not os.path.exists('go'): time.sleep(0.05)\ndef f(t, p, v, reference): return 0 * p"
    )
    with started(
        "run", "hover", "--json", "--set", "control.nominal=" + str(tmp_path / "mine.py:f"), cwd=tmp_path
    ) as process:
        until(lambda: entries("mcbf-permit"))
        assert (live_runs(), mcbf(command, cwd=tmp_path).returncode) == ([], 0)
        (tmp_path / "go").touch()
        summary = json.loads(process.communicate(timeout=PATIENCE)[0])
    assert (process.returncode, "arm" in [event["name"] for event in summary["events"]]) == (1, False)


@pytest.mark.skipif(os.getuid() != 0, reason="only root can act as two users")
def test_a_users_stop_reaches_a_run_that_they_started_with_sudo(tmp_path, runtime_dir):
    user = 54321
    os.chown(runtime_dir, user, user)
    as_user = (
        "import encodings.utf_8, os\nfrom stack.messages.registry import emergency_stop_all\n"
        f"os.setgid({user}); os.setuid({user}); assert emergency_stop_all()"
    )
    words = ("run", "hover", "--json", "--set", "duration=200")
    with (
        started(*words, cwd=tmp_path, env=os.environ | {"SUDO_UID": str(user)}) as process,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("SUDO_UID", str(user))
        attach_in_mission(process)
        subprocess.run([sys.executable, "-c", as_user], check=True)
        assert "emergency_stop" in faults(json.loads(process.communicate(timeout=PATIENCE)[0]))


@pytest.mark.slow
def test_a_full_disk_under_the_launcher_loses_neither_the_flight_nor_its_summary(tmp_path):
    with started(*over_table(tmp_path), "--json", cwd=tmp_path) as process:
        attach_in_mission(process)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, 0))
        assert json.loads(process.communicate(timeout=PATIENCE)[0])["failures"] == []


@pytest.mark.slow
def test_a_run_without_real_time_priority_says_so(tmp_path):
    refused = (
        "import os\ndef refuse(*_): raise PermissionError\nos.sched_setscheduler = refuse\n"
        "from stack.cli import main; main()"
    )
    words = ["run", "hover", "--set", "duration=0.2"]
    done = subprocess.run(
        [sys.executable, "-c", refused, *words],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert "real-time priority was refused" in done.stdout
