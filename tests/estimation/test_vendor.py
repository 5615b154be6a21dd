"""The worker process, on a stand-in for `motioncapture` that can misbehave."""

import importlib.util
import math
import os
import select
import socket
from contextlib import closing
from itertools import pairwise

import pytest

from estimation.frames import MocapError
from estimation.vendor import VendorClient

PATIENCE = 30

# The host name chooses the behaviour. Each pose carries the worker's process id and the port option.
FAKE = """
import ctypes, os, time
from types import SimpleNamespace as Record

class Source:
    def __init__(self, options):
        self.host, self.frames = options["hostname"], 0
        turn = Record(x=0.0, y=0.6, z=0.0, w=0.8)
        place = [os.getpid(), int(options.get("port", 1)), 2]
        self.rigidBodies = {name: Record(position=place, rotation=turn) for name in ("wand", "a")}

    def waitForNextFrame(self):
        time.sleep(0.002)
        self.frames += 1
        if self.frames == 50 and self.host == "crashes":
            os.kill(os.getpid(), 9)
        if self.frames == 50 and self.host == "stops":
            ctypes.PyDLL(None).pause()

def connect(system, options):
    if options["hostname"] == "freezes":
        ctypes.PyDLL(None).pause()  # with the GIL held
    if options["hostname"] == "refuses":
        raise RuntimeError("Connection refused")
    return Source(options)
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (tmp_path / "sitecustomize.py").write_text(
        "import sys; sys.modules.update(qtm_rt=None, pyvicon_datastream=None)"
    )
    path = tmp_path / "motioncapture.py"
    path.write_text(FAKE)
    return path


@pytest.mark.parametrize(
    ("system", "place", "turn"),
    [("qualisys", [-2, 22], [0, 0, 0.6, 0.8]), ("vicon", [1, 2], [0, 0.6, 0, 0.8])],
)
def test_frames(module, system, place, turn):
    with closing(VendorClient(system, "works:22", ["lost", "a"], up_axis="y")) as client:
        client.connect(PATIENCE)
        frames = []
        while len(frames) < 40:
            frames += client.receive(PATIENCE) or pytest.fail("no frames")
        assert client.body_names == ["wand", "a"]
    last = frames[-1]
    assert all(a.number < b.number and a.stamp < b.stamp for a, b in pairwise(frames))
    assert (last.position[1, 1:].tolist(), last.quaternion[1].tolist()) == (place, turn)
    assert last.status.tolist() == [0, 2] and math.isnan(last.latency)
    with pytest.raises(ProcessLookupError):
        os.kill(int(last.position[1, 0]), 0)


@pytest.mark.parametrize("host", ["crashes", "stops"])
def test_a_dead_worker_is_replaced(module, monkeypatch, host):
    monkeypatch.setattr("estimation.vendor.SILENCE", 0.3)
    with closing(VendorClient("vicon", host, ["a"])) as client:
        client.connect(PATIENCE)
        workers = set()
        while len(workers) < 2:
            workers.add(client.receive(PATIENCE)[-1].position[0, 0])


@pytest.mark.parametrize(
    ("host", "timeout", "message"),
    [("freezes", 0.5, "within 0.5 s"), ("refuses", PATIENCE, "Connection refused")],
)
def test_a_failed_connection(module, host, timeout, message):
    client = VendorClient("vicon", host, ["a"])
    with pytest.raises(MocapError, match=message):
        client.connect(timeout)
    assert client.sockets == []


def test_the_missing_extra_is_named(module):
    module.write_text("raise ImportError('No module named motioncapture')")
    with pytest.raises(MocapError, match=r"pip install '.\[vicon\]'"):
        VendorClient("vicon", "works", ["a"]).connect(PATIENCE)


@pytest.mark.skipif(not importlib.util.find_spec("motioncapture"), reason="needs the motioncapture extra")
@pytest.mark.parametrize("system", ["vicon", "qualisys"])
def test_the_real_package_reaches_the_port_and_cannot_hang_us(system):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        port = mute.getsockname()[1] - (system == "qualisys")  # its SDK connects to the base port plus one
        for timeout in (0.5, 2, PATIENCE):
            with pytest.raises(MocapError, match=f"No frames from {system} at 127.0.0.1:{port}"):
                VendorClient(system, f"127.0.0.1:{port}", ["a"]).connect(timeout)
            if select.select([mute], [], [], 0)[0]:
                return
    pytest.fail("the package never connected")
