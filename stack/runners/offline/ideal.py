"""A flight on the model that the filter assumes."""

import math
import time

from sim import Ideal
from stack.config.setup import Setup
from stack.errors import InputError
from stack.flight.barriers import build_barriers
from stack.flight.filter_stage import FilterStage
from stack.flight.planning.reachability import goal_problems
from stack.flight.supervisor.navigation import Navigation
from stack.flight.supervisor.preflight import start_problems
from stack.flight.supervisor.steering import Steering
from stack.messages.topics import (
    Event,
    Plan,
    State,
    Vertical,
)
from stack.messages.vocabulary import Action, EventKind, Mode, Phase
from stack.runners.offline.lockstep import LockStep

_TICKS_PER_STEERING = 4  # as the supervisor's, at 240 Hz


class IdealFlight(LockStep):
    """The model that the filter assumes (a single or a double integrator), over the mission alone."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if setup.bodies:
            raise InputError(
                f"mission {setup.mission.name}: tracked bodies need cameras; fly it on quadrotor physics"
            )
        barriers = build_barriers(setup)
        if problems := [*start_problems(setup, barriers), *goal_problems(setup, barriers)]:
            raise InputError("\n".join(f"mission {setup.mission.name}: {problem}" for problem in problems))
        self._events = 0
        self._duration = setup.mission.duration
        self._model = Ideal(setup.starts.copy(), setup.mission.filter.order, setup.lab.mocap.rate_hz)
        self._filter = FilterStage(setup, time.perf_counter)
        self._state, self._plan, self._vertical = State(setup.count), Plan(setup.count), Vertical(setup.count)
        self._plan.goal[:] = setup.starts
        self._vertical.hover_scale[:] = 1.0
        plan = self._plan
        plan.phase, plan.clock_rate, plan.on_mission, plan.priority = Phase.MISSION, 1.0, 1, setup.priority
        plan.mode[:], plan.probe_start[:], plan.drill_start = Mode.TRACK, math.inf, math.inf
        self._steering, self._navigation = Steering(setup), Navigation(setup)
        self._navigation.begin(plan)
        self._announce_phase()

    def tick(self) -> bool:
        model, state, plan = self._model, self._state, self._plan
        now = model.time
        state.seq += 1
        state.frame, state.time, state.arrival = state.seq, now, now
        state.position[:], state.velocity[:] = model.position, model.velocity
        plan.follow(state, now)
        plan.clock = now
        self._consult_planner(now, plan, state)
        if state.seq % _TICKS_PER_STEERING == 1:
            plan.mode[:], plan.guided[:], plan.way[:] = Mode.TRACK, 0, 0
            self._navigation.fly(now, plan, state, self._filter.out, self._planner.out, self._steering)
        if now > self._duration - 1e-9 or self._navigation.is_over(now, plan):
            plan.phase, plan.clock_rate, plan.on_mission, plan.completed = Phase.DONE, 0.0, 0, 1
            self._announce_phase()
        self._publish("plan", plan)
        if plan.completed:
            return False
        self._publish("state", state)
        self.truth.position[:], self.truth.velocity[:] = model.position, model.velocity
        self._publish_truth(now)
        planar = self._filter.step(now, state, plan, self._vertical, self.wish)
        self._publish("planar", planar)
        self._consult_controller(now, plan, planar, state)
        if planar.error:
            self._announce(EventKind.FAULT, "filter_failed", planar.error, Action.LAND_ALL)
            return False
        model.step(planar.u)
        return True

    def _announce_phase(self) -> None:
        label = Phase(self._plan.phase).label
        self._announce(EventKind.PHASE, label, label, Action.NONE)

    def _announce(self, kind: EventKind, name: str, text: str, action: Action) -> None:
        self._events += 1
        event = Event(self._plan.count)
        event.seq, event.time, event.kind, event.drone = self._events, self._plan.time, kind, -1
        event.name, event.text, event.action = name, text, action
        self._publish("event", event)
