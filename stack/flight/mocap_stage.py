"""The mocap stage: frames and telemetry in, the swarm's state out. The state goes on when the frames do not."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation.bodies import BodyTracker
from estimation.frames import TRACKED
from estimation.markers import Markers
from estimation.reckoning import Reckoner
from estimation.tracker import FrameClock, Tracker
from estimation.tracker_kernel import PRETENDED
from stack.arrays import Array, Drones
from stack.config.setup import Setup
from stack.flight.jit import entry, pinned
from stack.messages.topics import MocapFrame, Plan, State, Telemetry
from stack.messages.vocabulary import Mode, Phase

COAST_AFTER = 0.025  # s without a frame, after which the stage drives the chain by itself
COAST_PERIOD = 0.008

_AIRBORNE_HEIGHT = 0.02


def mocap_sources(setup: Setup) -> list[list[int]]:
    """The drones of each mocap server: the real one first, then the simulated one, where they have any."""
    groups = (np.flatnonzero(~setup.simulated), np.flatnonzero(setup.simulated))
    return [group.tolist() for group in groups if len(group)]


def reckoner_for(setup: Setup, state: State, bare: ArrayLike = False) -> Reckoner:
    delay = setup.lab.radio.delay + setup.lab.mocap.delay
    return Reckoner(state.drones, bare, delay, [airframe.thrust_lag for airframe in setup.airframes])


@entry
def _note_plan(phase: int, bench: bool, plans: Drones, states: Drones, frames: Drones) -> None:
    for i in range(len(plans)):
        aloft = PRETENDED if bench else int(states[i].position[2] > plans[i].ground + _AIRBORNE_HEIGHT)
        frames[i].flying = aloft if plans[i].mode != Mode.OFF else 0
        frames[i].armed = Phase.ARM.value <= phase <= Phase.LAND.value


class MocapStage:
    def __init__(self, setup: Setup) -> None:
        self.frame = MocapFrame(setup.count)
        self.state = State(setup.count)
        self.state.backlog_at = -math.inf
        sources, mocap = mocap_sources(setup), setup.lab.mocap
        self._rows = [slice(None)] if len(sources) == 1 else [np.array(rows) for rows in sources]
        self._clocks = [FrameClock(mocap.delay) for _ in sources]
        self._sightings, self._sighted_at = State(setup.count).drones, np.zeros(setup.count)
        bare = setup.single_marker
        # Markers are the first source's: a virtual drone among real ones is a rigid body.
        self._markers = Markers(setup.markers, setup.pads) if setup.has_markers else None
        self._cloud: tuple[Markers, Array] | None = None
        self._trackers = [
            Tracker(
                np.isin(range(setup.count), rows),
                mocap.noise,
                setup.drags,
                self._sightings,
                bare,
                setup.markers,
            )
            for rows in sources
        ]
        self._reckoner = reckoner_for(setup, self.state, bare)
        self._bodies = BodyTracker(len(setup.bodies)) if setup.bodies else None
        self._rate = mocap.rate_hz
        self._bench = setup.hardware == "mocap"
        self._plan_seq, self._note_plan = 0, pinned(_note_plan)
        self._frames = 0  # periods that the frames since the last step cover
        self._periods = 0.0

    def capture(self, decoded: Any, source: int, plan: Plan, now: float) -> MocapFrame:
        """Turn a client's or the simulator's frame into the record that `absorb` takes and the log keeps."""
        frame, rows = self.frame, self._rows[source]
        frame.seq += 1
        frame.time, frame.frame, frame.arrival = now, decoded.number, decoded.arrival
        frame.source, frame.stamp, frame.latency = source, decoded.stamp, decoded.latency
        frame.live = int(decoded.live)
        status, position, quaternion = decoded.status, decoded.position, decoded.quaternion
        if self._bodies and not source:  # they follow the drones
            own = len(status) - len(self._bodies.age)
            frame.body_position[: len(status) - own] = np.where(
                status[own:, None] == TRACKED, position[own:], np.nan
            )
            status, position, quaternion = status[:own], position[:own], quaternion[:own]
        frame.status[rows], frame.position[rows], frame.quaternion[rows] = status, position, quaternion
        if self._markers and not source:
            self._cloud = self._markers, np.zeros((0, 3)) if decoded.markers is None else decoded.markers
        if plan.seq != self._plan_seq:
            self._plan_seq = plan.seq
            self._note_plan(plan.phase, self._bench, plan.drones, self.state.drones, frame.drones)
        return frame

    def absorb(self, frame: MocapFrame) -> bool:
        """Update the tracker. True if this frame should drive the chain.

        The poses found in a cloud are written into the frame, so that replay needs no cloud.
        """
        source, state, cloud, self._cloud = frame.source, self.state, self._cloud, None
        clock = self._clocks[source]
        step = clock.advance(frame.frame, frame.stamp, frame.arrival, frame.latency)
        if step is None:
            return False
        guess_age = min(frame.arrival - state.arrival, COAST_AFTER) - clock.lateness
        self._trackers[source].update(
            step, clock.lateness, frame.live != 0, frame.drones, state.drones, guess_age, cloud
        )
        self._sighted_at[self._rows[source]] = frame.arrival
        if source:
            return False
        if bodies := self._bodies:
            bodies.update(step, frame.body_position[: len(bodies.age)] + (0.0 if frame.live else np.nan))
        self._frames += max(frame.frame - state.frame, 1)
        state.frame, state.frame_arrival, state.live = frame.frame, frame.arrival, frame.live
        return True

    def overdue(self, now: float, plan: Plan) -> bool:
        """Whether to step without a frame."""
        state = self.state
        return (
            plan.armed != 0
            and now - state.frame_arrival > COAST_AFTER
            and now - state.arrival > 0.9 * COAST_PERIOD
        )

    def step(self, now: float, mocap_seq: int, plan: Plan, telemetry: Telemetry) -> State:
        """Publish after absorbing all that has arrived, so that a backlog costs the chain one tick."""
        state, clock = self.state, self._clocks[0]
        arrival = max(state.frame_arrival, state.arrival) if self._frames else now
        elapsed = (arrival - state.arrival) * self._rate
        # Frame numbers are exact where arrival times jitter, but say nothing across a gap.
        self._periods += self._frames if abs(self._frames - elapsed) < 2 and self._frames else elapsed
        self._frames = 0
        state.seq += 1
        state.time, state.arrival, state.periods = now, arrival, round(self._periods)
        state.mocap_seq, state.plan_seq = mocap_seq, plan.seq
        state.lateness, state.frame_loss = clock.lateness, clock.frame_loss
        state.backlog_at, state.restarts, state.rate_hz = clock.backlog_at, clock.restarts, 1 / clock.period
        if bodies := self._bodies:
            count = len(bodies.age)
            state.body_position[:count], state.body_velocity[:count] = bodies.position, bodies.velocity
            state.body_age[:count] = bodies.age + clock.lateness + arrival - state.frame_arrival
        self._reckoner.update(
            arrival, clock.lateness, self._sightings, self._sighted_at, telemetry.drones, plan.drones
        )
        return state
