import json
import random
import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import natnet
from estimation.frames import PoseTable
from estimation.session import Session
from tests.estimation import motive_mock as mock

BODIES = [(2016, (1.0, 2.0, 3.0), (0.5, -0.5, 0.5, -0.5), True), (5, (4.0, 5.0, 6.0), mock.LEVEL, False)]


def captures(data, message_id):
    for name, expected in json.loads((data / "natnet/expected.json").read_text()).items():
        if expected.get("message_id") == message_id:
            version = tuple(map(int, expected["natnet"].split(".")))
            yield (data / "natnet" / name).read_bytes(), version, expected


def ready_session(version):
    session = Session(["a"])
    session.accept(mock.server_info(version), 0.0)
    session.accept(mock.datagram(3, struct.pack("<f", 240)), 0.0)
    session.accept(mock.model_list(version, [("a", 2016)]), 0.0)
    assert session.rejected == 0
    return session


def assert_every_cut_is_rejected(whole, version):
    session = ready_session(version)
    cuts = [whole[:size] for size in range(len(whole))]
    cuts += [mock.datagram(whole[0], whole[4:size]) for size in range(4, len(whole))]  # with a true header
    if whole[0] != natnet.SERVER_INFO:  # that one may grow, since it is what tells us the version
        cuts.append(mock.datagram(whole[0], whole[4:] + b"\0"))
    assert not any(session.accept(cut, 0.0) for cut in cuts)
    assert session.rejected == len(cuts)


def test_recorded_frames(data):
    found = list(captures(data, natnet.FRAME))
    assert len(found) == 9
    for packet, version, expected in found:
        number, seconds, exposure, flags, bodies = natnet.parse_frame(packet, version)
        assert number == expected["frame_number"]
        assert seconds == (expected["timestamp"] or expected["latency_field"])
        assert (exposure, flags) == (expected.get("ticks_mid_exposure", 0), expected["frame_params"] or 0)
        assert list(bodies) == [
            (body["id"], *body["position"], *body["quaternion_xyzw"], body["tracking_valid"] is not False)
            for body in expected["rigid_bodies"]
        ]
        assert_every_cut_is_rejected(packet, version)


def test_recorded_model_lists(data):
    found = list(captures(data, natnet.MODELS))
    assert len(found) == 4
    for packet, version, expected in found:
        assert natnet.parse_models(packet, version) == [
            (b["name"], b["id"]) for b in expected["rigid_bodies"]
        ]
        assert_every_cut_is_rejected(packet, version)


def test_recorded_server_info(data):
    found = list(captures(data, natnet.SERVER_INFO))
    assert len(found) == 5
    for packet, version, expected in found:
        info = natnet.parse_server_info(packet)
        assert info.application == "{} {}.{}".format(expected["name"], *expected["app_version"])
        assert (info.version, info.multicast) == (version, expected.get("multicast"))
        assert (info.ticks_per_second, info.data_port) == (expected.get("clock_hz", 0), 1511)
        assert info.group == "239.255.42.99"
        assert_every_cut_is_rejected(packet, version)


def recorded_datagrams(path):
    """(seconds, source port, payload) from a pcapng of Ethernet, IPv4 and UDP."""
    blob, at = path.read_bytes(), 0
    while at < len(blob):
        kind, size = struct.unpack_from("<II", blob, at)
        if kind == 6:
            high, low = struct.unpack_from("<II", blob, at + 12)
            port, _, length = struct.unpack_from(">HHH", blob, at + 62)
            yield (high << 32 | low) / 1e6 % 1e4, port, blob[at + 70 : at + 62 + length]
        at += size


def test_a_recorded_conversation(data):
    rows = json.loads((data / "natnet/expected.json").read_text())["natnet-3.0/traffic.pcapng"]["rows"]
    session, frames, token = Session(["RaceQuad"], "z"), [], b""
    for now, port, payload in recorded_datagrams(data / "natnet/natnet-3.0/traffic.pcapng"):
        if payload[0] == natnet.ECHO:  # ask whenever the vendor's client did
            token = next((r[4:] for r in session.requests(now) if r[0] == natnet.ECHO), b"")
        elif payload[0] == natnet.ECHO_REPLY and token:
            session.accept(payload[:4] + token + payload[12:], now)
        elif port in (1510, 1511) and (frame := session.accept(payload, now)):
            frames.append(frame)
        if session.server is None or payload[0] == natnet.CONNECT:  # leave discovery out
            session = Session(["RaceQuad"], "z")
    assert session.frame_rate == 120
    assert len(frames) > 500
    assert [
        [f.number, f.stamp, 2, *f.position[0], *f.quaternion[0], f.status[0] == 2] for f in frames
    ] == rows[-len(frames) :]
    # Motive's own ticks give 5.4 ms from exposure to transmission; the network adds a little.
    assert 0.0054 < np.median([frame.latency for frame in frames]) < 0.007


