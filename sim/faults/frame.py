"""One frame of motion capture."""

from dataclasses import dataclass, replace

import numpy as np

ABSENT, UNTRACKED, TRACKED = 0, 1, 2
RESTING_HEIGHT = 0.015  # m: a drone's centre when it stands on the floor


@dataclass(slots=True)
class Frame:
    """Poses in the lab's axes, Z up. A frame owns its arrays."""

    number: int
    stamp: float  # s on Motive's clock
    arrival: float  # s on the receiver's clock
    latency: float  # s from exposure to arrival
    live: bool  # False while Motive plays a take back
    position: np.ndarray  # (n, 3) m
    quaternion: np.ndarray  # (n, 4) x, y, z, w
    status: np.ndarray  # (n,) int64: ABSENT, UNTRACKED or TRACKED
    markers: np.ndarray | None = None  # (m, 3) m, unlabelled, where any drone carries some


def copied(frame: Frame) -> Frame:
    """Not a method, because faults also strike a real client's frames, which have the same fields."""
    return replace(
        frame, position=frame.position.copy(), quaternion=frame.quaternion.copy(), status=frame.status.copy()
    )
