"""A firmware that keeps what it hears, written apart from the simulator's."""

import struct
import time
from collections import deque

PARAMETERS = {
    "flightmode.stabModeRoll": 1,
    "flightmode.yawMode": 2,
    "stabilizer.controller": 1,
    "ring.effect": 6,
}
SENSORS = {
    "acc.x": 0.125,
    "acc.y": -0.25,
    "acc.z": 1.0,
    "stateEstimate.roll": 2.0,
    "stateEstimate.pitch": -3.0,
    "stateEstimate.yaw": 90.0,
    "posEstAlt.velocityZ": -0.5,
}
READY = 0b1110
PATIENCE = 30


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)


class Drone:
    """The firmware's side of the handshake. Every other packet is kept in `heard`."""

    def __init__(self, protocol=12):
        self.protocol, self.parameters = protocol, dict(PARAMETERS)
        self.variables = {"pm.vbat": 7, "supervisor.info": 2} | dict.fromkeys(SENSORS, 7)
        self.info, self.logging = READY, False
        self.heard, self.downlink, self.requests = [], deque(), []

    def report(self):
        if self.logging:
            self.downlink.append(b"\x52\x01\0\0\0" + struct.pack("<fH7e", 4.0, self.info, *SENSORS.values()))

    def receive(self, packet):
        header, body = packet[0] & 0xF3, packet[1:]
        if header in (0x30, 0x61, 0x71, 0x91, 0xD0, 0xF0):
            self.heard.append(bytes([header | 0x0C]) + body)
        elif header != 0xF3:
            self.requests.append((header, body))
            self.downlink.append(bytes([header]) + self._answer(header, body))

    def _answer(self, header, body):
        if header == 0xF1:
            return b"Bitcraze Crazyflie"
        if header == 0xD1:
            return body + (b"2026.08\0" if body[0] else struct.pack("<i", self.protocol))
        if header == 0x51:
            self.logging = body[0] == 3
            return body[:2].ljust(2, b"\0") + b"\0"
        if header == 0x21:
            return body + bytes([0, list(self.parameters.values())[body[0]]])
        if header == 0x40:
            return b"\1\0"
        table = self.variables if header == 0x50 else dict.fromkeys(self.parameters, 8)
        if body[0] == 3:
            return struct.pack("<BHI", 3, len(table), header + len(table))
        name, kind = list(table.items())[body[1]]
        return body + bytes([kind]) + name.replace(".", "\0").encode() + b"\0"

    @property
    def thrusts(self):
        return [struct.unpack("<13xH", packet)[0] for packet in self.heard if packet[0] == 0x3C]
