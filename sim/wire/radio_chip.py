"""A drone's nRF51: it acknowledges packets, passes them to the firmware, and can switch that off and on."""

import math
from collections import deque

from sim import firmware
from sim.link import LOG_BLOCK_TIMEOUT
from sim.mishaps import take_one_g
from sim.wire import tables
from sim.wire.crazyflie import Crazyflie
from sim.world import World

BOOT_SECONDS = 2.5  # from power-on until the firmware can take a packet; an estimate

_UP, _DOWN = 0x08, 0x04  # safelink's sequence bits
_SAFELINK, _POWER = 0x05, 0xFE  # after a null header
_OFF, _ON = 2, 3
_FIRMWARE_QUEUE = 200  # packets, in its crtp.c
_BY_AIR = ("air", 0)


class RadioChip:
    """A packet that reaches the firmware while it boots from a power cycle stops it, until the next."""

    def __init__(self, world: World, index: int) -> None:
        self.disturbed_boots = 0
        self._world, self._index, self._drone = world, index, world.drones[index]
        # Its acknowledgements do the losing, and the waiting for them is all of the telemetry's delay.
        self._drone["by_dongle"], self._drone["telemetry_delay"] = True, 0.0
        self._waiting: deque[bytes] = deque()  # in the firmware
        self._ready: deque[bytes] = deque()  # here, for the next acknowledgements
        self.crazyflie = Crazyflie(
            world, index, self._queue, tables.full_size(world.airframes[index].device_type)
        )
        self._safelink, self._bits, self._last = False, _UP | _DOWN, b"\xf3"
        self._booted_at = -math.inf
        mine = [fault for fault in world.faults if fault.strikes(index)]
        self._switch_offs = [fault for fault in mine if fault.kind == "switched_off"]
        self._leaks = [fault for fault in mine if fault.kind == "crosstalk"]

    @property
    def crosstalk(self) -> float:
        """The share that it hears of the packets for its address on other channels."""
        return max((leak.amount for leak in self._leaks if leak.active(self._world.fault_time)), default=0.0)

    @property
    def loss(self) -> float:
        return float(max(self._drone["link_loss"], self._drone["added_loss"]))

    def receive(self, packet: bytes) -> bytes:
        """The acknowledgement's payload."""
        if self._switch_offs and self._switch_offs[0].start <= self._world.fault_time:
            del self._switch_offs[0]
            self._switch(_OFF)
        service = packet[1] if packet[0] & 0xF3 == 0xF3 and len(packet) == 3 else None
        if service == _SAFELINK:
            self._safelink, self._bits = bool(packet[2]), _UP | _DOWN
            return packet
        if service == _POWER:
            self._switch(packet[2])
            return self._next_payload()
        changed = (packet[0] ^ self._bits) if self._safelink else _UP | _DOWN
        self._bits ^= changed & (_UP | _DOWN)
        if changed & _DOWN:
            self._last = self._next_payload()
        if changed & _UP:
            self._pass_on(packet)
        return self._last

    def _next_payload(self) -> bytes:
        payload = self._ready.popleft() if self._ready else b"\xf3"
        return bytes([payload[0] & 0xF3 | self._bits & _DOWN]) + payload[1:]

    def _pass_on(self, packet: bytes) -> None:
        """For each packet that it gets, the firmware hands over one that was already waiting."""
        now, drone = self._world.time, self._drone
        if now < self._booted_at:
            self.disturbed_boots += 1
            drone["boots_at"] = math.inf
        if now < drone["boots_at"]:
            return
        if now - drone["radio_at"] > LOG_BLOCK_TIMEOUT:
            self._waiting.clear()
        drone["radio_at"] = now
        if self._waiting:
            self._ready.append(self._waiting.popleft())
        if packet[0] & 0xF3 != 0xF3:
            self.crazyflie.take(packet, _BY_AIR)

    def _queue(self, packet: bytes, _address: object) -> None:
        if len(self._waiting) < _FIRMWARE_QUEUE:
            self._waiting.append(packet)

    def _switch(self, command: int) -> None:
        if command == _OFF:
            firmware.reboot(self._world.drones, [self._index], ready_at=math.inf)
            self._waiting.clear()
            self._booted_at = -math.inf
        elif command == _ON and self._booted_at == -math.inf and self._drone["boots_at"] == math.inf:
            self._booted_at = self._drone["boots_at"] = self._world.time + BOOT_SECONDS
            take_one_g(self._drone, math.cos(self._drone["roll"]) * math.cos(self._drone["pitch"]))
