"""A whole `SafetyFilter` call beside the same CBF-QP by hand, on NumPy and DAQP."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import daqp
import numpy as np

from filter import Barrier, Exponential, Route, SafetyFilter, System, compile_kernels
from stack.arrays import Array

SIZES = ((2, 1), (3, 10), (7, 50), (20, 200))  # inputs and rows

_GAIN, _STEP, _ORBIT_SECONDS = 2.0, 0.01, 5.0


def measure(ticks: int = 3000) -> list[dict[str, Any]]:
    compile_kernels()
    return [_measure(inputs, rows, ticks) for inputs, rows in SIZES]


def _measure(inputs: int, rows: int, ticks: int) -> dict[str, Any]:
    """A system with drift and a dense g chases a goal that circles outside an intersection of balls."""
    random = np.random.default_rng(0)
    centres = random.normal(size=(inputs, rows))
    centres /= np.linalg.norm(centres, axis=0)
    coupling, plane = (
        np.eye(inputs) + random.normal(0, 0.1, (inputs, inputs)),
        random.normal(size=(inputs, 2)),
    )
    plane = 4 * np.linalg.qr(plane)[0]

    def f(x: Array) -> Array:
        return -0.1 * x

    def g(_: Array) -> Array:
        return coupling

    def h(x: Array) -> Array:
        return 3.0 - x @ x + 2 * (x @ centres)

    def slopes(x: Array) -> Array:
        return 2 * (centres - x[:, None])

    identity = np.eye(inputs)

    def by_hand(x: Array, wish: Array) -> Array:
        gradient = slopes(x).T
        return daqp.solve(identity, -wish, -gradient @ g(x), gradient @ f(x) + _GAIN * h(x))[0]

    ours = SafetyFilter(System(f, g), [Barrier(h, Exponential(_GAIN), derivative=slopes)])
    x, times, error = np.zeros(inputs), [], 0.0
    for tick in range(ticks):
        angle = 2 * np.pi * tick * _STEP / _ORBIT_SECONDS
        wish = plane @ [np.cos(angle), np.sin(angle)] - x
        if tick % 2:  # whoever goes second finds the functions in the cache
            (result, mine), (u, theirs) = _timed(ours, x, wish), _timed(by_hand, x, wish)
        else:
            (u, theirs), (result, mine) = _timed(by_hand, x, wish), _timed(ours, x, wish)
        if result.route != Route.NOMINAL:
            times.append((mine, theirs))
        error = max(error, float(np.abs(result.u - u).max()))
        x = x + _STEP * (f(x) + coupling @ result.u)
    mine, theirs = np.median(times, axis=0) * 1e6
    return {
        "inputs": inputs,
        "rows": rows,
        "ours_us": round(mine, 1),
        "by_hand_us": round(theirs, 1),
        "ratio": round(mine / theirs, 2),
        "ticks": len(times),
        "max_difference": float(f"{error:.0e}"),
    }


def _timed(call: Callable[[Array, Array], Any], x: Array, wish: Array) -> tuple[Any, float]:
    started = perf_counter()
    return call(x, wish), perf_counter() - started
