"""Crazyswarm's trajectory class."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from stack.arrays import Array
from stack.client import trajectory
from stack.client.crazyswarm.unsupported import Partial

GRAVITY = 9.81

_AXES = ("px", "py", "pz", "pyaw")


class Trajectory(Partial):
    def __init__(self) -> None:
        self.polynomials: list[Any] = []
        self.duration = 0.0

    def loadcsv(self, filename: str | Path) -> None:
        self._own = own = trajectory.Trajectory.load(filename)
        self.duration, self.polynomials = own.duration, []
        for piece in own.pieces:
            axes = {
                name: SimpleNamespace(p=terms)
                for name, terms in zip(_AXES, piece[1:].reshape(4, -1), strict=True)
            }
            self.polynomials.append(SimpleNamespace(duration=piece[0], **axes))

    def n_pieces(self) -> int:
        return len(self.polynomials)

    def eval(self, t: float) -> Any:
        (*pos, yaw), (*vel, yaw_rate), (*acc, _), (*jerk, _) = self._own.at(t)
        omega = _body_rates(np.array(acc), np.array(jerk), yaw, yaw_rate)
        return SimpleNamespace(pos=np.array(pos), vel=np.array(vel), acc=np.array(acc), yaw=yaw, omega=omega)


def pieces_of(given: Any) -> trajectory.Trajectory:
    """From any object with Crazyswarm's `polynomials`, such as one of the class that lies beside its scripts."""
    rows = [
        np.hstack([piece.duration, *(getattr(piece, axis).p for axis in _AXES)])
        for piece in given.polynomials
    ]
    return trajectory.Trajectory(rows)


def _body_rates(accel: Array, jerk: Array, yaw: float, yaw_rate: float) -> Array:
    """By differential flatness (Mellinger and Kumar, 2011)."""
    thrust = np.add(accel, (0.0, 0.0, GRAVITY))
    up = thrust / np.linalg.norm(thrust)
    left = np.cross(up, (np.cos(yaw), np.sin(yaw), 0.0))
    left /= np.linalg.norm(left)
    turning = jerk / np.linalg.norm(thrust)
    return np.array([-turning @ left, turning @ np.cross(left, up), yaw_rate * up[2]])
