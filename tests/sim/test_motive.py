"""The simulated Motive, read by the third-party `natnet` package and compared with real captures."""

import socket
import struct
from contextlib import closing, contextmanager

import numpy as np
import pytest
from natnet import DataDescriptions, DataFrame, NatNetClient, Version
from natnet.packet_buffer import PacketBuffer
from scipy.spatial.transform import Rotation

from sim import Fault, LabServer
from sim.wire import natnet
from sim.wire import server as server_module
from tests.sim.flying import calm
from tests.sim.serving import Peer, eventually, running, served

POWER_ON = -np.inf
CONNECT, REQUEST, ASK_MODELS, DISCONNECT, KEEP_ALIVE, ECHO = 0, 2, 4, 9, 10, 12
PADS = [(0.5, 1.0, 0), (-1.5, 0.25, 0), (2.0, -0.75, 0)]
Y_UP = Rotation.from_euler("x", -90, degrees=True)  # carries the lab's z onto Motive's y


@contextmanager
def subscribed(*faults, **settings):
    world = calm(pads=PADS, faults=faults)
    with served(world, **settings) as server, closing(Peer(server, server.command_port)) as peer:
        peer.greeting = peer.command(CONNECT)
        yield peer


def read(kind, datagram, version=(4, 1)):
    assert struct.unpack_from("<H", datagram, 2)[0] == len(datagram) - 4
    return kind.read_from_buffer(PacketBuffer(datagram[4:]), Version(*version))


def names(peer, version=(4, 1)):
    (reply,) = peer.command(ASK_MODELS)
    return {body.id_num: body.name for body in read(DataDescriptions, reply, version).rigid_bodies}


def flags(datagram):
    return struct.unpack("<H", datagram[-6:-4])[0]


@pytest.mark.parametrize("up_axis", ["y", "z"])
def test_the_natnet_client_reads_the_true_poses(up_axis):
    world = calm(pads=PADS, heading=(-180, 180))
    frames, models = [], []
    with served(world, up_axis=up_axis) as server, running(server):
        client = NatNetClient(command_port=server.command_port, use_multicast=False)
        client.on_data_frame_received_event.handlers.append(frames.append)
        client.on_data_description_received_event.handlers.append(models.append)
        client.connect(timeout=20)
        with client:
            client.request_modeldef()
            eventually(lambda: client.update_sync() or (frames and models))
    ids = {body.name: body.id_num for body in models[0].rigid_bodies}
    bodies = {body.id_num: body for body in frames[-1].rigid_bodies}
    axes = Y_UP if up_axis == "y" else Rotation.identity()
    assert len(models[0].cameras) == 2
    for index in range(3):
        body = bodies[ids[f"cf{index + 1}"]]
        attitude = axes * Rotation.from_quat(world.quaternion[index]) * axes.inv()
        assert body.tracking_valid
        assert body.pos == pytest.approx(axes.apply(world.position[index]), abs=1e-6)
        assert (Rotation.from_quat(body.rot) * attitude.inv()).magnitude() < 1e-6


@pytest.mark.parametrize("version", [(2, 7), (2, 9), (2, 10), (3, 0), (3, 1), (4, 0), (4, 1), (4, 2)])
def test_every_layout_with_extra_assets(version):
    with subscribed(Fault("extra_assets", POWER_ON), natnet_version=version, up_axis="z") as peer:
        assert tuple(peer.greeting[0][264:266]) == version
        known = names(peer, version)
        frame = read(DataFrame, peer.ticks(1)[0], version)
    seen = {known[body.id_num]: body.pos[:2] for body in frame.rigid_bodies}
    assert [seen[f"cf{i + 1}"] for i in range(3)] == [pad[:2] for pad in PADS]
    assert "Tripod" in seen
    assert len(frame.marker_sets) == len(frame.skeletons) == len(frame.labeled_markers) == 1
    if version >= (3, 0):  # before that, the package misreads the trailer of real captures too
        assert frame.suffix.timestamp == pytest.approx(frame.prefix.frame_number / 240)


@pytest.mark.parametrize(("version", "size"), [((3, 0), 82 + 38 * 3), ((4, 1), 126 + 38 * 3), ((4, 5), 256)])
def test_frame_sizes(version, size):
    with subscribed(natnet_version=version) as peer:
        assert len(peer.ticks(1)[0]) == size


def test_server_info_has_the_layout_of_a_real_one(data):
    real = (data / "natnet/natnet-3.0/serverinfo_packet_v3.bin").read_bytes()
    ours = natnet.server_info((3, 0), 1511, "239.255.42.99")
    assert (ours[:11], ours[264:]) == (real[:11], real[264:])


def test_lost_bodies_and_edit_mode_show_on_the_wire():
    with subscribed(Fault("occlude", drones=(0,)), Fault("vanish", drones=(1,)), Fault("edit_mode")) as peer:
        known, (datagram,) = names(peer), peer.ticks(1)
    tracked = {known[body.id_num]: body.tracking_valid for body in read(DataFrame, datagram).rigid_bodies}
    assert tracked == {"cf1": False, "cf3": True}
    assert flags(datagram) == 4


