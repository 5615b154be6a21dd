"""Steering the real processes: by keys on a pseudo-terminal, and by a script that is killed."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from stack.client import Swarm
from stack.messages.live_run import live_runs
from tests.stack.dashboard_rig import Pty, private_registry

pytestmark = pytest.mark.realtime

_COMPILING = 600  # s, with a cold cache

SCRIPT = """
import time
from stack.client import Swarm

with Swarm() as swarm:
    while True:
        swarm.set_velocity("uav2", [0, 0.15])
        time.sleep(0.1)
"""


@contextmanager
def flying(folder):
    arguments = ["mcbf", "run", "trio", "--set", "duration=60", "--out", str(folder)]
    with private_registry(), Pty(f"import sys, stack.cli; sys.argv = {arguments}; stack.cli.main()") as pty:
        pty.until(lambda: live_runs() or pty.process.poll() is not None, _COMPILING)
        with Swarm(timeout=10) as swarm:
            pty.see(" MISSION ")
            yield pty, swarm


def at_rest(swarm):
    return np.linalg.norm(swarm.state().velocities, axis=1).max() < 0.05


def test_steer_hold_land_take_off_again_and_quit(tmp_path):
    with flying(tmp_path) as (pty, swarm):
        goal = swarm.state().positions[1] + (0, 0.3, 0)
        pty.type("2" + "\x1b[A" * 3)
        pty.until(lambda: np.linalg.norm(swarm.state().positions[1] - goal) < 0.06)
        assert swarm.state().priority == "uav2"
        assert swarm.state().modes == ("track", "goal", "track")
        pty.type("h")
        pty.see(" HOLD ")
        pty.until(lambda: at_rest(swarm))
        assert swarm.state().modes == ("goal",) * 3
        pty.type("l")
        pty.see(" LANDED ")
        assert swarm.state().positions[:, 2].max() < 0.05
        pty.type("t")
        pty.see(" MISSION ")
        assert swarm.state().positions[:, 2].min() > 0.4
        pty.type("q")
        assert pty.status() == 0, pty.text
        assert swarm.wait_for("landed", timeout=0).positions[:, 2].max() < 0.05
        assert not live_runs()


def test_the_swarm_holds_when_its_script_is_killed(tmp_path):
    with flying(tmp_path) as (pty, swarm):
        with subprocess.Popen([sys.executable, "-c", SCRIPT]) as script:
            try:
                pty.until(lambda: swarm.state().velocities[1, 1] > 0.12)
                assert swarm.state().modes[1] == "velocity"
            finally:
                script.kill()
        pty.see("gone silent")
        pty.until(lambda: at_rest(swarm))
        held = swarm.state()
        assert (held.phase, held.modes) == ("hold", ("goal",) * 3)
        assert held.positions[:, 2].min() > 0.4
        pty.type("r")
        pty.until(lambda: swarm.state().modes == ("track",) * 3)
        pty.type("\x03")
        pty.status()
        assert swarm.wait_for("landed", timeout=0).positions[:, 2].max() < 0.05
