"""Encoders of the NatNet messages that Motive sends, versions 2.5 to 4.5. All little-endian."""

import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

Version = tuple[int, int]

CONNECT, SERVER_INFO, REQUEST, RESPONSE, ASK_MODELS, MODELS = range(6)
FRAME, DISCONNECT, KEEP_ALIVE, ECHO, ECHO_REPLY, DISCOVERY, NOT_UNDERSTOOD = 7, 9, 10, 12, 13, 14, 100
MODELS_CHANGED, EDIT_MODE, LAYOUT_CHANGED = 2, 4, 8  # flags of a frame

OLDEST, NEWEST = (2, 5), (4, 5)
TICKS_PER_SECOND = 3_312_787  # differs from PC to PC, so deliberately no round number

_MARKER_SET, _RIGID_BODY, _SKELETON, _CAMERA = 0, 1, 2, 5
_MARKERS = ((0.03, 0.01, 0.0), (-0.02, 0.01, 0.03), (-0.02, 0.01, -0.025), (0.0, 0.025, 0.01))
_MARKER_BYTES = b"".join(struct.pack("<3f", *marker) for marker in _MARKERS)
_SKELETON_ID, _BONES = 3, ((1, "hip"), (2, "chest"))
_POSE = struct.Struct("<i7f")


class Body(NamedTuple):
    id: int
    pose: Sequence[float]  # x, y, z, qx, qy, qz, qw
    tracked: bool


class Timing(NamedTuple):
    number: int
    stamp: float  # s
    exposure: int  # ticks
    transmit: int  # ticks


def message(kind: int, payload: bytes = b"") -> bytes:
    return struct.pack("<HH", kind, len(payload)) + payload


def server_info(version: Version, data_port: int, group: str | None) -> bytes:
    name = b"Motive\0".ljust(256, b"\xcd")  # the real one leaves junk after the NUL too
    payload = name + bytes((version[0] - 1, version[1], 0, 0, *version, 0, 0))
    if version >= (3, 0):
        payload += struct.pack("<QH?", TICKS_PER_SECOND, data_port, group is not None)
        payload += socket.inet_aton(group or "239.255.42.99")
    return message(SERVER_INFO, payload)


def models(version: Version, bodies: Sequence[tuple[int, str]], extras: bool) -> bytes:
    """The model list for (id, name) pairs, with cameras, and with `extras` a marker set and a skeleton."""
    entries = [(_RIGID_BODY, _body_model(version, id_, name, _MARKERS)) for id_, name in bodies]
    if extras:
        bones = b"".join(_body_model(version, id_, name, ()) for id_, name in _BONES)
        entries.insert(0, (_MARKER_SET, _text("wand") + _i32(len(_MARKERS)) + _marker_names(len(_MARKERS))))
        entries.insert(1, (_SKELETON, _text("visitor") + _i32(_SKELETON_ID) + _i32(len(_BONES)) + bones))
    if version >= (3, 0):
        for number, x in enumerate((-3.0, 3.0), start=1):
            entries.append((_CAMERA, _text(f"Camera #{number}") + struct.pack("<7f", x, 3, 3, 0, 0, 0, 1)))
    encoded = (_i32(kind) + _size(version, content) + content for kind, content in entries)
    return message(MODELS, _i32(len(entries)) + b"".join(encoded))


def frame(
    version: Version,
    timing: Timing,
    bodies: Sequence[Body],
    flags: int = 0,
    extras: bool = False,
    false_count: int | None = None,
    markers: Sequence[Sequence[float]] = (),
) -> bytes:
    """One frame. `false_count` replaces the count of rigid bodies, to make a malformed one."""
    markers = [*markers, *[(1.0, 0.0, 2.0)] * extras]
    sections = [
        [_text("wand") + _i32(len(_MARKERS)) + _MARKER_BYTES] if extras else [],
        [struct.pack("<3f", *marker) for marker in markers],  # unlabelled markers
        [_body(version, body) for body in bodies],
        [_skeleton(version)] if extras else [],
    ]
    if version >= (4, 1):
        sections.append([])  # assets
    sections.append(
        [_labelled_marker(version, marker) for marker in markers]
    )  # Motive lists them here as well
    # Force plates, devices, IMUs and GPIO.
    sections += [[] for since in ((2, 9), (2, 11), (4, 5), (4, 5)) if version >= since]
    parts = [_i32(timing.number)]
    for index, items in enumerate(sections):
        content = b"".join(items)
        count = false_count if index == 2 and false_count is not None else len(items)
        parts += (_i32(count), _size(version, content), content)
    return message(FRAME, b"".join(parts) + _trailer(version, timing, flags))


def _trailer(version: Version, timing: Timing, flags: int) -> bytes:
    trailer = b""
    if version < (3, 0):
        trailer += struct.pack("<f", (timing.transmit - timing.exposure) / TICKS_PER_SECOND)
    trailer += bytes(8)  # timecode
    if version >= (2, 6):
        trailer += struct.pack("<d" if version >= (2, 7) else "<f", timing.stamp)
    if version >= (3, 0):
        received = (timing.exposure + timing.transmit) // 2
        trailer += struct.pack("<3Q", timing.exposure, received, timing.transmit)
    if version >= (4, 1):
        trailer += bytes(8)  # precision time
    if version >= (2, 6):
        trailer += struct.pack("<H", flags)
    return trailer + bytes(4)


def _body(version: Version, body: Body) -> bytes:
    record = _POSE.pack(body.id, *body.pose)
    if version < (3, 0):
        count = len(_MARKERS)
        record += _i32(count) + _MARKER_BYTES
        record += struct.pack(f"<{count}i{count}f", *range(1, count + 1), *[0.0064] * count)
    error = 0.0003 if body.tracked else 0.0
    return record + (
        struct.pack("<fH", error, body.tracked) if version >= (2, 6) else struct.pack("<f", error)
    )


def _skeleton(version: Version) -> bytes:
    bones = (_body(version, Body(_SKELETON_ID << 16 | id_, (2, 1, 2, 0, 0, 0, 1), True)) for id_, _ in _BONES)
    return _i32(_SKELETON_ID) + _i32(len(_BONES)) + b"".join(bones)


def _labelled_marker(version: Version, position: Sequence[float]) -> bytes:
    marker = struct.pack("<i4f", 1, *position, 0.0064)
    if version >= (2, 6):
        marker += struct.pack("<H", 2)
    return marker + (struct.pack("<f", 0.0002) if version >= (3, 0) else b"")


def _body_model(version: Version, id_: int, name: str, markers: Sequence[Sequence[float]]) -> bytes:
    entry = _text(name) + struct.pack("<2i3f", id_, -1, 0, 0, 0)
    if version >= (4, 2):
        entry += struct.pack("<4f", 0, 0, 0, 1)
    if version >= (3, 0):
        entry += _i32(len(markers)) + b"".join(struct.pack("<3f", *marker) for marker in markers)
        entry += bytes(4 * len(markers))  # active labels
    if version >= (4, 0):
        entry += _marker_names(len(markers))
    return entry


def _marker_names(count: int) -> bytes:
    return b"".join(_text(f"Marker{number + 1}") for number in range(count))


def _size(version: Version, content: bytes) -> bytes:
    return _i32(len(content)) if version >= (4, 1) else b""


def _i32(number: int) -> bytes:
    return number.to_bytes(4, "little", signed=True)


def _text(text: str) -> bytes:
    return text.encode() + b"\0"
