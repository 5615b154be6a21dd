"""Quaternion arithmetic, in x, y, z, w order."""

import numpy as np


def about(axis: int, degrees: float) -> np.ndarray:
    """The turn by `degrees` about coordinate axis 0, 1 or 2."""
    half = np.radians(degrees) / 2
    turn = np.array([0.0, 0.0, 0.0, np.cos(half)])
    turn[axis] = np.sin(half)
    return turn


def turned(quaternions: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """q ⊗ turn for each row q: every body turned about its own axes."""
    x, y, z, w = turn
    return quaternions @ np.array([[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z], [x, y, z, w]])


def y_up(rows: np.ndarray) -> np.ndarray:
    """Z-up positions (n, 3) or quaternions (n, 4) in Motive's Y-up axes: (x, y, z) becomes (x, z, −y)."""
    result = rows.copy()
    result[:, 1] = rows[:, 2]
    result[:, 2] = -rows[:, 1]
    return result


def matrices(quaternions: np.ndarray) -> np.ndarray:
    """(n, 3, 3), from the body's axes to the lab's."""
    x, y, z, w = 2**0.5 * quaternions.T
    rows = [
        (1 - y * y - z * z, x * y - z * w, x * z + y * w),
        (x * y + z * w, 1 - x * x - z * z, y * z - x * w),
        (x * z - y * w, y * z + x * w, 1 - x * x - y * y),
    ]
    return np.array(rows).transpose(2, 0, 1)
