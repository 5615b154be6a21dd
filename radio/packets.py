"""The few CRTP packets that we make ourselves, header byte first. Tests compare them with cflib's own."""

import struct
from dataclasses import dataclass

_RPYT = struct.Struct("<BfffH")
_RPYT_HEADER = 0x3C
_FLOAT32_MAX = 3e38

NULL = b"\xff"
SAFELINK = b"\xff\x05\x01"  # this and the next two are for the drone's radio chip
POWER_OFF, POWER_ON = b"\xf3\xfe\x02", b"\xf3\xfe\x03"
ASK_FIRMWARE, ASK_DEVICE_TYPE = b"\xdd\x01", b"\xdd\x02"
ECHO = b"\xfc\x00"  # the firmware sends it back
RELEASE = b"\x7d" + bytes(5)


def setpoint(roll: float, pitch: float, yaw_rate: float, thrust: float) -> bytes | None:
    """The packet of cflib's `send_setpoint`, or None for values that must not reach a drone."""
    if abs(roll) + abs(pitch) + abs(yaw_rate) < _FLOAT32_MAX and 0 <= thrust <= 0xFFFF:  # NaN fails both
        return _RPYT.pack(_RPYT_HEADER, roll, -pitch, yaw_rate, round(thrust))
    return None


def read_parameter(index: int) -> bytes:
    return struct.pack("<BH", 0x2D, index)


def write_parameter(index: int, value: bytes) -> bytes:
    """It lasts until the drone restarts; storing a value takes another request."""
    return struct.pack("<BH", 0x2E, index) + value


def create_log(block: int, variables: list[int]) -> bytes:
    """Each is to be sent as a float."""
    return bytes((0x5D, 6, block)) + b"".join(struct.pack("<BH", 7, index) for index in variables)


def delete_log(block: int) -> bytes:
    return bytes((0x5D, 2, block))


def start_log(block: int, milliseconds: int) -> bytes:
    """It also changes the period of a block that is running."""
    return bytes((0x5D, 3, block, milliseconds // 10))


def is_start_of_log(packet: bytes) -> bool:
    return packet[:2] == b"\x5d\x03"


def without_sequence(packet: bytes) -> bytes:
    """With the header's two link bits set, as cflib writes them."""
    return bytes([packet[0] | 0x0C]) + packet[1:]


def is_null(packet: bytes) -> bool:
    return packet[0] & 0xF3 == 0xF3


def is_setpoint(packet: bytes) -> bool:
    return packet[0] == _RPYT_HEADER


def has_zero_thrust(packet: bytes) -> bool:
    return packet.endswith(b"\0\0")


@dataclass(frozen=True)
class SupervisorPackets:
    arm: bytes
    disarm: bytes
    emergency_stop: bytes
    watchdog: bytes


def supervisor_packets(protocol: int) -> SupervisorPackets:
    if protocol >= 12:
        return SupervisorPackets(b"\x9d\x01\x01", b"\x9d\x01\x00", b"\x9d\x03", b"\x9d\x04")
    return SupervisorPackets(b"\xdc\x01\x01", b"\xdc\x01\x00", b"\x6d\x03", b"\x6d\x04")
