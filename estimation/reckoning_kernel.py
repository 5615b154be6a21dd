"""The reckoner's compiled step.

A telemetry sample gives the acceleration a = R·acc·g − g·e_z + c, where R is the firmware's attitude and c is what its
errors hide. The firmware's complementary filter mistakes acceleration for tilt, in a known way: horizontally
ċ = k·g·(tilt + acc/|acc|) + γ, with γ from the gyroscope's bias. While a drone is seen, a Kalman filter fits c, γ and
the samples' lag to mocap's velocity. Once it is not, a is integrated from the last velocity that mocap gave.

Where samples are missing, the commands stand in for them, but only those that the drone has acknowledged: it holds the
last of these until the next. The samples on either side of the gap say how far its acceleration was off its commands.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimation.jit import compiled

# The sensor errors: c (m/s²), γ (m/s³), and how long before its quickest arrival a sample was taken (s).
OFFSET_X, OFFSET_Y, OFFSET_Z, DRIFT_X, DRIFT_Y, LAG = range(6)
USUAL_LAG = 0.02
PRIOR = np.array([0.1, 0.1, 0.1, 0.01, 0.01, 0.012])
# Variance per second; the drifts' is a gyroscope's 0.05 °/s.
_WANDER = (2e-5, 2e-5, 1e-5, 1.5e-5, 1.5e-5, 1e-6)
_VELOCITY_NOISE = (0.004, 0.004, 0.008)  # m/s, of the change over one sample
_OUTLIER = 0.08  # m/s over one sample: an impact, or a mocap glitch

CONTRADICTED = 5  # follows the tracker's doubts

_GRAVITY = 9.81
FILTER_RATE = 0.4  # 1/s, k: the firmware's sensfusion6.c
_CLIMB_DEAD_BAND, _CLIMB_LEAK_TIME = 0.04 * _GRAVITY, 0.8  # its position_estimator_altitude.c
_CLOCK_DRIFT = 1e-3  # the drone's clock against ours
_SEEN_SECONDS = 0.024  # the tracker coasts through a shorter dropout
_LATE_SECONDS = 0.04  # a later frame only nudges the estimate
_SAMPLE_SECONDS = 0.17  # a sample is extrapolated for this long: its lag, and two more that were lost
# From a command to its acceleration: the lab's delay, then a second-order lag for tilt or a first-order one for thrust.
DAMPING = 0.65  # of the tilt
_USUAL_TILT_LAG = 0.1  # s
_TILT_DELAY = 0.018  # s more, that act as a delay
_REPORTING_SECONDS = 0.022  # of the delay, that have passed when an acknowledgement is reported
_THRUST_LAG_SHARE = 0.85  # of the stated one, which is the longest measured
# Fitted to simulated outages in manoeuvres: for how long (s) a sample's difference from its commands lasts, and the
# share of the difference after a gap that applies to the rest of that gap.
_SETTLING_SECONDS, _SETTLED_SHARE = 0.1, 0.75
_TIMING_DOUBT = 0.02  # s by which a drone's response may differ from that model
_SLOT, _SLOTS = 0.004, 128  # s, and how many: the commands are kept for that long
_GAP_SECONDS = 0.1  # between samples, beyond which a straight line between them is worse than the commands
_LEVELS_AFTER = 0.52  # s without a setpoint: the firmware's supervisor.c, which looks every 0.04 s
_WATCHDOG_SECONDS = 1.0  # likewise, after which it has stopped its motors
_DRAG = (0.45, 0.45, 0.55)  # 1/s, amid the airframes'
_SHOCK = 2.5  # g; a sample that catches an impact says nothing of the 40 ms around it
_IMPACT = 0.2  # m/s of climb rate that the samples do not account for
_STRUCK_SECONDS = 0.3
# Something carries a drone that is told to sink by this much, and feels less than that (m/s²).
_TOLD_TO_SINK, _FELT_SINKING = 0.9, 0.4
_LIFTED, _LIFTED_UNSEEN = 0.04, 0.08  # m, as mocap sees it, and as the accelerometer does beyond that
_RISING = 0.06  # m/s
# The uncertainty is to bound the error 99 % of the time: stress measures it. It is made of doubts about the velocity,
# the acceleration and the jerk. They start from the Kalman filter's own, scaled by how noisy this drone has proved.
_SIGMAS = 2.9
_FIRST_POSITION_DOUBT, _FIRST_SPEED_DOUBT = 0.012, 0.04  # m, m/s
_NOISE_MEMORY = 50  # samples
_MANOEUVRE_DOUBT = 0.012  # m/s per m/s² by which the acceleration changes between samples
_GAP_DOUBT, _GAP_DOUBT_SHARE = 0.35, 0.35  # without samples: m/s², and the share of what it is commanded
_GAP_OFFSET_DOUBT = 0.02  # m/s² per s of gap
_BRIDGED_SHARE = 0.5  # of a gap's doubt, that is left once the sample after it has come
_HEADING_DOUBT = 0.15  # rad, with one marker or in a spin
_HISTORY = 128
# A drone with one marker. Its heading is the turn from the velocity changes that it feels to those that mocap sees,
# weighed in (m/s)²: the take-off probe gives about 0.03.
_HEADING_PRIOR, _HEADING_KNOWN, _HEADING_MEMORY = 0.002, 0.015, 0.03
_HEADING_SECONDS = 8.0  # in which that evidence fades, since the gyroscope's bias turns the drone unreported
_ASTRAY_SPEED, _ASTRAY_SECONDS = 0.3, 1.0  # of the two's difference, at which the marker is not its own
_STALE_ATTITUDE = 0.1  # s: the age that is reported, since lost telemetry has failsafes of its own

MEMORY = np.dtype(
    [
        ("errors", "f8", (6,)),
        ("covariance", "f8", (6, 6)),
        ("spread", "f8", (6,)),  # scratch
        # The last sample.
        ("stamp", "f8"),
        ("clock_offset", "f8"),
        ("sample_time", "f8"),  # on our clock, without the lag
        ("accel", "f8", (3,)),  # without c
        ("pull", "f8", (2,)),  # ċ, without γ
        ("tilt", "f8", (2,)),
        ("lift", "f8"),  # the specific force, in g
        ("own_yaw", "f8"),
        ("climb_rate", "f8"),
        ("sample_velocity", "f8", (3,)),
        ("heading_offset", "f8"),
        ("struck_at", "f8"),
        ("noise", "f8"),  # the samples' surprises' mean square, over the one that is assumed
        # Its commands.
        ("acknowledged_at", "f8"),
        ("acknowledged_climb", "f8"),
        ("lagged", "f8", (2, 3)),  # the acceleration that they will bring about, and its integral
        ("past", "f8", (_SLOTS, 2, 3)),
        ("slot", "i8"),
        ("tilting", "f8", (2,)),  # the rate of `lagged`, horizontally
        ("delay", "f8"),
        ("extra_delay", "f8"),
        ("thrust_lag", "f8"),
        ("commanded_then", "f8", (2, 3)),  # `lagged`, as in effect when the last sample was taken
        ("off_command", "f8", (3,)),  # by how much that sample's acceleration differed from theirs
        ("expected_climb_rate", "f8"),  # the firmware's, on those
        # What mocap has seen lately.
        ("history_time", "f8", (_HISTORY,)),
        ("history", "f8", (_HISTORY, 3)),  # its velocity
        ("written", "i8"),
        ("seen_since", "f8"),
        # The estimate.
        ("time", "f8"),
        ("speed_doubt", "f8"),
        ("accel_doubt", "f8"),
        ("jerk_doubt", "f8"),
        ("gap_doubt", "f8"),  # m/s, since the last sample
        ("disturbance", "f8", (2,)),
        ("offset_at_loss", "f8", (2,)),
        # With one marker.
        ("bare", "?"),
        ("upright", "f8"),
        ("heading_evidence", "f8", (2,)),  # a vector along the heading offset
        ("knows_heading", "?"),
        ("astray", "f8", (2,)),
        ("changes", "f8", (2, 2)),  # of the horizontal velocity over the last sample: as felt, and as seen
        # A take-off, until mocap has seen it.
        ("pad_height", "f8"),
        ("rise", "f8"),
        ("lifting", "?"),
        ("motors_on", "?"),
        ("contradicted", "?"),
    ],
    align=True,
)


@compiled
def _wrapped(angle: float) -> float:
    return (angle + math.pi) % (2 * math.pi) - math.pi


@compiled
def _sample_age(drone: Any, now: float) -> float:
    return now - drone.sample_time + drone.errors[LAG]


@compiled
def _sampled_accel(drone: Any, axis: int) -> float:
    errors = drone.errors
    if axis < 2:
        return drone.accel[axis] + drone.lift * errors[OFFSET_X + axis]
    # A drone that leans further than it thinks lifts less.
    lean = errors[OFFSET_X] * (drone.accel[0] + errors[OFFSET_X] / 2)
    lean += errors[OFFSET_Y] * (drone.accel[1] + errors[OFFSET_Y] / 2)
    return drone.accel[2] + errors[OFFSET_Z] - lean / _GRAVITY


@compiled
def _read_sample(drone: Any, report: Any) -> None:
    roll, pitch = math.radians(report.attitude[0]), -math.radians(report.attitude[1])
    drone.own_yaw = math.radians(report.attitude[2])
    x, y, z = report.acc[0], report.acc[1], report.acc[2]
    size = max(math.sqrt(x * x + y * y + z * z), 1e-3)
    if size > _SHOCK:
        return
    cos, sin = math.cos(drone.own_yaw + drone.heading_offset), math.sin(drone.own_yaw + drone.heading_offset)
    up = math.sin(roll) * y + math.cos(roll) * z
    forward, left = math.cos(pitch) * x + math.sin(pitch) * up, math.cos(roll) * y - math.sin(roll) * z
    drone.lift = math.cos(pitch) * up - math.sin(pitch) * x
    drone.accel[0], drone.accel[1] = (
        _GRAVITY * (cos * forward - sin * left),
        _GRAVITY * (sin * forward + cos * left),
    )
    drone.accel[2] = _GRAVITY * (drone.lift - 1)
    forward, left = math.sin(pitch) + x / size, y / size - math.sin(roll)
    rate = FILTER_RATE * _GRAVITY
    drone.pull[0], drone.pull[1] = rate * (cos * forward - sin * left), rate * (sin * forward + cos * left)
    drone.upright = math.cos(roll) * math.cos(pitch)
    forward, left = math.tan(pitch), -math.tan(roll)
    drone.tilt[0], drone.tilt[1] = cos * forward - sin * left, sin * forward + cos * left


@compiled
def _seen_velocity(drone: Any, time: float, axis: int) -> float:
    """What mocap saw then."""
    newer = (drone.written - 1) % _HISTORY
    for back in range(2, min(drone.written, _HISTORY) + 1):
        older = (drone.written - back) % _HISTORY
        if drone.history_time[older] <= time:
            along = (time - drone.history_time[older]) / (
                drone.history_time[newer] - drone.history_time[older]
            )
            return drone.history[older, axis] + min(along, 1.0) * (
                drone.history[newer, axis] - drone.history[older, axis]
            )
        newer = older
    return drone.history[newer, axis]


@compiled
def _age_errors(drone: Any, gap: float) -> None:
    """What the gyroscope's bias does. The firmware's pull is added by the caller."""
    errors, covariance = drone.errors, drone.covariance
    for axis in range(2):
        offset, drift = OFFSET_X + axis, DRIFT_X + axis
        errors[offset] += gap * errors[drift]
        for k in range(6):
            covariance[offset, k] += gap * covariance[drift, k]
        for k in range(6):
            covariance[k, offset] += gap * covariance[k, drift]
    for k in range(6):
        covariance[k, k] += gap * _WANDER[k]


@compiled
def _learn(drone: Any, axis: int, surprise: float, by_offset: float, by_lag: float) -> None:
    """A Kalman step on a change of velocity, which is `by_offset`·δc + `by_lag`·δlag more than the samples say."""
    errors, covariance, spread, offset = drone.errors, drone.covariance, drone.spread, OFFSET_X + axis
    for k in range(6):
        spread[k] = covariance[k, offset] * by_offset + covariance[k, LAG] * by_lag
    # In a manoeuvre the samples miss what happens between them.
    variance = (
        _VELOCITY_NOISE[axis] ** 2 + (0.01 * by_lag) ** 2 + spread[offset] * by_offset + spread[LAG] * by_lag
    )
    for k in range(6):
        errors[k] += spread[k] / variance * surprise
        for j in range(6):
            covariance[k, j] -= spread[k] * spread[j] / variance
    drone.noise += (surprise**2 / variance - drone.noise) / (3 * _NOISE_MEMORY)
    errors[LAG] = min(max(errors[LAG], -0.01), 0.07)


@compiled
def _past_dead_band(upward: float) -> float:
    return math.copysign(max(abs(upward) - _CLIMB_DEAD_BAND, 0.0), upward)


@compiled
def _unsampled_impulse(drone: Any, report: Any, gap: float, last_upward: float) -> float:
    """m/s that the firmware, which integrates every reading, has gained over what the samples show."""
    kept = math.exp(-gap / _CLIMB_LEAK_TIME)
    beyond = (_past_dead_band(last_upward) + _past_dead_band(drone.accel[2])) / 2
    expected = kept * drone.climb_rate + (1 - kept) * _CLIMB_LEAK_TIME * beyond
    return (report.climb_rate - expected) / math.sqrt(kept)


@compiled
def _told(drone: Any, report: Any, axis: int, silence: float, out: Any) -> float:
    """The acceleration that it is settling on, `silence` s after the last setpoint that it got."""
    if not drone.motors_on:
        return 0.0
    if axis == 2 and silence > _WATCHDOG_SECONDS:
        return -_GRAVITY - _DRAG[2] * out.velocity[2]
    if axis == 2:
        return report.held[2] - _DRAG[2] * (out.velocity[2] - drone.acknowledged_climb)
    if silence > _LEVELS_AFTER:
        return drone.errors[OFFSET_X + axis] - _DRAG[axis] * out.velocity[axis]
    return report.held[axis]  # the drag of a held tilt is made up for by the firmware's error


@compiled
def _follow_commands(drone: Any, report: Any, plan: Any, now: float, step: float, out: Any) -> None:
    acknowledged_at = report.acknowledged_at or report.heard_at  # older logs have only the telemetry
    if acknowledged_at != drone.acknowledged_at:
        drone.acknowledged_at, drone.acknowledged_climb = acknowledged_at, out.velocity[2]
    silence = out.unacknowledged = max(now - acknowledged_at, 0.0) if acknowledged_at > 0 else 0.0
    drone.extra_delay, omega = plan.extra_delay, 2 * DAMPING / max(plan.tilt_lag or _USUAL_TILT_LAG, 0.04)
    parts = 1 + int(step / _SLOT / 2)
    for axis in range(3):
        told, lagged = _told(drone, report, axis, silence, out), drone.lagged[0, axis]
        if axis == 2:
            lagged += min(step / (_THRUST_LAG_SHARE * drone.thrust_lag), 1.0) * (told - lagged)
        for _ in range(parts * (axis < 2)):
            drone.tilting[axis] += (
                step / parts * omega * (omega * (told - lagged) - 2 * DAMPING * drone.tilting[axis])
            )
            lagged += step / parts * drone.tilting[axis]
        drone.lagged[0, axis] = lagged
        drone.lagged[1, axis] += step * lagged
    slot = int(now / _SLOT)
    for later in range(min(max(drone.slot + 1, slot - _SLOTS + 1), slot), slot + 1):
        for axis in range(3):
            drone.past[later % _SLOTS, 0, axis] = drone.lagged[0, axis]
            drone.past[later % _SLOTS, 1, axis] = drone.lagged[1, axis]
    drone.slot = slot
    upward = (
        _commanded(drone, now - USUAL_LAG, 2) + _fading_off_command(drone, now, 2) - drone.errors[OFFSET_Z]
    )
    drone.expected_climb_rate += step * (
        _past_dead_band(upward) - drone.expected_climb_rate / _CLIMB_LEAK_TIME
    )


@compiled
def _commanded(drone: Any, time: float, axis: int, integrals: int = 0) -> float:
    """The acceleration that its commands were giving it then, or that integrated."""
    delay = drone.delay + drone.extra_delay + (_TILT_DELAY - _REPORTING_SECONDS if axis < 2 else 0.0)
    slot = min(
        max(
            int((time - delay) / _SLOT),
            drone.slot - _SLOTS + 1,
        ),
        drone.slot,
    )
    return drone.past[slot % _SLOTS, integrals, axis]


@compiled
def _fading_off_command(drone: Any, now: float, axis: int) -> float:
    return drone.off_command[axis] * math.exp(-max(_sample_age(drone, now), 0.0) / _SETTLING_SECONDS)


@compiled
def _change_as_before(drone: Any, axis: int, gap: float, taken: float) -> float:
    """m/s between two samples, on the commands and the first."""
    commanded = _commanded(drone, taken, axis, 1) - drone.commanded_then[1, axis]
    return commanded + min(gap / 2, _SETTLING_SECONDS) * drone.off_command[axis]


@compiled
def _change_from_second(drone: Any, axis: int, gap: float, taken: float) -> float:
    """What the second adds. Soon after the first, a held command has settled on what the second shows."""
    # What the next commands, coming a little sooner or later, would explain says nothing of the gap.
    sooner, later = (
        _commanded(drone, taken + _TIMING_DOUBT, axis),
        _commanded(drone, taken - _TIMING_DOUBT, axis),
    )
    felt = _sampled_accel(drone, axis)
    off = felt - min(max(felt, min(sooner, later)), max(sooner, later))
    return _SETTLED_SHARE * max(gap - _SETTLING_SECONDS, gap / 2) * off


@compiled
def _bridged_change(drone: Any, axis: int, gap: float, taken: float) -> float:
    return _change_as_before(drone, axis, gap, taken) + _change_from_second(drone, axis, gap, taken)


@compiled
def _bridge_gap(drone: Any, report: Any, gap: float, taken: float, out: Any) -> None:
    for axis in range(2):
        offset, change = drone.errors[OFFSET_X + axis], _change_as_before(drone, axis, gap, taken)
        if not out.uncertainty:
            change = _seen_velocity(drone, taken, axis) - drone.sample_velocity[axis]
        for _ in range(2):  # the change and the offset that it brings about depend on each other
            pulled = FILTER_RATE * (change - gap * offset) / (1 + FILTER_RATE * gap / 2)
            drone.errors[OFFSET_X + axis] = offset + pulled
            change = _bridged_change(drone, axis, gap, taken) if out.uncertainty else change
        drone.sample_velocity[axis] += change
        drone.covariance[OFFSET_X + axis, OFFSET_X + axis] += (_GAP_OFFSET_DOUBT * gap) ** 2
    if not out.uncertainty:
        drone.sample_velocity[2] = _seen_velocity(drone, taken, 2)
        return
    # The firmware's climb rate has felt what the samples have not, such as the floor.
    unexpected = (report.climb_rate - drone.expected_climb_rate) * math.exp(gap / 2 / _CLIMB_LEAK_TIME)
    felt, bridged = (
        _change_as_before(drone, 2, gap, taken) + unexpected,
        _bridged_change(drone, 2, gap, taken),
    )
    near_floor = out.position[2] - drone.pad_height < out.uncertainty + gap * _IMPACT
    drone.sample_velocity[2] += felt if near_floor and felt - bridged > 1.5 * _IMPACT else bridged


@compiled
def _feel_floor(drone: Any, gap: float, commanded: float, out: Any) -> None:
    """Only a sample can take this evidence back, so it builds up across gaps."""
    if _sampled_accel(drone, 2) < -_FELT_SINKING or not drone.motors_on:
        out.carried = 0.0
    elif commanded < -_TOLD_TO_SINK:
        out.carried += min(gap, _GAP_SECONDS)
    else:
        out.carried = max(out.carried - gap, 0.0)


@compiled
def _assume_heading(drone: Any, report: Any) -> None:
    """Until it has flown, its nose is taken to point along +x."""
    if not drone.motors_on and not drone.knows_heading:
        drone.heading_offset = -math.radians(report.attitude[2])
        drone.heading_evidence[0] = _HEADING_PRIOR * math.cos(drone.heading_offset)
        drone.heading_evidence[1] = _HEADING_PRIOR * math.sin(drone.heading_offset)


@compiled
def _learn_from_marker(drone: Any, out: Any, gap: float, teachable: bool) -> None:
    for axis in range(2):
        drone.astray[axis] *= math.exp(-gap / _ASTRAY_SECONDS)
    if not (teachable and drone.motors_on):
        return
    felt, seen, evidence = drone.changes[0], drone.changes[1], drone.heading_evidence
    if drone.knows_heading:
        for axis in range(2):
            drone.astray[axis] += felt[axis] - seen[axis]
        if math.hypot(drone.astray[0], drone.astray[1]) > _ASTRAY_SPEED:
            drone.contradicted = True
            for axis in range(2):
                drone.sample_velocity[axis] += drone.astray[axis]
                out.position[axis] += drone.astray[axis] * _ASTRAY_SECONDS / 2
            return
    along, across = felt[0] * seen[0] + felt[1] * seen[1], felt[0] * seen[1] - felt[1] * seen[0]
    cos, sin = math.cos(drone.heading_offset), math.sin(drone.heading_offset)
    evidence[0] += cos * along - sin * across
    evidence[1] += sin * along + cos * across
    weight = math.hypot(evidence[0], evidence[1])
    drone.knows_heading |= weight > _HEADING_KNOWN
    fading = drone.knows_heading and weight > _HEADING_PRIOR
    kept = min(_HEADING_MEMORY / weight, math.exp(-gap / _HEADING_SECONDS) if fading else 1.0)
    evidence[0], evidence[1] = kept * evidence[0], kept * evidence[1]
    drone.heading_offset = math.atan2(evidence[1], evidence[0])


@compiled
def _take_sample(drone: Any, report: Any, now: float, out: Any) -> None:
    gap = report.stamp - drone.stamp
    unbroken = 0 < gap < 1.0 and drone.sample_time > -math.inf
    offset = report.heard_at - report.stamp
    drone.clock_offset = min(drone.clock_offset + _CLOCK_DRIFT * gap, offset) if unbroken else offset
    drone.stamp, drone.sample_time = report.stamp, report.stamp + drone.clock_offset
    before = (_sampled_accel(drone, 0), _sampled_accel(drone, 1), _sampled_accel(drone, 2))
    last_pull, last_yaw, last_upward = (drone.pull[0], drone.pull[1]), drone.own_yaw, drone.accel[2]
    age = _sample_age(drone, now)
    if unbroken:
        out.yaw_rate = _wrapped(math.radians(report.attitude[2]) - last_yaw) / gap
    if drone.bare:
        _assume_heading(drone, report)
    elif out.attitude_age < _SEEN_SECONDS and not out.uncertainty:
        drone.heading_offset = out.yaw - out.yaw_rate * age - math.radians(report.attitude[2])
    _read_sample(drone, report)
    if not unbroken:
        for axis in range(3):
            drone.sample_velocity[axis] = out.velocity[axis]
    else:
        _age_errors(drone, gap)
        impulse = _unsampled_impulse(drone, report, gap, last_upward)
        if gap > _GAP_SECONDS:
            _bridge_gap(drone, report, gap, now - age, out)
        else:
            for axis in range(2):
                drone.errors[OFFSET_X + axis] += gap * (last_pull[axis] + drone.pull[axis]) / 2
            _integrate_samples(drone, before, gap, now - age, impulse, out)
        if impulse > _IMPACT and gap < _SAMPLE_SECONDS:
            drone.struck_at = now
        _feel_floor(drone, gap, _commanded(drone, now - age, 2), out)
        drone.rise += gap * drone.sample_velocity[2]
        if drone.lifting and drone.sample_velocity[2] < _RISING:  # still on its pad, so this is noise
            drone.rise, drone.sample_velocity[2] = 0.0, 0.9 * drone.sample_velocity[2]
        if out.uncertainty and drone.motors_on:
            _resume_from_sample(drone, out, gap)
            _doubt_sample(drone, before, gap, now - age, out)
    drone.climb_rate = drone.expected_climb_rate = report.climb_rate
    for axis in range(3):
        for integrals in range(2):
            drone.commanded_then[integrals, axis] = _commanded(drone, now - age, axis, integrals)
        drone.off_command[axis] = _sampled_accel(drone, axis) - drone.commanded_then[0, axis]


@compiled
def _integrate_samples(
    drone: Any, before: tuple[float, float, float], gap: float, taken: float, impulse: float, out: Any
) -> None:
    teachable = not out.uncertainty and not drone.lifting and drone.seen_since <= taken - gap
    for axis in range(3):
        accel = _sampled_accel(drone, axis)
        change = gap * (before[axis] + accel) / 2
        drone.sample_velocity[axis] += change
        if teachable:
            drone.sample_velocity[axis] = _seen_velocity(drone, taken, axis)
            surprise = drone.sample_velocity[axis] - _seen_velocity(drone, taken - gap, axis) - change
            if axis < 2:
                drone.changes[0, axis], drone.changes[1, axis] = change, change + surprise
            oriented = axis == 2 or not drone.bare or not drone.motors_on or drone.knows_heading
            if abs(surprise) < _OUTLIER and abs(impulse) < _IMPACT and oriented:
                _learn(drone, axis, surprise, gap * (drone.lift if axis < 2 else 1.0), accel - before[axis])
    if drone.bare:
        _learn_from_marker(drone, out, gap, teachable and abs(impulse) < _IMPACT)
    if not teachable and impulse > _IMPACT:
        drone.sample_velocity[2] += impulse


@compiled
def _begin_doubting(drone: Any, out: Any) -> None:
    covariance, sigmas = drone.covariance, _SIGMAS * math.sqrt(max(drone.noise, 1.0))
    out.uncertainty, drone.speed_doubt, drone.gap_doubt = _FIRST_POSITION_DOUBT, _FIRST_SPEED_DOUBT, 0.0
    worst_offset = max(covariance[OFFSET_X, OFFSET_X], covariance[OFFSET_Z, OFFSET_Z])
    drone.accel_doubt = sigmas * math.sqrt(worst_offset)
    drone.jerk_doubt = sigmas * math.sqrt(covariance[DRIFT_X, DRIFT_X])


@compiled
def _doubt_sample(drone: Any, before: tuple[float, float, float], gap: float, taken: float, out: Any) -> None:
    """Errors of different samples are independent, so they add in squares."""
    changed = unexpected = 0.0
    for axis in range(3):
        changed += (_sampled_accel(drone, axis) - before[axis]) ** 2
        unexpected += _change_from_second(drone, axis, gap, taken) ** 2
    bridged = 0.0
    if gap > _GAP_SECONDS:
        bridged = math.hypot(_BRIDGED_SHARE * drone.gap_doubt, _BRIDGED_SHARE * math.sqrt(unexpected))
    added = _MANOEUVRE_DOUBT**2 * changed + bridged**2
    drone.speed_doubt, drone.gap_doubt = math.sqrt(drone.speed_doubt**2 + added), 0.0
    # The offset has taken on the same error.
    drone.accel_doubt = math.hypot(drone.accel_doubt, FILTER_RATE * bridged)
    if drone.bare or abs(out.yaw_rate) > 1.0:
        drone.speed_doubt += _HEADING_DOUBT * gap * math.hypot(drone.accel[0], drone.accel[1])


@compiled
def _resume_from_sample(drone: Any, out: Any, gap: float) -> None:
    """The velocity has been astray by up to the difference for the last `gap` seconds."""
    for axis in range(3):
        velocity = drone.sample_velocity[axis] + _sample_age(drone, drone.time) * _sampled_accel(drone, axis)
        out.position[axis] += gap * (velocity - out.velocity[axis]) / 2
        out.velocity[axis] = velocity


@compiled
def _watch_lift_off(drone: Any, sighting: Any, report: Any, disowned: bool, out: Any) -> None:
    """On the pad a still body looks healthy, so mocap is not believed over the accelerometer until it has moved."""
    motors_on = report.motors_on != 0
    if motors_on and not drone.motors_on:
        drone.lifting, drone.contradicted = True, False
        drone.pad_height, drone.rise = sighting.position[2], 0.0
        drone.sample_velocity[:] = drone.astray[:] = 0.0
    drone.motors_on = motors_on
    drone.lifting &= motors_on and not out.uncertainty and sighting.position[2] < drone.pad_height + _LIFTED
    rising_unseen = drone.lifting and drone.pad_height + drone.rise > sighting.position[2] + _LIFTED_UNSEEN
    # In a slow lift-off the accelerometer's drift can run ahead of a body that is plainly rising.
    rising_unseen &= sighting.velocity[2] < _RISING
    if (rising_unseen or disowned) and motors_on and not drone.contradicted:
        drone.contradicted = True
        if drone.lifting:
            out.position[2] = (
                drone.pad_height + drone.rise + drone.sample_velocity[2] * _sample_age(drone, drone.time)
            )


@compiled
def _follow_mocap(drone: Any, sighting: Any, sighted_at: float, believed: bool, out: Any) -> None:
    if out.uncertainty:
        drone.seen_since = sighted_at
    out.uncertainty, out.uncertainty_rate, drone.time = 0.0, 0.0, sighted_at
    for axis in range(3):
        out.position[axis], out.velocity[axis] = sighting.position[axis], sighting.velocity[axis]
        out.accel[axis] = sighting.accel[axis]
    for axis in range(2):
        out.disturbance[axis] = drone.disturbance[axis] = sighting.disturbance[axis]
        drone.offset_at_loss[axis] = drone.errors[OFFSET_X + axis]
    if believed and sighted_at > drone.history_time[(drone.written - 1) % _HISTORY]:
        slot = drone.written % _HISTORY
        drone.written += 1
        drone.history_time[slot] = sighted_at
        for axis in range(3):
            drone.history[slot, axis] = sighting.velocity[axis]
    age = _sample_age(drone, sighted_at)
    if (
        believed and not drone.lifting and sighted_at - drone.seen_since < 2 * _SAMPLE_SECONDS
    ):  # no history yet
        for axis in range(3):
            drone.sample_velocity[axis] = sighting.velocity[axis] - min(
                age, _SAMPLE_SECONDS
            ) * _sampled_accel(drone, axis)


@compiled
def _reckon(drone: Any, now: float, out: Any) -> None:
    sampled = _sample_age(drone, now) < _SAMPLE_SECONDS
    if not out.uncertainty:
        # The last frames before a fault is noticed may already be wrong, and the last sample is older than they are.
        _begin_doubting(drone, out)
        if sampled:
            _resume_from_sample(drone, out, 0.0)
    step, drone.time = min(now - drone.time, 0.2), now
    for axis in range(3):
        out.accel[axis] = (
            _sampled_accel(drone, axis)
            if sampled
            else _commanded(drone, now, axis) + _fading_off_command(drone, now, axis)
        )
        if not drone.motors_on:
            out.accel[axis] = out.velocity[axis] = drone.sample_velocity[axis] = 0.0
        out.position[axis] += step * (out.velocity[axis] + step * out.accel[axis] / 2)
        out.velocity[axis] += step * out.accel[axis]
    for axis in range(2):
        drone.disturbance[axis] *= math.exp(-0.3 * step)
        if sampled:
            out.disturbance[axis] = (
                drone.disturbance[axis] + drone.errors[OFFSET_X + axis] - drone.offset_at_loss[axis]
            )
        else:
            out.disturbance[axis] += step * FILTER_RATE * out.accel[axis]
    if drone.motors_on:
        drone.accel_doubt += step * drone.jerk_doubt
        drone.speed_doubt += step * drone.accel_doubt
        if _sample_age(drone, now) > _GAP_SECONDS:
            told = math.sqrt(out.accel[0] ** 2 + out.accel[1] ** 2 + out.accel[2] ** 2)
            drone.gap_doubt += step * (_GAP_DOUBT + _GAP_DOUBT_SHARE * told)
    out.uncertainty_rate = (drone.speed_doubt + drone.gap_doubt) * drone.motors_on
    out.uncertainty += step * out.uncertainty_rate


@compiled
def _lean_on_late_frame(drone: Any, sighting: Any, lateness: float, step: float, out: Any) -> None:
    """A late frame is too old to steer on, but it stops the drift: a double pole at 1.5 rad/s."""
    for axis in range(3):
        error = sighting.position[axis] - out.position[axis]
        out.position[axis] += 3.0 * step * error
        out.velocity[axis] += 2.25 * step * error
        drone.sample_velocity[axis] += 2.25 * step * error
    # The frame is carried on at its own velocity, so it is off by what the drone has accelerated since.
    bound = 0.03 + 1.5 * lateness**2 + 0.2 * lateness
    if out.uncertainty > bound:
        out.uncertainty += 3.0 * step * (bound - out.uncertainty)
        drone.speed_doubt += 3.0 * step * (_FIRST_SPEED_DOUBT - drone.speed_doubt)
        drone.accel_doubt *= 1 - 3.0 * step


@compiled
def _set_attitude(drone: Any, sighting: Any, now: float, step: float, out: Any) -> None:
    if out.attitude_age < _SEEN_SECONDS and not out.uncertainty and not drone.bare:
        out.yaw, out.upright = sighting.yaw, sighting.upright
        out.tilt[0], out.tilt[1] = sighting.tilt[0], sighting.tilt[1]
        return
    age = _sample_age(drone, now)
    if age < _SAMPLE_SECONDS:
        out.yaw = _wrapped(drone.own_yaw + drone.heading_offset + age * out.yaw_rate)
    for axis in range(2):
        sampled = drone.tilt[axis] + drone.errors[OFFSET_X + axis] / _GRAVITY
        if (
            drone.bare and not out.uncertainty
        ):  # the sample is old, and the commands say what has changed since
            sampled += (_commanded(drone, now, axis) - drone.commanded_then[0, axis]) / _GRAVITY
        out.tilt[axis] = sampled if age < _SAMPLE_SECONDS else out.tilt[axis] * math.exp(-step / 0.1)
    if drone.bare:
        out.upright, out.attitude_age = drone.upright, 0.0 if age < _SAMPLE_SECONDS else _STALE_ATTITUDE


@compiled
def update(
    drones: Any,
    now: float,
    lateness: float,
    sightings: Any,
    sighted_at: NDArray[np.float64],
    reports: Any,
    plans: Any,
    outs: Any,
) -> None:
    for i in range(len(drones)):
        drone, sighting, report, out = drones[i], sightings[i], reports[i], outs[i]
        step, stale = min(max(now - drone.time, 0.0), 0.05), now - sighted_at[i]
        _watch_lift_off(drone, sighting, report, plans[i].stand_in != 0, out)
        whole = sighting.position.sum() + sighting.velocity.sum() + sighting.accel.sum() + sighting.yaw
        usable = math.isfinite(whole) and not drone.contradicted
        in_sight = usable and sighting.age - lateness + stale < _SEEN_SECONDS
        out.age = sighting.age + stale if usable else out.age + step
        out.attitude_age = sighting.attitude_age + stale if usable else out.attitude_age + step
        out.doubt = CONTRADICTED if drone.contradicted else sighting.doubt
        out.flips, out.telemetry_seq = sighting.flips, report.published
        _follow_commands(drone, report, plans[i], now, step, out)
        if in_sight and (lateness < _LATE_SECONDS or not drone.motors_on):
            _follow_mocap(drone, sighting, sighted_at[i], sighting.age - lateness < 1e-6, out)
        else:
            _reckon(drone, now, out)
            if in_sight:
                _lean_on_late_frame(drone, sighting, lateness, step, out)
        _set_attitude(drone, sighting, now, step, out)
        heard = report.heard_at > 0
        readable = math.isfinite(report.acc.sum() + report.attitude.sum() + report.climb_rate)
        if heard and readable and report.stamp != drone.stamp:
            _take_sample(drone, report, now, out)
        out.unheard = max(now - report.heard_at, 0.0) if heard else 0.0
        out.struck = now - drone.struck_at < _STRUCK_SECONDS
