"""Runs the installed command as a user would, and watches it from outside."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from stack.errors import InputError
from stack.messages.live_run import LiveRun
from stack.messages.topics import Plan, Truth

MCBF = str(Path(sys.executable).with_name("mcbf"))
PATIENCE = 300  # s; only a hang reaches it, even with cold kernels


def mcbf(*words, cwd, **options):
    command = [MCBF, *map(str, words)]
    return subprocess.run(
        command,
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        **options,
    )


def mcbf_json(*words, cwd, **options):
    done = mcbf(*words, "--json", cwd=cwd, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done.returncode, json.loads(done.stdout)


@contextmanager
def started(*words, cwd, **options):
    """The command in a process group of its own, which is killed if the test leaves it running."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(
        [MCBF, *map(str, words)], cwd=cwd, text=True, start_new_session=True, **streams
    ) as process:
        try:
            yield process
        finally:
            if group_lives(process.pid):
                os.killpg(process.pid, signal.SIGKILL)


def group_lives(group):
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, its_group = stat.read_text().rpartition(")")[2].split()[:3]
        except OSError:
            continue
        if int(its_group) == group and state != "Z":
            return True
    return False


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


def newest(run, topic, kind):
    record = kind(len(run.names))
    run.rings[topic].refresh(record)
    return record


def attach_in_mission(process):
    def attached():
        assert process.poll() is None, process.stdout.read()
        try:
            run = LiveRun.attach()
        except InputError:
            return None
        return run if newest(run, "plan", Plan).clock > 0.3 else None

    return until(attached)


def landed_softly(run):
    truth = newest(run, "truth", Truth)
    return not truth.motors_on.any() and truth.position[:, 2].max() < 0.05 and truth.impact_speed.max() < 1.0
