"""`mcbf script` and `mcbf stress --script`, as a user types them."""

import os
import signal

import pytest

import logs
import stack
from stack.client import Swarm
from tests.stack.config.test_barrier_docs import blocks
from tests.stack.flight_rig import attach_in_mission, landed_softly, mcbf, mcbf_json, started, until
from tests.stack.scripts.rig import fly, passed, write
from tests.stack.scripts.test_crazyswarm_scripts import CS2

HOP = """
    import sys
    print("hello", *sys.argv[1:])
    swarm.takeoff(height=0.6, duration=1)
    swarm.go_to([0.5, 0, 0.6], 1.5, yaw=0.5)
    swarm.sleep(2)
    swarm.log("<b>x</b>", swarm.state().positions[:, 0])
"""


def test_offline_it_gives_the_usual_summary_log_and_report(tmp_path):
    done = mcbf("script", write(tmp_path, HOP), "--offline", "--", "--fast", "1", cwd=tmp_path)
    assert (done.returncode, "hello --fast 1" in done.stdout, "held back" in done.stdout) == (0, True, True)
    status, summary = mcbf_json("script", "flight.py", "--offline", cwd=tmp_path)
    assert (status, list(summary["interventions"])) == (0, ["cf1", "cf2", "cf3"])
    assert mcbf("report", summary["log"], cwd=tmp_path).returncode == 0
    page = (tmp_path / summary["log"]).with_suffix(".html").read_text()
    assert "Logged values" in page and "Held back: cf1" in page and "<b>x</b>" not in page


@pytest.mark.parametrize(
    ("source", "words", "status", "message"),
    [
        ("", ["--drones", "500"], 2, "from 1 to 100"),
        ("", ["--set", "filter.radios=1"], 2, "did you mean 'radius'"),
        ("swarm.close()\n1 / 0", [], 1, "ZeroDivisionError"),
    ],
)
def test_what_goes_wrong_is_named_without_a_traceback(tmp_path, source, words, status, message):
    done = mcbf("script", write(tmp_path, source), "--offline", *words, cwd=tmp_path)
    assert done.returncode == status and "Traceback" not in done.stderr
    assert message in " ".join((done.stdout + done.stderr).split())


def test_stress_injects_faults_into_a_script_and_its_drills_fly_it_again(tmp_path):
    from stack.config.scripted import ScriptOptions
    from stack.config.setup import Script
    from stack.trials.stress.search import Job, _tried, _write_drill, fly_job

    path = write(tmp_path, HOP)
    status, found = mcbf_json("stress", "--script", path, "--flights", 4, "--jobs", 1, cwd=tmp_path)
    assert (status, found["flights"]) == (0, 4)
    setup, seconds = _tried(ScriptOptions(Script(file=str(path))))
    outcome = fly_job(Job(0, 0, setup, None, (), seconds))
    drill = _write_drill(tmp_path, outcome["drill"], outcome["setup"], with_lab=False)
    status, again = mcbf_json("drill", drill, "--offline", "--out", "runs", cwd=tmp_path)
    summary = logs.load(tmp_path / again["drills"][0]["log"]).summary
    assert outcome["faults"] and summary["closest_approach"] == outcome["closest_approach"]


@pytest.mark.realtime
def test_through_a_dongle_it_flies_sets_lights_logs_variables_and_replays(tmp_path):
    source = """
        allcfs.takeoff(0.6, 1.0)
        swarm.swarm.log_variables(["pm.vbat", "no.such"], 10)
        for shade in (1, 0, 1, 0.2):
            cf.setLEDColor(shade, 0, 0)
        cf.goTo([0.3, 0, 0.6], 1.0, 2.0)
        clock.sleep(3)
        assert abs(where() - [0.3, 0, 0.6]).max() < 0.15 and cf.getParam("ring.solidRed") == 51
        assert swarm.swarm.variable("pm.vbat").min() > 3 and np.isnan(swarm.swarm.variable("no.such")).all()
    """
    status, summary = mcbf_json("script", write(tmp_path, source, CS2), "--dongles", 1, cwd=tmp_path)
    assert (status, summary["failures"]) == (0, [])
    assert "pm.vbat" in logs.load(tmp_path / summary["log"]).values()
    assert mcbf("replay", summary["log"], cwd=tmp_path).returncode == 0


@pytest.mark.realtime
@pytest.mark.slow
@pytest.mark.parametrize("how", ["hangs", "killed", "interrupted"])
def test_in_real_time_a_lost_script_leaves_a_swarm_that_lands(tmp_path, how):
    waits = "while True: pass" if how == "hangs" else "swarm.sleep(1000)"
    path = write(
        tmp_path,
        f"import os\nopen('pid', 'w').write(str(os.getpid()))\nswarm.takeoff()\nswarm.sleep(1)\n{waits}",
    )
    with started("script", path, "--patience", 2, "--drones", 1, cwd=tmp_path) as process:
        run = attach_in_mission(process)
        if how == "killed":
            os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
        elif how == "interrupted":
            os.killpg(process.pid, signal.SIGINT)
        until(lambda: process.poll() is not None)
        said = " ".join(process.stdout.read().split())
    assert landed_softly(run) and process.returncode == 1
    assert {"hangs": "line 9: it made no call", "killed": "SIGKILL", "interrupted": "KeyboardInterrupt"}[
        how
    ] in said


@pytest.mark.realtime
@pytest.mark.slow
def test_attached_to_a_stack_that_is_starting_takeoff_waits_and_one_drone_can_hop(tmp_path):
    with started("run", "trio", "--headless", "--set", "duration=60", cwd=tmp_path) as process:
        with Swarm(timeout=300) as swarm:
            swarm.takeoff()
            assert swarm.state().phase == "mission"
            swarm.hold()
            swarm.land(drones=swarm.names[0])
            assert swarm.wait_for_arrival(swarm.names[0]).modes[0] == "off"
            swarm.takeoff(swarm.names[0])
            assert swarm.wait_for_arrival(swarm.names[0]).modes[0] == "track"
            swarm.land()
        assert process.wait(300) == 0


def test_the_manuals_script_controller_and_sweep_run(tmp_path):
    assert passed(fly(tmp_path, blocks("scripts.md", "python")[0], head="", drones="3")).values()
    controller, sweep = blocks("controllers.md", "python")
    (tmp_path / "pid.py").write_text(controller)
    (tmp_path / "m.toml").write_text(blocks("controllers.md", "toml")[0])
    flight = stack.simulate(tmp_path / "m.toml")
    assert flight.summary["ok"] and abs(flight.values()["error[0]"][1]).max() < 0.5
    exec(sweep, {})
