"""Finds each drone in a cloud of unlabelled markers, where the tracker expects it.

A drone that was just seen is followed within a centimetre. One that was lost is looked for where it is reckoned to be,
and believed only if it is the one thing there, could be nobody else, and moves as reckoned for several frames. A point
that has stood apart from every drone is a stranger (a ghost or a reflection), and is never taken for one.
"""

import math
from typing import Any

import numpy as np

from estimation.jit import compiled
from estimation.marker_fit import Array, Ints, fit, residual, set_attitude, turned, yaw_of
from estimation.tracker_kernel import GUESS_SECONDS, NEVER, FrameFacts

MOST_MARKERS = 8  # on a drone
MOST_POINTS = 1024  # in a frame
SAME_MISFIT = 0.0015  # m, RMS: noise and the errors of a lab file's figures can make two fits differ by this

RIG = np.dtype(
    [
        ("count", "i8"),  # 0 for a rigid body that the server solves
        ("points", "f8", (MOST_MARKERS, 3)),
        ("centroid", "f8", (3,)),
        ("extent", "f8"),  # m from its centre to its farthest marker
        ("pitch", "f8"),  # m between its nearest two
        ("pad", "f8", (3,)),
        ("pad_reach", "f8"),
        ("flown", "?"),
        ("found", "?"),
        ("gate", "f8"),  # m about `expected`
        ("expected", "f8", (3,)),
        ("confirmations", "i8"),
        ("offset", "f8", (3,)),  # of the candidate from the guess
        ("pose", "f8", (7,)),
        ("pairs", "i8", (MOST_MARKERS,)),
        # Scratch.
        ("trial", "f8", (7,)),
        ("trial_pairs", "i8", (MOST_MARKERS,)),
        ("sums", "f8", (6, 3)),
        ("expected_pose", "f8", (7,)),
    ],
    align=True,
)
STRANGER = np.dtype([("position", "f8", (3,)), ("sightings", "i8"), ("unseen", "f8")], align=True)

_FREE, _TAKEN, _STRANGE = range(3)
_UNTRACKED, _TRACKED = 1, 2
_FOLLOWING, _SIGMAS, _SURPRISE = 0.007, 5.0, 10.0  # the gate in m, in noise, and in m/s² while it coasts
_TOUCHDOWN_SECONDS = 0.05  # for which the prediction of a drone that has been stopped goes on sinking
_TURN_REACH, _SEARCH_REACH = (
    0.008,
    0.018,
)  # m more for each marker, since the attitude is a frame old, or a guess
_LAYOUT_ERROR = 0.002  # m, in the lab file's figures
_SEARCHING, _MOST_UNCERTAINTY = 0.02, 0.2  # m; the second is under half of two drones' usual spacing
_CONFIRMATIONS, _CONFIRMING_SPEED = 4, 0.3  # frames; m/s off the guess's
_SAME_DRONE = 0.03  # m between two fits
_PAD_HEADINGS, _PAD_BAND = 24, 0.15
_STRANGER_STEP, _STRANGER_SIGHTINGS, _STRANGER_SECONDS = 0.03, 3, 1.0


@compiled
def _apart(a: Array, b: Array) -> float:
    return math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)


@compiled
def _gather(cloud: Array, marks: Ints, centre: Array, radius: float, near: Ints) -> Ints:
    count = 0
    for j in range(len(cloud)):
        if abs(cloud[j, 0] - centre[0]) < radius and marks[j] == _FREE and _apart(cloud[j], centre) < radius:
            near[count] = j
            count += 1
    return near[:count]


@compiled
def _is_a_strangers(strangers: Any, point: Array, within: float) -> bool:
    for stranger in strangers:
        if stranger.sightings >= _STRANGER_SIGHTINGS and _apart(stranger.position, point) < within:
            return True
    return False


@compiled
def _follow(rig: Any, body: Any, cloud: Array, near: Ints, strangers: Any, noise: float) -> bool:
    pose, stop = rig.pose, _TOUCHDOWN_SECONDS * max(-body.x[2, 1], 0.0)
    for k in range(7):
        pose[k] = rig.expected[k] if k < 3 else body.attitude[k - 3]
    if rig.count > 1:
        reach = min(rig.gate + _TURN_REACH + stop, rig.pitch / 2)
        return fit(rig, pose, cloud, near, reach, _LAYOUT_ERROR + 3 * noise, rig.pairs) > 0
    nearest = second = math.inf
    for j in near:
        above = cloud[j, 2] - rig.points[0, 2] - pose[2]
        above -= min(max(above, 0.0), stop)
        distance = math.sqrt((cloud[j, 0] - pose[0]) ** 2 + (cloud[j, 1] - pose[1]) ** 2 + above**2)
        if distance < nearest:
            rig.pairs[0] = j
        nearest, second = min(nearest, distance), min(second, max(nearest, distance))
    if nearest > rig.gate or second < 2 * nearest or _is_a_strangers(strangers, cloud[rig.pairs[0]], nearest):
        return False
    for axis in range(3):
        pose[axis] = cloud[rig.pairs[0], axis] - rig.points[0, axis]
    return True


