"""The tracker's compiled step: predict each body, judge its measurement, correct."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimation.jit import compiled

Array = NDArray[np.float64]

BELIEVED, UNTRACKED, FROZEN, JUMPED, SWAPPED = range(5)
NEVER = 1e6  # s, the age of a body that has not been seen

MEMORY = np.dtype(
    [
        # Per axis: position, velocity, unexplained acceleration and, with one marker, g times the tilt's error.
        ("x", "f8", (3, 4)),
        ("covariance", "f8", (2, 4, 4)),  # horizontal, vertical
        ("last_position", "f8", (3,)),
        ("attitude", "f8", (4,)),
        ("tilt", "f8", (2,)),
        ("age", "f8"),
        ("attitude_age", "f8"),
        ("doubt", "i8"),
        ("repeats", "i8"),
        ("flips", "i8"),
        ("member", "i8"),
        ("drag", "f8"),
        ("bare", "i8"),  # it has one marker, so its attitude comes from its telemetry
        ("marker", "f8", (3,)),  # m from its centre to that marker: forward, left, up
        ("swing", "f8", (3,)),  # m by which its tilt has moved that marker
        ("coarse", "i8"),  # its pose repeats while it stands, as it does from a system that rounds
    ]
)


class FrameFacts(NamedTuple):
    step: float  # s since the last frame's exposure
    lateness: float
    live: bool
    variance: float  # m², of a position
    guess_age: float  # s from the guesses' time to this frame's exposure


_GRAVITY = 9.81
_TRACKED = 2
# Process noise densities: white acceleration (m²/s³) and white jerk (m²/s⁵). Horizontal, and vertical.
_ACCEL_NOISE = (1e-4, 1e-3)
_JERK_NOISE = (0.02, 3.0)
# The tilt from telemetry trails the true one by about 60 ms, so in a manoeuvre it has an error that comes and goes.
# Left to the lasting disturbance, which the controller cancels, that error would make a hover ring at 2 Hz.
_TILT_ERROR, _TILT_ERROR_SECONDS = 0.45, 0.1  # m/s², and how long it lasts; tuned in the simulator
# Beside that error the disturbance needs more noise, or it is learnt too slowly and drones pass 1.5 cm closer.
_BARE_JERK_NOISE = 0.25
_MOST_SPEED_ERROR = 0.5  # m/s, of a body that is found with nothing known of its velocity
_COAST_SECONDS = 0.3  # a body unseen for longer is no longer extrapolated
_REPEATS_FROZEN = 3  # a flying body never gives the same position bit for bit
_REPEATS_COARSE = 60  # unless it is rounded
PRETENDED = 2  # a pose's `flying`, on the bench
_GATE = 0.06  # m from the prediction, widening while the body is unseen
_WIDEST_GATE = 0.6
GUESS_SECONDS = 0.04  # a body unseen for longer is looked for where it is reckoned to be
_MAX_TURN = 0.6  # rad between believed attitudes, widening likewise
_WIDEST_TURN = 1.0


@compiled
def _acceleration(body: Any, axis: int) -> float:
    x = body.x[axis]
    return x[2] + x[3] + (_GRAVITY * body.tilt[axis] - body.drag * x[1] if axis < 2 else 0.0)


@compiled
def _states(body: Any, group: int) -> int:
    return 4 if body.bare and group == 0 else 3


@compiled
def _set_swing(body: Any, yaw: float) -> None:
    """To first order in the tilt: a marker above the centre swings sideways, and one beside it up and down."""
    forward, left, up = body.marker
    tilt_x, tilt_y = body.tilt[0] + body.x[0, 3] / _GRAVITY, body.tilt[1] + body.x[1, 3] / _GRAVITY
    cos, sin = math.cos(yaw), math.sin(yaw)
    body.swing[0], body.swing[1] = up * tilt_x, up * tilt_y
    body.swing[2] = -(cos * forward - sin * left) * tilt_x - (sin * forward + cos * left) * tilt_y


@compiled
def _predict(body: Any, step: float) -> None:
    step = min(step, max(_COAST_SECONDS - body.age, 0.0))
    fade = math.exp(-step / 0.1) if body.age > 0 else 1.0
    kept = math.exp(-step / _TILT_ERROR_SECONDS) if body.bare else 0.0
    for axis in range(3):
        x, accel = body.x[axis], _acceleration(body, axis)
        x[3] *= kept
        x[0] += step * (x[1] + 0.5 * step * accel)
        x[1] += step * accel
        if axis == 2:
            x[2] *= fade
    for group in range(2):
        p, states = body.covariance[group], _states(body, group)
        for column in range(states):  # P ← F P, then P ← P Fᵀ, with F the triple integrator
            accel = p[2, column] + p[3, column]
            p[0, column] += step * (p[1, column] + 0.5 * step * accel)
            p[1, column] += step * accel
            p[3, column] *= kept
        for row in range(states):
            accel = p[row, 2] + p[row, 3]
            p[row, 0] += step * (p[row, 1] + 0.5 * step * accel)
            p[row, 1] += step * accel
            p[row, 3] *= kept
        p[1, 1] += step * _ACCEL_NOISE[group]
        p[2, 2] += step * (_BARE_JERK_NOISE if states == 4 else _JERK_NOISE[group])
        if states == 4:
            p[3, 3] += (1 - kept**2) * _TILT_ERROR**2


@compiled
def _correct(body: Any, position: Array, variance: float) -> None:
    """A single marker is measured at position + swing, so it also tells of the tilt's error."""
    lever = body.marker[2] / _GRAVITY
    for group in range(2):
        p, states = body.covariance[group], _states(body, group)
        top = (
            p[0, 0] + lever * p[3, 0],
            p[0, 1] + lever * p[3, 1],
            p[0, 2] + lever * p[3, 2],
            p[0, 3] + lever * p[3, 3],
        )
        spread = top[0] + lever * top[3] + variance
        for axis in range(2 * group, 2 + group):
            innovation = position[axis] - body.swing[axis] - body.x[axis, 0]
            for k in range(states):
                body.x[axis, k] += top[k] / spread * innovation
        for row in range(states):
            for column in range(states):
                p[row, column] -= top[row] * top[column] / spread


