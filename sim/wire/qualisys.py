"""A stand-in for QTM: its real-time protocol, little-endian, with 6D bodies and unlabelled markers."""

import struct
from xml.sax.saxutils import escape

import numpy as np

from sim.faults import Frame
from sim.rotation import matrices
from sim.wire.tcp import Client, StreamServer

_ERROR, _COMMAND, _XML, _DATA = range(4)
_UNLABELLED, _SIX_D = 2, 5
_NEWEST = 25  # protocol 1.25
_HEADER = struct.Struct("<II")  # the size, with this, and the type


def _packet(kind: int, payload: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(payload), kind) + payload


def _component(kind: int, items: list[bytes]) -> bytes:
    return _packet(kind, struct.pack("<I4x", len(items)) + b"".join(items))


class Qtm(StreamServer):
    def greeting(self) -> bytes:
        return _packet(_COMMAND, b"QTM RT Interface connected\0")

    def reply(self, client: Client) -> bytes:
        replies = b""
        while len(client.unread) >= 8 and len(client.unread) >= (
            size := max(_HEADER.unpack_from(client.unread)[0], 8)
        ):
            (command, _, rest), client.unread = (
                client.unread[8:size].lower().partition(b" "),
                client.unread[size:],
            )
            if command == b"version" and not self._speaks(rest):
                replies += _packet(_ERROR, b"Version NOT supported\0")
            elif command == b"version":
                replies += _packet(_COMMAND, b"Version set to " + rest)
            elif command == b"getparameters":
                replies += _packet(_XML, self._settings().encode() + b"\0")
            elif command == b"streamframes":
                client.streaming = not rest.startswith(b"stop")
            else:
                replies += _packet(_ERROR, b"Parse error\0")
        return replies

    def _speaks(self, version: bytes) -> bool:
        newest = round(old.amount) if (old := self.fault("qtm_version")) else _NEWEST
        return version.rstrip(b"\0") in [b"1.%d" % minor for minor in range(newest + 1)]

    def _settings(self) -> str:
        bodies = "".join(f"<Body><Name>{escape(name)}</Name></Body>" for name in self.bodies.values())
        general = f"<General><Frequency>{self.world.rate_hz:g}</Frequency></General>"
        return f"<QTM_Parameters_Ver_1.25>{general}<The_6D>{bodies}</The_6D></QTM_Parameters_Ver_1.25>"

    def encode(self, frame: Frame) -> bytes:
        poses, lost = self.poses(frame), (np.full(3, np.nan), np.full(4, np.nan))
        bodies = [
            struct.pack("<12f", *1000 * position, *matrices(quaternion[None])[0].ravel("F"))
            for position, quaternion in (poses.get(row, lost) for row in self.bodies)
        ]
        markers = [struct.pack("<3fi", *marker, number) for number, marker in enumerate(self.markers(frame))]
        header = struct.pack("<qII", round(1e6 * frame.stamp), frame.number, 2)
        return _packet(_DATA, header + _component(_SIX_D, bodies) + _component(_UNLABELLED, markers))
