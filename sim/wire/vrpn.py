"""A stand-in for a VRPN server, over TCP: a tracker for each body, big-endian, with no frames or markers."""

import struct

from sim.faults import Frame
from sim.wire.tcp import Client, StreamServer

_COOKIE = b"vrpn: ver. 07.33  0".ljust(24, b"\0")
_NAMES_SENDER, _NAMES_TYPE, _POSE = -1, -2, 4
_WAND = 0  # the sender that is no drone


def _message(sender: int, kind: int, payload: bytes, seconds: float = 0.0) -> bytes:
    header = struct.pack(">3Iii", 24 + len(payload), int(seconds), int(seconds % 1 * 1e6), sender, kind)
    return header + bytes(4) + payload + bytes(-len(payload) % 8)


def _naming(number: int, kind: int, name: str) -> bytes:
    return _message(number, kind, struct.pack(">I", len(name.encode()) + 1) + name.encode() + b"\0")


class Vrpn(StreamServer):
    def greeting(self) -> bytes:
        senders = b"".join(_naming(row + 1, _NAMES_SENDER, name) for row, name in self.bodies.items())
        return (
            _COOKIE
            + _naming(_WAND, _NAMES_SENDER, "wand")
            + senders
            + _naming(_POSE, _NAMES_TYPE, "vrpn_Tracker Pos_Quat")
        )

    def reply(self, client: Client) -> bytes:
        client.unread, client.streaming = b"", True
        return b""

    def encode(self, frame: Frame) -> bytes:
        # A tracker that is not flown, and reports twice as often as the drones.
        wand = _message(_WAND, _POSE, struct.pack(">i4x7d", 0, 0, 0, 1, 0, 0, 0, 1), frame.stamp)
        return wand * (2 if self.fault("extra_assets") else 0) + b"".join(
            _message(row + 1, _POSE, struct.pack(">i4x7d", 0, *position, *quaternion), frame.stamp)
            for row, (position, quaternion) in self.poses(frame).items()
        )