@compiled
def _restart(body: Any, position: Array, variance: float) -> None:
    body.x[:] = 0.0
    body.covariance[:] = 0.0
    for axis in range(3):
        body.x[axis, 0] = position[axis] - body.swing[axis]
    for group in range(2):
        body.covariance[group, 0, 0] = variance
        body.covariance[group, 1, 1] = _MOST_SPEED_ERROR**2
        body.covariance[group, 2, 2] = 0.05


@compiled
def _distance(body: Any, position: Array) -> float:
    total = 0.0
    for axis in range(3):
        total += (position[axis] - body.x[axis, 0]) ** 2
    return math.sqrt(total)


@compiled
def _is_pose(position: Array, quaternion: Array) -> bool:
    norm = quaternion[0] ** 2 + quaternion[1] ** 2 + quaternion[2] ** 2 + quaternion[3] ** 2
    size = abs(position[0]) + abs(position[1]) + abs(position[2])
    return 0.8 < norm < 1.2 and 0 < size < 1e6  # false for NaN, and for the all-zero pose of a lost body


@compiled
def _judge(bodies: Any, index: int, pose: Any, guess: Any, unseen: float, noise: float) -> int:
    body, position = bodies[index], pose.position
    same = True
    for axis in range(3):
        same = same and position[axis] == body.last_position[axis]
        body.last_position[axis] = position[axis]
    body.repeats = body.repeats + 1 if same else 0
    if not (pose.flying or pose.armed) or body.age >= NEVER:
        body.coarse |= same
        return BELIEVED
    if pose.flying and body.repeats >= (_REPEATS_COARSE if body.coarse else _REPEATS_FROZEN):
        return BELIEVED if body.coarse and pose.flying == PRETENDED else FROZEN
    # Time alone must not make a jump believable; only a body that was out of sight may have moved far.
    widening = 0.0 if body.doubt >= JUMPED else 0.5 * min(unseen, _COAST_SECONDS) + 2 * guess.uncertainty
    distance = _distance(body, position)
    for other in range(len(bodies) if distance > _GATE else 0):
        if (
            other != index
            and bodies[other].member
            and _distance(bodies[other], position) < min(distance, 3 * _GATE)
        ):
            return SWAPPED
    if distance < min(_GATE + 6 * noise + widening, _WIDEST_GATE):
        return BELIEVED
    return SWAPPED if body.doubt == SWAPPED else JUMPED


