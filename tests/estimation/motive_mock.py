"""A Motive for the client's tests, with every section and model type filled in."""

import select
import socket
import struct
import threading
import time
from struct import pack

VERSIONS = [(2, 5), (2, 6), (2, 7), (2, 9), (2, 10), (2, 11), (3, 0), (3, 1), (4, 0), (4, 1), (4, 2), (4, 5)]
TICKS = 3_312_787
LEVEL = (0.0, 0.0, 0.0, 1.0)


def datagram(ident, payload=b""):
    return pack("<HH", ident, len(payload)) + payload


def server_info(version, group=None, port=1511):
    payload = b"Motive\0junk".ljust(256, b"\xee") + bytes((3, 1, 0, 0, *version, 0, 0))
    if version >= (3, 0):
        payload += pack("<QH?4s", TICKS, port, bool(group), socket.inet_aton(group or "0.0.0.0"))
    return datagram(1, payload)


def counted(items):
    return pack("<i", len(items)) + b"".join(items)


def model_list(version, bodies):
    def body(name, ident):
        entry = (name if isinstance(name, bytes) else name.encode()) + b"\0" + pack("<ii12x", ident, -1)
        entry += bytes(16) * (version >= (4, 2))
        entry += counted([b"\1" * 16] * 2) * (version >= (3, 0))
        return entry + b"m1\0m2\0" * (version >= (4, 0))

    entries = [
        (0, b"all\0" + counted([b"m1\0", b"m2\0"])),
        (2, b"person\0" + pack("<i", 9) + counted([body("hip", 1)])),
        (3, pack("<i", 1) + b"serial\0" + b"\1" * 652 + counted([b"Fx\0"])),
        (4, pack("<i", 2) + b"daq\0serial\0" + b"\1" * 8 + counted([b"ch1\0"])),
        (5, b"Prime 13\0" + b"\1" * 28),
        *[(1, body(*pair)) for pair in bodies],
    ]
    if version >= (4, 1):
        return datagram(5, counted([pack("<ii", k, len(e)) + e for k, e in [(8, b"imu"), *entries]]))
    return datagram(5, counted([pack("<i", kind) + entry for kind, entry in entries]))


def frame(version, number, bodies, flags=0, exposure=0, seconds=None):
    """`bodies` holds (id, position, quaternion, tracked)."""

    def body(ident, position, quaternion, tracked):
        record = pack("<i7f", ident, *position, *quaternion) + counted([b"\1" * 20] * 3) * (version < (3, 0))
        return record + pack("<f", 2e-4 * tracked) + pack("<H", tracked) * (version >= (2, 6))

    marker = b"\1" * (20 + 2 * (version >= (2, 6)) + 4 * (version >= (3, 0)))
    analog = [pack("<i", 1) + counted([counted([pack("<f", 1.5)] * 2)])]
    sections = [
        [b"all\0" + counted([b"\1" * 12] * 2)],
        [b"\1" * 12],
        [body(*each) for each in bodies],
        [pack("<i", 9) + counted([body(1, (9, 9, 9), LEVEL, True)])],
        *[[b"asset"]] * (version >= (4, 1)),
        [marker] * 2,
        *[analog] * ((version >= (2, 9)) + (version >= (2, 11))),
        *[[b"imu"], []] * (version >= (4, 5)),
    ]
    payload = pack("<i", number)
    for items in sections:
        content = b"".join(items)
        payload += pack("<i", len(items)) + pack("<i", len(content)) * (version >= (4, 1)) + content
    seconds = number / 240 if seconds is None else seconds
    payload += pack("<f", seconds) * (version < (3, 0)) + bytes(8)
    payload += pack("<d" if version >= (2, 7) else "<f", seconds) * (version >= (2, 6))
    payload += pack("<3Q", exposure, exposure + 1, exposure + 2) * (version >= (3, 0))
    payload += b"\7" * 8 * (version >= (4, 1)) + pack("<H", flags) * (version >= (2, 6))
    return datagram(7, payload + bytes(4))


class Motive:
    """Streams each body at (its id, 1, 2), and ignores the request ids in `deaf_to`."""

    def __init__(self, bodies, version=(4, 1), host="127.0.0.1", group=None, port=0):
        self.bodies, self.version, self.group = bodies, version, group
        self.broadcast = None  # an address that takes the group's place
        self.deaf_to, self.streaming = set(), True
        self.client, self.number = None, 1000
        self.command, self.data = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
        self.command.bind((host, port))
        self.data.bind((host, 0))
        self.port = self.command.getsockname()[1]
        self.lock = threading.Lock()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.command.close()
        self.data.close()

    def answer(self, request, now):
        (ident,) = struct.unpack_from("<H", request)
        replies = {
            0: server_info(self.version, self.group),
            2: datagram(3, pack("<f", 240)),
            4: model_list(self.version, self.bodies),
            12: datagram(13, request[4:] + pack("<Q", int((now + 5000) * TICKS))),
        }
        return None if ident in self.deaf_to else replies.get(ident)

    def next_frame(self, now, **options):
        self.number += 1
        bodies = [(ident, (ident, 1, 2), LEVEL, True) for _, ident in self.bodies]
        return frame(self.version, self.number, bodies, exposure=int((now + 5000 - 0.004) * TICKS), **options)

    def emit(self, data):
        self.data.sendto(data, (self.broadcast or self.group, 1511) if self.group else self.client)

    def _serve(self):
        while not self._stop.is_set():
            ready = select.select([self.command], [], [], 0.004)[0]
            with self.lock:
                if ready:
                    request, sender = self.command.recvfrom(2048)
                    if reply := self.answer(request, time.monotonic()):
                        self.client = sender if request[0] == 0 else self.client
                        self.command.sendto(reply, sender)
                elif self.streaming and (self.client or self.group):
                    self.emit(self.next_frame(time.monotonic()))
