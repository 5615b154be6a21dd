"""The NatNet wire format, 2.5 to 4.5. A frame or model list counts only if it parses to its last byte."""

import socket
import struct
from collections.abc import Iterable
from dataclasses import dataclass

from estimation.frames import Body

CONNECT, SERVER_INFO, REQUEST, RESPONSE, ASK_MODELS, MODELS, FRAME = 0, 1, 2, 3, 4, 5, 7
TEXT, DISCONNECT, KEEP_ALIVE, TIMED_OUT, ECHO, ECHO_REPLY, NOT_UNDERSTOOD = 8, 9, 10, 11, 12, 13, 100
MODELS_CHANGED, EDIT_MODE = 2, 4  # frame flags
_OCCLUDED = 1  # a marker's flag: its place is inferred
EVERY_MODEL = struct.pack("<I", 0xFF)  # the mask of types that OptiTrack's own client asks for

# What a malformed datagram raises.
MALFORMED = (ValueError, struct.error)

Version = tuple[int, int]
# number, seconds, mid-exposure ticks (0 if not sent), frame flags, rigid bodies
RawFrame = tuple[int, float, int, int, Iterable[Body]]

HEADER = struct.Struct("<HH")
_BODY = struct.Struct("<i7f4xH")
_POSE = struct.Struct("<i7f")
_SIZED_START = struct.Struct("<4xi4xI")
_SIZED_TRAILER = struct.Struct("<8xdQ24xHi")
_read_count = struct.Struct("<I").unpack_from
_read_pair = struct.Struct("<II").unpack_from


@dataclass(frozen=True)
class ServerInfo:
    application: str
    version: Version
    # Before NatNet 3.0 the server says nothing of the rest.
    ticks_per_second: int = 0
    data_port: int = 1511
    multicast: bool | None = None
    group: str = "239.255.42.99"


def message(ident: int, payload: bytes = b"") -> bytes:
    return HEADER.pack(ident, len(payload)) + payload


def connect_message() -> bytes:
    return message(CONNECT, b"mcbf-swarm".ljust(256, b"\0") + bytes((4, 1, 0, 0)) * 2)


def parse_server_info(data: bytes) -> ServerInfo:
    name, app_major, app_minor, major, minor = struct.unpack_from("<4x256sBB2xBB2x", data)
    text = name.partition(b"\0")[0].decode(errors="replace")
    application = f"{''.join(filter(str.isprintable, text))} {app_major}.{app_minor}"
    if major < 3:
        return ServerInfo(application, (major, minor))
    ticks, port, multicast, group = struct.unpack_from("<QH?4s", data, 268)
    return ServerInfo(application, (major, minor), ticks, port, multicast, socket.inet_ntoa(group))


def parse_models(data: bytes, version: Version) -> list[tuple[str, int]]:
    """Name and id of every rigid body, without the bones of skeletons."""
    reader = _Reader(data, version)
    bodies = []
    for _ in range(reader.count()):
        kind = reader.count()
        if version >= (4, 1):
            end = reader.count() + reader.at
            if kind == 1:
                bodies.append((reader.name(), reader.unpack("<i")[0]))
            reader.skip(end - reader.at)
        elif kind == 1:
            bodies.append(reader.body_model())
        else:
            reader.skip_model(kind)
    reader.finish()
    return bodies


def parse_frame(data: bytes, version: Version) -> RawFrame:
    return _parse_sized_frame(data) if version >= (4, 1) else _parse_unsized_frame(data, version)


def parse_markers(data: bytes, version: Version) -> list[tuple[float, float, float]]:
    """Of a frame that `parse_frame` has accepted. Motive has two lists, and may put a marker on both."""
    reader, sized = _Reader(data, version), 4 * (version >= (4, 1))

    def section(item: str | None = None) -> list[tuple]:
        """The items of the next one; or with no layout, skip a sized one."""
        count = reader.count()
        size = reader.count() if sized else count * struct.calcsize(item or "")
        reader.skip(size)
        return list(struct.iter_unpack(item, data[reader.at - size : reader.at])) if item else []

    reader.skip(4)
    if sized:
        section()
    else:
        reader.skip_marker_sets()
    unlabelled = section("<3f")
    if sized:
        for _ in ("rigid bodies", "skeletons", "assets"):
            section()
    else:
        reader.bodies()
        reader.skip_skeletons()
    labelled = section("<4x3f4x" + ("H4x" if version >= (3, 0) else "H" if version >= (2, 6) else ""))
    seen = [marker[:3] for marker in labelled if not (len(marker) > 3 and marker[3] & _OCCLUDED)]
    return list(dict.fromkeys(unlabelled + seen))


