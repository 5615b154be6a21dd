"""Mock dongles on a bus of loopback UDP, and the device that stands in for pyusb's at the other end.

The bus answers a transfer at once and says how long it takes; the device waits that out.
"""

import errno
import os
import re
import socket
import struct
import time
from array import array
from collections import deque
from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

from usb.core import USBError, USBTimeoutError

from sim.faults import Fault
from sim.wire.crazyradio import DATA_RATES, PACKET, Crazyradio, Stall, Tuning
from sim.wire.radio_chip import RadioChip
from sim.wire.udp import Port
from sim.world import World

_DESCRIBE, _CONTROL, _BULK = range(3)
_REQUEST = struct.Struct("<BH32p")  # kind, tag, the dongle's name
_REPLY = struct.Struct("<BHBBf")  # kind, tag, error number, failed reads, seconds
_SETUP = struct.Struct("<BH")  # request, value
_URI = re.compile(r"radio://(\w{1,31})/(\d+)/(250K|1M|2M)/([0-9A-F]{10})")
# The faults that spoil one transfer of each kind.
_ONCE = {
    _CONTROL: ("usb_timeout", "usb_stall"),
    _BULK: ("usb_stall", "usb_lost_answer", "usb_slow_answer", "usb_stale_answer"),
}


class _Reply(NamedTuple):
    payload: bytes = b""
    seconds: float = 0.0
    error: int = 0
    failed_reads: int = 0  # before the payload can be read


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
        self._faults = {
            name: [fault for fault in world.faults if any(map(fault.strikes, members))]
            for name, members in self._members.items()
        }

    def answer(self) -> None:
        """Carry out one waiting transfer."""
        received = self._port.receive()
        if received and len(received[0]) >= _REQUEST.size:
            kind, tag, name = _REQUEST.unpack_from(received[0])
            try:
                reply = self._carry_out(kind, name, received[0][_REQUEST.size :])
            except (Stall, IndexError, struct.error):
                reply = _Reply(error=errno.EPIPE)
            except KeyError:
                reply = _Reply(error=errno.ENODEV)
            header = _REPLY.pack(kind, tag, reply.error, reply.failed_reads, reply.seconds)
            self._port.send(header + reply.payload, received[1])

    def _carry_out(self, kind: int, name: bytes, data: bytes) -> _Reply:
        dongle, now = self._dongles[name], self._world.fault_time
        faults = {fault.kind: fault for fault in self._faults[name] if fault.active(now)}
        if "dongle_pulled" in faults:
            raise KeyError(name)
        if kind == _DESCRIBE:
            return _Reply(f"{dongle.firmware:g} {dongle.product}".encode())
        if kind == _BULK and "usb_hung" in faults:
            return _Reply(error=errno.ETIMEDOUT)
        if kind == _BULK:
            reply = _Reply(*dongle.transfer(data))
        else:
            request, value = _SETUP.unpack_from(data)
            reply = _Reply(b"", dongle.control(request, value, data[_SETUP.size :]))
        if fault := next((faults[mishap] for mishap in _ONCE[kind] if mishap in faults), None):
            self._faults[name].remove(fault)
            return _spoiled(reply, fault)
        return reply


def _spoiled(reply: _Reply, fault: Fault) -> _Reply:
    if fault.kind == "usb_slow_answer":
        return reply._replace(seconds=fault.amount)
    if fault.kind == "usb_stale_answer":
        return reply._replace(failed_reads=round(fault.amount))
    return reply._replace(error=errno.EPIPE if fault.kind == "usb_stall" else errno.ETIMEDOUT)


