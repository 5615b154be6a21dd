"""Rebuilds the cameras' clock for a source that gives no times, so that a burst of frames is not read as speed."""

import math
from dataclasses import replace
from typing import Any

_GAP = 1.6  # periods; a longer silence is a stall, or lost frames
_BURST = 0.5  # periods; a frame that follows sooner was queued
_PULL = 0.05  # share of its lateness that a frame adds to the clock, which thereby follows a slower rate


class ArrivalClock:
    """Frames are a period apart, and never from the future.

    The first frame after a gap waits for the next. If that comes at once, the frames were held up; otherwise some were
    lost, and the clock skips them.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period = 1 / rate_hz
        self._number, self._stamp, self._arrival = 0, -math.inf, -math.inf
        self._held: Any = None

    def stamp(self, frames: list[Any]) -> list[Any]:
        """The frames with numbers and stamps of ours, and an unknown latency."""
        stamped = []
        for frame in frames:
            gap, self._arrival = (frame.arrival - self._arrival) / self._period, frame.arrival
            held, self._held = self._held, None
            if held is not None:
                stamped.append(self._next(held, skipping=gap > _BURST, pull=0.0))
            if gap > _GAP and held is None:
                self._held = frame
            else:
                stamped.append(self._next(frame, skipping=gap > _GAP, pull=_PULL * (gap > _BURST)))
        return stamped

    def _next(self, frame: Any, skipping: bool, pull: float) -> Any:
        lateness = min(frame.arrival - self._stamp - self._period, 1e6)
        if lateness > 1e5:  # the first
            periods, stamp = 1, frame.arrival
        elif lateness < 0:  # it is early, so the clock was slow; the steps stay long enough to divide by
            periods, stamp = 1, self._stamp + max(self._period + lateness, _BURST * self._period)
        else:
            periods = 1 + math.floor(lateness / self._period + 0.3) * skipping
            stamp = self._stamp + periods * self._period + pull * lateness * (not skipping)
        self._number, self._stamp = self._number + periods, stamp
        return replace(frame, number=self._number, stamp=stamp, latency=math.nan)
