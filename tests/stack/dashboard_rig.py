"""A run filled with made-up records, and a pseudo-terminal with a screen to look at."""

import fcntl
import os
import select
import struct
import subprocess
import sys
import tempfile
import termios
import time
from contextlib import closing, contextmanager
from unittest.mock import patch

import numpy as np
import pyte

from stack.messages.live_run import new_run
from stack.messages.operator import Inbox
from stack.messages.vocabulary import CONSTRAINTS, Action, Mode, Phase

SCENE = {
    "mission": "ring",
    "duration": 10.0,
    "dimensions": 2,
    "hardware": "none",
    "filter_on": True,
    "order": 2,
    "room": [[-3, -3, 0], [3, 3, 2.5]],
    "radius": 0.25,
    "margin": 0.025,
    "link_range": 1.3,
    "epsilon": 0.1,
    "weight": "smooth",
    "min_distance": 0.5,
    "constraints": [*CONSTRAINTS, "pillar"],
}
PATIENCE = 60.0  # s; only a failing test waits this long


@contextmanager
def private_registry():
    """Short, since a socket's path is limited to 108 bytes."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, patch.dict(os.environ, MCBF_RUNTIME_DIR=folder):
        yield


@contextmanager
def staged(count=5, names=None, dongles=1, **scene):
    names = names or [f"cf{index + 1}" for index in range(count)]
    manifest = {"names": names, "processes": ["supervisor"], "dongles": dongles, "scene": SCENE | scene}
    with private_registry(), new_run(manifest, {}) as run, closing(Inbox(run.operator_socket)) as inbox:
        yield Stage(run, inbox)


class Stage:
    """Drones on a grid 0.8 m apart, in the mission phase. Edit the records, then `play`."""

    def __init__(self, run, inbox):
        self.run, self.inbox = run, inbox
        count = len(run.names)
        self.records = {name: topic.record(count) for name, topic in run.topics.items()}
        self.plan, self.state, self.planar = (self.records[name] for name in ("plan", "state", "planar"))
        self.now = time.monotonic()
        side = int(np.ceil(np.sqrt(count)))
        grid = np.column_stack(np.divmod(np.arange(count), side)[::-1])
        self.state.position[:, :2], self.state.position[:, 2] = 0.8 * (grid - (side - 1) / 2), 0.5
        self.planar.reference[:], self.planar.tilt_gain[:] = self.state.position, 1.12
        self.records["vertical"].thrust_scale[:] = 0.93
        self.records["telemetry0"].battery[:] = 3.87
        self.plan.phase, self.plan.on_mission, self.plan.mode[:] = Phase.MISSION, 1, Mode.TRACK
        self.plan.clock, self.plan.priority = 4.2, 0

    def play(self, frames=1, filter_time=300e-6):
        """Frames at 240 Hz. Mocap takes 100 µs, altitude 50 µs and the radio 80 µs."""
        for _ in range(frames):
            self.now += 1 / 240
            self.publish("state", 100e-6)
            self.publish("planar", 100e-6 + filter_time, state_seq=self.state.seq)
            self.publish("vertical", 150e-6, state_seq=self.state.seq)
            inputs = {"planar_seq": self.planar.seq, "vertical_seq": self.planar.seq, "fresh": 1}
            for dongle in range(self.run.manifest["dongles"]):
                self.publish(f"command{dongle}", 180e-6 + filter_time, **inputs)
        self.records["telemetry0"].heard_at[:] = self.now - 0.02
        self.publish("telemetry0")
        self.publish("plan")

    def announce(self, kind, text, drone=-1, action=Action.NONE):
        self.publish("event", kind=kind, text=text, drone=drone, action=action)

    def publish(self, topic, latency=0.0, **fields):
        record = self.records[topic]
        record.seq += 1
        record.time, record.arrival, record.done = self.now, self.now, self.now + latency
        for name, value in fields.items():
            setattr(record, name, value)
        self.run.rings[topic].write(record)


def until(condition, pause=lambda: time.sleep(0.01), explain=lambda: "", patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{explain()}"
        pause()
    return result


class Pty:
    """Python code run as the foreground job of a terminal of its own."""

    def __init__(self, code, width=80, height=24, **environment):
        self.master, self.slave = os.openpty()
        self.screen = pyte.Screen(width, height)
        self._stream = pyte.ByteStream(self.screen)
        self.output = b""
        self.resize(width, height)
        self.settings = termios.tcgetattr(self.slave)
        self.process = subprocess.Popen(
            [sys.executable, "-c", f"import fcntl, termios; fcntl.ioctl(0, termios.TIOCSCTTY, 0)\n{code}"],
            stdin=self.slave,
            stdout=self.slave,
            stderr=self.slave,
            start_new_session=True,
            env=os.environ | {"TERM": "xterm-256color", "LC_ALL": "C.UTF-8"} | environment,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.process.terminate()
            self.status()
        finally:
            self.process.kill()
            self.hang_up()
            os.close(self.slave)

    @property
    def text(self):
        return "\n".join(self.screen.display)

    def resize(self, width, height):
        self.screen.resize(height, width)
        fcntl.ioctl(self.master, termios.TIOCSWINSZ, struct.pack("4H", height, width, 0, 0))

    def type(self, keys):
        os.write(self.master, keys.encode())

    def read(self):
        timeout = 0.02
        while select.select([] if self.master is None else [self.master], [], [], timeout)[0]:
            data, timeout = os.read(self.master, 65536), 0
            self.output += data
            self._stream.feed(data)

    def until(self, condition, patience=PATIENCE):
        return until(condition, self.read, lambda: self.text, patience)

    def see(self, text):
        self.until(lambda: text in self.text)

    def status(self):
        self.until(lambda: self.process.poll() is not None)
        self.read()
        return self.process.returncode

    def hang_up(self):
        if self.master is not None:
            os.close(self.master)
            self.master = None
