"""The two continuity plots: through an eigenvalue crossing, and across the switch of an OR."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

import filter as mcbf
from filter.barriers.base import BaseBarrier
from filter.conditions.base import Condition
from stack.arrays import Array

RATES = (60, 120, 240, 480, 960)  # Hz

_SHOWN_RATE = 240
_LINK_RANGE, _EPSILON, _SPACING = 1.3, 0.1, 0.5
_CORNERS = math.sqrt(0.5) * np.array([[0, 0], [-1, 1], [1, 1], [-1, -1], [1 - math.sqrt(0.02), -1]])
_PAIRS = np.array([np.eye(5)[i] - np.eye(5)[j] for i, j in combinations(range(5), 2)])
_COLOURS = ("#0072b2", "#d55e00", "#009e73")


@dataclass(frozen=True)
class Trajectory:
    time: Array
    x: Array
    u: Array

    @property
    def largest_step(self) -> float:
        """m/s: the most that any entry of the command changes from one tick to the next."""
        return float(np.abs(np.diff(self.u, axis=0)).max())


def _integrate(
    command: Callable[[Array, float], mcbf.Result], x: Array, rate: float, seconds: float
) -> Trajectory:
    time = np.arange(round(seconds * rate)) / rate
    states, commands = [], []
    for t in time:
        states.append(x)
        commands.append(command(x, t).u)
        x = x + commands[-1] / rate
    return Trajectory(time, np.array(states), np.array(commands))


def five_drones(condition: Condition, rate: float, seconds: float = 6.0) -> Trajectory:
    """The paper's scenario, with connectivity kept by `condition`."""
    spacing = mcbf.Barrier(
        lambda x: ((_PAIRS @ x.reshape(5, 2)) ** 2).sum(axis=1) - _SPACING**2,
        mcbf.Exponential(2.0),
        derivative=lambda x: 2 * np.einsum("ki,ka->iak", _PAIRS, _PAIRS @ x.reshape(5, 2)).reshape(10, -1),
        name="collision",
    )
    links = mcbf.connectivity_barrier(5, _LINK_RANGE, _EPSILON, condition)
    safety = mcbf.SafetyFilter(mcbf.single_integrator(10), [links, spacing])

    def command(x: Array, t: float) -> mcbf.Result:
        wanted, turn = 2 * (_CORNERS.ravel() - x), math.pi / 5
        wanted[:2] += (2 * (1 - math.cos(turn * t)) + turn * math.sin(turn * t)) * np.array([0.5, -0.5])
        return safety(x, wanted, pinned={0: wanted[0], 1: wanted[1]})

    return _integrate(command, _CORNERS.ravel(), rate, seconds)


def corner_barriers() -> dict[str, BaseBarrier]:
    """Three ways to hold x ≥ 0 OR y ≥ 0."""
    sides = [mcbf.Barrier(lambda x: x[0]), mcbf.Barrier(lambda x: x[1])]
    larger = mcbf.Barrier(np.max, mcbf.Exponential(2.0), derivative=lambda x: np.eye(2)[x.argmax()])
    return {
        "matrix CBF": mcbf.AnyOf(sides, mcbf.Indefinite(2.0, c_perp=5.0)),
        "max as a scalar CBF": larger,
        "soft-max": mcbf.AnyOf(sides, mcbf.SoftMax(2.0, sharpness=5.0)),
    }


def round_corner(barrier: BaseBarrier, rate: float) -> Trajectory:
    """Head for a goal close to the wall, on the far side of the corner."""
    safety = mcbf.SafetyFilter(mcbf.single_integrator(2), [barrier])
    start, goal = np.array([-1.0, 0.3]), np.array([0.05, -0.8])
    return _integrate(lambda x, t: safety(x, goal - x), start, rate, 6.0)


def continuity(folder: Path | str) -> list[Path]:
    """Write both plots into `folder`, and return their paths."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / "continuity-eigenvalues.png", folder / "continuity-or.png"]
    for path, figure in zip(paths, (_crossing_figure(), _switch_figure()), strict=True):
        figure.savefig(path, dpi=110)
    return paths


def _crossing_figure() -> Any:
    conditions = {"matrix CBF": mcbf.Exponential(3.0), "λ₂ as a scalar CBF": mcbf.ScalarEigenvalue(3.0)}
    runs = {name: {rate: five_drones(each, rate) for rate in RATES} for name, each in conditions.items()}
    baseline = runs["λ₂ as a scalar CBF"][_SHOWN_RATE]
    roughest = int(np.abs(np.diff(baseline.u, axis=0)).sum(axis=0).argmax())
    figure, axes = _compare(runs, roughest, f"Drone {roughest // 2 + 1}'s command along {'xy'[roughest % 2]}")
    shown = runs["matrix CBF"][_SHOWN_RATE]
    values = mcbf.laplacian_eigenvalues(shown.x.reshape(-1, 5, 2), _LINK_RANGE)
    for index, style in ((1, "-"), (2, "--")):
        axes.plot(shown.time, values[:, index], style, color=_COLOURS[0], label=("λ₂", "λ₃")[index - 1])
    axes.axhline(_EPSILON, color="0.4", linewidth=0.8, label="ε")
    axes.set(title="Eigenvalues under the matrix CBF", xlabel="time (s)", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def _switch_figure() -> Any:
    runs = {name: {r: round_corner(each, r) for r in RATES} for name, each in corner_barriers().items()}
    figure, axes = _compare(runs, 1, "Command along y")
    axes.fill([-1.1, 0, 0, -1.1], [0, 0, -0.9, -0.9], color="0.85")
    for colour, by_rate in zip(_COLOURS, runs.values(), strict=True):
        axes.plot(*by_rate[_SHOWN_RATE].x.T, color=colour)
    axes.plot(0.05, -0.8, "k*")
    axes.set(title="x ≥ 0 OR y ≥ 0; the star is the goal", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return figure


def _compare(runs: Mapping[str, Mapping[int, Trajectory]], entry: int, title: str) -> tuple[Any, Any]:
    """A figure with one entry of the command and the largest step against dt, and its empty first panel."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    first, command, steps = figure.subplots(1, 3)
    for order, (name, by_rate) in enumerate(runs.items()):
        shown, colour = by_rate[_SHOWN_RATE], _COLOURS[order]
        command.plot(shown.time, shown.u[:, entry], color=colour, linewidth=1.2, zorder=5 - order)
        largest = [run.largest_step for run in by_rate.values()]
        steps.loglog([1000 / rate for rate in by_rate], largest, "o-", color=colour, label=name)
    command.set(title=f"{title} at {_SHOWN_RATE} Hz", xlabel="time (s)", ylabel="m/s")
    steps.set(title="Largest step in the command", xlabel="dt (ms)", ylabel="m/s")
    steps.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
    steps.set_xticks([], minor=True)
    figure.legend(*steps.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure, first
