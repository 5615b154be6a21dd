"""Holds the uncertainty that dead reckoning claims against the true error, where the truth is known."""

import numpy as np

from stack.analysis.motions import latest
from stack.arrays import Records
from stack.config.setup import Setup

_ALOFT = 0.02  # m; on the floor the estimate sinks on until the touchdown is noticed
_FRESH_SECONDS = 0.02


class Coverage:
    def __init__(self, setup: Setup) -> None:
        self._names, self._period = setup.names, 1 / setup.lab.mocap.rate_hz
        self._untracked, self._covered, self._largest = np.zeros((3, setup.count))

    def add(self, truth: Records, states: Records) -> None:
        if not states["uncertainty"].any():
            return
        states = latest(states, truth["arrival"])
        age = (truth["arrival"] - states["arrival"])[:, None]
        error = np.linalg.norm(
            states["position"] + age[..., None] * states["velocity"] - truth["position"], axis=-1
        )
        flying = (truth["motors_on"] != 0) & (truth["tumbling"] == 0)
        flying &= truth["position"][..., 2] > truth["floor"] + _ALOFT
        untracked = flying & (states["uncertainty"] > 0) & (np.abs(age) < _FRESH_SECONDS)
        self._untracked += untracked.sum(axis=0)
        self._covered += (untracked & (error <= states["uncertainty"])).sum(axis=0)
        self._largest = np.maximum(self._largest, error.max(axis=0, where=untracked, initial=0.0))

    def summary(self) -> dict[str, dict[str, float]]:
        """For each simulated drone that flew untracked."""
        return {
            self._names[i]: {
                "seconds": self._untracked[i] * self._period,
                "covered_seconds": self._covered[i] * self._period,
                "largest_error": float(self._largest[i]),
            }
            for i in np.flatnonzero(self._untracked)
        }
