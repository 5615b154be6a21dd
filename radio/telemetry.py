"""The log block that each drone streams. It rides on acknowledgements, so it costs no uplink."""

from collections.abc import Mapping
from typing import Any

import numpy as np

PERIOD_MS = 40

_ACC = ("acc.x", "acc.y", "acc.z")
_ATTITUDE = ("stateEstimate.roll", "stateEstimate.pitch", "stateEstimate.yaw")
_CLIMB_RATE = "posEstAlt.velocityZ"

# Half floats bring it to 20 of a block's 26 bytes.
VARIABLES = {"pm.vbat": "float", "supervisor.info": "uint16_t"} | dict.fromkeys(
    (*_ACC, *_ATTITUDE, _CLIMB_RATE), "FP16"
)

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


def sample(milliseconds: int, heard_at: float, values: Mapping[str, Any]) -> tuple[Any, ...]:
    """An element of a SAMPLE array, from what cflib decoded."""
    acc, attitude = [values[name] for name in _ACC], [values[name] for name in _ATTITUDE]
    return (
        milliseconds / 1000,
        heard_at,
        values["pm.vbat"],
        values["supervisor.info"],
        acc,
        attitude,
        values[_CLIMB_RATE],
    )