@compiled
def _search(rig: Any, guess: Any, on_pad: bool, cloud: Array, near: Ints, noise: float) -> bool:
    """Try each marker on each point. True if all the best fits within the gate are of one drone.

    Of one drone's fits, the one that is nearest the attitude expected is taken. On the pad that is level, and of
    those that are about as level, the one whose nose is nearest +x.
    """
    trial, best, alone = rig.trial, 0, False
    least = kept = math.inf  # the least misfit so far, and that of the fit which is kept
    for turn in range(_PAD_HEADINGS if on_pad and rig.count > 1 else 1):
        yaw = (turn + 1) // 2 * (1 - turn % 2 * 2) * 2 * math.pi / _PAD_HEADINGS
        for j in near:
            for k in range(rig.count):
                if on_pad or rig.count == 1:
                    set_attitude(trial, yaw, 0.0, 0.0)
                else:
                    set_attitude(trial, guess.yaw, guess.tilt[0], guess.tilt[1])
                count = _try(rig, k, j, cloud, near, noise)
                if count < max(rig.count if on_pad else 1, best) or not _within(rig, trial, on_pad):
                    continue
                if count > best:
                    best, alone, least, kept = count, True, math.inf, math.inf
                elif rig.count == 1 or _centroids_apart(rig, trial, rig.pose) > _SAME_DRONE:
                    alone = False
                misfit = _misfit(rig, guess, on_pad, cloud)
                least = min(least, misfit)
                tied = least + (SAME_MISFIT if on_pad else 0.0)
                if misfit <= tied and (kept > tied or abs(yaw_of(trial)) < abs(yaw_of(rig.pose))):
                    kept = misfit
                    for n in range(7):
                        rig.pose[n] = trial[n]
                    for n in range(rig.count):
                        rig.pairs[n] = rig.trial_pairs[n]
    return alone


@compiled
def _centroids_apart(rig: Any, one: Array, other: Array) -> float:
    """Two fits to the same points share their centroid, though their centres may lie far apart."""
    a, b = turned(one, rig.centroid), turned(other, rig.centroid)
    total = 0.0
    for axis in range(3):
        total += (one[axis] + a[axis] - other[axis] - b[axis]) ** 2
    return math.sqrt(total)


@compiled
def _misfit(rig: Any, guess: Any, on_pad: bool, cloud: Array) -> float:
    """m, RMS, by which the trial's markers would miss their points at the attitude that is expected."""
    if on_pad:
        set_attitude(rig.expected_pose, yaw_of(rig.trial), 0.0, 0.0)
    else:
        set_attitude(rig.expected_pose, guess.yaw, guess.tilt[0], guess.tilt[1])
    return residual(rig, rig.expected_pose, cloud, rig.trial_pairs)


@compiled
def _try(rig: Any, marker: int, point: int, cloud: Array, near: Ints, noise: float) -> int:
    trial = rig.trial
    arm = turned(trial, rig.points[marker])
    for axis in range(3):
        trial[axis] = cloud[point, axis] - arm[axis]
    rig.trial_pairs[marker] = point
    if rig.count == 1:
        return 1
    reach = min(_SEARCH_REACH, rig.pitch / 2)
    return fit(rig, trial, cloud, near, reach, _LAYOUT_ERROR + 3 * noise, rig.trial_pairs)


@compiled
def _within(rig: Any, pose: Array, on_pad: bool) -> bool:
    if on_pad:
        level = 1 - 2 * (pose[3] ** 2 + pose[4] ** 2) > 0.9
        beside = math.hypot(pose[0] - rig.pad[0], pose[1] - rig.pad[1])
        return level and beside < rig.pad_reach and abs(pose[2] - rig.pad[2]) < _PAD_BAND
    return _apart(pose, rig.expected) < rig.gate


@compiled
def _could_be_another(rigs: Any, index: int) -> bool:
    for other in range(len(rigs)):
        rig = rigs[other]
        lost = other != index and rig.count and not rig.found
        if lost and _apart(rigs[index].pose, rig.expected) < rig.gate + rig.extent:
            return True
    return False


@compiled
def _confirm(rig: Any, step: float, noise: float) -> bool:
    change = 0.0
    for axis in range(3):
        offset = rig.pose[axis] - rig.expected[axis]
        change += (offset - rig.offset[axis]) ** 2
        rig.offset[axis] = offset
    steady = math.sqrt(change) < _CONFIRMING_SPEED * step + 2 * _SIGMAS * noise
    rig.confirmations = rig.confirmations * steady + 1
    return rig.confirmations >= _CONFIRMATIONS


@compiled
def _claim(rig: Any, marks: Ints, strangers: Any, cloud: Array, on_pad: bool) -> None:
    rig.found, rig.confirmations = True, 0
    for k in range(rig.count):
        if rig.pairs[k] >= 0:
            marks[rig.pairs[k]] = _TAKEN
            for stranger in strangers[: len(strangers) * on_pad]:
                stranger.sightings *= _apart(stranger.position, cloud[rig.pairs[k]]) > _STRANGER_STEP


