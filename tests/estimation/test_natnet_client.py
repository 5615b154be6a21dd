"""The client on real sockets."""

import os
import select
import shutil
import socket
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from estimation.client import MAX_BACKLOG, NatNetClient
from estimation.frames import MocapError
from tests.estimation.motive_mock import Motive

PATIENCE = 20


@pytest.fixture
def motive():
    with Motive([("b", 8), ("a", 3), ("wand", 5), ("wand", 6)]) as server:
        yield server


@pytest.fixture
def client(motive):
    with closing(NatNetClient("127.0.0.1", ["a", "b", "c"], command_port=motive.port)) as connection:
        yield connection


def test_poses_arrive_z_up_in_the_order_of_the_names(client):
    client.connect(PATIENCE)
    assert select.select(client.sockets, [], [], PATIENCE)[0]
    frame = client.receive(PATIENCE)[-1]
    assert frame.position[:2].tolist() == [[3, -2, 1], [8, -2, 1]]
    assert frame.status.tolist() == [2, 2, 0]
    assert client.body_names == ["b", "a", "wand", "wand"]
    assert (client.description, client.frame_rate) == ("Motive 3.1, NatNet 4.1, unicast", 240)


def test_a_backlog_comes_oldest_first_bounded_and_with_its_true_arrival(motive, client, monkeypatch):
    monkeypatch.setattr("estimation.session.SILENCE", 1000)
    monkeypatch.setattr("estimation.client.MAX_BACKLOG", MAX_BACKLOG // 16)
    client.connect(PATIENCE)
    with motive.lock:
        while client.receive(0.02):
            pass
        first = motive.number + 1
        for _ in range(20):
            motive.emit(motive.next_frame(time.monotonic()))
        time.sleep(0.02)
        asked = time.monotonic()
        batches = client.receive(PATIENCE), client.receive(PATIENCE)
    assert [len(batch) for batch in batches] == [16, 4]
    assert [frame.number for batch in batches for frame in batch] == list(range(first, first + 20))
    assert batches[0][0].arrival < asked


def test_bad_and_foreign_datagrams_are_counted(motive, client):
    client.connect(PATIENCE)
    with motive.lock, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.2", 0))
        other.sendto(motive.next_frame(0), motive.client)
        foreign = motive.number
        for bad in (b"", b"\7", motive.next_frame(0)[:-1]):
            motive.emit(bad)
    numbers = [0]
    while numbers[-1] <= foreign:
        numbers += [frame.number for frame in client.receive(PATIENCE)] or [foreign, foreign + 1]
    assert foreign not in numbers
    assert client.rejected == 4


def test_it_finds_a_restarted_motive(motive, client):
    client.connect(PATIENCE)
    with motive.lock:
        motive.client, motive.version, motive.bodies = None, (3, 1), [("a", 8), ("c", 3)]
    while (frames := client.receive(PATIENCE)) and frames[-1].status[1]:
        pass
    assert frames[-1].position[[0, 2], 0].tolist() == [8, 3]
    assert "NatNet 3.1" in client.description


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"deaf_to": {0}}, "No answer.*Local Interface"),
        ({"deaf_to": {4}}, "No model list"),
        ({"streaming": False}, "No frames.*Live mode"),
        ({"version": (2, 2)}, "NatNet 2.2.*not supported"),
        ({"bodies": [("a", 1), ("b", 1)]}, "streaming ID of 'a', 'b'"),
        ({"next_frame": lambda now: b"\7\0\0\0"}, "No frames.*rejected.*ends too early"),
    ],
)
def test_the_failed_step_is_named(motive, client, trouble, message):
    vars(motive).update(trouble)
    with pytest.raises(MocapError, match=message):
        client.connect(0.7)


def test_an_interface_that_is_not_ours(motive):
    with pytest.raises(MocapError, match=r"interface 192\.0\.2\.1 cannot be used"):
        NatNetClient("127.0.0.1", ["a"], command_port=motive.port, interface="192.0.2.1").connect(1)


@pytest.mark.parametrize("sends", ["multicast", "broadcast"])
def test_multicast_between_two_network_namespaces(sends):
    probe = ["unshare", "-rn", "ip", "link", "add", "name", "a0", "type", "veth", "peer", "name", "b0"]
    if not all(map(shutil.which, ("unshare", "ip"))) or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("this machine does not let a user make network namespaces joined by veth")
    run = subprocess.run(
        ["unshare", "-rn", sys.executable, "-m", "tests.estimation.two_namespaces"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=120,
        env=os.environ | {"MOTIVE_SENDS": sends},
    )
    heard = ["4.1, multicast"] * 2 + ["2.10, unicast or multicast"] * 2
    expected = [f"Motive 3.1, NatNet {stream} [[3.0, -2.0, 1.0]]" for stream in heard]
    assert run.stdout.splitlines() == expected, run.stderr
