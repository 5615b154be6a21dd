"""The real client libraries against the simulated servers, on loopback."""

import importlib.util
import math
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation.client import NatNetClient
from estimation.frames import TRACKED
from estimation.vendor import VendorClient
from sim import World
from sim.conditions import Conditions
from sim.faults import Fault
from tests.sim.serving import running, served

PATIENCE = 30
PADS = [(1.0, 0.5, 0.0), (-0.7, 2.0, 0.0), (0.2, -1.0, 0.0)]
CONDITIONS = Conditions(heading=(60, 60))
TURN = Rotation.from_euler("z", 60, degrees=True)


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason=f"needs {module}")


def frames_of(system, world, up_axis="z", markers=False):
    with served(world, system=system, up_axis=up_axis) as server, running(server):
        names, port = ["cf2", "cf1"], server.command_port
        client = (
            NatNetClient("127.0.0.1", names, up_axis, port, markers=markers)
            if system == "optitrack"
            else VendorClient(system, f"127.0.0.1:{port}", names, up_axis, markers=markers)
        )
        with closing(client):
            client.connect(PATIENCE)
            frames = []
            while len(frames) < 30:
                frames += client.receive(PATIENCE) or pytest.fail("no frames")
    return client, frames


@pytest.mark.parametrize("up_axis", ["y", "z"])
@pytest.mark.parametrize("system", ["qualisys", "vicon", "vrpn"])
def test_poses_arrive_in_our_axes_and_units(system, up_axis):
    client, frames = frames_of(system, World(PADS, 0, CONDITIONS, rate_hz=100), up_axis)
    last = next(frame for frame in reversed(frames) if (frame.status == TRACKED).all())
    assert sorted(client.body_names) == ["cf1", "cf2", "cf3"]
    assert last.position[:, :2] == pytest.approx(np.array(PADS)[[1, 0], :2], abs=0.004)
    assert (Rotation.from_quat(last.quaternion) * TURN.inv()).magnitude().max() < 0.04


@pytest.mark.parametrize(
    "system",
    [
        "optitrack",
        pytest.param("qualisys", marks=needs("qtm_rt")),
        pytest.param("vicon", marks=needs("pyvicon_datastream")),
    ],
)
def test_markers_and_the_sources_own_clock_come_through(system):
    markers, faults = [None, None, [(0.0, 0.0, 0.02)]], [Fault("drop_frames", -math.inf, value=5)]
    world = World(PADS, 0, CONDITIONS, faults=faults, rate_hz=100, markers=markers)
    client, frames = frames_of(system, world, "y", markers=True)
    numbers, stamps = np.array([(frame.number, frame.stamp) for frame in frames]).T
    assert client.frame_rate == 100 and numbers[0] > 10_000 and 2 in np.diff(numbers)
    assert np.diff(stamps) == pytest.approx(np.diff(numbers) / 100, abs=2e-6)
    assert np.linalg.norm(frames[-1].markers - (0.2, -1.0, world.position[2, 2] + 0.02), axis=1).min() < 0.004
    assert system != "vicon" or frames[-1].latency > 0


@needs("qtm_rt")
def test_qualisys_lists_a_body_that_is_hidden_at_first():
    faults = [Fault("occlude", -math.inf, drones=(0,))]
    client, frames = frames_of("qualisys", World(PADS, 0, CONDITIONS, faults=faults, rate_hz=100))
    assert "cf1" in client.body_names and (frames[-1].status == TRACKED).tolist() == [True, False]


ORACLE = """
import sys, motioncapture
source = motioncapture.connect(sys.argv[1], {"hostname": sys.argv[2]})
while "cf2" not in source.rigidBodies:
    source.waitForNextFrame()
body = source.rigidBodies["cf2"]
print(*body.position[:2], abs(body.rotation.z), flush=True)
import os; os._exit(0)
"""


@needs("motioncapture")
@pytest.mark.parametrize(("system", "address"), [("vicon", "127.0.0.1:{}"), ("vrpn", "tcp://127.0.0.1:{}")])
def test_the_vendors_own_code_reads_the_simulated_server(system, address):
    """`motioncapture` is built on Vicon's SDK and on VRPN's own client."""
    with (
        served(World(PADS, 0, CONDITIONS, rate_hz=100), system=system, up_axis="z") as server,
        running(server),
    ):
        command = [sys.executable, "-c", ORACLE, system, address.format(server.command_port)]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True).stdout
    assert [float(word) for word in answer.split()[-3:]] == pytest.approx([-0.7, 2.0, 0.5], abs=0.02)


@needs("qtm_rt")
def test_a_qtm_from_before_2024_streams():
    world = World(PADS, 0, CONDITIONS, faults=[Fault("qtm_version", -math.inf, value=19)], rate_hz=100)
    assert (frames_of("qualisys", world)[1][-1].status == TRACKED).all()


def test_a_vrpn_tracker_that_is_not_flown_makes_no_frames_but_is_listed():
    world = World(PADS, 0, CONDITIONS, faults=[Fault("extra_assets", -math.inf)], rate_hz=100)
    client, frames = frames_of("vrpn", world)
    assert "wand" in client.body_names
    assert np.mean([(frame.status == TRACKED).all() for frame in frames]) > 0.75  # with the wand's, 0.5


def test_a_vrpn_server_without_our_bodies_still_shows_its_names():
    faults = [Fault("vanish", -math.inf, drones=(0, 1))]
    client, frames = frames_of("vrpn", World(PADS, 0, CONDITIONS, faults=faults, rate_hz=100))
    assert client.body_names == ["cf3"] and not (frames[-1].status == TRACKED).any()
