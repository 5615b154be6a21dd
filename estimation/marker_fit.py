"""Fits a drone's marker layout to nearby points. A pose is seven numbers: the position, then x, y, z, w."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimation.jit import compiled

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Vector = tuple[float, float, float]

_STEPS = 3  # of Gauss-Newton, from a start that is a few degrees off


@compiled
def turned(pose: Array, point: Array) -> Vector:
    x, y, z, w = pose[3], pose[4], pose[5], pose[6]
    a, b, c = (
        2 * (y * point[2] - z * point[1]),
        2 * (z * point[0] - x * point[2]),
        2 * (x * point[1] - y * point[0]),
    )
    return (
        point[0] + w * a + y * c - z * b,
        point[1] + w * b + z * a - x * c,
        point[2] + w * c + x * b - y * a,
    )


@compiled
def miss(pose: Array, point: Array, seen: Array) -> float:
    """m between a layout's `point` at this pose and a marker."""
    x, y, z = turned(pose, point)
    return math.sqrt(
        (pose[0] + x - seen[0]) ** 2 + (pose[1] + y - seen[1]) ** 2 + (pose[2] + z - seen[2]) ** 2
    )


@compiled
def set_attitude(pose: Array, yaw: float, tilt_x: float, tilt_y: float) -> None:
    """The tilt is the body z axis's x/z and y/z."""
    pose[3], pose[4], pose[5], pose[6] = 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)
    _turn_by(pose, -math.atan(tilt_y), math.atan(tilt_x), 0.0)


@compiled
def yaw_of(pose: Array) -> float:
    """rad about the vertical, which with a turn about a horizontal axis makes up the attitude."""
    return math.atan2(2 * pose[6] * pose[5], pose[6] ** 2 - pose[5] ** 2)


@compiled
def _turn_by(pose: Array, a: float, b: float, c: float) -> None:
    """By a small rotation vector in the lab's axes."""
    x, y, z, w = pose[3], pose[4], pose[5], pose[6]
    a, b, c = a / 2, b / 2, c / 2
    scale = 1 / math.sqrt((1 + a * a + b * b + c * c) * (x * x + y * y + z * z + w * w))
    pose[3], pose[4] = scale * (x + a * w + b * z - c * y), scale * (y + b * w + c * x - a * z)
    pose[5], pose[6] = scale * (z + c * w + a * y - b * x), scale * (w - a * x - b * y - c * z)


@compiled
def _join_centroids(rig: Any, pose: Array, cloud: Array, pairs: Ints, count: int) -> None:
    sums = rig.sums
    sums[:] = 0.0
    for k in range(rig.count):
        arm = turned(pose, rig.points[k])
        for axis in range(3 if pairs[k] >= 0 else 0):
            sums[0, axis] += arm[axis] / count
            sums[1, axis] += cloud[pairs[k], axis] / count
    for axis in range(3):
        pose[axis] = sums[1, axis] - sums[0, axis]


@compiled
def residual(rig: Any, pose: Array, cloud: Array, pairs: Ints) -> float:
    """m, RMS, between the paired markers and their points. `pose` keeps its attitude, and is moved to fit best."""
    count, total = 0, 0.0
    for k in range(rig.count):
        count += pairs[k] >= 0
    _join_centroids(rig, pose, cloud, pairs, count)
    for k in range(rig.count):
        if pairs[k] >= 0:
            total += miss(pose, rig.points[k], cloud[pairs[k]]) ** 2
    return math.sqrt(total / count)


@compiled
def _refine(rig: Any, pose: Array, cloud: Array, pairs: Ints, count: int) -> None:
    """Least squares: the centroids meet, and the turn t solves Σ(|r|²I − rrᵀ) t = Σ r × s about them."""
    sums = rig.sums  # the two centroids, the torque, and the inertia's three rows
    for step in range(_STEPS + 1):
        _join_centroids(rig, pose, cloud, pairs, count)
        if step == _STEPS:
            return
        for k in range(rig.count):
            if pairs[k] >= 0:
                x, y, z = turned(pose, rig.points[k])
                r, seen = (x - sums[0, 0], y - sums[0, 1], z - sums[0, 2]), cloud[pairs[k]]
                for axis in range(3):
                    one, two = (axis + 1) % 3, (axis + 2) % 3
                    sums[2, axis] += r[one] * (seen[two] - sums[1, two]) - r[two] * (seen[one] - sums[1, one])
                    sums[3 + axis, axis] += (
                        r[0] ** 2 + r[1] ** 2 + r[2] ** 2 + 1e-6
                    )  # three in a row leave a turn free
                    for other in range(3):
                        sums[3 + axis, other] -= r[axis] * r[other]
        volume = _triple(sums[3], sums[4], sums[5])
        _turn_by(
            pose,
            _triple(sums[2], sums[4], sums[5]) / volume,
            _triple(sums[3], sums[2], sums[5]) / volume,
            _triple(sums[3], sums[4], sums[2]) / volume,
        )


@compiled
def _triple(a: Array, b: Array, c: Array) -> float:
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


@compiled
def fit(rig: Any, pose: Array, cloud: Array, near: Ints, reach: float, tolerance: float, pairs: Ints) -> int:
    """Move `pose` onto the points of `near` that lie within `reach` of its markers. Returns how many fit; 0 if too few.

    `pairs` gets each marker's point, or −1. A point that stays over `tolerance` off is left out.
    """
    count = 0
    for k in range(rig.count):
        pairs[k], nearest = -1, reach
        for j in near:
            distance = miss(pose, rig.points[k], cloud[j])
            if distance < nearest:
                pairs[k], nearest = j, distance
        count += pairs[k] >= 0
    while count >= 3:
        _refine(rig, pose, cloud, pairs, count)
        worst, largest = -1, tolerance
        for k in range(rig.count):
            distance = miss(pose, rig.points[k], cloud[pairs[k]]) if pairs[k] >= 0 else 0.0
            if not distance <= largest:
                worst, largest = k, distance
        if worst < 0:
            return count
        pairs[worst], count = -1, count - 1
    return 0