@pytest.mark.parametrize("version", mock.VERSIONS)
def test_every_version(version):
    packet = mock.frame(version, 480, BODIES, flags=6, exposure=77)
    number, seconds, exposure, flags, bodies = natnet.parse_frame(packet, version)
    assert (number, seconds) == (480, 2.0)
    assert (exposure, flags) == (77 * (version >= (3, 0)), 6 * (version >= (2, 6)))
    assert list(bodies) == [(ident, *place, *turn, tracked) for ident, place, turn, tracked in BODIES]
    models = mock.model_list(version, [("a", 2016), (b"caf\xe9", 5), ("größe", 6), ("a", 7)])
    assert natnet.parse_models(models, version) == [("a", 2016), ("café", 5), ("größe", 6), ("a", 7)]
    assert_every_cut_is_rejected(packet, version)
    assert_every_cut_is_rejected(models, version)


@pytest.mark.parametrize("version", [(2, 5), (2, 10), (3, 1), (4, 1), (4, 5)])
def test_damaged_datagrams_never_raise_or_track_a_bad_pose(version):
    chance, outcomes = random.Random(1), set()
    wholes = [mock.frame(version, 9, BODIES), mock.model_list(version, [("a", 1)]), mock.server_info(version)]
    for _ in range(600):
        session, packet = ready_session(version), bytearray(chance.choice(wholes))
        at = chance.randrange(len(packet) - 4)
        packet[at : at + 4] = chance.choice([b"\xff" * 4, b"\xff\xff\xff\x7f", bytes(4), chance.randbytes(4)])
        frame = session.accept(bytes(packet), 0.0)
        session.requests(0.0)
        outcomes.add((frame is not None, session.rejected))
        if frame and frame.status[0] == 2:
            assert np.isfinite([frame.stamp, *frame.position[0], *frame.quaternion[0]]).all()
    assert {(True, 0), (False, 1)} <= outcomes


def test_y_up_is_a_quarter_turn_about_x():
    chance, quarter = np.random.default_rng(0), Rotation.from_euler("x", 90, degrees=True)
    place, turn = chance.normal(size=3), Rotation.random(random_state=1)
    position, quaternion, _ = PoseTable(1, "y", 0.001).arrange([(3, *place, *turn.as_quat(), 1)], {3: 0})
    assert position[0] == pytest.approx(quarter.apply(place) / 1000)
    assert Rotation.from_quat(quaternion[0]).approx_equal(quarter * turn * quarter.inv())


def test_status_and_order():
    bodies = [
        (1, 1, 1, 1, *mock.LEVEL, 0),
        (2, np.nan, 0, 0, *mock.LEVEL, 1),
        (3, 0, 0, 0, 0, 0, 0, 0, 1),
        (4, 4, 5, 6, *mock.LEVEL, 3),
        (8, 8, 8, 8, *mock.LEVEL, 1),
    ]
    table, rows = PoseTable(5, "z", 1.0), {4: 0, 3: 1, 2: 2, 1: 3, 9: 4, 8: -1}
    position, quaternion, status = table.arrange(bodies, rows)
    table.arrange([], rows)  # must not touch the arrays above
    assert status.tolist() == [2, 1, 1, 1, 0]
    assert position[0].tolist() == [4, 5, 6]
    assert np.isnan(position[4]).all()
    for array, dtype in ((position, np.float64), (quaternion, np.float64), (status, np.int64)):
        assert array.dtype == dtype and array.flags.carray


@pytest.mark.parametrize("arguments", [(["a"], "x"), (["a"], "y", 0.0), (["a"], "y", np.nan), (["a", "a"],)])
def test_impossible_settings(arguments):
    with pytest.raises(ValueError):
        Session(*arguments)
