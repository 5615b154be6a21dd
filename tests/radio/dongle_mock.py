"""A Crazyradio and its drones, below cflib's real radio driver. Nothing here touches USB."""

import struct
import threading
import time
from collections import deque
from types import SimpleNamespace

from cflib.drivers.crazyradio import Crazyradio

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
READY, LOCKED = 0b1110, 0b100_0100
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
        self.on, self.info, self.logging, self.boots = True, READY, False, 0
        self.heard, self.downlink, self.requests = [], deque(), []
        self.turns = 0
        self.answers_left = float("inf")

    def exchange(self, packet):
        """One acknowledged radio packet; returns the acknowledgement's payload."""
        if packet == b"\xff\x05\x01":  # safelink
            return packet
        if packet[:2] == b"\xf3\xfe":  # the power switch
            self.info, self.logging, self.boots = READY, False, self.boots + (packet[2] == 3)
            return b""
        self.receive(packet)
        self.turns += 1
        if self.turns % 10 == 0:
            self.report()
        reply = self.downlink.popleft() if self.downlink else b"\xf3"
        return bytes([reply[0] & 0xF3 | packet[0] & 0x04]) + reply[1:]

    def report(self):
        if self.logging:
            self.downlink.append(b"\x52\x01\0\0\0" + struct.pack("<fH7e", 4.0, self.info, *SENSORS.values()))

    def receive(self, packet):
        header, body = packet[0] & 0xF3, packet[1:]
        if header in (0x30, 0x61, 0x71, 0x91, 0xD0, 0xF0):
            self.heard.append(bytes([header | 0x0C]) + body)
        elif header != 0xF3 and self.answers_left > 0:
            self.answers_left -= 1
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


class Air:
    """Drones, by the last byte of their address. While `held` is locked the dongle stands still."""

    def __init__(self, count):
        self.drones = [Drone() for _ in range(count)]
        self.uris = [f"radio://0/80/2M/E7E7E7E7{index:02X}" for index in range(count)]
        self.held = threading.Lock()
        self.attempts = [0] * count
        self.open_error = self.usb_error = None
        self.is_open = False

    def dongle_class(self):
        air = self

        class Dongle:
            DR_250KPS, DR_1MPS, DR_2MPS = Crazyradio.DR_250KPS, Crazyradio.DR_1MPS, Crazyradio.DR_2MPS
            version = 5.0

            def __init__(self, devid):
                if air.open_error:
                    raise air.open_error
                air.is_open = True

            def set_address(self, address):
                if air.usb_error:
                    raise air.usb_error
                self.index = address[-1]

            def close(self):
                air.is_open = False

            def send_packet(self, data):
                return air.transmit(self.index, bytes(data))

            set_channel = set_data_rate = set_arc = lambda self, value: None

        return Dongle

    def transmit(self, index, packet):
        time.sleep(0.0003)
        with self.held:
            drone = self.drones[index]
            self.attempts[index] += 1
            return SimpleNamespace(ack=drone.on, retry=0, data=drone.exchange(packet) if drone.on else b"")

    def pass_turns(self, index, count):
        goal = self.attempts[index] + count
        eventually(lambda: self.attempts[index] >= goal)
