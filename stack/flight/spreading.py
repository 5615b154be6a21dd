"""Moves the landing sites of untracked drones apart, all at once.

Handing sites out one by one sends the last drones of a crowd far across the others, while their estimates decay. Here
each site gives way to its neighbours, so the crowd keeps its order and every drone has a short way.
"""

import math

import numpy as np

from stack.arrays import Drone, Drones
from stack.flight.jit import entry, kernel

_ROUNDS, _STIFFNESS = 8, 0.3

SITE = np.dtype(
    [
        ("place", "f8", (2,)),
        ("radius", "f8"),  # m that it wants to itself; 0 if it takes no part
        ("movable", "?"),
        ("anchor", "f8", (2,)),  # it is moved no further than `reach` m from here
        ("reach", "f8"),
        ("low", "f8", (2,)),  # the corners of the floor that it may use
        ("high", "f8", (2,)),
        ("push", "f8", (2,)),  # scratch
    ],
    align=True,
)


@kernel
def _from_anchor(site: Drone) -> float:
    return math.hypot(site.place[0] - site.anchor[0], site.place[1] - site.anchor[1])


@kernel
def _give_way(site: Drone) -> None:
    allowed = max(site.reach, _from_anchor(site))
    for axis in range(2):
        site.place[axis] += _STIFFNESS * site.push[axis]
    kept = allowed / max(_from_anchor(site), allowed, 1e-9)
    for axis in range(2):
        within_reach = site.anchor[axis] + kept * (site.place[axis] - site.anchor[axis])
        site.place[axis] = min(max(within_reach, site.low[axis]), site.high[axis])


@entry
def spread(sites: Drones) -> None:
    for _ in range(_ROUNDS if len(sites) else 0):
        for i in range(len(sites)):
            site = sites[i]
            site.push[0] = site.push[1] = 0.0
            for j in range(len(sites) if site.movable else 0):
                # Two on the same spot part along x.
                x, y = site.place[0] - sites[j].place[0] + 1e-6 * (i - j), site.place[1] - sites[j].place[1]
                wanted = site.radius + sites[j].radius
                if j != i and sites[j].radius > 0 and x * x + y * y < wanted * wanted:
                    # A close neighbour counts for far more, so that a crowd that cannot have its room shares it.
                    distance = math.hypot(x, y)
                    force = wanted * (1 - distance / wanted) ** 2 / max(distance, 1e-9)
                    site.push[0] += force * x
                    site.push[1] += force * y
        for i in range(len(sites)):
            if sites[i].movable:
                _give_way(sites[i])
