"""Barriers with a given derivative, beside what a user would write by hand on DAQP or Clarabel."""

from functools import partial
from typing import Any

import clarabel
import daqp
import numpy as np
from scipy import sparse

from filter import Barrier, Exponential, SafetyFilter, SmallestEigenvalue, System, soft
from filter.conditions.base import C_PERP
from filter.solver.conic import triangle
from stack.arrays import Array
from stack.trials.bench.library.race import GAIN, closed_loop, row

SIZES = ((2, 1), (3, 10), (7, 50), (20, 200))  # inputs and rows

_ORBIT_SECONDS = 5.0


def measure(ticks: int) -> list[dict[str, Any]]:
    rows = [_plain(*size, ticks) for size in SIZES]
    rows += [each for size in SIZES[1:] for each in _with_options(*size, ticks // 3)]
    return rows + [_matrix(size, gap, ticks // 3) for size in (3, 6) for gap in (False, True)]


class _Chase:
    """A system with drift and a dense g chases a goal that circles outside the safe set."""

    def __init__(self, inputs: int, rows: int) -> None:
        self.random, self.start = np.random.default_rng(0), np.zeros(inputs)
        self._centres = self.random.normal(size=(inputs, rows))
        self._centres /= np.linalg.norm(self._centres, axis=0)
        self._coupling = np.eye(inputs) + self.random.normal(0, 0.1, (inputs, inputs))
        self._plane = 4 * np.linalg.qr(self.random.normal(size=(inputs, 2)))[0]
        self.system, self.balls = (
            System(self.f, self.g),
            Barrier(self.h, Exponential(GAIN), derivative=self.slopes),
        )

    def f(self, x: Array) -> Array:
        return -0.1 * x

    def g(self, _: Array) -> Array:
        return self._coupling

    def h(self, x: Array) -> Array:
        return 3.0 - x @ x + 2 * (x @ self._centres)

    def slopes(self, x: Array) -> Array:
        return 2 * (self._centres - x[:, None])

    def wish(self, x: Array, time: float) -> Array:
        angle = 2 * np.pi * time / _ORBIT_SECONDS
        return self._plane @ [np.cos(angle), np.sin(angle)] - x

    def race(self, ours: Any, peer: Any, ticks: int) -> tuple[list[tuple[float, float]], float]:
        return closed_loop(ours, peer, self.system, self.start, self.wish, ticks)


def _plain(inputs: int, rows: int, ticks: int) -> dict[str, Any]:
    chase, identity = _Chase(inputs, rows), np.eye(inputs)

    def by_hand(x: Array, wish: Array) -> Array:
        gradient = chase.slopes(x).T
        return daqp.solve(identity, -wish, -gradient @ chase.g(x), gradient @ chase.f(x) + GAIN * chase.h(x))[
            0
        ]

    found = chase.race(SafetyFilter(chase.system, [chase.balls]), by_hand, ticks)
    return row("plain CBF-QP", "DAQP by hand", (inputs, rows), *found)


def _with_options(inputs: int, rows: int, ticks: int) -> list[dict[str, Any]]:
    chase = _Chase(inputs, rows)
    build, root = partial(SafetyFilter, chase.system), chase.random.normal(0, 0.3, (inputs, inputs))
    plain, pinning = build([chase.balls]), build([chase.balls])
    variants = {
        "with a weight": build([chase.balls], weight=np.eye(inputs) + root @ root.T),
        "with soft rows": build([soft(chase.balls, 100.0)]),
        "with a pin": lambda x, wish: pinning(x, wish, pinned={0: 0.0}),
    }
    return [
        row(
            name,
            "ours without",
            (inputs, rows),
            chase.race(ours, lambda x, wish: plain(x, wish).u, ticks)[0],
            None,
        )
        for name, ours in variants.items()
    ]


def _matrix(size: int, with_gap: bool, ticks: int) -> dict[str, Any]:
    """H = (1 − ‖x‖²/20)·I + Σ xᵢAᵢ, in as many states as H has lines."""
    chase, identity = _Chase(size, 1), np.eye(size)
    pencil = chase.random.normal(0, 0.2, (size, size, size))
    pencil += pencil.swapaxes(1, 2)

    def H(x: Array) -> Array:
        return (1 - x @ x / 20) * identity + (x @ pencil.reshape(size, -1)).reshape(size, size)

    def slopes(x: Array) -> Array:
        return pencil - x[:, None, None] / 10 * identity

    (i, j, scale), cost, settings = triangle(size), sparse.csc_matrix(identity), clarabel.DefaultSettings()
    settings.verbose, cones = False, [clarabel.PSDTriangleConeT(size)]

    def by_hand(x: Array, wish: Array) -> Array:
        value, gradient = H(x), slopes(x)[:, i, j].T * scale[:, None]
        relief = GAIN * value
        if with_gap:
            relief = C_PERP * value + (GAIN - C_PERP) * np.linalg.eigvalsh(value)[0] * identity
        A, b = sparse.csc_matrix(-gradient @ chase.g(x)), gradient @ chase.f(x) + relief[i, j] * scale
        return np.array(clarabel.DefaultSolver(cost, -wish, A, b, cones, settings).solve().x)

    condition = SmallestEigenvalue(GAIN) if with_gap else Exponential(GAIN)
    found = chase.race(SafetyFilter(chase.system, [Barrier(H, condition, derivative=slopes)]), by_hand, ticks)
    return row(f"{size}×{size} matrix, {type(condition).__name__}", "Clarabel by hand", (size, size), *found)
