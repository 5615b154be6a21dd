"""The few CRTP packets that we send in flight, header byte first. Tests compare them with cflib's own."""

import struct
from dataclasses import dataclass

_RPYT = struct.Struct("<BfffH")
_RPYT_HEADER = 0x3C
_FLOAT32_MAX = 3e38

NULL = b"\xff"
ASK_FIRMWARE = b"\xdd\x01"
RELEASE = b"\x7d" + bytes(5)


def setpoint(roll: float, pitch: float, yaw_rate: float, thrust: float) -> bytes | None:
    """The packet of cflib's `send_setpoint`, or None for values that must not reach a drone."""
    if abs(roll) + abs(pitch) + abs(yaw_rate) < _FLOAT32_MAX and 0 <= thrust <= 0xFFFF:  # NaN fails both
        return _RPYT.pack(_RPYT_HEADER, roll, -pitch, yaw_rate, round(thrust))
    return None


ZERO_THRUST = _RPYT.pack(_RPYT_HEADER, 0.0, 0.0, 0.0, 0)


def has_zero_thrust(packet: bytes | bytearray) -> bool:
    return packet.endswith(b"\0\0")


@dataclass(frozen=True)
class SupervisorPackets:
    arm: bytes
    emergency_stop: bytes
    watchdog: bytes


def supervisor_packets(protocol: int) -> SupervisorPackets:
    if protocol >= 12:
        return SupervisorPackets(b"\x9d\x01\x01", b"\x9d\x03", b"\x9d\x04")
    return SupervisorPackets(b"\xdc\x01\x01", b"\x6d\x03", b"\x6d\x04")
