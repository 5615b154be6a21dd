"""Tracked bodies as the barriers see them: where they will be, and how much room their freedom of motion takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stack.arrays import MAX_BODIES, Array
from stack.config.references import at_height
from stack.config.setup import Setup
from stack.flight.jit import entry, pinned
from stack.messages.topics import State
from stack.messages.values import Body

if TYPE_CHECKING:
    from stack.flight.barriers.mission import MissionBarrier

ESTIMATE_LAG = 0.07  # s by which a body's estimated velocity trails its own

_COAST_SECONDS = 0.25  # for which one that is unseen is taken to go straight on
_GROWTH_RATE, _MOST_GROWTH = (
    0.7,
    0.6,
)  # m/s and m of its keep-out after that; faster, it would scatter the swarm
_FORESIGHT = 1.5  # s for which a landing expects it to go straight on


@dataclass(frozen=True)
class Following:
    """How a shape follows a body."""

    body: int
    anchor: Array  # (3,) m: where the body is while the shape is at its `center`
    axes: Array  # (3,) 1 along those that it follows
    margin: float  # m, for the body's turns

    def displacement(self, bodies: Array) -> Array:
        """(..., 3) m, from every body's position (..., bodies, 3)."""
        return np.asarray((bodies[..., self.body, :] - self.anchor) * self.axes)


class Sightings:
    """Every tracked body at one moment, which is `time` on the clock that keeps moving."""

    def __init__(self, names: Sequence[str] = (), starts: Sequence[Array] = ()) -> None:
        self.names, self.time = names, 0.0
        self.position, self.velocity = np.zeros((2, MAX_BODIES, 3))
        self.age, self.growth = np.zeros((2, MAX_BODIES))
        self.position[: len(starts)] = np.reshape(starts, (-1, 3))

    def position_at(self, time: float) -> Array:
        return self.position + min(time - self.time, _FORESIGHT) * self.velocity

    def named(self, time: float) -> dict[str, Body]:
        position = self.position_at(time)
        return {
            name: Body(position[k], self.velocity[k].copy(), self.age[k]) for k, name in enumerate(self.names)
        }


def sightings_at_start(setup: Setup) -> Sightings:
    """Where a simulation puts them."""
    return Sightings(
        setup.bodies, [at_height(body.start, setup.mission.height) for body in setup.mission.tracked]
    )


@entry
def _predict(
    lead: float,
    seen: Array,
    heading: Array,
    age: Array,
    position: Array,
    velocity: Array,
    ages: Array,
    growth: Array,
) -> None:
    for k in range(len(age)):
        moving = min(
            max(2 - 2 * age[k] / _COAST_SECONDS, 0.0), 1.0
        )  # it is taken to slow down, not to stop dead
        for axis in range(3):
            position[k, axis] = (
                seen[k, axis] + (min(age[k], _COAST_SECONDS) + lead * moving) * heading[k, axis]
            )
            velocity[k, axis] = moving * heading[k, axis]
        ages[k], growth[k] = age[k], min(max(_GROWTH_RATE * (age[k] - ESTIMATE_LAG), 0.0), _MOST_GROWTH)


class BodyFeed:
    """Keeps the `sightings` that these barriers share up to date."""

    def __init__(self, barriers: Sequence["MissionBarrier"]) -> None:
        self._sightings, self._predict = barriers[0].sightings, pinned(_predict)

    def update(self, state: State, lead: float, time: float) -> None:
        """To `lead` s after the state, which is `time`."""
        own = self._sightings
        own.time = time
        seen = state.body_position, state.body_velocity, state.body_age
        self._predict(lead, *seen, own.position, own.velocity, own.age, own.growth)
