"""Prioritised planning: the drones choose their ways in turn, each keeping clear of those before it.

One attempt is revised prioritised planning, which is sure to succeed if each drone has a way that touches
neither the starts of those after it nor the goals of those before it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stack.arrays import Array, Drones, Ints
from stack.flight.planning.search import NODE, Reservations
from stack.flight.planning.space import nearest_free

Ways = dict[int, Drones]  # by a traveller's place in the list

# In states expanded, so that a plan does not depend on a clock. A core expands about five million in a second.
_WORK_TO_IMPROVE, _WORK_TO_REORDER, _WORK_IN_ALL = 400_000, 1_200_000, 2_500_000
_IMPROVEMENTS, _SIDINGS = 6, 150
_SIDING_SCALE = 3.0  # spacings: how far from its start or goal a drone is first sent aside


@dataclass(frozen=True)
class Traveller:
    start: Array  # (3,) m
    goal: Array
    slowness: Array  # (cells,)


def duration(ways: Ways) -> float:
    return max((float(way["arrives"][-1]) for way in ways.values()), default=0.0)


class Priorities:
    """One joint plan for `travellers`. `order` is who chooses first, and is left as the one that was used."""

    def __init__(
        self, table: Reservations, travellers: list[Traveller], order: list[int], random: np.random.Generator
    ) -> None:
        self._table, self._travellers, self.order, self._random = table, travellers, order, random
        self._began = table.work
        self._troubled: set[int] = set()

    def plan(self) -> Ways:
        """Everybody gets a way. If none was found that keeps all apart, some cross, and the filter must make room."""
        if ways := self._in_some_order(self._travellers, 2 * len(self.order) + 2, _WORK_TO_REORDER):
            return self._improved(ways)
        return self._by_sidings() or self._in_turn(self._travellers, self.order, self._table.escape, True)

    def _has_spent(self, work: int) -> bool:
        return self._table.work - self._began > work

    def _in_some_order(self, travellers: list[Traveller], attempts: int, work: int) -> Ways | None:
        """Whoever finds no way chooses first next time."""
        for attempt in range(attempts):
            grace = math.inf if attempt == 1 else self._table.escape * (1 + attempt % 3)
            ways = self._in_turn(travellers, self.order, grace)
            if len(ways) == len(travellers):
                return ways
            if grace < math.inf:
                self._troubled.add(failed := self.order[len(ways)])
                self.order = _first(failed, self.order)
            if attempt and self._has_spent(work):
                break
        return None

    def _improved(self, ways: Ways) -> Ways:
        """Whoever arrives last chooses first next time."""
        order, latest = self.order, ways
        for _ in range(_IMPROVEMENTS if len(order) > 1 else 0):
            if self._has_spent(_WORK_TO_IMPROVE):
                break
            last = max(latest, key=lambda k: latest[k]["arrives"][-1])
            if (last := order[len(latest)] if len(latest) < len(order) else last) == order[0]:
                break
            order = _first(last, order)
            latest = self._in_turn(self._travellers, order, self._table.escape)
            if len(latest) == len(order) and duration(latest) < duration(ways):
                ways, self.order = latest, order
        return ways

    def _by_sidings(self) -> Ways | None:
        """In two legs. The drones that block each other first go aside, to places that are drawn at random."""
        for attempt in range(_SIDINGS):
            if self._has_spent(_WORK_IN_ALL):
                break
            pairs = list(zip(self._travellers, self._sidings(attempt), strict=True))
            attempts = len(self._troubled) + 2
            onward = self._in_some_order([replace(t, start=via) for t, via in pairs], attempts, _WORK_IN_ALL)
            aside = onward and self._in_some_order(
                [replace(t, goal=via) for t, via in pairs], attempts, _WORK_IN_ALL
            )
            if onward and aside:
                return {k: _joined(aside[k], onward[k], duration(aside) + self._table.escape) for k in aside}
        return None

    def _sidings(self, attempt: int) -> Iterator[Array]:
        table, places = self._table, self._table.lattice.places
        taken = [t.start for k, t in enumerate(self._travellers) if k not in self._troubled]
        scale = _SIDING_SCALE * table.spacing.distance * (1 + attempt % 4)
        for k, traveller in enumerate(self._travellers):
            if k not in self._troubled:
                yield traveller.start
                continue
            end = (traveller.start, traveller.goal)[self._random.integers(2)]
            times = table.times_from(traveller.slowness, nearest_free(table.lattice, traveller.slowness, end))
            odds = self._random.gumbel(size=len(places)) - times / scale
            taken.append(places[np.where(table.near(np.reshape(taken, (-1, 3))), -np.inf, odds).argmax()])
            yield taken[-1]

    def _in_turn(
        self, travellers: list[Traveller], order: list[int], grace: float, insist: bool = False
    ) -> Ways:
        """It stops at the first who finds no way, unless told to `insist`: that one then goes last, regardless."""
        table, ways = self._table, dict[int, Drones]()
        table.clear()
        table.stand(np.array([traveller.start for traveller in travellers]))
        for k in order:
            table.stand(travellers[k].start[None], -1)
            if (way := table.find(travellers[k].slowness, *self._ends(travellers[k]), grace)) is not None:
                ways[k] = self._to_goal(way, travellers[k].goal, ways)
                table.reserve(ways[k])
            elif not insist:
                return ways
        table.clear()
        for k in (k for k in order if k not in ways):
            way = table.find(travellers[k].slowness, *self._ends(travellers[k]))
            assert way is not None  # the caller has made sure that each could go alone
            ways[k] = self._to_goal(way, travellers[k].goal, {})
        return ways

    def _ends(self, traveller: Traveller) -> tuple[int, Ints]:
        lattice = self._table.lattice
        return nearest_free(lattice, traveller.slowness, traveller.start), lattice.around(traveller.goal)

    def _to_goal(self, way: Drones, goal: Array, earlier: Ways) -> Drones:
        """With a last step off the lattice, which waits for all who pass there."""
        spacing, arrives = self._table.spacing, way["arrives"][-1] + math.dist(way["place"][-1], goal)
        passing = np.concatenate([np.zeros(0, NODE), *(other[:-1] for other in earlier.values())])
        near = spacing.broken(passing["place"] - goal)
        way["leaves"][-1] = arrives = passing["leaves"][near].max(initial=arrives)
        return np.append(way, np.array([(goal, arrives, np.inf)], NODE))


def _first(chosen: int, order: list[int]) -> list[int]:
    return [chosen, *(k for k in order if k != chosen)]


def _joined(first: Drones, second: Drones, begins: float) -> Drones:
    second["arrives"] += begins
    second["leaves"] += begins
    first["leaves"][-1] = begins
    return np.append(first, second)
