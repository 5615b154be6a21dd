"""Polynomial pieces in x, y, z and yaw, as Crazyswarm's CSV files hold them."""

from pathlib import Path
from typing import Self

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from stack.arrays import Array
from stack.config.trajectory_csv import PIECE_COLUMNS, TERMS, read_trajectory

_WIDTH = 1 + 4 * TERMS
_MOST_PIECES = 240  # that fit into one request


class Trajectory:
    """`pieces` is (k, 33): a duration in s, then 8 ascending coefficients each for x, y, z (m) and yaw (rad)."""

    def __init__(self, pieces: ArrayLike) -> None:
        self.pieces: Array = np.array(pieces, float)
        if (
            self.pieces.ndim != 2
            or self.pieces.shape[1] != _WIDTH
            or not 0 < len(self.pieces) <= _MOST_PIECES
        ):
            raise ValueError(
                f"pieces must have shape (1 to {_MOST_PIECES}, {_WIDTH}), not {self.pieces.shape}"
            )
        if not ((np.abs(self.pieces) < 1e6).all() and self.pieces[:, 0].min() > 0):
            raise ValueError(
                "every piece must last some time, and its coefficients be finite and under a million"
            )
        self._starts = np.cumsum([0.0, *self.pieces[:, 0]])
        terms = self.pieces[:, 1:].reshape(-1, 4, TERMS)
        self._tables = np.stack(
            [np.pad(polynomial.polyder(terms, k, axis=2), ((0, 0), (0, 0), (0, k))) for k in range(4)], 1
        )

    @classmethod
    def load(cls, file: str | Path) -> Self:
        """From a CSV file. Raises ValueError, with the line and the cause."""
        columns = read_trajectory(Path(file), with_yaw=True)
        if PIECE_COLUMNS[0] not in columns:
            raise ValueError(f"{file} holds waypoints, not polynomial pieces")
        return cls(np.pad(np.column_stack(list(columns.values())), ((0, 0), (0, _WIDTH - len(columns)))))

    @property
    def duration(self) -> float:
        """In s."""
        return float(self._starts[-1])

    def at(self, time: float) -> Array:
        """(4, 4): rows of position, velocity, acceleration and jerk at `time` s, each as x, y, z and yaw."""
        time = min(max(time, 0.0), self.duration)
        piece = min(int(np.searchsorted(self._starts, time, "right")), len(self.pieces)) - 1
        return np.asarray(self._tables[piece] @ (time - self._starts[piece]) ** np.arange(TERMS))
