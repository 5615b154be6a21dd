"""Drones that touch each other or the room. A propeller that strikes anything turns its drone over."""

import numpy as np

from sim.jit import compiled

BODY_RADIUS = 0.075  # m: a Crazyflie is 0.14 m across its propellers


@compiled
def find(position: np.ndarray, room: np.ndarray, touching: np.ndarray) -> None:
    """Flag each drone that touches another, a wall or the ceiling. `room` holds the low and the high corner."""
    for i in range(len(position)):
        for axis in range(3):
            touching[i] |= position[i, axis] > room[1, axis] - BODY_RADIUS
            touching[i] |= axis < 2 and position[i, axis] < room[0, axis] + BODY_RADIUS
        for j in range(i):
            squared = 0.0
            for axis in range(3):
                squared += (position[i, axis] - position[j, axis]) ** 2
            if squared < (2 * BODY_RADIUS) ** 2:
                touching[i] = touching[j] = True


@compiled
def upset(drones: np.ndarray, touching: np.ndarray) -> None:
    for i in range(len(drones)):
        drones[i].flipping |= touching[i] and drones[i].want_force > 0
        touching[i] = False
