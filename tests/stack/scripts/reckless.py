"""A script that does random, often senseless things. Its argument is the seed."""

import os
import sys

import numpy as np

from stack.client import Swarm, Trajectory


def some(random, swarm):
    return random.permutation(swarm.names)[: random.integers(1, len(swarm.names) + 1)].tolist()


def anywhere(random, count):
    """Some lie in the walls, the floor or the ceiling."""
    return random.uniform((-5, -5, -0.5), (5, 5, 4.0), (count, 3)) * random.choice([0.3, 1.0])


def take_off(random, swarm):
    swarm.takeoff(some(random, swarm), random.uniform(0, 2.5), random.uniform(0, 3))


def land(random, swarm):
    swarm.land(drones=some(random, swarm))


def scatter(random, swarm):
    drones = some(random, swarm)
    swarm.go_to(
        anywhere(random, len(drones)), random.uniform(0, 4), drones, random.uniform(-7, 7, len(drones))
    )


def collide(random, swarm):
    swarm.go_to(anywhere(random, 1)[0], random.uniform(0, 3))


def swap(random, swarm):
    swarm.go_to(random.permutation(swarm.state().positions), random.uniform(0.3, 3))


def under_another(random, swarm):
    """One hovers over another, which then lands or takes off."""
    upper, lower = random.choice(len(swarm.names), 2, replace=False)
    swarm.go_to(swarm.state().positions[lower] + (0, 0, random.uniform(0.3, 1.2)), 1.5, swarm.names[upper])
    swarm.sleep(2)
    swarm.land(drones=swarm.names[lower]) if random.random() < 0.6 else swarm.takeoff(swarm.names[lower], 2.0)


def follow(random, swarm):
    pieces = random.normal(0, 1, (3, 33)) * random.choice([0.1, 1.0, 100.0])
    pieces[:, 0] = random.uniform(0.2, 2, 3)
    swarm.follow(Trajectory(pieces), some(random, swarm), random.uniform(0.3, 2), *(random.random(2) < 0.5))


def stream(random, swarm):
    """It stops without a word."""
    drones, rate = some(random, swarm), random.choice([5, 30, 100])
    kinds = [kind for kind in ("positions", "velocities", "accelerations") if random.random() < 0.5]
    rows = {kind: anywhere(random, len(drones)) for kind in kinds or ["accelerations"]}
    noise, yaw_rate = random.choice([0.0, 1.0]), random.uniform(-4, 4)
    for _ in range(int(rate * random.uniform(0.2, 3))):
        given = {kind: row + random.normal(0, noise, row.shape) for kind, row in rows.items()}
        swarm.stream(**given, yaw_rate=yaw_rate, drones=drones)
        swarm.sleep_for_rate(rate)


def end_badly(random, swarm):
    ending = random.integers(4)
    if ending == 0:
        swarm.stream(velocities=[np.nan, 0, 0])
    elif ending == 1:
        raise RuntimeError("on purpose")
    sys.exit(3) if ending == 2 else os._exit(0)


def main():
    random, swarm = np.random.default_rng(int(sys.argv[1])), Swarm()
    swarm.takeoff(height=random.uniform(0.3, 2, len(swarm.names)))
    deeds = [take_off, land, scatter, collide, swap, under_another, follow, stream, stream]
    for _ in range(random.integers(3, 9)):
        deeds[random.integers(len(deeds))](random, swarm)
        swarm.sleep(random.choice([0.0, 0.3, 1.0, 2.5]))
    if random.random() < 0.5:
        end_badly(random, swarm)


if __name__ == "__main__":
    main()
