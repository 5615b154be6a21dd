"""Flies a script that a test has written, offline."""

import textwrap

import numpy as np

from logs import Flight
from stack.config.faults import FaultSpec, Injection
from stack.config.scripted import ScriptOptions, script_setup
from stack.config.setup import Script
from stack.runners.offline import simulate
from stack.runners.script_process import ScriptProcess

NATIVE = "import time\nimport numpy as np\nfrom stack.client import *\nswarm = Swarm()\n"
NATIVE_LINES = NATIVE.count("\n")


def write(folder, source, head=NATIVE):
    path = folder / "flight.py"
    path.write_text(head + textwrap.dedent(source).lstrip("\n"))
    return path


def fly_file(path, *faults, args=(), patience=30.0, log=None, drones="2", **options):
    script = Script(file=str(path), args=args, folder=str(path.parent), patience=patience)
    batches = []
    with ScriptProcess(script, "stderr") as process:
        chosen = drones.split(",") if drones else ()
        setup = script_setup(ScriptOptions(script, drones=chosen, **options), *process.opening)
        setup = setup.changed(injection=Injection(faults=[FaultSpec(**fault) for fault in faults]))
        summary = simulate(setup, log, script=process, keep=batches.append)
        process.finish(patient=summary["ok"])
    assert not (process.error and summary["ok"]), process.error
    topics = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return Flight(path, {}, summary, True, topics)


def fly(folder, source, *faults, head=NATIVE, **options):
    """The script's own assertions count: one that fails makes the flight fail."""
    return fly_file(write(folder, source, head), *faults, **options)


def passed(flight):
    assert flight.summary["failures"] == [], flight.summary["failures"]
    return flight


def unharmed(summary):
    return summary["harm"] == [] and not any(end["motors_on"] for end in summary["touchdown"].values())


def raised(flight):
    return [event["name"] for event in flight.summary["events"] if event["kind"] in ("fault", "check_failed")]


def figure_eight(seconds=7.0, turn=0.0):
    """(pieces, 33): 2 m by 1 m from rest to rest, fitted piece by piece, turning by `turn` rad."""
    rows, step = [], seconds / 10
    for start in np.arange(10) * step:
        t = np.linspace(0, step, 30)
        share = (start + t) / seconds
        angle = 2 * np.pi * share - np.sin(2 * np.pi * share)
        axes = np.sin(angle), np.sin(2 * angle) / 2, 0 * angle, turn * angle / (2 * np.pi)
        rows.append(np.hstack([step, *(np.polynomial.polynomial.polyfit(t, axis, 7) for axis in axes)]))
    return np.array(rows)