def _parse_sized_frame(data: bytes) -> RawFrame:
    """From 4.1 each section states its size, so we hop over all but the third, however many follow."""
    number, size = _SIZED_START.unpack_from(data)
    at = 16 + size
    at += 8 + _read_pair(data, at)[1]
    count, size = _read_pair(data, at)
    if size != count * 38:
        raise ValueError("the rigid-body section has the wrong size")
    at += 8 + size
    bodies = data[at - size : at]
    trailer = len(data) - 54
    sections = 3
    while at < trailer:
        at += 8 + _read_pair(data, at)[1]
        sections += 1
    seconds, exposure, flags, end_tag = _SIZED_TRAILER.unpack_from(data, at)
    if sections < 8 or end_tag:
        raise ValueError("the frame does not end where its sections say")
    return number, seconds, exposure, flags, _BODY.iter_unpack(bodies)


def _parse_unsized_frame(data: bytes, version: Version) -> RawFrame:
    reader = _Reader(data, version)
    (number,) = reader.unpack("<i")
    reader.skip_marker_sets()
    reader.skip_items(12)  # unlabelled markers
    bodies = reader.bodies()
    reader.skip_skeletons()
    reader.skip_items(26 if version >= (3, 0) else 22 if version >= (2, 6) else 20)  # labelled markers
    for since in ((2, 9), (2, 11)):  # force plates, devices
        if version >= since:
            reader.skip_channels()
    seconds, exposure, flags = reader.trailer()
    return number, seconds, exposure, flags, bodies


class _Reader:
    """A cursor over a datagram. Every loop consumes bytes, so a false count soon runs off the end."""

    def __init__(self, data: bytes, version: Version) -> None:
        self.data, self.version, self.at = data, version, HEADER.size

    def unpack(self, layout: str) -> tuple:
        values = struct.unpack_from(layout, self.data, self.at)
        self.at += struct.calcsize(layout)
        return values

    def count(self) -> int:
        self.at += 4
        return _read_count(self.data, self.at - 4)[0]

    def name(self) -> str:
        start = self.at
        self.skip_names(1)
        raw = self.data[start : self.at - 1]
        try:
            return raw.decode()
        except UnicodeDecodeError:
            return raw.decode("cp1252", errors="replace")

    def skip(self, size: int) -> None:
        self.at += size
        if size < 0 or self.at > len(self.data):
            raise ValueError("a size points outside the datagram")

    def skip_items(self, size: int) -> None:
        self.skip(self.count() * size)

    def skip_names(self, count: int) -> None:
        for _ in range(count):
            self.at = self.data.index(0, self.at) + 1

    def finish(self) -> None:
        if self.at != len(self.data):
            raise ValueError("the datagram does not end where its contents do")

    def bodies(self) -> Iterable[Body]:
        count = self.count()
        if self.version < (3, 0):
            return [self._body_with_markers() for _ in range(count)]
        start = self.at
        self.skip(count * _BODY.size)
        return _BODY.iter_unpack(self.data[start : self.at])

    def _body_with_markers(self) -> Body:
        pose = self.unpack(_POSE.format)
        self.skip_items(20)
        (mean_error,) = self.unpack("<f")
        # 2.5 has no flags, but a lost body's mean error is exactly zero.
        return pose + (self.unpack("<H") if self.version >= (2, 6) else (mean_error > 0,))

    def skip_marker_sets(self) -> None:
        for _ in range(self.count()):
            self.skip_names(1)
            self.skip_items(12)

    def skip_skeletons(self) -> None:
        for _ in range(self.count()):
            self.skip(4)
            self.bodies()

    def skip_channels(self) -> None:
        for _ in range(self.count()):
            self.skip(4)
            for _ in range(self.count()):
                self.skip_items(4)

    def trailer(self) -> tuple[float, int, int]:
        exposure = flags = 0
        if self.version >= (3, 0):
            seconds, exposure, flags = self.unpack("<8xdQ16xH")
        elif self.version >= (2, 6):
            seconds, flags = self.unpack("<12xdH" if self.version >= (2, 7) else "<12xfH")
        else:
            (seconds,) = self.unpack("<f8x")  # called latency, but a clock in the captures of 2.5
        if self.count():
            raise ValueError("the frame lacks its end tag")
        self.finish()
        return seconds, exposure, flags

    def body_model(self) -> tuple[str, int]:
        name = self.name()
        (ident,) = self.unpack("<i16x")
        if self.version >= (3, 0):
            markers = self.count()
            self.skip(16 * markers)
            self.skip_names(markers if self.version >= (4, 0) else 0)
        return name, ident

    def skip_model(self, kind: int) -> None:
        if kind == 0:  # marker set
            self.skip_names(1)
            self.skip_names(self.count())
        elif kind == 2:  # skeleton
            self.skip_names(1)
            self.skip(4)
            for _ in range(self.count()):
                self.body_model()
        elif kind == 3:  # force plate: id, serial, size, origin, calibration, corners, two types, channels
            self.skip(4)
            self.skip_names(1)
            self.skip(4 * (2 + 3 + 144 + 12 + 2))
            self.skip_names(self.count())
        elif kind == 4:  # device: id, name, serial, two types, channels
            self.skip(4)
            self.skip_names(2)
            self.skip(8)
            self.skip_names(self.count())
        elif kind == 5:  # camera
            self.skip_names(1)
            self.skip(28)
        else:
            raise ValueError(f"the model list has an entry of unknown type {kind}")
