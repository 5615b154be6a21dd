"""Mock dongles on a bus of loopback UDP, and the device that stands in for pyusb's at the other end.

The bus answers a transfer at once and says how long it takes; the device waits that out.
"""

import errno
import re
import socket
import struct
import time
from array import array
from collections.abc import Sequence
from types import SimpleNamespace

from usb.core import USBError, USBTimeoutError

from sim.wire.crazyradio import DATA_RATES, PACKET, Crazyradio, Stall, Tuning
from sim.wire.radio_chip import RadioChip
from sim.wire.udp import Port
from sim.world import World

_DESCRIBE, _CONTROL, _BULK = range(3)
_REQUEST = struct.Struct("<BH32p")  # kind, tag, the dongle's name
_REPLY = struct.Struct("<HBf")  # tag, error number, seconds
_SETUP = struct.Struct("<BH")  # request, value
_URI = re.compile(r"radio://(\w{1,31})/(\d+)/(250K|1M|2M)/([0-9A-F]{10})")


class Bus:
    """Drone i of `world` listens at `uris[i]`, and each dongle that they name exists."""

    def __init__(self, world: World, uris: Sequence[str], firmware: float, port: Port) -> None:
        links = [_URI.fullmatch(uri) for uri in uris]
        if len(uris) != len(world.position) or not all(links):
            raise ValueError("give each drone a whole URI, such as radio://0/80/2M/E7E7E7E701")
        self.chips = [RadioChip(world, index) for index in range(len(uris))]
        self._world, self._port = world, port
        self._members: dict[bytes, list[int]] = {}
        air: dict[Tuning, RadioChip] = {}
        for index, link in enumerate(filter(None, links)):
            self._members.setdefault(link[1].encode(), []).append(index)
            air[int(link[2]), DATA_RATES[link[3]], bytes.fromhex(link[4])] = self.chips[index]
        self._dongles = {name: Crazyradio(air, firmware, seed) for seed, name in enumerate(self._members)}
        self._pulls = [fault for fault in world.faults if fault.kind == "dongle_pulled"]

    def answer(self) -> None:
        """Carry out one waiting transfer."""
        received = self._port.receive()
        if received and len(received[0]) >= _REQUEST.size:
            kind, tag, name = _REQUEST.unpack_from(received[0])
            error, payload, seconds = 0, b"", 0.0
            try:
                payload, seconds = self._carry_out(kind, name, received[0][_REQUEST.size :])
            except (Stall, IndexError, struct.error):
                error = errno.EPIPE
            except KeyError:
                error = errno.ENODEV
            self._port.send(_REPLY.pack(tag, error, seconds) + payload, received[1])

    def _carry_out(self, kind: int, name: bytes, data: bytes) -> tuple[bytes, float]:
        dongle, now = self._dongles[name], self._world.fault_time
        if any(pull.active(now) and any(map(pull.strikes, self._members[name])) for pull in self._pulls):
            raise KeyError(name)
        if kind == _BULK:
            return dongle.transfer(data)
        if kind == _CONTROL:
            request, value = _SETUP.unpack_from(data)
            return b"", dongle.control(request, value, data[_SETUP.size :])
        return f"{dongle.firmware:g} {dongle.product}".encode(), 0.0


class Device:
    """As much of a pyusb device as cflib and the stack use."""

    def __init__(self, port: int, name: str) -> None:
        self._name, self._tag, self._sent_at = name.encode(), 0, 0.0
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.connect(("127.0.0.1", port))
        self._ctx = SimpleNamespace(dispose=lambda _: self._socket.close())  # for usb.util.dispose_resources
        self._send(_DESCRIBE, b"")
        try:
            version, _, self.product = self._receive(2000).decode().partition(" ")
        except USBError:
            self._socket.close()
            raise
        major, _, minor = version.partition(".")
        self.bcdDevice = int(major, 16) << 8 | int(minor or "0", 16)

    def set_configuration(self, number: int) -> None:
        """There is only one."""

    def reset(self) -> None:
        """The firmware keeps its settings through a USB reset."""

    def ctrl_transfer(
        self,
        bmRequestType: int,
        bRequest: int,
        wValue: int = 0,
        wIndex: int = 0,
        data_or_wLength: Sequence[int] = (),
        timeout: int = 1000,
    ) -> None:
        self._send(_CONTROL, _SETUP.pack(bRequest, wValue) + bytes(data_or_wLength))
        self._receive(timeout)

    def write(self, endpoint: int, data: Sequence[int], timeout: int = 1000) -> None:
        self._send(_BULK, bytes(data))

    def read(self, endpoint: int, size: int, timeout: int = 1000) -> "array[int]":
        time.sleep(max(self._sent_at + PACKET - time.monotonic(), 0.0))  # so that it seldom wakes twice
        return array("B", self._receive(timeout))

    def _send(self, kind: int, data: bytes) -> None:
        self._tag, self._sent_at = (self._tag + 1) % 2**16, time.monotonic()
        try:
            self._socket.send(_REQUEST.pack(kind, self._tag, self._name) + data)
        except OSError:
            raise _error(errno.ENODEV) from None

    def _receive(self, timeout: int) -> bytes:
        self._socket.settimeout(timeout / 1000)
        tag = None
        try:
            while tag != self._tag:
                reply = self._socket.recv(128)
                tag, error, seconds = _REPLY.unpack_from(reply)
        except TimeoutError:
            raise USBTimeoutError("Operation timed out", errno=errno.ETIMEDOUT) from None
        except OSError:
            raise _error(errno.ENODEV) from None
        if error:
            raise _error(error)
        if (remaining := self._sent_at + seconds - time.monotonic()) > 0:
            time.sleep(remaining)
        return reply[_REPLY.size :]


def find_device(port: int, name: str) -> Device | None:
    """The mock dongle of that number or serial number, on the bus at this loopback port."""
    try:
        return Device(port, name)
    except USBError:
        return None


def _error(number: int) -> USBError:
    return USBError("Pipe error" if number == errno.EPIPE else "No such device", errno=number)
