"""The mission's limits, measured on positions. Independent of the filter's kernels, which it judges."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from filter.swarm import laplacian_eigenvalues
from stack.arrays import Array, Flags
from stack.config.lab import Room
from stack.config.mission import Mission


@cache
def pairs(count: int) -> tuple[NDArray[np.intp], ...]:
    return np.triu_indices(count, 1)


def pair_spacing(position: Array, height_weight: float) -> Array:
    """(..., pairs) m: √(Δx² + Δy² + (height_weight·Δz)²). A weight of 1 gives the plain distance."""
    first, second = pairs(position.shape[-2])
    offset = position[..., first, :] - position[..., second, :]
    return np.sqrt(offset**2 @ (1.0, 1.0, height_weight**2))


def spacing(position: Array, members: Flags, height_weight: float) -> Array:
    """The smallest spacing among `members` (..., n) at `position` (..., n, 3); inf without a pair."""
    first, second = pairs(position.shape[-2])
    counted = members[..., first] & members[..., second]
    return pair_spacing(position, height_weight).min(axis=-1, where=counted, initial=np.inf)


def closest_pair(position: Array, mission: Mission) -> tuple[int, int, float]:
    distances = pair_spacing(position, mission.height_weight)
    index = int(distances.argmin())
    first, second = pairs(len(position))
    return int(first[index]), int(second[index]), float(distances[index])


def lambda2(position: Array, members: Flags, mission: Mission) -> Array:
    """The second eigenvalue of the members' Laplacian; inf with fewer than two."""
    links = mission.connectivity
    assert links is not None
    values = laplacian_eigenvalues(position[..., : mission.dimensions], links.range, links.weight, members)
    return np.nan_to_num(values[..., 1], nan=np.inf, posinf=np.inf)


def wall_clearance(position: Array, room: Room, mission: Mission) -> Array:
    """(..., n) m between each drone's radius and the nearest wall (in 3-D, also the floor and ceiling)."""
    gaps = np.minimum(position - room.low, room.high - position)[..., : mission.dimensions]
    return gaps.min(axis=-1) - mission.filter.radius