@compiled
def _recognise_strangers(
    strangers: Any, cloud: Array, marks: Ints, near: Ints, step: float, known: bool
) -> None:
    """Those that are `known` go first; the others are in doubt until they have been seen a few times in a row."""
    for stranger in strangers:
        if stranger.sightings and (stranger.sightings >= _STRANGER_SIGHTINGS) == known:
            chosen, nearest = -1, _STRANGER_STEP
            for j in _gather(cloud, marks, stranger.position, _STRANGER_STEP, near):
                if _apart(cloud[j], stranger.position) < nearest:
                    chosen, nearest = j, _apart(cloud[j], stranger.position)
            stranger.unseen += step
            if chosen >= 0:
                marks[chosen], stranger.unseen, stranger.sightings = _STRANGE, 0.0, stranger.sightings + 1
                for axis in range(3):
                    stranger.position[axis] = cloud[chosen, axis]
            elif not known or stranger.unseen > _STRANGER_SECONDS:
                stranger.sightings = 0


@compiled
def _meet_strangers(rigs: Any, strangers: Any, cloud: Array, marks: Ints, near: Ints, step: float) -> None:
    for rig in rigs:  # what lies where a lost drone may be could be that drone
        if rig.count and not rig.found:
            for j in _gather(cloud, marks, rig.expected, rig.gate + rig.extent + _SEARCHING, near):
                marks[j] = _TAKEN
    _recognise_strangers(strangers, cloud, marks, near, step, False)
    slot = 0
    for j in range(len(cloud)):
        while marks[j] == _FREE and slot < len(strangers):
            if not strangers[slot].sightings:
                strangers[slot].sightings, strangers[slot].unseen, marks[j] = 1, 0.0, _STRANGE
                for axis in range(3):
                    strangers[slot].position[axis] = cloud[j, axis]
            slot += 1


@compiled
def identify(
    rigs: Any,
    strangers: Any,
    bodies: Any,
    frame: FrameFacts,
    cloud: Array,
    guesses: Any,
    poses: Any,
    marks: Ints,
    near: Ints,
) -> None:
    """Write the pose and status of each drone that has a rig. `bodies` have been predicted to this frame."""
    noise = math.sqrt(frame.variance)
    marks[:] = _FREE
    for i in range(len(rigs)):
        rig, body, unseen = rigs[i], bodies[i], bodies[i].age + frame.step
        rig.found, rig.flown = False, rig.flown or poses[i].flying != 0
        # Twice the uncertainty while that is narrow, and never less than the uncertainty itself.
        uncertainty = guesses[i].uncertainty
        rig.gate = _SEARCHING + min(2 * uncertainty, max(uncertainty, _MOST_UNCERTAINTY)) + _SIGMAS * noise
        for axis in range(3):
            rig.expected[axis] = body.x[axis, 0] + body.swing[axis] if body.age < NEVER else rig.pad[axis]
        if rig.count and unseen <= GUESS_SECONDS:
            rig.gate = _FOLLOWING + _SIGMAS * noise + _SURPRISE * unseen**2 / 2
            nearby = _gather(cloud, marks, rig.expected, 2 * rig.gate + rig.extent + 0.06, near)
            if _follow(rig, body, cloud, nearby, strangers, noise):
                _claim(rig, marks, strangers, cloud, False)
    for i in range(len(rigs)):
        rig = rigs[i]
        if rig.count and not (rig.found or rig.flown or poses[i].armed) and bodies[i].age > GUESS_SECONDS:
            nearby = _gather(cloud, marks, rig.pad, rig.pad_reach + rig.extent + _PAD_BAND, near)
            if _search(rig, guesses[i], True, cloud, nearby, noise):
                _claim(rig, marks, strangers, cloud, True)
    _recognise_strangers(strangers, cloud, marks, near, frame.step, True)
    for i in range(len(rigs)):
        rig, age = rigs[i], bodies[i].age
        if rig.count and not rig.found and age + frame.step > GUESS_SECONDS and age < NEVER:
            nearby = _gather(cloud, marks, rig.expected, rig.gate + rig.extent, near)
            sure = guesses[i].uncertainty < _MOST_UNCERTAINTY and _search(
                rig, guesses[i], False, cloud, nearby, noise
            )
            if not sure or _could_be_another(rigs, i):
                rig.confirmations = 0
            elif _confirm(rig, frame.step, noise):
                _claim(rig, marks, strangers, cloud, False)
    _meet_strangers(rigs, strangers, cloud, marks, near, frame.step)
    for i in range(len(rigs)):
        if rigs[i].count:
            _report(rigs[i], poses[i])


@compiled
def _report(rig: Any, pose: Any) -> None:
    pose.status = _TRACKED if rig.found else _UNTRACKED
    for k in range(7):
        # To the micron, so that markers that are frozen give a pose that is.
        value = round(rig.pose[k] * 1e6) / 1e6 if rig.found else math.nan
        if k < 3:
            pose.position[k] = value
        else:
            pose.quaternion[k - 3] = value if rig.count > 1 else k == 6
