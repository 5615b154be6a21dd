"""The mocap stage: frames in, the swarm's state out."""

import math
from typing import Any

import numpy as np

from estimation.tracker import FrameClock, Tracker
from stack.config.setup import Setup
from stack.messages.topics import MocapFrame, Plan, State
from stack.messages.vocabulary import Mode

_AIRBORNE_HEIGHT = 0.04


def mocap_sources(setup: Setup) -> list[list[int]]:
    """The drones of each mocap server: the real one first, then the simulated one, where they have any."""
    groups = (np.flatnonzero(~setup.simulated), np.flatnonzero(setup.simulated))
    return [group.tolist() for group in groups if len(group)]


class MocapStage:
    def __init__(self, setup: Setup) -> None:
        self.frame = MocapFrame(setup.count)
        self.state = State(setup.count)
        self.state.backlog_at = -math.inf
        sources = mocap_sources(setup)
        self._rows = [slice(None)] if len(sources) == 1 else [np.array(rows) for rows in sources]
        self._clocks = [FrameClock(setup.lab.mocap.delay) for _ in sources]
        self._trackers = [
            Tracker(
                np.isin(range(setup.count), rows),
                setup.lab.mocap.noise,
                setup.lab.vehicle.drag,
                self.state.drones,
            )
            for rows in sources
        ]
        self._other_arrival = math.inf
        self._bench = setup.hardware == "mocap"
        self._plan_seq = 0

    def capture(self, decoded: Any, source: int, plan: Plan, now: float) -> MocapFrame:
        """Turn a client's or the simulator's frame into the record that `absorb` takes and the log keeps."""
        frame, rows = self.frame, self._rows[source]
        frame.seq += 1
        frame.time, frame.frame, frame.arrival = now, decoded.number, decoded.arrival
        frame.source, frame.stamp, frame.latency = source, decoded.stamp, decoded.latency
        frame.live = int(decoded.live)
        frame.status[rows] = decoded.status
        frame.position[rows] = decoded.position
        frame.quaternion[rows] = decoded.quaternion
        if plan.seq != self._plan_seq:
            self._plan_seq = plan.seq
            aloft = self._bench or self.state.position[:, 2] > plan.ground + _AIRBORNE_HEIGHT
            frame.flying[:] = (plan.mode != Mode.OFF.value) & aloft
        return frame

    def absorb(self, frame: MocapFrame) -> bool:
        """Update the estimates. True if this frame should drive the chain."""
        source = frame.source
        clock = self._clocks[source]
        step = clock.advance(frame.frame, frame.stamp, frame.arrival, frame.latency)
        if step is None:
            return False
        self._trackers[source].update(step, clock.lateness, frame.live != 0, frame.drones)
        state = self.state
        if source:
            self._other_arrival = frame.arrival
            return False
        state.frame, state.arrival, state.live = frame.frame, frame.arrival, frame.live
        return True

    def step(self, now: float, mocap_seq: int) -> State:
        """Publish after absorbing all that has arrived, so that a backlog costs the chain one tick."""
        state, clock = self.state, self._clocks[0]
        state.seq += 1
        state.time, state.mocap_seq = now, mocap_seq
        state.lateness, state.frame_loss = clock.lateness, clock.frame_loss
        state.backlog_at, state.restarts, state.rate_hz = clock.backlog_at, clock.restarts, 1 / clock.period
        if state.arrival > self._other_arrival:
            rows = self._rows[1]
            state.age[rows] = np.maximum(state.age[rows], state.arrival - self._other_arrival)
        return state
