"""Closed-loop flights of ideal drones, of any number, in which connectivity holds the swarm back."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from filter.solver import Result
from filter.swarm import SwarmFilter, SwarmLimits, laplacian_eigenvalues
from stack.arrays import Array
from stack.config.setup import load_mission, make_setup
from stack.messages.topics import PERIOD

Tick = tuple[Array, Array, Array, int]  # the arguments of SwarmFilter.step

SECONDS = 10.0

_LINK_RANGE, _EPSILON, _SPACING = 1.3, 0.1, 0.62
_POSITION_GAIN, _VELOCITY_GAIN = 2.0, 4.0
_NOMINAL_SPEED = 0.9  # under the speed limit, so that no tick counts for clipping alone
_NOISE = 3e-4  # m on each position: a solver must not rely on inputs that are smooth


@dataclass(frozen=True)
class Scenario:
    """Each drone's reference swings from `start` to `end` (n, 2) and back."""

    start: Array
    end: Array
    link_range: float = _LINK_RANGE
    priority: int = -1
    noise: float = _NOISE

    def make_filter(self, order: int) -> SwarmFilter:
        wall = float(np.abs(self.end).max()) + 1.0
        room = ((-wall, -wall), (wall, wall))
        limits = SwarmLimits(link_range=self.link_range, epsilon=_EPSILON, room=room, order=order)
        return SwarmFilter(len(self.start), 2, limits)

    def fly(self, order: int, seconds: float) -> Iterator[tuple[Tick, Result, float]]:
        """Each tick, the filter's answer, and the seconds that it took."""
        swarm, rest = self.make_filter(order), np.zeros_like(self.start)
        swarm.step(self.start, rest, rest)  # compiles
        random, way = np.random.default_rng(0), self.end - self.start
        position, velocity = self.start, rest
        for index in range(round(seconds / PERIOD)):
            angle = 2 * math.pi * index * PERIOD / SECONDS
            wish = _POSITION_GAIN * (self.start + 0.5 * (1 - math.cos(angle)) * way - position)
            wish += math.pi / SECONDS * math.sin(angle) * way
            wish *= _NOMINAL_SPEED / np.maximum(np.linalg.norm(wish, axis=1), _NOMINAL_SPEED)[:, None]
            nominal = wish if order == 1 else _VELOCITY_GAIN * (wish - velocity)
            tick = (random.normal(position, self.noise), nominal, velocity, self.priority)
            result, elapsed = timed_step(swarm, tick)
            yield tick, result, elapsed
            velocity = result.u if order == 1 else velocity + PERIOD * result.u
            position = position + PERIOD * velocity


def timed_step(swarm: SwarmFilter, tick: Tick) -> tuple[Result, float]:
    started = perf_counter()
    result = swarm.step(*tick)
    return result, perf_counter() - started


def lattice(count: int, spacing: float = _SPACING) -> Array:
    """The points of a hexagonal lattice nearest a spot off its axes of symmetry, innermost first."""
    i, j = np.mgrid[-count : count + 1, -count : count + 1].reshape(2, -1)
    points = spacing * np.column_stack([i + 0.5 * j + 0.31, math.sqrt(0.75) * j + 0.17])
    return points[np.argsort(np.hypot(*points.T))[:count]]


def paper(count: int) -> Scenario:
    """A priority drone leaves while the others try to stay. For five, it is the paper's own."""
    if count == 5:
        start, priority, way = make_setup(load_mission("paper")).starts[:, :2], 0, np.array([1.0, -1.0])
    else:
        start, priority = lattice(count), count - 1
        way = math.sqrt(2) * start[priority] / np.linalg.norm(start[priority])
    end = start.copy()
    end[priority] += way
    return Scenario(start, end, priority=priority)


def pulled_apart(count: int) -> Scenario:
    start = lattice(count)
    return Scenario(start, 2 * start)


def ring(count: int) -> Scenario:
    """An exactly regular ring that tries to grow, so that λ₂ = λ₃. Links lengthen until it starts at 2ε."""
    angles = 2 * math.pi * np.arange(count) / count
    start = 0.5 * _SPACING / math.sin(math.pi / count) * np.column_stack([np.cos(angles), np.sin(angles)])
    link_range = _LINK_RANGE
    while laplacian_eigenvalues(start, link_range)[1] < 2 * _EPSILON:
        link_range *= 1.02
    return Scenario(start, 2 * start, link_range, noise=0.0)


SCENARIOS = {"paper": paper, "pulled apart": pulled_apart, "ring": ring}
