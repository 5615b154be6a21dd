"""Who arrived and when, and for the others how far off they ended and what held them."""

from typing import Any

import numpy as np

from stack.arrays import Records
from stack.config.setup import Setup
from stack.messages.limit_bits import flags_in
from stack.messages.vocabulary import Guided, Way, is_cruising, limit_names

_LAST_SECONDS = 0.5  # of a drone's flight, in which a limit counts as what held it
_NO_WAY = {
    Way.NONE: "the planner did not answer",
    Way.BLOCKED: "its goal is in an obstacle or outside the room",
    Way.TAKEN: "another drone is at its goal",
    Way.CUT_OFF: "no way leads to its goal",
}


class Arrivals:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._limits = limit_names(barrier.name for barrier in setup.mission.barriers)
        self._held_at = np.full((setup.count, len(self._limits)), -np.inf)
        self._last: dict[int, np.void] = {}  # each drone's last plan on the mission
        self._newest: Records | None = None

    def add(self, plans: Records, planar: Records) -> None:
        plans = plans if self._newest is None else np.concatenate([self._newest, plans])
        self._newest, cruising = plans[-1:].copy(), is_cruising(plans["mode"])
        flying = cruising & (plans["on_mission"] == 1)[:, None]
        for drone in np.flatnonzero(flying.any(axis=0)).tolist():
            index = np.flatnonzero(flying[:, drone])[-1]
            last = self._last[drone] = plans[index].copy()
            if index + 1 < len(plans) and not cruising[index + 1, drone]:
                # The plan that starts its landing holds the figures on which the mission was ended.
                for name in ("off_goal", "arrived_at"):
                    last[name][drone] = plans[name][index + 1, drone]
            if not last["off_goal"][drone] <= self._setup.mission.arrival.tolerance:
                recent = planar[np.abs(planar["time"] - last["time"] + _LAST_SECONDS / 2) < _LAST_SECONDS / 2]
                held = flags_in(recent[["held_by", "more_held_by"]], "held_by", len(self._limits))[:, drone]
                self._held_at[drone, held.any(axis=0)] = last["time"]

    def summary(self, origin: float) -> dict[str, Any]:
        """`origin` is the time at which the mission began."""
        names, tolerance = self._setup.names, self._setup.mission.arrival.tolerance
        arrived: dict[str, float | None] = dict.fromkeys(names)
        short = {}
        for drone, plan in sorted(self._last.items()):
            distance, time = float(plan["off_goal"][drone]), float(plan["arrived_at"][drone])
            if distance <= tolerance and np.isfinite(time):
                arrived[names[drone]] = max(round(time - origin, 2), 0.0)
            elif np.isfinite(distance):
                held = np.flatnonzero(self._held_at[drone] > plan["time"] - _LAST_SECONDS)
                limits = [self._limits[k] for k in held if self._limits[k] != "acceleration"]
                short[names[drone]] = {
                    "distance": round(distance, 3),
                    "limits": limits,
                    "required": bool(plan["must_arrive"][drone]),
                    "text": f"it ended {distance:.2f} m from its goal; {_cause(plan, drone, limits)}",
                }
        return {"arrived": arrived, "not_arrived": short}


def _cause(plan: np.void, drone: int, limits: list[str]) -> str:
    if plan["guided"][drone] in (Guided.TO_GOAL, Guided.POOLED) and plan["way"][drone] not in (
        Way.UNDER_WAY,
        Way.LAST_LEG,
    ):
        return _NO_WAY[plan["way"][drone]]
    held = f"held by {', '.join(limits)}"
    if plan["stuck"][drone]:
        return f"it was stuck, {held}" if limits else "it was stuck"
    return f"it was still on its way, {held}" if limits else "it was still on its way"
