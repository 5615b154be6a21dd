"""The log block that each drone streams to the PC."""

import numpy as np

from sim.jit import compiled

PERIOD = 0.04  # s

# The firmware's values, in its units and signs.
SAMPLE = np.dtype(
    [
        ("stamp", "f8"),  # s on the drone's clock
        ("heard_at", "f8"),
        ("battery", "f8"),
        ("supervisor_info", "i8"),
        ("acc", "f8", (3,)),  # acc.x, y, z
        ("attitude", "f8", (3,)),  # stateEstimate.roll, pitch, yaw
        ("climb_rate", "f8"),  # posEstAlt.velocityZ
    ]
)
UNDER_WAY = 8  # samples: more than the longest delay holds


@compiled
def stream(drones: np.ndarray, now: float, under_way: np.ndarray, heard: np.ndarray) -> None:
    """Sample the drones whose turn it is, and deliver into `heard` what has arrived."""
    for i in range(len(drones)):
        drone = drones[i]
        if now >= drone.sample_at:
            drone.sample_at += PERIOD
            if drone.logging and drone.reachable and not drone.muted:
                sample = under_way[i, drone.sampled % UNDER_WAY]
                drone.sampled += 1
                sample.stamp, sample.heard_at = round(now, 3), now + drone.telemetry_delay
                sample.battery, sample.supervisor_info = drone.voltage, drone.info
                sample.acc[0], sample.acc[1], sample.acc[2] = drone.acc_x, drone.acc_y, drone.acc_z
                sample.attitude[0], sample.attitude[1] = drone.own_roll, drone.own_pitch
                sample.attitude[2], sample.climb_rate = drone.own_yaw, drone.own_climb_rate
        while drone.reported < drone.sampled and under_way[i, drone.reported % UNDER_WAY].heard_at <= now:
            heard[i] = under_way[i, drone.reported % UNDER_WAY]
            drone.reported += 1