class Device:
    """As much of a pyusb device as cflib and the stack use. Answers stay in its endpoint until they are read."""

    def __init__(self, port: int, name: str) -> None:
        self._name, self._tag = name.encode(), 0
        self._sent_at: dict[int, float] = {}  # of each transfer that the bus has yet to answer
        self._endpoint: deque[tuple[float, bytes]] = deque()  # answers, and when each is ready
        self._written_at = self._busy_until = 0.0
        self._halted, self._failing_reads = False, 0
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.connect(("127.0.0.1", port))
        self._ctx = SimpleNamespace(dispose=lambda _: self._socket.close())  # for usb.util.dispose_resources
        try:
            version, _, self.product = self._ask(_DESCRIBE, b"", 2000).decode().partition(" ")
        except USBError:
            self._socket.close()
            raise
        major, _, minor = version.partition(".")
        self.bcdDevice = int(major, 16) << 8 | int(minor or "0", 16)

    def set_configuration(self, number: int) -> None:
        """There is only one."""

    def reset(self) -> None:
        """The firmware keeps its settings through a USB reset."""

    def clear_halt(self, endpoint: int) -> None:
        self._halted &= not endpoint & 0x80

    def ctrl_transfer(
        self,
        bmRequestType: int,
        bRequest: int,
        wValue: int = 0,
        wIndex: int = 0,
        data_or_wLength: Sequence[int] = (),
        timeout: int = 1000,
    ) -> None:
        self._ask(_CONTROL, _SETUP.pack(bRequest, wValue) + bytes(data_or_wLength), timeout)

    def write(self, endpoint: int, data: Sequence[int], timeout: int = 1000) -> None:
        self._written_at = self._send(_BULK, bytes(data))

    def read(self, endpoint: int, size: int, timeout: int = 1000) -> "array[int]":
        deadline = time.monotonic() + timeout / 1000
        _sleep_until(self._written_at + PACKET)  # so that it seldom wakes twice
        while not (self._endpoint or self._halted):
            self._receive(deadline)
        if self._halted:
            raise _error(errno.EPIPE)
        if self._failing_reads:
            self._failing_reads -= 1
            raise _error(errno.EIO)
        _sleep_until(min(self._endpoint[0][0], deadline))
        if self._endpoint[0][0] > deadline:
            raise _error(errno.ETIMEDOUT)
        return array("B", self._endpoint.popleft()[1])

    def _ask(self, kind: int, data: bytes, timeout: int) -> bytes:
        sent_at = self._send(kind, data)
        deadline, tag = sent_at + timeout / 1000, None
        while tag != self._tag:
            tag, reply = self._receive(deadline)
        _sleep_until(deadline if reply.error == errno.ETIMEDOUT else sent_at + reply.seconds)
        if reply.error:
            raise _error(reply.error)
        return reply.payload

    def _send(self, kind: int, data: bytes) -> float:
        self._tag = (self._tag + 1) % 2**16
        now = self._sent_at[self._tag] = time.monotonic()
        try:
            self._socket.send(_REQUEST.pack(kind, self._tag, self._name) + data)
        except OSError:
            raise _error(errno.ENODEV) from None
        return now

    def _receive(self, deadline: float) -> tuple[int, _Reply]:
        """The bus's next reply and its tag. That to a packet goes into the endpoint."""
        try:
            self._socket.settimeout(max(deadline - time.monotonic(), 1e-6))
            datagram = self._socket.recv(128)
        except OSError as error:
            raise _error(errno.ETIMEDOUT if isinstance(error, TimeoutError) else errno.ENODEV) from None
        kind, tag, number, failed_reads, seconds = _REPLY.unpack_from(datagram)
        reply, sent_at = _Reply(datagram[_REPLY.size :], seconds, number), self._sent_at.pop(tag)
        if number == errno.ENODEV:
            raise _error(number)
        if kind == _BULK and number != errno.ETIMEDOUT:
            self._busy_until = max(self._busy_until, sent_at) + seconds  # it sends one packet at a time
            self._endpoint.append((self._busy_until, reply.payload))
            self._halted |= number == errno.EPIPE
            self._failing_reads += failed_reads
        return tag, reply


def find_device(port: int, name: str) -> Device | None:
    """The mock dongle of that number or serial number, on the bus at this loopback port."""
    try:
        return Device(port, name)
    except USBError:
        return None


def _sleep_until(moment: float) -> None:
    if (remaining := moment - time.monotonic()) > 0:
        time.sleep(remaining)


def _error(number: int) -> USBError:
    return (USBTimeoutError if number == errno.ETIMEDOUT else USBError)(os.strerror(number), errno=number)
