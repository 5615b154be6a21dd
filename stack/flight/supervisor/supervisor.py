"""The flight's phases: connect, preflight, arm, take off, move to the start, mission, land."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from radio import status
from stack.arrays import Array, Flags
from stack.config.braking import tilt_accel
from stack.config.setup import Setup
from stack.flight.barrier_clocks import NOTICE_SECONDS, Clock, clocks_at, steer
from stack.flight.barriers import build_barriers
from stack.flight.follower import SUPERVISOR_TIMEOUT, landing_time
from stack.flight.landing import stopping_points
from stack.flight.nominal import PROBE_SECONDS
from stack.flight.supervisor.arbiter import SWARM, Arbiter, Verdict
from stack.flight.supervisor.failsafes import FAILSAFES, Descent
from stack.flight.supervisor.preflight import DroneReport, Evidence, MocapReport, run_checks, takeoff_heights
from stack.flight.supervisor.steering import Steering
from stack.flight.supervisor.symptoms import LIFTED_HEIGHT, Inputs, Symptoms
from stack.flight.supervisor.transit import Transit, allowed_seconds
from stack.messages.topics import Event, Plan
from stack.messages.vocabulary import (
    Action,
    EventKind,
    Mode,
    Phase,
    Request,
    Source,
    is_coming_down,
    is_cruising,
    is_powered,
    is_staying_up,
)

RATE_HZ = 60

Reports = tuple[MocapReport, list[DroneReport]]

_WATCH_SECONDS = 0.6  # of mocap and telemetry before the checks
_ARM_SECONDS = 0.3  # of zero thrust, which lifts the firmware's thrust lock
_ARMING_PATIENCE = 3.0  # a Brushless gives up on its motors after 2 s
_REST_SECONDS = 0.4
_WAIT_SECONDS = 60.0  # on the floor, for another take-off
_PAD_RADIUS = 0.1  # m that a raised pad is trusted to have
_MOST_WAVES = 8
_TAKEOFF_SECONDS = 30.0
_HOLD_SECONDS, _SCRIPT_HOLD_SECONDS = 5.0, 30.0
_STALL_SHARE = 0.95  # of the stages' patience; the rest is for a plan to reach them
_AIRBORNE = (Phase.TAKEOFF, Phase.TRANSIT, Phase.MISSION, Phase.HOLD, Phase.LAND)
_ON_MISSION = (Phase.MISSION, Phase.HOLD)


class Supervisor:
    """`reports` gives what the mocap and radio processes found on connecting, or None until they all have."""

    def __init__(self, setup: Setup, reports: Callable[[], Reports | None]) -> None:
        self.plan = plan = Plan(setup.count)
        self.events: list[Event] = []  # for the runner to publish and clear
        plan.priority, plan.drill_start, plan.clock_began = -1, math.inf, math.inf
        plan.probe_start[:] = math.inf
        self._setup, self._get_reports = setup, reports
        table = [f for f in FAILSAFES if f.name not in setup.injection.disabled_failsafes]
        self._arbiter = Arbiter(table, setup.names, self.announce)
        self._steering, self._barriers = Steering(setup), build_barriers(setup)
        self._bench = setup.hardware == "mocap"
        self._phase = Phase.CONNECT
        self._since = self._hold_since = 0.0
        self._event_seq = 0
        self._wait_on_floor = False
        self._final = False  # the flight has been ended for good
        self._script_may_take_off = True
        self._hold_points: Array | None = None
        self._climb_start = np.full(setup.count, math.inf)
        self._landing_due = np.full(setup.count, math.inf)
        self._handlers = {
            Phase.CONNECT: self._connect,
            Phase.PREFLIGHT: self._preflight,
            Phase.ARM: self._arm,
            Phase.TAKEOFF: self._take_off,
            Phase.TRANSIT: self._transit,
            Phase.MISSION: self._fly,
            Phase.HOLD: self._fly,
            Phase.LAND: self._land,
            Phase.LANDED: self._rest,
            Phase.DONE: lambda: None,
        }

    def step(self, now: float, inputs: Inputs) -> Plan:
        plan = self.plan
        self._barrier_clock = clocks_at(plan, now)[False]
        # The stages have begun to land by themselves, or may have, and a fresh plan must not undo that.
        if plan.armed and now - plan.time > _STALL_SHARE * SUPERVISOR_TIMEOUT:
            inputs = replace(inputs, command=inputs.command.copy())
            inputs.command.orphaned = 1
        plan.clock += plan.clock_rate * (now - plan.time)
        plan.follow(inputs.state, now)
        self._now, self._inputs = now, inputs
        for request in inputs.requests:
            self._obey(request)
        silent = [name for name in inputs.silent if name != "recorder"] + [
            "supervisor"
        ] * inputs.command.orphaned
        if self._phase in _AIRBORNE:
            self._follow_ground()
            self._enforce(self._judge())
        elif self._may_take_off and (inputs.stopped or silent):
            lost = f"the {' and '.join(silent)} process died or froze"
            name, text = ("emergency_stop", "emergency stop") if inputs.stopped else ("process_lost", lost)
            self.announce(EventKind.FAULT, name, f"{text} while on the floor", SWARM, Action.CUT)
            self._enter(Phase.DONE)
        self._handlers[self._phase]()
        steer(plan, self._barrier_clock)
        return plan

    def announce(
        self, kind: EventKind, name: str, text: str, drone: int = SWARM, action: Action = Action.NONE
    ) -> None:
        event = Event(self._setup.count)
        event.follow(self.plan, self.plan.time)
        self._event_seq += 1
        event.seq, event.kind, event.drone, event.action = self._event_seq, kind, drone, action
        event.name, event.text = name, text
        self.events.append(event)

    def _enter(self, phase: Phase) -> None:
        plan = self.plan
        self._phase, self._since = phase, self._now
        plan.phase, plan.on_mission = phase, phase in _ON_MISSION
        plan.clock_rate, plan.clock_due = float(phase == Phase.MISSION), 0.0
        if phase == Phase.MISSION and not plan.clock:
            plan.clock_began, self._barrier_clock = min(plan.clock_began, self._now), Clock(0.0, 1.0)
        plan.priority = self._steering.priority if phase in _ON_MISSION else -1
        if phase.label == self._setup.injection.phase or (self._bench and phase == Phase.MISSION):
            plan.drill_start = min(plan.drill_start, self._now)
        self.announce(EventKind.PHASE, phase.label, phase.label)

    @property
    def _elapsed(self) -> float:
        return self._now - self._since

    @property
    def _may_take_off(self) -> bool:
        return self._phase < Phase.TAKEOFF or (self._phase == Phase.LANDED and self._wait_on_floor)

    # On the floor

    def _connect(self) -> None:
        if reports := self._get_reports():
            self._reports = reports
            self._begin_preflight()

    def _begin_preflight(self) -> None:
        self._worst_age = np.zeros(self._setup.count)
        self._flips = self._inputs.state.flips.copy()
        self._firmware_bits = np.zeros(self._setup.count, np.int64)
        self._enter(Phase.PREFLIGHT)

    def _preflight(self) -> None:
        state = self._inputs.state
        if self._elapsed > _WATCH_SECONDS / 3:
            self._worst_age = np.maximum(self._worst_age, state.age - state.lateness)
        self._firmware_bits |= self._inputs.telemetry.supervisor_info
        if self._elapsed < _WATCH_SECONDS:
            return
        evidence = Evidence(
            self._now,
            *self._reports,
            state,
            self._worst_age.tolist(),
            (state.flips - self._flips).tolist(),
            self._inputs.telemetry,
            self._firmware_bits.tolist(),
        )
        checks = run_checks(self._setup, self._barriers, evidence)
        for check in checks:
            for problem in check.problems:
                self.announce(EventKind.CHECK_FAILED, check.name, problem)
            if not check.problems:
                self.announce(EventKind.CHECK_PASSED, check.name, check.success)
        passed = not any(check.problems for check in checks)
        if self._setup.check_only:
            self.plan.completed = passed
        self._enter(Phase.ARM if passed and not self._setup.check_only else Phase.DONE)

    def _arm(self) -> None:
        plan, state = self.plan, self._inputs.state
        plan.armed = 1
        if self._elapsed < _ARM_SECONDS or not (self._bench or self._confirm_arming()):
            return
        plan.completed = 0
        plan.ground[:] = state.position[:, 2]
        pads, floor = self._setup.pads, self._setup.lab.room.low[2]
        self._raised = np.flatnonzero((pads[:, 2] > floor) & (plan.ground > (pads[:, 2] + floor) / 2))
        self._stands = state.position[self._raised].copy()
        plan.goal[:, :2], plan.goal[:, 2] = state.position[:, :2], takeoff_heights(self._setup)
        plan.probe_start[:] = self._climb_start[:] = self._landing_due[:] = math.inf
        self._symptoms = Symptoms(self._setup, state)
        self._arbiter.reset()
        self._allowed_seconds = _TAKEOFF_SECONDS
        self._wait_on_floor, self._script_may_take_off, self._hold_since = False, True, self._now
        if self._bench:
            plan.mode[:] = Mode.GOAL
        self._enter(Phase.MISSION if self._bench else Phase.TAKEOFF)

    def _confirm_arming(self) -> bool:
        """Whether every drone has said, since it was asked, that it can fly. Ends the flight if one never does."""
        telemetry = self._inputs.telemetry
        ready = (telemetry.supervisor_info & status.CAN_FLY != 0) & (telemetry.heard_at > self._since + 0.1)
        if not ready.all() and self._elapsed > _ARMING_PATIENCE:
            for drone in np.flatnonzero(~ready):
                text = f"{self._setup.names[drone]}: it did not arm; check its link, and that its motors turn freely"
                self.announce(EventKind.CHECK_FAILED, "arming", text)
            self._enter(Phase.DONE)
        return bool(ready.all())

    def _rest(self) -> None:
        if self._elapsed > (_WAIT_SECONDS if self._wait_on_floor else _REST_SECONDS):
            self._enter(Phase.DONE)

    # In the air

    def _follow_ground(self) -> None:
        """Beside its raised pad a drone has the floor under it, however low it flies."""
        if len(raised := self._raised):
            position, stands = self._inputs.state.position[raised], self._stands
            over = (np.hypot(*(position - stands)[:, :2].T) < _PAD_RADIUS) & (
                position[:, 2] > stands[:, 2] - 0.05
            )
            self.plan.ground[raised] = stands[:, 2] - ~over * (
                self._setup.pads[raised, 2] - self._setup.lab.room.low[2]
            )

    def _take_off(self) -> None:
        """Drones lift in turn, so that each body is seen to belong to the drone that was told to."""
        plan, now = self.plan, self._now
        lifted = self._inputs.state.position[:, 2] - plan.ground > LIFTED_HEIGHT
        started = np.isfinite(self._climb_start)
        plan.probe_start[started & lifted & np.isinf(plan.probe_start)] = now + 0.1
        if self._arbiter.verdict.hold:  # a response that was not seen, or not heard, has not been checked
            plan.probe_start[
                np.isfinite(plan.probe_start) & (plan.probe_start > now - PROBE_SECONDS - 0.4)
            ] = now + 0.1
            return
        if np.isinf(plan.probe_start[started]).any():
            return
        if not started.all():
            wave = slice(int(started.argmin()), None, _MOST_WAVES)
            plan.mode[wave], self._climb_start[wave] = Mode.CLIMB, now
        elif now > plan.probe_start.max() + PROBE_SECONDS + 0.2:
            setup = self._setup
            plan.mode[:], self._way = Mode.GOAL, Transit(setup, self._barriers, now, plan.goal)
            farthest = np.linalg.norm(setup.starts - self._inputs.state.position, axis=1).max()
            self._allowed_seconds = allowed_seconds(setup, farthest)
            self._enter(Phase.TRANSIT)
            self._transit()

    def _transit(self) -> None:
        state, plan = self._inputs.state, self.plan
        if self._hold_points is not None:
            plan.mode[:], plan.goal[:], plan.priority, plan.clock_due = Mode.GOAL, self._hold_points, -1, 0.0
            return
        self._way.lead(self._now, state, plan)
        if not plan.clock_due and self._way.arrived(self._now, state):
            plan.clock_due = self._now + NOTICE_SECONDS * any(
                b.may_move for b in self._setup.mission.barriers
            )
        if 0 < plan.clock_due <= self._now:
            self._steering.follow_references()
            self._enter(Phase.MISSION)
            self._fly()

    def _fly(self) -> None:
        plan, steering = self.plan, self._steering
        if steering.used:
            steering.expire(self._now, self._stopping_points())
        hold = steering.hold or self._hold_points is not None
        if hold != (self._phase == Phase.HOLD):
            self._enter(Phase.HOLD if hold else Phase.MISSION)
        cruising = is_cruising(plan.mode)
        if self._hold_points is not None:
            plan.mode[cruising], plan.goal[cruising] = Mode.GOAL, self._hold_points[cruising]
        else:
            plan.mode[cruising], plan.goal[cruising] = steering.mode[cruising], steering.goal[cruising]
            plan.velocity[:] = steering.velocity
        plan.priority = steering.priority if cruising[steering.priority] else -1
        if plan.clock >= self._setup.mission.duration and not steering.used:
            plan.completed = 1
            self._land_all()
        elif not cruising.any():
            self._land_all()

    def _stopping_points(self) -> Array:
        state = self._inputs.state
        points = stopping_points(state.position, state.velocity, tilt_accel(self._setup.lab))
        if self._setup.mission.dimensions == 2 and self._phase in _ON_MISSION:
            points[:, 2] = self._setup.mission.height
        return points

    def _land_all(self) -> None:
        self._put_down(np.ones(self._setup.count, np.bool_))
        if self._phase != Phase.LAND:
            self._enter(Phase.LAND)

    def _put_down(self, drones: Flags) -> None:
        plan, position = self.plan, self._inputs.state.position
        drones = drones & is_staying_up(plan.mode)
        if drones.any():
            plan.mode[drones], plan.probe_start[drones], plan.goal[drones] = (
                Mode.LAND,
                math.inf,
                position[drones],
            )
            self._landing_due[drones] = self._now + landing_time(position[drones, 2].max())

    def _land(self) -> None:
        if not is_powered(self.plan.mode).any():
            self._wait_on_floor &= not self._final
            self._enter(Phase.LANDED)

    # Failsafes

    def _judge(self) -> Verdict:
        symptoms, now, steering = self._symptoms, self._now, self._steering
        symptoms.update(now, self._inputs, self.plan, self._climb_start)
        symptoms.transit_overdue = self._phase < Phase.MISSION and self._elapsed > self._allowed_seconds
        symptoms.script_silent = self._phase in _ON_MISSION and steering.script_silent(now)
        symptoms.landing_overdue = np.where(
            is_coming_down(self.plan.mode), now - self._landing_due, -math.inf
        )
        if self._phase == Phase.LAND or not self._arbiter.verdict.holds - {"script_lost"}:
            self._hold_since = now
        symptoms.hold_overdue = now - self._hold_since > _HOLD_SECONDS or (
            symptoms.script_silent and now - steering.script_heard > _SCRIPT_HOLD_SECONDS
        )
        if symptoms.script_silent and "script_lost" not in self._arbiter.verdict.holds:
            steering.stop_at(self._stopping_points())
        return self._arbiter.step(symptoms)

    def _enforce(self, verdict: Verdict) -> None:
        plan, mode, actions = self.plan, self.plan.mode, verdict.actions
        plan.extra_delay[:], plan.tilt_lag[:] = self._inputs.planar.extra_delay, self._inputs.planar.tilt_lag
        plan.action[:], plan.stand_in[:] = actions, self._symptoms.risen_instead
        if not verdict.hold:
            self._hold_points = None
        elif self._hold_points is None:
            self._hold_points = self._stopping_points()
        if actions.max() >= Action.LAND_ONE:
            self._final = True
            if self._phase == Phase.TAKEOFF and verdict.descents.max() == Descent.LEVEL:
                plan.level[:] = mode == Mode.CLIMB.value  # the others may share its fault
            self._put_down(actions >= Action.LAND_ONE.value)
            if verdict.land_all or self._phase not in _ON_MISSION:
                self._land_all()
            coming_down = is_coming_down(mode)
            mode[coming_down] = np.where(actions == Action.BLIND_DESCENT.value, Mode.BLIND, Mode.LAND)[
                coming_down
            ]
            mode[coming_down & (verdict.descents + plan.level > 0)] = Mode.DESCEND
            mode[actions == Action.CUT.value] = Mode.CUT
        coming_down = is_coming_down(mode)
        if coming_down.any():
            # On the bench nothing descends, so nothing touches down.
            pretended = self._bench & (self._symptoms.landing_overdue > -landing_time(0.0) + 1.0)
            mode[coming_down & ((self._inputs.command.source == Source.OFF.value) | pretended)] = Mode.OFF

    # The operator

    def _obey(self, request: Request) -> None:
        command, steering, phase = request.get("command"), self._steering, self._phase
        script = bool(request.get("script"))
        if script:
            steering.script_heard = math.inf if command == "detach" else self._now
        if command in ("land", "quit"):
            self._operator_lands(command == "land" and bool(request.get("wait")), script)
        elif command == "takeoff" and phase == Phase.LANDED:
            if not self._wait_on_floor or (script and not self._script_may_take_off):
                self.announce(EventKind.OPERATOR, "refused", "takeoff refused: that landing is final")
                return
            self.plan.clock, self._barrier_clock = 0.0, Clock(0.0)
            steering.forget_silent_script(self._now)
            self._begin_preflight()
        elif command in ("hold", "detach") and phase in _ON_MISSION:
            if command == "detach" and not steering.used:
                return
            steering.hold = steering.used = True
            steering.stop_at(self._stopping_points())
        elif command == "resume" and phase in _ON_MISSION:
            steering.follow_references()
            steering.forget_silent_script(self._now)
        elif command in ("priority", "goal", "velocity") and phase in _ON_MISSION:
            try:
                steering.apply(self._now, request, self._inputs.state.position)
            except ValueError as error:
                self.announce(EventKind.OPERATOR, "refused", f"{command} refused: {error}")
            return
        else:
            return
        self.announce(EventKind.OPERATOR, str(command), f"operator: {command}")

    def _operator_lands(self, wait: bool, script: bool) -> None:
        """Only whoever ordered a landing, or the operator, may follow it with a take-off."""
        self._final |= not wait
        self._script_may_take_off &= script
        self._wait_on_floor = not self._final
        if self._phase in _AIRBORNE:
            self.plan.completed |= self._phase in _ON_MISSION and self._steering.used
            self._land_all()
        elif self._phase not in (Phase.LANDED, Phase.DONE):
            self._enter(Phase.DONE)
