"""Faults of the links and the vehicles, written into the drones' records as they start and end."""

import math
from collections.abc import Sequence

import numpy as np

from sim import firmware
from sim.drone import Drone
from sim.faults import Fault
from sim.link import Links

CURRENT_PROTOCOL = 12

# Kinds that hold a field of the drone's record: the field, its healthy value, and how faults combine.
_LASTING: dict[str, tuple[str, float, np.ufunc]] = {
    "link_loss": ("added_loss", 0.0, np.maximum),
    "dongle_pulled": ("added_loss", 0.0, np.maximum),
    "link_delay": ("added_delay", 0.0, np.add),
    "weak_thrust": ("thrust_factor", 1.0, np.multiply),
    "low_battery": ("voltage_limit", math.inf, np.minimum),
    "push": ("push", 0.0, np.add),
    "downwash": ("wake_height", 0.0, np.maximum),
    "spin": ("spin", 0.0, np.add),
    "arming_failure": ("unarmable", 0.0, np.maximum),
    "telemetry_loss": ("muted", 0.0, np.maximum),
}


def take_one_g(drone: Drone, upright: float) -> None:
    """The firmware takes its first vertical reading for 1 g. `upright` is the cosine of its tilt just then."""
    drone["one_g"] = upright + drone["imu_bias_z"]


class Mishaps:
    def __init__(self, faults: Sequence[Fault], drones: np.ndarray, links: Links, capacity: float) -> None:
        self.protocol_version = np.full(len(drones), CURRENT_PROTOCOL)
        self.next_change = -math.inf  # the fault time at which `update` is next needed
        self._faults = faults
        self._drones = drones
        self._links = links
        self._capacity = capacity
        self._begun = [False] * len(faults)
        self._over = [False] * len(faults)

    def update(self, now: float, fault_time: float) -> None:
        for field, healthy, _ in _LASTING.values():
            self._drones[field] = healthy
        self._links.capacity[:] = self._capacity
        self.protocol_version[:] = CURRENT_PROTOCOL
        for k, fault in enumerate(self._faults):
            rows = fault.rows(len(self._drones))
            if fault_time >= fault.start and not self._begun[k]:
                self._begun[k] = True
                self._strike(fault, rows, now)
            if fault.active(fault_time):
                self._sustain(fault, rows)
            elif self._begun[k] and not self._over[k]:
                self._over[k] = True
                if fault.kind == "wrong_flight_mode":
                    self._drones["rate_mode"][rows] = False
        self._links.share_out()
        changes = (time for fault in self._faults for time in (fault.start, fault.end))
        self.next_change = min((time for time in changes if time > fault_time), default=math.inf)

    def _strike(self, fault: Fault, rows: list[int], now: float) -> None:
        match fault.kind:
            case "tumble":
                self._drones["flipping"][rows] = True
                if fault.start == -math.inf:
                    self._drones["roll"][rows] = math.pi
            case "reboot":
                firmware.reboot(self._drones, rows, ready_at=now + fault.amount)
            case "tilted_boot":
                for row in rows:
                    take_one_g(self._drones[row], math.cos(math.radians(fault.amount)))
            case "locked":
                self._drones["stop_requested"][rows] = True
            case "wrong_flight_mode":
                self._drones["rate_mode"][rows] = True

    def _sustain(self, fault: Fault, rows: list[int]) -> None:
        if fault.kind in _LASTING:
            field, _, combine = _LASTING[fault.kind]
            if fault.kind == "dongle_pulled":
                rows = np.flatnonzero(np.isin(self._links.dongles, self._links.dongles[rows])).tolist()
            self._drones[field][rows] = combine(self._drones[field][rows], fault.amount)
        elif fault.kind == "link_capacity":
            np.minimum.at(self._links.capacity, self._links.dongles[rows], fault.amount)
        elif fault.kind == "old_firmware":
            self.protocol_version[rows] = round(fault.amount)
