"""Times the whole loop in the take-off probe: a delay that no timestamp shows is still there to be felt."""

import math
from collections import deque

import numpy as np

from stack.arrays import Array, Flags
from stack.config.setup import Setup
from stack.flight.nominal import PROBE_SECONDS
from stack.flight.response_fit import STEP, WARM_UP, WINDOW, fit_response, resampled
from stack.messages.topics import Plan, Planar, State

_AFTER_PROBE = 0.12  # s; the take-off goes on for a little longer than this
_KEPT_STEPS = 150  # of the supervisor's, which cover a fit's samples
_EXPLAINED = 0.8  # a poorer fit has met a gust or a lost link, and says nothing
_FITS_PER_STEP = 3  # a large swarm must not stall the supervisor


class LoopTimer:
    """`lag` is the swarm's median, from command to motion capture, in s. It is NaN until every probe is over."""

    def __init__(self, setup: Setup) -> None:
        self.lag = math.nan
        self._setup = setup
        self._lags = np.full(setup.count, np.nan)
        self._timed = np.zeros(setup.count, np.bool_)
        self._spoilt_at = np.full(setup.count, -math.inf)
        self._rows: deque[tuple[float, Array, float, Array]] = deque(maxlen=_KEPT_STEPS)
        self._waiting: deque[tuple[int, Array, Array]] = deque()

    def watch(self, now: float, state: State, planar: Planar, plan: Plan, heeding: Flags) -> None:
        """Call it on each step of the take-off. `heeding` drones are seen, and hear their commands."""
        self._rows.append((state.arrival, state.position.copy(), planar.arrival, planar.accel.copy()))
        self._spoilt_at[~heeding] = now
        due = ~self._timed & (now > plan.probe_start + PROBE_SECONDS + _AFTER_PROBE)
        self._timed |= due
        if (due := due & (self._spoilt_at < plan.probe_start)).any():
            seen_at, positions, told_at, leans = map(np.array, zip(*self._rows, strict=True))
            at = state.arrival + STEP * np.arange(1 - WARM_UP - WINDOW, 1)
            self._waiting += [
                (i, resampled(seen_at, positions[:, i], at), resampled(told_at, leans[:, i], at))
                for i in np.flatnonzero(due).tolist()
            ]

    def work(self) -> None:
        """Call it on every step."""
        setup = self._setup
        for _ in range(min(len(self._waiting), _FITS_PER_STEP)):
            drone, position, lean = self._waiting.popleft()
            fit = fit_response(
                position, lean, setup.drags[drone], [setup.lab.vehicle.tilt_lag], setup.mast(drone)
            )
            self._lags[drone] = fit.total if fit.explained > _EXPLAINED else math.nan
        if math.isnan(self.lag) and self._timed.all() and not self._waiting and np.isfinite(self._lags).any():
            self.lag = float(np.nanmedian(self._lags))
