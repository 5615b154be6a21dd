"""Tells a loop's pure delay from its lags, on the vertical axis.

Height obeys z̈ + d·ż + g = s·upright·T, where T is the commanded thrust behind a delay and a first-order lag. Unlike
the tilt's response, which depends on the firmware's gains, that has one shape on every drone, so the fit can part them.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from radio.attitude import GRAVITY
from stack.arrays import Array, Flags
from stack.flight.response_fit import STEP

_DELAYS = np.arange(-0.02, 0.32, 0.002)
_LAGS = np.geomspace(0.025, 0.35, 45)
# rad/s. Gusts hide the thrust below this, and mocap's noise above. The filter leaves of both a nearly white noise.
_CROSSOVER = 13.0
_WHITEN = signal.bilinear([1, 0], signal.butter(3, _CROSSOVER, analog=True)[1], 1 / STEP)
_SETTLING = 50  # samples, for that filter to forget
_LEAST_SAMPLES = 100
_LEAST_EXPLAINED = 0.3
_SURE = 16.0  # of χ²: four standard errors if the noise were white, which are taken for two


class Delay(NamedTuple):
    value: float = np.nan  # s; NaN where the flight does not show it
    error: float = np.nan  # s, one standard error


def fit_delay(height: Array, upright: Array, thrust: Array, usable: Flags, drag: float) -> Delay:
    """From (T,) samples that are `STEP` apart.

    `height` is in m, `upright` is the cosine of the tilt, and `thrust` is the command in any unit. A sample is `usable`
    if the drone is in the air and seen. `drag` is vertical, in 1/s.
    """
    rows = np.flatnonzero(np.convolve(usable, np.ones(_SETTLING))[: len(usable) - 1] == _SETTLING)
    if len(rows) < _LEAST_SAMPLES:
        return Delay()
    accel = np.pad(np.diff(height, 2), 1) / STEP**2 + drag * np.gradient(height, STEP)
    felt = signal.lfilter(*_WHITEN, (accel + GRAVITY) / np.maximum(upright, 0.5))[rows]
    told, samples = signal.lfilter(*_WHITEN, thrust), np.arange(len(thrust))
    delayed = np.array([np.interp(samples - delay / STEP, samples, told) for delay in _DELAYS])
    explained = np.zeros(len(_DELAYS))
    for lag in _LAGS:
        model = signal.lfilter(*signal.bilinear([1], [lag, 1], 1 / STEP), delayed)[:, rows]
        match = np.maximum(model @ felt, 0.0) ** 2 / ((model**2).sum(axis=1) * (felt @ felt) + 1e-30)
        explained = np.maximum(explained, match)
    best, left = int(explained.argmax()), 1 - explained
    if not explained[best] > _LEAST_EXPLAINED:
        return Delay()
    plausible = _DELAYS[left <= left[best] * (1 + _SURE / len(rows))]
    return Delay(float(_DELAYS[best]), float(np.ptp(plausible) + _DELAYS[1] - _DELAYS[0]) / 4)
