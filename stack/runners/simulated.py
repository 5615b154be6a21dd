"""The simulated lab that a setup calls for."""

import numpy as np

from sim import World
from sim.conditions import Conditions
from stack.config.setup import Setup
from stack.runners.injection import faults_among

_PAD_SCATTER = 0.015  # m: nobody puts a drone exactly on its mark


def build_world(setup: Setup) -> World:
    """The physics of the setup's simulated drones, in the order of `np.flatnonzero(setup.simulated)`."""
    members = np.flatnonzero(setup.simulated).tolist()
    scatter = np.random.default_rng([setup.seed, 1]).uniform(-_PAD_SCATTER, _PAD_SCATTER, (setup.count, 2))
    pads = np.zeros((setup.count, 3))
    pads[:, :2] = setup.starts[:, :2] + scatter
    for index, drone in enumerate(setup.lab.drones):
        if drone.pad:
            pads[index, :2] = drone.pad[:2]
    stated = setup.mission.simulation.model_dump(exclude={"room", "radio_rate_hz"}, exclude_none=True)
    return World(
        pads[members],
        setup.seed,
        Conditions(**stated),
        faults=faults_among(setup.injection, members, "mocap", "link", "vehicle", "wire"),
        rate_hz=setup.lab.mocap.rate_hz,
    )
