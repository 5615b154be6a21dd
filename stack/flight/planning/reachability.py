"""Which of a mission's goals cannot be reached, as far as that is known before the flight."""

from collections.abc import Iterator, Sequence

import numpy as np

from stack.config.references import Goal
from stack.config.setup import Setup
from stack.flight.barrier_clocks import AT_START
from stack.flight.barriers import MissionBarrier
from stack.flight.geometry import lambda2
from stack.flight.planning.planner import Planner, Task
from stack.messages.vocabulary import Way

_GAP_SPARE = 0.04  # m to either side, with which a gap is sure to show on the finest lattice


def goal_problems(setup: Setup, barriers: Sequence[MissionBarrier]) -> Iterator[str]:
    """Barriers that may move are left out, since they may make way."""
    mission, nobody = setup.mission, np.zeros(setup.count, np.bool_)
    guided = np.array([isinstance(drone.reference, Goal) for drone in mission.drones])
    if not guided.any():
        return
    goals, moving = setup.destinations, {spec.name for spec in mission.barriers if spec.may_move}
    still = [barrier for barrier in barriers if barrier.name not in moving]
    task = Task(setup.starts, goals, guided, nobody, nobody, AT_START)
    ways = Planner(setup, still, setup.pace.max_speed, linked=False).survey(task)[1]
    for drone in np.flatnonzero(ways > Way.LAST_LEG).tolist():
        goal = goals[drone]
        if ways[drone] == Way.BLOCKED:
            broken = [b.name for b in still if drone in b.drones and b.clearance(goal[None], 0.0)[0] < 0]
            cause = (
                f"it breaks {broken[0]}"
                if broken
                else "it is outside the room, or within its radius of a wall"
            )
        elif ways[drone] == Way.TAKEN:
            away = np.where(ways == Way.UNDER_WAY, np.linalg.norm((goals - goal)[:, :2], axis=1), np.inf)
            cause = f"it is too near the goal of {setup.names[away.argmin()]}"
        else:
            cause = (
                f"every way has a gap under {2 * (mission.filter.radius + setup.margin + _GAP_SPARE):.2f} m"
            )
        place = ", ".join(f"{value:g}" for value in goal[: mission.dimensions])
        yield f"{setup.names[drone]} cannot reach its goal [{place}]: {cause}"
    if (
        mission.connectivity
        and guided.all()
        and lambda2(goals, guided, mission) < mission.connectivity.epsilon
    ):
        yield "the goals cannot be reached: λ₂ there is under epsilon; bring them closer, or raise connectivity.range"
