"""Fly a swarm from your own script. Every command passes through the safety filter.

    with Swarm() as swarm:
        swarm.takeoff(height=1.0)
        swarm.go_to([1.0, 0.5, 1.0], duration=3, drones=swarm.names[0])
        swarm.wait_for_arrival()

It imports none of the project's other top-level packages, which a script's folder may shadow.
"""

from stack.client.connection import SwarmError
from stack.client.swarm import Snapshot, Swarm
from stack.client.trajectory import Trajectory
from stack.messages.values import Body

__all__ = ["Body", "Snapshot", "Swarm", "SwarmError", "Trajectory"]
