"""Hand packets to a cflib link driver without ever waiting.

cflib's `send_packet` can block for 2 s on a radio and 1 s on UDP, and cannot replace a stale packet.
"""

import socket
from array import array
from typing import Any

from cflib.crtp.crtpstack import CRTPPacket, CRTPPort
from cflib.crtp.radiodriver import RadioDriver

from radio import packets


class RadioOutbox:
    """Edits the queue that the radio driver's thread takes one packet from on each of its turns.

    It holds at most one setpoint, which a newer one replaces in place, and one of each command.
    """

    def __init__(self, driver: RadioDriver) -> None:
        self._changed = driver.out_queue.not_empty
        self._waiting = driver.out_queue.queue
        self._setpoint: CRTPPacket | None = None
        self._renewed = False
        self._commands: dict[bytes, CRTPPacket] = {}
        self._transmit = driver._radio.send_packet
        driver._radio.send_packet = self._transmit_fresh

    @property
    def idle(self) -> bool:
        return not self._waiting

    def setpoint(self, packet: bytes) -> bool:
        newer = CRTPPacket(packet[0], packet[1:])
        with self._changed:
            older = self._setpoint
            if older is None or older not in self._waiting:
                self._waiting.append(newer)
            elif packets.has_zero_thrust(older.data) and not packets.has_zero_thrust(packet):
                self._withdraw_setpoint()
                self._waiting.append(newer)
            else:
                self._waiting[self._waiting.index(older)] = newer
            self._setpoint, self._renewed = newer, True
            self._changed.notify()
        return True

    def command(self, packet: bytes, *, ends_setpoints: bool = False, urgent: bool = False) -> None:
        with self._changed:
            if ends_setpoints:
                self._withdraw_setpoint()
            self._enqueue(packet, urgent)
            self._changed.notify()

    def tidy(self) -> None:
        """Withdraw a setpoint that has waited since the call before."""
        with self._changed:
            if not self._renewed:
                self._withdraw_setpoint()
            self._renewed = False

    def close(self) -> None:
        with self._changed:
            self._waiting.clear()

    def _transmit_fresh(self, packet: "array[int]") -> Any:
        """On the driver's thread, which repeats a packet until it is acknowledged, however old it gets."""
        if packet[0] >> 4 == CRTPPort.COMMANDER and not packets.has_zero_thrust(packet.tobytes()):
            if newest := self._setpoint:
                packet[1:] = array("B", newest.data)
            else:
                packet[:] = array("B", [packet[0] | 0xF3])  # empty, with the same sequence bits
        return self._transmit(packet)

    def _enqueue(self, packet: bytes, urgent: bool = False) -> None:
        if packet not in self._commands:
            self._commands[packet] = CRTPPacket(packet[0], packet[1:])
        command = self._commands[packet]
        if command not in self._waiting:
            self._waiting.insert(0 if urgent else len(self._waiting), command)

    def _withdraw_setpoint(self) -> None:
        older, self._setpoint = self._setpoint, None
        if older is not None and older in self._waiting:
            self._waiting.remove(older)
            if packets.has_zero_thrust(older.data):  # it may be the one that lifts the thrust lock
                self._enqueue(packets.ZERO_THRUST)


class UdpOutbox:
    """Writes to the UDP driver's socket. Commands that it refuses wait, and go before any setpoint."""

    def __init__(self, driver_socket: socket.socket) -> None:
        # A copy, because cflib closes its own from another thread.
        self._socket = driver_socket.dup()
        self._socket.setblocking(False)
        self._pending: list[bytes] = []

    @property
    def idle(self) -> bool:
        self.tidy()
        return not self._pending

    def setpoint(self, packet: bytes) -> bool:
        return (not self._pending or self.idle) and self._write(packet)

    def command(self, packet: bytes, *, ends_setpoints: bool = False, urgent: bool = False) -> None:
        if packet not in self._pending:
            self._pending.insert(0 if urgent else len(self._pending), packet)
        self.tidy()

    def tidy(self) -> None:
        while self._pending and self._write(self._pending[0]):
            del self._pending[0]

    def close(self) -> None:
        self._socket.close()

    def _write(self, packet: bytes) -> bool:
        try:
            self._socket.send(packet)
        except OSError:
            return False
        return True
