"""The process that `VendorClient` runs: SYSTEM HOST MARKERS SOCKET PARENT_PID BODY... It imports nothing of ours.

Each message is a marshalled pair: ("hello", (library, rate or None, names)), ("missing", why), ("error", why), or
("frame", (arrival, number or None, stamp, latency, bodies, markers)). A body is its name, position and x, y, z, w;
markers are a flat list; both are in metres.
"""

import asyncio
import contextlib
import ctypes
import importlib.util
import marshal
import math
import os
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

Say = Callable[[str, Any], None]

_PR_SET_PDEATHSIG = 1
_QTM_BASE_PORT, _VRPN_PORT = 22222, 3883
_QTM_PROTOCOL = "1.19"  # it has all that we ask for; qtm-rt's default, 1.25, needs a QTM of 2024
_VICON_BUFFER = 256  # frames that its SDK keeps through a stall of ours

_VRPN_COOKIE = b"vrpn: ver. 07.35  0".ljust(24, b"\0")
_VRPN_HEADER = struct.Struct(">I8xii4x")  # length, sender, type
_VRPN_POSE = struct.Struct(">i4x7d")
_VRPN_SENDER, _VRPN_TYPE = -1, -2
_VRPN_FRAME_SECONDS = 0.001  # of quiet, after which the poses so far are a frame
_VRPN_ABSENT_SECONDS = 0.05  # without a flown body: several frames, at the slowest camera rate


def through_qtm_rt(host: str, markers: bool, _flown: set[str], say: Say) -> None:
    import qtm_rt

    name, _, port = host.partition(":")

    async def stream() -> None:
        ended: asyncio.Queue[str] = asyncio.Queue()
        link = await qtm_rt.connect(
            name,
            int(port or _QTM_BASE_PORT) + 1,
            _QTM_PROTOCOL,
            on_disconnect=lambda _: ended.put_nowait("it hung up"),
        )
        if link is None:
            raise ConnectionError("it refused the connection, or is too old a release")
        settings = ElementTree.fromstring(await link.get_parameters(["general", "6d"]))
        names = [body.findtext("Name", "") for body in settings.iterfind("The_6D/Body")]
        say("hello", ("qtm-rt", float(settings.findtext("General/Frequency") or 0) or None, names))

        def on_packet(packet: Any) -> None:
            arrival = time.monotonic()
            poses: list = (packet.get_6d() or (None, []))[1]
            if len(poses) != len(names):
                ended.put_nowait("its list of rigid bodies changed")
                return
            bodies = [
                (body, *(value / 1000 for value in position), *_quaternion(turn.matrix))
                for body, (position, turn) in zip(names, poses, strict=True)
            ]
            cloud = [
                value / 1000 for x in (packet.get_3d_markers_no_label() or (None, []))[1] for value in x[:3]
            ]
            say("frame", (arrival, packet.framenumber, packet.timestamp / 1e6, math.nan, bodies, cloud))

        await link.stream_frames(components=["6d", *["3dnolabels"] * markers], on_packet=on_packet)
        raise ConnectionError(await ended.get())

    asyncio.run(stream())


def _quaternion(m: tuple[float, ...]) -> tuple[float, ...]:
    """Of a rotation matrix in column order, from the row of 4qqᵀ that is largest."""
    rows = [
        (1 + m[0] - m[4] - m[8], m[1] + m[3], m[2] + m[6], m[5] - m[7]),
        (m[1] + m[3], 1 - m[0] + m[4] - m[8], m[5] + m[7], m[6] - m[2]),
        (m[2] + m[6], m[5] + m[7], 1 - m[0] - m[4] + m[8], m[1] - m[3]),
        (m[5] - m[7], m[6] - m[2], m[1] - m[3], 1 + m[0] + m[4] + m[8]),
    ]
    row = rows[max(range(4), key=lambda k: rows[k][k])]
    return tuple(value / math.hypot(*row) for value in row)


def through_pyvicon(host: str, markers: bool, _flown: set[str], say: Say) -> None:
    import pyvicon_datastream as vicon

    client, known = vicon.PyViconDatastream(), None
    if client.connect(host) != vicon.Result.Success:
        raise ConnectionError("it refused the connection")
    client.enable_segment_data()
    if markers:
        client.enable_unlabeled_marker_data()
    client.set_buffer_size(_VICON_BUFFER)
    client.set_stream_mode(vicon.StreamMode.ServerPush)
    client.set_axis_mapping(vicon.Direction.Forward, vicon.Direction.Left, vicon.Direction.Up)
    while client.is_connected():
        if client.get_frame() != vicon.Result.Success:
            time.sleep(0.001)
            continue
        arrival, number, rate = time.monotonic(), client.get_frame_number(), client.get_frame_rate()
        names, bodies = [client.get_subject_name(index) for index in range(client.get_subject_count())], []
        if known != (known := (rate or None, names)):
            say("hello", ("pyvicon-datastream", *known))
        for name in names:
            segment = client.get_subject_root_segment_name(name)
            position = client.get_segment_global_translation(name, segment)
            turn = client.get_segment_global_quaternion(name, segment)  # w first
            if position is not None and turn is not None:
                bodies.append((name, *(position / 1000).tolist(), *turn[[1, 2, 3, 0]].tolist()))
        points = map(
            client.get_unlabeled_marker_global_translation, range(client.get_unlabeled_marker_count() or 0)
        )
        cloud = [value / 1000 for point in points if point is not None for value in point]
        timing = (
            (number, number / rate, client.get_latency_total() or math.nan) if rate else (None, 0.0, math.nan)
        )
        say("frame", (arrival, *timing, bodies, cloud))
    raise ConnectionError("it hung up")