@compiled
def _take_attitude(body: Any, quaternion: Array, watched: bool, unseen: float) -> None:
    norm = math.sqrt(quaternion[0] ** 2 + quaternion[1] ** 2 + quaternion[2] ** 2 + quaternion[3] ** 2)
    overlap = 0.0
    for k in range(4):
        overlap += quaternion[k] * body.attitude[k] / norm
    turn = 2 * math.acos(min(abs(overlap), 1.0))
    if body.attitude_age < NEVER and turn > min(_MAX_TURN + 10 * unseen, _WIDEST_TURN):
        body.flips += 1
        if watched:
            return
    for k in range(4):
        body.attitude[k] = quaternion[k] / norm
    if not body.bare:
        x, y, z, w = body.attitude
        up = max(1 - 2 * (x * x + y * y), 0.5)
        body.tilt[0] = 2 * (x * z + w * y) / up
        body.tilt[1] = 2 * (y * z - w * x) / up
    body.attitude_age = 0.0


@compiled
def _adopt(body: Any, guess: Any, age: float) -> None:
    for axis in range(3):
        body.x[axis, 0] = guess.position[axis] + age * (guess.velocity[axis] + 0.5 * age * guess.accel[axis])
        body.x[axis, 1] = guess.velocity[axis] + age * guess.accel[axis]


@compiled
def _find_again(body: Any, position: Array, guess: Any, variance: float) -> None:
    """Start afresh from this position, at the velocity that was guessed."""
    body.covariance[:] = 0.0
    for axis in range(3):
        body.x[axis, 0] = position[axis] - body.swing[axis]
    for group in range(2):
        body.covariance[group, 0, 0] = variance
        body.covariance[group, 1, 1] = min(0.03 + guess.uncertainty, _MOST_SPEED_ERROR) ** 2
        body.covariance[group, 2, 2] = 0.05 if group == 0 else 1.0


@compiled
def update(bodies: Any, frame: FrameFacts, poses: Any, guesses: Any, outs: Any) -> None:
    predict(bodies, frame, guesses)
    correct(bodies, frame, poses, guesses, outs)


@compiled
def predict(bodies: Any, frame: FrameFacts, guesses: Any) -> None:
    for i in range(len(bodies)):
        if bodies[i].bare:
            bodies[i].tilt[0], bodies[i].tilt[1] = guesses[i].tilt[0], guesses[i].tilt[1]
        _predict(bodies[i], frame.step)
        if bodies[i].bare:
            _set_swing(bodies[i], guesses[i].yaw)
        if guesses[i].uncertainty and bodies[i].age + frame.step > GUESS_SECONDS:
            _adopt(bodies[i], guesses[i], frame.guess_age)


@compiled
def correct(bodies: Any, frame: FrameFacts, poses: Any, guesses: Any, outs: Any) -> None:
    step, lateness, variance = frame.step, frame.lateness, frame.variance
    for i in range(len(bodies)):
        body, pose, guess, out = bodies[i], poses[i], guesses[i], outs[i]
        if not body.member:
            continue
        watched = pose.flying != 0 or pose.armed != 0
        unseen = body.age + step
        verdict = UNTRACKED
        if frame.live and pose.status == _TRACKED and _is_pose(pose.position, pose.quaternion):
            verdict = _judge(bodies, i, pose, guess, unseen, math.sqrt(variance))
        body.attitude_age += step
        if verdict == BELIEVED:
            if watched and guess.uncertainty and GUESS_SECONDS < unseen < NEVER:
                _find_again(body, pose.position, guess, variance)
            elif unseen > _COAST_SECONDS or (not watched and _distance(body, pose.position) > _GATE):
                _restart(body, pose.position, variance)
            else:
                _correct(body, pose.position, variance)
            _take_attitude(body, pose.quaternion, watched, unseen)
        body.age = 0.0 if verdict == BELIEVED else unseen
        if verdict != UNTRACKED or body.doubt < JUMPED:
            body.doubt = verdict
        for axis in range(2):
            if not body.bare and body.attitude_age > GUESS_SECONDS:
                body.tilt[axis] = guess.tilt[axis]
            out.tilt[axis], out.disturbance[axis] = body.tilt[axis], body.x[axis, 2]
        for axis in range(3):
            out.position[axis] = body.x[axis, 0] + min(lateness, _COAST_SECONDS) * body.x[axis, 1]
            out.velocity[axis], out.accel[axis] = body.x[axis, 1], _acceleration(body, axis)
        x, y, z, w = body.attitude
        out.yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        out.upright = 1 - 2 * (x * x + y * y)
        out.age, out.attitude_age = body.age + lateness, body.attitude_age
        out.doubt, out.flips = body.doubt, body.flips