def test_frames_flow_only_while_kept_alive():
    with subscribed() as peer:
        assert len(peer.ticks(960)) == 960
        assert peer.command(KEEP_ALIVE) == []
        assert len(peer.ticks(1440)) == pytest.approx(1200, abs=1)
        peer.command(KEEP_ALIVE)
        assert peer.ticks(2) == []
        peer.command(CONNECT)
        assert len(peer.ticks(2)) == 2
        peer.command(DISCONNECT)
        assert peer.ticks(2) == []


def test_echoes_and_frames_share_a_clock(monkeypatch):
    monkeypatch.setattr("sim.wire.motive.time", FakeTime())
    with subscribed(Fault("delay", value=0.1)) as peer:
        per_second = struct.unpack_from("<Q", peer.greeting[0], 268)[0]
        suffix = read(DataFrame, peer.ticks(30)[-1]).suffix
        token, now = struct.unpack("<2Q", peer.command(ECHO, struct.pack("<Q", 77))[0][4:])
    assert token == 77
    assert (now - suffix.stamp_camera_mid_exposure) / per_second == pytest.approx(0.1, abs=1e-5)
    assert (now - suffix.stamp_transmit) / per_second > 0.08  # the delay is the network's


def test_text_requests():
    with subscribed(Fault("slow_rate", 0.1)) as peer:
        assert peer.command(REQUEST, b"FrameRate\0") == [struct.pack("<HHf", 3, 4, 240)]
        peer.ticks(30)
        assert peer.command(REQUEST, b"FrameRate\0") == [struct.pack("<HHf", 3, 4, 60)]
        assert peer.command(REQUEST, b"Dance\0") == peer.command(ECHO) == [struct.pack("<HH", 100, 0)]
        assert peer.ask(b"\0") == []


def test_a_changed_model_list_is_flagged_once():
    with subscribed(Fault("rename", 0.1, drones=(1,)), Fault("duplicate_name", 0.1, drones=(2,))) as peer:
        assert list(names(peer).values()) == ["cf1", "cf2", "cf3"]
        datagrams = peer.ticks(48)
        assert list(names(peer).values()) == ["cf1", "CF2", "cf3", "cf3"]
    assert [flags(datagram) for datagram in datagrams if flags(datagram)] == [2]
    assert len(read(DataFrame, datagrams[-1]).rigid_bodies) == 4


def test_malformed_datagrams_come_among_all_the_good_ones():
    with subscribed(Fault("malformed", value=2)) as peer:
        datagrams = peer.ticks(40)
    good = [datagram for datagram in datagrams if len(datagram) == 240 and datagram[24] == 3]
    counts = {struct.unpack_from("<i", datagram, 24)[0] for datagram in datagrams if len(datagram) == 240}
    assert (len(good), len(datagrams)) == (40, 60)
    assert counts == {3, -1, 2**30}


def test_silent_servers():
    with subscribed(Fault("no_frames", POWER_ON)) as peer:
        assert peer.greeting and names(peer)
        assert peer.ticks(10) == []
    with subscribed(Fault("mocap_unreachable", POWER_ON)) as peer:
        assert peer.greeting == peer.ticks(10) == []


def test_a_restarted_motive_has_forgotten_its_clients():
    with subscribed(Fault("restart", 0.1, value=0.5)) as peer:
        assert len(peer.ticks(240)) == pytest.approx(24, abs=1)
        peer.command(CONNECT)
        assert read(DataFrame, peer.ticks(1)[0]).prefix.frame_number < 240


def test_the_version_fault_changes_greeting_and_layout():
    with subscribed(Fault("natnet_version", POWER_ON)) as peer:
        assert tuple(peer.greeting[0][264:266]) == (4, 2)
        assert len(names(peer, (4, 2))) == 3


class FakeTime:
    """Stands in for the modules `time` and `select`."""

    now = 100.0
    sleeps = 0

    def monotonic(self):
        return self.now

    def select(self, readers, writers, errors, timeout):
        self.now += timeout + 1e-9
        self.sleeps += 1
        return [], [], []


def test_serving_sleeps_once_a_tick_and_catches_up_after_a_stall(monkeypatch):
    world, clock, behind = calm(), FakeTime(), []

    def on_tick():
        behind.append(clock.now - 100 - world.time)
        clock.now += 0.101 * (len(behind) == 10)

    with served(world) as server:
        monkeypatch.setattr(server_module, "time", clock)
        monkeypatch.setattr(server_module, "select", clock)
        server.serve(lambda: len(behind) < 100, on_tick)
    assert behind[10] == pytest.approx(0.101 - 1 / 240, abs=1e-6)
    assert behind[:10] + behind[34:] == pytest.approx([0] * 76, abs=1e-6)
    assert clock.sleeps == 76


def test_bad_settings_and_a_taken_port_are_named():
    with pytest.raises(ValueError, match="1 names were given for 2"):
        LabServer(calm(2), ["a"])
    with pytest.raises(ValueError, match="up_axis"):
        LabServer(calm(), ["a"], up_axis="x")
    with pytest.raises(ValueError, match="natnet_version"):
        LabServer(calm(), ["a"], natnet_version=(5, 0))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        with pytest.raises(OSError, match=f"cannot serve on 127.0.0.1:{port}"):
            LabServer(calm(), ["a"], command_port=port)
