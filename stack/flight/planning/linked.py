"""Keeps a linked swarm together: on one side of each large obstacle, and with its leaders waiting for the rest."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from stack.arrays import Array, Flags
from stack.config.mission import Mission
from stack.flight.geometry import lambda2
from stack.flight.planning.search import Reservations
from stack.flight.planning.space import nearest_free

_WELL_LINKED = 3.0  # times epsilon, from which nobody waits
_SLOWEST_PACE = 0.35  # never nothing, so that the plan's order still cannot deadlock


def middle_of(places: Array) -> Array:
    """The one of `places` (k, 3) that is nearest their mean."""
    return np.asarray(places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()])


def other_ways(table: Reservations, slowness: Array, start: Array, goal: Array, reach: float) -> Flags:
    """(cells,) those to close, so that drones with links of `reach` m all go as one from `start` to `goal` would.

    Each cell belongs to the nearest point of that way. Where neighbours belong to points that are far
    apart, another way leads round an obstacle.
    """
    lattice, closed = table.lattice, np.zeros(len(slowness), np.bool_)
    table.clear()
    if (way := table.find(slowness, nearest_free(lattice, slowness, start), lattice.around(goal))) is None:
        return closed
    graph, cells = lattice.graph(slowness), [lattice.around(place)[0] for place in way["place"]]
    along = np.zeros(len(slowness))
    along[cells[1:]] = np.cumsum(np.linalg.norm(np.diff(way["place"], axis=0), axis=1))
    nearest = dijkstra(graph, indices=cells, min_only=True, return_predecessors=True)[2]
    along, (here, there) = along[np.maximum(nearest, 0)], graph.nonzero()
    closed[here[along[there] - along[here] > reach]] = True
    return closed


def paces(mission: Mission, positions: Array, remaining: Array) -> Array:
    """(k,) the share of its speed for each drone at `positions` (k, 3) m, with `remaining` (k,) m of its way."""
    assert mission.connectivity is not None
    linked = lambda2(positions, np.ones(len(positions), np.bool_), mission) / mission.connectivity.epsilon
    ahead = np.clip((np.median(remaining) - remaining) / mission.connectivity.range, 0.0, 1.0)
    return np.asarray(1 - ahead * (1 - np.clip((linked - 1) / (_WELL_LINKED - 1), _SLOWEST_PACE, 1.0)))
