"""A Crazyradio's side of its USB protocol, in the old mode and the inline one, and how long each transfer takes."""

import random
from collections.abc import Mapping

from sim.wire.radio_chip import RadioChip

Tuning = tuple[int, int, bytes]  # channel, the data rate's code, address

# Seconds, as published for a Crazyradio 2.0 (its firmware's issue 9 and pull request 25).
CONTROL_TRANSFER, PACKET, INLINE_PACKET = 0.0025, 0.0007, 1 / 1000
# From its esb.c, which listens for 0.5 ms: what a packet without an answer adds, and each repeat of it.
UNANSWERED, REPEAT = 0.0003, 0.00075
STRAY_SHARE = 0.01  # of the packets after a change of address, with firmware before 5.0; an estimate

DATA_RATES = {"250K": 0, "1M": 1, "2M": 2}
_EXTRA_AIR_TIME = (0.00124, 0.00018, 0.0)  # s for a setpoint and a sample, beyond their time at 2M
_CHANNEL, _ADDRESS, _DATA_RATE, _POWER, _RETRY_DELAY, _RETRY_COUNT = range(1, 7)
_ACK_ENABLE, _CARRIER, _INLINE_MODE = 0x10, 0x20, 0x23
_INVALID_SETTINGS = 0x04


class Stall(Exception):
    """The request is not one that this firmware has."""


class Crazyradio:
    """A Crazyradio 2.0 with this `firmware`, or a Crazyradio PA if that is under 1."""

    def __init__(self, drones: Mapping[Tuning, RadioChip], firmware: float, seed: int = 0) -> None:
        self.firmware, self.product = (
            firmware,
            "Crazyradio 2.0" if firmware >= 1 else "Crazyradio PA USB Dongle",
        )
        self._drones, self._random = drones, random.Random(seed)
        self._channel, self._data_rate, self._address = 42, 2, b"\xe7" * 5
        self._last_address = self._address
        self._retries, self._inline = 3, False
        self._tunings_of: dict[bytes, list[Tuning]] = {}
        for tuning in drones:
            self._tunings_of.setdefault(tuning[2], []).append(tuning)

    def control(self, request: int, value: int, data: bytes) -> float:
        """A vendor request. Returns the seconds that it takes."""
        if request == _INLINE_MODE and self.firmware >= 5.1 and value <= 1:
            self._inline = bool(value)
        elif request == _RETRY_COUNT:
            self._retries = value & 0x0F
        elif request in (_CHANNEL, _ADDRESS, _DATA_RATE, _ACK_ENABLE):
            self._inline = False
            self._channel = value if request == _CHANNEL else self._channel
            self._address = data if request == _ADDRESS else self._address
            self._data_rate = value if request == _DATA_RATE and value < 3 else self._data_rate
        elif request not in (_POWER, _RETRY_DELAY, _CARRIER):
            raise Stall
        return CONTROL_TRANSFER

    def transfer(self, out: bytes) -> tuple[bytes, float]:
        """What the IN endpoint gives after this on the OUT endpoint, and the seconds that the two take."""
        packet, seconds = out[:32], INLINE_PACKET if self._inline else PACKET
        if self._inline:
            self._data_rate, self._channel, self._address, packet = (
                DATA_RATES["2M"] if out[1] & 3 else 0,  # its legacy_usb.c takes the code of 1M for 2M
                out[2],
                out[3:8],
                out[8 : out[0]],
            )
        if self.firmware >= 1 and (self._data_rate == DATA_RATES["250K"] or self._channel > 100):
            return bytes((2, _INVALID_SETTINGS)) if self._inline else b"\0", seconds
        payload, repeats = self._transmit(packet)
        seconds += (
            repeats * REPEAT
            + (repeats + 1) * _EXTRA_AIR_TIME[self._data_rate]
            + UNANSWERED * (payload is None)
        )
        answer = b"\0" if payload is None else bytes([repeats << 4 | 1]) + payload
        return bytes([1 + len(answer)]) + answer if self._inline else answer, seconds

    def _transmit(self, packet: bytes) -> tuple[bytes | None, int]:
        stray = 1 <= self.firmware < 5 and self._random.random() < STRAY_SHARE
        drone = self._drones.get(
            (self._channel, self._data_rate, self._last_address if stray else self._address)
        )
        self._last_address, loss = self._address, drone.loss if drone else 1.0
        for tuning in self._tunings_of.get(self._address, ()):
            other = self._drones[tuning]
            if (
                packet
                and tuning[0] != self._channel
                and other.crosstalk
                and self._random.random() < other.crosstalk
            ):
                other.receive(packet)
        for repeats in range(self._retries + 1):
            chance = self._random.random()
            # On a lossy link, half of what is lost is the acknowledgement of a packet that arrived.
            if drone and packet and loss < 1 and chance >= loss / 2:
                payload = drone.receive(packet)
                if chance >= loss:
                    return payload, repeats
        return None, self._retries
