"""What every motion-capture client delivers: frames in Z-up metres, in the order of the names asked for."""

import math
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

ABSENT, UNTRACKED, TRACKED = 0, 1, 2

# id, x, y, z, qx, qy, qz, qw, flags (bit 0: tracked), in the server's axes and units
Body = tuple[int, float, float, float, float, float, float, float, int]
Poses = tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int64]]

_FLOAT, _INT = np.dtype(np.float64), np.dtype(np.int64)
_put_position = struct.Struct("3d").pack_into
_put_quaternion = struct.Struct("4d").pack_into
_put_status = struct.Struct("q").pack_into


class MocapError(Exception):
    """Motion capture cannot be used. The message names the step that failed and the fix."""


@dataclass(slots=True)
class Frame:
    number: int
    stamp: float  # seconds on the server's clock
    arrival: float  # time.monotonic() when the datagram reached this machine
    latency: float  # seconds from mid-exposure to arrival; NaN when unknown
    live: bool  # False while Motive plays back a recording
    position: NDArray[np.float64]  # (n, 3) metres; NaN where absent
    quaternion: NDArray[np.float64]  # (n, 4) x, y, z, w; NaN where absent
    status: NDArray[np.int64]  # (n,) ABSENT, UNTRACKED or TRACKED
    markers: NDArray[np.float64] | None = None  # (m, 3) metres, unlabelled; None unless they were asked for


class PoseTable:
    """Sorts a server's bodies into rows and turns them Z-up: Y-up (x, y, z) becomes (x, −z, y).

    The rows are packed into one fresh buffer because this runs once a frame on cold caches,
    where each NumPy operation costs more than the whole loop.
    """

    def __init__(self, count: int, up_axis: str, scale: float) -> None:
        if up_axis not in ("y", "z"):
            raise ValueError(f"up_axis must be 'y' or 'z', not {up_axis!r}")
        if not 0 < scale < math.inf:
            raise ValueError(f"scale must be positive metres per streamed unit, not {scale!r}")
        self._count, self._y_up, self._scale = count, up_axis == "y", scale
        self._blank = np.full(7 * count, np.nan).tobytes() + bytes(8 * count)
        self.stranger: int | None = None  # the last id met that `rows` did not know

    def cloud(self, points: ArrayLike) -> NDArray[np.float64]:
        """Markers in the server's axes and units, without any that are not finite."""
        cloud = self._scale * np.asarray(points, float).reshape(-1, 3)
        cloud = cloud[np.isfinite(cloud.sum(axis=1))]
        return cloud[:, (0, 2, 1)] * (1, -1, 1) if self._y_up else cloud

    def arrange(self, bodies: Iterable[Body], rows: Mapping[int, int]) -> Poses:
        """`rows` maps an id to its row, or to -1 for a body that is known but not wanted."""
        count, scale, y_up = self._count, self._scale, self._y_up
        buffer = bytearray(self._blank)
        quaternions, statuses = 24 * count, 56 * count
        for ident, x, y, z, qx, qy, qz, qw, flags in bodies:
            row = rows.get(ident)
            if row is None:
                self.stranger = ident
            elif row >= 0:
                if y_up:
                    y, z, qy, qz = -z, y, -qz, qy
                _put_position(buffer, 24 * row, scale * x, scale * y, scale * z)
                _put_quaternion(buffer, quaternions + 32 * row, qx, qy, qz, qw)
                sound = 0.9 < qx * qx + qy * qy + qz * qz + qw * qw < 1.1 and math.isfinite(x + y + z)
                _put_status(buffer, statuses + 8 * row, TRACKED if flags & 1 and sound else UNTRACKED)
        return (
            np.ndarray((count, 3), _FLOAT, buffer),
            np.ndarray((count, 4), _FLOAT, buffer, quaternions),
            np.ndarray(count, _INT, buffer, statuses),
        )
