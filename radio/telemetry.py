"""The log block that each drone streams. It rides on acknowledgements, so it costs no uplink."""

import struct
from typing import Any

import numpy as np

PERIOD_MS = 40
RESTING_PERIOD_MS = 200  # on a dongle that has nothing to send, where each sample costs a poll

_ACC = ("acc.x", "acc.y", "acc.z")
_ATTITUDE = ("stateEstimate.roll", "stateEstimate.pitch", "stateEstimate.yaw")
_CLIMB_RATE = "posEstAlt.velocityZ"

# Half floats bring it to 20 of a block's 26 bytes.
VARIABLES = {"pm.vbat": "float", "supervisor.info": "uint16_t"} | dict.fromkeys(
    (*_ACC, *_ATTITUDE, _CLIMB_RATE), "FP16"
)
_PACKET = struct.Struct("<2xHBfH7e")  # header, block, 24 bits of milliseconds, and the variables

# In the firmware's units and signs.
SAMPLE = np.dtype(
    [
        ("stamp", "f8"),  # s on the drone's clock, which wraps after 4.7 hours
        ("heard_at", "f8"),
        ("battery", "f8"),  # V
        ("supervisor_info", "i8"),
        ("acc", "f8", (3,)),  # g, in the body's axes
        ("attitude", "f8", (3,)),  # degrees of roll, pitch (positive nose up) and yaw
        ("climb_rate", "f8"),  # m/s, high-passed
    ]
)


def is_sample(packet: bytes) -> bool:
    return packet[0] & 0xF3 == 0x52 and len(packet) == _PACKET.size


def sample(packet: bytes, heard_at: float) -> tuple[Any, ...]:
    """An element of a SAMPLE array."""
    values = _PACKET.unpack(packet)
    return (
        (values[0] + (values[1] << 16)) / 1000,
        heard_at,
        values[2],
        values[3],
        values[4:7],
        values[7:10],
        values[10],
    )
