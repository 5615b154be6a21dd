"""The heading of a drone with one marker, and whether that marker is its own."""

import math
from typing import Any

from estimation.jit import compiled
from estimation.reckoning.memory import OFFSET_X, OFFSET_Y

# A drone with one marker. Its heading is the turn from the velocity changes that it feels to those that mocap sees,
# weighed in (m/s)²: the take-off probe gives about 0.03.
_HEADING_PRIOR, _HEADING_KNOWN, _HEADING_MEMORY = 0.002, 0.015, 0.03
_HEADING_SECONDS = 8.0  # in which that evidence fades, since the gyroscope's bias turns the drone unreported
_SOUND_OFFSET = 0.06  # m/s²; with more doubt about its sensors' offset, they cannot contradict a marker
_ASTRAY_SPEED, _ASTRAY_SECONDS = 0.3, 1.0  # of the two's difference, at which the marker is not its own


@compiled
def assume_heading(drone: Any, report: Any) -> None:
    """Until it has flown, its nose is taken to point along +x."""
    if not drone.motors_on and not drone.knows_heading:
        drone.heading_offset = -math.radians(report.attitude[2])
        drone.heading_evidence[0] = _HEADING_PRIOR * math.cos(drone.heading_offset)
        drone.heading_evidence[1] = _HEADING_PRIOR * math.sin(drone.heading_offset)


@compiled
def learn_from_marker(drone: Any, out: Any, gap: float, teachable: bool) -> None:
    for axis in range(2):
        drone.astray[axis] *= math.exp(-gap / _ASTRAY_SECONDS)
    if not (teachable and drone.motors_on):
        return
    felt, seen, evidence = drone.changes[0], drone.changes[1], drone.heading_evidence
    offset_doubt = max(drone.covariance[OFFSET_X, OFFSET_X], drone.covariance[OFFSET_Y, OFFSET_Y])
    if drone.knows_heading and offset_doubt < _SOUND_OFFSET**2:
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
