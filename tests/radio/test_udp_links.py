import select
import socket
import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from cflib.crazyflie import Crazyflie

from radio import packets
from radio.link import Links
from radio.udp import UdpLine
from tests.radio.firmware_mock import PATIENCE, Drone, eventually

ONE = np.ones(1, bool)


@pytest.fixture
def peer():
    peer = SimpleNamespace(drone=Drone(), lose=0, running=True)
    port = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    port.bind(("127.0.0.1", 0))
    peer.uri = f"udp://127.0.0.1:{port.getsockname()[1]}"

    def serve():
        with port:
            while peer.running:
                if select.select([port], [], [], 0.01)[0]:
                    packet, client = port.recvfrom(64)
                    peer.lose -= 1
                    if peer.lose < 0:
                        peer.drone.receive(packet)
                else:
                    peer.drone.report()
                while peer.drone.downlink:
                    port.sendto(peer.drone.downlink.popleft(), client)

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    yield peer
    peer.running = False
    thread.join()


@pytest.mark.filterwarnings("ignore:The supervisor subsystem")
@pytest.mark.parametrize("protocol", [10, 12])
def test_our_packets_are_cflibs(peer, protocol):
    expected, cf = [], Crazyflie()
    cf.send_packet = lambda packet: expected.append(bytes([packet.header]) + packet.data)
    cf.platform.get_protocol_version = lambda: protocol
    cf.supervisor.send_arming_request(True)
    cf.commander.send_setpoint(1.5, -2.25, 30.0, 41_235)
    cf.supervisor.send_emergency_stop_watchdog()
    cf.commander.send_notify_setpoint_stop()
    cf.supervisor.send_emergency_stop()
    cf.supervisor.send_arming_request(False)
    peer.drone.protocol = protocol
    with closing(Links([peer.uri])) as links:
        links.connect(PATIENCE)
        links.arm(ONE)
        links.send(np.array([[1.5, -2.25, 30.0, 41_234.7]]), ONE)
        links.feed_watchdog(ONE)
        links.release(ONE)
        links.emergency_stop(ONE)
    eventually(lambda: len(peer.drone.heard) >= 6)
    assert peer.drone.heard == expected


def test_reports_and_telemetry(peer):
    peer.drone.parameters |= {"flightmode.stabModeRoll": 0, "stabilizer.controller": 2}
    with closing(Links([peer.uri], clock=lambda: 7.0)) as links:
        assert np.isnan(links.battery).all() and (links.heard_at == -np.inf).all()
        links.connect(PATIENCE)
        (report,), (sample,) = links.reports, links.telemetry
        assert (report.connected, report.protocol, report.firmware) == (True, 12, "2026.08")
        assert report.wrong_modes == (
            "flightmode.stabModeRoll is 0, not 1",
            "stabilizer.controller is 2, not 1",
        )
        assert (sample["battery"], sample["supervisor_info"], sample["heard_at"]) == (4.0, 0b1110, 7.0)
        assert [*sample["acc"], *sample["attitude"], sample["climb_rate"]] == [
            0.125,
            -0.25,
            1,
            2,
            -3,
            90,
            -0.5,
        ]
    assert (0x21, b"\3\0") not in peer.drone.requests  # ring.effect
    assert peer.drone.heard == []  # no ping, and no parting zero thrust


def test_firmware_without_a_supervisor(peer):
    del peer.drone.variables["supervisor.info"]
    with closing(Links([peer.uri])) as links:
        links.connect(PATIENCE)
        assert "supervisor.info; update it" in links.reports[0].error


def test_unusable_and_unmasked_rows_are_not_sent(peer):
    bad = [np.where(np.arange(4) == at, value, 1.0) for at in range(4) for value in (np.nan, np.inf, -1e39)]
    with closing(Links([peer.uri])) as links:
        links.connect(PATIENCE)
        for row in [*bad, [0, 0, 0, -1], [0, 0, 0, 65_536]]:
            assert not links.send(np.array([row], float), ONE)[0]
        assert not links.send(np.ones((1, 4)), ~ONE)[0]
        assert links.send(np.array([[0, 0, 0, 65_535.0]]), ONE)[0]
        with pytest.raises(ValueError, match="each of the 1 drones"):
            links.send(np.ones((2, 4)), ONE)
    eventually(lambda: peer.drone.heard)
    assert peer.drone.thrusts == [65_535]


def test_a_lost_handshake_packet_is_made_up_for(peer):
    peer.lose = 1
    with closing(Links([peer.uri])) as links:
        links.connect(PATIENCE)
        assert links.reports[0].connected


def test_a_peer_that_goes_away(peer):
    with closing(Links([peer.uri])) as links:
        links.connect(PATIENCE)
        peer.running = False
        eventually(lambda: not links.send(np.zeros((1, 4)), ONE)[0])


def test_a_silent_peer(peer):
    peer.lose = 10**6
    with closing(Links([peer.uri])) as links:
        links.connect(0.2)
        assert "no answer; start the simulator" in links.reports[0].error


def test_refused_commands_wait_and_go_before_any_setpoint():
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    with ours, theirs:
        line, accepted = UdpLine(ours, print), 0
        while line.setpoint(packets.setpoint(0, 0, 0, 0), 0):
            accepted += 1
        line.command(b"watchdog", 0)
        line.command(b"watchdog", 0)
        line.command(b"stop", 0, urgent=True)
        for _ in range(accepted):
            theirs.recv(64)
        assert line.setpoint(b"setpoint", 0)
        assert [theirs.recv(64) for _ in range(3)] == [b"stop", b"watchdog", b"setpoint"]


@pytest.mark.parametrize(
    "uris", [["radio://0/1", "radio://1/2"], ["radio://0/1", "radio://0/1/2M/e7e7e7e7e7"]]
)
def test_one_dongle_and_distinct_drones(uris):
    with pytest.raises(ValueError):
        Links(uris)