def through_vrpn(host: str, _markers: bool, flown: set[str], say: Say) -> None:
    """VRPN over TCP alone. It has no frames: one ends when all of the last one's bodies are here, or in a pause.

    Other trackers keep their own time, so they make frames only while no `flown` body reports. Those frames show
    that the server is alive, and which names it has.
    """
    name, _, port = host.partition(":")
    link = socket.create_connection((name, int(port or _VRPN_PORT)))
    link.sendall(_VRPN_COOKIE)
    if link.recv(len(_VRPN_COOKIE), socket.MSG_WAITALL)[:14] != _VRPN_COOKIE[:14]:
        raise ConnectionError("it is no VRPN server of version 7")
    say("hello", ("VRPN", None, []))
    labels: dict[tuple[int, int], str] = {}
    poses: dict[str, tuple[Any, ...]] = {}
    usual: set[str] = set()
    others: set[str] = set()
    data, flown_at = b"", -math.inf

    def end_frame() -> None:
        say("frame", (time.monotonic(), None, 0.0, math.nan, list(poses.values()), []))
        usual.update(poses)
        poses.clear()

    while True:
        if poses and not select.select([link], [], [], _VRPN_FRAME_SECONDS)[0]:
            usual.clear()
            end_frame()
        if not (more := link.recv(1 << 16)):
            raise ConnectionError("it hung up")
        data += more
        while len(data) >= _VRPN_HEADER.size:
            length, sender, kind = _VRPN_HEADER.unpack_from(data)
            if not _VRPN_HEADER.size <= length < 1 << 16:
                raise ConnectionError("it sent a message that cannot be read")
            if len(data) < (padded := -(-length // 8) * 8):
                break
            body, data = data[_VRPN_HEADER.size : length], data[padded:]
            if kind in (_VRPN_SENDER, _VRPN_TYPE):
                labels[kind, sender] = body[4:].partition(b"\0")[0].decode(errors="replace")
            elif labels.get((_VRPN_TYPE, kind)) == "vrpn_Tracker Pos_Quat":
                (sensor, *pose), tracker = _VRPN_POSE.unpack(body), labels.get((_VRPN_SENDER, sender), "")
                if sensor == 0 and tracker in flown:
                    flown_at = time.monotonic()
                elif sensor == 0 and tracker not in others:
                    others.add(tracker)
                    say("hello", ("VRPN", None, [tracker]))
                if sensor == 0 and (tracker in flown or time.monotonic() > flown_at + _VRPN_ABSENT_SECONDS):
                    if tracker in poses:
                        end_frame()
                    poses[tracker] = (tracker, *pose)
        if usual and usual <= poses.keys():
            end_frame()


def through_motioncapture(system: str, host: str, markers: bool, say: Say) -> None:
    if markers:
        raise ImportError("motioncapture gives no markers")
    import motioncapture

    name, _, port = host.partition(":")
    options = {"hostname": name, "port": port} if port and system == "qualisys" else {"hostname": host}
    source = motioncapture.connect(system, options)
    say("hello", ("motioncapture", None, []))
    while True:
        source.waitForNextFrame()
        arrival = time.monotonic()
        bodies = [
            (
                name,
                *map(
                    float,
                    (*body.position, body.rotation.x, body.rotation.y, body.rotation.z, body.rotation.w),
                ),
            )
            for name, body in source.rigidBodies.items()
        ]
        say("frame", (arrival, None, 0.0, math.nan, bodies, []))


_OWN_CLIENTS = {
    "qualisys": ("qtm_rt", through_qtm_rt),
    "vicon": ("pyvicon_datastream", through_pyvicon),
    "vrpn": ("socket", through_vrpn),
}


def main(system: str, host: str, markers: str, descriptor: str, parent_pid: str, *flown: str) -> None:
    # A library can hold the GIL for ever, so only the kernel can end us with our parent.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != int(parent_pid):
        return
    # Loading a library must not hold the chain up, and `motioncapture` spins while the server is away.
    inherited = os.sched_getscheduler(0), os.sched_getparam(0)
    _schedule(os.SCHED_OTHER, os.sched_param(0))
    parent = socket.socket(fileno=int(descriptor))
    module, stream = _OWN_CLIENTS[system]
    own = importlib.util.find_spec(module) is not None

    def say(kind: str, content: Any) -> None:
        parent.send(marshal.dumps((kind, content)))
        if kind == "hello" and own:
            _schedule(*inherited)

    try:
        if own:
            stream(host, bool(markers), set(flown), say)
        else:
            through_motioncapture(system, host, bool(markers), say)
    except ImportError as error:
        say("missing", str(error))
    except Exception as error:  # whatever the vendor's library throws
        say("error", str(error) or repr(error))


def _schedule(policy: int, parameters: os.sched_param) -> None:
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, policy, parameters)


if __name__ == "__main__":
    main(*sys.argv[1:])
