"""The NatNet client and the links against the simulated lab, whose encoders were written apart from them."""

import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest

from estimation.client import NatNetClient
from radio.link import Links
from sim import LabServer, World

PADS = np.array([[1.0, 2.0, 0.0], [-1.0, 0.5, 0.0]])
PATIENCE = 30


@contextmanager
def served(**options):
    server, stop = LabServer(World(PADS, 0), ["a", "b"], **options), threading.Event()
    server.tick()  # compiles

    def serve():
        while not stop.is_set():
            server.poll(0.004)
            server.tick()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield server
    finally:
        stop.set()
        thread.join()
        server.close()


@pytest.mark.parametrize("up_axis", ["y", "z"])
@pytest.mark.parametrize("version", [(2, 5), (2, 10), (3, 1), (4, 0), (4, 2), (4, 5)])
def test_poses(version, up_axis):
    with (
        served(natnet_version=version, up_axis=up_axis) as server,
        closing(NatNetClient("127.0.0.1", ["b", "a"], up_axis, server.command_port)) as client,
    ):
        client.connect(PATIENCE)
        frame = client.receive(PATIENCE)[-1]
        assert frame.position == pytest.approx(PADS[::-1], abs=0.05)
        assert (frame.status.tolist(), client.frame_rate, client.rejected) == ([2, 2], 240, 0)


def test_links():
    with served() as server, closing(Links(server.uris)) as links:
        links.connect(PATIENCE)
        assert [(r.error, r.protocol, r.wrong_modes) for r in links.reports] == [("", 12, ())] * 2
        assert (links.battery > 3.7).all()
        links.emergency_stop(np.array([False, True]))
        for _ in range(100 * PATIENCE):
            if links.supervisor_info[1] & 64:
                break
            threading.Event().wait(0.01)
        assert (links.supervisor_info & 64).tolist() == [0, 64]
