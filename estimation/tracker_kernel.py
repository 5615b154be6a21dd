"""The tracker's compiled step: predict each body, judge its measurement, correct."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]

BELIEVED, UNTRACKED, FROZEN, JUMPED, SWAPPED = range(5)
NEVER = 1e6  # s, the age of a body that has not been seen

MEMORY = np.dtype(
    [
        ("x", "f8", (3, 3)),  # per axis: position, velocity, unexplained acceleration
        ("covariance", "f8", (2, 3, 3)),  # horizontal, vertical
        ("last_position", "f8", (3,)),
        ("attitude", "f8", (4,)),
        ("tilt", "f8", (2,)),
        ("age", "f8"),
        ("attitude_age", "f8"),
        ("doubt", "i8"),
        ("repeats", "i8"),
        ("member", "i8"),
    ]
)


class FrameFacts(NamedTuple):
    step: float  # s since the last frame's exposure
    lateness: float
    live: bool
    variance: float  # m², of a position
    drag: float


_GRAVITY = 9.81
_TRACKED = 2
# Process noise densities: white acceleration (m²/s³) and white jerk (m²/s⁵), horizontal then vertical.
_ACCEL_NOISE = (1e-4, 1e-3)
_JERK_NOISE = (0.02, 3.0)
_COAST_SECONDS = 0.3  # a body unseen for longer is no longer extrapolated
_REPEATS_FROZEN = 3  # a flying body never gives the same position bit for bit
_GATE = 0.06  # m from the prediction, widening while the body is unseen
_WIDEST_GATE = 0.35
_MAX_TURN = 0.6  # rad between believed attitudes, widening likewise
_WIDEST_TURN = 1.0


@njit(cache=True)
def _predict(body: Any, step: float, drag: float) -> None:
    step = min(step, max(_COAST_SECONDS - body.age, 0.0))
    fade = math.exp(-step / 0.1) if body.age > 0 else 1.0
    for axis in range(3):
        x = body.x[axis]
        accel = x[2]
        if axis < 2:
            accel += _GRAVITY * body.tilt[axis] - drag * x[1]
        x[0] += step * (x[1] + 0.5 * step * accel)
        x[1] += step * accel
        if axis == 2:
            x[2] *= fade
    for group in range(2):
        p = body.covariance[group]
        for column in range(3):  # P ← F P, then P ← P Fᵀ, with F the triple integrator
            p[0, column] += step * (p[1, column] + 0.5 * step * p[2, column])
            p[1, column] += step * p[2, column]
        for row in range(3):
            p[row, 0] += step * (p[row, 1] + 0.5 * step * p[row, 2])
            p[row, 1] += step * p[row, 2]
        p[1, 1] += step * _ACCEL_NOISE[group]
        p[2, 2] += step * _JERK_NOISE[group]


@njit(cache=True)
def _correct(body: Any, position: Array, variance: float) -> None:
    for group in range(2):
        p = body.covariance[group]
        top = (p[0, 0], p[0, 1], p[0, 2])
        spread = top[0] + variance
        for axis in range(2 * group, 2 + group):
            innovation = position[axis] - body.x[axis, 0]
            for k in range(3):
                body.x[axis, k] += top[k] / spread * innovation
        for row in range(3):
            for column in range(3):
                p[row, column] -= top[row] * top[column] / spread


@njit(cache=True)
def _restart(body: Any, position: Array, variance: float) -> None:
    body.x[:] = 0.0
    body.covariance[:] = 0.0
    for axis in range(3):
        body.x[axis, 0] = position[axis]
    for group in range(2):
        body.covariance[group, 0, 0] = variance
        body.covariance[group, 1, 1] = 0.25
        body.covariance[group, 2, 2] = 0.05


@njit(cache=True)
def _distance(body: Any, position: Array, axes: int) -> float:
    total = 0.0
    for axis in range(axes):
        total += (position[axis] - body.x[axis, 0]) ** 2
    return math.sqrt(total)


@njit(cache=True)
def _is_pose(position: Array, quaternion: Array) -> bool:
    norm = quaternion[0] ** 2 + quaternion[1] ** 2 + quaternion[2] ** 2 + quaternion[3] ** 2
    size = abs(position[0]) + abs(position[1]) + abs(position[2])
    return 0.8 < norm < 1.2 and 0 < size < 1e6  # false for NaN, and for the all-zero pose of a lost body


@njit(cache=True)
def _judge(bodies: Any, index: int, position: Array, flying: bool, noise: float) -> int:
    body = bodies[index]
    same = True
    for axis in range(3):
        same = same and position[axis] == body.last_position[axis]
        body.last_position[axis] = position[axis]
    body.repeats = body.repeats + 1 if same else 0
    if not flying or body.age >= NEVER:
        return BELIEVED
    if body.repeats >= _REPEATS_FROZEN:
        return FROZEN
    # Time alone must not make a jump believable; only a body that was out of sight may have moved far.
    unseen = 0.0 if body.doubt >= JUMPED else body.age
    gate = min(_GATE + 6 * noise + unseen * (0.5 + 2 * unseen), _WIDEST_GATE)
    if _distance(body, position, 2 if unseen > _COAST_SECONDS else 3) < gate:
        return BELIEVED
    for other in range(len(bodies)):
        if other != index and bodies[other].member and _distance(bodies[other], position, 3) < 3 * _GATE:
            return SWAPPED
    return SWAPPED if body.doubt == SWAPPED else JUMPED


@njit(cache=True)
def _take_attitude(body: Any, quaternion: Array, flying: bool, unseen: float) -> None:
    norm = math.sqrt(quaternion[0] ** 2 + quaternion[1] ** 2 + quaternion[2] ** 2 + quaternion[3] ** 2)
    overlap = 0.0
    for k in range(4):
        overlap += quaternion[k] * body.attitude[k] / norm
    turn = 2 * math.acos(min(abs(overlap), 1.0))
    if flying and body.attitude_age < NEVER and turn > min(_MAX_TURN + 10 * unseen, _WIDEST_TURN):
        return
    for k in range(4):
        body.attitude[k] = quaternion[k] / norm
    x, y, z, w = body.attitude
    up = max(1 - 2 * (x * x + y * y), 0.5)
    body.tilt[0] = 2 * (x * z + w * y) / up
    body.tilt[1] = 2 * (y * z - w * x) / up
    body.attitude_age = 0.0


@njit(cache=True)
def update(bodies: Any, frame: FrameFacts, poses: Any, outs: Any) -> None:
    step, lateness, variance = frame.step, frame.lateness, frame.variance
    for body in bodies:
        _predict(body, step, frame.drag)
    for i in range(len(bodies)):
        body, pose, out = bodies[i], poses[i], outs[i]
        if not body.member:
            continue
        unseen = body.age + step
        verdict = UNTRACKED
        if frame.live and pose.status == _TRACKED and _is_pose(pose.position, pose.quaternion):
            verdict = _judge(bodies, i, pose.position, pose.flying != 0, math.sqrt(variance))
        body.attitude_age += step
        if verdict == BELIEVED:
            if unseen > _COAST_SECONDS or (not pose.flying and _distance(body, pose.position, 3) > _GATE):
                _restart(body, pose.position, variance)
            else:
                _correct(body, pose.position, variance)
            _take_attitude(body, pose.quaternion, pose.flying != 0, unseen)
        body.age = 0.0 if verdict == BELIEVED else unseen
        if verdict != UNTRACKED or body.doubt < JUMPED:
            body.doubt = verdict
        for axis in range(2):
            if body.attitude_age > 0:
                body.tilt[axis] *= math.exp(-step / 0.1)
            out.tilt[axis] = body.tilt[axis]
            out.disturbance[axis] = body.x[axis, 2]
        for axis in range(3):
            out.position[axis] = body.x[axis, 0] + min(lateness, _COAST_SECONDS) * body.x[axis, 1]
            out.velocity[axis] = body.x[axis, 1]
        x, y, z, w = body.attitude
        out.yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        out.upright = 1 - 2 * (x * x + y * y)
        out.age, out.attitude_age, out.doubt = body.age + lateness, body.attitude_age, body.doubt
