"""A stand-in for Vicon Tracker's data stream: nested blocks, each a type, a length and little-endian content."""

import struct

from sim.faults import Frame
from sim.rotation import matrices
from sim.wire.motive import LONGEST_PROCESSING
from sim.wire.tcp import Client, StreamServer

_OBJECTS, _OBJECT_ENUMS, _CONTENTS = 0x1A2B0001, 100001, 100004
_STREAM, _SUBJECT, _FRAME, _UNLABELLED, _SEGMENTS, _LATENCY = 1, 2, 5, 7, 9, 26
_TICKS_PER_SECOND = 135_000_000
_ROOT_SEGMENT = 1


def _block(kind: int, content: bytes) -> bytes:
    return struct.pack("<II", kind, len(content)) + content


def _list(items: list[bytes]) -> bytes:
    return struct.pack("<I", len(items)) + b"".join(items)


def _text(text: str) -> bytes:
    return struct.pack("<I", len(text.encode())) + text.encode()


class ViconTracker(StreamServer):
    """It pushes everything to a client that has asked for anything."""

    def greeting(self) -> bytes:
        kinds = (_CONTENTS, _STREAM, _SUBJECT, _FRAME, _UNLABELLED, _SEGMENTS, _LATENCY)
        return _block(
            _OBJECTS, _block(_OBJECT_ENUMS, _list([struct.pack("<I", kind) for kind in sorted(kinds)]))
        )

    def reply(self, client: Client) -> bytes:
        client.unread, client.streaming = b"", True
        return b""

    def encode(self, frame: Frame) -> bytes:
        blocks = [_block(_STREAM, struct.pack("<q", round(_TICKS_PER_SECOND / self.world.rate_hz)))]
        for row, name in self.bodies.items():
            segment = struct.pack("<II24x", 0, _ROOT_SEGMENT) + _text(name)
            blocks.append(
                _block(_SUBJECT, struct.pack("<I", row + 1) + _text(name) + _list([segment]) + bytes(8))
            )
        blocks.append(_block(_FRAME, struct.pack("<I", frame.number)))
        processing = struct.pack("<d", min(frame.latency, LONGEST_PROCESSING))
        blocks.append(_block(_LATENCY, _list([_text("Processing") + processing])))
        for row, (position, quaternion) in self.poses(frame).items():
            segment = struct.pack(
                "<I12d", _ROOT_SEGMENT, *1000 * position, *matrices(quaternion[None]).ravel()
            )
            blocks.append(_block(_SEGMENTS, struct.pack("<I", row + 1) + _list([segment])))
        markers = [
            struct.pack("<4d72xI", 7.0, *marker, number) for number, marker in enumerate(self.markers(frame))
        ]
        return _block(_OBJECTS, b"".join(blocks) + _block(_UNLABELLED, _list(markers)))
