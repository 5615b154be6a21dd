"""A mission's barriers, ready to fly: the library's, applied to the drones of a swarm."""

from stack.flight.barriers.factory import build_barriers
from stack.flight.barriers.mission import MissionBarrier, Obstacle

__all__ = ["MissionBarrier", "Obstacle", "build_barriers"]
