"""Carries each drone's estimate on when mocap cannot see it: on its own telemetry, or failing that on its commands."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimation.jit import pinned
from estimation.reckoning.memory import LAG, MEMORY, PRIOR, USUAL_LAG
from estimation.reckoning.step import update


class Reckoner:
    """Run it all the time: while a drone is seen, mocap teaches it the errors of that drone's sensors.

    Its arrays are structured, with an element per drone. `out` is written in place. It has the tracker's fields, and
    `uncertainty` (m, a bound on the error; 0 while seen), `uncertainty_rate`, `yaw_rate`, `unheard` (s without
    telemetry), `unacknowledged` (s since its link last answered), `struck` (it has just hit something below it)
    and `carried` (s for which it has not felt the sinking that it was told).
    A `bare` drone has one marker, so its attitude always comes from its telemetry. `delay` (s) is that of the
    radio and of mocap together, and `thrust_lag` (s) each drone's; the defaults are a stock lab's.
    """

    def __init__(
        self, out: Any, bare: ArrayLike = False, delay: float = 0.03, thrust_lag: ArrayLike = 0.116
    ) -> None:
        self._out, self._update = out, pinned(update)
        self._memory = np.zeros(len(out), MEMORY)
        self._memory["errors"][:, LAG] = USUAL_LAG
        self._memory["bare"], self._memory["upright"] = bare, 1.0
        self._memory["noise"], self._memory["delay"], self._memory["thrust_lag"] = 1.0, delay, thrust_lag
        self._memory["covariance"] = np.diag(PRIOR**2)
        self._memory["sample_time"] = self._memory["struck_at"] = -np.inf

    def update(
        self,
        now: float,
        lateness: float,
        sightings: Any,
        sighted_at: NDArray[np.float64],
        reports: Any,
        plans: Any,
    ) -> None:
        """`sightings` are the tracker's output, each as of `sighted_at`.

        `reports` have the fields of radio.telemetry.SAMPLE, with `motors_on`, `acknowledged_at` and `held` (the
        acceleration that the setpoint then acknowledged settles on). `plans` have `stand_in` (not 0 if its sighting
        is not its own), `ground` (m), and its `extra_delay` and `tilt_lag` (s) as measured in flight.
        """
        self._update(
            self._memory, float(now), float(lateness), sightings, sighted_at, reports, plans, self._out
        )
