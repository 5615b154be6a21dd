"""How long and how far the filter moved each drone from what its script asked for, and which limit did it."""

from typing import Any

import numpy as np

from stack.analysis.motions import latest
from stack.arrays import Records
from stack.config.setup import Setup
from stack.messages.limit_bits import flags_in
from stack.messages.vocabulary import Demand, Mode, is_cruising, limit_names

_STRIDE = 4  # ticks between those that are looked at
_NOTICEABLE = 0.1  # m/s² by which the command was changed; in a first-order filter, m/s
_AFTERMATH = 0.5  # s for which a drone that has been let go may still be falling behind


class Interventions:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._step = setup, _STRIDE / setup.lab.mocap.rate_hz
        self._limits = limit_names(barrier.name for barrier in setup.mission.barriers)
        self._seconds, self._farthest = np.zeros((2, setup.count))
        self._by_limit = np.zeros((setup.count, len(self._limits)))
        self._since = np.full(setup.count, np.inf)  # s since it was last held back
        # What it has lost in this spell, where no position was asked for.
        self._lost_way, self._lost_speed = np.zeros((2, setup.count, 3))

    def add(self, planar: Records, plans: Records) -> None:
        planar = planar[planar["seq"] % _STRIDE == 0]
        plans = latest(plans, planar["time"])
        steered = is_cruising(plans["mode"]) & (plans["script_rate"] != 0)[:, None]
        change = planar["nominal"] - planar["u"]
        changed = np.linalg.norm(change, axis=-1) > _NOTICEABLE
        held = flags_in(planar, "held_by", len(self._limits)) & changed[..., None]
        # The nominal controller keeps to the speed limit by itself.
        wanted = plans["velocity"] + (plans["mode"] == Mode.TRACK.value)[..., None] * (
            self._setup.mission.control.position_gain * (planar["reference"] - planar["position"])
        )
        too_fast = (plans["demand"] != 0) & (np.linalg.norm(wanted, axis=-1) > self._setup.pace.max_speed)
        held[..., self._limits.index("speed")] |= too_fast & ~held.any(axis=-1)
        held *= steered[..., None]
        hindered = held.any(axis=-1)
        self._seconds += self._step * hindered.sum(axis=0)
        self._by_limit += self._step * held.sum(axis=0)
        if hindered.any() or (self._since < _AFTERMATH).any():
            for row in range(len(planar)):
                self._measure(planar[row], plans[row], hindered[row], steered[row])

    def _measure(self, planar: np.void, plan: np.void, hindered: np.ndarray, steered: np.ndarray) -> None:
        self._since = np.where(hindered, 0.0, self._since + self._step)
        spell = (steered & (self._since < _AFTERMATH))[:, None]
        pushed = (plan["demand"] == Demand.ACCELERATION.value)[:, None]
        self._lost_speed = spell * np.where(
            pushed,
            self._lost_speed + self._step * (plan["accel"] - planar["wanted"]),
            plan["velocity"] - planar["velocity"],
        )
        self._lost_way = spell * np.where(
            (plan["mode"] == Mode.VELOCITY.value)[:, None],
            self._lost_way + self._step * self._lost_speed,
            planar["reference"] - planar["position"],
        )
        self._farthest = np.fmax(self._farthest, np.linalg.norm(self._lost_way, axis=1))

    def summary(self) -> dict[str, dict[str, Any]]:
        """For each drone: s in all, the greatest distance in m, and s for each limit, the longest first."""
        return {
            name: {
                "seconds": round(float(self._seconds[i]), 3),
                "max_distance": round(float(self._farthest[i]), 4),
                "limits": {
                    self._limits[k]: round(float(self._by_limit[i, k]), 3)
                    for k in np.argsort(-self._by_limit[i], kind="stable")
                    if self._by_limit[i, k]
                },
            }
            for i, name in enumerate(self._setup.names)
        }
