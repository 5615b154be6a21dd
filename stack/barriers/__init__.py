"""A mission's barriers, ready to fly: the library's, applied to the drones of a swarm."""

from stack.barriers.factory import build
from stack.barriers.mission import MissionBarrier

__all__ = ["MissionBarrier", "build"]
