"""The record that the link, firmware and vehicle kernels share for each drone. SI units and radians."""

from typing import Any

import numpy as np

from sim.conditions import Conditions

Drone = Any  # one element of a DRONE array, as a kernel sees it

_DRAWN = "mass yaw_drift tilt_gain tilt_lag trim_roll trim_pitch thrust_scale thrust_lag drag"
_SETTINGS = "bias_rate battery_seconds battery_sag gust wake link_delay link_loss"
_AIRFRAME = "roll pitch yaw roll_rate pitch_rate yaw_rate force charge voltage gust_x gust_y gust_z"
_ONBOARD = "sensed_x sensed_y sensed_z bias_roll bias_pitch"  # the accelerometer (in g) and its effect
_SETPOINT = "set_roll set_pitch set_yaw_rate set_thrust"  # as received: degrees and thrust units
_DEMAND = "want_roll want_pitch want_yaw_rate want_force"  # what the firmware asks of the airframe
_TIMES = "setpoint_at watchdog_at thrust_at tilted_since boots_at radio_at"
_FAULTS = "added_loss added_delay thrust_factor voltage_limit push wake_height"
_COUNTERS = "state info boots outbox inbox queued delivered"
_SWITCHES = "thrust_locked released stop_requested armed tumbled rate_mode flipping logging reachable"

DRONE = np.dtype(
    [
        (name, kind)
        for kind, groups in (
            (np.float64, (_DRAWN, _SETTINGS, _AIRFRAME, _ONBOARD, _SETPOINT, _DEMAND, _TIMES, _FAULTS)),
            (np.int64, (_COUNTERS,)),
            (np.bool_, (_SWITCHES,)),
        )
        for name in " ".join(groups).split()
    ],
    align=True,
)

# What a packet asks for; the bits of `outbox` and `inbox`.
SETPOINT, UNLOCK, WATCHDOG, STOP, ARM, DISARM, RELEASE, RECOVER = (1 << bit for bit in range(8))

COMPLEMENTARY_FILTER_TIME = 2.5  # s


def draw(count: int, conditions: Conditions, random: np.random.Generator) -> np.ndarray:
    """`count` drones standing level with full batteries, their firmware not yet booted."""
    drones = np.zeros(count, DRONE)
    for name in ("mass", "tilt_gain", "tilt_lag", "thrust_scale", "thrust_lag", "drag", "link_delay"):
        low, high = getattr(conditions, name)
        drones[name] = random.uniform(low, high, count)
    for name, (low, high) in (
        ("yaw", conditions.heading),
        ("yaw_drift", conditions.yaw_drift),
        ("trim_roll", conditions.tilt_trim),
        ("trim_pitch", conditions.tilt_trim),
    ):
        drones[name] = np.radians(random.uniform(low, high, count))
    for name in ("gust_x", "gust_y", "gust_z"):
        drones[name] = conditions.gust * random.standard_normal(count)
    drones["bias_rate"] = conditions.tilt_bias / COMPLEMENTARY_FILTER_TIME
    drones["battery_seconds"] = 60 * conditions.battery_minutes
    drones["battery_sag"] = conditions.battery_sag
    drones["gust"] = conditions.gust
    drones["wake"] = conditions.downwash
    drones["link_loss"] = conditions.link_loss
    drones["charge"] = drones["sensed_z"] = 1.0
    return drones
