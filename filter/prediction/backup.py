"""The paths that a held input gives, and the backup controller that takes over after it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.base import BaseBarrier
from filter.conditions.class_k import require_positive
from filter.constraint import Array
from filter.derivatives.user_function import Params, UserFunction
from filter.system import Integrators, System

_AT_REST = 1e-4  # share of the path's longest step


@dataclass(frozen=True)
class Backup:
    """A way to safety, such as braking. The filter accepts only inputs after which it still works.

    `controller(x)` gives an input (m,), which is clipped to the bounds. It takes the time and params that the system
    takes. Within `horizon` seconds it must bring the system to rest, or into the set of the barrier `terminal`. You
    must know that the controller keeps that set, and that the set is safe.
    """

    controller: Callable[..., ArrayLike]
    horizon: float
    terminal: BaseBarrier | None = None

    def __post_init__(self) -> None:
        require_positive(horizon=self.horizon)
        if not callable(self.controller) or not isinstance(self.terminal, BaseBarrier | None):
            raise ValueError(
                "a Backup needs a function as its controller, and a barrier or None as its terminal set"
            )


class Paths(NamedTuple):
    points: Array  # (paths, 2·pieces + 1, n + 1): state and time at the start, the middle and the end of each piece
    ended: Array  # (paths,): whether the backup has come to rest


class Predictor:
    """Paths for inputs that are held for `dt`. Without a `backup`, a double integrator with bounds then brakes."""

    def __init__(
        self, system: System, dt: float, bounds: Array, backup: Backup | None, disturbance: Array | None
    ) -> None:
        self.system, self.dt, self._bounds, self._backup, self.disturbance = (
            system,
            dt,
            bounds,
            backup,
            disturbance,
        )
        self._controller = backup and UserFunction(
            "the backup controller", backup.controller, system.time_varying
        )
        self._braking = bounds
        if (
            isinstance(system, Integrators) and disturbance is not None
        ):  # some of it may be spent on the disturbance
            self._braking = bounds + np.array([[1], [-1]]) * np.abs(system.B.T @ disturbance).sum(axis=1)
        self._brakes = backup is None and isinstance(system, Integrators) and bool(system.A.any())
        self._brakes &= bool(np.isfinite(bounds).all() and (self._braking * [[-1], [1]] > 0).all())
        self.terminal = [backup.terminal] if backup and backup.terminal else []
        self.has_backup = self._brakes or backup is not None

    def backup_input(self, x: Array, time: float, params: Params) -> Array:
        """For states (count, n)."""
        if not self._controller:
            return np.clip(-x[:, x.shape[1] // 2 :] / self.dt, *self._bounds)
        u = self._controller.sample(self.system._own(params), np.column_stack([x, np.full(len(x), time)]))
        if u.size != len(x) * self._bounds.shape[1]:
            raise ValueError(
                f"the backup controller must give {self._bounds.shape[1]} inputs, not the shape {u.shape[1:]}"
            )
        return np.clip(u.reshape(len(x), -1), *self._bounds)

    def planned(self, u: Array) -> Array:
        """The part of the backup's input that its path counts on."""
        return np.clip(u, *self._braking) if self._brakes else u

    def paths(self, x: Array, u: Array, time: float, params: Params) -> Paths:
        """From one state, for inputs (count, m). Each has a calm path, then two for each column of the disturbance."""
        pushes = np.zeros((1, len(x)))
        if self.disturbance is not None:
            pushes = np.concatenate([pushes, self.disturbance.T, -self.disturbance.T])
        step, push, held = (
            self.dt / (2 if self.has_backup else 4),
            np.tile(pushes, (len(u), 1)),
            u.repeat(len(pushes), axis=0),
        )
        states, ended = [np.tile(x, (len(held), 1))], np.ones(len(held), bool)
        for k in range(round(self.dt / step)):
            states.append(self.system._advance(states[-1], held, push, time + k * step, step, params))
        if self._backup:
            ended = self._follow(states, time, params)
        every = np.stack(states, axis=1)
        if self._brakes:
            every = np.concatenate([every, self._braked(states[-1])], axis=1)
        times = np.broadcast_to(time + step * np.arange(every.shape[1])[:, None], (*every.shape[:2], 1))
        return Paths(np.concatenate([every, times], axis=2), ended)

    def _follow(self, states: list[Array], time: float, params: Params) -> Array:
        """The backup's input is held for dt too, so that the next call's path is the rest of this one."""
        assert self._backup
        longest, calm, step = np.abs(states[2] - states[0]), np.zeros(1), self.dt / 2
        for k in range(1, 1 + math.ceil(self._backup.horizon / self.dt)):
            u = self.backup_input(states[-1], now := time + k * self.dt, params)
            for half in (0.0, step):
                states.append(self.system._advance(states[-1], u, calm, now + half, step, params))
            longest = np.maximum(longest, moved := np.abs(states[-1] - states[-3]))
            if (ended := (moved <= _AT_REST * longest).all(axis=1)).all() and not self._backup.terminal:
                break
        return np.asarray(ended | bool(self._backup.terminal))

    def _braked(self, x: Array) -> Array:
        """The states at each half step of `backup_input` on a double integrator, until all are at rest."""
        position, velocity = np.split(x[:, None], 2, axis=2)
        loss = self.dt * np.where(velocity > 0, -self._braking[0], self._braking[1])
        steps = np.arange(math.ceil(float((np.abs(velocity) / loss).max())) + 2)[:, None]
        whole = np.sign(velocity) * np.maximum(np.abs(velocity) - steps * loss, 0.0)
        speeds = np.repeat(whole, 2, axis=1)[:, :-1]
        speeds[:, 1::2] = (whole[:, 1:] + whole[:, :-1]) / 2
        travel = np.cumsum(speeds[:, 1:] + speeds[:, :-1], axis=1) * self.dt / 4
        return np.concatenate([position + travel, speeds[:, 1:]], axis=2)
