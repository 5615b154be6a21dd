"""A link that answers without telemetry can be told from one that is lost, through a dongle and over UDP."""

import time
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from radio import packets
from radio.link import ECHO_PERIOD, OVERDUE_SECONDS, Links
from radio.udp import UdpLine
from sim import Conditions, Fault, LabServer, World
from sim.wire import tables
from sim.wire.usb import find_device
from tests.sim.serving import eventually, running

PATIENCE = 60


@pytest.mark.parametrize("radio_uris", [None, [f"radio://0/80/2M/E7E7E7E70{k}" for k in range(2)]])
def test_lost_telemetry_is_acknowledged_and_a_lost_link_is_not(radio_uris, monkeypatch):
    monkeypatch.setattr(tables, "full_size", lambda *_: tables.SMALL)
    faults = [Fault("telemetry_loss", drones=(0,)), Fault("link_loss", drones=(1,))]
    world = World([(0, 0, 0), (1, 0, 0)], 0, Conditions(), faults=faults)
    with (
        closing(LabServer(world, ["a", "b"], radio_uris=radio_uris)) as server,
        running(server),
        closing(Links(server.uris, find_device=partial(find_device, server.usb_port))) as links,
    ):
        assert (links.acknowledged_at() == -np.inf).all()
        links.connect(PATIENCE)
        assert np.isfinite(links.acknowledged_at()).all()
        world.start_faults()
        eventually(lambda: world.fault_time > 0.1)
        struck_at = time.monotonic()

        def answers_long_after_its_telemetry():
            links.send(np.zeros((2, 4)), np.ones(2, bool))
            links.probe()
            return links.acknowledged_at()[0] > max(links.heard_at[0], struck_at) + 0.4

        eventually(answers_long_after_its_telemetry)
        assert links.acknowledged_at()[1] < links.acknowledged_at()[0] - 0.3


def test_only_a_drone_whose_telemetry_is_overdue_is_asked_for_an_echo(monkeypatch):
    world, now, sent = World([(0, 0, 0)], 0, Conditions()), [0.0], []
    with (
        closing(LabServer(world, ["a"])) as server,
        closing(Links(server.uris, None, lambda: now[0])) as links,
    ):
        with running(server):
            links.connect(PATIENCE)
        monkeypatch.setattr(UdpLine, "command", lambda _, packet, *__, **___: sent.append(packet))
        for since, echoes in ((-0.001, 0), (0.001, 1), (0.002, 1), (0.002 + ECHO_PERIOD, 2)):
            links.heard_at[:], now[0] = 100.0, 100 + OVERDUE_SECONDS + since
            links.probe()
            assert sent == [packets.ECHO] * echoes
