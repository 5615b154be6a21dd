"""Times two calls that take turns."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from filter import Result, Route, System
from stack.arrays import Array

STEP, GAIN = 0.01, 2.0  # s, and 1/s

Call = Callable[[Array, Array], Any]  # of the state and the desired input


def closed_loop(
    ours: Call, peer: Call, system: System, x: Array, wish: Callable[[Array, float], Array], ticks: int
) -> tuple[list[tuple[float, float]], float]:
    """Both times for each tick on which the filter changes the command, and the largest difference of the commands."""
    times, difference = [], 0.0
    for tick in range(ticks):
        (result, mine), (u, theirs) = in_turn(tick, ours, peer, x, wish(x, tick * STEP))
        assert isinstance(result, Result)
        if tick and result.route != Route.NOMINAL:
            times.append((mine, theirs))
        difference = max(difference, float(np.abs(result.u - u).max()))
        x = x + STEP * system.rate(x, result.u)
    return times, difference


def in_turn(turn: int, ours: Call, peer: Call, x: Array, wish: Array) -> list[tuple[Any, float]]:
    """Each one's answer and time. Whoever goes second finds the functions in the cache, so the order alternates."""
    found, order = [], 1 if turn % 2 else -1
    for call in (ours, peer)[::order]:
        started = perf_counter()
        found.append((call(x, wish), perf_counter() - started))
    return found[::order]


def row(
    problem: str, peer: str, size: tuple[int, int], times: list[tuple[float, float]], difference: float | None
) -> dict[str, Any]:
    mine, theirs = np.median(times, axis=0) * 1e6 if times else (np.nan, np.nan)
    return {
        "problem": problem,
        "peer": peer,
        "inputs": size[0],
        "rows": size[1],
        "ours_us": round(mine, 1),
        "by_hand_us": round(theirs, 1),  # the peer's
        "ratio": round(mine / theirs, 2),
        "ticks": len(times),
        "max_difference": difference and float(f"{difference:.0e}"),
    }
