"""Judges a flight from its records as they come, in constant memory, and writes the summary."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from filter.solver import Route
from stack.analysis.arrivals import Arrivals
from stack.analysis.coverage import Coverage
from stack.analysis.deliveries import Deliveries
from stack.analysis.digits import beside
from stack.analysis.foresight import foresee, too_fast
from stack.analysis.harm import AIRBORNE_HEIGHT, HarmWatch
from stack.analysis.interventions import Interventions
from stack.analysis.motions import bodies_at, latest, mission_clock, motions_of
from stack.analysis.obedience import ObedienceWatch
from stack.analysis.timing import DeadlineMonitor, Histogram
from stack.arrays import Array, Batch, Records
from stack.config.braking import slowing
from stack.config.setup import Setup
from stack.flight.barrier_clocks import times_of
from stack.flight.barriers import MissionBarrier, build_barriers
from stack.flight.follower import SUPERVISOR_TIMEOUT
from stack.flight.geometry import lambda2, spacing, wall_clearance
from stack.messages.limit_bits import flags_in
from stack.messages.processes import kind_of
from stack.messages.vocabulary import (
    Action,
    EventKind,
    Mode,
    constraint_names,
    is_cruising,
    is_powered,
)

Summary = dict[str, Any]

_MOST_EVENTS = 2000
_TRACKING_STRIDE = 8
_MANY_LATE = 0.02  # of the frames; an idle machine misses a hundredth of that
_CHUNK_NUMBERS = 500_000  # bounds the (ticks, n, n) temporaries


class Scorekeeper:
    """Minima cover the mission phase and its holds, and harm the whole flight; on true positions where simulated."""

    def __init__(self, setup: Setup, barriers: Sequence[MissionBarrier] | None = None) -> None:
        self._setup = setup
        self._barriers = build_barriers(setup) if barriers is None else barriers
        self._constraints = constraint_names(barrier.name for barrier in self._barriers)
        self._harm = HarmWatch(setup, self._barriers)
        self._obedience, self._coverage = ObedienceWatch(setup), Coverage(setup)
        self._flies = setup.physics == "quadrotor" and setup.hardware != "mocap"
        self._last_rows: Records | None = None
        self._standby_ticks = self._stops = 0
        self._arrivals = Arrivals(setup)
        self._plans: Records | None = None
        self._states: Records | None = None
        self._minima = dict.fromkeys(("lambda2", "distance", "walls"), math.inf)
        self._barrier_minima = {barrier.name: math.inf for barrier in self._barriers}
        self._errors, self._error_counts = np.zeros(setup.count), np.zeros(setup.count)
        self._routes = np.zeros(len(Route), np.int64)
        self._gave_way = np.zeros(len(self._constraints), np.int64)
        self._solve = Histogram()
        self._last_command: Records | None = None
        self._intervals, self._seconds = 0, 0.0
        self._steps, self._largest_step = 0.0, 0.0
        self._truth: np.void | None = None
        self._noticed: set[str] = set()
        self.events: list[dict[str, Any]] = []
        self._deliveries, self._interventions = Deliveries(setup), Interventions(setup)
        self.deadlines = DeadlineMonitor()

    def add(self, batch: Batch) -> None:
        self.deadlines.add(batch)
        for event in batch["event"]:
            self._note(
                event["time"], event["kind"], event["name"], event["text"], event["drone"], event["action"]
            )
        for name, records in batch.items():
            if name.startswith("command"):
                self._standby_ticks += int(records["standby"].sum())
                self._notice(
                    records, "orphaned", "supervisor_lost", Action.LAND_ALL, "the supervisor died or froze"
                )
                self._notice(
                    records, "stop", "emergency_stop", Action.CUT, "the radio sent the emergency stop"
                )
        self._obedience.add(batch["event"], [batch[name] for name in batch if kind_of(name) == "command"])
        self._plans = _extend(self._plans, batch["plan"])
        self._states = _extend(self._states, batch["state"])
        if self._plans is None:
            return
        self._add_commands(batch["planar"])
        self._arrivals.add(self._plans, batch["planar"])
        if self._setup.script:
            self._interventions.add(batch["planar"], self._plans)
        for dongle in range(len(self._setup.dongles)):
            heard = batch[f"telemetry{dongle}"]
            self._deliveries.add(dongle, heard[latest(self._plans, heard["time"])["on_mission"] == 1])
        simulated = self._setup.simulated
        source = batch["truth"] if simulated.any() else batch["state"]
        if simulated.any() and len(source):
            self._truth = source[-1]
            if self._states is not None:
                self._coverage.add(source, self._states)
        size = max(_CHUNK_NUMBERS // self._setup.count**2, 1)
        for first in range(0, len(source), size):
            self._add_positions(source[first : first + size])
        if self._flies:
            self._add_harm(source, batch, size)

    def _add_harm(self, source: Records, batch: Batch, size: int) -> None:
        rows = source if self._last_rows is None else np.concatenate([self._last_rows, source])
        if not len(rows):
            return
        self._last_rows = rows[-1:]
        assert self._plans is not None
        if self._setup.has_markers and self._setup.simulated.all() and self._states is not None:
            self._harm.add_identities(rows, latest(self._states, rows["arrival"]))
        motions = partial(motions_of, simulated=self._setup.simulated, plans=self._plans, states=self._states)
        for name, commands in batch.items():
            if kind_of(name) == "command" and len(commands):
                self._harm.add_commands(name, commands, motions(rows))
        for first in range(0, len(rows) - 1, size):
            self._harm.add(motions(rows[first : first + size + 1]))

    def _note(self, time: float, kind: int, name: bytes, text: bytes, drone: int, action: int) -> None:
        if len(self.events) < _MOST_EVENTS or (kind == EventKind.FAULT and action > Action.HOLD):
            self.events.append(
                {
                    "time": float(time),
                    "kind": EventKind(kind).label,
                    "name": name.decode(errors="ignore"),
                    "text": text.decode(errors="ignore"),
                    "drone": self._setup.names[drone] if drone >= 0 else None,
                    "action": Action(action).label,
                }
            )

    def _notice(self, commands: Records, flag: str, name: str, action: Action, cause: str) -> None:
        """What a radio process did on its own account, which a dead supervisor cannot announce."""
        if name not in self._noticed and commands[flag].any():
            self._noticed.add(name)
            text = f"{cause} → {action.label.replace('_', ' ')}."
            time = commands["time"][commands[flag].argmax()]
            self._note(time, EventKind.FAULT, name.encode(), text.encode(), -1, action)

    def _add_commands(self, planar: Records) -> None:
        assert self._plans is not None
        plans = latest(self._plans, planar["time"])
        self._stops += int(((planar["route"] == Route.STOP) & is_powered(plans["mode"]).any(axis=1)).sum())
        planar = planar[plans["on_mission"] == 1]
        if not len(planar):
            return
        self._routes += np.bincount(planar["route"], minlength=len(Route))
        self._gave_way += flags_in(planar, "gave_way", len(self._constraints)).sum(axis=0)
        self._solve.add(planar["solve_time"])
        if self._last_command is not None:
            planar = np.concatenate([self._last_command, planar])
        consecutive = np.diff(planar["seq"]) == 1  # not across a landing and a second take-off
        self._intervals += int(consecutive.sum())
        self._seconds += float(np.diff(planar["time"])[consecutive].sum())
        steps = np.linalg.norm(np.diff(planar["u"], axis=0)[consecutive], axis=-1)
        self._steps += float((steps**2).mean(axis=1).sum())
        self._largest_step = float(steps.max(initial=self._largest_step))
        self._last_command = planar[-1:]

    def _add_positions(self, source: Records) -> None:
        setup, mission = self._setup, self._setup.mission
        assert self._plans is not None
        time, position = source["arrival"], source["position"]
        if setup.simulated.any() and not setup.simulated.all() and self._states is not None:
            position = np.where(setup.simulated[:, None], position, latest(self._states, time)["position"])
        plans = latest(self._plans, time)
        during = (plans["on_mission"] == 1) & (time - plans["time"] < SUPERVISOR_TIMEOUT)
        if not during.any():
            return
        time, position, plans = time[during], position[during], plans[during]
        bodies = bodies_at(source[during], setup.simulated, self._states) if setup.bodies else None
        flying = is_cruising(plans["mode"])
        clock = mission_clock(plans, time)
        self._lower("distance", spacing(position, flying, mission.height_weight))
        self._lower("walls", wall_clearance(position, setup.lab.room, mission)[flying])
        if mission.connectivity:
            self._lower("lambda2", lambda2(position, flying, mission))
        clocks = times_of(plans, time) if self._barriers else ()
        for barrier in self._barriers:
            lowest = float(barrier.values(position, clocks[int(barrier.keeps_moving)], flying, bodies).min())
            self._barrier_minima[barrier.name] = min(self._barrier_minima[barrier.name], lowest)
        for row in np.flatnonzero(source["seq"][during] % _TRACKING_STRIDE == 0):
            targets = np.array([reference(clock[row])[0] for reference in setup.references])
            plan, tracking = plans[row], plans["mode"][row] == Mode.TRACK.value
            if plan["demand"].any():  # it is for one lag ahead
                since = time[row] - plan["time"] - setup.lead
                asked = plan["goal"] + since * (plan["velocity"] + since * plan["accel"] / 2)
                targets = np.where(plan["demand"][:, None] != 0, asked, targets)
            self._errors += tracking * ((position[row] - targets) ** 2).sum(axis=1)
            self._error_counts += tracking

    def _lower(self, name: str, values: Array) -> None:
        self._minima[name] = float(values.min(initial=self._minima[name]))

    def summary(self, log: str | None, real_time: bool, degraded: Sequence[str] = ()) -> Summary:
        """The `--json` document. Event times count from the mission's start, or from the first event."""
        setup, ticks = self._setup, int(self._routes.sum())
        events = sorted(self.events, key=lambda event: event["time"])
        starts = [e["time"] for e in events if e["kind"] == "phase" and e["name"] == "mission"]
        origin = (starts or [e["time"] for e in events] or [0.0])[0]
        plan = self._plans[-1] if self._plans is not None else None
        broken = self._broken_limits()
        completed = plan is not None and bool(plan["completed"])
        harm = [*self._harm.found.values(), *self._obedience.found.values()]
        harm.sort(key=lambda found: found["time"])
        outside = self._broken_outside_mission()
        failures = [*self._aborts(events, completed), *(found["text"] for found in harm), *broken, *outside]
        arrivals = self._arrivals.summary(origin)
        failures += [
            f"{name} did not arrive: {short['text']}"
            for name, short in arrivals["not_arrived"].items()
            if short["required"]
        ]
        tracking = np.sqrt(self._errors / np.maximum(self._error_counts, 1))
        summary = {
            "ok": not failures,
            "failures": failures,
            "completed": completed,
            "broken_limits": broken,
            **arrivals,
            "harm": [found | {"time": round(found["time"] - origin, 4)} for found in harm],
            "whole_flight": {
                "min_distance": _finite(self._harm.minima["distance"]),
                "min_wall_clearance": _finite(self._harm.minima["walls"]),
                "barriers": {name: _finite(value) for name, value in self._harm.obstacle_minima.items()},
                "broken_limits": outside,
                "motors_off_at": _finite(self._harm.last_powered - origin),
            },
            "degraded": [*degraded, *self._degraded(real_time)],
            "warnings": foresee(setup),
            "too_fast": too_fast(setup),
            "slowed": slowing(setup.mission, setup.pace),
            "mission": setup.mission.name,
            "seed": setup.seed,
            "log": log,
            "ticks": ticks,
            "rate_hz": round(self._intervals / self._seconds, 1) if self._seconds else 0.0,
            "min_lambda2": _finite(self._minima["lambda2"]),
            "min_distance": _finite(self._minima["distance"]),
            "min_wall_clearance": _finite(self._minima["walls"]),
            "barriers": {name: _finite(value) for name, value in self._barrier_minima.items()},
            "limits": {
                "lambda2": setup.mission.connectivity.epsilon if setup.mission.connectivity else None,
                "distance": 2 * setup.mission.filter.radius,
            },
            "thresholds": {"lambda2": setup.min_lambda2, "distance": setup.min_distance},
            "margin": setup.margin,
            "tracking_rms": dict(zip(setup.names, tracking.tolist(), strict=True)) if ticks else {},
            "command_step": {"rms": math.sqrt(self._steps / max(ticks, 1)), "max": self._largest_step},
            "closest_approach": _finite(self._harm.minima["approach"]),
            "fallbacks": int(self._routes[Route.FALLBACK] + self._routes[Route.STOP]),
            "safe_stops": self._stops,
            "gave_way": {
                name: int(n) for name, n in zip(self._constraints, self._gave_way, strict=True) if n
            },
            "solve_us": self._solve.summary(),
            "dead_reckoning": self._coverage.summary(),
            "touchdown": self._touchdown(),
            "drill_start": _finite(float(plan["drill_start"]) - origin) if plan is not None else None,
            "events": [event | {"time": round(event["time"] - origin, 4)} for event in events],
        }
        if setup.script:
            summary |= {"script": setup.script.file, "interventions": self._interventions.summary()}
        return summary | self._timing() if real_time else summary

    def _degraded(self, real_time: bool) -> Iterator[str]:
        radio = self.deadlines.stages["radio"]
        frames = max(radio.own.total + radio.skipped, 1)
        if real_time and radio.misses > _MANY_LATE * frames:
            yield f"{100 * radio.misses / frames:.0f} % of the frames were answered late or not at all"
        if self._stops:
            yield f"the filter had no certified command on {self._stops} ticks, and braked"
        if self._standby_ticks:
            yield f"the radio's standby filter flew {self._standby_ticks} ticks, for want of fresh commands"

    def _timing(self) -> Summary:
        stages = self.deadlines.stages
        return {
            "latency_us": stages["radio"].since_arrival.summary(),
            "radio": self._deliveries.summary(),
            "deadline_misses": stages["radio"].misses,
            "stages": {
                name: stage.own.summary() | {"misses": stage.misses, "ticks": stage.own.total}
                for name, stage in stages.items()
            },
        }

    def _touchdown(self) -> Summary:
        """How each simulated drone ended."""
        truth = self._truth
        if truth is None or self._setup.physics == "ideal":
            return {}
        return {
            self._setup.names[i]: {
                "impact_speed": float(truth["impact_speed"][i]),
                "height": float(truth["position"][i, 2] - truth["floor"][i]),
                "motors_on": bool(truth["motors_on"][i]),
            }
            for i in np.flatnonzero(self._setup.simulated)
        }

    def _restless(self) -> list[str]:
        return [
            name
            for name, end in self._touchdown().items()
            if end["motors_on"] or end["height"] > AIRBORNE_HEIGHT
        ]

    def _aborts(self, events: list[dict[str, Any]], completed: bool) -> list[str]:
        grave = {action.label for action in Action if action > Action.HOLD}
        causes = [e["text"] for e in events if e["kind"] == "check_failed" or e["action"] in grave]
        causes += [f"{name} had not come to rest at the end" for name in self._restless()]
        return list(dict.fromkeys(causes)) or (
            [] if completed else ["the flight ended before the mission did"]
        )

    def _broken_limits(self) -> list[str]:
        return [
            f"{name} fell to {beside(value, mark)}, under {mark:g}"
            if math.isfinite(value)
            else f"{name} gave no value, so it cannot be shown to have held"
            for name, value, mark in self._marks(self._minima, self._barrier_minima)
            if not value >= mark
        ]

    def _broken_outside_mission(self) -> list[str]:
        on_mission = {name: value for name, value, _ in self._marks(self._minima, self._barrier_minima)}
        return [
            f"{name} fell to {beside(value, mark)} outside the mission, under {mark:g}"
            for name, value, mark in self._marks(self._harm.minima, self._harm.obstacle_minima)
            if value < min(mark, on_mission[name])
        ]

    def _marks(self, minima: dict[str, float], barriers: dict[str, float]) -> list[tuple[str, float, float]]:
        """Each limit's name, its lowest value and its pass mark."""
        setup = self._setup
        return [
            ("λ₂", minima.get("lambda2", math.inf), setup.min_lambda2 or 0.0),
            ("spacing", minima["distance"], setup.min_distance),
            # Looser thresholds allow each drone the same overshoot at a wall as towards another drone.
            ("wall clearance", minima["walls"], min(setup.min_distance - 2 * setup.mission.filter.radius, 0)),
            *((name, value, 0.0) for name, value in barriers.items()),
        ]


def under_own_limits(summary: Mapping[str, Any]) -> bool:
    """Whether λ₂ or the spacing fell under the filter's limit, whatever the pass marks."""
    pairs = ((summary.get(f"min_{name}"), limit) for name, limit in summary.get("limits", {}).items())
    return any(value < limit for value, limit in pairs if value is not None and limit is not None)


def _extend(kept: Records | None, new: Records) -> Records | None:
    """The new records behind the last few old ones, which late records of other topics may need."""
    if kept is None:
        return new if len(new) else None
    return np.concatenate([kept[-30:], new])


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
