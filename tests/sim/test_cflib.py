"""The simulated Crazyflies, as unmodified cflib sees them."""

import struct
import threading
from contextlib import closing, contextmanager

import cflib.crtp
import numpy as np
import pytest
from cflib.crazyflie import Crazyflie
from cflib.crazyflie.log import LogConfig
from cflib.crtp.udpdriver import UdpDriver

from sim import Fault, firmware
from tests.sim.flying import HOVER, angles, calm
from tests.sim.serving import Peer, eventually, running, served

POWER_ON = -np.inf
CREATE_BATTERY_BLOCK, START_BLOCK = b"\x5d\x06\x01\x07\x00\x00", b"\x5d\x03\x01\x0a"

pytestmark = pytest.mark.filterwarnings("ignore:The supervisor subsystem")


@pytest.fixture
def connected(monkeypatch):
    monkeypatch.setattr(cflib.crtp, "CLASSES", [UdpDriver])

    @contextmanager
    def connect(world):
        with served(world) as server, running(server):
            drone, ready = Crazyflie(), threading.Event()
            drone.fully_connected.add_callback(lambda uri: ready.set())
            drone.open_link(server.uris[-1])
            try:
                assert ready.wait(20)
                yield drone
            finally:
                drone.close_link()

    return connect


def radio(server, index=0):
    return closing(Peer(server, int(server.uris[index].rsplit(":", 1)[1])))


@pytest.mark.parametrize("protocol", [12, 7])
def test_cflib_connects_logs_flies_and_stops(connected, protocol):
    world = calm(2, [Fault("old_firmware", POWER_ON, value=protocol)], height=500)
    with connected(world) as drone:
        assert drone.platform.get_protocol_version() == protocol
        assert drone.param.get_value("flightmode.stabModeRoll") == "1"
        assert drone.param.get_value("stabilizer.estimator") == "1"
        heard = []
        block = LogConfig("status", 100)
        block.add_variable("pm.vbat", "float")
        block.add_variable("supervisor.info", "uint16_t")
        drone.log.add_config(block)
        block.data_received_cb.add_callback(lambda stamp, values, block: heard.append(values))
        block.start()
        eventually(lambda: heard)
        assert heard[0]["pm.vbat"] == pytest.approx(4.2)
        assert heard[0]["supervisor.info"] == 0x20E

        drone.supervisor.send_arming_request(True)
        drone.commander.send_setpoint(0, 0, 0, 0)

        def tilted_as_commanded():
            drone.commander.send_setpoint(4, 9, 0, int(HOVER))
            return np.allclose(angles(world.quaternion[1].copy())[:2], (4, 9), atol=0.5)

        eventually(tilted_as_commanded)
        assert world.velocity[1, 0] > 0 > world.velocity[1, 1]
        assert world.motors_on.tolist() == [False, True]

        drone.supervisor.send_emergency_stop()

        def locked_despite_setpoints():
            drone.commander.send_setpoint(0, 0, 0, int(HOVER))
            return heard[-1]["supervisor.info"] & firmware.IS_LOCKED

        eventually(locked_despite_setpoints)
        assert not world.motors_on[1]


def test_cflib_mends_the_flight_mode_and_its_watchdog_locks(connected):
    world = calm(faults=[Fault("wrong_flight_mode", POWER_ON)])
    with connected(world) as drone:
        assert drone.param.get_value("flightmode.stabModePitch") == "0"
        drone.param.set_value("flightmode.stabModePitch", 1)
        eventually(lambda: world.flight_mode_ok[0])
        drone.commander.send_notify_setpoint_stop()
        eventually(lambda: world.drones["released"][0])
        drone.supervisor.send_emergency_stop_watchdog()
        eventually(lambda: drone.supervisor.is_locked)


def test_the_wire_pitch_is_nose_up_and_a_zero_in_a_burst_unlocks():
    world = calm(height=50)
    with served(world) as server, radio(server) as peer:
        peer.socket.sendto(b"\x3c" + struct.pack("<fffH", 0, 0, 0, 0), peer.address)
        peer.ask(b"\x3c" + struct.pack("<fffH", 0, 10, 0, int(HOVER)))
        peer.ticks(100)
        assert world.velocity[0, 0] < -0.2
        peer.ask(b"\x7c\x00")
        peer.ticks(1)
        assert not world.motors_on[0]


def test_firmware_tag_and_supervisor_port_follow_the_release():
    with served(calm(2, [Fault("old_firmware", POWER_ON, drones=(1,))])) as server:
        with radio(server, 0) as new, radio(server, 1) as old:
            assert new.ask(b"\xdd\x01") == [b"\xdd\x012026.08"]
            assert old.ask(b"\xdd\x01") == [b"\xdd\x012023.11"]
            assert new.ask(b"\x9d\x01\x01") == [b"\x9d\x81\x01\x01"]
            assert old.ask(b"\x9d\x01\x01") == []
            assert old.ask(b"\xdc\x01\x01") == [b"\xdc\x01\x01\x01"]
        assert server.world.protocol_version.tolist() == [12, 7]


def test_a_reboot_takes_log_blocks_and_parameters():
    world = calm(faults=[Fault("reboot", 1.05)])
    with served(world) as server, radio(server) as peer:
        assert peer.ask(b"\x2e\x07\x00\x02") == [b"\x2e\x07\x00\x02"]
        assert peer.ask(b"\x2d\x07\x00") == [b"\x2d\x07\x00\x00\x02"]
        peer.ask(CREATE_BATTERY_BLOCK)
        peer.ask(START_BLOCK)
        assert len(peer.ticks(300)) == 10
        assert peer.ask(b"\xfc\x01") == []
        assert peer.ticks(480) == []
        assert peer.ask(b"\x2d\x07\x00") == [b"\x2d\x07\x00\x00\x01"]
        assert peer.ask(START_BLOCK) == [b"\x5d\x03\x01\x02"]
        peer.ask(CREATE_BATTERY_BLOCK)
        peer.ask(START_BLOCK)
        assert len(peer.ticks(30)) == 1


def test_silent_drones():
    faults = [Fault("link_loss", POWER_ON, drones=(0,)), Fault("handshake_death", POWER_ON, drones=(1,))]
    with served(calm(3, faults)) as server:
        greeting, parameters = b"\xfd\x00", b"\x2c\x03"
        for index, expected in enumerate(([0, 0, 0], [1, 0, 0], [1, 1, 1])):
            with radio(server, index) as peer:
                assert [len(peer.ask(packet)) for packet in (greeting, parameters, greeting)] == expected


def test_no_datagram_stops_a_drone_from_answering():
    random = np.random.default_rng(0)
    with served(calm()) as server, radio(server) as peer:
        for _ in range(4000):
            header = bytes([random.integers(256)])
            peer.ask(header + bytes(random.integers(0, 9, random.integers(0, 34), dtype=np.uint8)))
            peer.ticks(1)
        peer.ask(b"")
        assert peer.ask(b"\xfc\x2a") == [b"\xfc\x2a"]
        assert np.isfinite(server.world.position).all()
