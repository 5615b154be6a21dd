"""Rebuilds the cameras' clock for a source that gives no times, so that a burst of frames is not read as speed."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from estimation.frames import TRACKED

_GAP = 1.6  # periods; a longer silence is a stall, or lost frames
_BURST = 0.5  # periods; a frame that follows sooner was queued
_FLUSH = 0.1  # periods; no error in the stated rate brings frames this close together
_PULL = 0.05  # share of its lateness that a frame adds to the clock, which thereby follows a slower rate
_RECENT_FRAMES = 6  # give the bodies' velocities before a gap
_LEAST_TRAVEL = 0.03  # m that a body must be due to move in a gap, for noise not to decide what the gap was
_STOOD_STILL = 0.2  # share of that travel


class ArrivalClock:
    """Frames are a period apart.

    The first frame after a gap waits for the next. If that comes at once, the frames were held up. If moving bodies
    carry on from where they were, the stream has fallen behind, and its stamps show that. Otherwise some frames were
    lost, and the clock skips them.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period = 1 / rate_hz
        self._number, self._stamp, self._arrival = 0, -math.inf, -math.inf
        self._behind = 0.0  # s by which the stream's delay has grown since its first frame
        self._held: Any = None
        self._recent: deque[Any] = deque(maxlen=_RECENT_FRAMES)

    def stamp(self, frames: list[Any]) -> list[Any]:
        """The frames with numbers and stamps of ours, and an unknown latency."""
        stamped = []
        for frame in frames:
            gap, self._arrival = (frame.arrival - self._arrival) / self._period, frame.arrival
            held, self._held = self._held, None
            if held is not None:
                if gap > _BURST and self._carries_on(held, frame):
                    self._behind += self._lateness(held)
                stamped.append(self._next(held, skipping=gap > _BURST, pull=0.0))
            if gap > _GAP and held is None:
                self._held = frame
                continue
            if gap < _FLUSH and self._lateness(frame) < -_BURST * self._period:  # it is catching up
                self._behind += self._lateness(frame)
            stamped.append(self._next(frame, skipping=gap > _GAP, pull=_PULL * (gap > _BURST)))
        return stamped

    def _lateness(self, frame: Any) -> float:
        return float(min(frame.arrival - self._behind - self._stamp - self._period, 1e6))

    def _carries_on(self, frame: Any, following: Any) -> bool:
        """Whether `frame`, the first after a gap, shows the bodies one period on, and not the whole gap."""
        if len(self._recent) < _RECENT_FRAMES:
            return False
        first, last = self._recent[0], self._recent[-1]
        seen = np.all([each.status == TRACKED for each in (first, last, frame, following)], axis=0)
        velocity = (last.position - first.position)[seen] / (last.stamp - first.stamp)
        travel = np.linalg.norm(velocity, axis=1) * self._lateness(frame)
        moving = travel > _LEAST_TRAVEL
        moved = np.linalg.norm((frame.position - last.position)[seen] - self._period * velocity, axis=1)
        # A body that turned round in the gap is also where it was, but is now going the other way.
        onward = ((following.position - frame.position)[seen] * velocity)[moving].sum() > 0
        return bool(onward and (moved < _STOOD_STILL * travel)[moving].all())

    def _next(self, frame: Any, skipping: bool, pull: float) -> Any:
        lateness = self._lateness(frame)
        if lateness > 1e5:  # the first
            periods, stamp = 1, frame.arrival
        elif lateness < 0:  # it is early, so the clock was slow; the steps stay long enough to divide by
            periods, stamp = 1, self._stamp + max(self._period + lateness, _BURST * self._period)
        else:
            periods = 1 + math.floor(lateness / self._period + 0.3) * skipping
            stamp = self._stamp + periods * self._period + pull * lateness * (not skipping)
        self._number, self._stamp = self._number + periods, stamp
        self._recent.append(replace(frame, number=self._number, stamp=stamp, latency=math.nan))
        return self._recent[-1]
