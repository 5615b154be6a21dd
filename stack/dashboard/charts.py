"""The eigenvalues and the spacing over time, each against its limit, on logarithmic axes."""

import numpy as np
from rich.segment import Segment
from rich.style import Style

from stack.arrays import Array
from stack.dashboard.canvas import Canvas
from stack.dashboard.cells import FAINT, Block, rule
from stack.dashboard.flight import HISTORY, Flight

_AXIS = 6  # cells
_LIMIT = Style(color="red")
_FIRST = Style(color="bright_green")
_OTHERS = Style(color="blue")


def eigenvalues(flight: Flight, width: int, height: int) -> Block:
    epsilon = flight.scene.epsilon or 0.1
    series = flight.history[:, 2:][:, : max(height // 2, 2)]  # a low chart has no room for more
    body = _chart(flight, series, epsilon, (epsilon / 2, epsilon * 8), width, height - 1)
    return [rule("eigenvalues λ₂ λ₃ … against ε", width, f"{HISTORY:g} s"), *body]


def spacing(flight: Flight, width: int, height: int) -> Block:
    limit = flight.scene.min_distance
    body = _chart(flight, flight.history[:, 1:2], limit, (limit * 0.8, limit * 2), width, height - 1)
    return [rule("closest pair against its limit, m", width, f"{HISTORY:g} s"), *body]


def _chart(
    flight: Flight, series: Array, limit: float, span: tuple[float, float], width: int, height: int
) -> Block:
    """`series` is (samples, k), the first the one that matters. Values under `span` lie on the floor."""
    canvas = Canvas(width - _AXIS, height)
    right, floor = canvas.size - 1
    low, high = span[0], span[1] * 2 ** np.ceil(np.log2(series[series > 0].max(initial=span[1]) / span[1]))

    def down(values: Array | float) -> Array:
        return floor * np.log(high / np.maximum(values, low)) / np.log(high / low) + 0.5

    across = right * (1 - (flight.now - flight.history[:, 0]) / HISTORY)
    points = np.stack(np.broadcast_arrays(across[:, None], down(series)), axis=2)
    level = float(down(limit))
    others = points[:: max(len(points) // (right + 1), 1), 1:]
    canvas.lines(others[:-1].reshape(-1, 2), others[1:].reshape(-1, 2), _OTHERS)
    canvas.path(np.array([[0, level], [right, level]]), _LIMIT, step=2)
    canvas.path(points[:, 0], _FIRST)

    ticks = {row: high * (low / high) ** ((4 * row + 1.5) / floor) for row in range(0, height, 3)}
    labels = {row: Segment(_label(value), FAINT) for row, value in ticks.items()}
    labels[int(level) // 4] = Segment(_label(limit, 3), _LIMIT)
    return [[labels.get(row, Segment(" " * _AXIS)), *line] for row, line in enumerate(canvas.block())]


def _label(value: float, digits: int = 2) -> str:
    text = f"{value:.0f}" if value >= 10 else f"{value:.{digits}g}"
    return f"{text if len(text) < _AXIS else f'{value:.0e}':>{_AXIS - 1}} "
