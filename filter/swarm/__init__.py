"""The safety filter for a whole swarm: connectivity, collisions, walls and speed."""

from filter.swarm.filter import SwarmFilter
from filter.swarm.graph import laplacian_eigenvalues
from filter.swarm.limits import MAX_DRONES, SwarmLimits

__all__ = ["MAX_DRONES", "SwarmFilter", "SwarmLimits", "laplacian_eigenvalues"]
