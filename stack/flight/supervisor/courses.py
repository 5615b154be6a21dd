"""What scripts have asked each drone to fly: x, y, z and yaw as functions of the script's clock."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from stack.arrays import Array, Ints
from stack.config.references import Reference, piecewise
from stack.config.trajectory_csv import TERMS

POSITION, VELOCITY, ACCELERATION = range(3)  # the rows of a state
YAW = 3  # its last column

# Gives the upper four coefficients of a polynomial on [0, 1] from what they must add to its value and to three
# derivatives at 1.
_ENDING = np.linalg.inv([[math.perm(power, order) for power in range(4, TERMS)] for order in range(4)])
_BEGINNING = np.array([[math.perm(power, order) for power in range(4)] for order in range(4)])
_SMOOTH = 0.4  # m/s and m/s² by which two samples' difference may miss their derivatives; their times jitter
_JERK_SECONDS, _LEAST_GAP, _MOST_JERK = 0.25, 0.004, 20.0  # s for which a jerk is believed; s; m/s³
_POWERS = np.arange(TERMS)


class Courses:
    def __init__(self, count: int) -> None:
        self._states, self._since = np.zeros((count, 3, 4)), np.zeros(count)
        self._jerks = np.zeros((count, 4))
        self._paths: dict[int, Reference] = {}

    def at(self, clock: float) -> Array:
        """(n, 3, 4) every drone's state."""
        states, since = self._states.copy(), (clock - self._since)[:, None]
        change = self._jerks * np.minimum(since, _JERK_SECONDS)
        states[:, POSITION] += since * (
            states[:, VELOCITY] + since * (states[:, ACCELERATION] / 2 + change / 6)
        )
        states[:, VELOCITY] += since * (states[:, ACCELERATION] + change / 2)
        states[:, ACCELERATION] += change
        for drone, path in self._paths.items():
            states[drone] = path(since[drone, 0])
        return states

    def is_over(self, clock: float) -> list[bool]:
        """Whether each drone's path has ended, if it has one."""
        ends = {drone: self._since[drone] + path.starts[-1] for drone, path in self._paths.items()}
        return [clock >= ends.get(drone, clock) for drone in range(len(self._since))]

    def stream(self, drones: Ints, clock: float, states: Array) -> None:
        """These drones go on from `states` (k, 3, 4).

        The filter needs them one lag ahead. If they and the last lie on one smooth path, its jerk is used.
        """
        last, gap = self._states[drones], (clock - self._since[drones])[:, None]
        mismatch = (states - last)[:, :ACCELERATION] - gap[:, None] * (states + last)[:, VELOCITY:] / 2
        smooth = (np.abs(mismatch[..., :YAW]).max(axis=(1, 2))[:, None] < _SMOOTH * gap) & (
            gap < _JERK_SECONDS
        )
        jerks = (states - last)[:, ACCELERATION] / np.maximum(gap, _LEAST_GAP)
        self._jerks[drones] = smooth * jerks.clip(-_MOST_JERK, _MOST_JERK)
        self._states[drones], self._since[drones] = states, clock
        for drone in drones.tolist():
            self._paths.pop(drone, None)

    def follow(self, drone: int, clock: float, path: Reference) -> None:
        self._paths[drone], self._since[drone] = path, clock


def wrapped(angle: Array) -> Array:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def smooth_move(state: Array, goal: Array, duration: float) -> Reference:
    """One piece of order 7 from a state (3, 4) to rest at `goal` (4,), with no jerk at its ends."""
    lower = np.array(
        [state[POSITION], duration * state[VELOCITY], duration**2 * state[ACCELERATION] / 2, 0 * goal]
    )
    upper = _ENDING @ (np.array([goal, 0 * goal, 0 * goal, 0 * goal]) - _BEGINNING @ lower)
    return piecewise(np.array([duration]), (np.vstack([lower, upper]).T / duration**_POWERS)[None])


def trajectory(pieces: Array, time_scale: float, reverse: bool, start: Array | None) -> Reference:
    """`pieces` are rows of a duration and 4 × 8 coefficients. With a `start` (3,) it is moved to begin there."""
    durations, terms = pieces[:, 0], pieces[:, 1:].reshape(-1, 4, TERMS).copy()
    if reverse:
        terms = np.array(
            [piece @ _backwards(duration) for duration, piece in zip(durations, terms, strict=True)]
        )
        durations, terms = durations[::-1], terms[::-1]
    terms = terms / time_scale**_POWERS
    if start is not None:
        terms[:, :YAW, 0] += start - terms[0, :YAW, 0]
    return piecewise(durations * time_scale, terms)


def _backwards(duration: float) -> Array:
    """Row k holds the coefficients of (duration − t)ᵏ."""
    return np.array(
        [np.pad((Polynomial([duration, -1]) ** k).coef, (0, TERMS - 1 - k)) for k in range(TERMS)]
    )
